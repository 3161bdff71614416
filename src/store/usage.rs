//! How many bytes of each data segment are still referred to.

use std::collections::{BTreeMap, BTreeSet};

use crate::member::SegmentId;

#[derive(Default)]
pub struct Usage {
    live: BTreeMap<SegmentId, u32>,
    total: u64,
    /// Counts that differ from the last checkpoint's.
    changed: BTreeSet<SegmentId>,
    /// Bytes given up since the last checkpoint.
    pub freed: u64,
}

impl Usage {
    pub fn load(&mut self, id: SegmentId, live: u32) {
        self.total += u64::from(live);
        self.live.insert(id, live);
    }

    /// With no change, it just makes the segment known, so that it is found dead if it stays unused.
    pub fn adjust(&mut self, id: SegmentId, change: i64) {
        let live = self.live.entry(id).or_default();
        let old =
            std::mem::replace(live, (i64::from(*live) + change).clamp(0, u32::MAX.into()) as u32);
        self.total = self.total + u64::from(*live) - u64::from(old);
        self.freed += u64::from(old.saturating_sub(*live));
        self.changed.insert(id);
    }

    pub fn get(&self, id: SegmentId) -> Option<u32> {
        self.live.get(&id).copied()
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn iter(&self) -> impl Iterator<Item = (SegmentId, u32)> {
        self.live.iter().map(|(&id, &live)| (id, live))
    }

    /// Hands the changed counts to a checkpoint. If it fails, it calls `adjust` on each again.
    pub fn take_changes(&mut self) -> Vec<(SegmentId, u32)> {
        self.freed = 0;
        std::mem::take(&mut self.changed)
            .into_iter()
            .map(|id| (id, self.get(id).unwrap_or(0)))
            .collect()
    }

    pub fn forget(&mut self, id: SegmentId) {
        let live = self.live.remove(&id);
        self.total -= u64::from(live.unwrap_or(0));
    }
}
