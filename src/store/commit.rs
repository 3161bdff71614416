//! Makes changes durable through the journal, and decides when a checkpoint is due instead.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Durable, Store};
use crate::member::{SegmentId, envelope};
use crate::pool::{Result, SegmentRecord};

/// The longest that a change waits for its commit to start.
const COMMIT_EVERY: Duration = Duration::from_secs(2);

/// The journal is not repaired, so it is not kept longer than this.
const RETIRE_AFTER: Duration = Duration::from_secs(30);

/// How soon a checkpoint follows a deletion that frees more than a little, and less than a segment.
const FREE_AFTER: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
pub struct Record<'a> {
    pub sealed: Vec<SegmentRecord>,
    /// Data that is not in a sealed segment: the segment, the offset and the bytes.
    pub tail: Option<(SegmentId, u32, &'a [u8])>,
    pub ops: &'a [u8],
}

impl Store {
    /// Returns once every change made so far is durable. Callers that wait together share a record.
    pub fn commit(&self) -> Result<()> {
        let mut durable = self.durable.lock();
        if self.pool.is_read_only() {
            // It has accepted no change that is not durable.
            return Ok(());
        }
        if durable.owes_checkpoint || !self.write_record(&mut durable) {
            self.write_checkpoint(&mut durable)?;
        }
        Ok(())
    }

    /// False if the journal cannot take the record.
    fn write_record(&self, durable: &mut Durable) -> bool {
        durable.committed_at = self.pool.clock().steady();
        let (ops, cut) = {
            let mut state = self.state.write();
            if state.pending.is_empty() {
                return true;
            }
            (std::mem::take(&mut state.pending), self.log.cut(Some(self.small_segment_bytes())))
        };
        durable.owes_checkpoint = true;
        // The checkpoint tries again, and may find that the segment is no longer needed.
        if self.log.seal_all(&cut.closed).is_err() {
            return false;
        }
        let sealed: Vec<_> = cut
            .closed
            .iter()
            .filter_map(|&id| self.pool.catalog.get(id))
            .map(|segment| segment.record())
            .collect();
        if !sealed.iter().all(|segment| self.pool.is_rooted(segment)) {
            return false;
        }
        let tail = cut.tail.as_ref().map(|(id, offset, bytes)| (*id, *offset, &bytes[..]));
        let record = envelope::encode(&Record { sealed, tail, ops: &ops });
        durable.owes_checkpoint =
            !durable.journal.as_mut().is_some_and(|journal| journal.append(&self.pool, &record));
        if durable.owes_checkpoint {
            // A member may have turned out to be full.
            self.review_budget();
        }
        !durable.owes_checkpoint
    }

    /// Does whatever is due. A background thread calls it at least once a second.
    pub fn tend(&self) -> Result<()> {
        let now = self.pool.clock().steady();
        let (committed_at, age, journaled) = {
            let durable = self.durable.lock();
            let journaled = durable.journal.as_ref().is_some_and(|journal| !journal.is_empty());
            (durable.committed_at, now.saturating_sub(durable.checkpointed_at), journaled)
        };
        let freed = self.state.read().usage.freed;
        let due = self.pool.needs_root()
            || self.memory() > self.limits.memtable_bytes
            || freed >= self.pool.segment_bytes() as u64
            || (age >= FREE_AFTER && freed >= self.small_segment_bytes() as u64)
            || (age >= RETIRE_AFTER && (journaled || self.pool.catalog.has_changes()));
        if due {
            self.checkpoint()
        } else if now >= committed_at + COMMIT_EVERY {
            if age >= RETIRE_AFTER {
                self.log.shrink();
            }
            self.commit()
        } else {
            Ok(())
        }
    }

    /// Less than this is not worth a segment of its own.
    pub(super) fn small_segment_bytes(&self) -> usize {
        self.pool.segment_bytes() / 32
    }
}
