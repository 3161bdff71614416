//! The snapshots that a volume has, and which of them decide the fate of a segment.
//!
//! Bytes of a sealed segment only ever lose their links. So the oldest snapshot that shares it has
//! all the bytes that later ones and the live files have. A rollback brings links back, and so
//! starts a new *line* of history, within which the same holds again.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::key::{LEDGER, PINNED, SNAPSHOT};
use super::tree::{Pins, Pointer, Version};
use super::{Key, View};
use crate::member::{SegmentId, envelope};
use crate::pool::{Error, Period, Pool, Result};

/// If the ledger is lost, this many numbers after the greatest that is known stay unused.
const MARGIN: u32 = 1 << 12;

/// Never used for a second snapshot. A later one has a greater number, whatever the clock says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SnapshotId(pub u32);

pub struct Snapshot {
    pub id: SnapshotId,
    pub name: String,
    /// Since 1970, in seconds.
    pub created: u64,
    /// `None` if a person has made it.
    pub period: Option<Period>,
    line: u32,
    /// It shares the segments before this one.
    boundary: SegmentId,
    pub(super) tree: Version,
}

/// Name, time, period, line, boundary, the top's pointer, and the tree's segments with its bytes there.
type Record = (String, u64, Option<Period>, u32, SegmentId, Vec<u8>, Vec<(SegmentId, u32)>);

#[derive(Clone, Default)]
pub struct Snapshots {
    all: BTreeMap<SnapshotId, Arc<Snapshot>>,
    /// By line, and then by boundary.
    lines: BTreeMap<u32, BTreeMap<SegmentId, Arc<Snapshot>>>,
    pins: Pins,
    last: u32,
    /// That of the live files.
    line: u32,
}

/// A snapshot that is to be taken.
#[derive(Clone)]
pub struct NewSnapshot {
    pub name: String,
    /// `None` if a person asks for it.
    pub period: Option<Period>,
}

/// One that a checkpoint is taking, as of the cut.
#[derive(Clone)]
pub struct Draft {
    pub new: NewSnapshot,
    pub boundary: SegmentId,
    pub must_recount: bool,
}

#[derive(Serialize, Deserialize)]
struct Ledger {
    last: u32,
    line: u32,
    /// Some segments may count more bytes as kept than snapshots need.
    must_recount: bool,
}

impl SnapshotId {
    /// It leaves the rest of 64 bits for an inode number.
    pub const BITS: u32 = 24;

    pub(super) fn key(self) -> Key {
        Key::new(SNAPSHOT).number(self.0.into())
    }
}

impl Snapshot {
    pub(super) fn entry(&self) -> (Key, Vec<u8>) {
        let top = self.tree.top.map(Pointer::encode).unwrap_or_default();
        let segments = self.tree.live.clone().into_iter().collect();
        let record: Record =
            (self.name.clone(), self.created, self.period, self.line, self.boundary, top, segments);
        (self.id.key(), envelope::encode(&record))
    }
}

impl Snapshots {
    /// Also says whether a recount is owed.
    pub(super) fn load(view: &View<'_>) -> Result<(Self, bool)> {
        let mut this = Self::default();
        for entry in view.scan::<Record>(Key::new(SNAPSHOT), &[SNAPSHOT]) {
            let (key, (name, created, period, line, boundary, top, segments)) = entry?;
            let (number, _) = Key::split_number(&key)?;
            if !(1..1 << SnapshotId::BITS).contains(&number)
                || number <= this.last.into()
                || boundary <= this.boundary()
            {
                return Err(Error::corrupt("an impossible snapshot"));
            }
            let (top, live) = (Some(Pointer::decode(&top)?), segments.into_iter().collect());
            let (id, tree) =
                (SnapshotId(number as u32), Version { top, live, ..Version::default() });
            this.insert(Snapshot { id, name, created, period, line, boundary, tree });
        }
        // To take the live files for a line of their own is always safe.
        let guessed = this.iter().next_back().map(|newest| Ledger {
            last: newest.id.0 + MARGIN,
            line: this.lines.keys().max().map_or(0, |line| line.saturating_add(1)),
            must_recount: true,
        });
        let Some(ledger) = view.get(&[LEDGER])?.or(guessed) else { return Ok((this, false)) };
        (this.last, this.line) = (this.last.max(ledger.last), ledger.line);
        Ok((this, ledger.must_recount))
    }

    /// Whether there is one, or ever was.
    pub fn are_used(&self) -> bool {
        self.last > 0
    }

