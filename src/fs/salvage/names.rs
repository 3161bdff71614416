//! Every entry is stored by name and by position, so each makes the other again. An inode whose
//! entries are lost both ways gets one in `lost+found`.

use std::collections::BTreeMap;

use crate::fs::directory::{self, Slot};
use crate::fs::{Ino, Inode, Kind, Result, Time, keys};
use crate::store::{Key, LostKeys, Txn};

const FOUND: &str = "lost+found";

/// What the entries say of the inodes.
#[derive(Default)]
pub struct Names {
    named: BTreeMap<Ino, Named>,
    listings: BTreeMap<Ino, Counts>,
}

struct Named {
    kind: Kind,
    count: u32,
    parent: Ino,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    entries: u64,
    directories: u32,
    last_position: u64,
}

impl Names {
    pub fn repair(txn: &mut Txn<'_>, lost: &LostKeys) -> Result<Self> {
        let mut by_position = Vec::new();
        for entry in txn.view().scan::<Slot>(keys::all_names(), &keys::all_names()) {
            let (key, slot) = entry?;
            let (directory, name) = Key::split_number(&key)?;
            let key = keys::positions(Ino(directory)).number(slot.position);
            by_position
                .extend(lost.contains(&key).then(|| (key, (slot.ino, slot.kind, name.to_vec()))));
        }
        by_position.iter().for_each(|(key, value)| txn.put(key, value));

        let (mut names, mut by_name) = (Self::default(), Vec::new());
        names.named.insert(Ino::ROOT, Named { kind: Kind::Directory, count: 1, parent: Ino::ROOT });
        for entry in txn.view().scan(keys::all_positions(), &keys::all_positions()) {
            let (key, (ino, kind, name)): (_, (Ino, Kind, Vec<u8>)) = entry?;
            let (directory, rest) = Key::split_number(&key)?;
            let (parent, position) = (Ino(directory), Key::split_number(rest)?.0);
            let key = keys::name(parent, &name);
            by_name.extend(lost.contains(&key).then_some((key, Slot { ino, kind, position })));
            names.named.entry(ino).or_insert(Named { kind, count: 0, parent }).count += 1;
            let counts = names.listings.entry(parent).or_default();
            (counts.entries, counts.last_position) = (counts.entries + 1, position);
            counts.directories += u32::from(kind == Kind::Directory);
        }
        by_name.iter().for_each(|(key, slot)| txn.put(key, slot));
        Ok(names)
    }

    pub fn has(&self, ino: Ino) -> bool {
        self.named.contains_key(&ino)
    }

    /// The inodes that have names or entries.
    pub fn kinds(&self) -> impl Iterator<Item = (Ino, Kind)> {
        let listed = self.listings.keys().map(|&ino| (ino, Kind::Directory));
        self.named.iter().map(|(&ino, named)| (ino, named.kind)).chain(listed)
    }

    /// Makes an inode's counts agree with the entries. One without a name is about to get one.
    /// False if it is a directory that has lost entries.
    pub fn correct(&self, ino: Ino, inode: &mut Inode) -> bool {
        let named = self.named.get(&ino);
        let Some(listing) = inode.directory.as_mut().filter(|_| inode.links > 0) else {
            inode.links = named.map_or(inode.links.min(1), |named| named.count);
            return true;
        };
        let counts = self.listings.get(&ino).copied().unwrap_or_default();
        inode.links = 2 + counts.directories;
        listing.parent = named.map_or(listing.parent, |named| named.parent);
        listing.last_position = listing.last_position.max(counts.last_position);
        std::mem::replace(&mut listing.entries, counts.entries) <= counts.entries
    }
}

/// Names each after its number.
pub fn adopt(txn: &mut Txn<'_>, nameless: &[(Ino, Kind)], now: Time) -> Result<()> {
    if nameless.is_empty() {
        return Ok(());
    }
    let found = lost_and_found(txn, now)?;
    for &(ino, kind) in nameless {
        let name = free_name(txn, found, &format!("#{}", ino.0))?;
        directory::bind_if(txn, found, &name, Some((ino, kind)), now, |_, _| Ok(()))?;
        let mut inode = Inode::load(&txn.view(), ino)?;
        inode.directory.iter_mut().for_each(|listing| listing.parent = found);
        inode.save(txn, ino);
    }
    Ok(())
}

/// The directories above those inodes may have kept others out, so it must do so too.
fn lost_and_found(txn: &mut Txn<'_>, now: Time) -> Result<Ino> {
    let top = Inode::load(&txn.view(), Ino::ROOT)?;
    let new = Inode::new(libc::S_IFDIR | 0o700, top.uid, top.gid, Ino::ROOT, now);
    if let Some(Slot { ino, .. }) = directory::find(&txn.view(), Ino::ROOT, FOUND.as_bytes())?
        && Inode::load(&txn.view(), ino).is_ok_and(|it| (it.mode, it.uid) == (new.mode, new.uid))
    {
        return Ok(ino);
    }
    let (ino, name) = (new.insert(txn)?, free_name(txn, Ino::ROOT, FOUND)?);
    directory::bind_if(txn, Ino::ROOT, &name, Some((ino, Kind::Directory)), now, |_, _| Ok(()))
        .map(|()| ino)
}

fn free_name(txn: &Txn<'_>, directory: Ino, stem: &str) -> Result<Vec<u8>> {
    let (mut name, mut tries) = (stem.to_owned(), 0);
    while directory::find(&txn.view(), directory, name.as_bytes())?.is_some() {
        tries += 1;
        name = format!("{stem}.{tries}");
    }
    Ok(name.into_bytes())
}
