//! Runs repair, scrub and moves to their end, for a command or for the background.

use std::time::Duration;

use parking_lot::MutexGuard;

use super::{Duty, Volume};
use crate::exchange::Strategy;
use crate::fs::Result;
use crate::pool::{self, Depth, Evidence, Group, Pool, Replacement, Segment, SegmentClass, State};
use crate::repair::{Job, Policy, Report, ScrubReport, Task};

/// A report lists no more paths than this.
const MOST_PATHS: usize = 100_000;
const MOST_LOGGED_PATHS: usize = 100;

impl Volume {
    /// Rebuilds all that can be rebuilt, now.
    pub fn repair(&self, strategy: Option<Strategy>) -> Result<Report> {
        self.throttle.check_unpaused()?;
        self.pool().prober.probe(Depth::Full);
        self.pool().catalog.retry_unrecoverable();
        self.salvage(Evidence::ReadErrors);
        if let Some(obstacle) =
            self.fs.store().waiting_for().filter(|_| self.pool().health().unreadable > 0)
        {
            return Err(obstacle.into());
        }
        let mut report = self.repair_by(&self.options.repair.urgent(strategy))?;
        // Where a member is too full for its shards, the segments get whole by getting narrower.
        let (members, placement) = (self.pool().members(), self.pool().placement());
        if self.pool().catalog.any(|it| placement.lacks_room_for_repair(it)) {
            self.rearrange(false, |_| Ok(())).unwrap_or_else(|error| report.note(error));
        }
        let away = members.iter().filter(|member| member.state() != State::Online);
        if self.pool().health().lacking > 0 {
            away.for_each(|member| report.note(member.describe()));
        }
        if report.unrecoverable.is_empty() {
            report.unrecoverable = self.unrecoverable();
        }
        Ok(report)
    }

    pub(super) fn repair_by(&self, policy: &Policy) -> Result<Report> {
        let _one_job = self.working.lock();
        self.review_redundancy();
        let mut report = self.job(|job| job.repair(policy));
        if let Ok(report) = &mut report
            && !(report.newcomers.is_empty() && report.errors.is_empty())
        {
            self.salvage(Evidence::Checksums);
            report.unrecoverable = self.unrecoverable();
            self.keep(report);
            self.review_redundancy();
        }
        self.progress.end(Task::Repair);
        let obstacle = match &report {
            Ok(report) => self.obstacle_to_repair(policy, report),
            Err(error) => Some(error.to_string()).filter(|_| self.needs_repair()),
        };
        self.stalls.set(
            Duty::Repair,
            obstacle.filter(|_| !self.throttle.is_stopped() && !self.throttle.is_paused()),
        );
        Ok(report?)
    }

    fn needs_repair(&self) -> bool {
        self.pool().health().lacking > 0 || self.pool().members().count(State::Lost) > 0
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
        self.history.lock().note_repair(self.pool(), report);
    }

    /// Checks every shard and rewrites the bad ones. It carries on a scrub that was cut short.
    pub fn scrub(&self) -> Result<ScrubReport> {
        self.throttle.check_unpaused()?;
        self.pool().prober.probe(Depth::Full);
        self.salvage(Evidence::ReadErrors);
        let health = self.health(&self.pool().members());
        let obstacle = self.fs.store().waiting_for().or(self.pool().roots.check_writable().err());
        if let Some(obstacle) = obstacle.filter(|_| health.unsound + health.damaged_files > 0) {
            log::warn!("no shard is checked or rewritten, since {obstacle}");
            let members = self.pool().members();
            let away = |group: &Group| group.count * members.absent(&group.sample).len() as u64;
            let unchecked_shards = self.pool().catalog.groups().iter().map(away).sum();
            return Ok(ScrubReport::of_files(self.unrecoverable(), unchecked_shards));
        }
        self.working.lock().asked = true;
        let to_the_end = || -> Result<()> {
            while !self.scrub_step(Some(&self.options.repair.urgent(None)))? {}
            Ok(())
        };
        let ended = self.begin_scrub().and_then(|()| to_the_end());
        ended.inspect_err(|_| self.working.lock().asked = false)?;
        Ok(self.history.lock().scrub().unwrap_or_default())
    }

    /// A scrub that seems to lie in the future was stamped by a wrong clock, or is read by one.
    /// Either way, waiting for that day could take years.
    pub(super) fn is_scrub_due(&self) -> bool {
        let jobs = self.pool().roots.jobs();
        let age = self.pool().clock().wall().abs_diff(Duration::from_secs(jobs.scrubbed_at));
        let every = self.pool().roots.properties().scrub_interval;
        jobs.scrub_from.is_some() || every.is_some_and(|every| age >= every)
    }

