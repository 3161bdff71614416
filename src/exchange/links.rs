//! All that a newcomer can see of the other members.

use bytes::Bytes;

use super::{Failure, Request};
use crate::code::ShardIndex;
use crate::member::Error;

/// One newcomer's connections, for one plan. They only carry bytes: the newcomer checks and
/// counts whatever arrives. No message exceeds [`MAX_MESSAGE`](super::MAX_MESSAGE), and one may be empty.
///
/// Between two newcomers there is an ordered queue in each direction. It must take one message
/// while the peer is not receiving, whatever the other queues hold; newcomers never need more to
/// make progress. Dropping the links hangs up, but what was sent must still be delivered.
pub trait Links: Sync {
    /// What [`help`](super::help) answers at `helper`. Called for several helpers at once, from
    /// one thread each.
    fn download(&self, helper: ShardIndex, request: &Request) -> Result<Bytes, Error>;

    /// Queues a message for another newcomer, and waits only while that queue is full.
    ///
    /// [`Failure::Abandoned`] if the peer has hung up; [`Failure::Newcomer`] if it cannot be reached.
    fn send(&self, peer: ShardIndex, message: Bytes) -> Result<(), Failure>;

    /// Waits for the next message from another newcomer. It fails as `send` does.
    fn receive(&self, peer: ShardIndex) -> Result<Bytes, Failure>;
}
