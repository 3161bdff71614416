//! Fuzz targets for the plans, requests, messages and reports of a repair.

use std::sync::Arc;
use std::thread;

use bytes::Bytes;
use prost::Message;

use super::Strategy::{Aligned, Cooperative, Forward, Individual};
use super::local::LocalLinks;
use super::{Failure, Links, Outcome, Plan, Request, help, rebuild};
use crate::code::{ShardIndex, checksum};
use crate::member::envelope::{decode, decode_first, encode};
use crate::member::fuzz::{Memory, coding, zeros};
use crate::member::remote::wire::{self, report::Report};
use crate::member::shard::{Coding, Digest, HEADER};
use crate::member::{Error, Member};
use crate::system::fuzz::Target;

/// Helpers lack the shards of larger segments, which would only make each run slow.
const MOST_RAW_BYTES: u64 = 2 << 20;

pub const TARGETS: &[Target] = &[
    Target {
        name: "repair-plan",
        seeds: || {
            let plans = [Cooperative, Aligned, Forward, Individual].map(plan);
            plans.iter().map(|plan| encode(&(plan, None::<ShardIndex>))).collect()
        },
        run: repair,
    },
    Target {
        name: "repair-request",
        seeds: || {
            let newcomer = ShardIndex(0);
            let sums = Request::Sums { rows: 0..16, lost: vec![newcomer], newcomer };
            let requests = [Request::Frames { rows: 1..3 }, sums];
            requests.map(|it| encode(&(coding(2, 2, 17), ShardIndex(1), it))).into()
        },
        run: |input| {
            let (coding, me, request) = decode(input).ok()?;
            help(&helper(coding, me), coding, me, &request).ok().map(drop)
        },
    },
    Target {
        name: "repair-report",
        seeds: || {
            let outcome = Outcome::failed(Failure::Helper(ShardIndex(1), Error::Io("bad".into())));
            let report = Some(Report::Outcome(wire::pack(&outcome)));
            vec![wire::Report { report }.encode_to_vec()]
        },
        run: |input| match wire::Report::decode(input).ok()?.report? {
            Report::Outcome(outcome) => wire::unpack::<Outcome>(&outcome).ok().map(drop),
            Report::Ready(_) => Some(()),
        },
    },
];

pub fn plan(strategy: super::Strategy) -> Plan {
    let coding = coding(2, 3, 33);
    let newcomer = |index| {
        let mut digest = Digest::default();
        digest.add(&zeros(coding, index)[HEADER..]);
        (index, digest)
    };
    let (helpers, lost) = ([1, 2, 4].map(ShardIndex), [0, 3].map(ShardIndex));
    Plan { coding, strategy, helpers: helpers.into(), newcomers: lost.map(newcomer).into() }
}

fn helper(coding: Coding, index: ShardIndex) -> Memory {
    let member = Memory::new(index.0.into());
    if coding.layout.raw_bytes() <= MOST_RAW_BYTES {
        member.objects.lock().insert(coding.shard(index).name(), zeros(coding, index));
    }
    member
}

/// The input is a plan, the shard whose messages are forged, and what stands in them.
fn repair(input: &[u8]) -> Option<()> {
    let ((plan, forger), forgery): ((Plan, _), _) = decode_first(input).ok()?;
    plan.check().ok()?;
    let member = |index| Some(Arc::new(helper(plan.coding, index)) as Arc<dyn Member>);
    let members: Vec<_> = plan.coding.layout.code().indexes().map(member).collect();
    thread::scope(|scope| {
        let (plan, mesh) = (&plan, LocalLinks::mesh(&plan, &members).into_iter());
        let start = |(me, links)| {
            scope.spawn(move || {
                rebuild(plan, me, &Memory::new(0), &Forged { links, forger, forgery })
            })
        };
        let newcomers: Vec<_> = mesh.map(start).collect();
        newcomers.into_iter().all(|it| it.join().unwrap().failure.is_none()).then_some(())
    })
}

struct Forged<'a> {
    links: LocalLinks<'a>,
    forger: Option<ShardIndex>,
    forgery: &'a [u8],
}

impl Forged<'_> {
    /// The first byte says whether the rest is the message, or is laid over its start and sealed.
    fn forge(&self, from: ShardIndex, message: Bytes) -> Bytes {
        match self.forgery.split_first().filter(|_| self.forger == Some(from)) {
            None => message,
            Some((0, whole)) => Bytes::copy_from_slice(whole),
            Some((_, start)) => {
                let mut message = message.to_vec();
                if let Some((body, seal)) = message.split_last_chunk_mut() {
                    body.iter_mut().zip(start).for_each(|(byte, new)| *byte = *new);
                    *seal = checksum(body).to_le_bytes();
                }
                message.into()
            }
        }
    }
}

impl Links for Forged<'_> {
    fn download(&self, helper: ShardIndex, request: &Request) -> Result<Bytes, Error> {
        self.links.download(helper, request).map(|answer| self.forge(helper, answer))
    }

    fn send(&self, peer: ShardIndex, message: Bytes) -> Result<(), Failure> {
        self.links.send(peer, message)
    }

    fn receive(&self, peer: ShardIndex) -> Result<Bytes, Failure> {
        self.links.receive(peer).map(|message| self.forge(peer, message))
    }
}
