//! Gives space back and joins short segments: writes their live bytes again, so that they die.
//!
//! The bytes go in the order of their files, which also joins extents that have drifted apart.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::extent::Extent;
use super::relocate::MOST_PIECES;
use super::reorder::QUIET;
use super::{Filesystem, Ino, Result, Time};
use crate::member::SegmentId;
use crate::pool;
use crate::store::{Key, Span, Store, Victim};

/// Beyond this, short segments are merged although their files are still to be put in order.
const MOST_POSTPONED: usize = 16_384;

#[derive(Default)]
pub(super) struct Compaction {
    /// The segments that it could not empty, with what was left.
    stuck: BTreeMap<SegmentId, u64>,
    /// The last change of the snapshots that this has seen. They decide what can be emptied.
    snapshots_changed: Option<Time>,
    /// Short segments that are not to be merged now.
    postponed: BTreeMap<SegmentId, Reason>,
}

#[derive(Clone, Copy)]
enum Reason {
    /// This file would only be written once more when it is put in order.
    Awaits(Ino),
    /// It had this many live bytes in so many pieces that a new segment would take little more.
    Dense(u64),
}

impl Compaction {
    fn is_stuck(&self, victim: Victim) -> bool {
        self.stuck.get(&victim.id) == Some(&victim.live)
    }
}

impl Filesystem {
    /// One round of compaction, if any is worth it. True if it moved something.
    /// It waits while members are away, since what it wrote would have fewer shards.
    pub fn compact(&self) -> Result<bool> {
        let whole = self.writes_whole_segments();
        self.bloated.store(whole && self.store.is_bloated(), Relaxed);
        Ok(whole && (self.compact_round(false)? || self.merge_round()?))
    }

    /// Whether there is compaction to do, and it waits for members.
    pub fn holds_compaction_back(&self) -> bool {
        !self.writes_whole_segments() && !self.store.sparse_segments(false, |_| false).is_empty()
    }

    pub(super) fn writes_whole_segments(&self) -> bool {
        self.pool().members().takes_whole_segments()
    }

    pub(super) fn wait_for_compaction(&self) {
        if self.bloated.load(Relaxed) {
            drop(self.compaction.lock());
        }
    }

    /// Frees what it can, because a write is waiting for space. False if there was nothing to free.
    pub(super) fn reclaim(&self) -> Result<bool> {
        let room = || {
            self.pool().prober.measure();
            self.pool().placement().room()
        };
        self.finish_all()?;
        if let Err(error) = self.store.recount() {
            log::debug!("some bytes stay for snapshots that may not need them: {error}");
        }
        self.store.checkpoint()?;
        let before = room();
        while self.pool().io.collect_some() && room() <= before {}
        Ok(room() > before || self.compact_round(true)?)
    }

    fn compact_round(&self, is_full: bool) -> Result<bool> {
        let compaction = &mut *self.compaction.lock();
        let changed = Some(*self.snapshots_changed.lock());
        if std::mem::replace(&mut compaction.snapshots_changed, changed) != changed {
            compaction.stuck.clear();
        }
        let victims = self.store.sparse_segments(is_full, |it| compaction.is_stuck(it));
        self.empty(compaction, &victims)
    }

    fn merge_round(&self) -> Result<bool> {
        self.load_unsettled()?;
        let compaction = &mut *self.compaction.lock();
        let mut awaiting = BTreeMap::new();
        let mut awaits = |ino| *awaiting.entry(ino).or_insert_with(|| self.awaits_order(ino));
        compaction.postponed.retain(|&id, &mut reason| match reason {
            // Not `awaits`: a file whose last hole has just been filled is about to be put in order.
            Reason::Awaits(ino) => {
                self.unsettled.lock().contains(ino) && self.store.live_bytes(id) > 0
            }
            Reason::Dense(live) => self.store.live_bytes(id) > live / 2,
        });
        let quiet = self.steady() >= *self.written_at.lock() + QUIET;
        let skip =
            |it: Victim| compaction.is_stuck(it) || compaction.postponed.contains_key(&it.id);
        let (victims, before) =
            (self.store.short_segments(quiet, skip), compaction.postponed.len());
        let tiny = self.store.tiny_segment_bytes() as u64;
        for victim in &victims {
            let extents = extents_in(&self.store, victim.id);
            let may_wait = victim.live >= tiny && before < MOST_POSTPONED;
            let file = extents.iter().map(|it| it.0).find(|&ino| may_wait && awaits(ino));
            let dense = (extents.len() > MOST_PIECES / 4).then_some(Reason::Dense(victim.live));
            compaction
                .postponed
                .extend(dense.or(file.map(Reason::Awaits)).map(|it| (victim.id, it)));
        }
        if compaction.postponed.len() > before {
            Ok(true)
        } else {
            self.empty(compaction, &victims)
        }
    }

    /// False if there are no victims.
    fn empty(&self, compaction: &mut Compaction, victims: &[Victim]) -> Result<bool> {
        if victims.is_empty() {
            return Ok(false);
        }
        let (shared, own): (Vec<&Victim>, _) =
            victims.iter().partition(|it| self.store.is_shared(it.id));
        shared.iter().try_for_each(|victim| self.store.clean(victim.id))?;
        let mut extents: Vec<_> =
            own.iter().flat_map(|victim| extents_in(&self.store, victim.id)).collect();
        extents.sort_by_key(|(ino, extent)| (*ino, extent.start));
        self.relocate(&extents)?;
        self.store.checkpoint()?;
        self.pool().io.collect_some();
        compaction.stuck.extend(victims.iter().map(|it| (it.id, self.store.live_bytes(it.id))));
        compaction.stuck.retain(|&id, _| self.store.live_bytes(id) > 0);
        Ok(true)
    }
}

/// The extents that lie in a segment. If they cannot be read it has none, and is then found stuck.
fn extents_in(store: &Store, segment: SegmentId) -> Vec<(Ino, Extent)> {
    let list = || -> Result<_> {
        let mut extents = Vec::new();
        for key in store.read(|view| view.owners(segment).collect::<pool::Result<Vec<_>>>())? {
            let (ino, rest) = Key::split_number(key.get(1..).unwrap_or_default())?;
            let span = store.read(|view| view.get::<Span>(&key))?;
            if let Some(span) = span.filter(|span| span.segment == segment) {
                extents.push((Ino(ino), Extent::ending_at(Key::split_number(rest)?.0, span)?));
            }
        }
        Ok(extents)
    };
    list().inspect_err(|error| log::debug!("segment {segment} stays: {error}")).unwrap_or_default()
}
