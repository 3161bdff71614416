//! A directory's entries, which are stored twice: by name, and by position.

use serde::{Deserialize, Serialize};

use super::cursor::{Cursor, LAST_DOT};
use super::inode::Listing;
use super::{Error, Filesystem, Ino, Inode, Kind, MAX_NAME, Protection, Result, Time, keys};
use crate::pool;
use crate::store::{Key, Txn, View};

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    /// A listing that resumes from here goes on with the next entry.
    pub offset: u64,
    pub name: Vec<u8>,
    pub ino: Ino,
    pub kind: Kind,
}

/// What a name leads to.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Slot {
    pub ino: Ino,
    pub kind: Kind,
    pub position: u64,
}

impl Entry {
    pub fn is_dot(&self) -> bool {
        self.offset <= LAST_DOT
    }
}

pub(super) fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

pub(super) fn find(view: &View<'_>, directory: Ino, name: &[u8]) -> Result<Option<Slot>> {
    if name.len() > MAX_NAME {
        return Err(Error::NameTooLong);
    }
    if is_name(name) { Ok(view.get(&keys::name(directory, name))?) } else { Err(Error::Invalid) }
}

/// A directory that has not been removed, and its listing.
pub(super) fn open(view: &View<'_>, directory: Ino) -> Result<(Inode, Listing)> {
    let inode = Inode::load(view, directory)?;
    let listing = inode.directory.ok_or(Error::NotDirectory)?;
    if inode.links == 0 { Err(Error::NotFound) } else { Ok((inode, listing)) }
}

/// Points a name at another inode, or at none, and keeps the directory's counts and times right.
/// A name that stays keeps its position, so a listing under way meets it once.
pub(super) fn bind(
    txn: &mut Txn<'_>,
    directory: Ino,
    name: &[u8],
    target: Option<(Ino, Kind)>,
    now: Time,
) -> Result<()> {
    bind_if(txn, directory, name, target, now, Protection::check)
}

/// The same, if `check` passes the directory's protection and whether the name is new.
pub(super) fn bind_if(
    txn: &mut Txn<'_>,
    directory: Ino,
    name: &[u8],
    target: Option<(Ino, Kind)>,
    now: Time,
    check: fn(Protection, bool) -> Result<()>,
) -> Result<()> {
    let (mut inode, mut listing) = open(&txn.view(), directory)?;
    let old = find(&txn.view(), directory, name)?;
    check(inode.protection, old.is_none())?;
    let position = old.map_or(listing.last_position.checked_add(1), |old| Some(old.position));
    let position = position.ok_or_else(|| pool::Error::corrupt("an impossible position"))?;
    let (by_name, by_position) =
        (keys::name(directory, name), keys::positions(directory).number(position));
    if let Some(old) = old {
        txn.delete(&by_name);
        txn.delete(&by_position);
        listing.entries = listing.entries.saturating_sub(1);
        inode.links = inode.links.saturating_sub(u32::from(old.kind == Kind::Directory));
    }
    if let Some((ino, kind)) = target {
        txn.insert(&by_name, &Slot { ino, kind, position });
        txn.insert(&by_position, &(ino, kind, name));
        listing.entries = listing.entries.saturating_add(1);
        listing.last_position = listing.last_position.max(position);
        inode.links = inode
            .links
            .checked_add(u32::from(kind == Kind::Directory))
            .ok_or(Error::TooManyLinks)?;
    }
    inode.directory = Some(listing);
    inode.modified(now);
    inode.save(txn, directory);
    Ok(())
}

fn entries<'a>(
    view: &View<'a>,
    directory: Ino,
    after: u64,
) -> Result<impl Iterator<Item = Result<Entry>> + use<'a>> {
    let listing = open(view, directory)?.1;
    let cursor = Cursor::at(after, listing.last_position);
    let dot = |offset, name: &[u8], ino| Entry {
        offset,
        name: name.to_vec(),
        ino,
        kind: Kind::Directory,
    };
    let dots = [dot(1, b".", directory), dot(LAST_DOT, b"..", listing.parent)]
        .into_iter()
        .filter(move |entry| entry.offset > after);
    let stored =
        view.scan(keys::positions(directory), &keys::positions(directory).number(cursor.after + 1));
    let within_listing = move |stored: pool::Result<(Vec<u8>, _)>| {
        let (key, (ino, kind, name)) = stored?;
        let position = Key::split_number(&key)?.0;
        if position > cursor.end {
            return Ok(None);
        }
        let offset = Cursor { after: position, ..cursor }.offset();
        let offset = offset.ok_or_else(|| pool::Error::corrupt("an impossible position"))?;
        Ok(Some(Entry { offset, name, ino, kind }))
    };
    Ok(dots.map(Ok).chain(stored.map(within_listing).map_while(Result::transpose)))
}

