//! A file's extents: which spans of the log hold which of its bytes. What has none is a hole.
//!
//! An extent's key is the offset of its end, so a scan from any offset meets its extent first.

use std::ops::Range;

use super::{Ino, Inode, Result, keys};
use crate::pool;
use crate::store::{Author, Key, Span, Txn, View};

/// The most extents that one transaction removes.
const STEP: usize = if cfg!(test) { 8 } else { 8192 };

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Extent {
    pub start: u64,
    pub span: Span,
}

impl Extent {
    pub fn ending_at(end: u64, span: Span) -> Result<Self> {
        let start = end.checked_sub(span.length.into()).filter(|&start| start < end);
        Ok(Self { start: start.ok_or_else(|| pool::Error::corrupt("an impossible extent"))?, span })
    }

    pub fn end(self) -> u64 {
        self.start + u64::from(self.span.length)
    }

    /// The part that lies within `range`, if any.
    pub fn within(self, range: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        (start < end).then(|| Self {
            start,
            span: self.span.slice((start - self.start) as u32, (end - start) as u32),
        })
    }

    /// Whether `next` follows it in the log.
    pub fn is_continued_by(self, next: Self) -> bool {
        !self.span.is_lost()
            && (self.span.segment, self.span.end()) == (next.span.segment, next.span.offset)
    }

    pub fn key(self, ino: Ino) -> Key {
        keys::extents(ino).number(self.end())
    }
}

/// The extents that overlap `range`, whole and in order.
pub fn overlapping<'a>(
    view: &View<'a>,
    ino: Ino,
    range: Range<u64>,
) -> impl Iterator<Item = Result<Extent>> + use<'a> {
    let mut entries =
        view.scan(keys::extents(ino), &keys::extents(ino).number(range.start.saturating_add(1)));
    let mut covered = range.start;
    std::iter::from_fn(move || {
        let entry = if covered < range.end { entries.next()? } else { return None };
        let extent = entry
            .map_err(Into::into)
            .and_then(|(key, span)| Extent::ending_at(Key::split_number(&key)?.0, span));
        covered = extent.as_ref().map_or(u64::MAX, |extent| extent.end());
        extent.map(|extent| Some(extent).filter(|extent| extent.start < range.end)).transpose()
    })
}

/// Makes a hole of `range`, or of its first part if it has many extents. Returns where the hole ends.
pub fn punch(txn: &mut Txn<'_>, ino: Ino, inode: &mut Inode, range: Range<u64>) -> Result<u64> {
    let extents: Vec<Extent> =
        overlapping(&txn.view(), ino, range.clone()).take(STEP).collect::<Result<_>>()?;
    for &extent in &extents {
        txn.unlink(&extent.key(ino), extent.span);
        inode.stored = inode.stored.saturating_sub(extent.span.length.into());
        for kept in
            [0..range.start, range.end..u64::MAX].iter().filter_map(|side| extent.within(side))
        {
            txn.link(&kept.key(ino), kept.span);
            inode.stored += u64::from(kept.span.length);
        }
    }
    Ok(extents.get(STEP - 1).map_or(range.end, |last| last.end().min(range.end)))
}

/// Takes one step towards having no extents past the size.
pub fn trim(txn: &mut Txn<'_>, ino: Ino, inode: &mut Inode) -> Result<()> {
    inode.untrimmed = punch(txn, ino, inode, inode.size..u64::MAX)? < u64::MAX;
    Ok(())
}

/// Puts `bytes` in the log and makes them the file's, from `offset`. It leaves the size alone.
pub fn write(
    txn: &mut Txn<'_>,
    ino: Ino,
    inode: &mut Inode,
    mut offset: u64,
    mut bytes: &[u8],
) -> Result<()> {
    let (mut cleared, end) = (offset, inode.size.min(offset + bytes.len() as u64));
    while cleared < end {
        cleared = punch(txn, ino, inode, cleared..end)?;
    }
    while !bytes.is_empty() {
        // Looked up first: if that makes the transaction run again, the log has not had the bytes.
        let before = ending_at(txn, ino, offset)?;
        let span = txn.append(Author { file: ino.0, size: inode.size }, bytes);
        link(txn, ino, inode, before, Extent { start: offset, span });
        (offset, bytes) = (offset + u64::from(span.length), &bytes[span.length as usize..]);
    }
    Ok(())
}

/// Gives a part of one extent another span, which must hold the same bytes.
pub fn redirect(txn: &mut Txn<'_>, ino: Ino, inode: &mut Inode, moved: Extent) -> Result<()> {
    punch(txn, ino, inode, moved.start..moved.end())?;
    let before = ending_at(txn, ino, moved.start)?;
    link(txn, ino, inode, before, moved);
    Ok(())
}

fn ending_at(txn: &Txn<'_>, ino: Ino, end: u64) -> Result<Option<Extent>> {
    let span = if end > 0 { txn.view().get(&keys::extents(ino).number(end))? } else { None };
    span.map(|span| Extent::ending_at(end, span)).transpose()
}

/// It takes over the extent `before` it, if it continues that in the log as it does in the file.
fn link(txn: &mut Txn<'_>, ino: Ino, inode: &mut Inode, before: Option<Extent>, mut new: Extent) {
    inode.stored = inode.stored.saturating_add(new.span.length.into());
    if let Some(before) = before.filter(|before| before.is_continued_by(new)) {
        txn.unlink(&before.key(ino), before.span);
        new = Extent { span: before.span.slice(0, before.span.length + new.span.length), ..before };
    }
    txn.link(&new.key(ino), new.span);
}
