//! Segments on members: verified reads, writes of whole segments, and deletions.

mod ahead;
mod faults;
mod forgery;
mod garbage;
mod inflate;
mod lateness;
mod loss;
mod read;
mod rediscover;
mod rows;
mod write;

use std::sync::Arc;

use parking_lot::Mutex;

use super::catalog::Catalog;
use super::crypto::BlockCipher;
use super::error::{Error, Result};
use super::membership::Membership;
use super::roots::Roots;
use super::segment::Segment;
use super::settings::Settings;
use crate::code::ShardIndex;
use crate::member;
pub use ahead::Readahead;
use faults::Faults;
use garbage::Deletions;
use inflate::Tables;
pub use rows::Rows;

pub struct SegmentIo {
    settings: Settings,
    membership: Arc<Membership>,
    catalog: Arc<Catalog>,
    roots: Arc<Roots>,
    faults: Arc<Faults>,
    deletions: Deletions,
    tables: Tables,
    editions: Mutex<fastrand::Rng>,
    /// Held while a segment gets its members, so that the next one knows of the room that it takes.
    placing: Mutex<()>,
}

impl SegmentIo {
    pub(super) fn new(
        settings: &Settings,
        membership: Arc<Membership>,
        catalog: Arc<Catalog>,
        roots: Arc<Roots>,
    ) -> Self {
        Self {
            settings: settings.clone(),
            faults: Arc::new(Faults::new(membership.clone(), catalog.clone())),
            deletions: Deletions::default(),
            tables: Tables::default(),
            placing: Mutex::default(),
            editions: Mutex::new(fastrand::Rng::with_seed(settings.seed).fork()),
            membership,
            catalog,
            roots,
        }
    }

    /// Takes note of a shard that could not be read, so that reads avoid it and repair rewrites it.
    pub fn read_failed(&self, segment: &Segment, index: ShardIndex, error: member::Error) {
        self.faults.read_failed(segment, index, error);
    }

    /// `None` unless the segment is encrypted.
    fn cipher(&self, segment: &Segment) -> Result<Option<BlockCipher>> {
        match (self.settings.keyring.key(), segment.packing().encrypted) {
            (Some(key), Some(encrypted)) => {
                Ok(Some(BlockCipher::new(key, segment.id(), &encrypted)))
            }
            (None, None) => Ok(None),
            _ => Err(Error::corrupt("a segment is not encrypted as the volume is")),
        }
    }
}
