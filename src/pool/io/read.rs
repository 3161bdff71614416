//! Verified reads, which go around missing, damaged and late shards.

use std::ptr;
use std::sync::Arc;

use super::{Readahead, Rows, SegmentIo};
use crate::code::{BLOCK, ShardIndex};
use crate::member::queue::Class;
use crate::member::shard::{Digest, FRAME, HEADER, windows};
use crate::member::{self, Member};
use crate::pool::crypto::BlockCipher;
use crate::pool::error::{Error, Result};
use crate::pool::segment::Segment;

/// A longer read is taken in steps of this size, to bound its buffers.
const STEP: usize = 1 << 20;

/// A whole shard is read this many rows at a time.
const WINDOW_ROWS: u64 = 256;

impl SegmentIo {
    /// Fills `out` with the segment's bytes from `offset`, or fails.
    pub fn read(&self, segment: &Segment, offset: usize, out: &mut [u8]) -> Result<()> {
        self.read_after(&[], segment, offset, out)
    }

    /// The same, where some of the bytes may be among those that are being read `ahead`.
    pub fn read_after(
        &self,
        ahead: &[Arc<Readahead>],
        segment: &Segment,
        offset: usize,
        out: &mut [u8],
    ) -> Result<()> {
        for (offset, step) in (offset..).step_by(STEP).zip(out.chunks_mut(STEP)) {
            self.unpack(ahead, segment, offset, step).or_else(|error| {
                // The segment may have moved off members that have since left the volume.
                // If it has been cleaned instead, it may now have zeros for these bytes.
                let moved = self.catalog.get(segment.id()).filter(|now| {
                    !ptr::eq(&**now, segment)
                        && now.packing().compressed == segment.packing().compressed
                });
                moved.map_or(Err(error), |moved| self.unpack(&[], &moved, offset, step))
            })?;
        }
        Ok(())
    }

    fn unpack(
        &self,
        ahead: &[Arc<Readahead>],
        segment: &Segment,
        offset: usize,
        out: &mut [u8],
    ) -> Result<()> {
        if offset.saturating_add(out.len()) > segment.length() {
            let id = segment.id();
            return Err(Error::corrupt(format!("a reference past the end of segment {id}")));
        }
        match segment.packing().compressed {
            Some(compressed) => self.inflate(ahead, (segment, compressed), offset, out),
            None => self.read_payload(ahead, segment, offset, out),
        }
    }

    /// The bytes must be within the payload.
    pub(super) fn read_payload(
        &self,
        ahead: &[Arc<Readahead>],
        segment: &Segment,
        mut offset: usize,
        mut out: &mut [u8],
    ) -> Result<()> {
        let cipher = self.cipher(segment)?;
        while !out.is_empty() {
            let ahead = ahead.iter().find_map(|it| Some((&**it, it.reach(segment, offset)?)));
            // The edges of chunks make a step a little longer.
            let length = ahead.map_or(out.len(), |(_, end)| out.len().min(end - offset));
            let step;
            (step, out) = out.split_at_mut(if length < 2 * STEP { length } else { STEP });
            self.read_step(ahead.map(|it| it.0), segment, cipher.as_ref(), offset, step)?;
            offset += step.len();
        }
        Ok(())
    }

    fn read_step(
        &self,
        ahead: Option<&Readahead>,
        segment: &Segment,
        cipher: Option<&BlockCipher>,
        offset: usize,
        out: &mut [u8],
    ) -> Result<()> {
        let (blocks, end) = (segment.packing().blocks(), offset + out.len());
        let numbers = blocks.holding(offset)..=blocks.holding(end - 1);
        let places: Vec<(ShardIndex, u64)> =
            numbers.clone().map(|number| segment.layout().locate(number * BLOCK)).collect();
        let (first, last) =
            places.iter().fold((u64::MAX, 0), |(a, b), it| (a.min(it.1), b.max(it.1)));
        let wanted = places.iter().map(|place| place.0).collect();
        let arrived = ahead.map(|ahead| self.await_runs(segment, ahead, wanted, last + 1));
        let mut rows = Rows::new(self, segment, first..last + 1, Class::Foreground)
            .after(arrived.unwrap_or_default());
        rows.gather(places.iter().copied());

        for (number, &(index, row)) in numbers.zip(&places) {
            let start = blocks.capacity(number);
            let (from, to) = (start.max(offset), blocks.capacity(number + 1).min(end));
            let part = &mut out[from - offset..to - offset];
            let mut take = |rows: &Rows<'_>| match (rows.block(index, row), cipher) {
                (Some(block), Some(cipher)) => cipher.decrypt(number, block, from - start, part),
                (Some(block), None) => {
                    part.copy_from_slice(&block[from - start..to - start]);
                    true
                }
                (None, _) => false,
            };
            if take(&rows) {
                continue;
            } else if rows.block(index, row).is_some() {
                rows.authenticate();
            }
            if !take(&rows) {
                return Err(self.membership.snapshot().unavailable(format!(
                    "segment {} cannot be read: row {row} has fewer than {} good shards",
                    segment.id(),
                    segment.code().data()
                )));
            }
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
        member.will_read(shard.name(), self.layout().shard_bytes());
        let mut header = [0; HEADER];
        if member.read(shard.name(), 0, &mut header)? != HEADER || header[..] != shard.header() {
            return Err(member::Error::Damaged(format!("{} has a wrong header", shard.name())));
        }
        let (mut buffer, mut digest) =
            (vec![0; rows.min(WINDOW_ROWS) as usize * FRAME], Digest::default());
        for window in windows(0..rows, WINDOW_ROWS) {
            let frames = &mut buffer[..(window.end - window.start) as usize * FRAME];
            shard.fetch(member, window.start, frames)?;
            if let Some((row, _)) = window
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
