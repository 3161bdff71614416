//! Where a segment's shards are, and what is known to be wrong with them.

use std::ops::{BitOr, Sub};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::error::{Error, Result};
use super::packing::Packing;
use crate::code::{Code, ShardIndex};
use crate::member::shard::{Coding, Digest, Layout};
use crate::member::{MemberId, Name, SegmentId, SegmentKey, VolumeId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShardSet(u64);

/// A segment as it is stored in metadata.
#[derive(Clone, Debug, PartialEq)]
pub struct SegmentRecord {
    pub key: SegmentKey,
    pub layout: Layout,
    /// By shard index.
    pub shards: Vec<(MemberId, Digest)>,
    pub suspect: ShardSet,
    pub lacking_since: u64,
    pub packing: Packing,
}

/// Records stand in lists, so they cannot simply grow. This bit among the suspect shards says that
/// the packing follows.
const PACKED: u64 = 1 << 63;

/// What a segment holds. A root lists those of the tree, and the tree all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SegmentClass {
    Data,
    Metadata,
}

/// Once it is in the catalog, its marks change only through that.
#[derive(Debug)]
pub struct Segment {
    pub coding: Coding,
    pub class: SegmentClass,
    shards: Box<[(MemberId, Digest)]>,
    /// Boxed, since the catalog is large and many volumes need none.
    packing: Option<Box<Packing>>,
    /// Not in its member's listing. The next listing may take that back.
    missing: AtomicU64,
    /// Failed a read or a write. Only writing it again takes that back.
    suspect: AtomicU64,
    /// When its repair was first held back, in seconds since 1970, or zero.
    lacking_since: AtomicU64,
    /// Some row could not be decoded at the last try.
    unrecoverable: AtomicBool,
}

impl Segment {
    pub fn new(volume: VolumeId, class: SegmentClass, record: SegmentRecord) -> Result<Self> {
        let SegmentRecord { key, layout, shards, suspect, lacking_since, packing } = record;
        if shards.len() != layout.code().shards() || suspect.0 >> shards.len() != 0 {
            return Err(Error::corrupt(format!(
                "segment {} has the wrong number of shards",
                key.id
            )));
        } else if !packing.suits(layout) {
            return Err(Error::corrupt(format!("segment {} has an impossible length", key.id)));
        }
        Ok(Self {
            packing: (packing != Packing::default()).then(|| packing.into()),
            coding: Coding { volume, key, layout },
            class,
            shards: shards.into(),
            missing: AtomicU64::new(0),
            suspect: AtomicU64::new(suspect.0),
            lacking_since: AtomicU64::new(lacking_since),
            unrecoverable: AtomicBool::new(false),
        })
    }

    pub fn record(&self) -> SegmentRecord {
        let Coding { key, layout, .. } = self.coding;
        SegmentRecord {
            key,
            layout,
            shards: self.shards.to_vec(),
            suspect: self.suspect(),
            lacking_since: self.lacking_since.load(Relaxed),
            packing: self.packing(),
        }
    }

    /// The same segment with some shards on other members, where they count as good.
    pub fn moved(&self, moves: &[(ShardIndex, MemberId)]) -> Self {
        let mut shards = self.shards.clone();
        for &(index, member) in moves {
            // Only one of the two would be found there, and the other deleted as a stray.
            let is_free = self.index_on(member).is_none() && shards.iter().all(|it| it.0 != member);
            assert!(is_free, "a member gets a second shard of segment {}", self.id());
            shards[index.get()].0 = member;
        }
        let moved: ShardSet = moves.iter().map(|&(index, _)| index).collect();
        Self {
            coding: self.coding,
            class: self.class,
            packing: self.packing.clone(),
            shards,
            missing: AtomicU64::new((self.missing() - moved).0),
            suspect: AtomicU64::new((self.suspect() - moved).0),
            lacking_since: AtomicU64::new(self.lacking_since.load(Relaxed)),
            unrecoverable: AtomicBool::new(self.unrecoverable.load(Relaxed)),
        }
    }

    pub fn id(&self) -> SegmentId {
        self.coding.key.id
    }

    pub fn code(&self) -> Code {
        self.layout().code()
    }

    pub fn layout(&self) -> Layout {
        self.coding.layout
    }

    pub fn packing(&self) -> Packing {
        self.packing.as_deref().copied().unwrap_or_default()
    }

    /// Of the bytes that spans refer to. The layout has that of the coded ones.
    pub fn length(&self) -> usize {
        self.packing().length(self.layout())
    }

    /// That, less the dead bytes which have been cleaned away.
    pub fn filled(&self) -> usize {
        self.packing().compressed.map_or(self.length(), |compressed| compressed.filled as usize)
    }

    /// All its shards together.
    pub fn raw_bytes(&self) -> u64 {
        self.layout().raw_bytes()
    }

    pub fn name(&self, index: ShardIndex) -> Name {
        Name::Shard(self.coding.key, index)
    }

