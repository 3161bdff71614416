//! The threads of a mounted volume. Each has one chore, so that a slow one holds up no other.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::{Duty, Volume};
use crate::fs::{Error, Result};
use crate::repair::{Policy, moves_pending};
use crate::system::Bell;

const TICK: Duration = Duration::from_millis(500);

/// Two, so that one segment is coded while the last one is synced.
const SEALERS: usize = 2;

/// How often the members are listed even though nothing seems to have changed.
const SURVEY_EVERY: Duration = Duration::from_secs(600);

/// A chore that finds nothing to do rests this many times as long as it looked.
const IDLE_FACTOR: u32 = 100;

/// How long a job that has failed waits for its next try.
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// A mount that cannot write tries again whenever a member changes. Otherwise it waits twice as
/// long each time, up to this.
const LONGEST_WAIT_TO_WRITE: Duration = Duration::from_secs(20);

pub struct Background {
    volume: Arc<Volume>,
    stop: Arc<Bell>,
    threads: Vec<JoinHandle<()>>,
}

impl Background {
    pub fn start(volume: &Arc<Volume>) -> io::Result<Self> {
        let mut background =
            Self { volume: volume.clone(), stop: Arc::default(), threads: Vec::new() };
        background.spawn("watch", watch)?;
        (0..SEALERS).try_for_each(|_| {
            background.spawn("seal", |volume, _| volume.fs.store().keep_sealing())
        })?;
        background.spawn("commit", commit)?;
        background.spawn("tidy", tidy)?;
        background.spawn("repair", repair)?;
        Ok(background)
    }

    fn spawn(&mut self, name: &str, chore: fn(&Volume, &Bell)) -> io::Result<()> {
        let (volume, stop) = (self.volume.clone(), self.stop.clone());
        self.threads
            .push(thread::Builder::new().name(name.into()).spawn(move || chore(&volume, &stop))?);
        Ok(())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stop.close();
        self.volume.pace.stop();
        // The other threads may take long to end, and whoever stops the daemon may not wait.
        if let Err(error) = self.volume.fs.sync() {
            log::warn!("cannot save changes yet: {error}");
        }
        self.volume.fs.store().stop_sealing();
        self.volume.fs.store().wants_checkpoint.close();
        for thread in self.threads.drain(..) {
            if thread.join().is_err() {
                log::error!("a background thread has panicked");
            }
        }
    }
}

fn watch(volume: &Volume, stop: &Bell) {
    let (mut surveyed, mut reviewed) = (Instant::now(), None);
    let mut retry = Retry::new(volume);
    while stop.wait(2 * TICK) {
        let thorough = surveyed.elapsed() >= SURVEY_EVERY;
        if thorough {
            surveyed = Instant::now();
        }
        volume.pool().shun_laggard();
        volume.pool().look(thorough);
        volume.fs.store().outbid_dead_rival();
        retry.start_writing(volume);
        volume.fs.store().review_budget();
        let now = (volume.pool().upsets(), volume.obstacle_to_writing().is_some());
        if reviewed.replace(now) != Some(now) {
            volume.review_redundancy();
        }
        volume.review_space();
    }
}

/// When a mount that was asked to write, and could not, tries again.
struct Retry {
    upsets: u64,
    tried: Instant,
    wait: Duration,
}

impl Retry {
    fn new(volume: &Volume) -> Self {
        Self { upsets: volume.pool().upsets(), tried: Instant::now(), wait: TICK }
    }

    fn start_writing(&mut self, volume: &Volume) {
        let is_due = self.upsets != volume.pool().upsets() || self.tried.elapsed() >= self.wait;
        if is_due && volume.retry_writing().is_err() {
            *self = Self { wait: (self.wait * 2).min(LONGEST_WAIT_TO_WRITE), ..Self::new(volume) };
        }
    }
}

fn commit(volume: &Volume, stop: &Bell) {
    let store = volume.fs.store();
    while store.wants_checkpoint.wait(TICK) {
        if store.is_writer()
            && volume.stalls.check(Duty::Save, store.tend().map_err(Error::from)).is_err()
        {
            stop.wait(TICK);
        }
    }
}

fn tidy(volume: &Volume, stop: &Bell) {
    let mut rest = TICK;
    while stop.wait(rest) {
        if !volume.fs.store().is_writer() {
            rest = TICK;
            continue;
        }
        volume.pool().sweep();
        let started = Instant::now();
        let finished = volume.fs.finish_all();
        let compacted = volume.fs.compact().and_then(|moved| finished.map(|()| moved));
        rest = match volume.stalls.check(Duty::Reclaim, compacted) {
            Ok(true) => Duration::ZERO,
            Ok(false) => (started.elapsed() * IDLE_FACTOR).clamp(TICK, RETRY_AFTER),
            Err(_) => RETRY_AFTER,
        };
    }
}

fn repair(volume: &Volume, stop: &Bell) {
    let (mut calm, mut rest, mut idle_until) = (Calm::new(volume), TICK / 5, Instant::now());
    while stop.wait(rest) {
        rest = TICK / 5;
        if !volume.fs.store().is_writer() {
            continue;
        }
        let Some(upset) = calm.check(volume) else { continue };
        if upset || Instant::now() >= idle_until {
            let started = Instant::now();
            match next_job(volume) {
                Ok(true) => (rest, idle_until) = (Duration::ZERO, started),
                Ok(false) => {
                    idle_until = Instant::now()
                        + (started.elapsed() * IDLE_FACTOR).clamp(2 * TICK, RETRY_AFTER)
                }
                // The job has noted why.
                Err(_) => idle_until = Instant::now() + RETRY_AFTER,
            }
        }
    }
}

/// Does the most urgent thing, or a step of it. True if there is more to do.
fn next_job(volume: &Volume) -> Result<bool> {
    let (pool, options) = (volume.pool(), &volume.options);
    let policy = Policy { only_leaving: !options.automatic, ..options.repair };
    let mended = volume.mend(&policy).map(drop);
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
        mended.clone()?;
        if pool.chores.lock().scrub_from.is_none() {
            volume.begin_scrub()?;
        }
        volume.scrub_step(Some(&policy))
    };
    if volume.stalls.check(Duty::Scrub, scrub())? {
        mended.and(moved).map(|_| false)
    } else {
        Ok(true)
    }
}

/// The repair delay: it waits until nothing has been lost, found or damaged for a while.
struct Calm {
    upsets: u64,
    /// The first and the last upset that have not been acted on.
    waiting: Option<(Instant, Instant)>,
}

impl Calm {
    /// Trouble that never ends delays repair by no more than this many delays.
    const PATIENCE: u32 = 4;

    fn new(volume: &Volume) -> Self {
        Self { upsets: volume.pool().upsets(), waiting: Some((Instant::now(), Instant::now())) }
    }

    /// `None` while it waits; then once true, and false until the next upset.
    fn check(&mut self, volume: &Volume) -> Option<bool> {
        let (upsets, delay) = (volume.pool().upsets(), volume.options.repair.delay);
        if std::mem::replace(&mut self.upsets, upsets) != upsets {
            self.waiting.get_or_insert((Instant::now(), Instant::now())).1 = Instant::now();
        }
        let Some((first, last)) = self.waiting else { return Some(false) };
        let over =
            last.elapsed() >= delay || first.elapsed() >= delay.saturating_mul(Self::PATIENCE);
        self.waiting.take_if(|_| over).map(|_| true)
    }
}
