//! A checkpoint: seal the data, write the changed nodes, write the root, and only then let go.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::key::{SEGMENT, USAGE};
use super::{Durable, Key, Span, Store, tree};
use crate::member::{SegmentId, envelope};
use crate::pool::{Error, Journal, Result, SegmentRecord};

/// The store's part of a root. The tree cannot record the segments that it lives in, so they are here.
#[derive(Serialize, Deserialize)]
pub struct Contents {
    pub top: Option<Span>,
    /// Each with its live bytes.
    pub segments: Vec<(SegmentRecord, u32)>,
}

impl Store {
    /// Makes everything durable without the journal. It writes nothing if nothing has changed.
    pub fn checkpoint(&self) -> Result<()> {
        let mut durable = self.durable.lock();
        if self.pool.is_read_only() {
            return Ok(());
        }
        let journaled = durable.journal.as_ref().is_none_or(|journal| !journal.is_empty());
        let changed = journaled
            || durable.owes_checkpoint
            || self.memory() > 0
            || self.pool.catalog.has_changes();
        if changed || self.pool.needs_root() || self.tree.wants_compaction(&self.state.read().tree)
        {
            self.write_checkpoint(&mut durable)?;
        }
        Ok(())
    }

    pub(super) fn write_checkpoint(&self, durable: &mut Durable) -> Result<()> {
        self.pool.check_writable()?;
        self.make_room_for_tree();
        durable.journal.iter_mut().for_each(Journal::close);
        let started = self.pool.clock().steady();
        let (usage, closed) = {
            let state = &mut *self.state.write();
            Arc::make_mut(&mut state.frozen).absorb(std::mem::take(&mut state.recent));
            durable.owes_checkpoint |= !std::mem::take(&mut state.pending).is_empty();
            self.log.cut(None);
            (state.usage.take_changes(), self.log.closed())
        };
        let written = self.write_frozen(durable, &usage, closed);
        // A deletion is the way out of a full volume, so that failure does not stop changes.
        self.stuck.store(!matches!(written, Ok(()) | Err(Error::Full)), Relaxed);
        match written {
            Ok(()) => {
                (durable.owes_checkpoint, durable.committed_at, durable.checkpointed_at) =
                    (false, started, started)
            }
            Err(_) => {
                self.budget.store(0, Relaxed);
                usage.iter().for_each(|&(id, _)| self.state.write().usage.adjust(id, 0));
                self.pool.revise();
            }
        }
        written
    }

    fn write_frozen(
        &self,
        durable: &mut Durable,
        usage: &[(SegmentId, u32)],
        closed: Vec<SegmentId>,
    ) -> Result<()> {
        let catalog = &self.pool.catalog;
        let dead = self.confirm_dead(usage);
        dead.iter().for_each(|&id| self.log.cancel(id));
        self.log.seal_all(&closed)?;

        let (version, changed) = catalog.changes();
        let (frozen, old) = {
            let state = &mut *self.state.write();
            let frozen = Arc::make_mut(&mut state.frozen);
            let mut set = |kind: u8, id: SegmentId, value: Option<Vec<u8>>| {
                frozen.set(
                    &Key::new(kind).number(id.0),
                    value.as_deref().filter(|_| !dead.contains(&id)),
                    false,
                );
            };
            usage.iter().for_each(|&(id, live)| set(USAGE, id, Some(envelope::encode(&live))));
            for &id in changed.iter().chain(&dead).filter(|id| !state.tree.live.contains_key(id)) {
                set(
                    SEGMENT,
                    id,
                    catalog.get(id).map(|segment| envelope::encode(&segment.record())),
                );
            }
            (state.frozen.clone(), state.tree.clone())
        };

        let (new, written) = self.tree.apply(&old, &frozen.from(&[]).collect::<Vec<_>>())?;
        written.iter().for_each(|segment| catalog.adopt(segment.clone()));
        let journal = self.contents(&new).and_then(|contents| self.pool.write_root(contents));
        let journal = journal
            .inspect_err(|_| written.iter().for_each(|segment| catalog.abandon(segment.id())))?;

        let emptied: Vec<_> =
            old.live.keys().filter(|id| !new.live.contains_key(id)).copied().collect();
        {
            let state = &mut *self.state.write();
            (state.tree, state.frozen) = (new, Arc::default());
            dead.iter().for_each(|&id| state.usage.forget(id));
        }
        catalog.settle(version);
        emptied.into_iter().chain(dead).for_each(|id| catalog.discard(id));
        if let Some(retired) = durable.journal.replace(journal) {
            retired.retire(&self.pool);
        }
        Ok(())
    }

    /// The segments with no live bytes. A miscount here would destroy data, so the keys must agree.
    fn confirm_dead(&self, usage: &[(SegmentId, u32)]) -> BTreeSet<SegmentId> {
        let is_unowned = |&id: &SegmentId| {
            let owner = self.read(|view| view.owners(id).next());
            owner
                .inspect(|owner| {
                    log::error!("segment {id} counts as empty but is kept, because of {owner:?}")
                })
                .is_none()
        };
        usage.iter().filter(|&&(_, live)| live == 0).map(|&(id, _)| id).filter(is_unowned).collect()
    }

    fn contents(&self, tree: &tree::Version) -> Result<Vec<u8>> {
        let record =
            |(&id, &live): (&SegmentId, &u32)| Some((self.pool.catalog.get(id)?.record(), live));
        let segments = tree.live.iter().map(record).collect::<Option<_>>();
        let segments =
            segments.ok_or_else(|| Error::corrupt("a segment of the tree is unknown"))?;
        Ok(envelope::encode(&Contents { top: tree.top, segments }))
    }
}
