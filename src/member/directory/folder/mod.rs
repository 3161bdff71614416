//! The files of a directory member. Every change to its entries is watched, and may draw on the ballast.

mod draft;

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

use super::ballast::{Ballast, Location};
use super::open_files::OpenFiles;
use super::subfolders::{self, Subfolder};
use super::watch::Watch;
use crate::member::disk::{Disk, DiskFile, Lock, Mode, Stamp};
use crate::member::error::is_full;
use crate::member::{Error, JournalId, MAX_WHOLE, Name, Owner, Page, Result, SegmentId};

/// A journal grows by up to this many zeros at a time. Overwriting them changes no metadata of
/// the filesystem below, which makes a sync much cheaper than it is after an append.
const JOURNAL_STEP: u64 = 256 << 10;

pub struct Folder {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    owner: Owner,
    watch: Mutex<Watch>,
    /// Whether new shards go into subfolders.
    spreads: AtomicBool,
    /// The subfolders whose own entries are known to be durable.
    durable: Mutex<BTreeSet<Subfolder>>,
    open: OpenFiles,
    /// Set once nobody waits for the calls under way, or the lock has gone. From then on no name is changed.
    abandoned: Arc<AtomicBool>,
    drafts: AtomicU64,
    /// Taken before `watch`.
    ballast: Mutex<Ballast>,
}

