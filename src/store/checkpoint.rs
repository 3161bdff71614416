//! A checkpoint has three phases: cut the changes off, write them as a new tree, and write the root.
//! Only then does it let go of anything. Changes and commits go on between and during the first two.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::carry::Overlap;
use super::key::{PINNED, SEGMENT, USAGE};
use super::memtable::Change;
use super::snapshot_table::{Draft, NewSnapshot, Snapshots};
use super::usage::Count;
use super::{Key, Span, Store, tree};
use crate::member::{SegmentId, envelope};
use crate::pool::{self, Error, Result, SegmentClass, SegmentRecord};

/// The journal is not repaired, so it is not kept longer than this.
const RETIRE_AFTER: Duration = Duration::from_secs(30);

/// How soon a checkpoint follows a deletion that frees more than a little, and less than a segment.
const FREE_AFTER: Duration = Duration::from_secs(5);

/// The store's part of a root. The tree cannot record the segments that it lives in, so they are here.
/// The rest of the top's pointer follows it.
#[derive(Serialize, Deserialize)]
pub struct Contents {
    pub top: Option<Span>,
    /// Each with its live bytes.
    pub segments: Vec<(SegmentRecord, u32)>,
}

#[derive(Default)]
pub struct Turn {
    /// Whoever needs a checkpoint finishes this one first.
    under_way: Option<Checkpoint>,
    /// When the last one that succeeded was cut.
    last: Duration,
    /// The next one is due at once.
    pub(super) failed: bool,
    /// When a salvage last found that it had to wait.
    pub(super) salvage_put_off: Option<Duration>,
    /// What the next one also takes. Whoever asks for that holds the turn until it has ended.
    pub(super) snapshot: Option<NewSnapshot>,
}

struct Checkpoint {
    cut_at: Duration,
    /// The counts that have changed, and the segments to seal.
    usage: Vec<(SegmentId, Count)>,
    closed: Vec<SegmentId>,
    snapshot: Option<Draft>,
    /// `None` before the second phase.
    written: Option<Written>,
}

struct Written {
    tree: tree::Version,
    /// The segments that it adds, and those with data that it no longer refers to.
    added: Vec<SegmentId>,
    dead: BTreeSet<SegmentId>,
    catalog: pool::Version,
    /// With the one that it takes, if it does.
    snapshots: Option<Snapshots>,
}

