//! Which segments exist, and therefore which shards may be deleted.
//!
//! A segment that is not current is *loose*: being written, or replaced, or dead. Its shards stay
//! for as long as anyone holds its `Arc`: a reader, a writer, or the catalog itself on behalf of a
//! root that is still the newest.

mod garbage;
mod marks;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

use super::groups::{Group, Groups};
use super::segment::{Segment, SegmentClass};
use crate::code::ShardIndex;
use crate::member::{JournalId, MemberId, Name, SegmentId};

/// The most segments or names that are looked at before the lock is let go.
const BATCH: usize = if cfg!(test) { 4 } else { 1024 };

pub struct Catalog(RwLock<Inner>);

#[derive(Default)]
struct Inner {
    current: BTreeMap<SegmentId, Arc<Segment>>,
    groups: Groups,
    loose: BTreeMap<SegmentId, Vec<Arc<Segment>>>,
    version: Version,
    /// Records that differ from the last checkpoint's, with the version of the change.
    changed: BTreeMap<SegmentId, Version>,
    /// What the last durable root, or one whose fate is unknown, may still refer to.
    superseded: Vec<(Version, Arc<Segment>)>,
    /// Objects that a listing found and nothing refers to.
    strays: BTreeSet<(MemberId, Name)>,
    /// Those with new shards that have not been authenticated, and since when.
    unproved: VecDeque<(Duration, SegmentId)>,
    /// Journals before this one are garbage.
    journal: JournalId,
    next_id: SegmentId,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Version(u64);

impl Catalog {
    pub(super) fn new(next_id: SegmentId) -> Self {
        Self(RwLock::new(Inner { next_id, ..Inner::default() }))
    }

    pub fn new_id(&self) -> SegmentId {
        let mut inner = self.0.write();
        let next = SegmentId(inner.next_id.0.saturating_add(1));
        std::mem::replace(&mut inner.next_id, next)
    }

    /// No segment so far has this id, or a greater one.
    pub fn next_id(&self) -> SegmentId {
        self.0.read().next_id
    }

    /// Keeps `new_id` clear of an id that the journal has brought back.
    pub fn reserve_id(&self, id: SegmentId) {
        let mut inner = self.0.write();
        inner.next_id = inner.next_id.max(SegmentId(id.0.saturating_add(1)));
    }

    pub fn count(&self) -> usize {
        self.0.read().current.len()
    }

    pub fn groups(&self) -> Vec<Group> {
        self.0.read().groups.all()
    }

    /// Whether some group passes a test of its code, members and marks.
    pub fn any(&self, test: impl Fn(&Segment) -> bool) -> bool {
        self.groups().iter().any(|group| test(&group.sample))
    }

    /// The segments of the groups that pass such a test, in order.
    pub fn select<F: Fn(&Segment) -> bool>(
        &self,
        test: F,
    ) -> impl Iterator<Item = Arc<Segment>> + use<'_, F> {
        let mut ids = Vec::new();
        for Group { sample, .. } in self.groups().iter().filter(|group| test(&group.sample)) {
            let mut after = None;
            loop {
                let before = ids.len();
                ids.extend(self.0.read().groups.ids(sample, after).take(BATCH));
                if ids.len() < before + BATCH {
                    break;
                }
                after = ids.last().copied();
            }
        }
        ids.sort_unstable();
        ids.dedup();
        ids.into_iter().filter_map(|id| self.get(id))
    }

    /// These segments, in order. Holding one keeps it from being deleted, so let it go soon.
    pub fn range(&self, ids: impl RangeBounds<SegmentId>) -> impl Iterator<Item = Arc<Segment>> {
        let (mut from, end) =
            (ids.start_bound().cloned(), (Bound::Unbounded, ids.end_bound().cloned()));
        let batches = std::iter::from_fn(move || {
            let inner = self.0.read();
            let batch = inner.current.range((from, Bound::Unbounded)).take(BATCH);
            let batch: Vec<_> =
                batch.take_while(|it| end.contains(it.0)).map(|it| it.1.clone()).collect();
            from = Bound::Excluded(batch.last()?.id());
            Some(batch)
        });
        batches.flatten()
    }

    /// Of all current segments of a class, as they are coded.
    pub fn length_of(&self, class: SegmentClass) -> u64 {
        self.groups().iter().filter(|group| group.sample.class == class).map(|it| it.length).sum()
    }

    /// The bytes of current shards on each member.
    pub fn stored_bytes(&self) -> BTreeMap<MemberId, u64> {
        self.stored_bytes_of(|_| true)
    }

