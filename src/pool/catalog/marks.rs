//! What is known to be wrong with a segment. Its marks decide its group, so they change only here.

use std::sync::Arc;
use std::time::Duration;

use super::{Catalog, Inner};
use crate::code::ShardIndex;
use crate::member::SegmentId;
use crate::pool::segment::Segment;

impl Catalog {
    /// Has repair try every segment again.
    pub fn retry_unrecoverable(&self) {
        self.select(Segment::is_unrecoverable).for_each(|it| self.set_unrecoverable(&it, false));
    }

    pub fn set_unrecoverable(&self, segment: &Segment, unrecoverable: bool) {
        self.mark(segment, |it| it.set_unrecoverable(unrecoverable));
    }

    /// When the segment's repair was first held back: `now`, unless it has been before.
    /// That is stored, so that remounting does not put a deadline off.
    pub fn lacking_since(&self, segment: &Segment, now: Duration) -> Duration {
        segment.lacking_since().map(Duration::from_secs).unwrap_or_else(|| {
            self.mark(segment, |it| it.set_lacking_since(Some(now.as_secs())));
            self.touch(segment.id());
            now
        })
    }

    /// The segment's repair is no longer held back.
    pub fn stop_waiting(&self, segment: &Segment) {
        if segment.lacking_since().is_some() {
            self.mark(segment, |it| it.set_lacking_since(None));
            self.touch(segment.id());
        }
    }

    /// Takes note of a shard that has been written again.
    pub fn rewritten(&self, segment: &Segment, index: ShardIndex) {
        self.set_missing(segment, index, false);
        self.set_suspect(segment, index, false);
        self.stop_waiting(segment);
    }

    pub fn note_unproved(&self, id: SegmentId, now: Duration) {
        self.0.write().unproved.push_back((now, id));
    }

    /// The oldest of them, if it is from before that time.
    pub fn take_unproved(&self, before: Duration) -> Option<Arc<Segment>> {
        let Inner { unproved, current, .. } = &mut *self.0.write();
        let mut due = std::iter::from_fn(|| unproved.pop_front_if(|it| it.0 <= before));
        due.find_map(|(_, id)| current.get(&id).cloned())
    }

    /// These return whether anything changed.
    pub(in crate::pool) fn set_missing(
        &self,
        segment: &Segment,
        index: ShardIndex,
        missing: bool,
    ) -> bool {
        self.mark(segment, |it| it.set_missing(index, missing))
    }

    pub(in crate::pool) fn set_suspect(
        &self,
        segment: &Segment,
        index: ShardIndex,
        suspect: bool,
    ) -> bool {
        let changed = self.mark(segment, |it| it.set_suspect(index, suspect));
        if changed {
            self.touch(segment.id());
        }
        changed
    }

    fn mark<T>(&self, segment: &Segment, change: impl FnOnce(&Segment) -> T) -> T {
        let inner = &mut *self.0.write();
        if !inner.current.get(&segment.id()).is_some_and(|it| std::ptr::eq(&**it, segment)) {
            return change(segment);
        }
        inner.groups.remove(segment);
        let result = change(segment);
        inner.groups.add(segment);
        result
    }
}
