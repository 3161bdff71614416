//! A disk in memory that loses power, fails, fills up and goes away.

mod cache;
mod power;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use crate::member::disk::{Disk, DiskFile, Lock, Mode, Place, Stamp};
use crate::member::{Access, Home, Location, Owner, Site, Space};
use cache::{Directory, File, Luck, Node};
pub use power::Power;

const SIZE: u64 = 1 << 30;
const ROOT: Owner = Owner { uid: 0, gid: 0 };

#[derive(Clone)]
pub struct SimulatedDisk(Arc<Shared>);

struct Shared {
    number: u64,
    power: Arc<Power>,
    top: Arc<Mutex<Directory>>,
    weather: Mutex<Weather>,
}

#[derive(Default)]
struct Weather {
    fault: Option<Fault>,
    /// Decides which calls go wrong. Drawing at each call would depend on the order of threads.
    salt: u64,
    /// The power has failed here first.
    dark: bool,
    directories: u64,
    /// Something else has filled the disk, and the member can take no more than this.
    limit: Option<u64>,
    /// A mount that has ended has a call stuck here.
    locked: bool,
    /// It says that it has only this much free, whatever is written.
    small: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Not mounted: its mount point is an empty directory of another disk.
    Away,
    /// The same in a container, where that directory is then mounted in its place.
    Masked,
    /// Sound until its journal is read, and away from then on.
    Leaving,
    /// Sound but for its journal, which cannot be read.
    BadJournal,
    Full,
    ReadOnly,
    /// Some calls of every kind fail.
    Flaky,
    /// Some call soon does not return, and then none does, for seconds or minutes.
    Hung,
}

#[derive(Clone, Copy, PartialEq, Hash)]
enum Call {
    Read,
    Write,
    Remove,
    Rename,
    Sync,
}

struct Handle {
    disk: SimulatedDisk,
    path: PathBuf,
    file: Arc<Mutex<File>>,
}

impl SimulatedDisk {
    pub fn new(number: usize, power: Arc<Power>) -> Self {
        let (top, weather) = Default::default();
        Self(Arc::new(Shared { number: number as u64, power, top, weather }))
    }

    /// Where its member is.
    pub fn path(&self) -> PathBuf {
        self.mount_point().join("member")
    }

    pub fn fault(&self) -> Option<Fault> {
        self.0.weather.lock().fault
    }

    pub fn set_fault(&self, fault: Option<Fault>) {
        self.0.weather.lock().fault = fault;
    }

    pub fn hangs(&self) -> bool {
        let weather = self.0.weather.lock();
        weather.locked || weather.fault == Some(Fault::Hung)
    }

    pub fn is_small(&self) -> bool {
        self.0.weather.lock().small.is_some()
    }

    pub fn set_small(&self, small: Option<u64>) {
        self.0.weather.lock().small = small;
    }

    pub fn set_locked(&self, locked: bool) {
        self.0.weather.lock().locked = locked;
    }

    /// Something else takes all the space that is free now.
    pub fn crowd(&self) {
        self.0.weather.lock().limit = Some(self.0.top.lock().size());
    }

    /// False if it was not crowded.
    pub fn relieve(&self) -> bool {
        self.0.weather.lock().limit.take().is_some()
    }

    pub fn stir(&self, salt: u64) {
        let mut weather = self.0.weather.lock();
        (weather.salt, weather.dark) = (salt, false);
    }

    pub fn lose_power(&self, seed: u64) {
        let mut random = Rng::with_seed(seed);
        let luck = Luck([0, 0, 50, 90, 100][random.usize(..5)]);
        self.0.top.lock().lose_power(luck, &mut random);
    }

    pub fn wipe(&self) {
        let mut top = self.0.top.lock();
        top.entries.clear();
        top.sync();
    }

    /// The member's objects and label, seen from outside, by their paths in its folder.
    pub fn objects(&self) -> BTreeMap<OsString, Vec<u8>> {
        let mut objects = BTreeMap::new();
        let mut todo = Vec::from_iter(self.folder().map(|folder| (PathBuf::new(), folder)));
        while let Some((above, directory)) = todo.pop() {
            for (name, node) in &directory.lock().entries {
                match node {
                    Node::File(_) if name.as_encoded_bytes().ends_with(b".ballast") => {}
                    Node::File(file) => {
                        objects.insert(above.join(name).into(), file.lock().bytes.clone());
                    }
                    Node::Directory(below) => todo.push((above.join(name), below.clone())),
                }
            }
        }
        objects
    }

