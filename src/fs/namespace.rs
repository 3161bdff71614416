//! Makes, links and removes names.

use super::directory::{self, Slot};
use super::{Error, Filesystem, Ino, Inode, Kind, Result, Time, acl, keys, lifetime};
use crate::pool;
use crate::store::Txn;

/// The same as ext4's.
const MAX_LINKS: u32 = 65_000;

#[derive(Clone, Copy, Debug, Default)]
pub struct NewNode<'a> {
    /// The kind and the permissions.
    pub mode: u32,
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// Where a symbolic link leads.
    pub target: &'a [u8],
}

impl Filesystem {
    /// Makes a file of any kind, and holds it until `forget`. With no name, it lasts only that long.
    pub fn make(&self, parent: Ino, name: Option<&[u8]>, new: NewNode<'_>) -> Result<(Ino, Inode)> {
        parent.check_live()?;
        let kind = Kind::of(new.mode).ok_or(Error::Invalid)?;
        if name.is_none() && kind != Kind::File {
            return Err(Error::Invalid);
        }
        let now = self.now();
        self.grow(new.target.len(), |txn| {
            let (above, _) = directory::open(&txn.view(), parent)?;
            if let Some(name) = name
                && directory::find(&txn.view(), parent, name)?.is_some()
            {
                return Err(Error::Exists);
            }
            let mut inode =
                Inode { device: new.device, ..Inode::new(new.mode, new.uid, new.gid, parent, now) };
            if above.mode & libc::S_ISGID != 0 {
                inode.gid = above.gid;
                inode.mode |= if kind == Kind::Directory { libc::S_ISGID } else { 0 };
            }
            let ino = inode.insert(txn)?;
            if kind == Kind::Symlink {
                inode.size = new.target.len() as u64;
                txn.insert(&keys::symlink(ino), &new.target);
            } else if !acl::inherit(txn, (parent, &above), (ino, &mut inode))? {
                inode.mode &= !(new.umask & 0o777);
            }
            match name {
                Some(name) => directory::bind(txn, parent, name, Some((ino, kind)), now)?,
                None => {
                    inode.links = 0;
                    lifetime::note_unfinished(txn, ino);
                }
            }
            inode.save(txn, ino);
            txn.view().check_whole()?;
            self.hold(&txn.view(), ino);
            if name.is_none() {
                self.holds.lock().orphan(ino);
            }
            Ok((ino, inode))
        })
    }

    /// Gives a file another name, which counts as a lookup.
    pub fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Inode> {
        parent.check_live()?;
        ino.check_live().map_err(|_| Error::CrossDevice)?;
        let now = self.now();
        self.grow(0, |txn| {
            let mut inode = Inode::load(&txn.view(), ino)?;
            if directory::find(&txn.view(), parent, name)?.is_some() {
                return Err(Error::Exists);
            } else if inode.kind() == Kind::Directory {
                return Err(Error::NotPermitted);
            } else if inode.links >= MAX_LINKS {
                return Err(Error::TooManyLinks);
            }
            inode.protection.check_change()?;
            directory::bind(txn, parent, name, Some((ino, inode.kind())), now)?;
            (inode.links, inode.ctime) = (inode.links + 1, now);
            inode.save(txn, ino);
            txn.view().check_whole()?;
            self.hold(&txn.view(), ino);
            Ok(inode)
        })
    }

    pub fn unlink(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.remove(parent, name, false)
    }

    pub fn remove_directory(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.remove(parent, name, true)
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.read_at(ino, |view, ino| match view.get(&keys::symlink(ino))? {
            Some(target) => Ok(target),
            None if Inode::load(view, ino)?.kind() != Kind::Symlink => Err(Error::Invalid),
            None => Err(pool::Error::lost("the link's target").into()),
        })
    }

    fn remove(&self, parent: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        self.check_stored(parent, name)?;
        let now = self.now();
        let orphan = self.store.write(|txn| {
            let slot = directory::find(&txn.view(), parent, name)?.ok_or(Error::NotFound)?;
            let orphan = drop_link(txn, slot, is_directory, now)?;
            directory::bind(txn, parent, name, None, now).map(|()| orphan)
        })?;
        orphan.into_iter().for_each(|ino| self.orphan(ino));
        Ok(())
    }
}

/// Counts one name less for an inode, and returns it if that was the last.
pub(super) fn drop_link(
    txn: &mut Txn<'_>,
    slot: Slot,
    is_directory: bool,
    now: Time,
) -> Result<Option<Ino>> {
    let mut inode = Inode::load(&txn.view(), slot.ino)?;
    inode.protection.check_change()?;
    inode.links = match (inode.directory, is_directory) {
        (Some(_), false) => return Err(Error::IsDirectory),
        (None, true) => return Err(Error::NotDirectory),
        (Some(listing), true) if listing.entries > 0 => return Err(Error::NotEmpty),
        (Some(_), true) => 0,
        (None, false) => inode.links.saturating_sub(1),
    };
    inode.ctime = now;
    inode.save(txn, slot.ino);
    if inode.links == 0 {
        lifetime::note_unfinished(txn, slot.ino);
    }
    Ok((inode.links == 0).then_some(slot.ino))
}
