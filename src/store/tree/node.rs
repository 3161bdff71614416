//! A node: its level, then its keys and values in order. A branch maps each child's first key to where it is.

use std::ops::Range;

use super::pointer::Pointer;
use crate::pool::{Error, Result};

pub struct Node {
    bytes: Vec<u8>,
    /// Where each entry starts.
    starts: Vec<u32>,
}

pub type Entry<'a> = (&'a [u8], &'a [u8]);

impl Node {
    /// Leaves have level zero.
    pub fn new(level: u8) -> Self {
        Self { bytes: vec![level], starts: Vec::new() }
    }

    pub fn parse(bytes: Vec<u8>) -> Result<Self> {
        let (mut starts, mut rest) = (Vec::new(), bytes.get(1..).unwrap_or_default());
        while !rest.is_empty() {
            starts.push((bytes.len() - rest.len()) as u32);
            rest = postcard::take_from_bytes::<Entry<'_>>(rest).map_err(Error::corrupt)?.1;
        }
        if starts.is_empty() {
            return Err(Error::corrupt("an empty node"));
        }
        starts.shrink_to_fit();
        Ok(Self { bytes, starts })
    }

    pub fn level(&self) -> u8 {
        self.bytes[0]
    }

    pub fn is_leaf(&self) -> bool {
        self.level() == 0
    }

    pub fn count(&self) -> usize {
        self.starts.len()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn memory(&self) -> usize {
        self.bytes.capacity() + 4 * self.starts.capacity() + 160
    }

    pub fn entry(&self, at: usize) -> Option<Entry<'_>> {
        self.starts.get(at).map(|&start| self.entry_from(start))
    }

    pub fn key(&self, at: usize) -> Option<&[u8]> {
        self.entry(at).map(|entry| entry.0)
    }

    pub fn pointer(&self, at: usize) -> Result<Pointer> {
        Pointer::decode(self.entry(at).unwrap_or_default().1)
    }

    /// How many keys are less than `key`.
    pub fn rank(&self, key: &[u8]) -> usize {
        self.starts.partition_point(|&start| self.entry_from(start).0 < key)
    }

    /// The child that `key` belongs in.
    pub fn route(&self, key: &[u8]) -> usize {
        self.starts.partition_point(|&start| self.entry_from(start).0 <= key).saturating_sub(1)
    }

    pub fn push(&mut self, entry: Entry<'_>) {
        self.starts.push(self.bytes.len() as u32);
        postcard::to_io(&entry, &mut self.bytes).expect("a vector takes any write");
    }

    /// Adds some of another node's entries.
    pub fn extend(&mut self, other: &Self, entries: Range<usize>) {
        let (from, to, base) =
            (other.offset(entries.start), other.offset(entries.end), self.bytes.len());
        self.starts.extend(
            other.starts[entries].iter().map(|&start| (start as usize - from + base) as u32),
        );
        self.bytes.extend_from_slice(&other.bytes[from..to]);
    }

    /// Cuts the entries into nodes of about equal size, none much above `size`.
    pub fn split(&self, size: usize) -> Vec<Self> {
        let target = self.bytes.len().div_ceil(self.bytes.len().div_ceil(size));
        let (mut nodes, mut first) = (Vec::new(), 0);
        while first < self.count() {
            let end = self
                .starts
                .partition_point(|&start| (start as usize) < self.offset(first) + target);
            // Two entries at least, so that each level is smaller than the one below.
            let end = end.max(first + 2).min(self.count());
            let mut node = Self::new(self.level());
            node.extend(self, first..end);
            nodes.push(node);
            first = end;
        }
        nodes
    }

    fn offset(&self, at: usize) -> usize {
        self.starts.get(at).map_or(self.bytes.len(), |&start| start as usize)
    }

    fn entry_from(&self, start: u32) -> Entry<'_> {
        postcard::from_bytes(&self.bytes[start as usize..])
            .expect("entries are checked when a node is made")
    }
}
