//! The one way in and out of a newcomer. Whatever arrives is counted and checked here.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

use super::message::{Frames, SEAL, count, unseal};
use super::{Failure, Links, Outcome, Plan, Request};
use crate::code::{BLOCK, Fold, ShardIndex};
use crate::member::Error;
use crate::member::shard::FRAME;

pub struct Port<'a> {
    plan: &'a Plan,
    me: ShardIndex,
    links: &'a dyn Links,
    helper_bytes: AtomicU64,
    exchange_bytes: AtomicU64,
}

impl<'a> Port<'a> {
    pub fn new(plan: &'a Plan, me: ShardIndex, links: &'a dyn Links) -> Self {
        Self { plan, me, links, helper_bytes: AtomicU64::new(0), exchange_bytes: AtomicU64::new(0) }
    }

    pub fn download_frames(&self, helper: ShardIndex, rows: Range<u64>) -> Result<Frames, Error> {
        let answer = self.links.download(helper, &Request::Frames { rows: rows.clone() })?;
        self.helper_bytes.fetch_add(bytes_in_frames(&answer), Relaxed);
        Frames::verify(&self.plan.coding.shard(helper), rows, answer)
    }

    pub fn download_sums(
        &self,
        helper: ShardIndex,
        rows: Range<u64>,
        fold: &Fold,
    ) -> Result<Bytes, Error> {
        let len = count(&rows) * fold.bytes_from(helper);
        let request = Request::Sums { rows, lost: self.plan.lost(), newcomer: self.me };
        let answer = self.links.download(helper, &request)?;
        self.helper_bytes.fetch_add(bytes_in_symbols(&answer), Relaxed);
        unseal(&answer, len)
    }

    pub fn send(&self, peer: ShardIndex, message: Bytes) -> Result<(), Failure> {
        self.links.send(peer, message)
    }

    /// These rows of the newcomer's own shard, as `peer` decoded them.
    pub fn receive_frames(&self, peer: ShardIndex, rows: Range<u64>) -> Result<Frames, Failure> {
        let message = self.links.receive(peer)?;
        self.exchange_bytes.fetch_add(bytes_in_frames(&message), Relaxed);
        let frames = Frames::verify(&self.plan.coding.shard(self.me), rows, message);
        frames.map_err(|error| Failure::Newcomer(peer, error))
    }

    pub fn receive_sums(&self, peer: ShardIndex, len: usize) -> Result<Bytes, Failure> {
        let message = self.links.receive(peer)?;
        self.exchange_bytes.fetch_add(bytes_in_symbols(&message), Relaxed);
        unseal(&message, len).map_err(|error| Failure::Newcomer(peer, error))
    }

    /// What has arrived so far.
    pub fn traffic(&self) -> Outcome {
        Outcome {
            helper_bytes: self.helper_bytes.load(Relaxed),
            exchange_bytes: self.exchange_bytes.load(Relaxed),
            ..Outcome::default()
        }
    }
}

fn bytes_in_frames(message: &[u8]) -> u64 {
    (message.len() / FRAME * BLOCK) as u64
}

fn bytes_in_symbols(message: &[u8]) -> u64 {
    message.len().saturating_sub(SEAL) as u64
}
