//! Snapshots as files: read-only, under `.snapshots/NAME`.
//!
//! An inode's number there is its old one, with the snapshot's number above it.

use std::time::{Duration, UNIX_EPOCH};

use super::cursor::LAST_DOT;
use super::inode::Census;
use super::{Entry, Error, Filesystem, Ino, Inode, Kind, MAX_NAME, Result, directory, keys};
use crate::pool::{self, Period};
use crate::store::{NewSnapshot, SnapshotId, View};

pub const SNAPSHOTS: &str = ".snapshots";

/// How many a message names. A volume that is not mounted has no other way to list them.
const NAMED: usize = 100;

const SHIFT: u32 = u64::BITS - SnapshotId::BITS;

impl Ino {
    /// The directory of the snapshots. Live files have smaller numbers, and those of snapshots greater.
    pub const SNAPSHOTS: Self = Self((1 << SHIFT) - 1);

    pub fn top_of(snapshot: SnapshotId) -> Self {
        Self(u64::from(snapshot.0) << SHIFT | Self::ROOT.0)
    }

    pub fn is_live(self) -> bool {
        self < Self::SNAPSHOTS
    }

    /// Whether its name may come and go with no call to the filesystem.
    pub fn is_fleeting(self) -> bool {
        !self.is_live() && self.stored() == Self::ROOT
    }

    /// The same of a name that is absent.
    pub fn may_gain(self, name: &[u8]) -> bool {
        self == Self::SNAPSHOTS || (self == Self::ROOT && name == SNAPSHOTS.as_bytes())
    }

    pub(super) fn check_live(self) -> Result<()> {
        if self.is_live() { Ok(()) } else { Err(pool::Error::ReadOnly.into()) }
    }

    /// What a number that is stored beside this inode stands for.
    pub(super) fn beside(self, stored: Self) -> Self {
        Self(self.0 & !Self::SNAPSHOTS.0 | stored.0)
    }

    /// Its number in its own tree. The directory of the snapshots has the top's owner, mode and ACL.
    fn stored(self) -> Self {
        if self == Self::SNAPSHOTS { Self::ROOT } else { Self(self.0 & Self::SNAPSHOTS.0) }
    }
}

impl Filesystem {
    /// Without a name it is called after its period and the time. Returns the name.
    pub fn take_snapshot(&self, name: Option<&str>, period: Option<Period>) -> Result<String> {
        let name = name.map_or_else(|| self.dated_name(period.map(Period::name)), Into::into);
        if !directory::is_name(name.as_bytes())
            || name.len() > MAX_NAME
            || name.contains(char::is_control)
        {
            return Err(pool::Error::Refused(format!(
                "{name:?} cannot name a snapshot: that takes 1 to {MAX_NAME} bytes with no slash or control character, other than . and .."
            ))
            .into());
        }
        self.with_room(|| self.store.take_snapshot(NewSnapshot { name: name.clone(), period }))?;
        *self.snapshots_changed.lock() = self.now();
        Ok(name)
    }

    /// Their space is free on return, but for what compaction has yet to get.
    pub fn delete_snapshots(&self, ids: &[SnapshotId]) -> Result<()> {
        let deleted = self.store.delete_snapshots(ids);
        *self.snapshots_changed.lock() = self.now();
        deleted?;
        if let Err(error) = self.store.recount() {
            log::warn!(
                "the snapshots are deleted, and some of their space comes back later: {error}"
            );
        }
        self.store.checkpoint()?;
        self.pool().io.collect_garbage();
        self.pool().prober.measure();
        Ok(())
    }

    /// For a volume that nobody uses. Returns the name of the snapshot that undoes it.
    pub fn roll_back(&self, id: SnapshotId) -> Result<String> {
        let name = self.dated_name(Some("before-rollback"));
        let then = self.read_at(Ino::top_of(id), |view, _| Census::load(view))?;
        // Inode numbers never go back.
        let census = Census { last: self.store.read(Census::load)?.last.max(then.last), ..then };
        let undo = NewSnapshot { name: name.clone(), period: None };
        self.store.roll_back(id, undo, |txn| txn.put(&keys::census(), &census))?;
        Ok(name)
    }

