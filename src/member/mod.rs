//! A member is a place that keeps shards: a directory, a shard server or an S3 prefix.
//!
//! This layer holds the one trait that they share, the formats of what they keep, and the queue
//! in front of each. It knows nothing of files or of placement.

mod address;
mod bucket;
#[cfg(test)]
pub mod contract;
mod directory;
pub mod disk;
pub mod envelope;
mod error;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod label;
mod name;
mod progress;
pub mod queue;
pub mod remote;
pub mod runtime;
pub mod shard;
mod site;

use std::ops::Range;

use serde::{Deserialize, Serialize};

pub use address::Address;
pub use bucket::Bucket;
pub use directory::Directory;
pub use error::{Error, Result};
pub use label::{Epoch, Identity, Label, MemberId, VolumeId};
pub use name::{JournalId, Name, SegmentId, SegmentKey};
pub use site::{Home, Location, Owner, Site, Space};

/// The most that [`Member::read_all`] returns. Roots and journals stay well below it.
pub const MAX_WHOLE: usize = 64 << 20;

/// Journal pieces start and end on a multiple of this, so that no two share a disk sector.
pub const SECTOR: usize = 4096;

/// A long read tells of its progress in steps of this size.
const READ_STEP: u64 = 1 << 20;

/// Ballast is held in multiples of this.
pub const BALLAST_PIECE: u64 = 512 << 10;

/// A page of a listing ends at the first convenient place after this many names.
pub const PAGE_NAMES: usize = if cfg!(test) { 16 } else { 4096 };

/// A flat store of named objects. Every change but a deletion is durable when its call returns.
/// A call may take any time, so a volume makes them all through a [`queue::Queue`].
pub trait Member: Send + Sync {
    fn address(&self) -> &Address;

    /// Looks at what the address holds now. It writes nothing, and may come before `attach`.
    fn probe(&self) -> Result<Probe>;

    /// Makes this place the member that `label` names, and attaches to it as its writer.
    /// It refuses unless the place is vacant and still at `home`. A directory is given to `owner`.
    fn format(&self, label: &Label, home: &Home, owner: Option<Owner>) -> Result<()>;

    /// Binds the calls below to one member and keeps other mounts out, until this value is
    /// dropped. It writes nothing and may be repeated. [`Error::Busy`] if another mount is alive.
    fn attach(&self, identity: Identity, access: Access) -> Result<()>;

    /// Closes whatever would keep the member's disk from being unmounted, until the next `attach`.
    fn detach(&self) {}

    /// Says that nobody waits for the calls under way any more. They should end as soon as they can,
    /// and the member may then need another `attach`. It never waits.
    fn abandon(&self) {}

    /// Says whether programs would fail without the member. If so, it bears longer with a store
    /// that is in trouble. It never waits.
    fn set_needed(&self, _needed: bool) {}

    /// Stores the label, after which writers of older epochs can change nothing.
    /// [`Error::Fenced`] if the member has seen a newer epoch.
    fn claim(&self, label: &Label) -> Result<()>;

    /// The committed shards of some segments from this one on. Uploads in progress are not among them.
    fn list(&self, from: SegmentId) -> Result<Page>;

    /// Fills `buffer` from `offset`, and returns fewer bytes only at the end of the object.
    fn read(&self, name: Name, offset: u64, buffer: &mut [u8]) -> Result<usize>;

    /// Fills all of `buffer` if the bytes are in memory, and otherwise returns false. It never waits.
    fn read_cached(&self, _name: Name, _offset: u64, _buffer: &mut [u8]) -> bool {
        false
    }

    /// Brings a range into the page cache in one pass, for `read_cached` to find. `reached` hears how
    /// far it has come, and ends it by returning false. False if the member has no such cache.
    fn preload(&self, _: Name, _: Range<u64>, _reached: &dyn Fn(u64) -> bool) -> Result<bool> {
        Ok(false)
    }

    /// Says that all of an object of this length is about to be read, in pieces.
    fn will_read(&self, _: Name, _length: u64) {}

    /// A whole root or journal. A journal may end in zeros, and has zeros where a piece is missing.
    fn read_all(&self, name: Name) -> Result<Vec<u8>>;

    /// Starts an object, which replaces any of that name in one step when it is committed.
    fn create(&self, name: Name) -> Result<Box<dyn Upload>>;

    /// Adds a piece of whole sectors at `offset`, where the last one ended. Offset 0 starts the journal.
    fn append(&self, journal: JournalId, offset: u64, piece: &[u8]) -> Result<()>;

    /// Removes an object if it is there. A crash may bring it back.
    fn delete(&self, name: Name) -> Result<()>;

    /// Drops an object from the caches in front of the disk, so that reading it tests the disk.
    fn evict(&self, _name: Name) -> Result<()> {
        Ok(())
    }

    /// Takes up to this much of the disk, to give it to objects that find no room. Journals get
    /// none. It is for buckets, and for members whose [`Space`] has a figure for ballast.
    fn hold_ballast(&self, _bytes: u64) -> Result<()> {
        Err(Error::Refused("it holds no ballast".into()))
    }

    /// The shard server that this member is, which can take on a repair by itself.
    fn as_server(&self) -> Option<&remote::Remote> {
        None
    }

    /// Shows `visit` the names of one page after another.
    fn list_all(&self, visit: &mut dyn FnMut(Vec<Name>) -> Result<()>) -> Result<()> {
        let mut from = Some(SegmentId::default());
        while let Some(start) = from {
            let page = self.list(start)?;
            from = page.next;
            visit(page.names)?;
        }
        Ok(())
    }

    fn put(&self, name: Name, bytes: &[u8]) -> Result<()> {
        let mut upload = self.create(name)?;
        upload.write(bytes)?;
        upload.commit()
    }
}

/// An object being written. Dropped without a commit, it leaves nothing.
pub trait Upload: Send {
    fn write(&mut self, bytes: &[u8]) -> Result<()>;
    fn commit(self: Box<Self>) -> Result<()>;
}

/// A part of a listing. The root comes with the first, and each journal with one or another.
#[derive(Debug, Default)]
pub struct Page {
    pub names: Vec<Name>,
    /// The first segment that it leaves out, which is greater than the first that it was asked for.
    pub next: Option<SegmentId>,
}

/// Readers share a member; a writer has it alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    Read,
    Write,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Probe {
    pub contents: Contents,
    pub site: Site,
    /// `None` where there is no known limit, as in a bucket.
    pub space: Option<Space>,
    /// Whose it is, if it is a directory of this machine and attached.
    pub owner: Option<Owner>,
    /// Something else has added or removed objects since the last probe.
    pub disturbed: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Contents {
    /// Missing or empty.
    Vacant,
    /// The label is `None` where it is missing or damaged.
    Member { identity: Identity, label: Option<Label> },
    /// Something else, named by one of its entries.
    Foreign(String),
}
