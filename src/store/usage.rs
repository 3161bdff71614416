//! How many bytes of each data segment are still referred to, with totals and indexes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::code::BLOCK;
use crate::member::{SegmentId, envelope};
use crate::pool::{Catalog, Segment};

#[derive(Default)]
pub struct Usage {
    segments: BTreeMap<SegmentId, Entry>,
    totals: Totals,
    /// Those that were not sealed when the catalog was last asked. They are in no index or total below.
    unmeasured: BTreeSet<SegmentId>,
    waste: Waste,
    /// Those that are in use, by length; and those of them that are worth compacting, by their live part.
    by_length: BTreeSet<(u32, SegmentId)>,
    sparse: BTreeSet<(u32, SegmentId)>,
    /// Counts that differ from the last checkpoint's.
    changed: BTreeSet<SegmentId>,
    /// Snapshots share the segments before the second. Before the first, they surely need all that
    /// the live files give up.
    shared: (SegmentId, SegmentId),
    /// Shared segments are never merged, so `by_length` has none before this one.
    mergeable_from: SegmentId,
    /// Those that may count too many bytes as kept.
    doubtful: BTreeSet<SegmentId>,
    /// Bytes given up since the last checkpoint.
    pub freed: u64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Count {
    live: u32,
    /// At least the other bytes that snapshots need.
    #[serde(deserialize_with = "envelope::or_default")]
    kept: u32,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    count: Count,
    size: Option<Size>,
}

#[derive(Clone, Copy)]
struct Size {
    /// The bytes that it holds, and what compression has made of them.
    filled: u32,
    payload: u32,
    /// The most that padding adds to the segments that its bytes would move to.
    padding: u32,
}

/// A data segment that is sealed.
#[derive(Clone, Copy)]
pub struct SegmentUsage {
    pub id: SegmentId,
    /// With those that are kept.
    pub live: u64,
    pub length: u64,
    payload: u64,
    padding: u64,
}

/// The bytes that the live files or snapshots need, and what those take.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub needed: u64,
    pub packed: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Waste {
    /// What compaction would give back at least.
    pub gain: i64,
    /// By how much the dead bytes outnumber the live ones, in the segments that are in use.
    pub excess: i64,
}

impl Count {
    pub fn needed(self) -> u32 {
        self.live.saturating_add(self.kept)
    }
}

impl Entry {
    fn of(segment: &Segment, count: Count) -> Self {
        let payload = segment.packing().payload_length(segment.layout()) as u32;
        let (filled, padding) =
            (segment.filled() as u32, (2 * segment.code().data() * BLOCK) as u32);
        Self { count, size: Some(Size { filled, payload, padding }) }
    }

    fn usage(self, id: SegmentId) -> Option<SegmentUsage> {
        let (Size { filled, payload, padding }, live) = (self.size?, self.count.needed().into());
        let padding = if live == 0 { 0 } else { padding.into() };
        Some(SegmentUsage { id, live, length: filled.into(), payload: payload.into(), padding })
    }
}

impl SegmentUsage {
    /// Compaction starts by itself below half, so it never writes more than it frees. When space has run out, any gain will do.
    fn is_sparse(&self, is_full: bool) -> bool {
        self.live * 100 < self.length * if is_full { 95 } else { 50 }
            || (is_full && self.gain() > 0)
    }

    /// In 1,024ths.
    pub fn live_part(&self) -> u32 {
        (self.live * 1024 / self.length) as u32
    }

    /// About what this many of its bytes take.
    pub fn packed(&self, bytes: u64) -> u64 {
        bytes.min(self.length) * self.payload / self.length
    }

    fn gain(&self) -> u64 {
        self.payload.saturating_sub(self.packed(self.live) + self.padding)
    }
}

impl Waste {
    fn add(&mut self, usage: SegmentUsage, sign: i64) {
        self.gain += sign * usage.gain() as i64;
        if usage.live > 0 {
            self.excess += sign * (usage.length as i64 - 2 * usage.live as i64);
        }
    }
}

impl Usage {
    pub fn load(&mut self, segment: &Segment, count: Count) {
        self.set(segment.id(), Some(Entry::of(segment, count)));
        if count.needed() == 0 {
            self.changed.insert(segment.id());
        }
    }

