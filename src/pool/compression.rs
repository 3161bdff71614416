//! A compressed segment's payload: a table, the chunks, and the table again.
//!
//! Each chunk is compressed alone, so a small read inflates little. One that does not shrink is
//! stored as it is. The table leads to all of them, which is why it has a twin.

use std::cell::RefCell;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use zstd::bulk::{Compressor, Decompressor};

use super::error::{Error, Result};
use crate::member::{SegmentId, VolumeId, envelope};

pub const CHUNK: usize = if cfg!(test) { 4 << 10 } else { 32 << 10 };

/// The start of a table, which tells a compressed segment from others if its record is lost.
pub const HEAD: usize = 64;

const MAGIC: &envelope::Magic = b"MENDZSTD";

/// A chunk or a segment is stored as it is unless it shrinks by this part.
const LEAST_GAIN: usize = 32;

/// Bytes may look random and still repeat, so one in this many such chunks is tried anyway.
const TRIAL_EVERY: usize = 128;

/// A level of zstd.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Level(pub u8);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Compressed {
    /// Of all chunks, inflated.
    pub length: u32,
    /// That, less the bytes which were dead and have been replaced by zeros.
    pub filled: u32,
    pub level: Level,
}

/// Where each chunk starts in the payload, and where the last ends.
pub struct Table(Vec<u32>);

thread_local! {
    static INFLATER: RefCell<Decompressor<'static>> = RefCell::default();
}

impl Level {
    pub const FASTEST: Self = Self(1);
    pub const USUAL: Self = Self(3);
    pub const MOST: Self = Self(19);
}

impl Compressed {
    /// `None` unless `head` starts the table of this very segment.
    pub fn from_head(volume: VolumeId, id: SegmentId, head: &[u8]) -> Option<Self> {
        let ((whose, this), _) = envelope::unwrap::<(_, Self)>(MAGIC, head).ok()?;
        ((volume, id) == whose).then_some(this)
    }

    pub fn table_bytes(self) -> usize {
        HEAD + 2 * (self.length as usize).div_ceil(CHUNK)
    }

    /// The payload for `bytes`, or `None` if that would gain too little.
    pub fn compress(self, volume: VolumeId, id: SegmentId, bytes: &[u8]) -> Option<Vec<u8>> {
        let mut compressor = Compressor::new(self.level.0.min(Level::MOST.0).into()).ok()?;
        let (mut shrunk, mut sizes, mut last_shrank) = (Vec::new(), Vec::new(), false);
        let mut out = vec![0; CHUNK];
        for (number, chunk) in bytes.chunks(CHUNK).enumerate() {
            let is_hopeful = last_shrank || number % TRIAL_EVERY == 0 || !looks_random(chunk);
            // It fails if the chunk does not fit.
            let out = &mut out[..chunk.len() - chunk.len().div_ceil(LEAST_GAIN)];
            let size = is_hopeful.then(|| compressor.compress_to_buffer(chunk, out).ok()).flatten();
            shrunk.extend_from_slice(&out[..size.unwrap_or(0)]);
            sizes.push(size.unwrap_or(chunk.len()));
            last_shrank = size.is_some();
        }
        let total = sizes.iter().sum::<usize>() + 2 * self.table_bytes();
        if total > bytes.len() - bytes.len().div_ceil(LEAST_GAIN) {
            return None;
        }

        let (mut payload, mut shrunk) = (envelope::wrap(MAGIC, &((volume, id), self)), &shrunk[..]);
        payload.reserve_exact(total);
        payload.resize(HEAD, 0);
        payload.extend(sizes.iter().flat_map(|&size| (size as u16).to_le_bytes()));
        for (chunk, size) in bytes.chunks(CHUNK).zip(sizes) {
            let stored = if size < chunk.len() { shrunk.split_off(..size)? } else { chunk };
            payload.extend_from_slice(stored);
        }
        payload.extend_from_within(..self.table_bytes());
        Some(payload)
    }
}

impl Table {
    /// `table` is a whole one, of a payload that has this length.
    pub fn parse(table: &[u8], payload: usize) -> Result<Self> {
        let mut starts = vec![table.len() as u32];
        for &size in table.get(HEAD..).unwrap_or_default().as_chunks().0 {
            starts.push(starts[starts.len() - 1] + u32::from(u16::from_le_bytes(size)));
        }
        let is_sane = starts.is_sorted_by(|a, b| a < b && (b - a) as usize <= CHUNK)
            && starts[starts.len() - 1] as usize + table.len() == payload;
        is_sane.then_some(Self(starts)).ok_or_else(|| Error::corrupt("an impossible chunk table"))
    }

