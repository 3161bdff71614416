//! The bytes that only snapshots need: how many there are, and how to be rid of those around them.
//!
//! Whatever the live files give up in a shared segment counts as kept, which may be too much. A
//! recount asks the segment's holders.

use std::ops::Range;
use std::sync::Arc;

use crate::member::SegmentId;
use crate::pool::{Error, Level, Result, Segment};
use crate::store::key::USAGE;
use crate::store::snapshot_table::{Snapshot, SnapshotId};
use crate::store::{Key, Span, Store, View};

/// With less than this part dead, a segment would not shrink enough to be stored compressed.
const LEAST_DEAD: u64 = 20;

/// Who needs bytes of a segment. They never need more later, since new snapshots are of the live files.
struct Needs {
    segment: SegmentId,
    holders: Vec<Arc<Snapshot>>,
    live: u32,
    /// Only where the holders may lack some of them.
    live_ranges: Vec<Range<u32>>,
}

impl Store {
    /// Corrects the counts that may be too high. One that fails does not hold up the others.
    pub fn recount(&self) -> Result<()> {
        let doubtful = self.state.read().usage.doubtful();
        let recount = |id: SegmentId| {
            let (snapshots, needs) = (self.snapshots(), self.needs(id, None)?);
            let needed = self.count(&needs)?;
            let state = &mut *self.state.write();
            let is_current = Arc::ptr_eq(&snapshots, &state.snapshots);
            state.usage.limit(id, needed, is_current && state.usage.get(id) == Some(needs.live));
            Ok(())
        };
        doubtful.into_iter().filter(|_| self.is_writer()).map(recount).fold(Ok(()), Result::and)
    }

    /// About what deleting only this snapshot would free.
    pub fn unique_bytes(&self, id: SnapshotId) -> Result<u64> {
        let snapshots = self.snapshots();
        let Some(snapshot) = snapshots.get(id) else { return Ok(0) };
        let (keeping, live_tree) = {
            let state = self.state.read();
            (state.usage.keeping(snapshots.held_by(snapshot)), state.tree.live.clone())
        };
        let is_own = |id: &&SegmentId| snapshots.pins()[id] == 1 && !live_tree.contains_key(id);
        let own = snapshot.tree.live.keys().filter(is_own);
        let mut bytes =
            own.filter_map(|&id| self.pool.catalog.get(id)).map(|it| it.length() as u64).sum();
        for segment in keeping {
            let with = self.count(&self.needs(segment, None)?)?;
            let freed = with.saturating_sub(self.count(&self.needs(segment, Some(id))?)?);
            let usage =
                self.pool.catalog.get(segment).and_then(|it| self.state.read().usage.of(&it));
            bytes += usage.map_or(0, |usage| usage.packed(freed.into()));
        }
        Ok(bytes)
    }

    /// Whether it refers to any of these segments, of data or of nodes. In doubt it does.
    pub fn snapshot_uses(
        &self,
        snapshot: &Snapshot,
        segments: impl IntoIterator<Item = SegmentId>,
    ) -> bool {
        let view = self.view_of(snapshot);
        let uses = |id| snapshot.tree.live.contains_key(&id) || view.owners(id).next().is_some();
        segments.into_iter().any(uses)
    }

    /// Compacts a shared segment. A snapshot cannot be pointed at moved bytes, so they keep their
    /// offsets: the dead ones become zeros, which compression takes away.
    /// One that cannot be read stays as it is.
    pub fn clean(&self, id: SegmentId) -> Result<()> {
        let Some(old) = self.pool.catalog.get(id) else { return Ok(()) };
        if (old.filled() as u64).saturating_sub(self.live_bytes(id))
            < old.filled() as u64 / LEAST_DEAD
        {
            return Ok(());
        }
        let read =
            self.read_needed(&old).inspect_err(|error| log::debug!("segment {id} stays: {error}"));
        let Ok((bytes, filled)) = read else { return Ok(()) };
        let level = old.packing().compressed.map_or(Level::FASTEST, |it| it.level);
        let new = self.pool.io.write_data(id, &bytes, Some(level), filled as usize)?;
        // No root may record it but one that also has all that made those bytes dead.
        let turn = &mut *self.checkpoints.lock();
        self.settle(turn);
        // One of its members may have failed or left since.
        let members = self.pool.members();
        let is_better = new.layout().length() < old.layout().length()
            && members.lacking(&new).len() <= members.lacking(&old).len()
            && members.leaving(&new).is_empty();
        if is_better && self.pool.catalog.replace(&old, new.clone()) {
            self.state.write().usage.note_sealed(&new);
        }
        Ok(())
    }