    /// With no change, it just makes the segment known, so that it is found dead if it stays unused.
    pub fn adjust(&mut self, id: SegmentId, change: i64) {
        let old = self.count_of(id).unwrap_or_default();
        let live = (i64::from(old.live) + change).clamp(0, u32::MAX.into()) as u32;
        let kept = if self.is_shared(id) { old.needed().saturating_sub(live) } else { old.kept };
        if kept > old.kept && id >= self.shared.0 {
            self.doubtful.insert(id);
        }
        self.recount(id, Count { live, kept });
    }

    pub fn share(&mut self, surely_below: SegmentId, below: SegmentId) {
        self.shared = (surely_below, below);
    }

    pub fn index_lags(&self) -> bool {
        self.mergeable_from != self.shared.1
    }

    /// Has the index by length follow the snapshots, by up to `most` segments.
    pub fn advance_index(&mut self, most: usize) {
        let (from, goal) = (self.mergeable_from, self.shared.1);
        let between = self.segments.range(from.min(goal)..from.max(goal)).map(|it| (*it.0, *it.1));
        let step: Vec<_> = if from < goal {
            between.take(most).collect()
        } else {
            between.rev().take(most).collect()
        };
        step.iter().for_each(|&(id, entry)| self.count(id, entry, false));
        let reached = step.get(most - 1).map(|it| SegmentId(it.0.0 + u64::from(from < goal)));
        self.mergeable_from = reached.unwrap_or(goal);
        step.iter().for_each(|&(id, entry)| self.count(id, entry, true));
    }

    pub fn is_shared(&self, id: SegmentId) -> bool {
        id < self.shared.1
    }

    /// Those of these that have kept bytes.
    pub fn keeping(&self, ids: Range<SegmentId>) -> Vec<SegmentId> {
        self.segments.range(ids).filter(|it| it.1.count.kept > 0).map(|it| *it.0).collect()
    }

    /// Asks for a recount of these.
    pub fn doubt(&mut self, ids: Range<SegmentId>) {
        self.doubtful.extend(self.keeping(ids));
    }

    /// For a shared segment whose count is lost.
    pub fn keep_all(&mut self, segment: &Segment) {
        let (id, live) = (segment.id(), self.get(segment.id()).unwrap_or(0));
        self.recount(id, Count { live, kept: (segment.length() as u32).saturating_sub(live) });
        self.doubtful.insert(id);
    }

    pub fn doubtful(&self) -> BTreeSet<SegmentId> {
        self.doubtful.clone()
    }

    pub fn has_doubts(&self) -> bool {
        !self.doubtful.is_empty()
    }

    /// No more than `most` of its bytes are needed, and perhaps just that many.
    pub fn limit(&mut self, id: SegmentId, most: u32, is_exact: bool) {
        if let Some(Count { live, .. }) =
            self.count_of(id).filter(|it| it.kept > 0 && it.needed() > most)
        {
            self.recount(id, Count { live, kept: most.saturating_sub(live) });
        }
        if is_exact || self.count_of(id).is_none_or(|count| count.kept == 0) {
            self.doubtful.remove(&id);
        }
    }

    pub fn forget(&mut self, id: SegmentId) {
        self.set(id, None);
    }

    /// Up to `most` of the segments that have been sealed since they were last looked for.
    pub fn newly_sealed(&self, catalog: &Catalog, most: usize) -> Vec<std::sync::Arc<Segment>> {
        self.unmeasured.iter().filter_map(|&id| catalog.get(id)).take(most).collect()
    }

    pub fn note_sealed(&mut self, segment: &Segment) {
        if let Some(count) = self.count_of(segment.id()) {
            self.set(segment.id(), Some(Entry::of(segment, count)));
        }
    }

    /// Its live bytes.
    pub fn get(&self, id: SegmentId) -> Option<u32> {
        self.count_of(id).map(|count| count.live)
    }

    pub fn count_of(&self, id: SegmentId) -> Option<Count> {
        self.segments.get(&id).map(|entry| entry.count)
    }

