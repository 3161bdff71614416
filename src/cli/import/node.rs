//! Files, reached through open directories. No call follows a symbolic link, so a user who changes
//! a source cannot lead root out of it, and no path is too long.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, StatxAttributes, StatxFlags, StatxTimestamp, makedev,
};
use rustix::io::Errno;

const HANDLE: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// Seconds and nanoseconds.
pub type Time = (i64, u32);

/// A device and an inode number.
pub type FileId = (u64, u64);

#[derive(Clone, Copy)]
pub struct Stat {
    pub id: FileId,
    pub mode: u32,
    pub owner: (u32, u32),
    pub links: u32,
    pub size: u64,
    pub allocated: u64,
    /// The one that a special file stands for.
    pub device: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub is_mount_point: bool,
}

#[derive(Clone)]
pub struct Directory {
    handle: Rc<OwnedFd>,
    /// For reading the files below it.
    flags: OFlags,
}

/// An entry of a directory, as it was when it was looked up.
#[derive(Clone)]
pub struct Node {
    pub directory: Directory,
    pub name: OsString,
    pub stat: Stat,
}

impl Stat {
    fn at(directory: impl AsFd, name: &OsStr) -> rustix::io::Result<Self> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::EMPTY_PATH;
        let found = rustix::fs::statx(directory, name, flags, StatxFlags::BASIC_STATS)?;
        let time = |time: StatxTimestamp| (time.tv_sec, time.tv_nsec);
        Ok(Self {
            id: (makedev(found.stx_dev_major, found.stx_dev_minor), found.stx_ino),
            mode: found.stx_mode.into(),
            owner: (found.stx_uid, found.stx_gid),
            links: found.stx_nlink,
            size: found.stx_size,
            allocated: found.stx_blocks.saturating_mul(512),
            device: makedev(found.stx_rdev_major, found.stx_rdev_minor),
            atime: time(found.stx_atime),
            mtime: time(found.stx_mtime),
            ctime: time(found.stx_ctime),
            is_mount_point: found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT),
        })
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == FileType::Directory
    }

    pub fn is_file(&self) -> bool {
        self.kind() == FileType::RegularFile
    }

    /// The same file, which may have gained or lost names.
    pub fn is_unwritten_since(&self, earlier: &Self) -> bool {
        (self.id, self.size, self.mtime) == (earlier.id, earlier.size, earlier.mtime)
    }

    pub fn is_unchanged_since(&self, earlier: &Self) -> bool {
        self.is_unwritten_since(earlier) && self.ctime == earlier.ctime
    }
}

impl Directory {
    pub fn open(path: &Path, flags: OFlags) -> io::Result<Self> {
        Ok(Self { handle: rustix::fs::open(path, HANDLE, Mode::empty())?.into(), flags })
    }

    pub fn find(&self, name: impl AsRef<OsStr>) -> io::Result<Option<Node>> {
        let name = name.as_ref();
        match Stat::at(self, name) {
            Err(Errno::NOENT) => Ok(None),
            stat => Ok(Some(Node { directory: self.clone(), name: name.into(), stat: stat? })),
        }
    }

    pub fn get(&self, name: impl AsRef<OsStr>) -> io::Result<Node> {
        self.find(name)?.ok_or_else(|| Errno::NOENT.into())
    }

    pub fn itself(&self) -> io::Result<Node> {
        self.get(".")
    }

    /// For the calls that take no directory. It is valid for as long as `self`.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        Path::new("/proc/self/fd").join(self.handle.as_raw_fd().to_string()).join(name)
    }

    /// Leaves the access time alone, where this user may ask for that.
    fn read(&self, name: &OsStr, flags: OFlags) -> io::Result<File> {
        // Without `NONBLOCK`, a pipe that has taken a file's place would hang the call.
        let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let open = |flags| rustix::fs::openat(self, name, flags, Mode::empty());
        match open(flags | OFlags::NOATIME) {
            Err(Errno::PERM) => Ok(open(flags)?.into()),
            opened => Ok(opened?.into()),
        }
    }

    /// For listing, syncing and locking it.
    pub fn file(&self) -> io::Result<File> {
        self.read(".".as_ref(), OFlags::DIRECTORY)
    }

    pub fn is_empty(&self) -> io::Result<bool> {
        for entry in rustix::fs::Dir::new(self.file()?)? {
            if !matches!(entry?.file_name().to_bytes(), b"." | b"..") {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl AsFd for Directory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.handle.as_fd()
    }
}

impl Node {
    pub fn path(&self) -> PathBuf {
        self.directory.path(&self.name)
    }

    pub fn enter(&self) -> io::Result<Directory> {
        let flags = HANDLE | OFlags::NOFOLLOW;
        let handle = rustix::fs::openat(&self.directory, &self.name, flags, Mode::empty())?;
        self.check_is(&handle)?;
        Ok(Directory { handle: handle.into(), flags: self.directory.flags })
    }

    pub fn read(&self) -> io::Result<File> {
        let file = self.directory.read(&self.name, self.directory.flags)?;
        self.check_is(&file).map(|()| file)
    }

    pub fn remove(&self) -> io::Result<()> {
        let flags = if self.stat.is_directory() { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        Ok(rustix::fs::unlinkat(&self.directory, &self.name, flags)?)
    }

    fn check_is(&self, opened: impl AsFd) -> io::Result<()> {
        if Stat::at(opened, "".as_ref())?.id == self.stat.id { Ok(()) } else { Err(changed()) }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("its source shows the volume's own files")]
pub struct View;

pub fn changed() -> io::Error {
    io::Error::other("it changed during the import")
}

/// For `map_err`: puts what was being done in front of the cause, and keeps its kind.
pub fn cannot<E: Into<io::Error>>(doing: impl std::fmt::Display) -> impl FnOnce(E) -> io::Error {
    move |cause| {
        let cause = cause.into();
        io::Error::new(cause.kind(), format!("cannot {doing}: {cause}"))
    }
}
