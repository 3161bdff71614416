//! The background jobs. Each does one step, and says how long to rest before the next.

use std::sync::Arc;
use std::time::Duration;

use super::snapshots::Schedule;
use super::{Duty, Volume};
use crate::fs::Result;
use crate::repair::{Policy, Task, moves_pending};
use crate::system::Notify;

const TICK: Duration = Duration::from_millis(500);

const PROBE_EVERY: Duration = Duration::from_secs(1);

/// How often a page of each member is listed although nothing seems to have changed.
const PATROL_EVERY: Duration = Duration::from_secs(600);

/// A job that finds nothing to do rests this many times as long as it looked.
const IDLE_FACTOR: u32 = 100;

/// How long a job that has failed waits for its next try.
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// A mount that cannot write tries again whenever a member changes. Otherwise it waits twice as
/// long each time, up to this.
const LONGEST_WAIT_TO_WRITE: Duration = Duration::from_secs(20);

/// Trouble that never ends delays repair by no more than this many repair delays.
const MOST_DELAYS: u32 = 4;

pub struct Job {
    pub name: &'static str,
    /// Ends its rest.
    pub wake: Arc<Notify>,
    pub step: Box<dyn FnMut(&Volume) -> Duration + Send>,
}

pub fn all(volume: &Volume) -> Vec<Job> {
    let store = volume.fs.store();
    // Several, so that the disks have the next segment to write while the last ones are synced.
    let sealer = || Job { wake: store.wants_sealing().clone(), ..job("seal", seal) };
    vec![
        probe(),
        list(volume),
        claim(volume),
        sealer(),
        sealer(),
        sealer(),
        job("commit", commit),
        Job { wake: store.wants_checkpoint.clone(), ..job("checkpoint", checkpoint) },
        job("reclaim", reclaim),
        snapshot(),
        repair(volume),
    ]
}

/// Notices what happens to the members, and tells of it. It waits for none of them.
pub fn probe() -> Job {
    let mut reviewed = None;
    job("probe", move |volume| {
        let pool = volume.pool();
        pool.prober.probe_due(PROBE_EVERY);
        volume.fs.store().index_sealed();
        volume.fs.store().review_budget();
        let seen = (
            (
                pool.membership.generation(),
                pool.members().as_shown().reach(),
                volume.fs.damaged_count(),
            ),
            (volume.obstacle_to_writing().is_some(), pool.roots.awaits_members()),
        );
        if reviewed.replace(seen.clone()) != Some(seen) {
            volume.review_redundancy();
        }
        volume.review_space();
        volume.fs.expire_streams();
        PROBE_EVERY
    })
}

/// Compares the members with the catalog, in half of its time at most.
fn list(volume: &Volume) -> Job {
    let mut patrolled_at = now(volume);
    job("list", move |volume| {
        let (prober, started) = (&volume.pool().prober, now(volume));
        if prober.list_some() {
            return now(volume) - started;
        } else if started >= patrolled_at + PATROL_EVERY {
            patrolled_at = started;
            prober.patrol();
        }
        TICK
    })
}

/// Becomes the writer of the volume, or of members that a dead mount has claimed.
fn claim(volume: &Volume) -> Job {
    let generation = |volume: &Volume| volume.pool().membership.generation();
    let (mut tried, mut wait) = ((generation(volume), now(volume)), TICK);
    job("claim", move |volume| {
        volume.fs.store().outbid_dead_rival();
        let is_due = tried.0 != generation(volume) || now(volume) >= tried.1 + wait;
        if is_due && volume.retry_writing().is_err() {
            (tried, wait) =
                ((generation(volume), now(volume)), (wait * 2).min(LONGEST_WAIT_TO_WRITE));
        }
        PROBE_EVERY
    })
}

fn seal(volume: &Volume) -> Duration {
    volume.fs.store().seal_full();
    Duration::MAX
}

/// A commit fails only with a checkpoint, whose job tries again and says when all is well.
fn commit(volume: &Volume) -> Duration {
    if let Err(error) = volume.fs.store().commit_if_due() {
        volume.stalls.set(Duty::Save, Some(error.to_string()));
    }
    TICK
}

fn checkpoint(volume: &Volume) -> Duration {
    match volume.fs.store().advance_checkpoint() {
        Ok(true) => Duration::ZERO,
        ended => {
            volume.stalls.set(Duty::Save, ended.err().map(|error| error.to_string()));
            TICK
        }
    }
}

