//! The files of a directory member, and the order of syncs that makes each change durable.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::ballast::{Ballast, Hold};
use super::open_files::OpenFiles;
use crate::member::disk::{Disk, DiskFile, Lock, Mode, Stamp};
use crate::member::error::is_full;
use crate::member::{BALLAST_PIECE, Error, JournalId, MAX_WHOLE, Name, Result, Upload};

const DRAFT_SUFFIX: &str = ".draft";

/// A journal grows by up to this many zeros at a time. Overwriting them changes no metadata of
/// the filesystem below, which makes a sync much cheaper than it is after an append.
const JOURNAL_STEP: u64 = 256 << 10;

/// A large upload is sent on its way to the disk in runs of this size. Most shards go in one, at
/// their sync, so that those which are written side by side are not mixed on the disk.
const WRITE_BEHIND: u64 = 20 << 20;

/// How long to wait, and how often, for someone else to stop changing the folder.
const SETTLE: (Duration, usize) = (Duration::from_millis(100), 30);

pub struct Folder {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    watch: Mutex<Watch>,
    open: OpenFiles,
    /// Set once nobody waits for the calls under way, or the lock has gone. From then on no name is changed.
    abandoned: Arc<AtomicBool>,
    drafts: AtomicU64,
    /// Taken before `watch`.
    ballast: Mutex<Ballast>,
}

/// Tells our own changes to the folder from anyone else's.
struct Watch {
    stamp: Option<Stamp>,
    disturbed: bool,
}

impl Folder {
    pub fn new(
        disk: Arc<dyn Disk>,
        path: PathBuf,
        stamp: Stamp,
        abandoned: Arc<AtomicBool>,
    ) -> Self {
        let watch = Mutex::new(Watch { stamp: Some(stamp), disturbed: false });
        Self {
            disk,
            path,
            watch,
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
        let (mut ballast, mut watch) = (self.ballast.lock(), self.watch.lock());
        let moved = self.disk.stamp(&self.path).ok() != watch.stamp;
        if moved {
            self.settle(&mut watch);
        }
        if watch.disturbed {
            ballast.forget();
        }
        std::mem::take(&mut watch.disturbed) || self.is_abandoned()
    }

    pub fn abandon(&self) {
        self.abandoned.store(true, Ordering::SeqCst);
    }

    pub fn is_abandoned(&self) -> bool {
        self.abandoned.load(Ordering::SeqCst)
    }

    pub fn ballast_bytes(&self) -> io::Result<u64> {
        self.ballast.lock().bytes(self.hold())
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
        let open = || self.disk.open(&self.path.join(name.to_string()), Mode::Read);
        Ok(self.open.get(name, open)?)
    }

    pub fn read_cached(&self, name: Name, offset: u64, buffer: &mut [u8]) -> bool {
        self.open.read_cached(name, offset, buffer)
    }

    pub fn create(self: Arc<Self>, name: String) -> Result<Box<dyn Upload>> {
        let draft = format!("{name}.{}{DRAFT_SUFFIX}", self.drafts.fetch_add(1, Ordering::Relaxed));
        let path = self.path.join(&draft);
        let file = self.with_room(0, || self.change(|| self.disk.open(&path, Mode::Create)))?;
        Ok(Box::new(Draft {
            folder: self,
            file: Some((file, draft)),
            name,
            written: 0,
            hurried: 0,
        }))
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
        Ok(self.with_room(0, || self.change(|| self.disk.discard(&self.path.join(name))))?)
    }

    /// Until it has, every draft in the folder is someone else's leftover.
    pub fn has_drafted(&self) -> bool {
        self.drafts.load(Ordering::Relaxed) > 0
    }

    /// Removes the uploads that an earlier writer left unfinished.
    pub fn remove_drafts(&self) -> Result<()> {
        let entries = self.disk.entries(&self.path)?;
        let names = entries.iter().filter_map(|entry| entry.to_str());
        names.filter(|name| name.ends_with(DRAFT_SUFFIX)).try_for_each(|name| self.remove(name))
    }

    fn close(&self, name: &str) {
        if let Some(name) = Name::parse(name) {
            self.open.close(name);
        }
    }

    fn hold(&self) -> Hold<'_> {
        (&*self.disk, &self.path)
    }

