//! Refuses writes that would not fit, and names the segments that are worth compacting.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::usage::SegmentUsage;
use super::{State, Store};
use crate::member::SegmentId;
use crate::pool::{Error, Result, Segment, SegmentClass};

/// Tiny segments are merged once there are more than this many.
const MOST_TINY: usize = 32;

/// A segment is short below this part of a full one: its shards then cost a disk too many seeks.
const SHORT: u64 = 4;

/// Short segments are merged at any time once they amount to this many full ones.
const MOST_SHORT: u64 = 4;

/// One round of compaction moves at most this many segments' worth of bytes.
const ROUND: u64 = 2;

/// The most segments that are looked at under the lock, beside those that are passed over.
const BATCH: usize = 2048;

/// A segment whose live bytes should be written again elsewhere.
#[derive(Clone, Copy)]
pub struct Victim {
    pub id: SegmentId,
    pub live: u64,
}

impl From<&SegmentUsage> for Victim {
    fn from(usage: &SegmentUsage) -> Self {
        Self { id: usage.id, live: usage.live }
    }
}

impl State {
    /// Room to write the whole tree again. To replace a node that a snapshot has frees nothing, so
    /// those count twice.
    fn tree_reserve(&self) -> u64 {
        let (whole, pinned) =
            (self.tree.live_bytes(), self.tree.pinned_bytes(self.snapshots.pins()));
        let is_being_taken = self.usage.is_shared(self.snapshots.boundary());
        whole + if is_being_taken { whole } else { pinned }
    }
}

impl Store {
    /// Sets `bytes` aside for a write that is about to happen, or fails with [`Error::Full`].
    pub fn admit(&self, bytes: u64) -> Result<()> {
        if !self.is_writer() {
            return Err(Error::ReadOnly);
        }
        self.log.drain_backlog()?;
        let bytes = bytes.min(1 << 60) as i64;
        if self
            .budget
            .try_update(Relaxed, Relaxed, |budget| (budget >= bytes).then(|| budget - bytes))
            .is_ok()
        {
            return Ok(());
        }
        // Read first: a segment that is sealed meanwhile then counts twice, never not at all.
        let promised = self.promised();
        self.pool.prober.measure();
        self.pool.roots.check_writable()?;
        let left = self.pool.placement().room().saturating_sub(promised) as i64 - bytes;
        // Half at a time, so that the members are asked ever more often as they fill.
        self.budget.store(left.max(0) / 2, Relaxed);
        if left < 0 { Err(Error::Full) } else { Ok(()) }
    }

    /// Has the next write ask the members about their space.
    pub(super) fn exhaust_budget(&self) {
        self.budget.store(0, Relaxed);
    }

    /// Takes back budget that others have used up on the members' disks.
    pub fn review_budget(&self) {
        self.budget.fetch_min(
            self.pool.placement().room().saturating_sub(self.promised()) as i64,
            Relaxed,
        );
    }

    /// Brings the indexes of the usage up to date. Questions are answered rightly without it, but slowly.
    pub fn index_sealed(&self) {
        loop {
            let sealed = self.state.read().usage.newly_sealed(&self.pool.catalog, BATCH);
            let patience = Duration::from_millis(10);
            let has_work = !sealed.is_empty() || self.state.read().usage.index_lags();
            let state = has_work.then(|| self.state.try_write_for(patience));
            let Some(mut state) = state.flatten() else { return };
            sealed.iter().for_each(|segment| state.usage.note_sealed(segment));
            state.usage.advance_index(BATCH);
        }
    }

    /// Near the end of the space, a checkpoint needs what the last one freed, and exact figures.
    pub(super) fn make_room_for_tree(&self) {
        let tree = self.state.read().tree_reserve();
        let tree = (tree as f64 * self.pool.placement().metadata_weight()) as u64;
        let mut has_garbage = true;
        while has_garbage && self.pool.placement().room() < 3 * tree {
            has_garbage = self.pool.io.collect_some();
            self.pool.prober.measure();
        }
    }

    /// What is not on the members yet, and room to write the whole tree once more.
    fn promised(&self) -> u64 {
        let (weight, state) = (self.pool.placement().metadata_weight(), self.state.read());
        let metadata =
            (state.recent.bytes() + state.frozen.bytes()) as u64 / 2 + state.tree_reserve();
        self.log.unsealed_bytes() + (metadata as f64 * weight) as u64
    }

