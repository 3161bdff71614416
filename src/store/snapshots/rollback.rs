//! Makes a snapshot's tree the live one again, with the catalog and the snapshots of the present.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::member::SegmentId;
use crate::pool::{Error, Result};
use crate::store::key::{PINNED, SEGMENT, SNAPSHOT, USAGE};
use crate::store::memtable::Memtable;
use crate::store::snapshot_table::{NewSnapshot, SnapshotId};
use crate::store::{Key, Store, Txn};
use crate::system::text::size;

impl Store {
    /// First keeps the present as the snapshot `undo`. Then one root does the rest, together with
    /// what `carry_over` changes. Nothing else may change the store meanwhile.
    pub fn roll_back(
        &self,
        id: SnapshotId,
        undo: NewSnapshot,
        carry_over: impl FnOnce(&mut Txn<'_>),
    ) -> Result<()> {
        let snapshots = self.snapshots();
        let target = snapshots.get(id).ok_or(Error::Refused("the snapshot is gone".into()))?;
        let (view, mut outdated, mut counts) =
            (self.view_of(target), Memtable::default(), BTreeMap::new());
        for kind in [PINNED, SEGMENT, SNAPSHOT, USAGE] {
            for entry in view.scan::<()>(Key::new(kind), &[kind]) {
                outdated.set(&Key::new(kind).bytes(&entry?.0), None, false);
            }
        }
        for entry in view.scan::<u32>(Key::new(USAGE), &[USAGE]) {
            let (key, live) = entry?;
            counts.insert(SegmentId(Key::split_number(&key)?.0), live);
        }

        // Changes that skip admission could otherwise leave no room even to delete a snapshot.
        self.pool.prober.measure();
        let (placement, tree) = (self.pool.placement(), target.tree.live_bytes());
        let needed = (2.0 * tree as f64 * placement.metadata_weight()) as u64;
        if placement.room_to_compact() < needed {
            return Err(Error::Refused(format!(
                "a rollback needs {} free for the metadata; delete newer files or snapshots, or add a member",
                size(needed)
            )));
        }

        let turn = &mut *self.checkpoints.lock();
        self.settle(turn);
        self.take_in(turn, undo)?;
        {
            let (commits, state) = (&mut *self.commits.lock(), &mut *self.state.write());
            if !state.recent.is_empty() || !state.pending.is_empty() {
                return Err(Error::Refused("the volume is in use".into()));
            }
            // With no bytes left in them, the checkpoint lets go of those that are not pinned.
            let present = std::mem::replace(&mut state.tree, target.tree.clone());
            present.live.into_keys().for_each(|id| _ = state.tree.live.entry(id).or_default());
            state.recent = outdated;
            self.record_snapshots(state);
            for id in state.usage.ids().collect::<Vec<_>>() {
                let live = i64::from(state.usage.get(id).unwrap_or(0));
                state.usage.adjust(id, i64::from(counts.get(&id).copied().unwrap_or(0)) - live);
                self.pool.catalog.touch(id);
            }
            Arc::make_mut(&mut state.snapshots).start_line();
            state.share();
            carry_over(&mut Txn::new(self, state, None));
            commits.close_journal();
            (commits.unsaved, turn.failed) = (true, true);
            self.salvages.fetch_add(1, Relaxed);
        }
        self.write_checkpoint(turn)
    }
}
