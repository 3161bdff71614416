//! What a volume says of itself. The fields are those of `status --json`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::latency::Latency;
use super::stalls::Stall;
use crate::pool::{Health, Members, State};
use crate::repair::{Activity, Report, ScrubReport};
use crate::system::drives::Drive;

/// Space is low below this percentage.
pub(super) const LOW_SPACE: u64 = 5;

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
    /// Segments get narrower as members fill up or go away; `data` is their greatest width.
    #[serde(default)]
    pub follows_members: bool,
    /// The code of new metadata.
    #[serde(default)]
    pub metadata_data: usize,
    #[serde(default)]
    pub metadata_parity: usize,
    /// What the volume uses that the first release lacks.
    #[serde(default)]
    pub features: Vec<String>,
    #[serde(default)]
    pub encrypted: bool,
    /// As `mendfs set` shows them.
    #[serde(default)]
    pub settings: BTreeMap<String, String>,
    /// The bytes of files and snapshots, over what they take before parity.
    #[serde(default)]
    pub compression_ratio: f64,
    #[serde(default)]
    pub snapshots: usize,
    pub can_lose: usize,
    pub read_only: bool,
    pub kernel: String,
    pub used_bytes: u64,
    pub free_bytes: u64,
    /// What has been written to files since the mount.
    #[serde(default)]
    pub user_written_bytes: u64,
    /// What that has made of writes to the members, with parity, the journal and all rewriting.
    #[serde(default)]
    pub member_written_bytes: u64,
    pub segments: u64,
    /// Segments without all their shards.
    pub lacking_segments: u64,
    /// Files that have lost something with a part of the metadata.
    #[serde(default)]
    pub damaged_files: u64,
    pub members: Vec<MemberStatus>,
    /// Members are still being compared with the catalog, so shards may yet be found missing.
    #[serde(default)]
    pub listing: bool,
    pub activity: Option<Activity>,
    /// What the repair under way has done so far.
    #[serde(default)]
    pub current_repair: Option<Report>,
    /// Shards have yet to move, after a change of members or code.
    pub rearranging: bool,
    pub waiting: Option<Waiting>,
    pub last_repair: Option<Report>,
    /// When that ended, in seconds since 1970.
    #[serde(default)]
    pub repaired_at: Option<u64>,
    /// By `mendfs pause`.
    #[serde(default)]
    pub paused: bool,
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
    #[serde(default)]
    pub fast: bool,
    /// Damaged shards and failed calls, over its whole life.
    pub errors: u64,
    /// More of its shards have gone bad lately than chance explains.
    #[serde(default)]
    pub rotting: bool,
    pub stored_bytes: u64,
    pub free_bytes: Option<u64>,
    /// Of the filesystem that it is on.
    #[serde(default)]
    pub size_bytes: Option<u64>,
    /// As last seen during this mount.
    #[serde(default)]
    pub disks: Vec<Drive>,
    #[serde(default)]
    pub latency_seconds: Latency,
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
    pub(super) fn of(members: &Members, health: &Health, writes_as_asked: bool) -> Self {
        if health.unreadable > 0 || health.unsound > 0 || health.damaged_files > 0 {
            Self::Unavailable
        } else if health.lacking > 0
            || !writes_as_asked
            || members.online_voters() < members.code().shards()
            || members.count(State::Lost) > 0
            || members.iter().any(|member| member.is_hung())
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