    /// The bytes in use, and those that can still be written, with what compaction would give back.
    pub fn used_and_free(&self) -> (u64, u64) {
        let garbage = self.state.read().usage.waste(&self.pool.catalog).gain as u64;
        let free = (self.pool.placement().room_for_all() + garbage).saturating_sub(self.promised());
        let state = self.state.read();
        let nodes = match state.snapshots.pins().is_empty() {
            true => state.tree.live_bytes(),
            false => self.pool.catalog.length_of(SegmentClass::Metadata),
        };
        (state.usage.totals(&self.pool.catalog).packed + nodes, free)
    }

    /// The bytes of files and snapshots, over what they take before parity.
    pub fn compression_ratio(&self) -> f64 {
        let totals = self.state.read().usage.totals(&self.pool.catalog);
        (totals.needed as f64 / totals.packed.max(1) as f64).max(1.0)
    }

    /// Whether less than this many hundredths of the volume are free.
    pub fn has_less_free_than(&self, percent: u64) -> bool {
        let (used, free) = self.used_and_free();
        free < (used + free) / 100 * percent || free == 0
    }

    /// Whether the segments that are still in use are, all in all, more dead than alive.
    pub fn is_bloated(&self) -> bool {
        let excess = self.state.read().usage.waste(&self.pool.catalog).excess;
        excess > self.pool.placement().segment_bytes() as i64
    }

    /// One round's worth of the segments that waste space or are damaged, the cheapest first.
    pub fn sparse_segments(&self, is_full: bool, skip: impl Fn(Victim) -> bool) -> Vec<Victim> {
        let (catalog, small) = (&self.pool.catalog, self.small_segment_bytes() as u64);
        let is_due = |usage: &SegmentUsage| usage.live > 0 && !skip(usage.into());
        let damaged = catalog.select(Segment::is_unrecoverable);
        let damaged = damaged.filter_map(|segment| self.state.read().usage.of(&segment));
        let mut usages: Vec<_> = damaged.filter(is_due).take(BATCH).collect();
        let state = self.state.read();
        let sparse =
            state.usage.sparse(catalog, is_full).filter(|it| is_full || it.length >= small);
        usages.extend(sparse.filter(is_due).take(BATCH));
        drop(state);
        usages.sort_by_key(|usage| (usage.live_part(), usage.id));
        usages.dedup_by_key(|usage| usage.id);
        self.round_of(usages)
    }

    /// One round's worth of the segments to merge. While the volume is `quiet` it takes fewer, but
    /// enough that what comes of them is not short, and is not merged again.
    pub fn short_segments(&self, quiet: bool, skip: impl Fn(Victim) -> bool) -> Vec<Victim> {
        let (full, state) = (self.pool.placement().segment_bytes() as u64, self.state.read());
        let short = state.usage.shorter(&self.pool.catalog, (full / SHORT) as u32);
        let may_move =
            |usage: &SegmentUsage| !state.usage.is_shared(usage.id) && !skip(usage.into());
        let mut usages: Vec<_> = short.filter(may_move).take(BATCH).collect();
        drop(state);
        usages.sort_by_key(|usage| usage.id);
        let enough = if quiet { 2 * full / SHORT } else { MOST_SHORT * full };
        if usages.iter().map(|usage| usage.live).sum::<u64>() < enough {
            let (tiny, small) =
                (self.tiny_segment_bytes() as u64, self.small_segment_bytes() as u64);
            usages.retain(|usage| usage.live < tiny && usage.length < small);
            if usages.len() <= MOST_TINY {
                usages.clear();
            }
        }
        // With too little room for more than one, the same bytes would go round and round.
        Some(self.round_of(usages)).filter(|round| round.len() > 2).unwrap_or_default()
    }

    fn round_of(&self, mut usages: Vec<SegmentUsage>) -> Vec<Victim> {
        if usages.is_empty() {
            return Vec::new();
        }
        let room = match self.pool.placement().room_to_compact() {
            0 => self.pool.placement().room_in_ballast(),
            room => room,
        };
        let room = room.saturating_sub(self.log.unsealed_bytes());
        let mut left = room
            .min(ROUND * self.pool.placement().segment_bytes() as u64)
            .max(room.min(usages.first().map_or(0, |first| first.live)));
        usages.retain(|usage| left.checked_sub(usage.live).map(|rest| left = rest).is_some());
        usages.iter().map(Victim::from).collect()
    }

    /// With those that snapshots keep.
    pub fn live_bytes(&self, id: SegmentId) -> u64 {
        self.state.read().usage.count_of(id).unwrap_or_default().needed().into()
    }
}
