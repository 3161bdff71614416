//! Reads and sets a file's mode, owner, times and size.

use super::contents::MAX_SIZE;
use super::{
    Error, Filesystem, Ino, Inode, Kind, Protection, Result, Time, acl, extent, lifetime, xattr,
};

#[derive(Clone, Copy, Debug, Default)]
pub struct Changes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// For a caller that keeps the times itself. Otherwise it becomes the present.
    pub ctime: Option<Time>,
    pub drop_setid: bool,
}

impl Changes {
    /// Whether a cache may be handing over the times of writes that were allowed.
    fn are_cached_times(&self) -> bool {
        let Self { mode, uid, gid, size, atime, ctime, .. } = self;
        ctime.is_some() && mode.or(*uid).or(*gid).is_none() && size.is_none() && atime.is_none()
    }
}

impl Filesystem {
    pub fn protect(&self, ino: Ino, protection: Protection) -> Result<()> {
        // The first release would take no notice of it.
        if protection != Protection::default() && !self.pool().members().scheme().has_classes() {
            return Err(Error::Unsupported);
        }
        let now = self.now();
        self.update(ino, |_, inode| {
            (inode.protection, inode.ctime) = (protection, now);
            Ok(())
        })
    }

    pub fn attributes(&self, ino: Ino) -> Result<Inode> {
        let inode = self.read_at(ino, Inode::load)?;
        Ok(if ino == Ino::SNAPSHOTS { self.as_snapshots_directory(inode) } else { inode })
    }

    /// Comes before each change that drops setuid. Whether setgid goes too depends on the caller's
    /// groups, which are slow to learn, so `may_keep` is asked only about a file that has the bit.
    pub fn drop_setgid_unless(&self, ino: Ino, may_keep: impl FnOnce(u32) -> bool) -> Result<()> {
        let inode = self.attributes(ino)?;
        if inode.mode & libc::S_ISGID == 0 || inode.kind() == Kind::Directory || may_keep(inode.gid)
        {
            return Ok(());
        }
        let now = self.now();
        self.update(ino, |_, inode| {
            (inode.mode, inode.ctime) = (inode.mode & !libc::S_ISGID, now);
            Ok(())
        })
    }

    pub fn set_attributes(&self, ino: Ino, changes: Changes) -> Result<Inode> {
        if changes.size > Some(MAX_SIZE) {
            return Err(Error::TooLarge);
        }
        let now = self.now();
        let inode = self.update(ino, |txn, inode| {
            if !changes.are_cached_times() {
                inode.protection.check_change()?;
            }
            if let Some(size) = changes.size {
                inode.require_file()?;
                inode.modified(now);
                if size < std::mem::replace(&mut inode.size, size) {
                    extent::trim(txn, ino, inode)?;
                }
                if inode.untrimmed {
                    lifetime::note_unfinished(txn, ino);
                }
            }
            if inode.kind() != Kind::Directory {
                if changes.drop_setid {
                    inode.drop_setid();
                }
                if changes.size.is_some() || changes.uid.or(changes.gid).is_some() {
                    xattr::drop_capability(txn, ino, inode)?;
                }
            }
            if let Some(mode) = changes.mode {
                inode.mode = inode.mode & libc::S_IFMT | mode & 0o7777;
                acl::follow_mode(txn, ino, inode)?;
            }
            (inode.uid, inode.gid) =
                (changes.uid.unwrap_or(inode.uid), changes.gid.unwrap_or(inode.gid));
            (inode.atime, inode.mtime) =
                (changes.atime.unwrap_or(inode.atime), changes.mtime.unwrap_or(inode.mtime));
            inode.ctime = changes.ctime.unwrap_or(now);
            Ok(inode.clone())
        })?;
        if !inode.untrimmed {
            return Ok(inode);
        }
        // The truncation has happened. If its clean-up fails, that is tried again later.
        Ok(self.finish(ino).and_then(|()| self.attributes(ino)).unwrap_or(inode))
    }
}