    fn adjust_ballast(&self) -> io::Result<()> {
        let mut ballast = self.ballast.lock();
        self.change(|| ballast.adjust(self.hold()))
    }

    fn release_ballast(&self, object_bytes: u64) -> io::Result<bool> {
        let mut ballast = self.ballast.lock();
        self.change(|| ballast.release_for(self.hold(), object_bytes))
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

    /// Adds or removes an entry. It first lets an outside `rm -r` finish, which would otherwise
    /// fail on the new file and leave half a member.
    fn change<T>(&self, change: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let mut watch = self.watch.lock();
        self.settle(&mut watch);
        // A call that wakes late may find another disk at this path.
        if self.is_abandoned() {
            return Err(io::Error::other("the call came too late, and was called off"));
        }
        let result = change();
        watch.stamp = self.disk.stamp(&self.path).ok();
        result
    }

    fn settle(&self, watch: &mut Watch) {
        for _ in 0..SETTLE.1 {
            let now = self.disk.stamp(&self.path).ok();
            if std::mem::replace(&mut watch.stamp, now) == now {
                return;
            }
            watch.disturbed = true;
            if now.is_some() {
                self.disk.pause(SETTLE.0);
            }
        }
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

/// An upload. It is written under another name, so that a crash never leaves half an object.
struct Draft {
    folder: Arc<Folder>,
    /// With its name, until it is committed or abandoned.
    file: Option<(Arc<dyn DiskFile>, String)>,
    name: String,
    written: u64,
    hurried: u64,
}

impl Upload for Draft {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let (file, _) = self.file.as_ref().ok_or(Error::Missing)?;
        let end = self.written + bytes.len() as u64;
        self.folder.with_room(end, || file.write(self.written, bytes))?;
        self.written = end;
        while self.written - self.hurried >= WRITE_BEHIND {
            file.hurry(self.hurried, WRITE_BEHIND)?;
            self.hurried += WRITE_BEHIND;
        }
        Ok(())
    }

    fn commit(mut self: Box<Self>) -> Result<()> {
        self.sync()?;
        let Folder { disk, path, .. } = &*self.folder;
        let (_, draft) = self.file.as_ref().ok_or(Error::Missing)?;
        let rename = || disk.rename(&path.join(draft), &path.join(&self.name));
        self.folder.with_room(0, || self.folder.change(rename))?;
        self.file = None;
        self.folder.close(&self.name);
        Ok(disk.sync_directory(path)?)
    }
}

impl Draft {
    /// Some filesystems find out only now that they are full. A sync that has failed cannot be
    /// repeated, so the room is made for the next upload.
    fn sync(&mut self) -> Result<()> {
        let synced = self.file.as_ref().ok_or(Error::Missing)?.0.sync();
        if synced.as_ref().is_err_and(is_full) {
            self.abandon()?;
            for _ in 0..=self.written / BALLAST_PIECE {
                self.folder.release_ballast(self.written)?;
            }
        }
        Ok(synced?)
    }

    /// Removes the draft, and takes back the ballast that it used before anything else can.
    fn abandon(&mut self) -> Result<()> {
        let Some((file, draft)) = self.file.take() else { return Ok(()) };
        drop(file);
        self.folder.remove(&draft)?;
        Ok(self.folder.adjust_ballast()?)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Err(error) = self.abandon() {
            let level =
                if self.folder.is_abandoned() { log::Level::Debug } else { log::Level::Warn };
            log::log!(
                level,
                "{}: an unfinished upload may stay until the next mount: {error}",
                self.folder.path.display()
            );
        }
    }
}
