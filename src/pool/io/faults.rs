//! What a read that has failed says about its shard, or about its member.

use std::sync::Arc;

use crate::code::ShardIndex;
use crate::member::queue::Queue;
use crate::member::{Error, MemberId, Name};
use crate::pool::catalog::Catalog;
use crate::pool::membership::Membership;
use crate::pool::segment::Segment;

pub struct Faults {
    membership: Arc<Membership>,
    catalog: Arc<Catalog>,
}

impl Faults {
    pub fn new(membership: Arc<Membership>, catalog: Arc<Catalog>) -> Self {
        Self { membership, catalog }
    }

    pub fn read_failed(&self, segment: &Segment, index: ShardIndex, error: Error) {
        let Some(member) = self.membership.get(segment.member(index)) else { return };
        match error {
            Error::Missing => {
                self.membership.doubt(&member);
                if self.catalog.set_missing(segment, index, true) {
                    self.membership.health_changed();
                }
            }
            Error::Damaged(_) | Error::Io(_) | Error::Full => {
                if self.catalog.set_suspect(segment, index, true) {
                    log::warn!("{}: {}: {error}", member.address, segment.name(index));
                    self.membership.shard_damaged(&member);
                }
            }
            Error::Busy(_)
            | Error::Fenced
            | Error::Unreachable(_)
            | Error::Refused(_)
            | Error::Overdue(_) => {
                self.membership.unreachable(&member, error);
            }
        }
    }

    /// False if the member has been given another disk since a read went into this queue.
    pub fn is_current(&self, member: MemberId, queue: usize) -> bool {
        self.membership
            .get(member)
            .is_some_and(|it| it.queue.as_ref().map(Queue::id) == Some(queue))
    }

    /// For a read that may have lost its race. A bad sector takes seconds to fail, so most do.
    pub fn sector_failed(&self, member: MemberId, name: Name, error: Error) {
        if let Some((segment, index)) = self.catalog.shard(name)
            && segment.member(index) == member
        {
            self.read_failed(&segment, index, error);
        }
    }
}
