//! Finds a file's lost extents again, or else marks their place, so that they do not read as holes.

use std::ops::Range;

use crate::fs::extent::{self, Extent};
use crate::fs::{Ino, Inode, Result, keys};
use crate::store::{Key, Salvage, Span, Stray, Txn};

/// Lost bytes are marked in extents of this length...
const PIECE: u64 = 1 << 31;

/// ...up to this offset. A file with lost bytes beyond it is cut there.
const FURTHEST: u64 = 1 << 50;

/// False if some of its bytes are lost.
pub fn repair(txn: &mut Txn<'_>, salvage: &Salvage, ino: Ino, inode: &mut Inode) -> Result<bool> {
    let known = extents(txn, ino)?;
    let lacking = inode.stored.saturating_sub(total(&known));
    // The keys back from the segments give each extent's end in the file and its start in the
    // segment. None is longer than the gaps there, so if those add up, each has just that length.
    let found = longest_possible(salvage, ino, &known)?;
    // Where bytes were lost before, nothing is known of their length.
    let was_whole = !strays_of(salvage, ino).any(|stray| stray.at_most.is_lost());
    if total(&found) == lacking && was_whole {
        found.iter().for_each(|extent| txn.link(&extent.key(ino), extent.span));
        return Ok(!known.iter().any(|extent| extent.span.is_lost()));
    }
    inode.stored = total(&known);
    let may_be_lost = |gap: &Range<u64>| {
        let key = |end| keys::extents(ino).number(end);
        salvage.lost.between(&key(gap.start + 1), &key(gap.end))
    };
    for gap in gaps(&known, inode.size).filter(may_be_lost).collect::<Vec<_>>() {
        mark(txn, ino, inode, gap);
    }
    Ok(false)
}

/// Gives a stand-in the extents that are left. Its size is unknown, so it ends in a lost byte, and
/// nobody can take it for the whole file. After an unfinished truncation none of them can be trusted.
pub fn adopt(
    txn: &mut Txn<'_>,
    salvage: &Salvage,
    ino: Ino,
    inode: &mut Inode,
    is_unfinished: bool,
) -> Result<bool> {
    let mut known = extents(txn, ino)?;
    if is_unfinished {
        known.drain(..).for_each(|extent| txn.unlink(&extent.key(ino), extent.span));
    }
    let end = known.last().map_or(0, |last| last.end());
    (inode.size, inode.stored) = (end.saturating_add(1), total(&known));
    let has_lost_extents = salvage.lost.under(&keys::extents(ino));
    for gap in gaps(&known, inode.size).filter(|gap| gap.start == end || has_lost_extents) {
        mark(txn, ino, inode, gap);
    }
    Ok(false)
}

fn extents(txn: &Txn<'_>, ino: Ino) -> Result<Vec<Extent>> {
    extent::overlapping(&txn.view(), ino, 0..u64::MAX).collect()
}

fn total(extents: &[Extent]) -> u64 {
    extents.iter().map(|extent| u64::from(extent.span.length)).sum()
}

fn strays_of(salvage: &Salvage, ino: Ino) -> impl Iterator<Item = &Stray> {
    let prefix = keys::extents(ino);
    let first = salvage.strays.partition_point(|stray| *stray.key < *prefix);
    salvage.strays[first..].iter().take_while(move |stray| stray.key.starts_with(&prefix))
}

fn longest_possible(salvage: &Salvage, ino: Ino, known: &[Extent]) -> Result<Vec<Extent>> {
    let (prefix, mut found) = (keys::extents(ino), Vec::<Extent>::new());
    for stray in strays_of(salvage, ino) {
        let end = Key::split_number(&stray.key[prefix.len()..])?.0;
        let before = known[..known.partition_point(|it| it.end() < end)].last();
        let floor = before.into_iter().chain(found.last()).map(|it| it.end()).max().unwrap_or(0);
        let length = end.saturating_sub(floor).min(stray.at_most.length.into());
        found.extend(Extent::ending_at(end, stray.at_most.slice(0, length as u32)).ok());
    }
    Ok(found)
}

/// The ranges below `size` that no extent covers.
fn gaps(extents: &[Extent], size: u64) -> impl Iterator<Item = Range<u64>> {
    let starts = [0].into_iter().chain(extents.iter().map(|extent| extent.end()));
    let ends = extents.iter().map(move |extent| extent.start.min(size)).chain([size]);
    starts.zip(ends).map(|(start, end)| start..end).filter(|gap| !gap.is_empty())
}

fn mark(txn: &mut Txn<'_>, ino: Ino, inode: &mut Inode, mut gap: Range<u64>) {
    let end = gap.end.min(FURTHEST.max(gap.start + 1));
    if end < gap.end {
        (inode.size, inode.untrimmed, gap.end) = (inode.size.min(end), true, end);
    }
    for start in gap.clone().step_by(PIECE as usize) {
        let extent = Extent { start, span: Span::lost(PIECE.min(gap.end - start) as u32) };
        txn.link(&extent.key(ino), extent.span);
        inode.stored += u64::from(extent.span.length);
    }
}
