//! A volume at work: the filesystem, the jobs that look after it, and what it says of itself.
//!
//! A `Volume` starts no threads. A [`Scheduler`] runs its jobs for a mount, and commands call
//! them directly.

mod access;
mod advice;
mod events;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod history;
mod jobs;
mod latency;
mod repairs;
mod report;
mod scheduler;
mod snapshots;
mod stalls;
mod status;
mod steering;
mod wording;

use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::Mutex;

use crate::fs::{Filesystem, Result, SCHEMA};
use crate::pool::{Blueprint, Depth, Health, Members, Opened, Pool, Settings};
use crate::repair::{Policy, Progress, ScrubReport, Throttle};
use crate::store::{Limits, Store};
use access::Invalidate;
use events::Lookout;
pub use events::{Event, Happening};
use history::History;
pub use history::Totals;
pub use report::{Condition, MemberStatus, Status};
pub use scheduler::Scheduler;
pub use snapshots::SnapshotStatus;
use stalls::Stalls;
pub use stalls::{Duty, Stall};
pub use steering::Setting;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub limits: Limits,
    pub repair: Policy,
    /// Whether repair starts by itself.
    pub automatic: bool,
}

impl Default for Options {
    fn default() -> Self {
        let (delay, offline_limit) = (Duration::from_secs(5), Duration::from_secs(3600));
        let repair =
            Policy { strategy: None, delay, offline_limit, batching: None, only_leaving: false };
        Self { limits: Limits::default(), repair, automatic: true }
    }
}

pub struct Volume {
    pub fs: Filesystem,
    /// What the user should know of how it was opened.
    pub warnings: Vec<String>,
    /// For the commands that `status` advises.
    pub mount_point: OnceLock<PathBuf>,
    pub throttle: Throttle,
    pub progress: Progress,
    options: Options,
    /// One job at a time. It keeps the tally of the scrub that is under way.
    working: Mutex<ScrubReport>,
    history: Mutex<History>,
    stalls: Stalls,
    lookout: Mutex<Option<Lookout>>,
    generation: AtomicU64,
    invalidate: OnceLock<Invalidate>,
}

impl Volume {
    /// `owner` is the user and group of the top directory.
    pub fn create(
        settings: Settings,
        options: Options,
        blueprint: &Blueprint,
        owner: (u32, u32),
    ) -> Result<Self> {
        let store = Store::create(Pool::create(settings, blueprint)?, options.limits, SCHEMA);
        Ok(Self::new(Filesystem::create(store, owner.0, owner.1)?, options, Vec::new()))
    }

    pub fn open(opened: Opened, options: Options) -> Result<Self> {
        let (store, warnings) = Store::open(opened, options.limits, SCHEMA)?;
        let volume = Self::new(Filesystem::open(store), options, warnings);
        volume.note_waiting();
        if let Err(error) = volume.fs.review_damage() {
            log::warn!("cannot tell yet which files are damaged: {error}");
        }
        Ok(volume)
    }

    fn new(fs: Filesystem, options: Options, warnings: Vec<String>) -> Self {
        let dispatcher = fs.pool().settings.dispatcher.clone();
        let (history, rate) = (History::of(fs.pool()), fs.pool().roots.properties().repair_rate);
        Self {
            fs,
            warnings,
            mount_point: OnceLock::new(),
            throttle: Throttle::new(dispatcher.clone(), rate),
            progress: Progress::new(dispatcher.clock().clone()),
            options,
            working: Mutex::default(),
            history: history.into(),
            stalls: Stalls::default(),
            lookout: Mutex::default(),
            generation: AtomicU64::new(0),
            invalidate: OnceLock::new(),
        }
    }

    pub fn pool(&self) -> &Pool {
        self.fs.pool()
    }

    fn health(&self, members: &Members) -> Health {
        let damaged_files = self.fs.damaged_count() as u64;
        Health { damaged_files, ..Health::of(members, &self.pool().catalog) }
    }

    pub fn totals(&self) -> Totals {
        self.history.lock().totals
    }

    /// Ends the long jobs at their next step, and saves the changes so far. It comes before the wait
    /// for the jobs, since whoever stops a daemon may not wait that long.
    pub fn wind_down(&self) {
        self.throttle.stop();
        if let Err(error) = self.fs.sync() {
            log::warn!("cannot save changes yet: {error}");
        }
    }

    /// Ends the jobs and makes everything durable. It fails only if changes have been lost.
    /// The volume stays the writer, so that a late `fsync` on an open file still tells the truth.
    pub fn close(&self) -> Result<()> {
        self.throttle.stop();
        let _no_job = self.working.lock();
        if self.pool().roots.is_read_only() {
            return Ok(());
        }
        self.pool().prober.probe(Depth::Quick);
        self.fs.sync()?;
        self.fs.forget_all();
        let finished = self.fs.finish_all();
        if let Err(error) = self.fs.store().checkpoint().map_err(Into::into).and(finished) {
            log::warn!(
                "everything is saved, and the next mount will finish the deletions: {error}"
            );
        }
        self.pool().io.collect_garbage();
        Ok(())
    }
}
