//! A member that is a directory: one folder inside it, with a file for each object.

mod ballast;
mod folder;
mod open_files;
mod preload;
mod subfolders;
mod watch;

use std::io::ErrorKind;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};

use super::disk::{Disk, Lock, Place, Stamp, SystemDisk};
use super::{
    Access, Address, Contents, Error, Home, Identity, JournalId, Label, Member, Name, Owner, Page,
    Probe, Result, SegmentId, Upload,
};
use folder::{Folder, read_whole};

pub struct Directory {
    address: Address,
    path: PathBuf,
    disk: Arc<dyn Disk>,
    /// Never held across a call to the disk that could wait.
    attached: RwLock<Option<Arc<Attached>>>,
    /// One `attach` at a time.
    attaching: Mutex<()>,
    /// What tells the newest folder that it is abandoned.
    abandoned: Mutex<Arc<AtomicBool>>,
}

struct Attached {
    folder: Arc<Folder>,
    access: Access,
    stamp: Stamp,
    lock: Mutex<Box<dyn Lock>>,
}

impl Directory {
    pub fn new(path: &Path) -> Self {
        Self::on(Arc::new(SystemDisk), path)
    }

    pub fn on(disk: Arc<dyn Disk>, path: &Path) -> Self {
        Self {
            address: Address::Directory(path.into()),
            path: path.into(),
            disk,
            attached: RwLock::new(None),
            attaching: Mutex::new(()),
            abandoned: Mutex::default(),
        }
    }

    fn attached(&self) -> Option<Arc<Attached>> {
        self.attached.read().clone()
    }

    fn folder(&self, need: Access) -> Result<Arc<Folder>> {
        match &*self.attached.read() {
            Some(attached) if need == Access::Read || attached.access == Access::Write => {
                Ok(attached.folder.clone())
            }
            Some(_) => Err(Error::Refused("it is open for reading only".into())),
            None => Err(Error::Missing),
        }
    }

