//! Which segments exist, and therefore which shards may be deleted.
//!
//! A segment that is not current is *loose*: being written, or replaced, or dead. Its shards stay
//! for as long as anyone holds its `Arc`: a reader, a writer, or the catalog itself on behalf of a
//! root that is still the newest.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

use super::segment::Segment;
use crate::code::{MAX_SHARDS, ShardIndex};
use crate::member::{JournalId, MemberId, Name, SegmentId};

pub struct Catalog(RwLock<Inner>);

#[derive(Default)]
struct Inner {
    current: BTreeMap<SegmentId, Arc<Segment>>,
    loose: BTreeMap<SegmentId, Vec<Arc<Segment>>>,
    version: Version,
    /// Records that differ from the last checkpoint's, with the version of the change.
    changed: BTreeMap<SegmentId, Version>,
    /// What the last durable root, or one whose fate is unknown, may still refer to.
    superseded: Vec<(Version, Arc<Segment>)>,
    /// Objects that a listing found and nothing refers to.
    strays: Vec<(MemberId, Name)>,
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

    pub(super) fn is_empty(&self) -> bool {
        self.0.read().current.is_empty()
    }

    /// The bytes of current shards on each member.
    pub fn stored_bytes(&self) -> BTreeMap<MemberId, u64> {
        let mut stored = BTreeMap::new();
        for segment in self.all() {
            for (_, member) in segment.placement() {
                *stored.entry(member).or_default() += segment.layout().shard_bytes();
            }
        }
        stored
    }

    pub(super) fn holders(&self) -> BTreeSet<MemberId> {
        self.stored_bytes().into_keys().collect()
    }

    /// Has repair try every segment again.
    pub fn retry_unrecoverable(&self) {
        self.all().iter().for_each(|segment| segment.set_unrecoverable(false));
    }

    /// When the segment's repair was first held back: `now`, unless it has been before.
    /// That is stored, so that remounting does not put a deadline off.
    pub fn lacking_since(&self, segment: &Segment, now: Duration) -> Duration {
        match segment.set_lacking_since(now.as_secs(), true) {
            0 => {
                self.touch(segment.id());
                now
            }
            since => Duration::from_secs(since),
        }
    }

    /// The segment's repair is no longer held back.
    pub fn stop_waiting(&self, segment: &Segment) {
        if segment.set_lacking_since(0, false) != 0 {
            self.touch(segment.id());
        }
    }

    /// Takes note of a shard that has been written again.
    pub fn rewritten(&self, segment: &Segment, index: ShardIndex) {
        segment.set_missing(index, false);
        if segment.set_suspect(index, false) {
            self.touch(segment.id());
        }
        self.stop_waiting(segment);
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

    /// Holding the result keeps dead segments from being deleted, so let it go soon.
    pub fn all(&self) -> Vec<Arc<Segment>> {
        self.0.read().current.values().cloned().collect()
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
        if let Some(old) = inner.current.remove(&id) {
            inner.loose.entry(id).or_default().push(old);
        }
    }

    /// Removes a segment that a root may refer to. Its shards stay until the next durable one.
    pub fn abandon(&self, id: SegmentId) {
        let mut inner = self.0.write();
        let old = inner.current.remove(&id);
        inner.record_change(id, old);
    }

    /// Notes that a segment's marks have changed.
    pub(super) fn touch(&self, id: SegmentId) {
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

    /// Protects the shards of a segment that is about to be written.
    pub(super) fn hold(&self, segment: Segment) -> Arc<Segment> {
        let segment = Arc::new(segment);
        self.0.write().loose.entry(segment.id()).or_default().push(segment.clone());
        segment
    }

    pub(super) fn note_strays(&self, member: MemberId, names: impl Iterator<Item = Name>) {
        let mut inner = self.0.write();
        let strays: Vec<_> =
            names.filter(|&name| !inner.wants(member, name)).map(|name| (member, name)).collect();
        inner.strays.retain(|&(holder, _)| holder != member);
        inner.strays.extend(strays);
    }

    pub(super) fn retire_journals_before(&self, journal: JournalId) {
        self.0.write().journal = journal;
    }

    /// Whether anything refers to this object, or may come to.
    pub(super) fn wants(&self, member: MemberId, name: Name) -> bool {
        self.0.read().wants(member, name)
    }

    pub(super) fn note_stray(&self, member: MemberId, name: Name) {
        self.0.write().strays.push((member, name));
    }

    /// Hands over the objects of about `most` segments that nothing refers to any more; of the
    /// strays, only those that are due. `None` if there are none.
    pub(super) fn take_garbage(
        &self,
        is_due: impl Fn(Name) -> bool,
        most: usize,
    ) -> Option<Vec<(MemberId, Name)>> {
        let mut inner = self.0.write();
        let mut garbage: Vec<_> = inner
            .strays
            .extract_if(.., |&mut (_, name)| is_due(name))
            .take(most * MAX_SHARDS)
            .collect();
        let emptied = inner.loose.extract_if(.., |_, segments| {
            for free in segments.extract_if(.., |segment| Arc::strong_count(segment) == 1) {
                garbage.extend(free.placement().map(|(index, member)| (member, free.name(index))));
            }
            segments.is_empty()
        });
        if emptied.take(most).count() == 0 && garbage.is_empty() {
            return None;
        }
        garbage.retain(|&(member, name)| !inner.wants(member, name));
        Some(garbage)
    }
}

impl Inner {
    fn make_current(&mut self, segment: Arc<Segment>) -> Option<Arc<Segment>> {
        if let Some(loose) = self.loose.get_mut(&segment.id()) {
            loose.retain(|other| !Arc::ptr_eq(other, &segment));
        }
        self.current.insert(segment.id(), segment)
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

    fn wants(&self, member: MemberId, name: Name) -> bool {
        let (key, index) = match name {
            Name::Root => return true,
            Name::Journal(id) => return id >= self.journal,
            Name::Shard(key, index) => (key, index),
        };
        let mut known = self
            .current
            .get(&key.id)
            .into_iter()
            .chain(self.loose.get(&key.id).into_iter().flatten());
        known.any(|segment| segment.coding.key == key && segment.index_on(member) == Some(index))
    }
}
