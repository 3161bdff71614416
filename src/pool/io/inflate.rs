//! Reads of compressed segments, and the cache of their tables.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::{Readahead, SegmentIo};
use crate::member::SegmentKey;
use crate::pool::compression::{Compressed, Table};
use crate::pool::error::Result;
use crate::pool::segment::Segment;
use crate::system::Buffer;

/// That of a full segment takes 8 KiB.
const CACHED_TABLES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

pub struct Tables(Mutex<LruCache<SegmentKey, Arc<Table>>>);

impl Default for Tables {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(CACHED_TABLES)))
    }
}

impl SegmentIo {
    pub(super) fn inflate(
        &self,
        ahead: &[Arc<Readahead>],
        (segment, compressed): (&Segment, Compressed),
        offset: usize,
        out: &mut [u8],
    ) -> Result<()> {
        let table = self.table(segment, compressed)?;
        let place = table.locate(&(offset..offset + out.len()));
        let mut chunks = Buffer::new(place.len());
        self.read_payload(ahead, segment, place.start, &mut chunks)?;
        table.inflate(&chunks, segment.length(), offset, out)
    }

    pub(super) fn table(&self, segment: &Segment, compressed: Compressed) -> Result<Arc<Table>> {
        if let Some(table) = self.tables.0.lock().get(&segment.coding.key) {
            return Ok(table.clone());
        }
        let (payload, mut bytes) =
            (segment.packing().payload_length(segment.layout()), vec![0; compressed.table_bytes()]);
        self.read_payload(&[], segment, 0, &mut bytes)
            .or_else(|_| self.read_payload(&[], segment, payload - bytes.len(), &mut bytes))?;
        let table = Arc::new(Table::parse(&bytes, payload)?);
        self.tables.0.lock().put(segment.coding.key, table.clone());
        Ok(table)
    }
}