    /// Changes an object behind the volume's back. Only a new or deleted name shows in the folder's time.
    pub fn tamper(&self, path: &OsString, bytes: Option<Vec<u8>>) {
        let Some(path) = self.folder_path().map(|folder| folder.join(path)) else { return };
        if let Ok((folder, name, None)) = self.find(path.parent().unwrap()) {
            folder.lock().set_durably(name, Some(Node::Directory(Arc::default())));
        }
        let (above, name, old) = self.find(&path).unwrap();
        match (old, bytes.map(File::holding)) {
            (Some(Node::File(old)), Some(new)) => *old.lock() = new,
            (_, new) => {
                let node = new.map(|file| Node::File(Arc::new(Mutex::new(file))));
                above.lock().set_durably(name, node);
            }
        }
    }

    fn mount_point(&self) -> PathBuf {
        format!("/disk{}", self.0.number).into()
    }

    fn folder(&self) -> Option<Arc<Mutex<Directory>>> {
        self.directory(&self.folder_path()?).ok()
    }

    fn folder_path(&self) -> Option<PathBuf> {
        Some(self.path().join(self.directory(&self.path()).ok()?.lock().entries.keys().next()?))
    }

    fn directory(&self, path: &Path) -> io::Result<Arc<Mutex<Directory>>> {
        let mut names =
            path.strip_prefix(self.mount_point()).map_err(|_| ErrorKind::NotFound)?.iter();
        names.try_fold(self.0.top.clone(), |above, name| match above.lock().entries.get(name) {
            Some(Node::Directory(below)) => Ok(below.clone()),
            Some(Node::File(_)) => Err(ErrorKind::NotADirectory.into()),
            None => Err(ErrorKind::NotFound.into()),
        })
    }

    /// The directory that holds `path`, its name there, and what that stands for.
    fn find(&self, path: &Path) -> io::Result<(Arc<Mutex<Directory>>, OsString, Option<Node>)> {
        let (above, name) = (self.directory(path.parent().unwrap())?, path.file_name().unwrap());
        let node = above.lock().entries.get(name).cloned();
        Ok((above, name.into(), node))
    }

    fn call(&self, call: Call, what: impl Hash) -> io::Result<()> {
        let mut weather = self.0.weather.lock();
        let mut hasher = DefaultHasher::new();
        (weather.salt, call, what).hash(&mut hasher);
        let dice = hasher.finish();
        let fateful = matches!(call, Call::Sync | Call::Rename) && dice.is_multiple_of(24);
        weather.dark |= !self.0.power.reaches(call != Call::Read, fateful);
        match (weather.fault, call) {
            _ if weather.dark => Err(io::Error::other("no power")),
            (Some(Fault::Away | Fault::Masked), _) => Err(ErrorKind::NotFound.into()),
            (Some(Fault::Flaky), _) if dice.is_multiple_of(7) => {
                Err(io::Error::other("bad sector"))
            }
            (Some(Fault::Full), Call::Write) => Err(ErrorKind::StorageFull.into()),
            (Some(Fault::ReadOnly), _) if call != Call::Read => {
                Err(ErrorKind::ReadOnlyFilesystem.into())
            }
            _ => Ok(()),
        }
    }
}

impl Disk for SimulatedDisk {
    fn entries(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        self.call(Call::Read, directory)?;
        Ok(self.directory(directory)?.lock().entries.keys().cloned().collect())
    }

    fn make_directory(&self, path: &Path, _: Option<Owner>) -> io::Result<()> {
        let absent = matches!(self.fault(), Some(Fault::Away | Fault::Masked));
        assert!(!absent, "a write to the mount point of an absent disk");
        self.call(Call::Write, path)?;
        let (above, name, None) = self.find(path)? else {
            return Err(ErrorKind::AlreadyExists.into());
        };
        let (mut directory, mut weather) = (Directory::default(), self.0.weather.lock());
        weather.directories += 1;
        directory.inode = weather.directories;
        above.lock().set(name, Some(Node::Directory(Arc::new(Mutex::new(directory)))));
        Ok(())
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.call(Call::Sync, path)?;
        self.directory(path)?.lock().sync();
        Ok(())
    }

