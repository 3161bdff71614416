//! Moves a name, in one step.

use std::collections::HashSet;

use super::directory::{self, Slot};
use super::namespace::drop_link;
use super::{Error, Filesystem, Ino, Inode, Kind, Result, Time};
use crate::pool;
use crate::store::Txn;

/// What to do if the new name is taken.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

impl Filesystem {
    /// With a user and a group, it leaves a whiteout of theirs under the old name, as overlayfs asks.
    pub fn rename(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
        whiteout: Option<(u32, u32)>,
    ) -> Result<()> {
        if whiteout.is_some() && how == Rename::Exchange {
            return Err(Error::Invalid);
        }
        self.check_stored(from.0, from.1).and(to.0.check_live())?;
        let now = self.now();
        let orphan = self.store.write(|txn| {
            let source = directory::find(&txn.view(), from.0, from.1)?.ok_or(Error::NotFound)?;
            let (mut orphan, mut left_behind) = (None, None);
            match (how, directory::find(&txn.view(), to.0, to.1)?) {
                (Rename::NoReplace, Some(_)) => return Err(Error::Exists),
                (Rename::Exchange, None) => return Err(Error::NotFound),
                (_, Some(target)) if target.ino == source.ino => return Ok(None),
                (Rename::Exchange, Some(target)) => {
                    move_under(txn, target, from.0, now)?;
                    left_behind = Some((target.ino, target.kind));
                }
                (Rename::Replace, Some(target)) => {
                    orphan = drop_link(txn, target, source.kind == Kind::Directory, now)?
                }
                (Rename::Replace | Rename::NoReplace, None) => {}
            }
            if let Some((uid, gid)) = whiteout {
                let ino = Inode::new(libc::S_IFCHR, uid, gid, from.0, now).insert(txn)?;
                left_behind = Some((ino, Kind::CharacterDevice));
            }
            move_under(txn, source, to.0, now)?;
            directory::bind(txn, from.0, from.1, left_behind, now)?;
            directory::bind(txn, to.0, to.1, Some((source.ino, source.kind)), now)?;
            Ok(orphan)
        })?;
        orphan.into_iter().for_each(|ino| self.orphan(ino));
        Ok(())
    }
}

/// Tells an inode of its new parent. A directory cannot move into itself.
fn move_under(txn: &mut Txn<'_>, slot: Slot, parent: Ino, now: Time) -> Result<()> {
    let mut inode = Inode::load(&txn.view(), slot.ino)?;
    inode.protection.check_change()?;
    if let Some(listing) = inode.directory.as_mut().filter(|listing| listing.parent != parent) {
        let (mut ancestor, mut seen) = (parent, HashSet::new());
        while ancestor != Ino::ROOT {
            if ancestor == slot.ino {
                return Err(Error::Invalid);
            } else if !seen.insert(ancestor) {
                return Err(pool::Error::corrupt("a directory that is its own ancestor").into());
            }
            ancestor = directory::open(&txn.view(), ancestor)?.1.parent;
        }
        listing.parent = parent;
    }
    inode.ctime = now;
    inode.save(txn, slot.ino);
    Ok(())
}
