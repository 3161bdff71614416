//! Whether the data is safe, and what to do if it is not. The fields are those of `status --json`.

use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::events::LOW_SPACE;
use super::{Duty, Stall, Volume, advice};
use crate::code::kernel_name;
use crate::member::Access;
use crate::pool::{Health, Pool, Role, Seat, State};
use crate::repair::{Activity, Report, ScrubReport, Task, moves_pending};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Condition {
    Healthy,
    Degraded,
    Repairing,
    Unavailable,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub state: Condition,
    pub volume: String,
    pub data: usize,
    pub parity: usize,
    pub can_lose: usize,
    pub read_only: bool,
    pub kernel: String,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub segments: u64,
    /// Segments without all their shards.
    pub lacking_segments: u64,
    pub members: Vec<MemberStatus>,
    pub activity: Option<Activity>,
    /// Shards have yet to move, after a change of members or code.
    pub rearranging: bool,
    pub waiting: Option<Waiting>,
    pub last_repair: Option<Report>,
    pub last_scrub: Option<ScrubReport>,
    /// When the last scrub ended, or the volume was made, in seconds since 1970.
    pub scrubbed_at: u64,
    /// The jobs that should run and do not. Each is among the warnings too.
    #[serde(default)]
    pub stalled: Vec<Stall>,
    pub warnings: Vec<String>,
    pub advice: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MemberStatus {
    pub address: String,
    pub state: State,
    /// Why it is not online.
    pub reason: Option<String>,
    pub leaving: bool,
    /// Damaged shards and failed calls, over its whole life.
    pub errors: u64,
    /// More of its shards have gone bad lately than chance explains.
    #[serde(default)]
    pub rotting: bool,
    pub stored_bytes: u64,
    pub free_bytes: Option<u64>,
}

/// Repairs that the threshold holds back.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Waiting {
    pub segments: u64,
    pub threshold: usize,
    /// Until the first of them reaches its deadline.
    pub seconds_left: u64,
}

impl Condition {
    /// Whatever job is under way.
    pub(super) fn of(pool: &Pool, health: &Health, writes_as_asked: bool) -> Self {
        let seats = pool.seats();
        let count = |state| seats.iter().filter(|seat| seat.state() == state).count();
        if health.unreadable + health.hopeless > 0 {
            Self::Unavailable
        } else if health.lacking > 0
            || !writes_as_asked
            || count(State::Online) < pool.code().shards()
            || count(State::Lost) > 0
        {
            Self::Degraded
        } else {
            Self::Healthy
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Repairing => "repairing",
            Self::Unavailable => "unavailable",
        }
    }
}

impl Volume {
    /// Looks at the members first.
    pub fn fresh_status(&self) -> Status {
        let pool = self.pool();
        pool.look(true);
        // A member that has just returned protects nothing until it has a root and takes the journal.
        if pool.needs_root()
            && let Err(error) = self.fs.store().checkpoint()
        {
            log::debug!("no checkpoint before the status: {error}");
        }
        self.status()
    }

    /// As of the last look at the members.
    pub fn status(&self) -> Status {
        // Read first, so that a repair which has ended has also left its report.
        let (pool, before) = (self.pool(), self.progress.current());
        let health = pool.health();
        let activity = self.progress.current().or(before);
        let mut status = Status::of(pool, &health, self.mount_point.get().map(|it| &**it));
        status.stalled = self.stalled(&status);
        let writes = status.stalled.iter().all(|stall| stall.job > Duty::Save);
        status.state = Condition::of(pool, &health, writes);
        (status.used_bytes, status.free_bytes) = self.fs.store().used_and_free();
        if status.state != Condition::Unavailable
            && activity.is_some_and(|activity| activity.task == Task::Repair)
        {
            status.state = Condition::Repairing;
        }
        (status.activity, status.waiting) = (activity, self.waiting());
        status.warnings.splice(0..0, self.warnings.iter().cloned());
        status.warnings.extend(status.stalled.iter().map(Stall::to_string));
        if self.is_low_on_space(LOW_SPACE) {
            status.warnings.push(format!(
                "less than {LOW_SPACE}% of the space is free; delete files, or add members with `mendfs add`"
            ));
        }
        status.advice.extend(self.repair_advice(&status));
        let history = self.history.lock();
        (status.last_repair, status.last_scrub) = (history.repair.clone(), history.scrub.clone());
        status
    }

