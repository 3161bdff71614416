//! Refuses writes that would not fit, and names the segments that are worth compacting.

use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use crate::code::BLOCK;
use crate::member::SegmentId;
use crate::pool::{Error, Result};

/// Tiny segments are merged once there are more than this many.
const MOST_TINY: usize = 32;

/// A segment is short below this part of a full one: its shards then cost a disk too many seeks.
const SHORT: u64 = 4;

/// Short segments are merged at any time once they amount to this many full ones.
const MOST_SHORT: u64 = 4;

/// One round of compaction moves at most this many segments' worth of bytes.
const ROUND: u64 = 2;

/// A segment whose live bytes should be written again elsewhere.
#[derive(Clone, Copy)]
pub struct Victim {
    pub id: SegmentId,
    pub live: u64,
}

/// A data segment that is sealed.
#[derive(Clone, Copy)]
struct SegmentUsage {
    id: SegmentId,
    live: u64,
    length: u64,
    /// The most that padding adds to the segments that its bytes would move to.
    padding: u64,
    damaged: bool,
}

impl SegmentUsage {
    /// Compaction starts by itself below half, so it never writes more than it frees. When space has run out, any gain will do.
    fn is_sparse(&self, desperate: bool) -> bool {
        self.live * 100 < self.length * if desperate { 95 } else { 50 }
            || (desperate && self.gain() > 0)
    }

    fn as_victim(&self) -> Victim {
        Victim { id: self.id, live: self.live }
    }

    /// What compacting it would give back at least.
    fn gain(&self) -> u64 {
        self.length.saturating_sub(self.live + self.padding)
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

    /// Near the end of the space, a checkpoint needs what the last one freed, and exact figures.
    pub(super) fn make_room_for_tree(&self) {
        let tree = self.state.read().tree.live_bytes();
        let mut has_garbage = true;
        while has_garbage && self.pool.placement().room() < 3 * tree {
            has_garbage = self.pool.io.collect_some();
            self.pool.prober.measure();
        }
    }

    /// What is not on the members yet, and room to write the whole tree once more.
    fn promised(&self) -> u64 {
        let state = self.state.read();
        self.log.unsealed_bytes()
            + (state.recent.bytes() + state.frozen.bytes()) as u64 / 2
            + state.tree.live_bytes()
    }

    /// The bytes in use, and those that can still be written, with what compaction would give back.
    pub fn used_and_free(&self) -> (u64, u64) {
        let garbage: u64 = self.usages().iter().map(SegmentUsage::gain).sum();
        let free = (self.pool.placement().room_for_all() + garbage).saturating_sub(self.promised());
        let state = self.state.read();
        (state.usage.total() + state.tree.live_bytes(), free)
    }

    /// Whether less than this many hundredths of the volume are free.
    pub fn has_less_free_than(&self, percent: u64) -> bool {
        let is_low = |used: u64, free: u64| free < (used + free) / 100 * percent || free == 0;
        // The room alone takes no pass over the segments, and mostly settles it.
        let used = self.state.read().usage.total();
        is_low(used, self.pool.placement().room_for_all().saturating_sub(self.promised())) && {
            let (used, free) = self.used_and_free();
            is_low(used, free)
        }
    }

    /// Whether the segments that are still in use are, all in all, more dead than alive.
    pub fn is_bloated(&self) -> bool {
        let in_use = self.usages().into_iter().filter(|usage| usage.live > 0);
        let (live, length) =
            in_use.fold((0, 0), |sum, usage| (sum.0 + usage.live, sum.1 + usage.length));
        length > 2 * live + self.pool.placement().segment_bytes() as u64
    }

    /// One round's worth of the segments that waste space or are damaged, the cheapest first.
    pub fn sparse_segments(&self, desperate: bool, skip: impl Fn(Victim) -> bool) -> Vec<Victim> {
        let (mut usages, small) = (self.candidates(skip), self.small_segment_bytes() as u64);
        usages.retain(|usage| {
            usage.damaged || (usage.is_sparse(desperate) && (desperate || usage.length >= small))
        });
        usages.sort_by_key(|usage| usage.live * 1024 / usage.length);
        self.round_of(usages)
    }

    /// One round's worth of the segments to merge. While the volume is `quiet` it takes fewer, but
    /// enough that what comes of them is not short, and is not merged again.
    pub fn short_segments(&self, quiet: bool, skip: impl Fn(Victim) -> bool) -> Vec<Victim> {
        let (mut usages, full) =
            (self.candidates(skip), self.pool.placement().segment_bytes() as u64);
        usages.retain(|usage| usage.length < full / SHORT);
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

    fn candidates(&self, skip: impl Fn(Victim) -> bool) -> Vec<SegmentUsage> {
        let mut usages = self.usages();
        usages.retain(|usage| usage.live > 0 && !skip(usage.as_victim()));
        usages
    }

    fn round_of(&self, mut usages: Vec<SegmentUsage>) -> Vec<Victim> {
        let room = match self.pool.placement().room_to_compact() {
            0 => self.pool.placement().room_in_ballast(),
            room => room,
        };
        let room = room.saturating_sub(self.log.unsealed_bytes());
        let mut left = room
            .min(ROUND * self.pool.placement().segment_bytes() as u64)
            .max(room.min(usages.first().map_or(0, |first| first.live)));
        usages.retain(|usage| left.checked_sub(usage.live).map(|rest| left = rest).is_some());
        usages.iter().map(SegmentUsage::as_victim).collect()
    }

    pub fn live_bytes(&self, id: SegmentId) -> u64 {
        self.state.read().usage.get(id).unwrap_or(0).into()
    }

    fn usages(&self) -> Vec<SegmentUsage> {
        let counts: Vec<_> = self.state.read().usage.iter().collect();
        let usage = |(id, live): (SegmentId, u32)| {
            let segment = self.pool.catalog.get(id)?;
            Some(SegmentUsage {
                id,
                live: live.into(),
                length: segment.layout().length() as u64,
                padding: if live == 0 { 0 } else { (2 * segment.code().data() * BLOCK) as u64 },
                damaged: segment.is_unrecoverable(),
            })
        };
        counts.into_iter().filter_map(usage).collect()
    }
}
