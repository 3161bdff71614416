//! What a newcomer has under every strategy: its place in the plan, its port, and the shard
//! that it is storing.

use std::sync::Arc;

use super::message::Frames;
use super::port::Port;
use super::{Failure, Links, Outcome, Plan};
use crate::code::{BLOCK, Code, ShardIndex};
use crate::member::shard::Digest;
use crate::member::{Error, Member, Upload};

pub struct Newcomer<'a> {
    pub plan: &'a Plan,
    /// The shards of all newcomers.
    pub lost: Vec<ShardIndex>,
    /// This one's place among them.
    pub rank: usize,
    pub port: Arc<Port<'a>>,
    upload: Result<Box<dyn Upload>, Error>,
    digest: Digest,
}

impl<'a> Newcomer<'a> {
    pub fn new(
        plan: &'a Plan,
        me: ShardIndex,
        member: &dyn Member,
        links: &'a dyn Links,
    ) -> Result<Self, Error> {
        plan.check()?;
        let lost = plan.lost();
        let rank = lost.iter().position(|&shard| shard == me);
        let rank =
            rank.ok_or_else(|| Error::Refused(format!("the plan does not rebuild shard {me}")))?;
        let shard = plan.coding.shard(me);
        let upload = member
            .create(shard.name())
            .and_then(|mut upload| upload.write(&shard.header()).map(|()| upload));
        let port = Arc::new(Port::new(plan, me, links));
        Ok(Self { plan, lost, rank, port, upload, digest: Digest::default() })
    }

    pub fn me(&self) -> ShardIndex {
        self.lost[self.rank]
    }

    pub fn code(&self) -> Code {
        self.plan.coding.layout.code()
    }

    /// The other newcomers, each with its rank.
    pub fn peers(&self) -> impl Iterator<Item = (usize, ShardIndex)> {
        self.lost.iter().copied().enumerate().filter(|&(rank, _)| rank != self.rank)
    }

    /// Appends the next rows of the shard. A failure is kept for `finish`: the others depend on
    /// this newcomer's work, and should get their shards even if its own disk is full.
    pub fn store(&mut self, frames: Frames) {
        let frames = frames.into_bytes();
        self.digest.add(&frames);
        if let Ok(upload) = &mut self.upload
            && let Err(error) = upload.write(&frames)
        {
            self.upload = Err(error);
        }
    }

    /// Commits the shard if the `work` succeeded and its result is the shard that was lost.
    pub fn finish(self, work: Result<(), Failure>) -> Outcome {
        let (me, digest) = self.plan.newcomers[self.rank];
        let result = match (work, self.upload) {
            (Ok(()) | Err(Failure::Abandoned), Err(error)) => Err(Failure::Newcomer(me, error)),
            (Err(failure), _) => Err(failure),
            (Ok(()), Ok(_)) if self.digest != digest => Err(Failure::WrongDigest),
            (Ok(()), Ok(upload)) => upload.commit().map_err(|error| Failure::Newcomer(me, error)),
        };
        let rebuilt_bytes =
            if result.is_ok() { self.plan.coding.layout.rows() * BLOCK as u64 } else { 0 };
        Outcome { rebuilt_bytes, failure: result.err(), ..self.port.traffic() }
    }
}
