//! Deletes the objects that nothing refers to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use super::SegmentIo;
use crate::code::ShardIndex;
use crate::member::queue::Class;
use crate::member::{self, Member, MemberId, Name};
use crate::pool::error::Error;
use crate::pool::segment::Segment;

#[derive(Default)]
pub struct Deletions {
    /// One collection at a time, so that the space is free when any of them returns.
    turn: Mutex<()>,
    under_way: Mutex<BTreeSet<(MemberId, Name)>>,
    ended: Condvar,
}

impl SegmentIo {
    /// Deletes garbage. What an absent member holds is found again when it returns.
    pub fn collect_garbage(&self) {
        let has_root = self.roots.has_written();
        self.collect(|_| has_root);
    }

    /// A copy of the record with shards on other members. Holding it protects what is written there.
    pub fn relocate(&self, segment: &Segment, moves: &[(ShardIndex, MemberId)]) -> Arc<Segment> {
        let moved = self.catalog.hold(segment.moved(moves));
        // A move can take back the name of a shard that is being deleted.
        let is_taken_back = |under_way: &mut BTreeSet<_>| {
            moved
                .placement()
                .any(|(index, member)| under_way.contains(&(member, moved.name(index))))
        };
        self.deletions.ended.wait_while(&mut self.deletions.under_way.lock(), is_taken_back);
        moved
    }

    /// Of the strays that listings have found, it deletes only those that are due.
    pub(in crate::pool) fn collect(&self, is_due: impl Fn(Name) -> bool) {
        let _one_at_a_time = self.deletions.turn.lock();
        if self.roots.is_read_only() {
            return;
        }
        let members = self.membership.snapshot();
        let mut garbage: BTreeMap<MemberId, Vec<Name>> = BTreeMap::new();
        for (member, name) in self.catalog.take_garbage(is_due) {
            // An old copy of a shard that is lacking may yet be needed. A later listing finds it again.
            let shard = self.catalog.shard(name);
            if shard.is_none_or(|(segment, index)| !members.lacking(&segment).contains(index)) {
                garbage.entry(member).or_default().push(name);
            }
        }
        self.settings.each(garbage.into_iter().collect(), |(id, names)| {
            let Some(member) = members.get(id) else { return };
            let Some(io) = member.readable(Class::Background) else { return };
            if let Err(error) = names.into_iter().try_for_each(|name| self.delete(id, &io, name)) {
                log::warn!(
                    "cannot delete dead shards: {}",
                    Error::member(&member.address, error.clone())
                );
                self.membership.write_failed(member, error);
            }
        });
    }

    fn delete(&self, member: MemberId, io: &dyn Member, name: Name) -> member::Result<()> {
        let Deletions { under_way, ended, .. } = &self.deletions;
        under_way.lock().insert((member, name));
        let deleted = if self.catalog.wants(member, name) { Ok(()) } else { io.delete(name) };
        under_way.lock().remove(&(member, name));
        ended.notify_all();
        deleted
    }
}
