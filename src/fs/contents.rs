//! Reads and changes the bytes of a file.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::extent::{self, Extent};
use super::{Error, Filesystem, Ino, Inode, Result, credit, xattr};
use crate::pool::Readahead;
use crate::store::{Pinned, Txn, View};

pub(super) const MAX_SIZE: u64 = i64::MAX as u64;

/// A window of a file is written again whole when it has too many extents, so tiny writes cannot
/// make reads slower without bound.
pub(super) const WINDOW: u64 = 64 << 10;
pub(super) const MOST_EXTENTS: usize = 48;

/// Longer writes seldom crowd a window, and leave enough garbage for compaction to join them.
const TINY_WRITE: usize = 2 * WINDOW as usize / MOST_EXTENTS;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Allocation {
    /// Checks that the space is there now. A log cannot set it aside for one file.
    Allocate,
    /// Makes the range a hole.
    Zero,
}

/// How a change to a file's bytes arrives, which decides what else it changes.
#[derive(Clone, Copy)]
enum Arrival {
    /// While the program waits.
    Direct { drop_setid: bool },
    /// From a cache, some time after the program made it.
    Late { set_times: bool },
}

impl Filesystem {
    /// Returns fewer bytes than `out` takes only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, out: &mut [u8]) -> Result<usize> {
        let (size, length, pieces) = self.read_at(ino, |view, ino| {
            let size = Inode::load_file(view, ino)?.size;
            let length = size.saturating_sub(offset).min(out.len() as u64);
            Ok((size, length as usize, pin(view, ino, offset..offset + length)?))
        })?;
        let ahead = self.ahead_of(ino, offset..offset + length as u64, size, &pieces);
        self.fill(&pieces, &ahead, offset, &mut out[..length])?;
        Ok(length)
    }

    /// With `drop_setid` the writer is one whose writes cost a file its setuid and setgid bits.
    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], drop_setid: bool) -> Result<()> {
        self.put(ino, offset, bytes, Arrival::Direct { drop_setid })
    }

    /// Takes bytes that a cache has held. The file keeps its privileges, which it may have been
    /// given since. `set_times` is for a cache that does not keep the times itself.
    pub fn write_back(&self, ino: Ino, offset: u64, bytes: &[u8], set_times: bool) -> Result<()> {
        self.put(ino, offset, bytes, Arrival::Late { set_times })
    }

    fn put(&self, ino: Ino, offset: u64, bytes: &[u8], arrival: Arrival) -> Result<()> {
        ino.check_live()?;
        let end = end_of(offset, bytes.len() as u64)?;
        if bytes.is_empty() {
            return Ok(());
        }
        self.admit(bytes.len() as u64)?;
        let start = offset - offset % WINDOW;
        let (is_crowded, is_large) = self.edit(ino, arrival, |txn, inode| {
            // A cache that keeps the times holds any write, and was let in when the file was opened.
            if !matches!(arrival, Arrival::Late { set_times: false }) {
                inode.protection.check(offset >= inode.size)?;
            }
            let mut window = extent::overlapping(&txn.view(), ino, start..start + WINDOW);
            let is_crowded = bytes.len() < TINY_WRITE && window.nth(MOST_EXTENTS - 2).is_some();
            drop(window);
            let is_large = credit::earn(txn, ino, inode, offset, bytes.len() as u64)?;
            extent::write(txn, ino, inode, offset, bytes)?;
            inode.size = inode.size.max(end);
            Ok((is_crowded, is_large))
        })?;
        let now = self.steady();
        *self.written_at.lock() = now;
        self.written_bytes.fetch_add(bytes.len() as u64, Relaxed);
        if is_large {
            self.unsettled.lock().note(ino, now);
        }
        // A neighbour that cannot be read is no reason to refuse the write.
        if is_crowded && let Err(error) = self.defragment(ino, start) {
            log::debug!("inode {} stays in pieces at {start}: {error}", ino.0);
        }
        Ok(())
    }

    pub fn allocate(
        &self,
        ino: Ino,
        offset: u64,
        length: u64,
        how: Allocation,
        keep_size: bool,
        drop_setid: bool,
    ) -> Result<()> {
        let (mut start, end) = (offset, end_of(offset, length)?);
        if how == Allocation::Allocate {
            let inode = self.attributes(ino)?;
            let holes = inode.size.max(end).saturating_sub(inode.stored);
            if length.min(holes) > self.store.used_and_free().1 {
                return Err(crate::pool::Error::Full.into());
            }
        }
        while start < end {
            start = self.edit(ino, Arrival::Direct { drop_setid }, |txn, inode| {
                inode.protection.check(how == Allocation::Allocate)?;
                inode.size = if keep_size { inode.size } else { inode.size.max(end) };
                if how == Allocation::Zero {
                    extent::punch(txn, ino, inode, start..end)
                } else {
                    Ok(end)
                }
            })?;
        }
        Ok(())
    }

    /// The first offset from `offset` on that holds data.
    pub fn seek_data(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.read_at(ino, |view, ino| {
            let first =
                extent::overlapping(view, ino, offset..Inode::load_file(view, ino)?.size).next();
            Ok(first.ok_or(Error::PastEnd)??.start.max(offset))
        })
    }

    /// The first offset from `offset` on that is in a hole. The end of the file is one.
    pub fn seek_hole(&self, ino: Ino, from: u64) -> Result<u64> {
        // A view that runs again goes on from here.
        let mut offset = from;
        self.read_at(ino, |view, ino| {
            let size = Inode::load_file(view, ino)?.size;
            if from >= size {
                return Err(Error::PastEnd);
            }
            for extent in extent::overlapping(view, ino, offset..size) {
                match extent? {
                    extent if extent.start <= offset => offset = extent.end(),
                    _ => break,
                }
            }
            Ok(offset.min(size))
        })
    }

    /// Runs a change to a file's bytes, with its effects on times and privileges.
    fn edit<T>(
        &self,
        ino: Ino,
        arrival: Arrival,
        mut change: impl FnMut(&mut Txn<'_>, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        let now = self.now();
        self.update(ino, |txn, inode| {
            inode.require_file()?;
            let result = change(txn, inode)?;
            match arrival {
                Arrival::Direct { drop_setid } => {
                    inode.modified(now);
                    xattr::drop_capability(txn, ino, inode)?;
                    if drop_setid {
                        inode.drop_setid();
                    }
                }
                Arrival::Late { set_times: true } => inode.modified(now),
                Arrival::Late { set_times: false } => {}
            }
            Ok(result)
        })
    }

    /// Loads an inode, changes it and saves it. An unfinished truncation is finished first, so that
    /// bytes which were cut off cannot come back.
    pub(super) fn update<T>(
        &self,
        ino: Ino,
        mut change: impl FnMut(&mut Txn<'_>, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        ino.check_live()?;
        loop {
            let done = self.store.write(|txn| {
                let mut inode = Inode::load(&txn.view(), ino)?;
                if inode.untrimmed {
                    return Ok::<_, Error>(None);
                }
                let result = change(txn, &mut inode)?;
                inode.save(txn, ino);
                Ok(Some(result))
            })?;
            match done {
                Some(result) => return Ok(result),
                None => self.finish(ino)?,
            }
        }
    }

    fn defragment(&self, ino: Ino, start: u64) -> Result<()> {
        let pin_window = |view: &View<'_>, inode: &Inode| {
            let end = inode.size.clamp(start, start + WINDOW);
            let pieces = pin(view, ino, start..end)?;
            let extents: Vec<_> = pieces.iter().map(|(extent, _)| *extent).collect();
            Ok::<_, Error>(((end, extents), pieces))
        };
        let (seen, pieces) = self.store.read(|view| pin_window(view, &Inode::load(view, ino)?))?;
        let mut bytes = vec![0; (seen.0 - start) as usize];
        self.fill(&pieces, &[], start, &mut bytes)?;
        self.update(ino, |txn, inode| {
            // Another call may have changed the window while it was read.
            let is_current = pin_window(&txn.view(), inode)?.0 == seen;
            if is_current { extent::write(txn, ino, inode, start, &bytes) } else { Ok(()) }
        })
    }

    /// Reads `pieces` into `out`, which starts at `offset` of the file, and zeroes the holes.
    fn fill(
        &self,
        pieces: &[(Extent, Pinned)],
        ahead: &[Arc<Readahead>],
        offset: u64,
        out: &mut [u8],
    ) -> Result<()> {
        let mut filled = 0;
        for (extent, pinned) in pieces {
            let (start, end) = ((extent.start - offset) as usize, (extent.end() - offset) as usize);
            out[filled.min(start)..start].fill(0);
            pinned.read(self.pool(), ahead, &mut out[start..end])?;
            filled = end;
        }
        out[filled..].fill(0);
        Ok(())
    }
}

fn pin(view: &View<'_>, ino: Ino, range: Range<u64>) -> Result<Vec<(Extent, Pinned)>> {
    let mut pieces = Vec::new();
    for extent in extent::overlapping(view, ino, range.clone()) {
        if let Some(part) = extent?.within(&range) {
            pieces.push((part, view.pin(part.span)?));
        }
    }
    Ok(pieces)
}

fn end_of(offset: u64, length: u64) -> Result<u64> {
    offset.checked_add(length).filter(|&end| end <= MAX_SIZE).ok_or(Error::TooLarge)
}
