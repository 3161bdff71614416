//! Uploads to a directory member, and the order of syncs that makes each durable under its name.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Folder;
use crate::member::directory::subfolders::Subfolder;
use crate::member::disk::{DiskFile, Mode};
use crate::member::error::is_full;
use crate::member::{BALLAST_PIECE, Error, Name, Result, Upload};

const DRAFT_SUFFIX: &str = ".draft";

/// A large upload is sent on its way to the disk in runs of this size. Most shards go in one, at
/// their sync, so that those which are written side by side are not mixed on the disk.
const WRITE_BEHIND: u64 = 20 << 20;

impl Folder {
    pub fn create(self: Arc<Self>, name: String) -> Result<Box<dyn Upload>> {
        let draft = format!("{name}.{}{DRAFT_SUFFIX}", self.drafts.fetch_add(1, Ordering::Relaxed));
        let path = self.path.join(&draft);
        let file = self.with_room(0, || self.change(|| self.disk.open(&path, Mode::Create)))?;
        Ok(Box::new(Draft {
            folder: self,
            file: Some((file, draft)),
            name,
            written: 0,
            writeback_end: 0,
        }))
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

    /// Gives a synced draft its name, durably.
    fn install(&self, draft: &str, name: &str) -> io::Result<()> {
        let (disk, own) = (&self.disk, Name::parse(name).and_then(Subfolder::of));
        // A shard that is written again replaces the old one, wherever that lies.
        let look = |subfolder| {
            disk.open(&self.path_of(subfolder, &name), Mode::Read).map_err(|it| it.kind())
        };
        let lacks = |subfolder| look(subfolder).err() == Some(ErrorKind::NotFound);
        let spreads = self.spreads.load(Ordering::SeqCst);
        let subfolder =
            own.filter(|_| if spreads { lacks(None) || !lacks(own) } else { look(own).is_ok() });
        let rename = || {
            if let Some(subfolder) = subfolder {
                self.make(subfolder)?;
            }
            disk.rename(&self.path.join(draft), &self.path_of(subfolder, &name))
        };
        self.with_room(0, || self.change_in(subfolder, rename))?;
        self.close(name);
        if let Some(subfolder) = subfolder {
            disk.sync_directory(&self.path.join(subfolder.name()))?;
            if self.durable.lock().contains(&subfolder) {
                return Ok(());
            }
        }
        disk.sync_directory(self.path())?;
        self.durable.lock().extend(subfolder);
        Ok(())
    }

    fn make(&self, subfolder: Subfolder) -> io::Result<()> {
        let path = self.path.join(subfolder.name());
        match self.disk.stamp(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.durable.lock().remove(&subfolder);
                self.check_wanted()?;
                self.disk.make_directory(&path, Some(self.owner))?;
            }
            stamp => drop(stamp?),
        }
        self.check_wanted()
    }
}

/// An upload. It is written under another name, so that a crash never leaves half an object.
struct Draft {
    folder: Arc<Folder>,
    /// With its name, until it is committed or abandoned.
    file: Option<(Arc<dyn DiskFile>, String)>,
    name: String,
    written: u64,
    writeback_end: u64,
}

impl Upload for Draft {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let (file, _) = self.file.as_ref().ok_or(Error::Missing)?;
        let end = self.written + bytes.len() as u64;
        self.folder.with_room(end, || file.write(self.written, bytes))?;
        self.written = end;
        while self.written - self.writeback_end >= WRITE_BEHIND {
            file.start_writeback(self.writeback_end, WRITE_BEHIND)?;
            self.writeback_end += WRITE_BEHIND;
        }
        Ok(())
    }

    fn commit(mut self: Box<Self>) -> Result<()> {
        self.sync()?;
        let (_, draft) = self.file.as_ref().ok_or(Error::Missing)?;
        self.folder.install(draft, &self.name)?;
        self.file = None;
        Ok(())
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
