//! Snapshots: tops of the tree that are kept.
//!
//! A snapshot *pins* the segments that hold its nodes, and *shares* the segments of data that are
//! older than it. Both are found through the live catalog, so repair and moves know nothing of it.

mod kept;
mod rollback;

use std::collections::BTreeSet;
use std::sync::Arc;

use super::checkpoint::Turn;
use super::key::{PINNED, SEGMENT};
use super::snapshot_table::{NewSnapshot, Snapshot, SnapshotId, Snapshots};
use super::tree::LostKeys;
use super::{Key, State, Store, View};
use crate::member::SegmentId;
use crate::pool::{Error, Evidence, Feature, Result, SegmentClass};

/// Each costs about 1 KiB of memory and a file on each member.
const MOST: usize = 10_000;

impl Store {
    pub fn snapshots(&self) -> Arc<Snapshots> {
        self.state.read().snapshots.clone()
    }

    /// `None` if there is no such snapshot. It takes no lock, since the tree does not change.
    pub fn read_snapshot<T>(&self, id: SnapshotId, read: impl FnOnce(&View<'_>) -> T) -> Option<T> {
        let result = read(&self.view_of(self.snapshots().get(id)?));
        // Once it is deleted, its bytes may be cleaned away before they are pinned.
        self.snapshots().get(id).map(|_| result)
    }

    /// Whether snapshots may refer to this segment of data, so that its bytes must stay where they are.
    pub fn is_shared(&self, id: SegmentId) -> bool {
        self.state.read().usage.is_shared(id)
    }

    /// It is durable on return.
    pub fn take_snapshot(&self, new: NewSnapshot) -> Result<SnapshotId> {
        if self.snapshots().iter().len() >= MOST {
            return Err(Error::Refused(format!(
                "a volume keeps at most {MOST} snapshots; delete some"
            )));
        }
        // The reserve must then hold another copy of the tree.
        let unpinned = {
            let state = self.state.read();
            state.tree.live_bytes() - state.tree.pinned_bytes(state.snapshots.pins())
        };
        self.admit((unpinned as f64 * self.pool.placement().metadata_weight()) as u64)?;
        let turn = &mut *self.checkpoints.lock();
        self.settle(turn);
        self.take_in(turn, new)
    }

    /// It is durable on return. The space comes back with the next [recount](Self::recount).
    pub fn delete_snapshots(&self, ids: &[SnapshotId]) -> Result<()> {
        let turn = &mut *self.checkpoints.lock();
        self.settle(turn);
        self.pool.roots.check_claimed()?;
        let mut guard = self.state.write();
        let state = &mut *guard;
        if !self.is_writer() {
            return Err(Error::ReadOnly);
        }
        for &id in ids {
            let Some((held, unpinned)) = Arc::make_mut(&mut state.snapshots).remove(id) else {
                continue;
            };
            state.recent.set(&id.key(), None, false);
            for segment in unpinned {
                state.recent.set(&Key::new(PINNED).number(segment.0), None, false);
                if !state.tree.live.contains_key(&segment) {
                    self.pool.catalog.abandon(segment);
                }
            }
            state.usage.doubt(held);
        }
        state.share();
        drop(guard);
        self.write_checkpoint(turn)
    }

    fn take_in(&self, turn: &mut Turn, new: NewSnapshot) -> Result<SnapshotId> {
        self.pool.check_upgraded("a snapshot")?;
        let snapshots = self.snapshots();
        let id =
            snapshots.next_id().ok_or(Error::Refused("no number is left for a snapshot".into()))?;
        if snapshots.named(new.name.as_bytes()).is_some() {
            return Err(Error::Refused(format!("there is a snapshot {:?} already", new.name)));
        } else if !self.is_writer() {
            return Err(Error::ReadOnly);
        }
        self.pool.roots.announce(Feature::Snapshots)?;
        turn.snapshot = Some(new);
        let taken = self.write_checkpoint(turn);
        turn.snapshot = None;
        self.state.write().share();
        taken.map(|()| id)
    }

    /// What the catalog has lost with some nodes, of the segments that only snapshots refer to.
    pub(super) fn rediscover_kept(
        &self,
        snapshots: &Snapshots,
        lost: &LostKeys,
        evidence: Evidence,
    ) -> Result<()> {
        let is_unknown = |id: &SegmentId| self.pool.catalog.get(*id).is_none();
        let pinned: BTreeSet<_> = snapshots.pins().keys().copied().filter(is_unknown).collect();
        let shared =
            (1..snapshots.boundary().0).filter(|&id| lost.contains(&Key::new(SEGMENT).number(id)));
        let shared = shared.map(SegmentId).filter(|id| is_unknown(id) && !pinned.contains(id));
        for (ids, class) in
            [(shared.collect(), SegmentClass::Data), (pinned, SegmentClass::Metadata)]
        {
            for segment in self.pool.io.rediscover(&ids, class, evidence)? {
                self.pool.catalog.install(segment.into());
            }
        }
        Ok(())
    }

    /// Has the next checkpoint record the snapshots again, and the segments that they pin.
    pub(super) fn record_snapshots(&self, state: &mut State) {
        for (key, value) in state.snapshots.iter().map(|snapshot| snapshot.entry()) {
            state.recent.set(&key, Some(&value), false);
        }
        state.snapshots.pins().keys().for_each(|&id| self.pool.catalog.touch(id));
    }

    fn view_of<'a>(&'a self, snapshot: &'a Snapshot) -> View<'a> {
        View::of_version(&self.tree, &self.log, &snapshot.tree)
    }
}

impl State {
    /// Tells the usage which segments the snapshots share.
    pub(super) fn share(&mut self) {
        self.usage.share(self.snapshots.boundary_of_live_line(), self.snapshots.boundary());
    }
}
