//! Runs repair, scrub and moves to their end, for a command or for the background.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::{Duty, Volume};
use crate::fs::Result;
use crate::member::SegmentId;
use crate::member::exchange::Strategy;
use crate::pool::{self, Pool, State};
use crate::repair::{Job, Policy, Report, ScrubReport, Task};

/// A report lists no more paths than this.
const MOST_PATHS: usize = 10_000;
const MOST_LOGGED_PATHS: usize = 100;

impl Volume {
    /// Rebuilds all that can be rebuilt, now.
    pub fn repair(&self, strategy: Option<Strategy>) -> Result<Report> {
        self.pool().look(true);
        self.pool().catalog.all().iter().for_each(|segment| segment.hopeless.store(false, Relaxed));
        let mut report = self.mend(&self.options.repair.urgent(strategy))?;
        let away = self.pool().seats().into_iter().filter(|seat| seat.state() != State::Online);
        if self.pool().health().lacking > 0 {
            away.for_each(|seat| report.note(seat.describe()));
        }
        if report.unrecoverable.is_empty() {
            report.unrecoverable = self.unrecoverable();
        }
        Ok(report)
    }

    pub(super) fn mend(&self, policy: &Policy) -> Result<Report> {
        let _one_job = self.working.lock();
        self.review_redundancy();
        let mut report = self.job(|job| job.mend(policy));
        if let Ok(report) = &mut report
            && !(report.newcomers.is_empty() && report.errors.is_empty())
        {
            report.unrecoverable = self.unrecoverable();
            self.keep(report);
            self.review_redundancy();
        }
        self.progress.end(Task::Repair);
        let obstacle = match &report {
            Ok(report) => self.obstacle_to_repair(policy, report),
            Err(error) => Some(error.to_string()).filter(|_| self.needs_repair()),
        };
        self.stalls.set(Duty::Repair, obstacle.filter(|_| !self.pace.is_stopped()));
        Ok(report?)
    }

    fn needs_repair(&self) -> bool {
        self.pool().health().lacking > 0
            || self.pool().seats().iter().any(|seat| seat.state() == State::Lost)
    }

    /// Why a repair that has run to its end has left shards that were due.
    fn obstacle_to_repair(&self, policy: &Policy, report: &Report) -> Option<String> {
        let obstacle = self.job(|job| job.obstacle(policy))?;
        Some(if report.errors.is_empty() { obstacle } else { report.errors.join("; ") })
    }

    fn keep(&self, report: &Report) {
        log::info!("rebuilt {} shards in {:.1} s", report.rebuilt_shards, report.seconds);
        report.errors.iter().for_each(|error| log::error!("{error}"));
        for path in report.unrecoverable.iter().take(MOST_LOGGED_PATHS) {
            log::error!("cannot recover {path:?}");
        }
        let mut history = self.history.lock();
        history.totals.rebuilt_bytes += report.rebuilt_bytes;
        history.totals.helper_bytes += report.helper_bytes;
        history.totals.exchange_bytes += report.exchange_bytes;
        history.repair = Some(report.clone());
    }

    /// Checks every shard and rewrites the bad ones. It carries on a scrub that was cut short.
    pub fn scrub(&self) -> Result<ScrubReport> {
        self.pool().look(true);
        self.working.lock().asked = true;
        self.begin_scrub()?;
        while !self.scrub_step(Some(&self.options.repair.urgent(None)))? {}
        Ok(self.history.lock().scrub.clone().unwrap_or_default())
    }

    /// A scrub that seems to lie in the future was stamped by a wrong clock, or is read by one.
    /// Either way, waiting for that day could take years.
    pub(super) fn is_scrub_due(&self) -> bool {
        let chores = *self.pool().chores.lock();
        let age = self.pool().clock().wall().abs_diff(Duration::from_secs(chores.scrubbed_at));
        chores.scrub_from.is_some() || self.options.scrub_every.is_some_and(|every| age >= every)
    }

    pub(super) fn begin_scrub(&self) -> Result<()> {
        self.pool().check_writable()?;
        self.pool().chores.lock().scrub_from.get_or_insert(SegmentId::default());
        self.pool().revise();
        Ok(self.fs.store().checkpoint()?)
    }

    pub(super) fn scrub_step(&self, policy: Option<&Policy>) -> Result<bool> {
        let mut tally = self.working.lock();
        if self.pool().chores.lock().scrub_from.is_none() {
            return Ok(true);
        }
        let known = tally.damaged_shards;
        let done = self.job(|job| job.scrub_step(policy, &mut tally))?;
        if done {
            tally.unrecoverable = self.unrecoverable();
        }
        self.history.lock().totals.damaged_shards += tally.damaged_shards - known;
        // A scrub can take days, so its first finding does not wait for its end.
        if tally.damaged_shards > 0 && (done || known == 0) {
            self.announce_damage(&tally);
        }
        if done {
            log::info!(
                "scrubbed {} bytes: {} shards were damaged, {} rewritten",
                tally.checked_bytes,
                tally.damaged_shards,
                tally.repaired_shards
            );
            self.history.lock().scrub = Some(std::mem::take(&mut tally));
        }
        MutexGuard::unlock_fair(tally);
        Ok(done)
    }

    /// Changes the members or the code, and returns once every shard is where it then belongs.
    /// With `repair`, it also rebuilds what a manual mount would leave.
    pub fn rearrange(
        &self,
        repair: bool,
        change: impl FnOnce(&Pool) -> pool::Result<()>,
    ) -> Result<()> {
        {
            let _one_job = self.working.lock();
            self.pool().look(false);
            change(self.pool())?;
            self.fs.store().checkpoint()?;
        }
        // The change may be just what a mount was waiting for.
        self.retry_writing()?;
        let policy = Policy {
            only_leaving: !repair && !self.options.automatic,
            ..self.options.repair.urgent(None)
        };
        let errors = self.mend(&policy)?.errors;
        while !self.move_step(&policy)? {}
        if repair && !errors.is_empty() && self.pool().health().lacking > 0 {
            return Err(pool::Error::Refused(errors.join("\n")).into());
        }
        Ok(())
    }

    /// What cannot be copied is rebuilt first, all in one repair.
    pub(super) fn move_step(&self, policy: &Policy) -> Result<bool> {
        let step = || -> Result<bool> {
            self.mend(policy)?;
            let one_job = self.working.lock();
            let done = self.job(|job| job.move_step());
            MutexGuard::unlock_fair(one_job);
            Ok(done?)
        };
        // A copy that fails has marked its shard, which the second try then rebuilds.
        self.stalls.check(Duty::Move, step().or_else(|_| step()))
    }

    fn unrecoverable(&self) -> Vec<String> {
        self.fs
            .unrecoverable(MOST_PATHS)
            .iter()
            .map(|path| path.to_string_lossy().into_owned())
            .collect()
    }

    fn job<T>(&self, work: impl FnOnce(Job<'_>) -> T) -> T {
        work(Job {
            pool: self.pool(),
            pace: &self.pace,
            progress: &self.progress,
            checkpoint: &|| self.fs.store().checkpoint(),
        })
    }
}