impl Filesystem {
    pub fn find(&self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        let stored = match directory {
            Ino::SNAPSHOTS => None,
            _ => self.read_at(directory, |view, directory| find(view, directory, name))?,
        };
        Ok(stored
            .map(|slot| directory.beside(slot.ino))
            .or_else(|| self.find_unstored(directory, name)))
    }

    /// Finds a name, and holds its inode until `forget`.
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<(Ino, Inode)> {
        if directory.may_gain(name)
            && let Some(ino) = self.find(directory, name)?.filter(|ino| !ino.is_live())
        {
            return Ok((ino, self.attributes(ino)?));
        } else if directory == Ino::SNAPSHOTS {
            return Err(Error::NotFound);
        }
        self.read_at(directory, |view, stored| {
            let ino = find(view, stored, name)?.ok_or(Error::NotFound)?.ino;
            let inode = Inode::load(view, ino)?;
            self.hold(view, directory.beside(ino));
            Ok((directory.beside(ino), inode))
        })
    }

    /// Holds an inode that is known only by its number, as from a file handle; or else its parent.
    pub fn lookup_handle(&self, ino: Ino, parent: bool) -> Result<(Ino, Inode)> {
        let ino = match (parent, ino) {
            (false, _) => ino,
            (true, Ino::SNAPSHOTS) => Ino::ROOT,
            (true, _) if ino.is_fleeting() => Ino::SNAPSHOTS,
            (true, _) => ino.beside(self.read_at(ino, open)?.1.parent),
        };
        if ino.is_fleeting() {
            return Ok((ino, self.attributes(ino)?));
        }
        self.read_at(ino, |view, stored| {
            let inode = Some(Inode::load(view, stored)?).filter(|inode| inode.links > 0);
            Ok((ino, inode.ok_or(Error::NotFound).inspect(|_| self.hold(view, ino))?))
        })
    }

    /// Offers the entries after an offset to `take`, until it declines one. A listing begins at
    /// zero, and leaves out the names that are made after that.
    pub fn list(
        &self,
        directory: Ino,
        after: u64,
        mut take: impl FnMut(Entry) -> bool,
    ) -> Result<()> {
        if directory == Ino::SNAPSHOTS {
            self.snapshot_entries(after).into_iter().all(take);
            return Ok(());
        }
        self.list_with(directory, after, |_, _, entry| take(entry))
    }

    /// The same with attributes. Each entry that is taken counts as looked up, but for the dots.
    /// An inode that cannot be read must not hide the entries after it, so it is offered as `None`,
    /// and its error is left to `lookup`.
    pub fn list_and_lookup(
        &self,
        directory: Ino,
        after: u64,
        mut take: impl FnMut(&Entry, Option<&Inode>) -> bool,
    ) -> Result<()> {
        if directory == Ino::SNAPSHOTS {
            return self
                .list(directory, after, |it| take(&it, self.attributes(it.ino).ok().as_ref()));
        }
        self.list_with(directory, after, |view, stored, entry| {
            let inode = Inode::load(view, stored).ok();
            let taken = view.check_whole().is_ok() && take(&entry, inode.as_ref());
            if taken && !entry.is_dot() {
                self.hold(view, entry.ino);
            }
            taken
        })
    }

    /// An error after the first entry ends the listing early, and is met again by the next call.
    /// `take` also gets the inode's number in that view.
    fn list_with(
        &self,
        directory: Ino,
        after: u64,
        mut take: impl FnMut(&View<'_>, Ino, Entry) -> bool,
    ) -> Result<()> {
        // A view that runs again goes on after the last entry that was taken.
        let mut reached = after;
        let listed = self.read_at(directory, |view, stored| {
            for entry in entries(view, stored, reached)? {
                let entry = entry?;
                let (offset, leads_out) =
                    (entry.offset, entry.offset == LAST_DOT && directory.is_fleeting());
                let ino = if leads_out { Ino::SNAPSHOTS } else { directory.beside(entry.ino) };
                if !take(view, entry.ino, Entry { ino, ..entry }) {
                    break;
                }
                reached = offset;
            }
            Ok(())
        });
        if reached == after { listed } else { Ok(()) }
    }
}
