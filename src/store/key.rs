//! Keys whose order as bytes is the order of their parts.

use std::ops::Deref;

use crate::member::SegmentId;
use crate::pool::{Error, Result};

/// The store's own keys start with these. All others are its user's.
pub(super) const SEGMENT: u8 = b'S';
pub(super) const USAGE: u8 = b'U';
pub(super) const OWNER: u8 = b'O';
pub(super) const SNAPSHOT: u8 = b'T';
pub(super) const PINNED: u8 = b'M';
pub(super) const LEDGER: u8 = b'V';

/// Stands for the segment of bytes whose place is no longer known. No segment has this id.
pub(super) const LOST: SegmentId = SegmentId(0);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(Vec<u8>);

impl Key {
    pub fn new(kind: u8) -> Self {
        let mut bytes = Vec::with_capacity(32);
        bytes.push(kind);
        Self(bytes)
    }

    /// Adds a count of bytes and then those bytes, most significant first.
    pub fn number(mut self, number: u64) -> Self {
        let digits = &number.to_be_bytes()[number.leading_zeros() as usize / 8..];
        self.0.push(digits.len() as u8);
        self.0.extend_from_slice(digits);
        self
    }

    /// Adds a last part.
    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    /// The number that `part` starts with, and the rest.
    pub fn split_number(part: &[u8]) -> Result<(u64, &[u8])> {
        let split = part
            .split_first()
            .filter(|&(&count, _)| count <= 8)
            .and_then(|(&count, rest)| rest.split_at_checked(count.into()));
        let (digits, rest) = split.ok_or_else(|| Error::corrupt("a malformed key"))?;
        Ok((digits.iter().fold(0, |number, &digit| number << 8 | u64::from(digit)), rest))
    }

    /// The prefix of the keys that say who refers to a segment's bytes.
    pub(super) fn owners(segment: SegmentId) -> Self {
        Self::new(OWNER).number(segment.0)
    }

    /// The one for the bytes from `offset`. Lost bytes have no place, so there `key` tells them apart.
    pub(super) fn owner(segment: SegmentId, offset: u32, key: &[u8]) -> Self {
        match segment {
            LOST => Self::owners(segment).number(0).bytes(key),
            _ => Self::owners(segment).number(offset.into()),
        }
    }
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_their_order_and_come_back() {
        let numbers = [0, 1, 255, 256, 65_535, 65_536, 1 << 40, u64::MAX];
        let keys = numbers.map(|number| Key::new(b'a').number(number).bytes(b"\xff"));
        assert!(keys.is_sorted());
        for (key, number) in keys.iter().zip(numbers) {
            assert_eq!(Key::split_number(&key[1..]).unwrap(), (number, &b"\xff"[..]));
        }
    }
}
