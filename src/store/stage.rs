//! Writes bytes that are being moved as a segment of their own, before anything is linked to them.
//!
//! So they never pass through the journal, no commit cuts them short or waits for them, and a
//! failure changes nothing.

use parking_lot::MutexGuard;

use super::checkpoint::Turn;
use super::{Store, Txn};
use crate::member::SegmentId;
use crate::pool::{Error, Level, Result};

/// A sealed segment that is ready for links. What has none when this is dropped is dead.
pub struct Staged<'a> {
    store: &'a Store,
    pub segment: SegmentId,
    /// A checkpoint could find the segment unused, and delete it, between two transactions.
    _no_checkpoint: MutexGuard<'a, Turn>,
}

impl Store {
    /// `bytes` must fit in a segment, and there must be some. They are compressed at `level` at least.
    pub fn stage(&self, bytes: Vec<u8>, level: Option<Level>) -> Result<Staged<'_>> {
        self.throttle()?;
        // It goes through the log, so that a checkpoint waits for it as for any other on its way.
        let no_cut = self.state.read();
        let segment =
            self.is_writer().then(|| self.log.add_closed(bytes, level)).ok_or(Error::ReadOnly)?;
        drop(no_cut);
        let sealed = self.log.seal_all(&[segment]);
        self.log.cancel(segment);
        let mut turn = self.checkpoints.lock();
        self.settle(&mut turn);
        // From here on the next checkpoint looks at whether it is in use.
        let mut state = self.state.write();
        state.usage.adjust(segment, 0);
        sealed?;
        if !self.is_writer() || self.pool.catalog.get(segment).is_none() {
            return Err(Error::ReadOnly);
        }
        self.log.report(segment);
        Ok(Staged { store: self, segment, _no_checkpoint: turn })
    }
}

impl Staged<'_> {
    /// As [`Store::write`].
    pub fn write<T, E: From<Error>>(
        &self,
        write: impl FnMut(&mut Txn<'_>) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        self.store.transact(false, write)
    }
}
