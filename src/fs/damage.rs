//! The inodes that have lost something with a node of the tree. Each counts as damaged until it is
//! deleted, or has been changed and has no lost bytes.

use std::collections::BTreeSet;

use super::{Filesystem, Ino, Inode, Result, Time, extent, keys};
use crate::store::{Key, Txn, View};

/// A copy of the marks, so that a status takes no I/O.
#[derive(Default)]
pub(super) struct Damage {
    inodes: BTreeSet<Ino>,
    /// The store's count of salvages when they were read.
    as_of: Option<u64>,
}

/// The mark holds the time of its last change.
pub(super) fn mark(txn: &mut Txn<'_>, ino: Ino) -> Result<()> {
    let changed = Inode::load(&txn.view(), ino)?.ctime;
    txn.put(&keys::damage().number(ino.0), &changed);
    Ok(())
}

fn is_damaged(view: &View<'_>, ino: Ino) -> Result<bool> {
    let (mark, inode) =
        (view.get::<Time>(&keys::damage().number(ino.0))?, view.get::<Inode>(&keys::inode(ino))?);
    let Some((changed, inode)) = mark.zip(inode).filter(|(_, inode)| inode.links > 0) else {
        return Ok(false);
    };
    Ok(inode.ctime == changed || has_lost_bytes(view, ino, &inode)?)
}

pub(super) fn has_lost_bytes(view: &View<'_>, ino: Ino, inode: &Inode) -> Result<bool> {
    for extent in extent::overlapping(view, ino, 0..inode.size) {
        if extent?.span.is_lost() {
            return Ok(true);
        }
    }
    Ok(false)
}

impl Filesystem {
    /// As of the last review.
    pub fn damaged_count(&self) -> usize {
        self.damage.lock().inodes.len()
    }

    /// Reads the marks if they may have changed, and drops those that no longer hold.
    pub fn review_damage(&self) -> Result<BTreeSet<Ino>> {
        let (salvages, damage) = (self.store.salvages(), self.damage.lock());
        let known = Some(damage.inodes.clone()).filter(|_| damage.as_of == Some(salvages));
        drop(damage);
        let read = |view: &View<'_>| {
            let marks = view.scan::<Time>(keys::damage(), &keys::damage());
            marks.map(|entry| Ok(Ino(Key::split_number(&entry?.0)?.0))).collect::<Result<_>>()
        };
        let mut inodes = BTreeSet::new();
        for ino in known.map_or_else(|| self.store.read(read), Ok)? {
            if self.store.read(|view| is_damaged(view, ino))? {
                inodes.insert(ino);
            } else if self.store.is_writer() {
                self.store.write(|txn| -> Result<()> {
                    if !is_damaged(&txn.view(), ino)? {
                        txn.delete(&keys::damage().number(ino.0));
                    }
                    Ok(())
                })?;
            }
        }
        *self.damage.lock() = Damage { inodes: inodes.clone(), as_of: Some(salvages) };
        Ok(inodes)
    }
}