/// Deletes garbage, finishes large deletions, puts files in order, and compacts.
fn reclaim(volume: &Volume) -> Duration {
    if !volume.fs.store().is_writer() {
        return if volume.fs.review_damage().is_ok_and(|it| it.is_empty()) {
            TICK
        } else {
            RETRY_AFTER
        };
    }
    volume.pool().io.collect_garbage();
    let (started, finished) = (now(volume), volume.fs.finish_all());
    let finished = volume.fs.review_damage().and(finished);
    let finished = volume.fs.store().recount().map_err(Into::into).and(finished);
    if volume.throttle.is_paused() {
        return volume.stalls.check(Duty::Reclaim, finished).map_or(RETRY_AFTER, |()| TICK);
    }
    // Order comes first: compaction would move the rest of a file that is half done, and so twice.
    let is_repairing = volume.progress.current().is_some_and(|job| job.task == Task::Repair);
    let bytes = 2 * volume.pool().placement().segment_bytes() as u64;
    let (reordered, rest) = volume
        .throttle
        .rest_after(bytes, || if is_repairing { Ok(false) } else { volume.fs.reorder() });
    let moved = match reordered {
        Ok(true) if !volume.fs.store().is_bloated() => Ok(true),
        reordered => volume.fs.compact().and_then(|moved| reordered.map(|more| more || moved)),
    };
    let has_moved = matches!(moved, Ok(true));
    match volume.stalls.check(Duty::Reclaim, moved.and(finished)) {
        _ if has_moved => rest,
        Ok(()) => ((now(volume) - started) * IDLE_FACTOR).clamp(TICK, RETRY_AFTER),
        Err(_) => RETRY_AFTER,
    }
}

fn snapshot() -> Job {
    let mut schedule = Schedule::default();
    job("snapshot", move |volume| {
        let followed = if volume.fs.store().is_writer() { schedule.follow(volume) } else { Ok(()) };
        volume.stalls.check(Duty::Snapshot, followed).map_or(RETRY_AFTER, |()| PROBE_EVERY)
    })
}

/// Repair first, then moves, then scrub.
fn repair(volume: &Volume) -> Job {
    let (mut debounce, mut idle_until) = (Debounce::new(volume), now(volume));
    job("repair", move |volume| {
        let started = now(volume);
        if volume.throttle.is_paused() {
            idle_until = started;
            return TICK / 5;
        }
        let settled = volume.fs.store().is_writer().then(|| debounce.check(volume)).flatten();
        if settled.is_some_and(|is_news| is_news || started >= idle_until) {
            let rest = match most_urgent_step(volume) {
                Ok(true) => Duration::ZERO,
                Ok(false) => ((now(volume) - started) * IDLE_FACTOR).clamp(2 * TICK, RETRY_AFTER),
                // The step has noted why.
                Err(_) => RETRY_AFTER,
            };
            idle_until = now(volume) + rest;
            return rest.min(TICK / 5);
        }
        TICK / 5
    })
}

/// True if there is more to do.
fn most_urgent_step(volume: &Volume) -> Result<bool> {
    let (pool, options) = (volume.pool(), &volume.options);
    let policy = Policy { only_leaving: !options.automatic, ..options.repair };
    let repaired = volume.repair_by(&policy).map(drop);
    let moved = if moves_pending(pool) {
        volume.move_step(&policy)
    } else {
        volume.stalls.check(Duty::Move, Ok(true))
    };
    if matches!(moved, Ok(false)) {
        return Ok(true);
    }
    let scrub = || {
        if !volume.is_scrub_due() {
            return Ok(true);
        }
        repaired.clone()?;
        if pool.roots.jobs().scrub_from.is_none() {
            volume.begin_scrub()?;
        }
        volume.scrub_step(Some(&policy))
    };
    if volume
        .stalls
        .check(Duty::Scrub, volume.audit_step(&policy).and_then(|done| Ok(done && scrub()?)))?
    {
        repaired.and(moved).map(|_| false)
    } else {
        Ok(true)
    }
}

/// The repair delay: it waits until nothing has been lost, found or damaged for a while.
struct Debounce {
    generation: u64,
    /// The first and the last change of health that have not been acted on.
    waiting: Option<(Duration, Duration)>,
}

impl Debounce {
    fn new(volume: &Volume) -> Self {
        let generation = volume.pool().membership.generation();
        Self { generation, waiting: Some((now(volume), now(volume))) }
    }

    /// `None` while it waits; then once true, and false until the next change.
    fn check(&mut self, volume: &Volume) -> Option<bool> {
        let (generation, now) = (volume.pool().membership.generation(), now(volume));
        if std::mem::replace(&mut self.generation, generation) != generation {
            self.waiting.get_or_insert((now, now)).1 = now;
        }
        let (Some((first, last)), delay) = (self.waiting, volume.options.repair.delay) else {
            return Some(false);
        };
        let is_over = now - last >= delay || now - first >= delay.saturating_mul(MOST_DELAYS);
        self.waiting.take_if(|_| is_over).map(|_| true)
    }
}

fn job(name: &'static str, step: impl FnMut(&Volume) -> Duration + Send + 'static) -> Job {
    Job { name, wake: Arc::default(), step: Box::new(step) }
}

fn now(volume: &Volume) -> Duration {
    volume.pool().clock().steady()
}
