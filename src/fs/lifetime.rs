//! Keeps a file with no name alive while it is held, and then deletes it, across crashes too.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};

use super::{Filesystem, Ino, Inode, Kind, Result, credit, extent, keys};
use crate::store::{Key, Txn, View};

#[derive(Default)]
pub(super) struct Holds {
    counts: HashMap<Ino, u64>,
    /// Held inodes that have had no name at some time.
    orphans: HashSet<Ino>,
}

impl Holds {
    /// False if nothing holds the inode.
    pub fn orphan(&mut self, ino: Ino) -> bool {
        let held = self.counts.contains_key(&ino);
        if held {
            self.orphans.insert(ino);
        }
        held
    }
}

pub(super) fn note_unfinished(txn: &mut Txn<'_>, ino: Ino) {
    let key = keys::unfinished().number(ino.0);
    if matches!(txn.view().get::<()>(&key), Ok(None)) {
        txn.insert(&key, &())
    } else {
        txn.put(&key, &())
    }
}

impl Filesystem {
    /// Called inside the view that found the inode, so that it cannot be deleted in between.
    pub(super) fn hold(&self, view: &View<'_>, ino: Ino) {
        assert!(view.check_whole().is_ok(), "an inode is held by a call that will run again");
        *self.holds.lock().counts.entry(ino).or_default() += 1;
    }

    /// Takes back `count` lookups.
    pub fn forget(&self, ino: Ino, count: u64) {
        let mut holds = self.holds.lock();
        let Entry::Occupied(mut held) = holds.counts.entry(ino) else { return };
        *held.get_mut() = held.get().saturating_sub(count);
        if *held.get() == 0 {
            held.remove();
            if holds.orphans.remove(&ino) {
                drop(holds);
                self.orphan(ino);
            }
        }
    }

    /// The inodes that have been looked up and not forgotten, and the top directory.
    pub fn held(&self) -> Vec<Ino> {
        self.holds.lock().counts.keys().copied().chain([Ino::ROOT]).collect()
    }

    /// Takes back every lookup. The kernel does not, when it unmounts.
    pub fn forget_all(&self) {
        *self.holds.lock() = Holds::default();
    }

    /// Deletes an inode that has lost its last name: now, or else when it is let go.
    pub(super) fn orphan(&self, ino: Ino) {
        let held = self.holds.lock().orphan(ino);
        if !held && let Err(error) = self.finish(ino) {
            log::debug!("inode {} will be deleted later: {error}", ino.0);
        }
    }

    /// Completes the deletions and truncations that a crash or an error has cut short.
    pub fn finish_all(&self) -> Result<()> {
        let list = keys::unfinished();
        let keys: Vec<(Vec<u8>, ())> = self
            .store
            .read(|view| view.scan(list.clone(), &list).collect::<std::result::Result<_, _>>())?;
        let finish = |(key, ()): (Vec<u8>, ())| {
            let ino = Ino(Key::split_number(&key)?.0);
            let held = self.holds.lock().counts.contains_key(&ino);
            if held { Ok(()) } else { self.finish(ino) }
        };
        // One that fails must not hold up the others.
        keys.into_iter().map(finish).fold(Ok(()), Result::and)
    }

    /// Goes in steps, so that a file of any size takes bounded memory and lets other calls in.
    pub(super) fn finish(&self, ino: Ino) -> Result<()> {
        while !self.store.write(|txn| self.finish_step(txn, ino))? {}
        Ok(())
    }

    fn finish_step(&self, txn: &mut Txn<'_>, ino: Ino) -> Result<bool> {
        let Some(mut inode) = txn.view().get::<Inode>(&keys::inode(ino))? else { return Ok(true) };
        let doomed = inode.links == 0 && !self.holds.lock().counts.contains_key(&ino);
        if doomed && inode.size >= credit::LARGE {
            // So that its credit goes too.
            self.unsettled.lock().note(ino, self.steady());
        }
        if doomed {
            (inode.size, inode.untrimmed) = (0, inode.stored > 0);
        }
        if inode.untrimmed {
            extent::trim(txn, ino, &mut inode)?;
        }
        if inode.untrimmed || !doomed {
            inode.save(txn, ino);
        } else {
            self.delete(txn, ino, &inode)?;
        }
        if !inode.untrimmed && (doomed || inode.links > 0) {
            txn.delete(&keys::unfinished().number(ino.0));
        }
        Ok(!inode.untrimmed)
    }

    fn delete(&self, txn: &mut Txn<'_>, ino: Ino, inode: &Inode) -> Result<()> {
        assert!(
            inode.links == 0 && !inode.untrimmed,
            "an inode is deleted before its names or bytes"
        );
        if inode.kind() == Kind::Symlink {
            txn.delete(&keys::symlink(ino));
        }
        for name in super::xattr::names(&txn.view(), ino, inode)? {
            txn.delete(&keys::xattrs(ino).bytes(&name));
        }
        Inode::delete(txn, ino)
    }
}