    pub fn member(&self, index: ShardIndex) -> MemberId {
        self.shards[index.get()].0
    }

    pub fn digest(&self, index: ShardIndex) -> Digest {
        self.shards[index.get()].1
    }

    pub fn placement(&self) -> impl Iterator<Item = (ShardIndex, MemberId)> {
        self.code().indexes().zip(self.shards.iter().map(|&(member, _)| member))
    }

    /// The shards whose members pass `test`.
    pub fn shards_on(&self, test: impl Fn(MemberId) -> bool) -> ShardSet {
        self.placement().filter(|&(_, member)| test(member)).map(|(index, _)| index).collect()
    }

    pub fn index_on(&self, member: MemberId) -> Option<ShardIndex> {
        self.placement().find(|&(_, holder)| holder == member).map(|(index, _)| index)
    }

    pub fn missing(&self) -> ShardSet {
        ShardSet(self.missing.load(Relaxed))
    }

    pub fn suspect(&self) -> ShardSet {
        ShardSet(self.suspect.load(Relaxed))
    }

    pub fn is_unrecoverable(&self) -> bool {
        self.unrecoverable.load(Relaxed)
    }

    /// When its repair was first held back, if it is.
    pub fn lacking_since(&self) -> Option<u64> {
        Some(self.lacking_since.load(Relaxed)).filter(|&since| since > 0)
    }

    /// It is not stored, so each mount tries again.
    pub(super) fn set_unrecoverable(&self, unrecoverable: bool) {
        self.unrecoverable.store(unrecoverable, Relaxed);
    }

    pub(super) fn set_lacking_since(&self, seconds: Option<u64>) {
        self.lacking_since.store(seconds.unwrap_or(0), Relaxed);
    }

    /// These return whether anything changed.
    pub(super) fn set_missing(&self, index: ShardIndex, missing: bool) -> bool {
        set(&self.missing, index, missing)
    }

    pub(super) fn set_suspect(&self, index: ShardIndex, suspect: bool) -> bool {
        set(&self.suspect, index, suspect)
    }
}

impl Serialize for SegmentRecord {
    fn serialize<S: Serializer>(&self, out: S) -> std::result::Result<S::Ok, S::Error> {
        let Self { key, layout, shards, suspect, lacking_since, packing } = self;
        match *packing == Packing::default() {
            true => (key, layout, shards, suspect, lacking_since).serialize(out),
            false => {
                (key, layout, shards, suspect.0 | PACKED, lacking_since, packing).serialize(out)
            }
        }
    }
}

impl<'de> Deserialize<'de> for SegmentRecord {
    fn deserialize<D: Deserializer<'de>>(from: D) -> std::result::Result<Self, D::Error> {
        struct Parts;

        impl<'de> Visitor<'de> for Parts {
            type Value = SegmentRecord;

            fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                out.write_str("a segment")
            }

            fn visit_seq<A: SeqAccess<'de>>(
                self,
                mut parts: A,
            ) -> std::result::Result<SegmentRecord, A::Error> {
                let short = || de::Error::invalid_length(0, &self);
                let (key, layout, shards, ShardSet(bits), lacking_since) =
                    parts.next_element()?.ok_or_else(short)?;
                let packing = match bits & PACKED {
                    0 => Packing::default(),
                    _ => parts.next_element()?.ok_or_else(short)?,
                };
                let suspect = ShardSet(bits & !PACKED);
                Ok(SegmentRecord { key, layout, shards, suspect, lacking_since, packing })
            }
        }

        from.deserialize_tuple(2, Parts)
    }
}

fn set(bits: &AtomicU64, index: ShardIndex, on: bool) -> bool {
    let bit = 1 << index.0;
    let old = if on { bits.fetch_or(bit, Relaxed) } else { bits.fetch_and(!bit, Relaxed) };
    (old & bit != 0) != on
}

impl ShardSet {
    pub fn contains(self, index: ShardIndex) -> bool {
        self.0 >> index.0 & 1 == 1
    }

    pub fn insert(&mut self, index: ShardIndex) {
        self.0 |= 1 << index.0;
    }

    pub fn remove(&mut self, index: ShardIndex) {
        self.0 &= !(1 << index.0);
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = ShardIndex> {
        (0..(u64::BITS - self.0.leading_zeros()) as u8)
            .map(ShardIndex)
            .filter(move |&index| self.contains(index))
    }
}

impl FromIterator<ShardIndex> for ShardSet {
    fn from_iter<I: IntoIterator<Item = ShardIndex>>(indexes: I) -> Self {
        Self(indexes.into_iter().fold(0, |bits, index| bits | 1 << index.0))
    }
}

impl From<ShardIndex> for ShardSet {
    fn from(index: ShardIndex) -> Self {
        Self(1 << index.0)
    }
}

impl BitOr for ShardSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Sub for ShardSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}
