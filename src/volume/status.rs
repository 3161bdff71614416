//! Whether the data is safe, and what to do if it is not. The fields are those of `status --json`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Volume;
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
    pub(super) fn of(pool: &Pool, health: &Health) -> Self {
        let seats = pool.seats();
        let count = |state| seats.iter().filter(|seat| seat.state() == state).count();
        if health.unreadable + health.hopeless > 0 {
            Self::Unavailable
        } else if health.lacking > 0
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
        let mut status = Status::of(pool, &health);
        (status.used_bytes, status.free_bytes) = self.fs.store().used_and_free();
        if status.state != Condition::Unavailable
            && activity.is_some_and(|activity| activity.task == Task::Repair)
        {
            status.state = Condition::Repairing;
        }
        (status.activity, status.waiting) = (activity, self.waiting());
        status.warnings.splice(0..0, self.warnings.iter().cloned());
        status.advice.extend(self.repair_advice(&status));
        let history = self.history.lock();
        status.warnings.extend(
            history.obstacle.iter().map(|obstacle| format!("shards cannot move yet: {obstacle}")),
        );
        (status.last_repair, status.last_scrub) = (history.repair.clone(), history.scrub.clone());
        status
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

    fn repair_advice(&self, status: &Status) -> Option<String> {
        let in_place = |member: &MemberStatus| matches!(member.state, State::Online | State::Lost);
        let mendable = status.members.iter().all(in_place)
            || status.members.iter().any(|member| member.state == State::Lost);
        let advice = match status.state {
            Condition::Degraded if !mendable => return None,
            Condition::Degraded if self.pool().access() == Access::Read => {
                "Mount the volume for writing, or run `mendfs repair`, to rebuild what is missing."
            }
            Condition::Degraded if status.read_only => return None,
            Condition::Degraded if !self.options.automatic => {
                "Repair is manual on this mount: run `mendfs repair`."
            }
            Condition::Degraded if status.waiting.is_some() => {
                "`mendfs repair` starts the waiting repairs now."
            }
            Condition::Degraded => "Repair starts by itself after the repair delay.",
            Condition::Healthy | Condition::Repairing | Condition::Unavailable => return None,
        };
        Some(advice.into())
    }
}

impl Status {
    /// For a volume whose metadata cannot be read.
    pub fn unavailable(pool: &Pool, why: String) -> Self {
        let mut status = Self::of(pool, &Health { unreadable: 1, ..Health::default() });
        status.warnings.push(why);
        status
    }

    fn of(pool: &Pool, health: &Health) -> Self {
        let (code, seats, stored) = (pool.code(), pool.seats(), pool.stored_bytes());
        let member = |seat: &Seat| MemberStatus {
            address: seat.address.to_string(),
            state: seat.state(),
            reason: Some(seat.reason()).filter(|reason| !reason.is_empty()),
            leaving: seat.role() != Role::Active,
            errors: seat.errors(),
            stored_bytes: stored.get(&seat.id).copied().unwrap_or(0),
            free_bytes: seat.space().filter(|_| seat.state().is_readable()).map(|space| space.free),
        };
        let members: Vec<_> = seats.iter().map(|seat| member(seat)).collect();
        Self {
            state: Condition::of(pool, health),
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
            advice: advice(pool, health, &members),
            members,
            activity: None,
            rearranging: moves_pending(pool),
            waiting: None,
            last_repair: None,
            last_scrub: None,
            scrubbed_at: pool.chores.lock().scrubbed_at,
            warnings: pool.crowding().into_iter().collect(),
        }
    }
}

fn advice(pool: &Pool, health: &Health, members: &[MemberStatus]) -> Vec<String> {
    if pool.seats().iter().any(|seat| seat.is_taken()) {
        return vec!["Another mount has taken this volume over. Leave the members as they are, and run `mendfs unmount --force` here.".into()];
    }
    let mut advice = Vec::new();
    let waits = health.unreadable > 0 && members.iter().any(|member| !member.state.is_readable());
    if waits {
        advice.push("Bring back the members that are not online. The shards that are left are kept until enough of them return.".into());
    } else if health.hopeless > 0 {
        advice.push("More shards are damaged than the code can bear. `mendfs scrub` mends what it can and lists the files that are lost; restore or delete those.".into());
    }
    for MemberStatus { address, state, .. } in
        members.iter().filter(|member| !member.leaving && !waits)
    {
        match state {
            State::Offline => {
                advice.push(format!("Bring {address} back, or move it with `mendfs replace`."))
            }
            State::Foreign => advice.push(format!(
                "Put {address} back as it was, empty it, or move it with `mendfs replace`."
            )),
            State::Failing => advice
                .push(format!("Make {address} writable again, or move it with `mendfs replace`.")),
            State::Online | State::Lost => {}
        }
    }
    advice
}