    /// The payload that has the chunks of these bytes.
    pub fn locate(&self, bytes: &Range<usize>) -> Range<usize> {
        self.0[bytes.start / CHUNK] as usize..self.0[bytes.end.div_ceil(CHUNK)] as usize
    }

    /// Fills `out` from `offset`. `chunks` is what `locate` has named, of a segment of this `length`.
    pub fn inflate(
        &self,
        chunks: &[u8],
        length: usize,
        offset: usize,
        out: &mut [u8],
    ) -> Result<()> {
        let (base, end) = (self.0[offset / CHUNK] as usize, offset + out.len());
        for start in (offset - offset % CHUNK..end).step_by(CHUNK) {
            let (place, size) = (self.locate(&(start..start + 1)), CHUNK.min(length - start));
            let stored = &chunks[place.start - base..place.end - base];
            let (from, to) = (start.max(offset), (start + size).min(end));
            let part = &mut out[from - offset..to - offset];
            if stored.len() == size {
                part.copy_from_slice(&stored[from - start..to - start]);
            } else if part.len() == size {
                inflate(stored, part)?;
            } else {
                let whole = &mut [0; CHUNK][..size];
                inflate(stored, whole)?;
                part.copy_from_slice(&whole[from - start..to - start]);
            }
        }
        Ok(())
    }
}

/// It never makes more than `out` takes, whatever the chunk says of itself.
fn inflate(chunk: &[u8], out: &mut [u8]) -> Result<()> {
    match INFLATER.with_borrow_mut(|inflater| inflater.decompress_to_buffer(chunk, out)) {
        Ok(length) if length == out.len() => Ok(()),
        Ok(_) => Err(Error::corrupt("a compressed chunk is too short")),
        Err(error) => Err(Error::corrupt(format!("a compressed chunk is malformed ({error})"))),
    }
}

/// Whether all values are about equally common in a sample. It costs a fiftieth of trying zstd.
fn looks_random(chunk: &[u8]) -> bool {
    const RUN: usize = 32;
    let (mut counts, mut sampled) = ([0u16; 256], 0);
    for run in chunk.chunks(CHUNK / RUN).map(|part| &part[..RUN.min(part.len())]) {
        run.iter().for_each(|&byte| counts[usize::from(byte)] += 1);
        sampled += run.len();
    }
    let squares: usize = counts.iter().map(|&count| usize::from(count).pow(2)).sum();
    let expected = sampled + sampled * sampled / counts.len();
    squares < expected + expected / 8
}

#[cfg(test)]
mod tests {
    use super::*;

    const WHOSE: (VolumeId, SegmentId) = (VolumeId([1; 16]), SegmentId(7));

    fn compress(bytes: &[u8]) -> Option<(Compressed, Vec<u8>)> {
        let length = bytes.len() as u32;
        let how = Compressed { length, filled: length, level: Level::USUAL };
        Some((how, how.compress(WHOSE.0, WHOSE.1, bytes)?))
    }

    #[test]
    fn any_part_of_mixed_bytes_comes_back() {
        let (mut random, mut bytes) = (fastrand::Rng::with_seed(1), vec![7; 20 * CHUNK + 5]);
        random.fill(&mut bytes[3 * CHUNK + 9..9 * CHUNK]);
        let (how, payload) = compress(&bytes).unwrap();
        assert!(payload.len() < 7 * CHUNK);
        assert_eq!(Compressed::from_head(WHOSE.0, WHOSE.1, &payload), Some(how));
        assert_eq!(Compressed::from_head(WHOSE.0, SegmentId(8), &payload), None);
        let twin = &payload[payload.len() - how.table_bytes()..];
        let table = Table::parse(twin, payload.len()).unwrap();
        for _ in 0..300 {
            let start = random.usize(..bytes.len());
            let part = start..random.usize(start + 1..=bytes.len());
            let mut out = vec![0; part.len()];
            table.inflate(&payload[table.locate(&part)], bytes.len(), start, &mut out).unwrap();
            assert!(out == bytes[part]);
        }
    }

    #[test]
    fn random_bytes_are_not_tried_unless_they_repeat() {
        let mut bytes = vec![0; 200 * CHUNK];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        assert!(bytes.chunks(CHUNK).all(looks_random) && compress(&bytes).is_none());
        let repeated = bytes[..CHUNK / 4 + 33].repeat(100);
        assert!(compress(&repeated).unwrap().1.len() < repeated.len() / 2);
    }

    #[test]
    fn a_chunk_that_inflates_to_more_or_less_is_refused() {
        for length in [1 << 20, CHUNK + 1, CHUNK - 1] {
            let chunk = zstd::bulk::compress(&vec![0; length], 3).unwrap();
            assert!(inflate(&chunk, &mut [0; CHUNK]).is_err());
        }
    }
}