    fn contents(&self, place: &Place) -> Result<Contents> {
        let mut entries = match self.disk.entries(&place.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Contents::Vacant),
            Err(error) if error.kind() == ErrorKind::NotADirectory => {
                return Ok(Contents::Foreign("a file".into()));
            }
            entries => entries?,
        };
        entries.retain(|entry| entry != "lost+found");
        let members: Vec<_> =
            entries.iter().filter_map(|entry| Identity::from_folder(entry.to_str()?)).collect();
        Ok(match (&members[..], entries.first()) {
            (&[identity], _) => {
                Contents::Member { identity, label: self.label(&place.path, identity)? }
            }
            ([], Some(entry)) => Contents::Foreign(format!("{entry:?}")),
            ([], None) => Contents::Vacant,
            _ => Contents::Foreign("several mendfs members".into()),
        })
    }

    fn label(&self, path: &Path, identity: Identity) -> Result<Option<Label>> {
        match read_whole(&*self.disk, &path.join(identity.folder()).join(Label::FILE)) {
            Ok(bytes) => Label::decode(&bytes, identity),
            Err(Error::Missing | Error::Damaged(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn busy(&self, identity: Identity) -> Error {
        match self.label(&self.path, identity) {
            Ok(label) => Error::Busy(label.map_or("another mount".into(), |label| label.holder)),
            Err(error) => error,
        }
    }

    /// Makes `path` and what is missing above it.
    fn make(&self, path: &Path, owner: Option<Owner>) -> Result<()> {
        let Some(parent) = path.parent() else { return Ok(()) };
        if self.disk.stamp(parent).is_err() {
            self.make(parent, owner)?;
        }
        match self.disk.make_directory(path, owner) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// Makes the way to the folder durable. Any part of it may be new: a user, or a mount that
    /// then crashed, may just have made it.
    fn sync_ancestors(&self) -> Result<()> {
        let device = self.disk.stamp(&self.path)?.inode.0;
        for directory in self.path.ancestors() {
            if self.disk.stamp(directory)?.inode.0 != device {
                break;
            }
            match self.disk.sync_directory(directory) {
                // One that this user may only pass through holds nothing that they made.
                Err(error) if error.kind() == ErrorKind::PermissionDenied => break,
                synced => synced?,
            }
        }
        Ok(())
    }
}

impl Member for Directory {
    fn address(&self) -> &Address {
        &self.address
    }

    fn probe(&self) -> Result<Probe> {
        let place = self.disk.place(&self.path)?;
        let (contents, Place { site, mut space, .. }) = (self.contents(&place)?, place);
        if !matches!(contents, Contents::Member { .. }) {
            self.detach();
        }
        let attached = self.attached();
        let folder = attached.as_ref().map(|attached| &attached.folder);
        let disturbed = folder.is_some_and(|folder| folder.take_disturbance());
        space.ballast = Some(match folder.map(|folder| folder.ballast_bytes()) {
            // Another member has taken the place of the attached one, and `contents` says so.
            Some(Err(error)) if error.kind() == ErrorKind::NotFound => 0,
            counted => counted.transpose()?.unwrap_or(0),
        });
        let owner = attached.as_ref().map(|attached| attached.stamp.owner);
        Ok(Probe { contents, site, space: Some(space), owner, disturbed })
    }

    fn format(&self, label: &Label, home: &Home, owner: Option<Owner>) -> Result<()> {
        let place = self.disk.place(&self.path)?;
        if self.contents(&place)? != Contents::Vacant {
            return Err(Error::Refused("it is not empty".into()));
        }
        let found = &place.site.home;
        // An older mount, which a shard server may have as its client, gives no location.
        if found.mount_point != home.mount_point
            || (home.location.is_some() && found.location != home.location)
        {
            return Err(Error::Refused(format!(
                "its disk is not mounted at {}",
                home.mount_point.display()
            )));
        }
        self.make(&place.path.join(label.identity.folder()), owner)?;
        self.attach(label.identity, Access::Write)?;
        self.claim(label)
    }

    fn attach(&self, identity: Identity, access: Access) -> Result<()> {
        let (path, _one_at_a_time) = (self.path.join(identity.folder()), self.attaching.lock());
        let stamp = self.disk.stamp(&path)?;
        if self.attached().is_some_and(|old| {
            (old.stamp.inode, old.access) == (stamp.inode, access)
                && old.folder.path() == path
                && !old.folder.is_abandoned()
        }) {
            return Ok(());
        }
        self.detach();
        let abandoned = Arc::<AtomicBool>::default();
        *self.abandoned.lock() = abandoned.clone();
        let lock = self.disk.lock(&path, access)?.ok_or_else(|| self.busy(identity))?.into();
        let folder = Arc::new(Folder::new(self.disk.clone(), path, stamp, abandoned));
        *self.attached.write() = Some(Arc::new(Attached { folder, access, stamp, lock }));
        Ok(())
    }

    fn detach(&self) {
        let attached = self.attached.write().take();
        // Its uploads have no lock from now on.
        attached.iter().for_each(|attached| attached.folder.abandon());
    }

    fn abandon(&self) {
        self.abandoned.lock().store(true, SeqCst);
    }

    fn claim(&self, label: &Label) -> Result<()> {
        let folder = self.folder(Access::Write)?;
        if !folder.publish(&mut **self.attached().ok_or(Error::Missing)?.lock.lock())? {
            return Err(self.busy(label.identity));
        }
        let old = self.label(&self.path, label.identity)?.map(|old| old.epoch);
        if old > Some(label.epoch) {
            return Err(Error::Fenced);
        }
        if old.is_none() {
            self.sync_ancestors()?;
        }
        if old < Some(label.epoch) || !folder.has_drafted() {
            folder.remove_drafts()?;
        }
        folder.set_spreads(label.subfolders);
        let mut draft = folder.create(Label::FILE.into())?;
        draft.write(&label.encode())?;
        draft.commit()
    }

    fn list(&self, from: SegmentId) -> Result<Page> {
        self.folder(Access::Read)?.list(from)
    }

    fn read(&self, name: Name, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        Ok(self.folder(Access::Read)?.open(name)?.read(offset, buffer)?)
    }

    fn read_cached(&self, name: Name, offset: u64, buffer: &mut [u8]) -> bool {
        self.attached.read().as_ref().is_some_and(|it| it.folder.read_cached(name, offset, buffer))
    }

    fn preload(
        &self,
        name: Name,
        range: Range<u64>,
        reached: &dyn Fn(u64) -> bool,
    ) -> Result<bool> {
        Ok(preload::preload(&*self.folder(Access::Read)?.open(name)?, range, reached)?)
    }

    fn read_all(&self, name: Name) -> Result<Vec<u8>> {
        read_whole(&*self.disk, &self.folder(Access::Read)?.path().join(name.to_string()))
    }

    fn create(&self, name: Name) -> Result<Box<dyn Upload>> {
        self.folder(Access::Write)?.create(name.to_string())
    }

    fn append(&self, journal: JournalId, offset: u64, piece: &[u8]) -> Result<()> {
        self.folder(Access::Write)?.append(journal, offset, piece)
    }

    fn delete(&self, name: Name) -> Result<()> {
        self.folder(Access::Write)?.remove(&name.to_string())
    }

    fn evict(&self, name: Name) -> Result<()> {
        Ok(self.folder(Access::Read)?.open(name)?.evict()?)
    }

    fn hold_ballast(&self, bytes: u64) -> Result<()> {
        Ok(self.folder(Access::Write)?.hold_ballast(bytes)?)
    }
}
