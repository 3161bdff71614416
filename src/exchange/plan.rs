//! What the mount tells the newcomers to do for one segment, and what they report back.

use serde::{Deserialize, Serialize};

use crate::code::ShardIndex;
use crate::member::Error;
use crate::member::shard::{Coding, Digest};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Strategy {
    Cooperative,
    Aligned,
    Forward,
    Individual,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub coding: Coding,
    pub strategy: Strategy,
    /// Every shard that may be read, the best first: at least k.
    pub helpers: Vec<ShardIndex>,
    /// The shards to rebuild, in order, each with the digest that it must come to.
    pub newcomers: Vec<(ShardIndex, Digest)>,
}

impl Plan {
    pub fn lost(&self) -> Vec<ShardIndex> {
        self.newcomers.iter().map(|&(shard, _)| shard).collect()
    }

    /// Refuses a plan that the code cannot carry out, since one may come from the network.
    pub fn check(&self) -> Result<(), Error> {
        let (code, lost) = (self.coding.layout.code(), self.lost());
        let named = code.indexes().filter(|j| self.helpers.contains(j) || lost.contains(j)).count();
        if named != self.helpers.len() + lost.len() {
            return Err(Error::Refused(format!(
                "the plan names a shard twice, or one that {code} lacks"
            )));
        }
        if self.helpers.len() < code.data() {
            return Err(Error::Refused(format!("the plan has too few helpers for {code}")));
        }
        Ok(())
    }
}

/// One newcomer's work. Bytes are those of blocks, counted as they arrive, without checksums.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    pub helper_bytes: u64,
    pub exchange_bytes: u64,
    /// Zero unless the shard was committed.
    pub rebuilt_bytes: u64,
    pub failure: Option<Failure>,
}

impl Outcome {
    /// A newcomer that failed before anything moved.
    pub fn failed(failure: Failure) -> Self {
        Self { failure: Some(failure), ..Self::default() }
    }
}

/// Why a newcomer did not commit its shard. It names whom the next plan should leave out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Failure {
    /// This helper could not be read, or sent something that fails its checksum.
    Helper(ShardIndex, Error),
    /// This newcomer could not store its own shard, or could not be reached.
    Newcomer(ShardIndex, Error),
    /// Another newcomer gave up, and reports the cause itself.
    Abandoned,
    /// The result is not the shard that was first written.
    WrongDigest,
}