    pub fn of(&self, segment: &Segment) -> Option<SegmentUsage> {
        Entry::of(segment, self.count_of(segment.id())?).usage(segment.id())
    }

    pub fn ids(&self) -> impl Iterator<Item = SegmentId> {
        self.segments.keys().copied()
    }

    pub fn totals(&self, catalog: &Catalog) -> Totals {
        let mut totals = self.totals;
        for usage in self.unindexed(catalog) {
            totals.packed = totals.packed.saturating_sub(usage.live) + usage.packed(usage.live);
        }
        totals
    }

    pub fn waste(&self, catalog: &Catalog) -> Waste {
        let mut waste = self.waste;
        self.unindexed(catalog).for_each(|usage| waste.add(usage, 1));
        waste
    }

    /// The segments in use that compaction would gain from, about the emptiest first.
    pub fn sparse(&self, catalog: &Catalog, is_full: bool) -> impl Iterator<Item = SegmentUsage> {
        let most = if is_full { u32::MAX } else { 512 };
        let indexed = self.sparse.range(..(most, SegmentId(0))).filter_map(|it| self.indexed(it.1));
        self.unindexed(catalog)
            .chain(indexed)
            .filter(move |it| it.live > 0 && it.is_sparse(is_full))
    }

    /// Those in use that are shorter than this, about the shortest first.
    pub fn shorter(&self, catalog: &Catalog, length: u32) -> impl Iterator<Item = SegmentUsage> {
        let indexed =
            self.by_length.range(..(length, SegmentId(0))).filter_map(|it| self.indexed(it.1));
        self.unindexed(catalog)
            .chain(indexed)
            .filter(move |it| it.live > 0 && it.length < length.into())
    }

    /// Hands the changed counts to a checkpoint. If it fails, it calls `adjust` on each again.
    pub fn take_changes(&mut self) -> Vec<(SegmentId, Count)> {
        self.freed = 0;
        std::mem::take(&mut self.changed)
            .into_iter()
            .map(|id| (id, self.count_of(id).unwrap_or_default()))
            .collect()
    }

    fn recount(&mut self, id: SegmentId, count: Count) {
        let old = self.segments.get(&id).copied().unwrap_or_default();
        self.set(id, Some(Entry { count, ..old }));
        self.freed += u64::from(old.count.needed().saturating_sub(count.needed()));
        self.changed.insert(id);
    }

    fn indexed(&self, id: SegmentId) -> Option<SegmentUsage> {
        self.segments.get(&id)?.usage(id)
    }

    fn unindexed(&self, catalog: &Catalog) -> impl Iterator<Item = SegmentUsage> {
        self.unmeasured.iter().filter_map(|&id| self.of(&*catalog.get(id)?))
    }

    fn set(&mut self, id: SegmentId, new: Option<Entry>) {
        let old = match new {
            Some(new) => self.segments.insert(id, new),
            None => self.segments.remove(&id),
        };
        old.into_iter().for_each(|old| self.count(id, old, false));
        new.into_iter().for_each(|new| self.count(id, new, true));
    }

    /// Puts an entry into the totals and indexes, or takes it out.
    fn count(&mut self, id: SegmentId, entry: Entry, is_in: bool) {
        fn keep<T: Ord>(set: &mut BTreeSet<T>, item: T, is_in: bool) {
            let changed = if is_in { set.insert(item) } else { set.remove(&item) };
            assert!(changed, "an index of the usage is out of step");
        }
        let sign = if is_in { 1 } else { -1 };
        let needed = u64::from(entry.count.needed());
        let packed = entry.usage(id).map_or(needed, |usage| usage.packed(needed));
        self.totals.needed = self.totals.needed.strict_add_signed(sign * needed as i64);
        self.totals.packed = self.totals.packed.strict_add_signed(sign * packed as i64);
        let Some(usage) = entry.usage(id) else { return keep(&mut self.unmeasured, id, is_in) };
        self.waste.add(usage, sign);
        if usage.live > 0 && id >= self.mergeable_from {
            keep(&mut self.by_length, (usage.length as u32, id), is_in);
        }
        if usage.live > 0 && usage.is_sparse(true) {
            keep(&mut self.sparse, (usage.live_part(), id), is_in);
        }
    }
}
