//! A segment is encrypted block by block, each with its own tag. So a read decrypts only what it
//! needs, and a forged block names its shard.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Key, MasterKey, Purpose, Salt, TAG};
use crate::code::BLOCK;
use crate::member::SegmentId;

/// What an encrypted block has before its tag.
const TEXT: usize = BLOCK - TAG;

/// The first block begins with the segment's [`Encrypted`], in the clear.
const HEAD: usize = size_of::<Salt>() + size_of::<u32>();

/// What it takes to decrypt a segment, beside the volume's key.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Encrypted {
    pub salt: Salt,
    /// Of the payload.
    pub length: u32,
}

/// How a segment's payload lies in the blocks that are coded.
#[derive(Clone, Copy, PartialEq)]
pub enum Blocks {
    Plain,
    Encrypted,
}

pub struct BlockCipher {
    key: Key,
    head: [u8; HEAD],
}

impl Encrypted {
    /// Nothing is authentic until that block has been decrypted.
    pub fn from_first_block(block: &[u8]) -> Option<Self> {
        let (&salt, rest) = block.split_first_chunk()?;
        Some(Self { salt, length: u32::from_le_bytes(*rest.first_chunk()?) })
    }
}

impl Blocks {
    /// The number of the block that has this byte of the payload.
    pub fn holding(self, offset: usize) -> usize {
        match self {
            Self::Plain => offset / BLOCK,
            Self::Encrypted => (offset + HEAD) / TEXT,
        }
    }

    /// The payload that this many blocks hold.
    pub fn capacity(self, blocks: usize) -> usize {
        match self {
            Self::Plain => blocks * BLOCK,
            Self::Encrypted => (blocks * TEXT).saturating_sub(HEAD),
        }
    }

    /// The payload that fits in these coded bytes.
    pub fn fitting(self, coded: u64) -> u64 {
        if self == Self::Plain { coded } else { self.capacity(coded as usize / BLOCK) as u64 }
    }

    /// The coded bytes that it takes to read these of the payload. There must be some.
    pub fn coded(self, bytes: Range<usize>) -> Range<usize> {
        let blocks = self.holding(bytes.start)..self.holding(bytes.end - 1) + 1;
        if self == Self::Plain { bytes } else { blocks.start * BLOCK..blocks.end * BLOCK }
    }
}

impl BlockCipher {
    pub fn new(key: &MasterKey, id: SegmentId, Encrypted { salt, length }: &Encrypted) -> Self {
        let mut head = [0; HEAD];
        head[..salt.len()].copy_from_slice(salt);
        head[salt.len()..].copy_from_slice(&length.to_le_bytes());
        Self { key: key.derive(Purpose::Segment(id), salt), head }
    }

    /// Fills `block` with that one of `payload`.
    pub fn encrypt(&self, number: usize, payload: &[u8], block: &mut [u8]) {
        let (head, rest) = block.split_at_mut(self.head_of(number).len());
        head.copy_from_slice(self.head_of(number));
        let source = &payload[Blocks::Encrypted.capacity(number)..];
        let (filled, padding) = rest.split_at_mut(source.len().min(TEXT - head.len()));
        filled.copy_from_slice(&source[..filled.len()]);
        padding.fill(0);
        self.key.seal(number as u64, head, rest);
    }

    /// Fills `out` with the block's payload from `skip` on. False if the block is not authentic.
    pub fn decrypt(&self, number: usize, block: &[u8], skip: usize, out: &mut [u8]) -> bool {
        let head = self.head_of(number);
        let Some((text, &tag)) = block.strip_prefix(head).and_then(<[u8]>::split_last_chunk) else {
            return false;
        };
        let open = |buffer: &mut [u8]| {
            buffer.copy_from_slice(text);
            self.key.open(number as u64, head, buffer, tag)
        };
        if out.len() == text.len() {
            return open(out);
        }
        let whole = &mut [0; TEXT][..text.len()];
        let is_authentic = open(whole);
        out.copy_from_slice(&whole[skip..][..out.len()]);
        is_authentic
    }

    fn head_of(&self, number: usize) -> &[u8] {
        if number == 0 { &self.head } else { &[] }
    }
}
