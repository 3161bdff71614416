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
        let hex = |digits: &str| u64::from_str_radix(digits, 16).ok();
        let name = match text.split(['-', '.']).collect::<Vec<_>>()[..] {
            ["root"] => Self::Root,
            [epoch, checkpoint, "journal"] => {
                Self::Journal(JournalId { epoch: Epoch(hex(epoch)?), checkpoint: hex(checkpoint)? })
            }
            [id, edition, index, "shard"] => Self::Shard(
                SegmentKey { id: SegmentId(hex(id)?), edition: hex(edition)? },
                ShardIndex(index.parse().ok()?),
            ),
            _ => return None,
        };
        (name.to_string() == text).then_some(name)
    }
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
