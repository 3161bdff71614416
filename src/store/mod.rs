//! Ordered metadata and a data log, both kept in segments.
//!
//! Changes collect in memory. A commit makes them durable in the journal; a checkpoint moves them
//! into the tree, writes a root, and retires the journal. The store counts the references to each
//! segment's bytes, and lets go of a segment when none is left.

mod checkpoint;
mod commit;
mod key;
mod log;
mod memtable;
mod recover;
mod space;
mod tree;
mod txn;
mod usage;
mod view;
mod writer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::member::SegmentId;
use crate::pool::{Error, Journal, Pool, Result};
use crate::system::Bell;
pub use key::Key;
use log::Log;
pub use log::Pinned;
use memtable::Memtable;
use tree::Tree;
pub use txn::Txn;
use usage::Usage;
pub use view::{View, decode};
use writer::Standing;

/// Some bytes of one segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Span {
    pub segment: SegmentId,
    pub offset: u32,
    pub length: u32,
}

/// The sizes that bound the store's memory. A simulation shrinks them to reach every path.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Changes in memory beyond this start a checkpoint; at twice this, writers wait for one.
    pub memtable_bytes: usize,
    pub node_bytes: usize,
    pub cache_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { memtable_bytes: 24 << 20, node_bytes: 8 << 10, cache_bytes: 64 << 20 }
    }
}

pub struct Store {
    pool: Arc<Pool>,
    limits: Limits,
    state: RwLock<State>,
    tree: Tree,
    log: Log,
    /// Held for the whole of a commit or a checkpoint.
    durable: Mutex<Durable>,
    /// Held while the store becomes the writer or stops being it, and taken before `durable`.
    changing_over: Mutex<()>,
    standing: Mutex<Standing>,
    /// The bytes that may be written before the members are asked about their space again.
    budget: AtomicI64,
    /// The last checkpoint failed.
    stuck: AtomicBool,
    /// Rung when a checkpoint is due.
    pub wants_checkpoint: Bell,
}

/// What readers see: `recent`, over `frozen`, over the tree.
#[derive(Default)]
struct State {
    recent: Memtable,
    /// The changes of a checkpoint that is being written, or has failed.
    frozen: Arc<Memtable>,
    tree: tree::Version,
    usage: Usage,
    /// The encoded operations that are not yet in the journal.
    pending: Vec<u8>,
}

#[derive(Default)]
struct Durable {
    journal: Option<Journal>,
    /// Changes have left `pending` without becoming durable.
    owes_checkpoint: bool,
    committed_at: Duration,
    checkpointed_at: Duration,
}

impl Store {
    /// An empty store. It exists on the members after its first checkpoint.
    pub fn create(pool: Arc<Pool>, limits: Limits) -> Self {
        Self {
            tree: Tree::new(pool.clone(), limits),
            log: Log::new(pool.clone()),
            pool,
            limits,
            state: RwLock::default(),
            durable: Mutex::default(),
            changing_over: Mutex::default(),
            standing: Mutex::new(Standing::Writer),
            budget: AtomicI64::new(0),
            stuck: AtomicBool::new(false),
            wants_checkpoint: Bell::default(),
        }
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// Runs `read` on a state that does not change meanwhile.
    pub fn read<T>(&self, read: impl FnOnce(&View<'_>) -> T) -> T {
        read(&View::new(self, &self.state.read()))
    }

    /// Waits for a full segment and seals it, until `stop_sealing`. The body of a background thread.
    pub fn keep_sealing(&self) {
        self.log.keep_sealing();
    }

    pub fn stop_sealing(&self) {
        self.log.full.close();
    }

    /// Holds a writer back until memory is within its limits, and refuses it while changes cannot be saved.
    fn throttle(&self) -> Result<()> {
        if !self.is_writer() {
            return Err(Error::ReadOnly);
        }
        match self.pool.check_writable() {
            // Changes that take space have been refused by `admit`. The others are the way out.
            Err(Error::Full) => self.budget.store(0, Relaxed),
            writable => writable?,
        }
        let must_wait =
            || self.stuck.load(Relaxed) || self.memory() > 2 * self.limits.memtable_bytes;
        if must_wait() {
            let mut durable = self.durable.lock();
            if must_wait() {
                self.write_checkpoint(&mut durable)?;
            }
        } else if self.memory() > self.limits.memtable_bytes {
            self.wants_checkpoint.ring();
        }
        Ok(())
    }

    fn memory(&self) -> usize {
        let state = self.state.read();
        state.recent.bytes() + state.frozen.bytes() + state.pending.len()
    }
}

impl Span {
    /// The part that starts `skip` bytes in and has `length` bytes.
    pub fn slice(self, skip: u32, length: u32) -> Self {
        Self { offset: self.offset.saturating_add(skip), length, ..self }
    }

    pub fn end(self) -> u32 {
        self.offset.saturating_add(self.length)
    }
}