    pub(super) fn begin_scrub(&self) -> Result<()> {
        self.pool().roots.check_writable()?;
        self.pool().roots.begin_scrub();
        Ok(self.fs.store().checkpoint()?)
    }

    pub(super) fn scrub_step(&self, policy: Option<&Policy>) -> Result<bool> {
        let mut tally = self.working.lock();
        if self.pool().roots.jobs().scrub_from.is_none() {
            return Ok(true);
        }
        let known = tally.damaged_shards;
        let done = self.job(|job| job.scrub_step(policy, &mut tally))?;
        if done {
            self.salvage(if tally.asked { Evidence::ReadErrors } else { Evidence::Checksums });
            tally.unrecoverable = self.unrecoverable();
        }
        assert!(tally.damaged_shards >= known, "a scrub has forgotten what it found");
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
            self.history.lock().note_scrub(self.pool(), std::mem::take(&mut tally));
        }
        MutexGuard::unlock_fair(tally);
        Ok(done)
    }

    pub(super) fn audit_step(&self, policy: &Policy) -> Result<bool> {
        let _one_job = self.working.lock();
        Ok(self.job(|job| job.audit_step(policy))?)
    }

    /// Changes the members or the code, and returns once every shard is where it then belongs.
    /// With `repair`, it also rebuilds what a manual mount would leave.
    pub fn rearrange(
        &self,
        repair: bool,
        change: impl FnOnce(&Pool) -> pool::Result<()>,
    ) -> Result<()> {
        self.throttle.check_unpaused()?;
        {
            let _one_job = self.working.lock();
            self.pool().prober.probe(Depth::Quick);
            self.pool().prober.finish_listings();
            change(self.pool())?;
            self.fs.store().checkpoint()?;
        }
        // The change may be just what a mount was waiting for.
        self.retry_writing()?;
        let policy = Policy {
            only_leaving: !repair && !self.options.automatic,
            ..self.options.repair.urgent(None)
        };
        let errors = self.repair_by(&policy)?.errors;
        while !self.move_step(&policy)? {}
        self.pool().io.collect_garbage();
        self.pool().prober.measure();
        if repair && !errors.is_empty() && self.pool().health().lacking > 0 {
            return Err(pool::Error::Refused(errors.join("\n")).into());
        }
        Ok(())
    }

    /// A mount that is in doubt takes a new disk for an absent one only with `accept_rollback`.
    pub fn replace(&self, pairs: &[Replacement], accept_rollback: bool) -> Result<()> {
        self.rearrange(true, |pool| pool.replace(pairs, accept_rollback || !self.is_in_doubt()))
    }

    /// What cannot be copied is rebuilt first, all in one repair.
    pub(super) fn move_step(&self, policy: &Policy) -> Result<bool> {
        let step = || -> Result<bool> {
            self.repair_by(policy)?;
            let one_job = self.working.lock();
            let done = self.job(|job| job.move_step());
            MutexGuard::unlock_fair(one_job);
            Ok(done?)
        };
        // A copy that fails has marked its shard, which the second try then rebuilds.
        self.stalls.check(Duty::Move, step().or_else(|_| step()))
    }

    /// Turns the new layout on, and gives the metadata that is there its new code.
    pub fn upgrade(&self) -> Result<()> {
        self.rearrange(false, |pool| {
            pool.upgrade()?;
            self.fs.store().checkpoint()?;
            // This tells the members to use subfolders.
            pool.prober.probe(Depth::Quick);
            Ok(())
        })
    }

    /// If the metadata has damage beyond its parity, gives up the nodes that are lost and moves the rest.
    fn salvage(&self, evidence: Evidence) {
        let (members, store) = (self.pool().members(), self.fs.store());
        let is_hurt = |it: &Segment| it.class == SegmentClass::Metadata && members.is_unsound(it);
        if evidence.has_heard(&members)
            && self.pool().catalog.any(is_hurt)
            && let Err(error) = store.salvage(evidence).and_then(|_| store.checkpoint())
        {
            log::error!("cannot salvage the metadata: {error}");
        }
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
            throttle: &self.throttle,
            progress: &self.progress,
            checkpoint: &|| self.fs.store().checkpoint(),
        })
    }
}
