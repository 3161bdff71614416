//! Takes files from the sources to the volume, many for each sync.
//!
//! | Step | What the next run finds, after a kill or a power cut |
//! |---|---|
//! | 1. Copy each to a draft, and sync | Drafts, which it deletes |
//! | 2. Read each draft back, and compare | The same |
//! | 3. Give the drafts their names, and sync | Equal files, which it compares and does not copy |
//! | 4. Remove each source that is unchanged | The same, for those whose removal was not durable |
//!
//! All names of a file take each step together, so none goes before the volume has them all.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, FileType, RenameFlags};
use rustix::io::Errno;

use super::directories::Directories;
use super::lease::Lease;
use super::names::{self, Slot};
use super::node::{Node, Stat, cannot, changed};
use super::report::Report;
use super::sources::Name;
use super::survey::Item;
use super::tree::Tree;
use super::{attributes, contents};

pub struct Batch<'a> {
    directories: &'a Directories<'a>,
    sources: &'a [Tree],
    volume: &'a Tree,
    report: &'a Report,
    moving: bool,
    entries: Vec<Entry>,
}

struct Entry {
    item: Item,
    /// The source's, from before it was first read.
    stat: Stat,
    /// One for each name.
    slots: Vec<Slot>,
    /// `None` if the volume had the file.
    draft: Option<Node>,
    /// The names that this run has made.
    made: Vec<PathBuf>,
}

impl<'a> Batch<'a> {
    pub fn new(directories: &'a Directories<'a>, moving: bool) -> Self {
        let Directories { sources, volume, report, .. } = *directories;
        Self { directories, sources, volume, report, moving, entries: Vec::new() }
    }

    /// Step 1. Returns the bytes that it has written, which are none if the volume has the file.
    /// It fails with `StorageFull` if they are more than `room`.
    pub fn add(&mut self, item: &Item, room: u64) -> io::Result<u64> {
        let source = self.source(item.name())?;
        if source.stat.is_directory() {
            return Err(changed());
        }
        self.check_unchanged(item, &source.stat)?;
        if self.moving {
            Lease::take(&source)?;
        }
        let mut slots = Vec::new();
        for name in &item.names {
            slots.push(self.slot(name, &source, slots.last())?);
        }
        let draft = if slots.iter().any(|slot| matches!(slot, Slot::Present { .. })) {
            self.report.advance(item.bytes);
            None
        } else if item.bytes > room {
            return Err(ErrorKind::StorageFull.into());
        } else {
            Some(self.directories.staging.draft(&source, self.report)?)
        };
        let written = if draft.is_some() { item.bytes } else { 0 };
        let (item, stat) = (item.clone(), source.stat);
        self.entries.push(Entry { item, stat, slots, draft, made: Vec::new() });
        Ok(written)
    }

    /// The other steps. `may_remove` has the last word before any source goes.
    pub fn finish(mut self, may_remove: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        if self.entries.is_empty() {
            return Ok(());
        }
        self.sync()?;
        let mut published = Vec::new();
        for mut entry in std::mem::take(&mut self.entries) {
            let result = self.verify(&entry).and_then(|()| self.publish(&mut entry));
            let cleared = entry.draft.as_ref().map_or(Ok(()), discard);
            if self.report.attempt(entry.item.name(), result.and(cleared))?.is_some() {
                published.push(entry);
            }
        }
        self.sync()?;
        if self.moving {
            may_remove()?;
        }
        for entry in published {
            let result = if self.moving { self.remove_source(&entry) } else { Ok(()) };
            if self.report.attempt(entry.item.name(), result)?.is_some() {
                let Item { names, bytes } = entry.item;
                self.report.done(names.len() as u64, bytes, !entry.made.is_empty());
            }
        }
        Ok(())
    }

    /// One `fsync` covers every file of the volume. What follows it looks up each path afresh.
    fn sync(&self) -> io::Result<()> {
        self.volume.top.file().and_then(|top| top.sync_all()).map_err(cannot("sync the volume"))?;
        self.sources.iter().chain([self.volume]).for_each(Tree::forget);
        Ok(())
    }

    fn source(&self, name: &Name) -> io::Result<Node> {
        self.sources[name.source].get(name.path())
    }

    fn check_unchanged(&self, item: &Item, since: &Stat) -> io::Result<()> {
        item.names.iter().try_for_each(|name| {
            self.source(name)?.stat.is_unchanged_since(since).then_some(()).ok_or_else(changed)
        })
    }

    /// The slot of the `previous` name spares it from comparing one file again for each of its names.
    fn slot(&self, name: &Name, source: &Node, previous: Option<&Slot>) -> io::Result<Slot> {
        let parent = Name::new(name.source, name.path().parent().unwrap_or(Path::new("")));
        let parent = self.directories.make(&parent)?;
        names::slot((self.sources, self.volume), name, &parent, |other| match previous {
            Some(Slot::Present { stat, .. }) if other.stat.is_unchanged_since(stat) => Ok(true),
            _ => self.are_equal(source, other),
        })
    }

