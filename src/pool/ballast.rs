//! How much of its disk each member really holds, so that deleting works whoever has filled it.

use super::space::{UNLIMITED, neighbours};
use super::{Pool, Seat};
use crate::member::{BALLAST_PIECE, Space};

/// Enough for the checkpoint that follows a deletion.
const USUAL: u64 = 4 << 20;

/// The most shards that can be waiting in memory. They must be written before that checkpoint.
const BACKLOG_SHARDS: u64 = 4;

/// A disk is nearly full once it has less than this many backlogs free.
const NEARLY_FULL: u64 = 32;

/// No more than one part in this many is held, so that small disks stay useful.
const SHARE: u64 = 128;

impl Pool {
    /// True if any member has taken or given space.
    pub(super) fn adjust_ballast(&self) -> bool {
        if self.is_read_only() {
            return false;
        }
        let changes = self.seats().into_iter().filter_map(|seat| Some((self.wanted(&seat)?, seat)));
        let adjusted = self.settings.each(changes.collect(), |(bytes, seat)| {
            seat.seen.lock().ballast_wanted = Some(bytes);
            self.write_to(&seat, |member| member.hold_ballast(bytes))
        });
        !adjusted.is_empty()
    }

    /// `None` if the member should be left as it is.
    fn wanted(&self, seat: &Seat) -> Option<u64> {
        seat.online()?;
        let Space { total, free, ballast } = seat.space()?;
        let (held, sharing) = (ballast?, neighbours(&self.seats(), &seat.site()));
        let large = USUAL + BACKLOG_SHARDS * self.full_shard_bytes();
        let nearly_full = free / sharing + held < NEARLY_FULL * large;
        let most = (total / sharing / SHARE).max(BALLAST_PIECE);
        let wanted = if nearly_full { large } else { USUAL }.min(most);
        let wanted = wanted - wanted % BALLAST_PIECE;

        let seen = seat.seen.lock();
        // What a write has just been given is not taken back from it.
        let failed_lately =
            seen.penalty.is_some_and(|(at, wait)| self.clock().steady() < at + wait);
        let can_grow = free >= 2 * BALLAST_PIECE && !failed_lately;
        let is_told = seen.ballast_wanted == Some(wanted);
        (!is_told || held > wanted || (held < wanted && can_grow)).then_some(wanted)
    }

    /// What compaction may use of the ballast, in bytes of segments. It is for disks that something
    /// else has filled, where the reserve is gone.
    pub fn room_in_ballast(&self) -> u64 {
        let takers = self.takers();
        let usable = |seat: &Seat| {
            let site = seat.site();
            let beside = takers.iter().filter(|other| other.is_on_device_of(&site));
            let held: u64 = beside.filter_map(|other| other.space()?.ballast).sum();
            seat.space()
                .map_or(UNLIMITED, |space| space.free.min(UNLIMITED) + held.min(UNLIMITED) / 2)
        };
        self.room_on(&takers, usable)
    }
}