    /// The oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Arc<Snapshot>> + ExactSizeIterator {
        self.all.values()
    }

    pub fn get(&self, id: SnapshotId) -> Option<&Snapshot> {
        self.all.get(&id).map(|snapshot| &**snapshot)
    }

    pub fn named(&self, name: &[u8]) -> Option<&Snapshot> {
        self.iter().map(|snapshot| &**snapshot).find(|snapshot| snapshot.name.as_bytes() == name)
    }

    pub(super) fn pins(&self) -> &Pins {
        &self.pins
    }

    /// The segments before this one are shared.
    pub(super) fn boundary(&self) -> SegmentId {
        self.iter().next_back().map(|newest| newest.boundary).unwrap_or_default()
    }

    /// Of the segments before this one, the live files have no byte that some snapshot lacks.
    pub(super) fn boundary_of_live_line(&self) -> SegmentId {
        let line = self.lines.get(&self.line);
        line.and_then(|line| line.keys().next_back().copied()).unwrap_or_default()
    }

    /// The snapshots that have all the bytes which any has of this segment, one for each line; and
    /// whether they also have those of the live files.
    pub(super) fn holders(
        &self,
        segment: SegmentId,
        without: Option<SnapshotId>,
    ) -> (Vec<Arc<Snapshot>>, bool) {
        let oldest = |line: &BTreeMap<SegmentId, Arc<Snapshot>>| {
            let mut sharing = line.range((Bound::Excluded(segment), Bound::Unbounded));
            sharing.find(|it| Some(it.1.id) != without).map(|it| it.1.clone())
        };
        let holders: Vec<_> = self.lines.values().filter_map(oldest).collect();
        let covers_live = holders.iter().any(|holder| holder.line == self.line);
        (holders, covers_live)
    }

    /// The segments of which it is a holder.
    pub(super) fn held_by(&self, snapshot: &Snapshot) -> Range<SegmentId> {
        let before = self.lines[&snapshot.line].range(..snapshot.boundary).next_back();
        before.map(|it| *it.0).unwrap_or_default()..snapshot.boundary
    }

    pub(super) fn ledger_entry(&self, must_recount: bool) -> (Key, Vec<u8>) {
        let ledger = Ledger { last: self.last, line: self.line, must_recount };
        (Key::new(LEDGER), envelope::encode(&ledger))
    }

    pub(super) fn next_id(&self) -> Option<SnapshotId> {
        self.last.checked_add(1).filter(|next| next >> SnapshotId::BITS == 0).map(SnapshotId)
    }

    /// Adds a snapshot of `tree`, and returns the keys that record it.
    pub(super) fn add(
        &mut self,
        Draft { new, boundary, must_recount }: Draft,
        tree: &Version,
        pool: &Pool,
    ) -> Result<Vec<(Key, Vec<u8>)>> {
        let id = self.next_id().filter(|_| boundary > self.boundary() && tree.top.is_some());
        let id = id.ok_or_else(|| Error::corrupt("a snapshot is newer than the volume"))?;
        let mut keys = Vec::new();
        for &id in tree.live.keys().filter(|id| !self.pins.contains_key(id)) {
            let segment = pool.catalog.get(id);
            let segment =
                segment.ok_or_else(|| Error::corrupt("a segment of the tree is unknown"))?;
            keys.push((Key::new(PINNED).number(id.0), envelope::encode(&segment.record())));
        }
        let (NewSnapshot { name, period }, created) = (new, pool.clock().wall().as_secs());
        let (line, tree) = (self.line, tree.clone());
        self.insert(Snapshot { id, name, created, period, line, boundary, tree });
        keys.extend([self.all[&id].entry(), self.ledger_entry(must_recount)]);
        Ok(keys)
    }

    /// Returns the segments of which it was a holder, and those that are no longer pinned.
    pub(super) fn remove(&mut self, id: SnapshotId) -> Option<(Range<SegmentId>, Vec<SegmentId>)> {
        let snapshot = self.all.remove(&id)?;
        let held = self.held_by(&snapshot);
        self.lines.entry(snapshot.line).or_default().remove(&snapshot.boundary);
        self.lines.retain(|_, line| !line.is_empty());
        let mut unpinned = Vec::new();
        for &segment in snapshot.tree.live.keys() {
            let count = self.pins.entry(segment).and_modify(|count| *count -= 1).or_default();
            if *count == 0 {
                unpinned.extend(self.pins.remove(&segment).map(|_| segment));
            }
        }
        Some((held, unpinned))
    }

    pub(super) fn start_line(&mut self) {
        self.line = self.lines.keys().fold(self.line, |a, &b| a.max(b)).saturating_add(1);
    }

    fn insert(&mut self, snapshot: Snapshot) {
        let snapshot = Arc::new(snapshot);
        snapshot.tree.live.keys().for_each(|&id| *self.pins.entry(id).or_default() += 1);
        self.lines.entry(snapshot.line).or_default().insert(snapshot.boundary, snapshot.clone());
        self.last = self.last.max(snapshot.id.0);
        self.all.insert(snapshot.id, snapshot);
    }
}
