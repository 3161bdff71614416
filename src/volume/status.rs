//! Whether the data is safe, and what to do if it is not.

use std::time::{Duration, Instant};

use super::advice::Setting;
use super::latency::Latency;
use super::report::{Condition, LOW_SPACE, MemberStatus, Status, Waiting};
use super::{Duty, Stall, Volume, advice};
use crate::code::kernel_name;
use crate::member::Access;
use crate::pool::{Health, LISTED_AT_ONCE, MemberState, Members, Pool, Role};
use crate::repair::{Task, moves_pending};

/// How long a status waits for fresh probes, and how long in all for a root that those call for.
const PROBE_WAIT: Duration = Duration::from_millis(1200);
const ROOT_WAIT: Duration = Duration::from_millis(1600);

impl Volume {
    /// Gives the background a moment to bring the snapshot up to date. It calls no member itself.
    pub fn fresh_status(&self) -> Status {
        let (pool, started) = (self.pool(), Instant::now());
        pool.prober.probe_within(PROBE_WAIT);
        while self.fs.store().is_writer() && pool.roots.is_dirty() && started.elapsed() < ROOT_WAIT
        {
            self.fs.store().wants_checkpoint.notify();
            std::thread::sleep(Duration::from_millis(10));
        }
        self.status()
    }

    /// As of the last probes.
    pub fn status(&self) -> Status {
        // Read first, so that a repair which has ended has also left its report.
        let (pool, before) = (self.pool(), self.progress.current());
        let members = pool.members().as_shown();
        let health = self.health(&members);
        let activity = self.progress.current().or(before);
        let setting =
            Setting { point: self.mount_point.get().map(|it| &**it), in_doubt: self.is_in_doubt() };
        let mut status = Status::of(pool, &members, &health, setting);
        status.paused = self.throttle.is_paused();
        status.stalled = self.stalled(&status);
        let writes = status.stalled.iter().all(|stall| stall.job > Duty::Save);
        status.state = Condition::of(&members, &health, writes && !pool.roots.awaits_members());
        status.compression_ratio = self.fs.store().compression_ratio();
        status.snapshots = self.fs.store().snapshots().iter().len();
        status.user_written_bytes = self.fs.written_bytes();
        (status.used_bytes, status.free_bytes) = self.fs.store().used_and_free();
        if status.state != Condition::Unavailable
            && activity.is_some_and(|activity| activity.task == Task::Repair)
        {
            status.state = Condition::Repairing;
        }
        (status.activity, status.waiting) = (activity, self.waiting());
        status.current_repair =
            self.progress.repair().filter(|_| activity.is_some_and(|it| it.task == Task::Repair));
        status.warnings.splice(0..0, self.warnings.iter().cloned());
        status.warnings.extend(status.stalled.iter().map(Stall::to_string));
        if self.is_low_on_space(LOW_SPACE) {
            status.warnings.push(format!(
                "less than {LOW_SPACE}% of the space is free; delete files, or add members with `mendfs add`"
            ));
        }
        status.advice.extend(self.repair_advice(&status));
        let history = self.history.lock();
        ((status.last_repair, status.repaired_at), status.last_scrub) =
            (history.repair(), history.scrub());
        status
    }

    /// Why changes are refused or cannot be saved, on a mount that was asked to write. A volume
    /// that is merely full refuses them rightly.
    pub(super) fn obstacle_to_writing(&self) -> Option<Stall> {
        let (pool, store) = (self.pool(), self.fs.store());
        let refusal = match store.waiting_for() {
            None if store.is_writer() => pool.members().as_shown().check_writable(None).err(),
            waiting => waiting,
        };
        let stall = |job, reason| Stall { job, reason };
        refusal
            .map(|error| stall(Duty::Write, error.to_string()))
            .or_else(|| self.stalls.reason(Duty::Save).map(|reason| stall(Duty::Save, reason)))
    }

    fn stalled(&self, status: &Status) -> Vec<Stall> {
        if self.pool().roots.access() == Access::Read {
            return Vec::new();
        }
        let is_due = |job| match job {
            Duty::Write | Duty::Save => false,
            Duty::Repair => status.state != Condition::Healthy,
            Duty::Move => status.rearranging,
            Duty::Scrub => self.is_scrub_due(),
            Duty::Reclaim => true,
            Duty::Snapshot => !self.pool().roots.properties().snapshots.is_empty(),
        };
        let reason = |job| match job {
            Duty::Reclaim if status.read_only => None,
            Duty::Reclaim | Duty::Repair | Duty::Move | Duty::Scrub if status.paused => {
                self.throttle.check_unpaused().err().map(|error| error.to_string())
            }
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
        let (threshold, members) = (policy.batching?.threshold, pool.members());
        let waits: Vec<Duration> = pool
            .catalog
            .select(|segment| !members.lacking(segment).is_empty())
            .filter_map(|segment| policy.wait_left(pool, &segment, members.lacking(&segment)))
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
        let health = Health { unreadable: 1, ..Health::default() };
        let mut status = Self::of(pool, &pool.members(), &health, Setting::default());
        status.warnings.push(why);
        status
    }

    fn of(pool: &Pool, members: &Members, health: &Health, setting: Setting<'_>) -> Self {
        let (placement, stored) = (pool.placement(), pool.catalog.stored_bytes());
        let (code, tree_code) = (placement.data_code(), placement.tree_code());
        let status = |member: &MemberState| MemberStatus {
            address: member.address.to_string(),
            state: member.state(),
            reason: member.reason(),
            leaving: member.role != Role::Active,
            fast: member.fast,
            errors: member.errors,
            rotting: member.rotting().is_some(),
            stored_bytes: stored.get(&member.id).copied().unwrap_or(0),
            free_bytes: member.space.filter(|_| member.state().is_readable()).map(|it| it.free),
            size_bytes: member.space.filter(|_| member.state().is_readable()).map(|it| it.total),
            disks: member.site.disks.to_vec(),
            latency_seconds: Latency::of(member),
        };
        Self {
            state: Condition::of(members, health, true),
            volume: pool.volume().to_string(),
            data: code.data(),
            parity: code.parity(),
            follows_members: members.scheme().follows_members,
            metadata_data: tree_code.data(),
            metadata_parity: tree_code.parity(),
            features: pool.roots.features().into_iter().map(|it| it.name().into()).collect(),
            encrypted: members.scheme().encrypted,
            settings: pool.roots.properties().pairs().into_iter().collect(),
            compression_ratio: 1.0,
            snapshots: 0,
            damaged_files: health.damaged_files,
            listing: members.is_being_listed() && health.segments > LISTED_AT_ONCE as u64,
            can_lose: health.can_lose,
            read_only: pool.roots.is_read_only(),
            kernel: kernel_name().into(),
            used_bytes: 0,
            free_bytes: 0,
            user_written_bytes: 0,
            member_written_bytes: pool.settings.dispatcher.traffic.written_bytes(),
            segments: health.segments,
            lacking_segments: health.lacking,
            advice: advice::on_members(members, health, setting),
            members: members.iter().map(|member| status(member)).collect(),
            activity: None,
            current_repair: None,
            rearranging: moves_pending(pool),
            waiting: None,
            last_repair: None,
            repaired_at: None,
            paused: false,
            last_scrub: None,
            scrubbed_at: pool.roots.jobs().scrubbed_at,
            stalled: Vec::new(),
            warnings: placement.warnings(),
        }
    }
}
