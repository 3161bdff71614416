//! Links between newcomers that are threads of one process, which also does the helpers' work.

use std::collections::BTreeMap;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Failure, Links, Participants, Plan, Request, help, participant};
use crate::code::ShardIndex;
use crate::member::shard::Coding;
use crate::member::{Error, Name};

/// The least that [`Links`] promises. Reading ahead is what keeps newcomers busy.
const QUEUED_MESSAGES: usize = 1;

pub struct LocalLinks<'a> {
    coding: Coding,
    members: &'a Participants,
    to: BTreeMap<ShardIndex, SyncSender<Bytes>>,
    from: BTreeMap<ShardIndex, Mutex<Receiver<Bytes>>>,
}

impl<'a> LocalLinks<'a> {
    /// The links of each newcomer, in the plan's order.
    pub fn mesh(plan: &Plan, members: &'a Participants) -> Vec<(ShardIndex, Self)> {
        let alone =
            || Self { coding: plan.coding, members, to: BTreeMap::new(), from: BTreeMap::new() };
        let lost = plan.lost();
        let mut mesh: Vec<_> = lost.iter().map(|&shard| (shard, alone())).collect();
        for u in 0..lost.len() {
            for v in (0..lost.len()).filter(|&v| v != u) {
                let (sender, receiver) = sync_channel(QUEUED_MESSAGES);
                mesh[u].1.to.insert(lost[v], sender);
                mesh[v].1.from.insert(lost[u], Mutex::new(receiver));
            }
        }
        mesh
    }
}

impl Links for LocalLinks<'_> {
    fn download(&self, helper: ShardIndex, request: &Request) -> Result<Bytes, Error> {
        let member = participant(self.members, helper)?;
        member.will_read(Name::Shard(self.coding.key, helper), self.coding.layout.shard_bytes());
        help(member, self.coding, helper, request)
    }

    fn send(&self, peer: ShardIndex, message: Bytes) -> Result<(), Failure> {
        self.to[&peer].send(message).map_err(|_| Failure::Abandoned)
    }

    fn receive(&self, peer: ShardIndex) -> Result<Bytes, Failure> {
        self.from[&peer].lock().recv().map_err(|_| Failure::Abandoned)
    }
}