    /// In all but their times. The volume's files are read past the page cache.
    fn are_equal(&self, source: &Node, other: &Node) -> io::Result<bool> {
        if source.stat.is_file() && source.stat.size != other.stat.size
            || !attributes::are_equal(source, other)?
        {
            return Ok(false);
        }
        match source.stat.kind() {
            FileType::RegularFile => contents::are_equal(source, other, || self.report.advance(0)),
            FileType::Symlink => {
                let target = |node: &Node| fs::read_link(node.path()).map(PathBuf::into_os_string);
                Ok(target(source)? == target(other)?)
            }
            _ => Ok(source.stat.device == other.stat.device),
        }
    }

    fn verify(&self, entry: &Entry) -> io::Result<()> {
        let is_equal = match &entry.draft {
            Some(draft) => self
                .are_equal(&self.source(entry.item.name())?, &draft.directory.get(&draft.name)?)?,
            None => true,
        };
        self.check_unchanged(&entry.item, &entry.stat)?;
        is_equal.then_some(()).ok_or_else(|| io::Error::other("its copy reads back differently"))
    }

    /// Afterwards every slot is `Present`.
    fn publish(&self, entry: &mut Entry) -> io::Result<()> {
        let present = entry.slots.iter().find_map(|slot| match slot {
            Slot::Present { path, stat } => Some(self.copy_at(path, stat)),
            Slot::Free { .. } => None,
        });
        let mut copy = entry.draft.clone().map(Ok).or(present).ok_or_else(changed)??;
        let mut is_draft = entry.draft.is_some();
        for (name, slot) in entry.item.names.iter().zip(&mut entry.slots) {
            while let Slot::Free { path, twin } = slot {
                if let Some(twin) = twin.filter(|_| is_draft) {
                    attributes::set_times(&copy.path(), twin.atime, twin.mtime)?;
                    copy.stat.mtime = twin.mtime;
                }
                let parent = self.volume.directory(path.parent().unwrap_or(path))?;
                let (parent, to) =
                    (parent.ok_or_else(changed)?, path.file_name().unwrap_or_default());
                let (directory, from) = (&copy.directory, &copy.name);
                let named = if is_draft {
                    rustix::fs::renameat_with(directory, from, &parent, to, RenameFlags::NOREPLACE)
                } else {
                    rustix::fs::linkat(directory, from, &parent, to, AtFlags::empty())
                };
                if named == Err(Errno::EXIST) {
                    // Another file of this batch has taken the name, or another program.
                    let other = self.slot(name, &self.source(name)?, None)?;
                    if matches!(&other, Slot::Free { path: again, .. } if again == path) {
                        return Err(cannot("name its copy")(Errno::EXIST));
                    }
                    if let Slot::Present { path, stat } = &other
                        && is_draft
                    {
                        (copy, is_draft) = (self.copy_at(path, stat)?, false);
                    }
                    *slot = other;
                    continue;
                }
                named.map_err(cannot("name its copy"))?;
                (copy.directory, copy.name, is_draft) = (parent, to.into(), false);
                entry.made.push(path.clone());
                self.report.named(name, path)?;
                *slot = Slot::Present { path: path.clone(), stat: copy.stat };
            }
        }
        Ok(())
    }

    /// Fails unless the file that was compared is still there.
    fn copy_at(&self, path: &Path, stat: &Stat) -> io::Result<Node> {
        let copy = self.volume.find(path)?.filter(|copy| copy.stat.is_unwritten_since(stat));
        copy.ok_or_else(|| io::Error::other("its copy changed during the import"))
    }

    fn remove_source(&self, entry: &Entry) -> io::Result<()> {
        let copy = |slot: &Slot| match slot {
            Slot::Present { path, stat } => self.copy_at(path, stat),
            Slot::Free { .. } => Err(changed()),
        };
        entry.slots.iter().try_for_each(|slot| copy(slot).map(drop))?;
        let lease = Lease::take(&self.source(entry.item.name())?)
            .and_then(|lease| self.check_unchanged(&entry.item, &entry.stat).map(|()| lease))
            .or_else(|error| self.withdraw(entry).and(Err(error)))?;
        for (name, slot) in entry.item.names.iter().zip(&entry.slots) {
            // Removing one name changes the ctime that the others show.
            let source = self.source(name)?;
            if !source.stat.is_unwritten_since(&entry.stat) {
                return Err(changed());
            }
            let removal = || {
                lease.check()?;
                source.remove().map_err(cannot("remove it, though the volume has its copy"))
            };
            match entry.draft {
                Some(_) => removal()?,
                None => self.directories.staging.guard(&copy(slot)?, removal)?,
            }
        }
        Ok(())
    }

    /// Takes back the copy of a file that has been written since, so that the next run can give
    /// the name to the newer one. After any other change, the copy may be the only good one.
    fn withdraw(&self, entry: &Entry) -> io::Result<()> {
        for name in &entry.item.names {
            let now = self.source(name)?.stat;
            if now.id != entry.stat.id || now.mtime == entry.stat.mtime {
                return Ok(());
            }
        }
        entry.made.iter().try_for_each(|path| self.volume.get(path)?.remove())
    }
}

/// It is gone already if it has been given a name.
fn discard(draft: &Node) -> io::Result<()> {
    draft.directory.find(&draft.name)?.map_or(Ok(()), |draft| draft.remove())
}
