//! The mount's part in a repair among shard servers: it hands out the plan, and moves no data.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Streaming;

use super::{Failure, Outcome, Participants, Plan};
use crate::code::ShardIndex;
use crate::member::remote::wire::{
    self, Empty, Job, Peer, malformed, order::Order, pack, report::Report, unpack,
};
use crate::member::remote::{Link, Remote};
use crate::member::runtime::block_on;
use crate::member::{Error, Member, Result};

/// The plan with only its servers as helpers, if servers can carry that out by themselves.
pub fn among_servers(plan: &Plan, members: &Participants) -> Option<Plan> {
    let is_server = |shard: &ShardIndex| server(members, *shard).is_some();
    let plan =
        Plan { helpers: plan.helpers.iter().copied().filter(is_server).collect(), ..plan.clone() };
    (plan.lost().iter().all(is_server) && plan.check().is_ok()).then_some(plan)
}

/// Runs a plan from [`among_servers`]. It returns `None` if the servers cannot reach each other
/// though the mount can reach them, so that the mount has to act for the newcomers after all.
pub fn run(plan: &Plan, members: &Participants) -> Option<Vec<Outcome>> {
    let lost = plan.lost();
    let peer = |&shard: &ShardIndex| {
        let remote = server(members, shard)?;
        Some((
            shard.0.into(),
            Peer { address: remote.address().to_string(), client: remote.client() },
        ))
    };
    let peers: HashMap<_, _> = plan.helpers.iter().chain(&lost).map(peer).collect::<Option<_>>()?;
    let job = Job { id: fastrand::u64(..), plan: pack(plan), peers, ..Job::default() };
    let newcomers = lost.iter().map(|&shard| Some((shard, server(members, shard)?)));
    let outcomes = block_on(conduct(&job, newcomers.collect::<Option<_>>()?));

    for (&shard, outcome) in lost.iter().zip(&outcomes) {
        if let Some(Failure::Helper(peer, error) | Failure::Newcomer(peer, error)) =
            &outcome.failure
            && matches!(error, Error::Unreachable(_))
            && *peer != shard
            && let Some(peer) = server(members, *peer).filter(|peer| peer.answers())
        {
            let newcomer = server(members, shard)?.address();
            log::warn!(
                "{newcomer} says that {} {error}; repairing through this machine. Name servers by addresses that they all can reach",
                peer.address()
            );
            return None;
        }
    }
    Some(outcomes)
}

fn server(members: &Participants, shard: ShardIndex) -> Option<&Remote> {
    members.get(shard.get())?.as_ref()?.as_server()
}

async fn conduct(job: &Job, newcomers: Vec<(ShardIndex, &Remote)>) -> Vec<Outcome> {
    let failed = |shard, error| Outcome::failed(Failure::Newcomer(shard, error));
    let prepared =
        join_all(newcomers.iter().map(|&(shard, remote)| Newcomer::prepare(job, shard, remote)))
            .await;
    if prepared.iter().any(Result::is_err) {
        let outcome = |(prepared, (shard, _)): (Result<_>, _)| match prepared {
            Ok(_) => Outcome::failed(Failure::Abandoned),
            Err(error) => failed(shard, error),
        };
        return prepared.into_iter().zip(newcomers).map(outcome).collect();
    }

    // Every call stays open to the end, since a newcomer that is done may still be collected from.
    let mut prepared: Vec<_> = prepared.into_iter().flatten().collect();
    let everyone: Vec<_> = prepared.iter().map(|newcomer| newcomer.orders.clone()).collect();
    let tell_all = |order: Order| everyone.iter().for_each(|orders| tell(orders, order.clone()));
    tell_all(Order::Start(Empty {}));
    let finish = async |newcomer: &mut Newcomer| {
        let outcome = newcomer.outcome().await;
        tell_all(Order::Gone(newcomer.shard.0.into()));
        outcome.unwrap_or_else(|error| failed(newcomer.shard, error))
    };
    join_all(prepared.iter_mut().map(finish)).await
}

struct Newcomer {
    shard: ShardIndex,
    link: Arc<Link>,
    orders: UnboundedSender<wire::Order>,
    reports: Streaming<wire::Report>,
}

impl Newcomer {
    async fn prepare(job: &Job, shard: ShardIndex, remote: &Remote) -> Result<Self> {
        let (link, epoch) = remote.writer()?;
        let (orders, queued) = unbounded_channel();
        tell(&orders, Order::Prepare(Job { shard: shard.0.into(), epoch: epoch.0, ..job.clone() }));
        let mut reports = link
            .call(async |mut server| server.rebuild(UnboundedReceiverStream::new(queued)).await)
            .await?;
        match link.wait(reports.message()).await?.and_then(|message| message.report) {
            Some(Report::Ready(_)) => Ok(Self { shard, link, orders, reports }),
            _ => Err(malformed("a report out of turn")),
        }
    }

    async fn outcome(&mut self) -> Result<Outcome> {
        match self.link.wait(self.reports.message()).await?.and_then(|message| message.report) {
            Some(Report::Outcome(outcome)) => unpack(&outcome),
            _ => Err(malformed("a report out of turn")),
        }
    }
}

fn tell(orders: &UnboundedSender<wire::Order>, order: Order) {
    // A newcomer that no longer listens shows that in its reports.
    orders.send(wire::Order { order: Some(order) }).ok();
}