    fn open(&self, path: &Path, mode: Mode) -> io::Result<Arc<dyn DiskFile>> {
        let reads_journal = mode == Mode::Read && path.extension() == Some("journal".as_ref());
        match self.fault().filter(|_| reads_journal) {
            Some(Fault::Leaving) => self.set_fault(Some(Fault::Away)),
            Some(Fault::BadJournal) => return Err(io::Error::other("bad sector")),
            _ => {}
        }
        self.call(if mode == Mode::Read { Call::Read } else { Call::Write }, path)?;
        let file = match self.find(path)? {
            (above, name, _) if mode == Mode::Create => {
                let file = Arc::new(Mutex::new(File::default()));
                above.lock().set(name, Some(Node::File(file.clone())));
                file
            }
            (.., Some(Node::File(file))) => file,
            _ => return Err(ErrorKind::NotFound.into()),
        };
        Ok(Arc::new(Handle { disk: self.clone(), path: path.into(), file }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.call(Call::Rename, from)?;
        let ((source, old, node), (target, new, _)) = (self.find(from)?, self.find(to)?);
        target.lock().set(new, Some(node.ok_or(ErrorKind::NotFound)?));
        source.lock().set(old, None);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.call(Call::Remove, path)?;
        let (above, name, Some(_)) = self.find(path)? else {
            return Err(ErrorKind::NotFound.into());
        };
        above.lock().set(name, None);
        Ok(())
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        let is_empty = self.entries(path)?.is_empty();
        if is_empty { self.remove(path) } else { Err(ErrorKind::DirectoryNotEmpty.into()) }
    }

    fn stamp(&self, directory: &Path) -> io::Result<Stamp> {
        self.call(Call::Read, (directory, "stamp"))?;
        if directory == Path::new("/") {
            return Ok(Stamp { inode: (u64::MAX, 0), owner: ROOT, changed: (0, 0) });
        }
        let directory = self.directory(directory)?;
        let directory = directory.lock();
        Ok(Stamp {
            inode: (self.0.number, directory.inode),
            owner: ROOT,
            changed: (directory.changes, 0),
        })
    }

    fn lock(&self, directory: &Path, _: Access) -> io::Result<Option<Box<dyn Lock>>> {
        self.stamp(directory)?;
        Ok((!self.0.weather.lock().locked).then(|| Box::new(NoLock) as _))
    }

    fn place(&self, path: &Path) -> io::Result<Place> {
        let (fault, number) = (self.fault(), self.0.number);
        let (mount_point, filesystem) = match fault {
            Some(Fault::Away) => ("/".into(), "system".into()),
            Some(Fault::Masked) => (self.mount_point(), "system".into()),
            _ => (self.mount_point(), number.to_string()),
        };
        let location = Some(Location { filesystem, path: "/member".into() });
        let site = Site {
            host: "host".into(),
            device: number,
            drive: number,
            home: Home { mount_point: mount_point.into(), location },
            // Some filesystems refuse writes without saying so first.
            read_only: fault == Some(Fault::ReadOnly) && number.is_multiple_of(2),
            ..Site::default()
        };
        let is_full = fault == Some(Fault::Full) || self.0.weather.lock().limit.is_some();
        let free = self.0.weather.lock().small.unwrap_or(SIZE);
        let space = Space { total: SIZE, free: if is_full { 0 } else { free }, ballast: None };
        Ok(Place { site, space, path: path.into(), _anchor: None })
    }

    fn pause(&self, _: Duration) {}
}

/// Like a bucket, a simulated disk keeps no second mount out.
struct NoLock;

impl Lock for NoLock {
    fn publish(&mut self) -> io::Result<bool> {
        Ok(true)
    }
}

impl Handle {
    fn check_room(&self, length: u64) -> io::Result<()> {
        let Some(limit) = self.disk.0.weather.lock().limit else { return Ok(()) };
        let growth = length.saturating_sub(self.file.lock().size());
        match growth > 0 && self.disk.0.top.lock().size() + growth > limit {
            true => Err(ErrorKind::StorageFull.into()),
            false => Ok(()),
        }
    }
}

impl DiskFile for Handle {
    fn length(&self) -> io::Result<u64> {
        Ok(self.file.lock().bytes.len() as u64)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.disk.call(Call::Read, (&self.path, offset))?;
        let file = self.file.lock();
        io::Read::read(&mut file.bytes.get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn read_cached(&self, offset: u64, buffer: &mut [u8]) -> bool {
        // Like the page cache, it has some of the bytes and not others.
        self.disk.fault().is_none()
            && offset.is_multiple_of(3)
            && self.read(offset, buffer).is_ok_and(|filled| filled == buffer.len())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.check_room(offset + bytes.len() as u64)?;
        let result = self.disk.call(Call::Write, (&self.path, offset));
        let taken = if result.is_ok() { bytes.len() } else { bytes.len() / 2 };
        self.file.lock().write(offset as usize, &bytes[..taken]);
        result
    }

    fn start_writeback(&self, _: u64, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn prefetch(&self, _: u64, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn evict(&self) -> io::Result<()> {
        Ok(())
    }

    fn allocate(&self, bytes: u64) -> io::Result<()> {
        self.check_room(bytes)?;
        self.disk.call(Call::Write, (&self.path, bytes))?;
        self.file.lock().allocated = bytes;
        Ok(())
    }

    fn allocated(&self) -> io::Result<u64> {
        Ok(self.file.lock().size())
    }

    fn sync(&self) -> io::Result<()> {
        let result = self.disk.call(Call::Sync, &self.path);
        match result {
            Ok(()) => self.file.lock().sync(),
            Err(_) if self.disk.0.power.is_cut() => {}
            Err(_) => self.file.lock().fail_sync(),
        }
        result
    }
}
