//! The system calls that a directory member makes, behind a trait so that tests can put a disk
//! that loses power in their place. Nothing here is durable until it is synced.

use std::any::Any;
use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::{Access, Site, Space};
use crate::system::{host_name, mounts};

pub trait Disk: Send + Sync {
    fn entries(&self, directory: &Path) -> io::Result<Vec<OsString>>;
    fn make_directory(&self, path: &Path) -> io::Result<()>;
    fn sync_directory(&self, path: &Path) -> io::Result<()>;
    fn open(&self, path: &Path, mode: Mode) -> io::Result<Arc<dyn DiskFile>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn stamp(&self, directory: &Path) -> io::Result<Stamp>;
    /// Holds a lock until the value is dropped; `None` if someone else has it.
    fn lock(&self, directory: &Path, access: Access) -> io::Result<Option<Lock>>;
    /// Where `path` is, or would be if it were made.
    fn site(&self, path: &Path) -> io::Result<(Site, Space)>;
    /// Gives other users of the disk time to finish.
    fn pause(&self, time: Duration);
}

pub trait DiskFile: Send + Sync {
    fn length(&self) -> io::Result<u64>;
    /// Returns fewer bytes only at the end of the file.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Starts writing a range out, so that a later sync has less to wait for. It promises nothing.
    fn hurry(&self, offset: u64, length: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Read,
    Update,
    /// Makes the file, or empties it.
    Create,
}

/// Which directory a path leads to, and when its entries last changed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp {
    pub inode: (u64, u64),
    pub changed: (i64, i64),
}

pub type Lock = Box<dyn Any + Send>;

/// The machine's own filesystems. What it makes is closed to other users.
pub struct SystemDisk;

impl Disk for SystemDisk {
    fn entries(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name())).collect()
    }

    fn make_directory(&self, path: &Path) -> io::Result<()> {
        DirBuilder::new().mode(0o700).create(path)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        File::open(path)?.sync_all()
    }

    fn open(&self, path: &Path, mode: Mode) -> io::Result<Arc<dyn DiskFile>> {
        let (write, create) = (mode != Mode::Read, mode == Mode::Create);
        // A FIFO in a shard's place must not hang the open, nor a link lead out of the member.
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let mut options = OpenOptions::new();
        options
            .read(!write)
            .write(write)
            .create(create)
            .truncate(create)
            .mode(0o600)
            .custom_flags(flags);
        Ok(Arc::new(options.open(path)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn stamp(&self, directory: &Path) -> io::Result<Stamp> {
        let status = fs::metadata(directory)?;
        Ok(Stamp {
            inode: (status.dev(), status.ino()),
            changed: (status.mtime(), status.mtime_nsec()),
        })
    }

    fn lock(&self, directory: &Path, access: Access) -> io::Result<Option<Lock>> {
        let file = File::open(directory)?;
        match if access == Access::Write { file.try_lock() } else { file.try_lock_shared() } {
            Ok(()) => Ok(Some(Box::new(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn site(&self, path: &Path) -> io::Result<(Site, Space)> {
        let path = mounts::resolve(path)?;
        let nearest = path
            .ancestors()
            .find(|path| path.symlink_metadata().is_ok())
            .ok_or(ErrorKind::NotFound)?;
        let usage = rustix::fs::statvfs(nearest)?;
        let site = Site {
            host: host_name(),
            device: fs::metadata(nearest)?.dev(),
            mount_point: mounts::holding(nearest)?.into(),
        };
        let bytes = |blocks: u64| blocks.saturating_mul(usage.f_frsize);
        Ok((site, Space { total: bytes(usage.f_blocks), free: bytes(usage.f_bavail) }))
    }

    fn pause(&self, time: Duration) {
        std::thread::sleep(time);
    }
}

impl DiskFile for File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.read_at(&mut buffer[filled..], offset.saturating_add(filled as u64)) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn hurry(&self, offset: u64, length: u64) -> io::Result<()> {
        // SAFETY: the call takes only numbers, and the descriptor is open for as long as `self`.
        match unsafe {
            libc::sync_file_range(
                self.as_raw_fd(),
                offset as _,
                length as _,
                libc::SYNC_FILE_RANGE_WRITE,
            )
        } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
