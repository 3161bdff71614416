//! How many bytes of each data segment are still referred to, with totals and indexes.

use std::collections::{BTreeMap, BTreeSet};

use crate::code::BLOCK;
use crate::member::SegmentId;
use crate::pool::{Catalog, Segment};

#[derive(Default)]
pub struct Usage {
    segments: BTreeMap<SegmentId, Entry>,
    total: u64,
    /// Those that were not sealed when the catalog was last asked. They are in no index or total below.
    unmeasured: BTreeSet<SegmentId>,
    waste: Waste,
    /// Those that are in use, by length; and those of them that are worth compacting, by their live part.
    by_length: BTreeSet<(u32, SegmentId)>,
    sparse: BTreeSet<(u32, SegmentId)>,
    /// Counts that differ from the last checkpoint's.
    changed: BTreeSet<SegmentId>,
    /// Bytes given up since the last checkpoint.
    pub freed: u64,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    live: u32,
    /// With the most that padding adds to the segments that its bytes would move to.
    length: Option<(u32, u32)>,
}

/// A data segment that is sealed.
#[derive(Clone, Copy)]
pub struct SegmentUsage {
    pub id: SegmentId,
    pub live: u64,
    pub length: u64,
    padding: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Waste {
    /// What compaction would give back at least.
    pub gain: i64,
    /// By how much the dead bytes outnumber the live ones, in the segments that are in use.
    pub excess: i64,
}

impl Entry {
    fn of(segment: &Segment, live: u32) -> Self {
        let padding = 2 * segment.code().data() * BLOCK;
        Self { live, length: Some((segment.layout().length() as u32, padding as u32)) }
    }

    fn usage(self, id: SegmentId) -> Option<SegmentUsage> {
        let (length, padding) = self.length?;
        let padding = if self.live == 0 { 0 } else { padding.into() };
        Some(SegmentUsage { id, live: self.live.into(), length: length.into(), padding })
    }
}

impl SegmentUsage {
    /// Compaction starts by itself below half, so it never writes more than it frees. When space has run out, any gain will do.
    pub fn is_sparse(&self, desperate: bool) -> bool {
        self.live * 100 < self.length * if desperate { 95 } else { 50 }
            || (desperate && self.gain() > 0)
    }

    /// In 1,024ths.
    pub fn live_part(&self) -> u32 {
        (self.live * 1024 / self.length) as u32
    }

    fn gain(&self) -> u64 {
        self.length.saturating_sub(self.live + self.padding)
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
    pub fn load(&mut self, segment: &Segment, live: u32) {
        self.set(segment.id(), Some(Entry::of(segment, live)));
        if live == 0 {
            self.changed.insert(segment.id());
        }
    }

    /// With no change, it just makes the segment known, so that it is found dead if it stays unused.
    pub fn adjust(&mut self, id: SegmentId, change: i64) {
        let old = self.segments.get(&id).copied().unwrap_or_default();
        let live = (i64::from(old.live) + change).clamp(0, u32::MAX.into()) as u32;
        self.set(id, Some(Entry { live, ..old }));
        self.freed += u64::from(old.live.saturating_sub(live));
        self.changed.insert(id);
    }

    pub fn forget(&mut self, id: SegmentId) {
        self.set(id, None);
    }

    /// Up to `most` of the segments that have been sealed since they were last looked for.
    pub fn newly_sealed(&self, catalog: &Catalog, most: usize) -> Vec<std::sync::Arc<Segment>> {
        self.unmeasured.iter().filter_map(|&id| catalog.get(id)).take(most).collect()
    }

    pub fn note_sealed(&mut self, segment: &Segment) {
        if let Some(live) = self.get(segment.id()) {
            self.set(segment.id(), Some(Entry::of(segment, live)));
        }
    }

    pub fn get(&self, id: SegmentId) -> Option<u32> {
        self.segments.get(&id).map(|entry| entry.live)
    }

    pub fn of(&self, segment: &Segment) -> Option<SegmentUsage> {
        Entry::of(segment, self.get(segment.id())?).usage(segment.id())
    }

    pub fn ids(&self) -> impl Iterator<Item = SegmentId> {
        self.segments.keys().copied()
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn waste(&self, catalog: &Catalog) -> Waste {
        let mut waste = self.waste;
        self.unindexed(catalog).for_each(|usage| waste.add(usage, 1));
        waste
    }

    /// The segments in use that compaction would gain from, about the emptiest first.
    pub fn sparse(&self, catalog: &Catalog, desperate: bool) -> impl Iterator<Item = SegmentUsage> {
        let most = if desperate { u32::MAX } else { 512 };
        let indexed = self.sparse.range(..(most, SegmentId(0))).filter_map(|it| self.indexed(it.1));
        self.unindexed(catalog)
            .chain(indexed)
            .filter(move |it| it.live > 0 && it.is_sparse(desperate))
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
    pub fn take_changes(&mut self) -> Vec<(SegmentId, u32)> {
        self.freed = 0;
        std::mem::take(&mut self.changed)
            .into_iter()
            .map(|id| (id, self.get(id).unwrap_or(0)))
            .collect()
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
        self.total = self.total.strict_add_signed(sign * i64::from(entry.live));
        let Some(usage) = entry.usage(id) else { return keep(&mut self.unmeasured, id, is_in) };
        self.waste.add(usage, sign);
        if usage.live > 0 {
            keep(&mut self.by_length, (usage.length as u32, id), is_in);
        }
        if usage.live > 0 && usage.is_sparse(true) {
            keep(&mut self.sparse, (usage.live_part(), id), is_in);
        }
    }
}
