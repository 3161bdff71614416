//! What a repair did, in bytes that were counted as they moved.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::code::BLOCK;
use crate::exchange::{Outcome, Strategy};
use crate::member::Address;
use crate::member::shard::Layout;

const MOST_ERRORS: usize = 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// The one that rebuilt the most.
    pub strategy: Strategy,
    pub rebuilt_shards: u64,
    pub rebuilt_bytes: u64,
    pub helper_bytes: u64,
    pub exchange_bytes: u64,
    /// The cut-set bound, with every surviving shard as a helper. It alone comes from a formula.
    pub bound_bytes: u64,
    pub seconds: f64,
    pub newcomers: Vec<Newcomer>,
    pub unrecoverable: Vec<String>,
    pub errors: Vec<String>,
    #[serde(skip)]
    by_strategy: BTreeMap<Strategy, u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Newcomer {
    pub address: String,
    pub rebuilt_bytes: u64,
    pub received_bytes: u64,
    /// The part of that which came from helpers.
    #[serde(default)]
    pub helper_bytes: u64,
    /// The part that came from other newcomers.
    #[serde(default)]
    pub exchange_bytes: u64,
}

impl Report {
    pub fn new(strategy: Option<Strategy>) -> Self {
        Self {
            strategy: strategy.unwrap_or(Strategy::Cooperative),
            rebuilt_shards: 0,
            rebuilt_bytes: 0,
            helper_bytes: 0,
            exchange_bytes: 0,
            bound_bytes: 0,
            seconds: 0.0,
            newcomers: Vec::new(),
            unrecoverable: Vec::new(),
            errors: Vec::new(),
            by_strategy: BTreeMap::new(),
        }
    }

    pub(super) fn count(&mut self, strategy: Strategy, address: &Address, outcome: &Outcome) {
        self.rebuilt_shards += u64::from(outcome.rebuilt_bytes > 0);
        self.rebuilt_bytes += outcome.rebuilt_bytes;
        self.helper_bytes += outcome.helper_bytes;
        self.exchange_bytes += outcome.exchange_bytes;
        *self.by_strategy.entry(strategy).or_default() += outcome.rebuilt_bytes;
        self.strategy = self
            .by_strategy
            .iter()
            .max_by_key(|&(_, bytes)| bytes)
            .map_or(strategy, |(&most, _)| most);

        let address = address.to_string();
        let at = self
            .newcomers
            .binary_search_by(|newcomer| newcomer.address.cmp(&address))
            .unwrap_or_else(|at| {
                self.newcomers.insert(at, Newcomer { address, ..Newcomer::default() });
                at
            });
        let newcomer = &mut self.newcomers[at];
        newcomer.rebuilt_bytes += outcome.rebuilt_bytes;
        newcomer.received_bytes += outcome.helper_bytes + outcome.exchange_bytes;
        newcomer.helper_bytes += outcome.helper_bytes;
        newcomer.exchange_bytes += outcome.exchange_bytes;
    }

    /// Adds the least that any scheme could move to rebuild r shards from d helpers.
    pub(super) fn count_bound(&mut self, layout: Layout, r: usize, d: usize) {
        let k = layout.code().data();
        if r > 0 {
            let d = d.max(k);
            self.bound_bytes +=
                layout.rows() * (BLOCK * r * (d + r - 1)) as u64 / (d - k + r) as u64;
        }
    }

    pub fn note(&mut self, error: impl ToString) {
        let error = error.to_string();
        if self.errors.len() < MOST_ERRORS && !self.errors.contains(&error) {
            self.errors.push(error);
        }
    }
}
