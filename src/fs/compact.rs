//! Gives space back: writes the live bytes of sparse segments again, so that those segments die.
//!
//! The bytes go in the order of their files, which also joins extents that have drifted apart.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::extent::{self, Extent};
use super::{Filesystem, Ino, Inode, Result, contents, keys};
use crate::member::SegmentId;
use crate::pool;
use crate::store::{Key, Span, Store, Txn};

/// The most that is read and written at a time.
const PIECE: u64 = 1 << 20;

impl Filesystem {
    /// One round of compaction, if any is worth it. True if it moved something.
    /// It waits while members are away, since what it wrote would have fewer shards.
    pub fn compact(&self) -> Result<bool> {
        let whole = self.writes_whole_segments();
        self.bloated.store(whole && self.store.is_bloated(), Relaxed);
        if whole { self.compact_round(false) } else { Ok(false) }
    }

    /// Whether there is compaction to do, and it waits for members.
    pub fn holds_compaction_back(&self) -> bool {
        !self.writes_whole_segments() && !self.store.victims(false, |_, _| false).is_empty()
    }

    fn writes_whole_segments(&self) -> bool {
        self.pool().members().takes_whole_segments()
    }

    pub(super) fn wait_for_compaction(&self) {
        if self.bloated.load(Relaxed) {
            drop(self.stuck.lock());
        }
    }

    /// Frees what it can, because a write is waiting for space. False if there was nothing to free.
    pub(super) fn reclaim(&self) -> Result<bool> {
        let room = || {
            self.pool().prober.measure();
            self.pool().placement().room()
        };
        self.finish_all()?;
        self.store.checkpoint()?;
        let before = room();
        self.pool().io.collect_garbage();
        Ok(room() > before || self.compact_round(true)?)
    }

    fn compact_round(&self, desperate: bool) -> Result<bool> {
        let mut stuck = self.stuck.lock();
        let victims = self.store.victims(desperate, |id, live| stuck.get(&id) == Some(&live));
        if victims.is_empty() {
            return Ok(false);
        }
        let ids: BTreeSet<SegmentId> = victims.iter().map(|&(id, _)| id).collect();
        let mut extents = Vec::new();
        for &id in &ids {
            // A segment whose owners cannot be read is left as it is, and found stuck below.
            extents.extend(extents_in(&self.store, id).unwrap_or_default());
        }
        extents.sort_by_key(|(ino, range)| (*ino, range.start));
        for (ino, range) in extents {
            for start in range.clone().step_by(PIECE as usize) {
                self.relocate(ino, start..range.end.min(start + PIECE), &ids)?;
            }
        }
        self.store.checkpoint()?;
        self.pool().io.collect_garbage();
        stuck.extend(ids.iter().map(|&id| (id, self.store.live_bytes(id))));
        stuck.retain(|&id, _| self.store.live_bytes(id) > 0);
        Ok(true)
    }

    /// Moves the parts of `range` that lie in `victims`. What cannot be read stays where it is.
    fn relocate(&self, ino: Ino, range: Range<u64>, victims: &BTreeSet<SegmentId>) -> Result<()> {
        let pieces = self.store.read(|view| contents::pin(view, ino, range.clone()))?;
        for (old, pinned) in
            pieces.iter().filter(|(extent, _)| victims.contains(&extent.span.segment))
        {
            let mut bytes = vec![0; old.span.length as usize];
            if pinned.read(self.pool(), &mut bytes).is_ok() {
                self.store.write(|txn| rewrite(txn, ino, *old, &bytes))?;
            }
        }
        Ok(())
    }
}

/// Writes again the `bytes` that were read from `old`. The file may have changed since then. Bytes
/// never come back to a sealed segment, so whatever still points there is what was read.
fn rewrite(txn: &mut Txn<'_>, ino: Ino, old: Extent, bytes: &[u8]) -> Result<()> {
    let Some(mut inode) = txn.view().get::<Inode>(&keys::inode(ino))? else { return Ok(()) };
    let range = old.start..old.end().min(inode.size);
    let current: Vec<Extent> =
        extent::overlapping(&txn.view(), ino, range.clone()).collect::<Result<_>>()?;
    let parts = current.iter().filter_map(|extent| extent.within(&range));
    for part in parts.filter(|part| part.span.segment == old.span.segment) {
        let bytes = &bytes[(part.start - old.start) as usize..][..part.span.length as usize];
        extent::write(txn, ino, &mut inode, part.start, bytes)?;
    }
    inode.save(txn, ino);
    Ok(())
}

/// The file ranges that lie in a segment.
fn extents_in(store: &Store, segment: SegmentId) -> Result<Vec<(Ino, Range<u64>)>> {
    let mut extents = Vec::new();
    for key in store.read(|view| view.owners(segment).collect::<pool::Result<Vec<_>>>())? {
        let (ino, rest) = Key::split_number(key.get(1..).unwrap_or_default())?;
        if let Some(span) = store.read(|view| view.get::<Span>(&key))? {
            let extent = Extent::ending_at(Key::split_number(rest)?.0, span)?;
            extents.push((Ino(ino), extent.start..extent.end()));
        }
    }
    Ok(extents)
}
