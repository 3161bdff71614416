//! Running totals of the catalog. Segments with the same code, members and marks form a group, and
//! whatever holds for one of them holds for all. So the volume's health takes no pass over segments.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use super::segment::{Segment, SegmentClass};
use crate::code::Code;
use crate::member::{MemberId, SegmentId};

#[derive(Default)]
pub struct Groups(BTreeMap<Footprint, (Group, BTreeSet<SegmentId>)>);

#[derive(Clone)]
pub struct Group {
    /// A copy of one that is or was among them. Its marks never change.
    pub sample: Arc<Segment>,
    pub count: u64,
    /// The sum of their lengths, and what they take on each of their members.
    pub length: u64,
    pub shard_bytes: u64,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Footprint {
    class: SegmentClass,
    code: Code,
    unrecoverable: bool,
    held_back: bool,
    /// In the order of the members, since shards rotate.
    shards: Vec<Held>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Held {
    member: MemberId,
    missing: bool,
    suspect: bool,
    /// It is a data shard of metadata, which belongs on a fast member.
    serves_lookups: bool,
}

impl Groups {
    pub fn add(&mut self, segment: &Segment) {
        let (group, ids) = self.0.entry(Footprint::of(segment)).or_insert_with(|| {
            let sample = Arc::new(segment.moved(&[]));
            (Group { sample, count: 0, length: 0, shard_bytes: 0 }, BTreeSet::new())
        });
        assert!(ids.insert(segment.id()), "a segment is counted twice");
        group.count += 1;
        group.length += segment.layout().length() as u64;
        group.shard_bytes += segment.layout().shard_bytes();
    }

    pub fn remove(&mut self, segment: &Segment) {
        let footprint = Footprint::of(segment);
        let (group, ids) = self.0.get_mut(&footprint).expect("marks change through the catalog");
        assert!(ids.remove(&segment.id()), "a segment has changed outside the catalog");
        group.count -= 1;
        group.length -= segment.layout().length() as u64;
        group.shard_bytes -= segment.layout().shard_bytes();
        if ids.is_empty() {
            self.0.remove(&footprint);
        }
    }

    pub fn all(&self) -> Vec<Group> {
        self.0.values().map(|(group, _)| group.clone()).collect()
    }

    /// The segments in the group of `sample`, after this one.
    pub fn ids(
        &self,
        sample: &Segment,
        after: Option<SegmentId>,
    ) -> impl Iterator<Item = SegmentId> {
        let range = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let ids = self.0.get(&Footprint::of(sample)).into_iter();
        ids.flat_map(move |(_, ids)| ids.range(range).copied())
    }
}

impl Footprint {
    fn of(segment: &Segment) -> Self {
        let (class, code) = (segment.class, segment.code());
        let shards = segment.placement().map(|(index, member)| Held {
            member,
            missing: segment.missing().contains(index),
            suspect: segment.suspect().contains(index),
            serves_lookups: class == SegmentClass::Metadata && index.get() < code.data(),
        });
        let mut shards: Vec<_> = shards.collect();
        shards.sort_unstable();
        let (unrecoverable, held_back) =
            (segment.is_unrecoverable(), segment.lacking_since().is_some());
        Self { class, code, unrecoverable, held_back, shards }
    }
}
