//! Ordered metadata and a data log, both kept in segments.
//!
//! Changes collect in memory. A commit makes them durable in the journal; a checkpoint moves them
//! into the tree, writes a root, and retires the journal. The store counts the references to each
//! segment's bytes, and lets go of a segment when none is left.

mod carry;
mod checkpoint;
mod commit;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod key;
mod lanes;
mod log;
mod memtable;
mod recover;
mod salvage;
mod snapshot_table;
mod snapshots;
mod space;
mod stage;
mod tree;
mod txn;
mod usage;
mod view;
mod writer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::member::SegmentId;
use crate::pool::{Error, Pool, Result};
use crate::system::Notify;
use checkpoint::Turn;
use commit::Commits;
pub use key::Key;
pub use lanes::Author;
use log::Log;
pub use log::Pinned;
use memtable::Memtable;
pub use salvage::{Salvage, Schema, Stray};
use snapshot_table::Snapshots;
pub use snapshot_table::{NewSnapshot, SnapshotId};
pub use space::Victim;
pub use tree::LostKeys;
use tree::{Fetched, Tree};
pub use txn::Txn;
use usage::Usage;
pub use view::View;
use writer::Standing;

/// Some bytes of one segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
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
    schema: Schema,
    state: RwLock<State>,
    tree: Tree,
    log: Log,
    /// Held while the store becomes the writer or stops being it.
    changing_over: Mutex<()>,
    /// Held for each phase of a checkpoint. Only those who need a checkpoint wait for it.
    checkpoints: Mutex<Turn>,
    /// Held while a record or a root is written. Only those who need one wait for it.
    commits: Mutex<Commits>,
    standing: Mutex<Standing>,
    /// The bytes that may be written before the members are asked about their space again.
    budget: AtomicI64,
    /// The last checkpoint failed, and not for lack of space.
    stuck: AtomicBool,
    /// Counts the salvages and rollbacks.
    salvages: AtomicU64,
    pub wants_checkpoint: Arc<Notify>,
}

/// What readers see: `recent`, over `frozen`, over the tree.
#[derive(Default)]
struct State {
    recent: Memtable,
    /// The changes of a checkpoint that is being written, or has failed.
    frozen: Arc<Memtable>,
    tree: tree::Version,
    usage: Usage,
    snapshots: Arc<Snapshots>,
    /// The encoded operations that are not yet in the journal.
    pending: Vec<u8>,
    /// It does without nodes that may not be lost, and so must never be written.
    improvised: bool,
}

impl Store {
    /// An empty store. It exists on the members after its first checkpoint.
    pub fn create(pool: Arc<Pool>, limits: Limits, schema: Schema) -> Self {
        Self {
            tree: Tree::new(pool.clone(), limits),
            log: Log::new(pool.clone()),
            pool,
            limits,
            schema,
            salvages: AtomicU64::new(0),
            state: RwLock::default(),
            checkpoints: Mutex::default(),
            commits: Mutex::default(),
            changing_over: Mutex::default(),
            standing: Mutex::new(Standing::Writer),
            budget: AtomicI64::new(0),
            stuck: AtomicBool::new(false),
            wants_checkpoint: Arc::default(),
        }
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// Runs `read` on a state that does not change meanwhile. If it meets a node that is not in
    /// memory, that is fetched without the lock and `read` runs again; see [`View::check_whole`].
    /// So it does after a salvage, if the node is lost.
    pub fn read<T>(&self, read: impl FnMut(&View<'_>) -> T) -> T {
        self.read_with(true, read)
    }

    /// The same without a salvage, for the holder of the checkpoints' turn.
    fn read_as_it_is<T>(&self, read: impl FnMut(&View<'_>) -> T) -> T {
        self.read_with(false, read)
    }

    fn read_with<T>(&self, may_salvage: bool, mut read: impl FnMut(&View<'_>) -> T) -> T {
        let mut fetched = Fetched::default();
        loop {
            let result =
                read(&View::new(&self.tree, &self.log, &self.state.read(), Some(&fetched)));
            if !self.fetch_missed(&mut fetched, may_salvage) {
                return result;
            }
        }
    }

    /// False if the call has missed no node.
    fn fetch_missed(&self, fetched: &mut Fetched, may_salvage: bool) -> bool {
        let outcome = self.tree.fetch_missed(fetched);
        if let Some(Err(pointer)) = outcome
            && may_salvage
            && self.is_lost(pointer)
        {
            let turn = &mut *self.checkpoints.lock();
            self.settle(turn);
            self.salvage_if_lost(turn, pointer);
        }
        outcome.is_some()
    }

    /// Seals the full segments that no other thread is sealing.
    pub fn seal_full(&self) {
        self.log.seal_full();
    }

    pub fn wants_sealing(&self) -> &Arc<Notify> {
        &self.log.full
    }

    /// Holds a writer back until memory is within its limits, and refuses it while changes cannot be saved.
    fn throttle(&self) -> Result<()> {
        if !self.is_writer() {
            return Err(Error::ReadOnly);
        }
        match self.pool.roots.check_writable() {
            // Changes that take space have been refused by `admit`. The others are the way out.
            Err(Error::Full) => self.exhaust_budget(),
            writable => writable?,
        }
        let must_wait =
            || self.stuck.load(Relaxed) || self.memory() > 2 * self.limits.memtable_bytes;
        if must_wait() {
            self.checkpoint_if(must_wait)?;
        } else if self.memory() > self.limits.memtable_bytes {
            self.wants_checkpoint.notify();
        }
        Ok(())
    }

    fn memory(&self) -> usize {
        let state = self.state.read();
        state.recent.bytes() + state.frozen.bytes() + state.pending.len()
    }
}

impl Span {
    /// Stands for bytes whose place is no longer known.
    pub fn lost(length: u32) -> Self {
        Self { segment: key::LOST, offset: 0, length }
    }

    pub fn is_lost(self) -> bool {
        self.segment == key::LOST
    }

    /// The part that starts `skip` bytes in and has `length` bytes.
    pub fn slice(self, skip: u32, length: u32) -> Self {
        Self { offset: self.offset.saturating_add(skip), length, ..self }
    }

    pub fn end(self) -> u32 {
        self.offset.saturating_add(self.length)
    }
}