impl Folder {
    pub fn new(
        disk: Arc<dyn Disk>,
        path: PathBuf,
        stamp: Stamp,
        abandoned: Arc<AtomicBool>,
    ) -> Self {
        let watch = Mutex::new(Watch::new(disk.clone(), path.clone(), stamp));
        Self {
            disk,
            path,
            owner: stamp.owner,
            watch,
            spreads: AtomicBool::new(false),
            durable: Mutex::default(),
            open: OpenFiles::default(),
            abandoned,
            drafts: AtomicU64::new(0),
            ballast: Mutex::default(),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether anyone else has changed the folder since the last call. It also closes the open
    /// files, which would hide a deletion.
    pub fn take_disturbance(&self) -> bool {
        self.open.close_all();
        let mut ballast = self.ballast.lock();
        let disturbed = self.watch.lock().take_disturbance();
        if disturbed {
            ballast.forget();
        }
        disturbed || self.is_abandoned()
    }

    pub fn set_spreads(&self, spreads: bool) {
        self.spreads.store(spreads, Ordering::SeqCst);
    }

    /// A writer also removes the subfolders that it finds empty.
    pub fn list(&self, from: SegmentId) -> Result<Page> {
        let (page, seen) = subfolders::list(&*self.disk, &self.path, from)?;
        for (subfolder, is_empty) in seen {
            self.watch.lock().add(subfolder);
            if is_empty && self.spreads.load(Ordering::SeqCst) {
                self.prune(subfolder);
            }
        }
        Ok(page)
    }

    pub fn abandon(&self) {
        self.abandoned.store(true, Ordering::SeqCst);
    }

    pub fn is_abandoned(&self) -> bool {
        self.abandoned.load(Ordering::SeqCst)
    }

    pub fn ballast_bytes(&self) -> io::Result<u64> {
        self.ballast.lock().bytes(self.location())
    }

    pub fn hold_ballast(&self, bytes: u64) -> io::Result<()> {
        self.ballast.lock().want(bytes);
        self.adjust_ballast()
    }

    /// False if a mount on another machine has the lock.
    pub fn publish(&self, lock: &mut dyn Lock) -> io::Result<bool> {
        self.with_room(0, || self.change(|| lock.publish()))
    }

    pub fn open(&self, name: Name) -> Result<Arc<dyn DiskFile>> {
        let open_in = |subfolder| self.disk.open(&self.path_of(subfolder, &name), Mode::Read);
        let open = || match open_in(Subfolder::of(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound && Subfolder::of(name).is_some() => {
                open_in(None)
            }
            opened => opened,
        };
        Ok(self.open.get(name, open)?)
    }

    pub fn read_cached(&self, name: Name, offset: u64, buffer: &mut [u8]) -> bool {
        self.open.read_cached(name, offset, buffer)
    }

    pub fn append(&self, journal: JournalId, offset: u64, piece: &[u8]) -> Result<()> {
        let path = self.path.join(Name::Journal(journal).to_string());
        let end = offset.saturating_add(piece.len() as u64);
        if end > MAX_WHOLE as u64 / 2 {
            return Err(Error::Refused("the journal is too long".into()));
        }
        let file = match offset {
            0 => self.change(|| self.disk.open(&path, Mode::Create))?,
            _ => self.disk.open(&path, Mode::Update)?,
        };
        let length = file.length()?;
        if length < offset {
            return Err(Error::Damaged("its journal has been cut short".into()));
        }
        file.write(offset, piece)?;
        if end > length && offset > 0 {
            file.write(end, &vec![0; end.min(JOURNAL_STEP) as usize])?;
        }
        file.sync()?;
        if offset == 0 {
            self.disk.sync_directory(&self.path)?;
        }
        Ok(())
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        self.close(name);
        let subfolder = Name::parse(name).and_then(Subfolder::of);
        let discard = |subfolder| self.disk.discard(&self.path_of(subfolder, &name));
        for place in subfolder.map(Some).into_iter().chain([None]) {
            self.with_room(0, || self.change_in(place, || discard(place)))?;
        }
        Ok(())
    }

    /// A shard may have come since it was found empty.
    fn prune(&self, subfolder: Subfolder) {
        let path = self.path.join(subfolder.name());
        if let Err(error) = self.change_in(Some(subfolder), || self.disk.remove_directory(&path)) {
            log::debug!("{} stays: {error}", path.display());
        }
    }

    fn path_of(&self, subfolder: Option<Subfolder>, name: &impl ToString) -> PathBuf {
        let mut path = self.path.clone();
        path.extend(subfolder.map(Subfolder::name).into_iter().chain([name.to_string()]));
        path
    }

    fn close(&self, name: &str) {
        if let Some(name) = Name::parse(name) {
            self.open.close(name);
        }
    }

    fn location(&self) -> Location<'_> {
        (&*self.disk, &self.path)
    }

    fn adjust_ballast(&self) -> io::Result<()> {
        let mut ballast = self.ballast.lock();
        self.change(|| ballast.adjust(self.location()))
    }

    fn release_ballast(&self, object_bytes: u64) -> io::Result<bool> {
        let mut ballast = self.ballast.lock();
        self.change(|| ballast.release_for(self.location(), object_bytes))
    }

    /// Repeats a step in the making of an object for as long as the ballast can give it more room.
    fn with_room<T>(
        &self,
        object_bytes: u64,
        mut step: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        loop {
            match step() {
                Err(error) if is_full(&error) && self.release_ballast(object_bytes)? => {}
                done => return done,
            }
        }
    }

    /// Adds or removes an entry.
    fn change<T>(&self, change: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.change_in(None, change)
    }

    fn change_in<T>(
        &self,
        subfolder: Option<Subfolder>,
        change: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        self.watch.lock().change(subfolder, || self.check_wanted().and_then(|()| change()))
    }

    /// A call that wakes late may find another disk at this path.
    fn check_wanted(&self) -> io::Result<()> {
        if self.is_abandoned() {
            return Err(io::Error::other("the call came too late, and was called off"));
        }
        Ok(())
    }
}

pub fn read_whole(disk: &dyn Disk, path: &Path) -> Result<Vec<u8>> {
    let file = disk.open(path, Mode::Read)?;
    let length = file.length()?;
    if length > MAX_WHOLE as u64 {
        return Err(Error::Damaged(format!("{} is too long", path.display())));
    }
    let mut bytes = vec![0; length as usize];
    let filled = file.read(0, &mut bytes)?;
    bytes.truncate(filled);
    Ok(bytes)
}
