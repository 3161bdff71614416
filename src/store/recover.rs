//! Reads a store: the root, the tree and the journal. It writes nothing.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::checkpoint::Contents;
use super::commit::Record;
use super::key::{SEGMENT, USAGE};
use super::{Key, Limits, State, Store, View, decode};
use crate::member::SegmentId;
use crate::member::shard::MAX_SEGMENT;
use crate::pool::{Depth, Error, Pool, Result, Segment, SegmentRecord};

impl Store {
    /// `contents` is the store's part of the root, and `journal` the records that follow it.
    pub(super) fn read_from(
        pool: Arc<Pool>,
        contents: &[u8],
        journal: Vec<Vec<u8>>,
        limits: Limits,
    ) -> Result<Self> {
        let store = Self::create(pool, limits);
        store
            .load(&decode(contents)?)
            .map_err(|error| store.pool.members().check_readable().err().unwrap_or(error))?;
        store.recover(journal)?;
        Ok(store)
    }

    fn load(&self, contents: &Contents) -> Result<()> {
        let mut state = State::default();
        state.tree.top = contents.top;
        for (record, live) in &contents.segments {
            state.tree.live.insert(record.key.id, *live);
            self.pool.catalog.adopt(self.segment(record.clone())?);
        }
        if self.pool.members().check_readable().is_err() {
            // Members may still have old copies of shards that were moved to the absent ones.
            self.pool.prober.probe(Depth::Full);
        }
        let (view, mut counts) = (View::new(&self.tree, &self.log, &state, None), BTreeMap::new());
        for entry in view.scan(Key::new(SEGMENT), &[SEGMENT]) {
            let segment = self.segment(entry?.1)?;
            counts.insert(segment.id(), 0);
            self.pool.catalog.adopt(segment);
        }
        for entry in view.scan(Key::new(USAGE), &[USAGE]) {
            let (key, live) = entry?;
            counts.insert(SegmentId(Key::split_number(&key)?.0), live);
        }
        for (id, live) in counts {
            if live == 0 { state.usage.adjust(id, 0) } else { state.usage.load(id, live) }
        }
        *self.state.write() = state;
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
                self.pool.catalog.install(self.segment(record)?);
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
            self.pool.catalog.reserve_id(id);
            state.usage.adjust(id, 0);
            self.log.restore(id, bytes);
        }
        Ok(())
    }

    fn segment(&self, record: SegmentRecord) -> Result<Arc<Segment>> {
        self.pool.catalog.reserve_id(record.key.id);
        Ok(Arc::new(Segment::new(self.pool.volume(), record)?))
    }
}
