//! POSIX ACLs. The kernel enforces them; the filesystem keeps them in step with the mode, and
//! hands a directory's default ACL down to what is made in it.

use super::{Error, Ino, Inode, Kind, Result, xattr};
use crate::store::Txn;

pub(super) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// An ACL in the form of its attribute: a version, then entries of tag, permissions and id.
pub(super) struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions are that the mode's owner, group and other bits stand for.
    classes: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let (entries, []) = bytes.strip_prefix(&VERSION).ok_or(Error::Invalid)?.as_chunks::<8>()
        else {
            return Err(Error::Invalid);
        };
        let find = |tag: u8| {
            entries
                .iter()
                .position(|entry| entry[..2] == [tag, 0])
                .map(|at| VERSION.len() + 8 * at + 2)
                .ok_or(Error::Invalid)
        };
        Ok(Self {
            classes: [find(OWNER)?, find(MASK).or(find(GROUP))?, find(OTHER)?],
            bytes: bytes.to_vec(),
        })
    }

    pub fn mode(&self) -> u32 {
        self.classes.iter().fold(0, |mode, &at| mode << 3 | u32::from(self.bytes[at] & 7))
    }

    pub fn set_mode(&mut self, mode: u32) {
        self.classes
            .into_iter()
            .zip([6, 3, 0])
            .for_each(|(at, shift)| self.bytes[at] = (mode >> shift & 7) as u8);
    }

    /// Makes it an inode's access ACL. One that says no more than the mode is not stored.
    fn apply(&self, txn: &mut Txn<'_>, ino: Ino, inode: &mut Inode) -> Result<()> {
        inode.mode = inode.mode & !0o777 | self.mode();
        let is_extended = self.bytes.len() > VERSION.len() + 8 * self.classes.len();
        xattr::set(txn, ino, inode, ACCESS, is_extended.then_some(&self.bytes))
    }
}

pub fn is_acl(name: &[u8]) -> bool {
    name == ACCESS || name == DEFAULT
}

pub fn set(
    txn: &mut Txn<'_>,
    ino: Ino,
    inode: &mut Inode,
    name: &[u8],
    value: &[u8],
    drop_setgid: bool,
) -> Result<()> {
    let acl = Acl::parse(value)?;
    if name == DEFAULT {
        return if inode.kind() == Kind::Directory {
            xattr::set(txn, ino, inode, name, Some(value))
        } else {
            Err(Error::NotDirectory)
        };
    }
    if drop_setgid {
        inode.mode &= !libc::S_ISGID;
    }
    acl.apply(txn, ino, inode)
}

/// Carries a change of mode over to the access ACL.
pub fn follow_mode(txn: &mut Txn<'_>, ino: Ino, inode: &mut Inode) -> Result<()> {
    let Some(value) = xattr::get(&txn.view(), ino, inode, ACCESS)? else { return Ok(()) };
    let mut acl = Acl::parse(&value)?;
    acl.set_mode(inode.mode);
    acl.apply(txn, ino, inode)
}

/// Gives a new inode its parent's default ACL. False if there is none, and the umask applies.
pub fn inherit(
    txn: &mut Txn<'_>,
    parent: (Ino, &Inode),
    (ino, inode): (Ino, &mut Inode),
) -> Result<bool> {
    let Some(value) = xattr::get(&txn.view(), parent.0, parent.1, DEFAULT)? else {
        return Ok(false);
    };
    if inode.kind() == Kind::Directory {
        xattr::set(txn, ino, inode, DEFAULT, Some(&value))?;
    }
    let mut acl = Acl::parse(&value)?;
    acl.set_mode(acl.mode() & inode.mode);
    acl.apply(txn, ino, inode)?;
    Ok(true)
}
