//! The format of a shard: a header, then one frame for each row.
//!
//! A frame is a block and a checksum that is bound to the shard's identity and the row, so one
//! read fetches and proves a block, and a stale, misplaced or foreign one never passes.

use std::ops::{Deref, Range, RangeInclusive};

use serde::{Deserialize, Serialize};

use super::{Error, Member, Name, Result, SegmentKey, Upload, VolumeId, envelope};
use crate::code::{BLOCK, Code, ShardIndex, checksum};

pub const HEADER: usize = 128;
pub const FRAME: usize = BLOCK + 4;
pub const MAX_SEGMENT: u32 = 64 << 20;

const MAGIC: &envelope::Magic = b"MENDSHRD";

/// The stripe unit, in rows.
const UNIT_ROWS: u32 = 64;

/// How a segment's bytes lie in its data shards. Each stripe takes `unit_rows` blocks from each
/// in turn; the last stripe takes as few as will hold the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(Code, u32, u32)")]
pub struct Layout {
    code: Code,
    length: u32,
    unit_rows: u32,
}

/// Cuts `rows` into runs of `step`; the last may be shorter.
pub fn windows(rows: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> + Clone + Send {
    rows.clone().step_by(step as usize).map(move |start| start..rows.end.min(start + step))
}

impl Layout {
    pub fn new(code: Code, length: usize) -> Self {
        let length = u32::try_from(length).unwrap_or(u32::MAX);
        Self::try_from((code, length, UNIT_ROWS)).expect("writers keep segments within bounds")
    }

    pub fn code(self) -> Code {
        self.code
    }

    pub fn length(self) -> usize {
        self.length as usize
    }

    pub fn rows(self) -> u64 {
        self.length().div_ceil(BLOCK * self.code.data()) as u64
    }

    /// The size of each shard, with its header and checksums.
    pub fn shard_bytes(self) -> u64 {
        frame_offset(self.rows())
    }

    /// All shards together.
    pub fn raw_bytes(self) -> u64 {
        self.shard_bytes() * self.code.shards() as u64
    }

    fn stripe_of(self, row: u64) -> Range<u64> {
        let start = row - row % u64::from(self.unit_rows);
        start..self.rows().min(start + u64::from(self.unit_rows))
    }

    /// Where a data shard's block starts in the segment. Padding lies at or past its length.
    pub fn position(self, index: ShardIndex, row: u64) -> usize {
        let Range { start, end } = self.stripe_of(row);
        (start * self.code.data() as u64 + u64::from(index.0) * (end - start) + (row - start))
            as usize
            * BLOCK
    }

    /// Where the stripe ends that has the byte at `position`.
    pub fn stripe_end(self, position: usize) -> usize {
        let stripe = self.unit_rows as usize * self.code.data() * BLOCK;
        (position + 1).next_multiple_of(stripe).min(self.length())
    }

    /// The data shards, and one run of rows, that have all these bytes. There must be some.
    pub fn cover(self, bytes: &Range<usize>) -> (RangeInclusive<u8>, Range<u64>) {
        let ((first, from), (last, to)) = (self.locate(bytes.start), self.locate(bytes.end - 1));
        let stripes = self.stripe_of(from).start..self.stripe_of(to).end;
        if self.stripe_of(from) != self.stripe_of(to) {
            (0..=self.code.data() as u8 - 1, stripes)
        } else {
            (first.0..=last.0, if first == last { from..to + 1 } else { stripes })
        }
    }

    /// The shard and row that hold the byte at `position`, which must be within the segment.
    pub fn locate(self, position: usize) -> (ShardIndex, u64) {
        let (block, k) = ((position / BLOCK) as u64, self.code.data() as u64);
        let Range { start, end } = self.stripe_of(block / k);
        let within = block - start * k;
        (ShardIndex((within / (end - start)) as u8), start + within % (end - start))
    }
}

impl TryFrom<(Code, u32, u32)> for Layout {
    type Error = &'static str;

    fn try_from(
        (code, length, unit_rows): (Code, u32, u32),
    ) -> std::result::Result<Self, Self::Error> {
        let sane = (1..=MAX_SEGMENT).contains(&length) && (1..=1024).contains(&unit_rows);
        sane.then_some(Self { code, length, unit_rows }).ok_or("impossible segment layout")
    }
}

/// What all shards of a segment have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Coding {
    pub volume: VolumeId,
    pub key: SegmentKey,
    pub layout: Layout,
}

impl Coding {
    pub fn from_header(header: &[u8]) -> Option<Self> {
        envelope::unwrap(MAGIC, header).ok().map(|(coding, _)| coding)
    }

    pub fn shard(self, index: ShardIndex) -> Shard {
        let mut identity = [0; HEADER];
        let identity = postcard::to_slice(&(self, index), &mut identity)
            .expect("an identity fits in a header");
        Shard { coding: self, index, seed: crc_fast::crc64_nvme(identity) }
    }
}

/// The identity of one shard: all that it takes to write or verify it.
#[derive(Clone, Copy, Debug)]
pub struct Shard {
    coding: Coding,
    index: ShardIndex,
    seed: u64,
}

