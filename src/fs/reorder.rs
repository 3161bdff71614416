//! Puts a large file that was written out of order in order, once it is quiet: region by region,
//! and only as far as its credit goes.

use std::collections::BTreeMap;
use std::time::Duration;

use super::credit::{self, REGION};
use super::extent::{self, Extent};
use super::{Filesystem, Ino, Inode, Result, keys};
use crate::pool;

/// How long nothing must have been written.
pub(super) const QUIET: Duration = Duration::from_secs(10);

/// The same for a file with holes, which may be a download that has paused.
const QUIET_WITH_HOLES: Duration = Duration::from_hours(24);

/// Until the old segments die it takes twice the room, so it waits while less than this percentage is free.
const LEAST_FREE: u64 = 10;

/// A run of bytes is short below this part of a segment.
const SHORT_RUN: u64 = 8;

/// The files that may be out of order.
#[derive(Default)]
pub(super) struct Unsettled {
    files: BTreeMap<Ino, Pending>,
    /// Whether those of earlier mounts are among them.
    loaded: bool,
}

#[derive(Clone, Copy, PartialEq)]
struct Pending {
    written_at: Duration,
    quiet: Duration,
    /// The regions before this one have been seen to.
    region: u64,
}

impl Unsettled {
    pub fn note(&mut self, ino: Ino, now: Duration) {
        self.files.insert(ino, Pending { written_at: now, quiet: QUIET, region: 0 });
    }

    pub fn contains(&self, ino: Ino) -> bool {
        self.files.contains_key(&ino)
    }

    fn due(&self, now: Duration) -> Option<(Ino, Pending)> {
        let mut files = self.files.iter().map(|(&ino, &pending)| (ino, pending));
        files.find(|(_, pending)| now >= pending.written_at + pending.quiet)
    }

    /// Unless the file has been written since it was `seen`.
    fn advance(&mut self, ino: Ino, seen: Pending, next: Option<Pending>) {
        if self.files.get(&ino) == Some(&seen) {
            self.files.remove(&ino);
            self.files.extend(next.map(|next| (ino, next)));
        }
    }
}

impl Filesystem {
    /// Sees to one region, if one is due. True if there may be another.
    pub fn reorder(&self) -> Result<bool> {
        self.load_unsettled()?;
        let Some((ino, pending)) = self.unsettled.lock().due(self.steady()) else {
            return Ok(false);
        };
        if !self.writes_whole_segments() || self.store.has_less_free_than(LEAST_FREE) {
            return Ok(false);
        }
        let next = match self.reorder_next(ino, pending) {
            Err(super::Error::Storage(pool::Error::Full)) => return Ok(false),
            next => next,
        };
        // A file that fails must not hold up the others. The next write or mount tries it again.
        self.unsettled.lock().advance(ino, pending, next.as_ref().ok().copied().flatten());
        next.map(|_| true)
    }

    /// Whether the file is likely to be put in order once its holes are filled.
    pub(super) fn awaits_order(&self, ino: Ino) -> bool {
        let has_holes = |inode: Inode| inode.stored < inode.size;
        let is_unsettled = self.unsettled.lock().contains(ino);
        is_unsettled && self.store.read(|view| Inode::load(view, ino)).is_ok_and(has_holes)
    }

    pub(super) fn load_unsettled(&self) -> Result<()> {
        let mut from = Some(Ino(0)).filter(|_| !self.unsettled.lock().loaded);
        while let Some(ino) = from {
            let found = self.store.read(|view| credit::next(view, ino, 0))?.map(|it| it.0);
            found.into_iter().for_each(|ino| self.unsettled.lock().note(ino, self.steady()));
            from = found.and_then(|ino| ino.0.checked_add(1)).map(Ino);
        }
        self.unsettled.lock().loaded = true;
        Ok(())
    }

    /// What is left to do for the file afterwards.
    fn reorder_next(&self, ino: Ino, pending: Pending) -> Result<Option<Pending>> {
        let (inode, next) = self.store.read(|view| -> Result<_> {
            Ok((view.get::<Inode>(&keys::inode(ino))?, credit::next(view, ino, pending.region)?))
        })?;
        let Some((_, region, credit)) = next.filter(|next| next.0 == ino) else { return Ok(None) };
        let (size, stored) = inode.map_or((0, 0), |inode| (inode.size, inode.stored));
        if stored < size && pending.quiet < QUIET_WITH_HOLES {
            return Ok(Some(Pending { quiet: QUIET_WITH_HOLES, ..pending }));
        }
        let start = region.saturating_mul(REGION).min(size);
        let range = start..size.min(start + REGION);
        let rest = region.checked_add(1).map(|region| Pending { region, ..pending });
        if stored >= size && !credit::covers(credit, range.end - range.start) {
            return Ok(rest);
        }
        let mut extents: Vec<Extent> = self.store.read(|view| {
            let whole = extent::overlapping(view, ino, range.clone());
            whole.filter_map(|it| it.map(|it| it.within(&range)).transpose()).collect::<Result<_>>()
        })?;
        extents.retain(|extent| !self.store.is_shared(extent.span.segment));
        let bytes = extents.iter().map(|extent| u64::from(extent.span.length)).sum();
        let is_scattered = self.is_scattered(&extents, bytes);
        if is_scattered && credit::covers(credit, bytes) {
            self.store.admit(bytes)?;
            self.relocate(&extents.into_iter().map(|extent| (ino, extent)).collect::<Vec<_>>())?;
        } else if !is_scattered {
            self.store.write(|txn| credit::spend(txn, ino, region, credit))?;
        }
        Ok(rest)
    }

    fn is_scattered(&self, extents: &[Extent], bytes: u64) -> bool {
        let short = (self.pool().placement().segment_bytes() as u64).min(REGION) / SHORT_RUN;
        let runs = extents.chunk_by(|a, b| a.is_continued_by(*b));
        let lengths = runs.map(|run| run.iter().map(|it| u64::from(it.span.length)).sum::<u64>());
        let (count, short_bytes) = lengths
            .filter(|&length| length < short)
            .fold((0, 0), |(count, sum), length| (count + 1, sum + length));
        // A few short runs at the ends cost less than a rewrite.
        count > 2 + bytes / short / 2 && short_bytes > bytes / 4
    }
}
