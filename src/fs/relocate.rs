//! Moves bytes of files into new segments, in the order given. Compaction and reordering share it.

use super::credit::{self, REGION};
use super::extent::{self, Extent};
use super::readahead::read_ahead;
use super::{Filesystem, Ino, Inode, Result, keys};
use crate::store::{Pinned, Span, Txn};

/// The pieces in one new segment. They are linked with no checkpoint in between to free memory.
pub const MOST_PIECES: usize = if cfg!(test) { 64 } else { 32_768 };

/// The pieces that are read ahead together.
const PIECES_AT_ONCE: usize = 1024;

/// The most that one damaged row keeps from moving.
const PIECE: u64 = 1 << 20;

impl Filesystem {
    /// What cannot be read stays where it is, and so does what changes meanwhile.
    pub(super) fn relocate(&self, extents: &[(Ino, Extent)]) -> Result<()> {
        // Segments of equal length, so that the last is not short.
        let total: u64 = extents.iter().map(|(_, extent)| u64::from(extent.span.length)).sum();
        let segments = total.div_ceil(self.pool().placement().segment_bytes() as u64);
        let length = total.div_ceil(segments.max(1));
        let (mut batch, mut room) = (Vec::new(), length);
        for &(ino, extent) in extents {
            let mut start = extent.start;
            while let Some(piece) = extent.within(&(start..start + room.min(PIECE))) {
                batch.push((ino, piece));
                (start, room) = (piece.end(), room - u64::from(piece.span.length));
                if room == 0 || batch.len() == MOST_PIECES {
                    self.relocate_batch(&std::mem::take(&mut batch))?;
                    room = length;
                }
            }
        }
        self.relocate_batch(&batch)
    }

    fn relocate_batch(&self, pieces: &[(Ino, Extent)]) -> Result<()> {
        let (bytes, moved) = self.gather(pieces);
        if bytes.is_empty() {
            return Ok(());
        }
        // They must not grow, even if compression has since been turned off.
        let level = |(_, old): &(Ino, Extent)| {
            Some(self.pool().catalog.get(old.span.segment)?.packing().compressed?.level)
        };
        let (staged, mut offset) =
            (self.store.stage(bytes, moved.iter().filter_map(level).max())?, 0);
        for (ino, old) in moved {
            let new = Span { segment: staged.segment, offset, length: old.span.length };
            // A snapshot may have been taken meanwhile, and none can be now.
            if !self.store.is_shared(old.span.segment) {
                staged.write(|txn| redirect(txn, ino, old, new))?;
            }
            offset = new.end();
        }
        Ok(())
    }

    /// The bytes of those pieces that can be read, in a row, and which pieces they are.
    fn gather(&self, pieces: &[(Ino, Extent)]) -> (Vec<u8>, Vec<(Ino, Extent)>) {
        let places = pieces.iter().scan(0, |end, (_, extent)| {
            let start = std::mem::replace(end, *end + extent.span.length as usize);
            Some(start..*end)
        });
        let places: Vec<_> = places.collect();
        let mut bytes = vec![0; places.last().map_or(0, |last| last.end)];
        let (mut order, mut is_read): (Vec<_>, _) =
            ((0..pieces.len()).collect(), vec![false; pieces.len()]);
        order.sort_by_key(|&at| pieces[at].1.span);
        for some in order.chunks(PIECES_AT_ONCE) {
            // A segment that is gone held nothing that is still to be moved.
            let pin =
                |&at: &usize| Some((at, self.store.read(|view| view.pin(pieces[at].1.span)).ok()?));
            let pinned: Vec<(usize, Pinned)> = some.iter().filter_map(pin).collect();
            let ahead = read_ahead(self.pool(), pinned.iter().map(|it| &it.1)).unwrap_or_default();
            for (at, pinned) in pinned {
                let read = pinned.read(self.pool(), &ahead, &mut bytes[places[at].clone()]);
                is_read[at] = read.inspect_err(|error| log::debug!("cannot move: {error}")).is_ok();
            }
        }
        let (mut length, mut read) = (0, Vec::new());
        for at in (0..pieces.len()).filter(|&at| is_read[at]) {
            if places[at].start != length {
                bytes.copy_within(places[at].clone(), length);
            }
            length += places[at].len();
            read.push(pieces[at]);
        }
        bytes.truncate(length);
        (bytes, read)
    }
}

/// `new` holds what was read from `old`. The file may have changed since then, but bytes in the log
/// never do, so whatever still points to the same place is what was read.
fn redirect(txn: &mut Txn<'_>, ino: Ino, old: Extent, new: Span) -> Result<()> {
    let Some(mut inode) = txn.view().get::<Inode>(&keys::inode(ino))? else { return Ok(()) };
    let (range, new) = (old.start..old.end().min(inode.size), Extent { span: new, ..old });
    let current: Vec<Extent> =
        extent::overlapping(&txn.view(), ino, range.clone()).collect::<Result<_>>()?;
    for part in current.iter().filter_map(|extent| extent.within(&range)) {
        let range = part.start..part.end();
        if let Some(moved) = new.within(&range).filter(|_| old.within(&range) == Some(part)) {
            extent::redirect(txn, ino, &mut inode, moved)?;
            credit::spend(txn, ino, part.start / REGION, part.span.length.into())?;
        }
    }
    inode.save(txn, ino);
    Ok(())
}
