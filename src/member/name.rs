//! The names of the objects that a member keeps.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Epoch;
use crate::code::ShardIndex;

/// What metadata calls a segment. It stays the same when the segment is moved or recoded.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub struct SegmentId(pub u64);

/// One coding of a segment. The edition is drawn at random each time, so no key is used twice,
/// even where a crash has taken back the counter of ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SegmentKey {
    pub id: SegmentId,
    pub edition: u64,
}

/// Names a root, and the journal that continues from it. A later root has a greater one.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub struct JournalId {
    pub epoch: Epoch,
    pub checkpoint: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Name {
    Root,
    Journal(JournalId),
    Shard(SegmentKey, ShardIndex),
}

impl Name {
    /// The inverse of `to_string`, for exactly the strings that it makes.
    pub fn parse(text: &str) -> Option<Self> {
        if let Some(stem) = text.strip_suffix(".shard") {
            let (id, rest) = stem.split_once('-')?;
            let (edition, index) = rest.split_once('-')?;
            let key = SegmentKey {
                id: SegmentId(number(id, 16, 10)?),
                edition: number(edition, 16, 16)?,
            };
            Some(Self::Shard(key, ShardIndex(number(index, 10, 1)?.try_into().ok()?)))
        } else if let Some(stem) = text.strip_suffix(".journal") {
            let (epoch, checkpoint) = stem.split_once('-')?;
            let (epoch, checkpoint) = (Epoch(number(epoch, 16, 16)?), number(checkpoint, 16, 8)?);
            Some(Self::Journal(JournalId { epoch, checkpoint }))
        } else {
            (text == "root").then_some(Self::Root)
        }
    }

    pub fn segment(self) -> Option<SegmentId> {
        match self {
            Self::Shard(key, _) => Some(key.id),
            Self::Root | Self::Journal(_) => None,
        }
    }
}

/// A number in lower case, with zeros in front only to fill `width`.
pub(super) fn number(digits: &str, radix: u32, width: usize) -> Option<u64> {
    let fits = digits.len() == width || (digits.len() > width && !digits.starts_with('0'));
    let is_plain = digits.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    u64::from_str_radix(digits, radix).ok().filter(|_| fits && is_plain)
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Root => write!(f, "root"),
            Self::Journal(id) => write!(f, "{:016x}-{:08x}.journal", id.epoch.0, id.checkpoint),
            Self::Shard(key, index) => {
                write!(f, "{:010x}-{:016x}-{}.shard", key.id.0, key.edition, index.0)
            }
        }
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.0)
    }
}
