//! Reads a store: the root, the tree and the journal. It writes nothing.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::checkpoint::Contents;
use super::commit::Record;
use super::key::{PINNED, SEGMENT, USAGE};
use super::snapshot_table::Snapshots;
use super::tree::{Pointer, Version};
use super::usage::Count;
use super::{Key, State, Store, View};
use crate::member::shard::MAX_SEGMENT;
use crate::member::{SegmentId, envelope};
use crate::pool::{Depth, Error, Evidence, Result, Segment, SegmentClass, SegmentRecord};

const CACHED_RECORDS: usize = 4096;

impl Store {
    /// `contents` is the store's part of the root, and `journal` the records that follow it. Where
    /// the catalog has nodes that cannot be read and may not be lost, it fails unless it `may_improvise`.
    pub(super) fn read_from(
        self,
        contents: &[u8],
        journal: Vec<Vec<u8>>,
        may_improvise: bool,
    ) -> Result<Self> {
        self.load_tree(contents)?;
        let loaded = self.load_catalog(&mut self.state.write());
        self.recover(journal)?;
        if let Err(error) = loaded {
            self.pool.prober.probe(Depth::Full);
            self.open_without_lost_nodes(error, may_improvise)?;
        } else if self.pool.members().check_readable().is_ok() {
            return Ok(self);
        }
        // The members were compared with only a part of the catalog.
        self.pool.prober.probe(Depth::Full);
        Ok(self)
    }

    fn open_without_lost_nodes(&self, error: Error, may_improvise: bool) -> Result<()> {
        let (members, evidence) = (self.pool.members(), self.pool.settings.evidence);
        let salvage = |evidence| self.salvage_in(&mut self.checkpoints.lock(), evidence, true);
        let may_improvise = may_improvise && members.check_readable().is_ok();
        match salvage(evidence)
            .or_else(|it| if may_improvise { salvage(Evidence::Unreadable) } else { Err(it) })
        {
            Ok(true) => Ok(()),
            salvaged => Err(members.check_readable().and(salvaged).err().unwrap_or(error)),
        }
    }

    fn load_tree(&self, contents: &[u8]) -> Result<()> {
        let (Contents { top, segments }, rest) =
            envelope::decode_first(contents).map_err(Error::corrupt)?;
        let top = top.map(|span| Pointer::continued(span, rest)).transpose()?;
        let mut tree = Version { top, ..Version::default() };
        for (record, live) in segments {
            tree.live.insert(record.key.id, live);
            self.pool.catalog.adopt(self.segment(SegmentClass::Metadata, record)?);
        }
        self.state.write().tree = tree;
        if self.pool.members().check_readable().is_err() {
            // Members may still have old copies of shards that were moved to the absent ones.
            self.pool.prober.probe(Depth::Full);
        }
        Ok(())
    }

    /// After an error it has changed nothing.
    pub(super) fn load_catalog(&self, state: &mut State) -> Result<()> {
        let (view, mut counts) = (View::new(&self.tree, &self.log, state, None), Vec::new());
        for entry in view.scan::<Count>(Key::new(USAGE), &[USAGE]) {
            let (key, count) = entry?;
            counts.push((SegmentId(Key::split_number(&key)?.0), count));
        }
        let (snapshots, must_recount) = Snapshots::load(&view)?;
        let pinned = view.scan(Key::new(PINNED), &[PINNED]);
        let pinned = pinned.map(|entry| self.segment(SegmentClass::Metadata, entry?.1));
        let pinned = pinned.collect::<Result<Vec<_>>>()?;
        let records = view.scan(Key::new(SEGMENT), &[SEGMENT]);
        let segments = records.enumerate().map(|(count, entry)| {
            // No later call needs these nodes.
            if count % CACHED_RECORDS == 0 {
                self.tree.forget_all();
            }
            self.segment(SegmentClass::Data, entry?.1)
        });
        for segment in segments.collect::<Result<Vec<_>>>()? {
            let at = counts.binary_search_by_key(&segment.id(), |count| count.0);
            // The journal may have brought a newer record.
            if self.pool.catalog.get(segment.id()).is_none() {
                state.usage.load(&segment, at.map(|at| counts[at].1).unwrap_or_default());
                self.pool.catalog.adopt(segment);
            }
        }
        for segment in pinned.into_iter().filter(|it| snapshots.pins().contains_key(&it.id())) {
            match self.pool.catalog.get(segment.id()) {
                None => self.pool.catalog.adopt(segment),
                // It was moved between a checkpoint's tree and its root, which has the newer record.
                Some(newer) if newer.record() != segment.record() => {
                    self.pool.catalog.touch(newer.id())
                }
                Some(_) => {}
            }
        }
        state.snapshots = snapshots.into();
        state.share();
        if must_recount {
            state.usage.doubt(SegmentId(0)..self.pool.catalog.next_id());
        }
        Ok(())
    }

    fn recover(&self, journal: Vec<Vec<u8>>) -> Result<()> {
        let mut state = self.state.write();
        let mut unsealed: BTreeMap<SegmentId, Vec<u8>> = BTreeMap::new();
        for record in journal {
            let Record { sealed, tail, ops } =
                postcard::from_bytes(&record).map_err(Error::corrupt)?;
            for record in sealed {
                unsealed.remove(&record.key.id);
                state.usage.adjust(record.key.id, 0);
                self.pool.catalog.install(self.segment(SegmentClass::Data, record)?);
            }
            if let Some((id, offset, bytes)) = tail {
                let buffer = unsealed.entry(id).or_default();
                if buffer.len() != offset as usize
                    || bytes.is_empty()
                    || buffer.len() + bytes.len() > MAX_SEGMENT as usize
                {
                    return Err(Error::corrupt("the journal's data is out of order"));
                }
                buffer.extend_from_slice(bytes);
            }
            self.replay(&mut state, ops)?;
        }
        for (id, bytes) in unsealed {
            state.usage.adjust(id, 0);
            self.log.restore(id, bytes);
        }
        // Also those that died before they were sealed, which only links name. The first checkpoint
        // deletes whatever has such an id, so its own tree must not get one.
        state.usage.ids().for_each(|id| self.pool.catalog.reserve_id(id));
        Ok(())
    }

    fn segment(&self, class: SegmentClass, record: SegmentRecord) -> Result<Arc<Segment>> {
        self.pool.catalog.reserve_id(record.key.id);
        Ok(Arc::new(Segment::new(self.pool.volume(), class, record)?))
    }
}
