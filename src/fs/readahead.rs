//! Reads ahead of streams: turns the next part of a file into long runs of its segments.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use super::extent::{self, Extent};
use super::{Filesystem, Ino, Result};
use crate::member::queue::Purpose;
use crate::pool::{Pool, Readahead, Segment};
use crate::store::{Pinned, Span, View};
use crate::system::memory;

/// The extents in one part of a file that is read ahead.
const MOST_EXTENTS: usize = 128;

/// A disk passes over a gap of this size in a segment sooner than it seeks.
const GAP: u32 = 1 << 20;

/// How much of the page cache all streams may fill ahead of themselves.
static PAGE_CACHE: LazyLock<u64> = LazyLock::new(|| (memory::total_bytes() / 8).min(2 << 30));

impl Filesystem {
    /// Takes note of a read of these `pieces`, and returns what is being fetched for them.
    pub(super) fn ahead_of(
        &self,
        ino: Ino,
        read: Range<u64>,
        size: u64,
        pieces: &[(Extent, Pinned)],
    ) -> Vec<Arc<Readahead>> {
        let (pool, mut sealed) = (self.pool(), pieces.iter().filter_map(|it| sealed(&it.1)));
        let Some((segment, _)) = sealed.next() else { return Vec::new() };
        let Some(stream) = self.streams.note(ino, &read, size, self.steady()) else {
            // One round trip is enough for all the pieces. On a disk they would wait behind long runs.
            let is_far = sealed.next().is_some() && !pool.io.has_page_cache(segment);
            let pieces = pieces.iter().filter(|_| is_far).map(|piece| &piece.1);
            return read_ahead(pool, pieces).unwrap_or_default();
        };
        let is_local = pool.io.has_page_cache(segment);
        let memory = if is_local { *PAGE_CACHE } else { Purpose::User.memory() as u64 };
        let mut ahead = stream.ahead.lock();
        while let Some(part) = stream.next(&ahead, &read, memory).filter(|part| part.start < size) {
            // What fails here is for the read itself to meet and report.
            let Ok((end, pieces)) = self.read_at(ino, |view, ino| pin_part(view, ino, &part))
            else {
                break;
            };
            let Some(fetches) = read_ahead(pool, pieces.iter()) else { break };
            ahead.all().for_each(|earlier| pool.io.review(earlier));
            ahead.push(part.start..end, fetches);
        }
        ahead.covering(&read)
    }

    pub fn expire_streams(&self) {
        self.streams.expire(self.steady());
    }
}

/// Starts to fetch these pieces, with those that lie together as one. `None` if it cannot now.
pub fn read_ahead<'a>(
    pool: &Pool,
    pieces: impl Iterator<Item = &'a Pinned>,
) -> Option<Vec<Arc<Readahead>>> {
    let mut pieces: Vec<_> = pieces.filter_map(sealed).collect();
    pieces.sort_by_key(|&(_, span)| span);
    let lie_together = |(segment, a): &(&Segment, Span), (_, b): &(&Segment, Span)| {
        let gap = b.offset.saturating_sub(a.end());
        a.segment == b.segment && (gap == 0 || (gap <= GAP && pool.io.has_page_cache(segment)))
    };
    let fetch = |run: &[(&Segment, Span)]| {
        let ((segment, first), (_, last)) = (run[0], run[run.len() - 1]);
        pool.io.read_ahead(segment, first.offset as usize..last.end() as usize)
    };
    pieces.chunk_by(lie_together).map(fetch).collect()
}

fn sealed(pinned: &Pinned) -> Option<(&Segment, Span)> {
    match pinned {
        Pinned::Sealed(segment, span) => Some((segment, *span)),
        Pinned::InMemory(..) => None,
    }
}

/// The pieces of about this part of a file, and where they end. That is at the end of a stripe if
/// their extent goes on, so that the next part shares no row with them.
fn pin_part(view: &View<'_>, ino: Ino, part: &Range<u64>) -> Result<(u64, Vec<Pinned>)> {
    let (mut pieces, mut end) = (Vec::new(), part.end);
    for extent in extent::overlapping(view, ino, part.clone()) {
        let extent = extent?;
        if pieces.len() == MOST_EXTENTS {
            return Ok((extent.start, pieces));
        }
        if let Some(last) = extent.within(part).filter(|_| extent.end() > part.end)
            && let Pinned::Sealed(segment, span) = view.pin(last.span)?
        {
            let stripe_end =
                segment.packing().stripe_end(segment.layout(), span.end() as usize - 1);
            end = extent.end().min(end + (stripe_end as u64).saturating_sub(span.end().into()));
        }
        if let Some(piece) = extent.within(&(part.start..end)) {
            pieces.push(view.pin(piece.span)?);
        }
    }
    Ok((end, pieces))
}
