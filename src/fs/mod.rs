//! POSIX on top of the store: inodes, directories, extents and extended attributes.
//!
//! It works without a mount. Permissions are the caller's business: under FUSE the kernel checks them.

mod acl;
mod attributes;
mod compact;
mod contents;
mod credit;
mod cursor;
mod damage;
mod directory;
mod error;
mod extent;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod gaps;
mod inode;
mod keys;
mod lifetime;
mod namespace;
mod readahead;
mod relocate;
mod rename;
mod reorder;
mod salvage;
mod snapshots;
mod streams;
#[cfg(test)]
mod tests;
mod walk;
mod xattr;
mod xattr_calls;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::pool::{self, Pool};
use crate::store::{Store, Txn};
pub use attributes::Changes;
use compact::Compaction;
pub use contents::Allocation;
use damage::Damage;
pub use directory::Entry;
pub use error::{Error, Result};
pub use inode::{Inode, Kind, Protection, Time};
pub use keys::Ino;
use lifetime::Holds;
pub use namespace::NewNode;
pub use rename::Rename;
use reorder::Unsettled;
pub use salvage::SCHEMA;
pub use snapshots::rfc3339;
use streams::Streams;
pub use xattr_calls::SetXattr;

pub const MAX_NAME: usize = 255;

/// What a change to metadata is taken to cost, until a checkpoint shows the truth.
const METADATA_BYTES: u64 = 512;

pub struct Filesystem {
    store: Store,
    holds: Mutex<Holds>,
    damage: Mutex<Damage>,
    streams: Streams,
    unsettled: Mutex<Unsettled>,
    /// When a file was last written to, or else when this was opened.
    written_at: Mutex<Duration>,
    written_bytes: AtomicU64,
    /// Held for each round.
    compaction: Mutex<Compaction>,
    /// Overwrites are outrunning compaction, so writers wait for each round.
    bloated: AtomicBool,
    /// When a snapshot was last taken or deleted, or else when this was opened.
    snapshots_changed: Mutex<Time>,
}

pub struct Statistics {
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}

impl Filesystem {
    /// Makes the top directory in an empty store.
    pub fn create(store: Store, uid: u32, gid: u32) -> Result<Self> {
        let fs = Self::open(store);
        let root = Inode::new(libc::S_IFDIR | 0o755, uid, gid, Ino::ROOT, fs.now());
        fs.store.write(|txn| root.insert(txn))?;
        fs.store.checkpoint()?;
        Ok(fs)
    }

    pub fn open(store: Store) -> Self {
        Self {
            written_at: store.pool().clock().steady().into(),
            snapshots_changed: Time::since_1970(store.pool().clock().wall()).into(),
            store,
            holds: Mutex::default(),
            damage: Mutex::default(),
            streams: Streams::default(),
            unsettled: Mutex::default(),
            written_bytes: AtomicU64::new(0),
            compaction: Mutex::default(),
            bloated: AtomicBool::new(false),
        }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn pool(&self) -> &Arc<Pool> {
        self.store.pool()
    }

    /// Returns once every change made so far, to any file, is durable.
    pub fn sync(&self) -> Result<()> {
        Ok(self.store.commit()?)
    }

    pub fn statistics(&self) -> Result<Statistics> {
        let (used_bytes, free_bytes) = self.store.used_and_free();
        Ok(Statistics {
            used_bytes,
            free_bytes,
            inodes: self.store.read(inode::Census::load)?.inodes,
            free_inodes: free_bytes / METADATA_BYTES,
        })
    }

    /// Runs a change that takes space. If there is none, it first frees what can be freed.
    fn grow<T>(&self, bytes: usize, change: impl FnMut(&mut Txn<'_>) -> Result<T>) -> Result<T> {
        self.admit(bytes as u64)?;
        self.store.write(change)
    }

    fn admit(&self, bytes: u64) -> Result<()> {
        self.wait_for_compaction();
        self.with_room(|| self.store.admit(bytes + METADATA_BYTES))
    }

    fn with_room<T>(&self, attempt: impl Fn() -> pool::Result<T>) -> Result<T> {
        let mut hopeful = true;
        loop {
            match attempt() {
                Err(pool::Error::Full) if hopeful => hopeful = self.reclaim()?,
                admitted => return Ok(admitted?),
            }
        }
    }

    /// What has been written to files since this was opened.
    pub fn written_bytes(&self) -> u64 {
        self.written_bytes.load(Relaxed)
    }

    fn steady(&self) -> Duration {
        self.pool().clock().steady()
    }

    pub fn now(&self) -> Time {
        Time::since_1970(self.pool().clock().wall())
    }
}
