//! Lets the journal go on during a checkpoint.
//!
//! A checkpoint holds the changes up to its cut, and its root retires the journal. So what the
//! journal has acknowledged since the cut is carried over: it becomes the first record of the next
//! journal, which is durable before the root that names it exists.

use super::log::{Cut, Log};
use crate::member::SegmentId;

/// What has happened since the cut of the checkpoint that is under way.
pub struct Overlap {
    /// How many of the pending bytes are from before the cut.
    covered: usize,
    /// Data that is written after the cut goes to this segment and later ones.
    first_segment: SegmentId,
    /// The operations and the closed segments that records have had since. `None` without a record.
    journaled: Option<(Vec<u8>, Vec<SegmentId>)>,
}

impl Overlap {
    pub fn new(covered: usize, first_segment: SegmentId) -> Self {
        Self { covered, first_segment, journaled: None }
    }

    /// `ops` are all that were pending.
    pub fn note_record(&mut self, ops: &[u8], cut: &Cut) {
        let (all_ops, closed) = self.journaled.get_or_insert_default();
        all_ops.extend_from_slice(&ops[std::mem::take(&mut self.covered)..]);
        closed.extend(&cut.closed);
    }

    /// Has the log forget what the checkpoint holds, and what the old journal was told. Returns how
    /// many of the `pending` bytes the new root makes durable, and the operations that it must carry.
    pub fn end(self, pending: &[u8], log: &Log) -> (usize, Option<Vec<u8>>) {
        assert!(self.covered <= pending.len(), "changes have left without a record");
        let Some((mut ops, closed)) = self.journaled else {
            log.rewind(self.first_segment, Vec::new());
            return (self.covered, None);
        };
        log.rewind(self.first_segment, closed);
        ops.extend_from_slice(pending);
        (pending.len(), Some(ops))
    }
}
