//! How much of its disk each member really holds, so that deleting works whoever has filled it.

use super::{Placement, UNLIMITED, neighbours};
use crate::member::{BALLAST_PIECE, Space};
use crate::pool::membership::MemberState;

/// Enough for the checkpoint that follows a deletion.
const USUAL: u64 = 4 << 20;

/// The most shards that can be waiting in memory. They must be written before that checkpoint.
const BACKLOG_SHARDS: u64 = 4;

/// A disk is nearly full once it has less than this many backlogs free.
const NEARLY_FULL: u64 = 32;

/// No more than one part in this many is held, so that small disks stay useful.
const SHARE: u64 = 128;

impl Placement {
    /// What the member should hold. `None` if it cannot hold any.
    pub(in crate::pool) fn ballast_for(&self, member: &MemberState) -> Option<u64> {
        let Space { total, free, ballast } = member.space?;
        let (held, sharing) = (ballast?, neighbours(self.members.all(), member));
        let large = USUAL + BACKLOG_SHARDS * self.shard_bytes;
        let nearly_full = free / sharing + held < NEARLY_FULL * large;
        let most = (total / sharing / SHARE).max(BALLAST_PIECE);
        let wanted = if nearly_full { large } else { USUAL }.min(most);
        Some(wanted - wanted % BALLAST_PIECE)
    }

    /// What compaction may use of the ballast, in bytes of segments. It is for disks that something
    /// else has filled, where the reserve is gone.
    pub fn room_in_ballast(&self) -> u64 {
        let takers = self.members.takers();
        self.room_on(&takers, |member| {
            let beside = takers.iter().filter(|other| other.shares_device_with(member));
            let held: u64 = beside.filter_map(|other| other.space?.ballast).sum();
            member
                .space
                .map_or(UNLIMITED, |space| space.free.min(UNLIMITED) + held.min(UNLIMITED) / 2)
        })
    }
}
