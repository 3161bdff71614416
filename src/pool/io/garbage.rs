//! Deletes the objects that nothing refers to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::SegmentIo;
use crate::code::ShardIndex;
use crate::member::queue::Class;
use crate::member::{self, Member, MemberId, Name};
use crate::pool::error::Error;
use crate::pool::segment::Segment;

/// The segments that are deleted in one turn.
const BATCH: usize = if cfg!(test) { 4 } else { 32 };

#[derive(Default)]
pub struct Deletions {
    /// One batch at a time, so that the space is free when a collection has found no more.
    turn: Mutex<()>,
    under_way: Mutex<BTreeSet<(MemberId, Name)>>,
    ended: Condvar,
}

impl SegmentIo {
    /// Deletes garbage. What an absent member holds is found again when it returns.
    pub fn collect_garbage(&self) {
        while self.collect_some() {}
    }

    /// Deletes one batch, for those who must not wait behind a large deletion. False if there was none.
    pub fn collect_some(&self) -> bool {
        let has_root = self.roots.has_written();
        // Until every member is listed, a stray shard may be the last copy of one that is lacking.
        let is_known = !self.membership.snapshot().is_being_listed();
        self.collect_batch(|name| has_root && (is_known || name.segment().is_none()))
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
        while self.collect_batch(&is_due) {}
    }

    fn collect_batch(&self, is_due: impl Fn(Name) -> bool) -> bool {
        let turn = self.deletions.turn.lock();
        if self.roots.is_read_only() {
            return false;
        }
        let batch = self.catalog.take_garbage(is_due, BATCH);
        let found = batch.map(|batch| self.delete_all(batch)).is_some();
        MutexGuard::unlock_fair(turn);
        found
    }

    fn delete_all(&self, batch: Vec<(MemberId, Name)>) {
        let members = self.membership.snapshot();
        let mut garbage: BTreeMap<MemberId, Vec<Name>> = BTreeMap::new();
        for (member, name) in batch {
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
