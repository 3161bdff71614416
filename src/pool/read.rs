//! Verified reads, which go around missing and damaged shards.

use std::ops::Range;
use std::ptr;

use super::{Error, Pool, Result, Rows, Segment, ShardSet};
use crate::code::{BLOCK, ShardIndex};
use crate::member::shard::{Digest, FRAME, HEADER};
use crate::member::{self, Member};

/// A longer read is taken in steps of this size, to bound its buffers.
const STEP: usize = 1 << 20;

/// A whole shard is read this many rows at a time.
const WINDOW_ROWS: u64 = 256;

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

impl Segment {
    /// Reads a whole shard and verifies all of it. Each run of sound frames goes to `take`.
    pub fn read_shard(
        &self,
        index: ShardIndex,
        member: &dyn Member,
        mut take: impl FnMut(&[u8]),
    ) -> member::Result<()> {
        let (shard, rows) = (self.coding.shard(index), self.layout().rows());
        let mut header = [0; HEADER];
        if member.read(shard.name(), 0, &mut header)? != HEADER || header[..] != shard.header() {
            return Err(member::Error::Damaged(format!("{} has a wrong header", shard.name())));
        }
        let (mut buffer, mut digest) =
            (vec![0; rows.min(WINDOW_ROWS) as usize * FRAME], Digest::default());
        for first in (0..rows).step_by(WINDOW_ROWS as usize) {
            let frames = &mut buffer[..(rows - first).min(WINDOW_ROWS) as usize * FRAME];
            shard.fetch(member, first, frames)?;
            if let Some((row, _)) = (first..)
                .zip(frames.chunks(FRAME))
                .find(|(row, frame)| shard.verify(*row, frame).is_none())
            {
                return Err(shard.damage(row));
            }
            digest.add(frames);
            take(frames);
        }
        if digest != self.digest(index) {
            return Err(member::Error::Damaged(format!(
                "{} is not the shard that was written",
                shard.name()
            )));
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