    /// Why changes are refused or cannot be saved, on a mount that was asked to write. A volume
    /// that is merely full refuses them rightly.
    pub(super) fn obstacle_to_writing(&self) -> Option<Stall> {
        let (pool, store) = (self.pool(), self.fs.store());
        let refusal = match store.waiting_for() {
            None if store.is_writer() => pool.check_writable().err(),
            waiting => waiting,
        };
        let stall = |job, reason| Stall { job, reason };
        refusal
            .map(|error| stall(Duty::Write, error.to_string()))
            .or_else(|| self.stalls.reason(Duty::Save).map(|reason| stall(Duty::Save, reason)))
    }

    fn stalled(&self, status: &Status) -> Vec<Stall> {
        if self.pool().access() == Access::Read {
            return Vec::new();
        }
        let is_due = |job| match job {
            Duty::Write | Duty::Save => false,
            Duty::Repair => status.state != Condition::Healthy,
            Duty::Move => status.rearranging,
            Duty::Scrub => self.is_scrub_due(),
            Duty::Reclaim => true,
        };
        let reason = |job| match job {
            Duty::Reclaim if status.read_only => None,
            Duty::Reclaim if self.fs.holds_compaction_back() => {
                Some("compaction waits until enough members are online".into())
            }
            _ if status.read_only => Some("the mount is read-only".into()),
            _ => self.stalls.reason(job),
        };
        let due = Duty::ALL.into_iter().filter(|&job| is_due(job));
        let jobs = due.filter_map(|job| Some(Stall { job, reason: reason(job)? }));
        self.obstacle_to_writing().into_iter().chain(jobs).collect()
    }

    fn waiting(&self) -> Option<Waiting> {
        let (pool, policy) = (self.pool(), &self.options.repair);
        let (threshold, reach) = (policy.batching?.threshold, pool.reach());
        let waits: Vec<Duration> = pool
            .catalog
            .all()
            .iter()
            .filter_map(|segment| policy.wait_left(pool, segment, reach.lacking(segment)))
            .collect();
        Some(Waiting {
            segments: waits.len() as u64,
            threshold,
            seconds_left: waits.iter().min()?.as_secs(),
        })
    }
}

impl Status {
    /// For a volume whose metadata cannot be read.
    pub fn unavailable(pool: &Pool, why: String) -> Self {
        let mut status = Self::of(pool, &Health { unreadable: 1, ..Health::default() }, None);
        status.warnings.push(why);
        status
    }

    fn of(pool: &Pool, health: &Health, point: Option<&Path>) -> Self {
        let (code, seats, stored) = (pool.code(), pool.seats(), pool.stored_bytes());
        let member = |seat: &Seat| MemberStatus {
            address: seat.address.to_string(),
            state: seat.state(),
            reason: Some(seat.reason()).filter(|reason| !reason.is_empty()),
            leaving: seat.role() != Role::Active,
            errors: seat.errors(),
            rotting: seat.rotting().is_some(),
            stored_bytes: stored.get(&seat.id).copied().unwrap_or(0),
            free_bytes: seat.space().filter(|_| seat.state().is_readable()).map(|space| space.free),
        };
        let members: Vec<_> = seats.iter().map(|seat| member(seat)).collect();
        Self {
            state: Condition::of(pool, health, true),
            volume: pool.volume().to_string(),
            data: code.data(),
            parity: code.parity(),
            can_lose: health.can_lose,
            read_only: pool.is_read_only(),
            kernel: kernel_name().into(),
            used_bytes: 0,
            free_bytes: 0,
            segments: health.segments,
            lacking_segments: health.lacking,
            advice: advice::on_members(pool, health, point),
            members,
            activity: None,
            rearranging: moves_pending(pool),
            waiting: None,
            last_repair: None,
            last_scrub: None,
            scrubbed_at: pool.chores.lock().scrubbed_at,
            stalled: Vec::new(),
            warnings: pool.siting_warnings(),
        }
    }
}