    pub fn stored_bytes_of(
        &self,
        counts: impl Fn(SegmentClass) -> bool,
    ) -> BTreeMap<MemberId, u64> {
        let mut stored = BTreeMap::new();
        for group in self.groups().iter().filter(|group| counts(group.sample.class)) {
            for (_, member) in group.sample.placement() {
                *stored.entry(member).or_default() += group.shard_bytes;
            }
        }
        stored
    }

    pub(super) fn holders(&self) -> BTreeSet<MemberId> {
        self.stored_bytes().into_keys().collect()
    }

    pub fn get(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.0.read().current.get(&id).cloned()
    }

    /// The current segment that `name` is a shard of, wherever it lies.
    pub(super) fn shard(&self, name: Name) -> Option<(Arc<Segment>, ShardIndex)> {
        let Name::Shard(key, index) = name else { return None };
        let is_it = |segment: &Arc<Segment>| {
            segment.coding.key == key && index.get() < segment.code().shards()
        };
        Some((self.get(key.id).filter(is_it)?, index))
    }

    /// Forgets everything, deletes nothing, and takes over all that `other` knows.
    pub fn replace_with(&self, other: &Self) {
        let (mut ours, theirs) = (self.0.write(), std::mem::take(&mut *other.0.write()));
        *ours = Inner { next_id: ours.next_id.max(theirs.next_id), ..theirs };
    }

    /// Makes a segment current that a checkpoint has recorded, or is recording.
    pub fn adopt(&self, segment: Arc<Segment>) {
        self.0.write().make_current(segment);
    }

    /// Makes a segment current. The next checkpoint records it.
    pub fn install(&self, segment: Arc<Segment>) {
        self.0.write().install(segment);
    }

    /// Installs `new`, unless `old` has meanwhile died or been replaced.
    pub fn replace(&self, old: &Arc<Segment>, new: Arc<Segment>) -> bool {
        let mut inner = self.0.write();
        let unchanged =
            inner.current.get(&old.id()).is_some_and(|current| Arc::ptr_eq(current, old));
        if unchanged {
            inner.install(new);
        }
        unchanged
    }

    /// Removes a segment that the durable root does not refer to.
    pub fn discard(&self, id: SegmentId) {
        let mut inner = self.0.write();
        if let Some(old) = inner.take(id) {
            inner.loose.entry(id).or_default().push(old);
        }
    }

    /// Removes a segment that a root may refer to. Its shards stay until the next durable one.
    pub fn abandon(&self, id: SegmentId) {
        let mut inner = self.0.write();
        let old = inner.take(id);
        inner.record_change(id, old);
    }

    /// Has the next checkpoint record a segment again.
    pub fn touch(&self, id: SegmentId) {
        self.0.write().record_change(id, None);
    }

    pub fn has_changes(&self) -> bool {
        !self.0.read().changed.is_empty()
    }

    /// What a checkpoint must record, and the version to pass to `settle` once it is durable.
    pub fn changes(&self) -> (Version, Vec<SegmentId>) {
        let inner = self.0.read();
        (inner.version, inner.changed.keys().copied().collect())
    }

    pub fn settle(&self, durable: Version) {
        let mut inner = self.0.write();
        assert!(durable <= inner.version, "a checkpoint has recorded changes that were never made");
        inner.changed.retain(|_, version| *version > durable);
        inner.superseded.retain(|(version, _)| *version > durable);
    }
}

impl Inner {
    fn make_current(&mut self, segment: Arc<Segment>) -> Option<Arc<Segment>> {
        if let Some(loose) = self.loose.get_mut(&segment.id()) {
            loose.retain(|other| !Arc::ptr_eq(other, &segment));
        }
        let old = self.take(segment.id());
        self.groups.add(&segment);
        self.current.insert(segment.id(), segment);
        old
    }

    fn take(&mut self, id: SegmentId) -> Option<Arc<Segment>> {
        self.current.remove(&id).inspect(|old| self.groups.remove(old))
    }

    fn install(&mut self, segment: Arc<Segment>) {
        let id = segment.id();
        let old = self.make_current(segment);
        self.record_change(id, old);
    }

    fn record_change(&mut self, id: SegmentId, old: Option<Arc<Segment>>) {
        self.version.0 += 1;
        self.changed.insert(id, self.version);
        if let Some(old) = old {
            self.loose.entry(id).or_default().push(old.clone());
            self.superseded.push((self.version, old));
        }
    }
}
