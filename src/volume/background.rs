//! The threads of a mounted volume. Each has one chore, so that a slow one holds up no other.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::Volume;
use crate::fs::{Error, Result};
use crate::pool;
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
        if !volume.pool().is_read_only() {
            (0..SEALERS).try_for_each(|_| {
                background.spawn("seal", |volume, _| volume.fs.store().keep_sealing())
            })?;
            background.spawn("commit", commit)?;
            background.spawn("tidy", tidy)?;
            background.spawn("repair", repair)?;
        }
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
    while stop.wait(2 * TICK) {
        let thorough = surveyed.elapsed() >= SURVEY_EVERY;
        if thorough {
            surveyed = Instant::now();
        }
        volume.pool().shun_laggard();
        volume.pool().look(thorough);
        volume.fs.store().review_budget();
        let upsets = volume.pool().upsets();
        if reviewed.replace(upsets) != Some(upsets) {
            volume.review_redundancy();
        }
    }
}

fn commit(volume: &Volume, stop: &Bell) {
    let (store, mut complaints) = (volume.fs.store(), Complaints::default());
    while store.wants_checkpoint.wait(TICK) {
        if complaints.check("cannot save changes yet", store.tend().map_err(Error::from)).is_none()
        {
            stop.wait(TICK);
        }
    }
}

fn tidy(volume: &Volume, stop: &Bell) {
    let (mut complaints, mut rest) = (Complaints::default(), TICK);
    while stop.wait(rest) {
        volume.pool().sweep();
        let started = Instant::now();
        let finished = volume.fs.finish_all();
        rest = match complaints.check(
            "cannot free space yet",
            volume.fs.compact().and_then(|moved| finished.map(|()| moved)),
        ) {
            Some(true) => Duration::ZERO,
            Some(false) => (started.elapsed() * IDLE_FACTOR).clamp(TICK, RETRY_AFTER),
            None => RETRY_AFTER,
        };
    }
}

fn repair(volume: &Volume, stop: &Bell) {
    let (mut complaints, mut calm) = (Complaints::default(), Calm::new(volume));
    let (mut rest, mut idle_until) = (TICK / 5, Instant::now());
    while stop.wait(rest) {
        rest = TICK / 5;
        let Some(upset) = calm.check(volume) else { continue };
        if upset || Instant::now() >= idle_until {
            let started = Instant::now();
            match complaints.check("cannot repair yet", next_job(volume)) {
                Some(true) => (rest, idle_until) = (Duration::ZERO, started),
                Some(false) => {
                    idle_until = Instant::now()
                        + (started.elapsed() * IDLE_FACTOR).clamp(2 * TICK, RETRY_AFTER)
                }
                None => idle_until = Instant::now() + RETRY_AFTER,
            }
        }
    }
}

/// Does the most urgent thing, or a step of it. True if there is more to do.
fn next_job(volume: &Volume) -> Result<bool> {
    let (pool, options) = (volume.pool(), &volume.options);
    let policy = Policy { only_leaving: !options.automatic, ..options.repair };
    volume.mend(&policy)?;
    let moved = if moves_pending(pool) { volume.move_step(&policy) } else { Ok(true) };
    if matches!(moved, Ok(false)) {
        return Ok(true);
    }
    let chores = *pool.chores.lock();
    let age = pool.clock().wall().saturating_sub(Duration::from_secs(chores.scrubbed_at));
    if chores.scrub_from.is_none() && options.scrub_every.is_some_and(|every| age >= every) {
        volume.begin_scrub()?;
    }
    if volume.scrub_step(Some(&policy))? { moved.map(|_| false) } else { Ok(true) }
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

/// Logs a chore's error once, and not each time that it is tried again.
#[derive(Default)]
struct Complaints(Option<String>);

impl Complaints {
    fn check<T>(&mut self, what: &str, result: Result<T>) -> Option<T> {
        let complaint = result
            .as_ref()
            .err()
            .filter(|error| !matches!(error, Error::Storage(pool::Error::Stopped)))
            .map(ToString::to_string);
        if let Some(new) = complaint.as_ref().filter(|&new| Some(new) != self.0.as_ref()) {
            log::error!("{what}: {new}");
        }
        self.0 = complaint;
        result.ok()
    }
}
