//! The server as a newcomer: it takes a plan from the mount, and gives the exchange its links.
//!
//! Data is always pulled. A newcomer asks helpers for rows or sums, and collects what each other
//! newcomer has queued for it. So whoever waits holds a link to the one it waits for, and can name
//! it. Only a full queue waits without one, until the mount says that its collector has gone.

use std::collections::{BTreeMap, HashMap};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{SetOnce, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::session::Session;
use crate::code::{MAX_SHARDS, ShardIndex};
use crate::exchange::{self, Failure, Links, Outcome, Plan, Request};
use crate::member::remote::limits::REBUILDS;
use crate::member::remote::wire::{
    self, CollectRequest, Data, Empty, HelpRequest, malformed, order::Order, pack, report::Report,
    unpack,
};
use crate::member::remote::{Dialer, Key, Link};
use crate::member::runtime::block_on;
use crate::member::{Address, Epoch, Error, Result};

pub type Answers<T> = stream::BoxStream<'static, tonic::Result<T>>;

const QUEUED_MESSAGES: usize = 2;

pub struct Rebuilds {
    key: Key,
    /// For each job, the queues that have yet to be collected.
    jobs: Mutex<HashMap<u64, BTreeMap<ShardIndex, mpsc::Receiver<Bytes>>>>,
    /// Kept from one segment to the next.
    dialers: Mutex<LruCache<Address, Arc<Dialer>>>,
    used: AtomicBool,
}

impl Rebuilds {
    pub fn new(key: Key) -> Self {
        let dialers = Mutex::new(LruCache::new(const { NonZeroUsize::new(MAX_SHARDS).unwrap() }));
        Self { key, jobs: Mutex::default(), dialers, used: AtomicBool::new(false) }
    }

    /// Closes the links to other servers, unless a job has come since the last call.
    pub fn hang_up_if_idle(&self) {
        if !self.used.swap(false, Relaxed) && self.jobs.lock().is_empty() {
            self.dialers.lock().clear();
        }
    }

    /// Takes on the job that `orders` starts with, and returns the reports on it.
    pub async fn take_on(
        self: &Arc<Self>,
        session: Arc<Session>,
        mut orders: Streaming<wire::Order>,
    ) -> Result<Answers<wire::Report>> {
        let Some(Order::Prepare(job)) = orders.message().await?.and_then(|message| message.order)
        else {
            return Err(malformed("an order out of turn"));
        };
        let (links, epoch) = (self.prepare(&job)?, Epoch(job.epoch));
        let checked = session.clone();
        session.served.disk.offload(move || checked.change(epoch, |_| Ok(()))).await?;

        let (reports, reported) = mpsc::channel(2);
        let report =
            move |report| drop(reports.try_send(Ok(wire::Report { report: Some(report) })));
        report(Report::Ready(Empty {}));
        let job = links.job.clone();
        let mut work = Some(move || report(Report::Outcome(pack(&links.rebuild(&session, epoch)))));
        tokio::spawn(async move {
            while let Ok(Some(wire::Order { order: Some(order) })) = orders.message().await {
                match order {
                    Order::Start(_) => drop(work.take().map(tokio::task::spawn_blocking)),
                    Order::Gone(shard) => job.gone(|peer| u32::from(peer.0) == shard),
                    Order::Prepare(_) => break,
                }
            }
            job.gone(|_| true);
        });
        // The mount ends the call. Were it to end with the outcome, its orders would too.
        Ok(ReceiverStream::new(reported).chain(stream::pending()).boxed())
    }

    /// What this server sends to the newcomer of `shard`. A job that has ended sends nothing.
    pub fn collect(&self, job: u64, shard: ShardIndex) -> Answers<Data> {
        let queue = self.jobs.lock().get_mut(&job).and_then(|queues| queues.remove(&shard));
        stream::iter(queue).flat_map(ReceiverStream::new).map(|bytes| Ok(Data { bytes })).boxed()
    }

    fn prepare(self: &Arc<Self>, job: &wire::Job) -> Result<NetworkLinks> {
        let (plan, me): (Plan, _) = (unpack(&job.plan)?, wire::shard(job.shard)?);
        plan.check()?;
        let (mut peers, mut queues, mut newcomers) =
            (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        for shard in plan.helpers.iter().copied().chain(plan.lost()).filter(|&shard| shard != me) {
            let peer = job
                .peers
                .get(&shard.0.into())
                .ok_or_else(|| malformed("a plan without its addresses"))?;
            peers.insert(shard, (self.dialer(&peer.address)?, peer.client));
        }
        for shard in plan.lost().into_iter().filter(|&shard| shard != me) {
            let (outgoing, queue) = mpsc::channel(QUEUED_MESSAGES);
            queues.insert(shard, queue);
            newcomers.insert(shard, Peer { outgoing, incoming: Mutex::new(None) });
        }
        let mut jobs = self.jobs.lock();
        if jobs.len() >= REBUILDS || jobs.contains_key(&job.id) {
            return Err(Error::Refused(format!(
                "it rebuilds {REBUILDS} shards at a time, each of a different job"
            )));
        }
        jobs.insert(job.id, queues);
        self.used.store(true, Relaxed);
        let gone = newcomers.keys().chain([&me]).map(|&shard| (shard, SetOnce::new())).collect();
        let job = Arc::new(Job { rebuilds: self.clone(), id: job.id, gone });
        Ok(NetworkLinks { job, plan, me, peers, newcomers })
    }

    fn dialer(&self, address: &str) -> Result<Arc<Dialer>> {
        // Parsing a path would look at it, and the error would tell what was seen.
        if !address.starts_with("mend://") {
            return Err(malformed("a peer that is not a server"));
        }
        let address = Address::parse(address.as_ref())?;
        let new = || Dialer::new(&address, self.key.clone()).map(Arc::new);
        self.dialers.lock().try_get_or_insert_ref(&address, new).cloned()
    }
}

/// A job is known to the server until its work and its orders have both ended.
struct Job {
    rebuilds: Arc<Rebuilds>,
    id: u64,
    /// Set for each newcomer once the mount no longer waits for it.
    gone: BTreeMap<ShardIndex, SetOnce<()>>,
}

impl Job {
    fn gone(&self, which: impl Fn(ShardIndex) -> bool) {
        self.gone
            .iter()
            .filter(|(shard, _)| which(**shard))
            .for_each(|(_, gone)| drop(gone.set(())));
    }

    /// Waits for `work`, or gives `None` as soon as the newcomer of `shard` has gone.
    fn unless_gone<T>(&self, shard: ShardIndex, work: impl Future<Output = T>) -> Option<T> {
        block_on(async {
            tokio::select! {
                biased;
                _ = self.gone[&shard].wait() => None,
                result = work => Some(result),
            }
        })
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.rebuilds.jobs.lock().remove(&self.id);
    }
}

struct NetworkLinks {
    job: Arc<Job>,
    plan: Plan,
    me: ShardIndex,
    /// Each other server, and the name that it knows the mount by.
    peers: BTreeMap<ShardIndex, (Arc<Dialer>, u64)>,
    newcomers: BTreeMap<ShardIndex, Peer>,
}

/// Another newcomer.
struct Peer {
    outgoing: mpsc::Sender<Bytes>,
    incoming: Mutex<Option<(Arc<Link>, Streaming<Data>)>>,
}

impl NetworkLinks {
    fn rebuild(self, session: &Arc<Session>, epoch: Epoch) -> Outcome {
        exchange::rebuild(&self.plan, self.me, &session.at(epoch), &self)
    }

    /// Whatever keeps this server from a peer is a matter of reach, not a fault of that peer's shard.
    async fn dial(&self, peer: ShardIndex) -> Result<Arc<Link>> {
        self.peers[&peer].0.dial().await.map_err(|error| match error {
            Error::Unreachable(_) => error,
            other => Error::Unreachable(other.to_string()),
        })
    }
}

impl Links for NetworkLinks {
    fn download(&self, helper: ShardIndex, request: &Request) -> Result<Bytes> {
        let request = HelpRequest {
            client: self.peers[&helper].1,
            request: pack(&(self.plan.coding, helper, request)),
        };
        let answer = async {
            self.dial(helper).await?.call(async |mut server| server.help(request).await).await
        };
        let answer = self.job.unless_gone(self.me, answer);
        Ok(answer
            .ok_or_else(|| Error::Refused("the mount has called off the repair".into()))??
            .bytes)
    }

    fn send(&self, peer: ShardIndex, message: Bytes) -> std::result::Result<(), Failure> {
        let sent = self.job.unless_gone(peer, self.newcomers[&peer].outgoing.send(message));
        sent.and_then(|sent| sent.ok()).ok_or(Failure::Abandoned)
    }

    fn receive(&self, peer: ShardIndex) -> std::result::Result<Bytes, Failure> {
        let mut incoming = self.newcomers[&peer].incoming.lock();
        let next = async {
            let (link, messages) = match &mut *incoming {
                Some(open) => open,
                unopened => {
                    let (link, request) = (
                        self.dial(peer).await?,
                        CollectRequest { job: self.job.id, shard: self.me.0.into() },
                    );
                    let messages =
                        link.call(async |mut server| server.collect(request).await).await?;
                    unopened.insert((link, messages))
                }
            };
            link.wait(messages.message()).await
        };
        match self.job.unless_gone(self.me, next) {
            Some(Ok(Some(data))) => Ok(data.bytes),
            Some(Err(error)) => Err(Failure::Newcomer(peer, error)),
            Some(Ok(None)) | None => Err(Failure::Abandoned),
        }
    }
}
