//! The system calls that a directory member makes, behind a trait so that tests can put a disk
//! that loses power in their place. Nothing here is durable until it is synced.

mod locate;
mod lock;
mod open;
mod system;

use std::ffi::OsString;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::{Access, Owner, Site, Space};
pub use system::SystemDisk;

pub trait Disk: Send + Sync {
    fn entries(&self, directory: &Path) -> io::Result<Vec<OsString>>;
    /// It belongs to `owner`, if this process may give it away. The files in it follow suit.
    fn make_directory(&self, path: &Path, owner: Option<Owner>) -> io::Result<()>;
    fn sync_directory(&self, path: &Path) -> io::Result<()>;
    fn open(&self, path: &Path, mode: Mode) -> io::Result<Arc<dyn DiskFile>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Fails unless it is empty.
    fn remove_directory(&self, path: &Path) -> io::Result<()>;
    fn stamp(&self, directory: &Path) -> io::Result<Stamp>;
    /// Holds a lock until the value is dropped; `None` if someone else has it. It writes nothing.
    fn lock(&self, directory: &Path, access: Access) -> io::Result<Option<Box<dyn Lock>>>;
    /// Where `path` is, or would be if it were made.
    fn place(&self, path: &Path) -> io::Result<Place>;
    /// Gives other users of the disk time to finish.
    fn pause(&self, time: Duration);

    /// Removes a file if it is there.
    fn discard(&self, path: &Path) -> io::Result<()> {
        match self.remove(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }
}

pub trait DiskFile: Send + Sync {
    fn length(&self) -> io::Result<u64>;
    /// Returns fewer bytes only at the end of the file.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;
    /// Fills all of `buffer` if that takes no wait for the disk, and otherwise returns false.
    fn read_cached(&self, offset: u64, buffer: &mut [u8]) -> bool;
    /// Starts reading a range into the page cache, and does not wait for it.
    fn prefetch(&self, offset: u64, length: u64) -> io::Result<()>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Starts writing a range out, so that a later sync has less to wait for. It promises nothing.
    fn start_writeback(&self, offset: u64, length: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Drops the file from the page cache, so that the next read reaches the disk.
    fn evict(&self) -> io::Result<()>;
    /// Makes an empty file take up this much of the disk.
    fn allocate(&self, bytes: u64) -> io::Result<()>;
    /// How much of the disk it takes up.
    fn allocated(&self) -> io::Result<u64>;
}

pub trait Lock: Send {
    /// Makes what it takes for the lock to hold against other machines too, if that is missing.
    /// False if one of them has been quicker.
    fn publish(&mut self) -> io::Result<bool>;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Read,
    Update,
    /// Makes the file, or empties it.
    Create,
}

/// What a path has led to at one moment.
pub struct Place {
    pub site: Site,
    pub space: Space,
    /// Leads there for as long as this value lives, whichever disks come or go meanwhile.
    pub path: PathBuf,
    pub _anchor: Option<OwnedFd>,
}

/// Which directory a path leads to, whose it is, and when its entries last changed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp {
    pub inode: (u64, u64),
    pub owner: Owner,
    pub changed: (i64, i64),
}
