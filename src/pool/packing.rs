//! What lies between a segment's bytes, which spans refer to, and the bytes that are coded.
//!
//! Compression makes the *payload* of the first, and encryption the coded bytes of that. Either
//! may be left out. Checksums, parity and repair see only the coded bytes, and need no key.

use serde::{Deserialize, Serialize};

use super::compression::{CHUNK, Compressed};
use super::crypto::{Blocks, Encrypted};
use crate::code::BLOCK;
use crate::member::shard::{Layout, MAX_SEGMENT};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Packing {
    pub compressed: Option<Compressed>,
    pub encrypted: Option<Encrypted>,
}

impl Packing {
    pub fn blocks(&self) -> Blocks {
        if self.encrypted.is_some() { Blocks::Encrypted } else { Blocks::Plain }
    }

    pub fn payload_length(&self, layout: Layout) -> usize {
        self.encrypted.map_or(layout.length(), |it| it.length as usize)
    }

    pub fn length(&self, layout: Layout) -> usize {
        self.compressed.map_or(self.payload_length(layout), |it| it.length as usize)
    }

    pub fn suits(&self, layout: Layout) -> bool {
        let payload = self.payload_length(layout);
        let is_sane = |it: Compressed| {
            (1..=it.length).contains(&it.filled)
                && it.length <= MAX_SEGMENT
                && 2 * it.table_bytes() < payload
        };
        payload > 0
            && self.blocks().coded(0..payload).end == layout.length()
            && self.compressed.is_none_or(is_sane)
    }

    /// The end of the bytes that are read, and lost, together with the one at `offset`.
    pub fn unit_end(&self, offset: usize) -> usize {
        match self.compressed {
            Some(_) => (offset + 1).next_multiple_of(CHUNK),
            None => self.blocks().capacity(self.blocks().holding(offset) + 1),
        }
    }

    /// The end of the bytes that share a stripe with it. Of compressed ones, only the table knows.
    pub fn stripe_end(&self, layout: Layout, offset: usize) -> usize {
        let end = layout.stripe_end(self.blocks().holding(offset) * BLOCK).div_ceil(BLOCK);
        let end = self.compressed.map_or(self.blocks().capacity(end), |_| self.unit_end(offset));
        end.min(self.length(layout))
    }
}
