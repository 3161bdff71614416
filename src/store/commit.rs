//! Makes changes durable through the journal.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Store;
use super::carry::Overlap;
use super::log::Cut;
use crate::member::{SegmentId, envelope};
use crate::pool::{Journal, Result, SegmentRecord};

/// The longest that a change waits for its commit to start.
const COMMIT_EVERY: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
pub struct Record<'a> {
    pub sealed: Vec<SegmentRecord>,
    /// Data that is not in a sealed segment: the segment, the offset and the bytes.
    pub tail: Option<(SegmentId, u32, &'a [u8])>,
    pub ops: &'a [u8],
}

#[derive(Default)]
pub struct Commits {
    /// `None` before this mount's first root.
    pub journal: Option<Journal>,
    /// Changes have left `pending` without becoming durable. The journal is then closed.
    pub unsaved: bool,
    /// For as long as a checkpoint is under way.
    pub overlap: Option<Overlap>,
    committed_at: Duration,
}

impl Commits {
    pub fn close_journal(&mut self) {
        self.journal.iter_mut().for_each(Journal::close);
    }
}

impl Store {
    /// Returns once every change made so far is durable. Callers that wait together share a record.
    pub fn commit(&self) -> Result<()> {
        self.commit_with(self.small_segment_bytes())
    }

    /// The scheduler calls it at least once a second. Nobody waits for it, so it rather seals a
    /// short segment than has the bytes written twice.
    pub fn commit_if_due(&self) -> Result<()> {
        let due = self.commits.lock().committed_at + COMMIT_EVERY;
        let is_due = self.pool.clock().steady() >= due;
        if is_due { self.commit_with(self.tiny_segment_bytes()) } else { Ok(()) }
    }

    /// The journal takes up to `longest_tail` bytes of data.
    fn commit_with(&self, longest_tail: usize) -> Result<()> {
        // A reader has accepted no change that is not durable.
        let is_owed = || !self.pool.roots.is_read_only() && !self.write_record(longest_tail);
        if is_owed() { self.checkpoint_if(is_owed) } else { Ok(()) }
    }

    /// False if the journal cannot take the record.
    fn write_record(&self, longest_tail: usize) -> bool {
        let commits = &mut *self.commits.lock();
        commits.committed_at = self.pool.clock().steady();
        let mut state = self.state.write();
        if state.pending.is_empty() || !commits.journal.as_ref().is_some_and(Journal::is_open) {
            return state.pending.is_empty() && !commits.unsaved;
        }
        let (ops, cut) = (std::mem::take(&mut state.pending), self.log.cut(longest_tail));
        drop(state);
        commits.overlap.iter_mut().for_each(|overlap| overlap.note_record(&ops, &cut));

        // After an error the checkpoint tries again, and may find that the segment is no longer needed.
        let written = self.record(&ops, &cut).is_ok_and(|record| {
            record.sealed.iter().all(|segment| self.pool.roots.lists(segment))
                && commits.journal.as_mut().is_some_and(|it| it.append(&envelope::encode(&record)))
        });
        if !written {
            commits.unsaved = true;
            commits.close_journal();
            // A member may have turned out to be full.
            self.exhaust_budget();
        }
        written
    }

    /// It seals the segments that the record names.
    pub(super) fn record<'a>(&self, ops: &'a [u8], cut: &'a Cut) -> Result<Record<'a>> {
        self.log.seal_all(&cut.closed)?;
        let sealed = cut.closed.iter().filter_map(|&id| Some(self.pool.catalog.get(id)?.record()));
        let tail = cut.tail.as_ref().map(|(id, offset, bytes)| (*id, *offset, &bytes[..]));
        Ok(Record { sealed: sealed.collect(), tail, ops })
    }

    /// Less than this is never worth a segment of its own.
    pub fn tiny_segment_bytes(&self) -> usize {
        self.pool.placement().segment_bytes() / 256
    }

    /// Less than this is not worth a segment of its own while someone waits.
    pub(super) fn small_segment_bytes(&self) -> usize {
        self.pool.placement().segment_bytes() / 32
    }
}
