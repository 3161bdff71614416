//! Opens a store: the root, the tree, the journal, and then a checkpoint of its own.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::checkpoint::Contents;
use super::commit::Record;
use super::key::{SEGMENT, USAGE};
use super::{Key, Limits, Store, decode};
use crate::member::SegmentId;
use crate::member::shard::MAX_SEGMENT;
use crate::pool::{Basis, Error, Opened, Result, Segment, SegmentRecord};

impl Store {
    /// Returns the store and what the user should be told. Nothing is written to any member until
    /// the volume has proved readable. If it then cannot be written, it stays open for reading.
    pub fn open(opened: Opened, limits: Limits) -> Result<(Self, Vec<String>)> {
        let Opened { pool, contents, journal, mut warnings, basis } = opened;
        let store = Self::create(pool, limits);
        store
            .load(&decode(&contents)?)
            .map_err(|error| store.pool.check_readable().err().unwrap_or(error))?;
        store.recover(journal)?;
        match basis.map(|basis| store.take_over(&basis)) {
            None => store.pool.look(true),
            Some(Ok(())) => {}
            Some(Err(Error::Overtaken)) => return Err(Error::Overtaken),
            Some(Err(error)) => {
                store.pool.sweep();
                store.pool.resign();
                warnings.push(format!("read-only, because the volume cannot be written: {error}"));
            }
        }
        Ok((store, warnings))
    }

    /// What the journal gave back may be on fewer members than it should. Nobody sees it until a
    /// checkpoint has made it as safe as everything else.
    fn take_over(&self, basis: &Basis) -> Result<()> {
        self.pool.claim(basis);
        let save = || self.pool.check_sole_writer(basis).and_then(|()| self.checkpoint());
        let swept = match save() {
            done @ (Ok(()) | Err(Error::Overtaken)) => return done,
            Err(Error::Full) => self.pool.sweep_after_crash(basis),
            Err(_) => Ok(()),
        };
        // A member that fails during the first try need not spoil the second.
        self.pool.look(false);
        match save() {
            Err(Error::Full) => swept.and(Err(Error::Full)),
            done => done,
        }
    }

    fn load(&self, contents: &Contents) -> Result<()> {
        let mut state = self.state.write();
        state.tree.top = contents.top;
        for (record, live) in &contents.segments {
            state.tree.live.insert(record.key.id, *live);
            self.pool.catalog.adopt(self.segment(record.clone())?);
        }
        if self.pool.check_readable().is_err() {
            // Members may still have old copies of shards that were moved to the absent ones.
            self.pool.look(true);
        }
        let (view, mut counts) = (super::View::new(self, &state), BTreeMap::new());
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
            self.pool.reserve_segment_id(id);
            state.usage.adjust(id, 0);
            self.log.restore(id, bytes);
        }
        Ok(())
    }

    fn segment(&self, record: SegmentRecord) -> Result<Arc<Segment>> {
        self.pool.reserve_segment_id(record.key.id);
        Ok(Arc::new(Segment::new(self.pool.volume(), record)?))
    }
}
