//! Opens a member's files so that they keep their access times and their owner.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use crate::member::Owner;

/// A FIFO in a shard's place must not hang the open.
const ALWAYS: OFlags = OFlags::CLOEXEC.union(OFlags::NONBLOCK);

/// Reading must not set the access time, or an idle volume would keep its disks writing.
pub fn open(path: &Path, flags: OFlags) -> io::Result<File> {
    let open = |flags| rustix::fs::open(path, ALWAYS | flags, Mode::empty());
    Ok(match open(flags | OFlags::NOATIME) {
        // Only a file's owner may ask for that.
        Err(Errno::PERM) => open(flags)?,
        opened => opened?,
    }
    .into())
}

/// The file belongs to the owner of its directory, who would otherwise be locked out of a volume
/// that root has once written to.
pub fn create(path: &Path, flags: OFlags) -> io::Result<File> {
    let (above, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::InvalidInput)?;
    let above = open(above, OFlags::PATH | OFlags::DIRECTORY)?;
    let flags = ALWAYS | OFlags::CREATE | OFlags::NOFOLLOW | flags;
    let file = rustix::fs::openat(&above, name, flags, Mode::RUSR | Mode::WUSR)?.into();
    let status = above.metadata()?;
    give(&file, Owner { uid: status.uid(), gid: status.gid() })?;
    Ok(file)
}

/// Only root can give a file away, and not on every filesystem. Elsewhere it stays ours.
pub fn give(file: &File, Owner { uid, gid }: Owner) -> io::Result<()> {
    if uid == 0 || !rustix::process::geteuid().is_root() {
        return Ok(());
    }
    // A file with a second name was not made here.
    let status = file.metadata()?;
    if status.uid() == uid || (!status.is_dir() && status.nlink() > 1) {
        return Ok(());
    }
    fchown(file, Some(uid), Some(gid)).or_else(|error| match error.kind() {
        ErrorKind::PermissionDenied | ErrorKind::InvalidInput | ErrorKind::Unsupported => Ok(()),
        _ => Err(error),
    })
}
