//! Keeps other mounts out of a member's folder.
//!
//! NFS and SMB pass a lock on to their server only if it is on a file, so there is a file for that.
//! The folder itself is locked too: it is there before the file is, and older mounts lock only that.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use super::Lock;
use super::open::{create, open};
use crate::member::Access;

const FILE: &str = "lock";

pub struct FolderLock {
    path: PathBuf,
    access: Access,
    _folder: File,
    file: Option<File>,
}

impl FolderLock {
    pub fn take(folder: &Path, access: Access) -> io::Result<Option<Self>> {
        let Some(locked) = try_lock(File::open(folder)?, access)? else { return Ok(None) };
        let mut lock = Self { path: folder.join(FILE), access, _folder: locked, file: None };
        match lock.lock_file() {
            Ok(false) => Ok(None),
            // A reader needs no file, and a writer must `publish` before it changes anything.
            Err(error)
                if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ReadOnlyFilesystem) =>
            {
                Err(error)
            }
            _ => Ok(Some(lock)),
        }
    }

    /// A file that is open for writing keeps its disk from being remounted read-only, so it is
    /// opened that way only where the lock demands it, as on NFS.
    fn lock_file(&mut self) -> io::Result<bool> {
        let lock = |flags| try_lock(open(&self.path, OFlags::NOFOLLOW | flags)?, self.access);
        self.file = match lock(OFlags::RDONLY) {
            Err(error) if error.raw_os_error() == Some(libc::EBADF) => lock(OFlags::RDWR)?,
            locked => locked?,
        };
        Ok(self.file.is_some())
    }
}

impl Lock for FolderLock {
    fn publish(&mut self) -> io::Result<bool> {
        let held = self.file.as_ref().and_then(|file| file.metadata().ok());
        match fs::symlink_metadata(&self.path) {
            Ok(named) if held.is_some_and(|held| held.ino() == named.ino()) => return Ok(true),
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::NotFound => {
                create(&self.path, OFlags::WRONLY)?;
            }
            Err(error) => return Err(error),
        }
        self.file = None;
        self.lock_file()
    }
}

fn try_lock(file: File, access: Access) -> io::Result<Option<File>> {
    match if access == Access::Write { file.try_lock() } else { file.try_lock_shared() } {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
    }
}