    /// With zeros for the rest, and their count.
    fn read_needed(&self, segment: &Segment) -> Result<(Vec<u8>, u32)> {
        let needs = self.needs(segment.id(), None)?;
        let ranges = self.ranges(&needs)?;
        let end = ranges.last().map(|last| last.end as usize);
        // A miscount here would destroy data, so the keys and the counts must agree.
        if needs.holders.is_empty()
            || end.is_none_or(|end| end > segment.length())
            || total(&ranges) != self.count(&needs)?
        {
            return Err(Error::corrupt("other bytes are in use than are counted"));
        }
        let mut bytes = vec![0; segment.length()];
        let ahead = self.pool.io.read_ahead(segment, 0..bytes.len());
        for range in ranges.iter().map(|it| it.start as usize..it.end as usize) {
            self.pool.io.read_after(ahead.as_slice(), segment, range.start, &mut bytes[range])?;
        }
        Ok((bytes, total(&ranges)))
    }

    fn needs(&self, segment: SegmentId, without: Option<SnapshotId>) -> Result<Needs> {
        // A snapshot that is being taken is not in the table yet.
        let _none_under_way = self.checkpoints.lock();
        let (holders, covers_live) = self.snapshots().holders(segment, without);
        let live = self.state.read().usage.get(segment).unwrap_or(0);
        let live_ranges = match live == 0 || covers_live || holders.is_empty() {
            true => Vec::new(),
            false => self.read_as_it_is(|view| linked(view, segment))?,
        };
        Ok(Needs { segment, holders, live, live_ranges })
    }

    fn count(&self, needs: &Needs) -> Result<u32> {
        let by_ranges = || self.ranges(needs).map(|ranges| total(&ranges));
        match &needs.holders[..] {
            [] => Ok(needs.live),
            [only] if needs.live_ranges.is_empty() => {
                let count = self.view_of(only).get(&Key::new(USAGE).number(needs.segment.0));
                count.map(Option::unwrap_or_default).or_else(|_| by_ranges())
            }
            _ => by_ranges(),
        }
    }

    /// In order, and apart.
    fn ranges(&self, needs: &Needs) -> Result<Vec<Range<u32>>> {
        let mut ranges = needs.live_ranges.clone();
        for holder in &needs.holders {
            ranges.extend(linked(&self.view_of(holder), needs.segment)?);
        }
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|next, last| {
            let joins = next.start <= last.end;
            last.end = if joins { last.end.max(next.end) } else { last.end };
            joins
        });
        Ok(ranges)
    }
}

fn linked(view: &View<'_>, segment: SegmentId) -> Result<Vec<Range<u32>>> {
    let range = |key: Result<Vec<u8>>| {
        let span = view.get::<Span>(&key?)?.filter(|span| span.segment == segment);
        span.map(|it| it.offset..it.end()).ok_or_else(|| Error::corrupt("bytes with a wrong owner"))
    };
    view.owners(segment).map(range).collect()
}

fn total(ranges: &[Range<u32>]) -> u32 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

#[cfg(test)]
impl Store {
    /// After a recount and a checkpoint, the catalog has just what some tree needs.
    pub fn check_counts(&self) -> Result<()> {
        let (snapshots, tree) = (self.snapshots(), self.state.read().tree.clone());
        for segment in self.pool.catalog.range(..) {
            let id = segment.id();
            if segment.class == crate::pool::SegmentClass::Metadata {
                assert!(
                    tree.live.contains_key(&id) || snapshots.pins().contains_key(&id),
                    "{id} leaks"
                );
                continue;
            }
            let (holders, live_ranges) =
                (snapshots.iter().cloned().collect(), self.read(|view| linked(view, id))?);
            let needed =
                total(&self.ranges(&Needs { segment: id, holders, live: 0, live_ranges })?);
            assert!(needed > 0, "nothing needs segment {id}");
            assert_eq!(self.live_bytes(id), u64::from(needed), "segment {id}");
        }
        Ok(())
    }
}
