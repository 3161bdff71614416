//! Makes the volume's directories before any file, and gives them their times after the last.
//!
//! Moving a file changes the times of both its directories. So the true times wait in an extended
//! attribute of the volume's, where a run that follows a kill still finds them.

use std::cell::RefCell;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, RenameFlags, XattrFlags};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::attributes;
use super::names::{self, Slot};
use super::node::{Node, Time, cannot, changed};
use super::report::Report;
use super::sources::Name;
use super::staging::Staging;
use super::tree::Tree;
use super::walk::{Step, Walk};

const NOTE: &str = "user.mendfs.import";

#[derive(Serialize, Deserialize)]
struct Note {
    atime: Time,
    mtime: Time,
    /// Only if it would keep this user from filling the directory.
    mode: Option<u32>,
}

pub struct Directories<'a> {
    pub sources: &'a [Tree],
    pub volume: &'a Tree,
    pub staging: &'a Staging,
    pub report: &'a Report,
    /// The last answer of `make`.
    pub last: RefCell<Option<(Name, PathBuf)>>,
}

/// The top of an empty volume becomes like that of the first source.
pub fn prepare_top(first: &Tree, volume: &Tree, report: &Report) -> io::Result<()> {
    let (from, top) = (first.top.itself()?, volume.top.itself()?);
    let user = rustix::process::geteuid();
    let may_give = user.is_root() || from.stat.owner == top.stat.owner && is_ours(&top);
    if may_give && read_note(&top)?.is_none() && volume.top.is_empty()? {
        attributes::copy_owner(&from.stat, &top.path())?;
        attributes::copy_rest(&from, &top.path(), |name| report.dropped(name))?;
    }
    write_note(&volume.top.itself()?)
}

impl Directories<'_> {
    /// A source that shows the volume, as an export of it does, would pass each file off as its own
    /// copy. So no directory of a source may show the drafts, or what is put into its counterpart.
    pub fn refuse_views(&self) -> io::Result<()> {
        let mut view = None;
        let mut check = |name: &Name| {
            if view.is_none() && self.is_view(name)? {
                view = Some(self.sources[name.source].path.join(name.path()));
            }
            Ok(())
        };
        (0..self.sources.len()).try_for_each(|source| check(&Name::new(source, "")))?;
        self.each(Walk::directories, |name, step| match step {
            Step::Enter => check(name),
            _ => Ok(()),
        })?;
        let refusal = |path: PathBuf| format!("{} shows the volume's own files", path.display());
        view.map_or(Ok(()), |path| Err(io::Error::other(refusal(path))))
    }

    fn is_view(&self, name: &Name) -> io::Result<bool> {
        let source = self.sources[name.source].get(name.path())?.enter()?;
        if source.find(&self.staging.name)?.is_some() {
            return Ok(true);
        }
        let Some(path) = self.locate(name, false)? else { return Ok(false) };
        let (own, probe) = (self.volume.get(&path)?, format!("{}.probe", self.staging.name));
        write_note(&own)?;
        let own = own.enter()?;
        match rustix::fs::mkdirat(&own, &probe, Mode::empty()) {
            // Then no file can be removed there either.
            Err(Errno::ACCESS | Errno::PERM) => return Ok(false),
            Ok(()) | Err(Errno::EXIST) => {}
            Err(error) => return Err(error.into()),
        }
        let seen = source.find(&probe);
        own.get(&probe)?.remove()?;
        Ok(seen?.is_some())
    }

    /// In the order of the sources, so that the first to have a directory gives it its attributes.
    pub fn make_all(&self) -> io::Result<()> {
        self.each(Walk::directories, |name, step| match step {
            Step::Enter => write_note(&self.volume.get(&self.make(name)?)?),
            _ => Ok(()),
        })
    }

    /// The path in the volume for this directory of a source.
    pub fn make(&self, name: &Name) -> io::Result<PathBuf> {
        if let Some((_, path)) = self.last.borrow().as_ref().filter(|last| last.0 == *name) {
            return Ok(path.clone());
        }
        let path = self.locate(name, true)?.ok_or_else(changed)?;
        self.last.replace(Some((name.clone(), path.clone())));
        Ok(path)
    }

    pub fn finish_all(&self) -> io::Result<()> {
        self.each(Walk::directories, |name, step| match step {
            Step::Leave(_) => self
                .locate(name, false)?
                .map_or(Ok(()), |path| apply_note(&self.volume.get(&path)?)),
            _ => Ok(()),
        })?;
        apply_note(&self.volume.top.itself()?)
    }

    /// Removes the sources' empty directories that the volume has. Returns how many files are left.
    pub fn prune(&self) -> io::Result<u64> {
        let mut left = 0;
        self.each(Walk::all, |name, step| {
            match step {
                Step::File(_) => left += 1,
                Step::Leave(node) if self.locate(name, false)?.is_some() => match node.remove() {
                    Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {}
                    removed => removed.map_err(cannot("remove it"))?,
                },
                Step::Leave(_) => return Err(io::Error::other("it is not in the volume")),
                Step::Enter | Step::Excluded(_) => {}
            }
            Ok(())
        })?;
        Ok(left)
    }

    fn each<'s>(
        &'s self,
        walk: fn(&'s Tree) -> Walk<'s>,
        mut visit: impl FnMut(&Name, Step) -> io::Result<()>,
    ) -> io::Result<()> {
        self.volume.forget();
        for (source, tree) in self.sources.iter().enumerate() {
            for (path, step) in walk(tree) {
                let name = Name::new(source, path);
                self.report.attempt(&name, step.and_then(|step| visit(&name, step)))?;
            }
        }
        Ok(())
    }

    fn locate(&self, name: &Name, may_make: bool) -> io::Result<Option<PathBuf>> {
        let (mut from, mut to) = (PathBuf::new(), PathBuf::new());
        for part in name.path() {
            from.push(part);
            let (step, trees) = (Name::new(name.source, &from), (self.sources, self.volume));
            to = match names::slot(trees, &step, &to, |node| Ok(node.stat.is_directory()))? {
                Slot::Present { path, .. } => path,
                Slot::Free { path, .. } if may_make => self.create(&step, &path).map(|()| path)?,
                Slot::Free { .. } => return Ok(None),
            };
        }
        Ok(Some(to))
    }

    fn create(&self, name: &Name, path: &Path) -> io::Result<()> {
        let from = self.sources[name.source].get(name.path())?;
        if !from.stat.is_directory() {
            return Err(changed());
        }
        let draft = self.staging.draft(&from, self.report)?;
        write_note(&draft)?;
        let parent = self.volume.directory(path.parent().unwrap_or(path))?.ok_or_else(changed)?;
        let (to, flags) = (path.file_name().unwrap_or_default(), RenameFlags::NOREPLACE);
        rustix::fs::renameat_with(&draft.directory, &draft.name, parent, to, flags)?;
        self.report.named(name, path)
    }
}

