//! What travels in a repair, and how its receiver checks it.
//!
//! A message is either frames, just as a shard stores them, or symbols of an aligned repair
//! followed by one checksum.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::code::{BLOCK, MAX_PERIOD, ShardIndex, checksum};
use crate::member::shard::{FRAME, Shard};
use crate::member::{Error, Result};
use crate::system::Buffer;

/// The most rows that one message covers.
pub const MAX_ROWS: u64 = MAX_PERIOD;
/// The most bytes in one message.
pub const MAX_MESSAGE: usize = MAX_ROWS as usize * FRAME;

/// The checksum that ends a message of symbols.
pub const SEAL: usize = size_of::<u32>();

/// What a newcomer asks of a helper.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    Frames {
        rows: Range<u64>,
    },
    /// Whole periods, folded for `newcomer`, which is one of the `lost` shards.
    Sums {
        rows: Range<u64>,
        lost: Vec<ShardIndex>,
        newcomer: ShardIndex,
    },
}

impl Request {
    pub fn first_row(&self) -> u64 {
        let (Self::Frames { rows } | Self::Sums { rows, .. }) = self;
        rows.start
    }
}

pub fn count(rows: &Range<u64>) -> usize {
    rows.end.saturating_sub(rows.start) as usize
}

/// Consecutive frames of one shard that are known to be good: checked, or made here.
pub struct Frames(Bytes);

impl Frames {
    /// Accepts `frames` only if they are exactly these rows of this shard.
    pub fn verify(shard: &Shard, rows: Range<u64>, frames: Bytes) -> Result<Self> {
        expect_length(&frames, count(&rows) * FRAME)?;
        for (row, frame) in rows.zip(frames.chunks(FRAME)) {
            shard.verify(row, frame).ok_or_else(|| shard.damage(row))?;
        }
        Ok(Self(frames))
    }

    /// Adds the checksums to frames whose blocks are in place.
    pub fn stamp(shard: &Shard, rows: Range<u64>, mut frames: Buffer) -> Self {
        rows.zip(frames.chunks_mut(FRAME)).for_each(|(row, frame)| shard.stamp(row, frame));
        Self(frames.freeze())
    }

    pub fn blocks(&self) -> impl Iterator<Item = &[u8]> {
        self.0.chunks(FRAME).map(|frame| &frame[..BLOCK])
    }

    pub fn into_bytes(self) -> Bytes {
        self.0
    }
}

/// A message of symbols that is being written.
pub struct Symbols(Buffer);

impl Symbols {
    pub fn new(len: usize) -> Self {
        Self(Buffer::new(len + SEAL))
    }

    pub fn body(&mut self) -> &mut [u8] {
        let len = self.0.len() - SEAL;
        &mut self.0[..len]
    }

    pub fn seal(mut self) -> Bytes {
        let len = self.0.len() - SEAL;
        let (body, seal) = self.0.split_at_mut(len);
        seal.copy_from_slice(&checksum(body).to_le_bytes());
        self.0.freeze()
    }
}

/// The `len` bytes of symbols in a sealed message.
pub fn unseal(message: &Bytes, len: usize) -> Result<Bytes> {
    expect_length(message, len + SEAL)?;
    if message[len..] != checksum(&message[..len]).to_le_bytes() {
        return Err(Error::Damaged("the sums that it sent fail their checksum".into()));
    }
    Ok(message.slice(..len))
}

fn expect_length(message: &[u8], expected: usize) -> Result<()> {
    if message.len() != expected {
        return Err(Error::Damaged(format!(
            "it sent {} bytes in place of {expected}",
            message.len()
        )));
    }
    Ok(())
}
