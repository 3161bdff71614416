//! Verified reads, which go around missing, damaged and late shards.

use std::ptr;

use super::{Rows, SegmentIo};
use crate::code::{BLOCK, ShardIndex};
use crate::member::queue::Class;
use crate::member::shard::{Digest, FRAME, HEADER};
use crate::member::{self, Member};
use crate::pool::error::{Error, Result};
use crate::pool::segment::Segment;

/// A longer read is taken in steps of this size, to bound its buffers.
const STEP: usize = 1 << 20;

/// A whole shard is read this many rows at a time.
const WINDOW_ROWS: u64 = 256;

impl SegmentIo {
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
        let (first, last) =
            blocks.iter().fold((u64::MAX, 0), |(a, b), it| (a.min(it.1), b.max(it.1)));
        let mut rows = Rows::new(self, segment, first..last + 1, Class::Foreground);
        rows.gather(blocks.iter().copied());

        for (start, &(index, row)) in starts.zip(&blocks) {
            let Some(block) = rows.block(index, row) else {
                return Err(self.membership.snapshot().unavailable(format!(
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