fn is_ours(node: &Node) -> bool {
    let user = rustix::process::geteuid();
    user.is_root() || user.as_raw() == node.stat.owner.0
}

/// Keeps the times that the directory has now, unless earlier ones are kept.
fn write_note(directory: &Node) -> io::Result<()> {
    if !is_ours(directory) {
        return Ok(());
    }
    let (stat, entered) = (&directory.stat, directory.enter()?);
    let path = entered.path("");
    let is_closed = stat.mode & 0o700 != 0o700 && !rustix::process::geteuid().is_root();
    if is_closed {
        attributes::set_mode(&path, stat.mode | 0o700)?;
    }
    let note = Note { atime: stat.atime, mtime: stat.mtime, mode: is_closed.then_some(stat.mode) };
    match rustix::fs::lsetxattr(path, NOTE, &serde_json::to_vec(&note)?, XattrFlags::CREATE) {
        Err(Errno::EXIST) => Ok(()),
        written => written.map_err(cannot("keep its times")),
    }
}

fn read_note(directory: &Node) -> io::Result<Option<Note>> {
    let mut bytes = [0; 256];
    match rustix::fs::lgetxattr(directory.path(), NOTE, &mut bytes) {
        Err(Errno::NODATA) => Ok(None),
        length => Ok(Some(serde_json::from_slice(&bytes[..length?])?)),
    }
}

fn apply_note(directory: &Node) -> io::Result<()> {
    let Some(note) = read_note(directory)? else { return Ok(()) };
    // By its name, `chmod` would follow a link that the owner has put in its place.
    let entered = directory.enter()?;
    let path = entered.path("");
    attributes::set_times(&path, note.atime, note.mtime)?;
    rustix::fs::lremovexattr(&path, NOTE)?;
    note.mode.map_or(Ok(()), |mode| attributes::set_mode(&path, mode))
}