impl Store {
    /// Makes every change so far durable without the journal. It writes nothing if there is none.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_if(|| {
            let commits = self.commits.lock();
            let journaled =
                commits.unsaved || commits.journal.as_ref().is_none_or(|it| !it.is_empty());
            drop(commits);
            let changed = journaled || self.memory() > 0 || self.pool.catalog.has_changes();
            let state = self.state.read();
            !self.pool.roots.is_read_only()
                && (changed
                    || state.usage.freed > 0
                    || self.pool.roots.is_dirty()
                    || self.tree.wants_compaction(&state.tree, state.snapshots.pins()))
        })
    }

    /// Does the next phase of a checkpoint, if one is under way or due. True if there is a next.
    pub fn advance_checkpoint(&self) -> Result<bool> {
        let turn = &mut *self.checkpoints.lock();
        if turn.under_way.is_some() || (self.is_writer() && self.is_due(turn)) {
            self.next_phase(turn)?;
        }
        Ok(turn.under_way.is_some())
    }

    #[cfg(test)]
    pub fn is_checkpointing(&self) -> bool {
        self.checkpoints.lock().under_way.is_some()
    }

    /// `is_needed` is asked once no checkpoint is under way.
    pub(super) fn checkpoint_if(&self, is_needed: impl FnOnce() -> bool) -> Result<()> {
        let turn = &mut *self.checkpoints.lock();
        self.settle(turn);
        if is_needed() { self.write_checkpoint(turn) } else { Ok(()) }
    }

    /// Ends the checkpoint that is under way. If that fails, its changes are left for the next.
    pub(super) fn settle(&self, turn: &mut Turn) {
        while turn.under_way.is_some() {
            if let Err(error) = self.next_phase(turn) {
                log::debug!("a checkpoint has failed: {error}");
            }
        }
    }

    pub(super) fn write_checkpoint(&self, turn: &mut Turn) -> Result<()> {
        assert!(turn.under_way.is_none(), "a checkpoint begins during another");
        self.next_phase(turn)?;
        while turn.under_way.is_some() {
            self.next_phase(turn)?;
        }
        Ok(())
    }

    fn is_due(&self, turn: &Turn) -> bool {
        let (age, freed) =
            (self.pool.clock().steady().saturating_sub(turn.last), self.state.read().usage.freed);
        let is_journaled = || self.commits.lock().journal.as_ref().is_some_and(|it| !it.is_empty());
        if age >= RETIRE_AFTER {
            self.log.shrink();
        }
        turn.failed
            || self.pool.roots.is_dirty()
            || self.memory() > self.limits.memtable_bytes
            || freed >= self.pool.placement().segment_bytes() as u64
            || (age >= FREE_AFTER && freed >= self.small_segment_bytes() as u64)
            || (age >= RETIRE_AFTER && (self.pool.catalog.has_changes() || is_journaled()))
    }

    fn next_phase(&self, turn: &mut Turn) -> Result<()> {
        let Some(mut checkpoint) = turn.under_way.take() else {
            return self
                .cut(turn.snapshot.clone())
                .map(|checkpoint| turn.under_way = Some(checkpoint));
        };
        let ended = match checkpoint.written.take() {
            Some(written) => self.write_root(written),
            None => match self.write_tree(&checkpoint) {
                Ok(written) => {
                    turn.under_way = Some(Checkpoint { written: Some(written), ..checkpoint });
                    return Ok(());
                }
                Err(error) => Err(error),
            },
        };
        if ended.is_ok() {
            turn.last = checkpoint.cut_at;
        } else {
            self.commits.lock().overlap = None;
            self.exhaust_budget();
            if checkpoint.snapshot.is_some() {
                // Bytes that were given up since the cut have counted as kept.
                self.state.write().usage.doubt(SegmentId(0)..self.pool.catalog.next_id());
            }
            checkpoint.usage.iter().for_each(|&(id, _)| self.state.write().usage.adjust(id, 0));
        }
        turn.failed = ended.is_err();
        if matches!(ended, Err(Error::NotCarried)) {
            // The journal is closed now, so the next one has nothing to carry.
            return self.next_phase(turn);
        }
        if ended.is_err()
            && self.tree.take_failure().is_some_and(|it| self.salvage_if_lost(turn, it))
        {
            return self.next_phase(turn);
        }
        // A deletion is the way out of a full volume, so that failure does not stop changes.
        self.stuck.store(!matches!(ended, Ok(()) | Err(Error::Full)), Relaxed);
        ended
    }

    fn cut(&self, snapshot: Option<NewSnapshot>) -> Result<Checkpoint> {
        self.pool.roots.check_writable()?;
        self.make_room_for_tree();
        let (mut commits, mut state) = (self.commits.lock(), self.state.write());
        let recent = std::mem::take(&mut state.recent);
        Arc::make_mut(&mut state.frozen).absorb(recent);
        let closed = self.log.close_all();
        let boundary = self.pool.catalog.next_id();
        commits.overlap = Some(Overlap::new(state.pending.len(), boundary));
        let (cut_at, usage) = (self.pool.clock().steady(), state.usage.take_changes());
        if state.snapshots.are_used() && !(usage.is_empty() && state.frozen.is_empty()) {
            let (key, ledger) = state.snapshots.ledger_entry(state.usage.has_doubts());
            Arc::make_mut(&mut state.frozen).set(&key, Some(&ledger), false);
        }
        let snapshot =
            snapshot.map(|new| Draft { new, boundary, must_recount: state.usage.has_doubts() });
        if snapshot.is_some() {
            state.usage.share(boundary, boundary);
        }
        Ok(Checkpoint { cut_at, usage, closed, snapshot, written: None })
    }

    fn write_tree(
        &self,
        Checkpoint { usage, closed, snapshot, .. }: &Checkpoint,
    ) -> Result<Written> {
        let (catalog, snapshots) = (&self.pool.catalog, self.snapshots());
        let dead = self.confirm_dead(usage, &snapshots);
        if dead.last().is_some_and(|&id| id >= catalog.next_id()) {
            return Err(Error::corrupt("a dead segment has an id that the new tree could get"));
        }
        dead.iter().for_each(|&id| self.log.cancel(id));
        self.log.seal_all(closed)?;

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
            usage.iter().for_each(|&(id, count)| set(USAGE, id, Some(envelope::encode(&count))));
            for &id in changed.iter().chain(&dead) {
                let segment = catalog.get(id);
                let record = segment.as_ref().map(|segment| envelope::encode(&segment.record()));
                if segment.is_none_or(|segment| segment.class == SegmentClass::Data) {
                    set(SEGMENT, id, record);
                } else if snapshots.pins().contains_key(&id) {
                    set(PINNED, id, record);
                }
            }
            (state.frozen.clone(), state.tree.clone())
        };

        let changes: Vec<_> = frozen.from(&[]).collect();
        let (tree, added) = self.write_nodes(&old, &changes, &snapshots)?;
        let written = Written { tree, added, dead, catalog: version, snapshots: None };
        let Some(draft) = snapshot else { return Ok(written) };

        // A tree cannot hold its own top, so one more version records the snapshot.
        let record = || {
            let mut snapshots = Snapshots::clone(&snapshots);
            let keys = snapshots.add(draft.clone(), &written.tree, &self.pool)?;
            let changes: Vec<_> =
                keys.iter().map(|(key, value)| (&**key, Some(&**value))).collect();
            Ok((self.write_nodes(&written.tree, &changes, &snapshots)?, Some(snapshots)))
        };
        let undo = |_: &Error| written.added.iter().for_each(|&id| catalog.discard(id));
        let ((tree, more), snapshots) = record().inspect_err(undo)?;
        Ok(Written { tree, added: [written.added, more].concat(), snapshots, ..written })
    }

    /// Returns the next version, and the segments that it has added to the catalog.
    fn write_nodes(
        &self,
        old: &tree::Version,
        changes: &[Change<'_>],
        snapshots: &Snapshots,
    ) -> Result<(tree::Version, Vec<SegmentId>)> {
        let (tree, segments) = self.tree.apply(old, changes, snapshots.pins())?;
        let added = segments.iter().map(|segment| segment.id()).collect();
        segments.into_iter().for_each(|segment| self.pool.catalog.adopt(segment));
        Ok((tree, added))
    }

    fn write_root(&self, written: Written) -> Result<()> {
        let Written { tree, added, dead, catalog: version, snapshots } = written;
        let (catalog, commits) = (&self.pool.catalog, &mut *self.commits.lock());
        commits.close_journal();
        let (covered, carried) = {
            let (state, overlap) = (self.state.write(), commits.overlap.take());
            let (covered, ops) = overlap.expect("the cut began it").end(&state.pending, &self.log);
            (covered, ops.map(|ops| (ops, self.log.cut(self.small_segment_bytes()))))
        };
        let write = || {
            let record = carried.as_ref().map(|(ops, cut)| self.record(ops, cut));
            let record = record.transpose().map_err(|_| Error::NotCarried)?;
            let record = record.map(|record| envelope::encode(&record));
            self.pool.roots.write(self.contents(&tree)?, record.as_deref())
        };
        let journal = write().inspect_err(|error| match error {
            // No root refers to this tree, and the next try may need its room.
            Error::NotCarried => added.iter().for_each(|&id| catalog.discard(id)),
            _ => added.iter().for_each(|&id| catalog.abandon(id)),
        })?;

        let mut state = self.state.write();
        let old = std::mem::replace(&mut state.tree, tree);
        snapshots.into_iter().for_each(|snapshots| state.snapshots = snapshots.into());
        let is_used =
            |id| state.tree.live.contains_key(id) || state.snapshots.pins().contains_key(id);
        let emptied: Vec<_> = old.live.keys().filter(|id| !is_used(id)).copied().collect();
        let _freed_outside_the_lock = std::mem::take(&mut state.frozen);
        state.pending.drain(..covered);
        dead.iter().for_each(|&id| state.usage.forget(id));
        drop(state);
        catalog.settle(version);
        emptied.into_iter().chain(dead).for_each(|id| catalog.discard(id));
        commits.unsaved = false;
        commits.journal.replace(journal).into_iter().for_each(|retired| retired.retire(catalog));
        Ok(())
    }

    /// The segments with no bytes in use. A miscount here would destroy data, so the keys must agree.
    fn confirm_dead(
        &self,
        usage: &[(SegmentId, Count)],
        snapshots: &Snapshots,
    ) -> BTreeSet<SegmentId> {
        let is_unowned = |&id: &SegmentId| {
            let is_owned = self.read_as_it_is(|view| view.owners(id).next().is_some())
                || snapshots.holders(id, None).0.iter().any(|it| self.snapshot_uses(it, [id]));
            if is_owned {
                log::error!("segment {id} counts as empty but is kept, since keys may refer to it");
            }
            !is_owned
        };
        usage.iter().filter(|it| it.1.needed() == 0).map(|it| it.0).filter(is_unowned).collect()
    }

    fn contents(&self, tree: &tree::Version) -> Result<Vec<u8>> {
        let record =
            |(&id, &live): (&SegmentId, &u32)| Some((self.pool.catalog.get(id)?.record(), live));
        let segments = tree.live.iter().map(record).collect::<Option<_>>();
        let segments =
            segments.ok_or_else(|| Error::corrupt("a segment of the tree is unknown"))?;
        let contents = envelope::encode(&Contents { top: tree.top.map(|top| top.span), segments });
        Ok([contents, tree.top.map(tree::Pointer::rest).unwrap_or_default()].concat())
    }
}