impl Shard {
    pub fn name(&self) -> Name {
        Name::Shard(self.coding.key, self.index)
    }

    pub fn header(&self) -> Vec<u8> {
        let mut header = envelope::wrap(MAGIC, &(self.coding, self.index));
        header.resize(HEADER, 0);
        header
    }

    /// Starts the shard on a member. The frames follow in order.
    pub fn create(&self, member: &dyn Member) -> Result<Box<dyn Upload>> {
        let mut upload = member.create(self.name())?;
        upload.write(&self.header())?;
        Ok(upload)
    }

    /// Completes a frame whose block is in place.
    pub fn stamp(&self, row: u64, frame: &mut [u8]) {
        self.stamp_with(checksum(&frame[..BLOCK]), row, frame);
    }

    /// The same, where the block's plain checksum is already known.
    pub fn stamp_with(&self, checksum: u32, row: u64, frame: &mut [u8]) {
        frame[BLOCK..].copy_from_slice(&self.bind(checksum, row));
    }

    pub fn verify<'a>(&self, row: u64, frame: &'a [u8]) -> Option<Verified<'a>> {
        let (block, sum) = frame.split_at_checked(BLOCK)?;
        (sum == self.bind(checksum(block), row)).then_some(Verified(block))
    }

    /// Reads the frames from row `first` on, and fails unless they are all there. They are not yet verified.
    pub fn fetch(&self, member: &dyn Member, first: u64, frames: &mut [u8]) -> Result<()> {
        if member.read(self.name(), frame_offset(first), frames)? < frames.len() {
            return Err(Error::Damaged(format!("{} is too short", self.name())));
        }
        Ok(())
    }

    pub fn damage(&self, row: u64) -> Error {
        Error::Damaged(format!("row {row} of {} fails its checksum", self.name()))
    }

    fn bind(&self, checksum: u32, row: u64) -> [u8; 4] {
        (checksum ^ mix(self.seed.wrapping_add(row)) as u32).to_le_bytes()
    }
}

/// A block that has passed its checksum.
#[derive(Clone, Copy)]
pub struct Verified<'a>(&'a [u8]);

impl Deref for Verified<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0
    }
}

/// A hash of a shard's checksums. The volume records it when the shard is first written, so a
/// rebuilt shard is proved from end to end, whatever arithmetic and links it came through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(u32);

impl Digest {
    /// Takes in the next whole frames.
    pub fn add(&mut self, frames: &[u8]) {
        for &[.., a, b, c, d] in frames.as_chunks::<FRAME>().0 {
            self.0 =
                mix(u64::from(self.0) << 32 | u64::from(u32::from_le_bytes([a, b, c, d]))) as u32;
        }
    }
}

pub fn frame_offset(row: u64) -> u64 {
    HEADER as u64 + row * FRAME as u64
}

/// The finaliser of SplitMix64. It is not linear, so it cannot cancel against a CRC.
fn mix(value: u64) -> u64 {
    let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::member::SegmentId;

    #[test]
    fn every_block_has_one_place() {
        for (k, length) in [(1, 1), (4, 4097), (4, 1 << 20), (3, 2_500_000), (10, 7_000_001)] {
            let layout = Layout::new(Code::new(k, 2).unwrap(), length);
            for position in (0..length).step_by(BLOCK) {
                let (index, row) = layout.locate(position);
                assert!(index.get() < k && row < layout.rows());
                assert_eq!(layout.position(index, row), position);
            }
        }
    }

    #[test]
    fn a_cover_has_every_block_of_its_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let layout = Layout::new(Code::new(random.usize(1..6), 2).unwrap(), 3_000_001);
            let (start, longest) = (random.usize(..3_000_000), 1000 << random.u32(..12));
            let bytes = start..layout.length().min(start + random.usize(1..longest));
            let (shards, rows) = layout.cover(&bytes);
            for position in bytes.clone().step_by(BLOCK).chain([bytes.end - 1]) {
                let (index, row) = layout.locate(position);
                assert!(shards.contains(&index.0) && rows.contains(&row), "{bytes:?}");
            }
        }
    }

    #[test]
    fn a_frame_passes_only_in_its_own_place() {
        let layout = Layout::new(Code::new(2, 1).unwrap(), 100_000);
        let coding = Coding {
            volume: VolumeId([1; 16]),
            key: SegmentKey { id: SegmentId(1), edition: 1 },
            layout,
        };
        let (shard, mut frame) = (coding.shard(ShardIndex(0)), [7; FRAME]);
        shard.stamp(3, &mut frame);
        assert!(shard.verify(3, &frame).is_some());
        assert!(shard.verify(4, &frame).is_none());
        let stale = Coding { key: SegmentKey { edition: 2, ..coding.key }, ..coding };
        let foreign = Coding { volume: VolumeId([2; 16]), ..coding };
        for other in
            [coding.shard(ShardIndex(1)), stale.shard(ShardIndex(0)), foreign.shard(ShardIndex(0))]
        {
            assert!(other.verify(3, &frame).is_none());
        }
        frame[100] ^= 1;
        assert!(shard.verify(3, &frame).is_none());
    }
}
