//! How far the segments are from loss.

use std::collections::BTreeSet;

use super::{Pool, Segment, ShardSet};
use crate::member::{MemberId, SegmentId};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Health {
    pub segments: u64,
    /// Segments without all their shards.
    pub lacking: u64,
    pub lacking_bytes: u64,
    /// Segments with fewer than k shards within reach.
    pub unreadable: u64,
    /// Segments with fewer than k sound shards. Unless a repair can mend them row by row, some of
    /// their bytes are lost.
    pub hopeless: u64,
    /// How many more members may go.
    pub can_lose: usize,
}

/// The members that can be read, as of one moment.
#[derive(PartialEq)]
pub struct Reach(BTreeSet<MemberId>);

impl Reach {
    /// The shards that cannot be read at all.
    pub fn absent(&self, segment: &Segment) -> ShardSet {
        let away: ShardSet = segment
            .placement()
            .filter(|(_, member)| !self.0.contains(member))
            .map(|(index, _)| index)
            .collect();
        away | segment.missing()
    }

    /// The shards that are absent or cannot be trusted.
    pub fn lacking(&self, segment: &Segment) -> ShardSet {
        self.absent(segment) | segment.suspect()
    }
}

impl Pool {
    pub fn reach(&self) -> Reach {
        Reach(
            self.roster
                .read()
                .seats
                .values()
                .filter(|seat| seat.state().is_readable())
                .map(|seat| seat.id)
                .collect(),
        )
    }

    pub fn health(&self) -> Health {
        let (reach, code) = (self.reach(), self.code());
        let takers = self.seats().iter().filter(|seat| seat.takes_shards()).count();
        let mut health = Health {
            can_lose: takers.min(code.shards()).saturating_sub(code.data()),
            ..Health::default()
        };
        for segment in self.catalog.all() {
            let (lacking, parity) = (reach.lacking(&segment).len(), segment.code().parity());
            health.segments += 1;
            health.lacking += u64::from(lacking > 0);
            health.lacking_bytes += lacking as u64 * segment.layout().shard_bytes();
            health.unreadable += u64::from(reach.absent(&segment).len() > parity);
            health.hopeless += u64::from(lacking > parity);
            health.can_lose = health.can_lose.min(parity.saturating_sub(lacking));
        }
        health
    }

    /// The segments in which some bytes may be unreadable.
    pub fn doubtful(&self) -> BTreeSet<SegmentId> {
        let reach = self.reach();
        let segments = self.catalog.all().into_iter();
        segments
            .filter(|segment| reach.lacking(segment).len() > segment.code().parity())
            .map(|segment| segment.id())
            .collect()
    }
}