    pub fn find_snapshot(&self, name: &str) -> Result<SnapshotId> {
        let snapshots = self.store.snapshots();
        let absent = || {
            let newest: Vec<_> = snapshots.iter().rev().take(NAMED).map(|it| &it.name).collect();
            pool::Error::Refused(format!(
                "there is no snapshot {name:?}; the newest are {newest:?}"
            ))
        };
        Ok(snapshots.named(name.as_bytes()).ok_or_else(absent)?.id)
    }

    /// Runs `read` on the tree that has this inode, and gives it the inode's number there.
    pub(super) fn read_at<T>(
        &self,
        ino: Ino,
        mut read: impl FnMut(&View<'_>, Ino) -> Result<T>,
    ) -> Result<T> {
        let read = |view: &View<'_>| read(view, ino.stored());
        match (ino.0 >> SHIFT) as u32 {
            0 => self.store.read(read),
            id => self.store.read_snapshot(SnapshotId(id), read).unwrap_or(Err(Error::NotFound)),
        }
    }

    /// For a name that no directory stores. A volume that never had a snapshot leaves it free.
    pub(super) fn find_unstored(&self, directory: Ino, name: &[u8]) -> Option<Ino> {
        let snapshots = directory.may_gain(name).then(|| self.store.snapshots())?;
        match directory {
            Ino::SNAPSHOTS => snapshots.named(name).map(|snapshot| Ino::top_of(snapshot.id)),
            _ => snapshots.are_used().then_some(Ino::SNAPSHOTS),
        }
    }

    /// Fails if the name is one that cannot be changed.
    pub(super) fn check_stored(&self, directory: Ino, name: &[u8]) -> Result<()> {
        let found = if directory.may_gain(name) { self.find(directory, name)? } else { None };
        directory.check_live().and(found.map_or(Ok(()), Ino::check_live))
    }

    /// A new time has the kernel drop the listing that it holds.
    pub(super) fn as_snapshots_directory(&self, top: Inode) -> Inode {
        let (count, changed) =
            (self.store.snapshots().iter().len(), *self.snapshots_changed.lock());
        Inode { links: 2 + count as u32, mtime: changed, ctime: changed, ..top }
    }

    pub(super) fn snapshot_entries(&self, after: u64) -> Vec<Entry> {
        let entry = |offset, name: &str, ino| Entry {
            offset,
            name: name.into(),
            ino,
            kind: Kind::Directory,
        };
        let mut entries = vec![entry(1, ".", Ino::SNAPSHOTS), entry(LAST_DOT, "..", Ino::ROOT)];
        for snapshot in self.store.snapshots().iter() {
            let offset = LAST_DOT + u64::from(snapshot.id.0);
            entries.push(entry(offset, &snapshot.name, Ino::top_of(snapshot.id)));
        }
        entries.retain(|entry| entry.offset > after);
        entries
    }

    /// In UTC, and without colons, which Samba would not show.
    fn dated_name(&self, prefix: Option<&str>) -> String {
        let time = rfc3339(self.pool().clock().wall().as_secs());
        let time = time.replace('T', "-").replace([':', 'Z'], "");
        let stem = prefix.map_or(time.clone(), |prefix| format!("{prefix}-{time}"));
        let (snapshots, mut name, mut tries) = (self.store.snapshots(), stem.clone(), 1);
        while snapshots.named(name.as_bytes()).is_some() {
            tries += 1;
            name = format!("{stem}.{tries}");
        }
        name
    }
}

/// Of seconds since 1970. The format ends with the year 9999.
pub fn rfc3339(seconds: u64) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(seconds.min(253_402_300_799));
    humantime::format_rfc3339_seconds(time).to_string()
}
