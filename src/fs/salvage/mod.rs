//! Makes the filesystem's keys consistent after some have been lost.
//!
//! What the rest implies is made again. What it does not is shown as lost and never guessed: lost
//! bytes fail to read, and whatever lacks something is marked as damaged. All of it can be deleted.

mod bytes;
mod names;

use std::collections::BTreeMap;

use super::inode::Census;
use super::{Error, Ino, Inode, Kind, Result, Time, damage, keys, xattr};
use crate::pool;
use crate::store::{Key, Salvage, Schema, Txn, View};
use names::Names;

pub const SCHEMA: Schema = Schema { linked: keys::EXTENT, repair };

/// If the count of inode numbers is lost, this many after the greatest that is known stay unused.
const MARGIN: u64 = 1 << 24;

/// An inode that needs a look.
struct Affected {
    inode: Inode,
    /// The real one is lost.
    is_stand_in: bool,
}

fn repair(txn: &mut Txn<'_>, salvage: &Salvage) -> pool::Result<()> {
    mend_all(txn, salvage).map_err(|error| match error {
        Error::Storage(error) => error,
        error => pool::Error::corrupt(error),
    })
}

fn mend_all(txn: &mut Txn<'_>, salvage: &Salvage) -> Result<()> {
    let now = Time::since_1970(salvage.now);
    let names = Names::repair(txn, &salvage.lost)?;
    let (mut census, mut affected) = examine(&txn.view(), salvage, &names)?;
    for (ino, inode) in stand_ins(&txn.view(), salvage, &names, now)? {
        census = Census { last: census.last.max(ino.0), inodes: census.inodes + 1 };
        affected.insert(ino, Affected { inode, is_stand_in: true });
    }
    let recorded = txn.view().get::<Census>(&keys::census())?;
    census.last =
        recorded.map_or(census.last.saturating_add(MARGIN), |it| it.last.max(census.last));
    txn.put(&keys::census(), &census);

    let (mut nameless, mut damaged) = (Vec::new(), Vec::new());
    for (ino, Affected { mut inode, is_stand_in }) in affected {
        let unfinished = keys::unfinished().number(ino.0);
        let is_unfinished = txn.view().get::<()>(&unfinished)?.is_some();
        if is_stand_in && is_unfinished && !names.has(ino) {
            inode.links = 0;
        }
        if inode.links > 0 && !names.has(ino) {
            nameless.push((ino, inode.kind()));
        }
        let has_entries = names.correct(ino, &mut inode);
        let has_bytes = match inode.kind() {
            Kind::File if is_stand_in => {
                bytes::adopt(txn, salvage, ino, &mut inode, is_unfinished)?
            }
            Kind::File => bytes::repair(txn, salvage, ino, &mut inode)?,
            Kind::Symlink => txn.view().get::<Vec<u8>>(&keys::symlink(ino))?.is_some(),
            _ => true,
        };
        let xattr_bytes = xattr::count(&txn.view(), ino)?;
        let has_xattrs = std::mem::replace(&mut inode.xattr_bytes, xattr_bytes) == xattr_bytes;
        if !has_xattrs {
            // An ACL may have kept someone out.
            inode.mode &= !0o077;
        }
        if inode.links == 0 || inode.untrimmed {
            txn.put(&unfinished, &());
        }
        inode.save(txn, ino);
        let is_whole = !is_stand_in && has_entries && has_bytes && has_xattrs;
        damaged.extend((!is_whole && inode.links > 0).then_some(ino));
    }
    names::adopt(txn, &nameless, now)?;
    damaged.into_iter().try_for_each(|ino| damage::mark(txn, ino))
}

/// Counts the inodes that are left, and picks those that may lack something.
fn examine(
    view: &View<'_>,
    salvage: &Salvage,
    names: &Names,
) -> Result<(Census, BTreeMap<Ino, Affected>)> {
    let (mut census, mut affected) = (Census::default(), BTreeMap::new());
    for entry in view.scan::<Inode>(keys::inodes(), &keys::inodes()) {
        let (key, inode) = entry?;
        let ino = Ino(Key::split_number(&key)?.0);
        census = Census { last: ino.0, inodes: census.inodes + 1 };
        let is_unfinished = inode.links == 0 || inode.untrimmed;
        let parts = [keys::extents(ino), keys::xattrs(ino), keys::symlink(ino)];
        let mut corrected = inode.clone();
        names.correct(ino, &mut corrected);
        if is_unfinished
            || corrected != inode
            || !names.has(ino)
            || (salvage.lost.contains(&keys::damage().number(ino.0))
                && damage::has_lost_bytes(view, ino, &inode)?)
            || parts
                .iter()
                .zip(inode.has_parts())
                .any(|(part, has)| has && salvage.lost.under(part))
        {
            affected.insert(ino, Affected { inode, is_stand_in: false });
        }
    }
    Ok((census, affected))
}

/// An inode for each that is lost and has left names, entries or extents. It is closed to all but
/// the owner of the volume.
fn stand_ins(
    view: &View<'_>,
    salvage: &Salvage,
    names: &Names,
    now: Time,
) -> Result<Vec<(Ino, Inode)>> {
    let mut kinds: BTreeMap<Ino, Kind> = BTreeMap::new();
    let mut note = |ino, kind| {
        kinds.extend(salvage.lost.contains(&keys::inode(ino)).then_some((ino, kind)));
    };
    let extents = Key::new(keys::EXTENT);
    for entry in view.scan::<()>(extents.clone(), &extents) {
        note(Ino(Key::split_number(&entry?.0)?.0), Kind::File);
    }
    names.kinds().for_each(|(ino, kind)| note(ino, kind));

    let this_user = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let top = view.get::<Inode>(&keys::inode(Ino::ROOT))?;
    let (uid, gid) = top.map_or(this_user, |top| (top.uid, top.gid));
    let mut inodes = Vec::new();
    for (ino, kind) in kinds {
        if view.get::<Inode>(&keys::inode(ino))?.is_none() {
            let mode = kind.bits() | if kind == Kind::Directory { 0o700 } else { 0o600 };
            let target = view.get::<Vec<u8>>(&keys::symlink(ino))?;
            let size = target.map_or(0, |target| target.len() as u64);
            let mtime = Time { seconds: 0, nanos: 0 };
            inodes.push((ino, Inode { size, mtime, ..Inode::new(mode, uid, gid, Ino::ROOT, now) }));
        }
    }
    Ok(inodes)
}
