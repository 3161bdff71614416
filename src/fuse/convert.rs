//! The filesystem's values as fuser's, and back.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{Errno, FileAttr, FileType, INodeNo};

use super::Options;
use crate::fs::{Entry, Error, Ino, Inode, Kind, Time};
use crate::pool;

/// Nothing changes a volume but this mount, so the kernel may keep what it has learnt.
pub const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);

/// Programs take this as the size for their reads and writes, and each is a trip to the daemon.
const IO_SIZE: u32 = 128 << 10;

pub fn errno(error: Error) -> Errno {
    // A full or read-only volume is the caller's news. The cause of an EIO would reach nobody.
    if let Error::Storage(cause) = &error
        && !matches!(cause, pool::Error::Full | pool::Error::ReadOnly)
        && may_log()
    {
        log::error!("{cause}");
    }
    Errno::from_i32(error.errno())
}

/// At most once a second.
fn may_log() -> bool {
    static LAST: AtomicU64 = AtomicU64::new(0);
    let now = time(SystemTime::now()).seconds as u64;
    LAST.swap(now, Ordering::Relaxed) != now
}

/// How long the kernel may keep an inode's attributes.
pub fn lifetime(inode: &Inode, options: &Options) -> Duration {
    // A write may take a setuid or setgid bit away without the kernel's noticing.
    let setid = inode.kind() == Kind::File && inode.is_setid();
    if setid || options.checks_callers() { Duration::ZERO } else { FOREVER }
}

pub fn attributes(ino: Ino, inode: &Inode) -> FileAttr {
    let is_directory = inode.kind() == Kind::Directory;
    FileAttr {
        ino: INodeNo(ino.0),
        size: if is_directory { 4096 } else { inode.size },
        // `tar --sparse` takes a file without blocks for one hole, whatever pages the kernel holds.
        blocks: inode.stored.div_ceil(512).max((inode.kind() == Kind::File).into()),
        atime: system_time(inode.atime),
        mtime: system_time(inode.mtime),
        ctime: system_time(inode.ctime),
        kind: file_type(inode.kind()),
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        ..ABSENT
    }
}

/// An entry with inode number zero lets the kernel remember that a name does not exist.
pub const ABSENT: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: UNIX_EPOCH,
    mtime: UNIX_EPOCH,
    ctime: UNIX_EPOCH,
    crtime: UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: IO_SIZE,
    flags: 0,
};

/// For an entry whose inode cannot be read. The kernel lists the name, drops attributes with an
/// impossible size, and takes back the lookup.
pub fn unreadable(entry: &Entry) -> FileAttr {
    FileAttr { ino: INodeNo(entry.ino.0), kind: file_type(entry.kind), size: u64::MAX, ..ABSENT }
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharacterDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

pub fn system_time(time: Time) -> SystemTime {
    let seconds = Duration::from_secs(time.seconds.unsigned_abs());
    let whole = if time.seconds < 0 {
        UNIX_EPOCH.checked_sub(seconds)
    } else {
        UNIX_EPOCH.checked_add(seconds)
    };
    whole
        .and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into())))
        .unwrap_or(UNIX_EPOCH)
}

pub fn time(time: SystemTime) -> Time {
    let nanos = time.duration_since(UNIX_EPOCH).map_or_else(
        |before| -(before.duration().as_nanos() as i128),
        |after| after.as_nanos() as i128,
    );
    Time {
        seconds: nanos.div_euclid(1_000_000_000) as i64,
        nanos: nanos.rem_euclid(1_000_000_000) as u32,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_before_1970_and_far_ahead_come_back() {
        for (seconds, nanos) in
            [(-1, 1), (-2_000_000_000, 999_999_999), (0, 0), (i64::MAX, 0), (i64::MIN, 0)]
        {
            assert_eq!(time(system_time(Time { seconds, nanos })), Time { seconds, nanos });
        }
    }
}
