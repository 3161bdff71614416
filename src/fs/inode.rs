//! An inode as it is stored.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::cursor::LAST_DOT;
use super::{Error, Ino, Result, keys};
use crate::member::envelope;
use crate::store::{Txn, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharacterDevice,
    BlockDevice,
}

/// Since 1970. The nanoseconds count forwards, also before then.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Inode {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    /// The bytes in its extents: the size less the holes.
    pub stored: u64,
    pub device: u32,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    /// What its extended attributes count against their limit.
    pub(super) xattr_bytes: u32,
    /// Extents past its size are still to be removed.
    pub(super) untrimmed: bool,
    pub(super) directory: Option<Listing>,
    /// The first release kept none.
    #[serde(deserialize_with = "envelope::or_default")]
    pub birth: Option<Time>,
    #[serde(deserialize_with = "envelope::or_default")]
    pub protection: Protection,
}

/// What `chattr +i` and `+a` set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Protection {
    pub immutable: bool,
    pub append_only: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Listing {
    pub parent: Ino,
    pub entries: u64,
    /// Positions are never used again. The first two are those of `.` and `..`.
    pub last_position: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Census {
    pub last: u64,
    pub inodes: u64,
}

impl Ino {
    pub const ROOT: Self = Self(1);
}

impl Kind {
    const BITS: [(Self, u32); 7] = [
        (Self::File, libc::S_IFREG),
        (Self::Directory, libc::S_IFDIR),
        (Self::Symlink, libc::S_IFLNK),
        (Self::Fifo, libc::S_IFIFO),
        (Self::Socket, libc::S_IFSOCK),
        (Self::CharacterDevice, libc::S_IFCHR),
        (Self::BlockDevice, libc::S_IFBLK),
    ];

    pub fn of(mode: u32) -> Option<Self> {
        Self::BITS.into_iter().find(|&(_, bits)| bits == mode & libc::S_IFMT).map(|(kind, _)| kind)
    }

    /// Its part of a mode.
    pub(super) fn bits(self) -> u32 {
        Self::BITS[self as usize].1
    }
}

impl Time {
    pub(super) fn since_1970(time: Duration) -> Self {
        Self { seconds: time.as_secs() as i64, nanos: time.subsec_nanos() }
    }
}

impl Protection {
    /// For a change to what is there: bytes, names or attributes.
    pub fn check_change(self) -> Result<()> {
        if self.append_only { Err(Error::NotPermitted) } else { self.check_growth() }
    }

    /// For new bytes at the end, or a new name in a directory.
    fn check_growth(self) -> Result<()> {
        if self.immutable { Err(Error::NotPermitted) } else { Ok(()) }
    }

    pub fn check(self, only_grows: bool) -> Result<()> {
        if only_grows { self.check_growth() } else { self.check_change() }
    }
}

impl Census {
    pub fn load(view: &View<'_>) -> Result<Self> {
        Ok(view.get(&keys::census())?.unwrap_or_default())
    }
}

impl Inode {
    pub(super) fn new(mode: u32, uid: u32, gid: u32, parent: Ino, now: Time) -> Self {
        let directory = (Kind::of(mode) == Some(Kind::Directory)).then_some(Listing {
            parent,
            entries: 0,
            last_position: LAST_DOT,
        });
        let links = if directory.is_some() { 2 } else { 1 };
        Self {
            mode,
            uid,
            gid,
            links,
            size: 0,
            stored: 0,
            device: 0,
            atime: now,
            mtime: now,
            ctime: now,
            xattr_bytes: 0,
            untrimmed: false,
            directory,
            birth: Some(now),
            protection: Protection::default(),
        }
    }

    pub fn kind(&self) -> Kind {
        Kind::of(self.mode).unwrap_or(Kind::File)
    }

    pub fn is_setid(&self) -> bool {
        self.mode & (libc::S_ISUID | libc::S_ISGID) != 0
    }

    /// Whether it has extents, extended attributes, and a link's target.
    pub(super) fn has_parts(&self) -> [bool; 3] {
        [self.stored > 0, self.xattr_bytes > 0, self.kind() == Kind::Symlink]
    }

    pub(super) fn load(view: &View<'_>, ino: Ino) -> Result<Self> {
        view.get(&keys::inode(ino))?.ok_or(Error::NotFound)
    }

    pub(super) fn load_file(view: &View<'_>, ino: Ino) -> Result<Self> {
        let inode = Self::load(view, ino)?;
        inode.require_file().map(|()| inode)
    }

    pub(super) fn require_file(&self) -> Result<()> {
        match self.kind() {
            Kind::File => Ok(()),
            Kind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    pub(super) fn save(&self, txn: &mut Txn<'_>, ino: Ino) {
        txn.put(&keys::inode(ino), self);
    }

    /// Stores it under a new number.
    pub(super) fn insert(&self, txn: &mut Txn<'_>) -> Result<Ino> {
        let Census { last, inodes } = Census::load(&txn.view())?;
        if !Ino(last.saturating_add(1)).is_live() {
            return Err(crate::pool::Error::Full.into());
        }
        txn.put(&keys::census(), &Census { last: last + 1, inodes: inodes.saturating_add(1) });
        txn.insert(&keys::inode(Ino(last + 1)), self);
        Ok(Ino(last + 1))
    }

    pub(super) fn delete(txn: &mut Txn<'_>, ino: Ino) -> Result<()> {
        let census = Census::load(&txn.view())?;
        txn.put(&keys::census(), &Census { inodes: census.inodes.saturating_sub(1), ..census });
        txn.delete(&keys::inode(ino));
        Ok(())
    }

    pub(super) fn modified(&mut self, now: Time) {
        (self.mtime, self.ctime) = (now, now);
    }

    /// Without group execution the setgid bit is left to `Filesystem::drop_setgid_unless`.
    pub(super) fn drop_setid(&mut self) {
        self.mode &= !if self.mode & libc::S_IXGRP == 0 {
            libc::S_ISUID
        } else {
            libc::S_ISUID | libc::S_ISGID
        };
    }
}
