//! Which objects nothing refers to, and so may be deleted.

use std::sync::Arc;

use super::{BATCH, Catalog, Inner};
use crate::code::MAX_SHARDS;
use crate::member::{JournalId, MemberId, Name};
use crate::pool::segment::Segment;

impl Catalog {
    /// Protects the shards of a segment that is about to be written.
    pub(in crate::pool) fn hold(&self, segment: Segment) -> Arc<Segment> {
        let segment = Arc::new(segment);
        self.0.write().loose.entry(segment.id()).or_default().push(segment.clone());
        segment
    }

    pub(in crate::pool) fn note_strays(&self, member: MemberId, names: &[Name]) {
        for names in names.chunks(BATCH) {
            let mut inner = self.0.write();
            let strays: Vec<_> = names.iter().filter(|&&name| !inner.wants(member, name)).collect();
            inner.strays.extend(strays.into_iter().map(|&name| (member, name)));
        }
    }

    pub(in crate::pool) fn retire_journals_before(&self, journal: JournalId) {
        self.0.write().journal = journal;
    }

    /// Whether anything refers to this object, or may come to.
    pub(in crate::pool) fn wants(&self, member: MemberId, name: Name) -> bool {
        self.0.read().wants(member, name)
    }

    pub(in crate::pool) fn note_stray(&self, member: MemberId, name: Name) {
        self.0.write().strays.insert((member, name));
    }

    /// Hands over the objects of about `most` segments that nothing refers to any more; of the
    /// strays, only those that are due. `None` if there are none.
    pub(in crate::pool) fn take_garbage(
        &self,
        is_due: impl Fn(Name) -> bool,
        most: usize,
    ) -> Option<Vec<(MemberId, Name)>> {
        let mut inner = self.0.write();
        let mut garbage: Vec<_> = inner
            .strays
            .extract_if(.., |&(_, name)| is_due(name))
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
