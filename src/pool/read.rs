//! Verified reads, which go around missing and damaged shards.

use std::ops::Range;
use std::ptr;

use super::{Error, Pool, Result, Rows, Segment, ShardSet};
use crate::code::{BLOCK, ShardIndex};

/// A longer read is taken in steps of this size, to bound its buffers.
const STEP: usize = 1 << 20;

impl Pool {
    /// Fills `out` with the segment's bytes from `offset`, or fails.
    pub fn read(&self, segment: &Segment, offset: usize, out: &mut [u8]) -> Result<()> {
        if offset.saturating_add(out.len()) > segment.layout().length() {
            return Err(Error::corrupt(format!(
                "a reference past the end of segment {}",
                segment.id()
            )));
        }
        out.chunks_mut(STEP).zip((offset..).step_by(STEP)).try_for_each(|(out, offset)| {
            self.read_step(segment, offset, out).or_else(|error| {
                // The segment may have moved off members that have since left the volume.
                let moved = self.catalog.get(segment.id()).filter(|now| !ptr::eq(&**now, segment));
                moved.map_or(Err(error), |moved| self.read_step(&moved, offset, out))
            })
        })
    }

    fn read_step(&self, segment: &Segment, offset: usize, out: &mut [u8]) -> Result<()> {
        let starts = (offset - offset % BLOCK..offset + out.len()).step_by(BLOCK);
        let blocks: Vec<(ShardIndex, u64)> =
            starts.clone().map(|start| segment.layout().locate(start)).collect();
        let mut rows = Rows::new(self, segment, hull(blocks.iter()));

        // A healthy read takes just the blocks that it needs, with one call to each member.
        let avoid = segment.missing() | segment.suspect();
        for index in (shards(blocks.iter()) - avoid).iter() {
            rows.load(index, hull(blocks.iter().filter(|block| block.0 == index)));
        }
        let lacking: Vec<_> =
            blocks.iter().filter(|&&(index, row)| rows.block(index, row).is_none()).collect();
        if !lacking.is_empty() {
            rows.recover(shards(lacking.iter().copied()), hull(lacking.iter().copied()));
        }

        for (start, &(index, row)) in starts.zip(&blocks) {
            let Some(block) = rows.block(index, row) else {
                return Err(self.unavailable(format!(
                    "segment {} cannot be read: row {row} has fewer than {} good shards",
                    segment.id(),
                    segment.code().data()
                )));
            };
            let (from, to) = (start.max(offset), (start + BLOCK).min(offset + out.len()));
            out[from - offset..to - offset].copy_from_slice(&block[from - start..to - start]);
        }
        Ok(())
    }
}

fn shards<'a>(blocks: impl Iterator<Item = &'a (ShardIndex, u64)>) -> ShardSet {
    blocks.map(|&(index, _)| index).collect()
}

/// The least run of rows that holds all of `blocks`.
fn hull<'a>(blocks: impl Iterator<Item = &'a (ShardIndex, u64)>) -> Range<u64> {
    blocks
        .map(|&(_, row)| row..row + 1)
        .reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
        .unwrap_or_default()
}
