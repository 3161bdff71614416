//! Copies a filesystem into a directory, path by path, and keeps account of what did not arrive.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{
    DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, lchown, symlink,
};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};

use super::bytes;
use super::staging::{Staging, Step};
use crate::fs::{Filesystem, Ino, Inode, Kind, MAX_NAME, Time};

const PARTIAL: &str = ".partial";

/// Paths are from the top of the volume.
#[derive(Default)]
pub struct Outcome {
    pub copied: u64,
    /// An earlier run has copied these.
    pub kept: u64,
    /// The volume cannot give these, or not all of them.
    pub lost: BTreeSet<PathBuf>,
    /// The destination does not take these, nor anything below them.
    pub rejected: BTreeSet<PathBuf>,
    /// Owners, modes, times, attributes and special files that the destination does not take.
    pub dropped: u64,
}

struct Copier<'a> {
    fs: &'a Filesystem,
    top: Ino,
    to: &'a Path,
    /// The first copy of each file that has several names.
    linked: HashMap<Ino, PathBuf>,
    /// These get their modes and times when all else is in place.
    directories: Vec<(PathBuf, Ino, Inode)>,
    /// The names that were chosen in this run for copies that are not whole.
    partial: BTreeSet<PathBuf>,
    damaged: BTreeSet<Ino>,
    staging: Staging,
    outcome: Outcome,
}

/// Whether this entry of the destination's top may be from an earlier run.
pub fn may_have_made(fs: &Filesystem, top: Ino, name: &OsStr, status: &Metadata) -> bool {
    let ino = fs.find(top, name.as_bytes()).ok().flatten();
    match ino.and_then(|ino| fs.attributes(ino).ok()) {
        Some(inode) if inode.kind() == Kind::Directory => status.is_dir(),
        Some(inode) => is_copy(status, &inode),
        None => {
            name.as_bytes().ends_with(PARTIAL.as_bytes())
                || name == staging_name(fs)
                || name == "lost+found"
        }
    }
}

/// It replaces nothing in `to` but its own partial copies, and fails only if that can take nothing more.
pub fn copy(fs: &Filesystem, top: Ino, to: &Path) -> io::Result<Outcome> {
    let destination = File::open(to)?;
    open_up(to)?;
    let mut copier = Copier {
        fs,
        top,
        to,
        linked: HashMap::new(),
        directories: Vec::new(),
        partial: BTreeSet::new(),
        damaged: fs.review_damage().map_err(io::Error::other)?,
        staging: Staging::new(to.join(staging_name(fs)))?,
        outcome: Outcome::default(),
    };
    // What has been copied is worth keeping, also when the destination is full.
    let walked = fs.walk(top, |name, found| copier.visit(name, found.ok()));
    walked.and(copier.publish()).and(copier.staging.finish())?;
    while let Some((name, ino, inode)) = copier.directories.pop() {
        copier.copy_attributes(&name, &to.join(&name), ino, &inode);
    }
    rustix::fs::syncfs(destination)?;
    Ok(copier.outcome)
}

impl Copier<'_> {
    fn visit(&mut self, name: &Path, found: Option<(Ino, Inode)>) -> io::Result<()> {
        if found.as_ref().is_none_or(|(ino, _)| self.damaged.contains(ino)) {
            self.outcome.lost.insert(name.into());
        }
        let is_rejected = name.ancestors().any(|above| self.outcome.rejected.contains(above));
        if let Some((ino, inode)) = found.filter(|_| !is_rejected) {
            self.copy_one(name, ino, inode).or_else(|error| self.reject(name, error))?;
        }
        if self.staging.is_due() { self.publish() } else { Ok(()) }
    }

    fn publish(&mut self) -> io::Result<()> {
        let failed = self.staging.publish()?;
        self.outcome.copied = self.outcome.copied.saturating_sub(failed.len() as u64);
        failed.into_iter().try_for_each(|(name, error)| self.reject(&name, error))
    }

    fn reject(&mut self, name: &Path, error: io::Error) -> io::Result<()> {
        use ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
        if matches!(error.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem) {
            return Err(error);
        }
        log::error!("cannot make {:?}: {error}", self.to.join(name));
        self.outcome.rejected.insert(name.into());
        Ok(())
    }

    /// An error is the destination's. The volume's are noted.
    fn copy_one(&mut self, name: &Path, ino: Ino, inode: Inode) -> io::Result<()> {
        let path = self.to.join(name);
        let there = match path.symlink_metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            status => Some(status?),
        };
        match there {
            None if inode.kind() == Kind::Directory => {
                DirBuilder::new().mode(0o700).create(&path)?
            }
            Some(status)
                if inode.kind() == Kind::Directory && (status.is_dir() || ino == self.top) =>
            {
                open_up(&path)?
            }
            Some(status) if is_copy(&status, &inode) => self.outcome.kept += 1,
            Some(_) => return Err(io::Error::other("something else is there, and is left alone")),
            None if let Some(first) = self.linked.get(&ino) => {
                self.staging.plan(name, Step::Link { first: first.clone(), to: path.clone() });
                let earlier = self.earlier_partial(name, &inode);
                earlier.into_iter().for_each(|path| self.staging.plan(name, Step::Remove(path)));
                self.outcome.copied += 1;
            }
            None if self.make(name, ino, &inode)? => {}
            None => return Ok(()),
        }
        if inode.kind() == Kind::Directory {
            self.directories.push((name.into(), ino, inode));
        } else if inode.links > 1 {
            self.linked.entry(ino).or_insert(path);
        }
        Ok(())
    }

    /// False unless it is whole. A copy that is not never has the file's name.
    fn make(&mut self, name: &Path, ino: Ino, inode: &Inode) -> io::Result<bool> {
        let draft = self.staging.draft(inode.stored);
        let earlier = self.earlier_partial(name, inode);
        let whole = match inode.kind() {
            Kind::File => self.copy_file(ino, inode, earlier.as_deref(), &draft)?,
            Kind::Symlink => {
                let Ok(target) = self.fs.read_link(ino) else {
                    self.outcome.lost.insert(name.into());
                    return Ok(false);
                };
                symlink(OsStr::from_bytes(&target), &draft).map(|()| true)?
            }
            _ => {
                let kind = FileType::from_raw_mode(inode.mode);
                if rustix::fs::mknodat(CWD, &draft, kind, Mode::RUSR, inode.device.into()).is_err()
                {
                    self.outcome.dropped += 1;
                    return Ok(false);
                }
                true
            }
        };
        // A later run keeps what has the name, and members that return may bring the attributes.
        if whole && !self.damaged.contains(&ino) && self.xattrs(ino).is_ok() {
            self.copy_attributes(name, &draft, ino, inode);
            self.staging.plan(name, Step::Rename { draft, to: self.to.join(name) });
            earlier.into_iter().for_each(|path| self.staging.plan(name, Step::Remove(path)));
            Ok(true)
        } else {
            self.outcome.lost.insert(name.into());
            self.outcome.dropped += u64::from(set_times(&draft, inode).is_err());
            let is_free = |path: &PathBuf| path.symlink_metadata().is_err();
            let is_new = earlier.is_none();
            let to = earlier
                .or_else(|| self.partial_names(name).find(is_free))
                .ok_or(ErrorKind::AlreadyExists)?;
            self.partial.insert(to.clone());
            self.staging.plan(
                name,
                if is_new { Step::Rename { draft, to } } else { Step::Replace { draft, to } },
            );
            Ok(false)
        }
    }

    /// An `earlier` copy may have bytes that cannot be read now.
    fn copy_file(
        &self,
        ino: Ino,
        inode: &Inode,
        earlier: Option<&Path>,
        draft: &Path,
    ) -> io::Result<bool> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(draft)?;
        let copy = || bytes::copy(self.fs, ino, inode.size, &file);
        let copied = copy().and_then(|whole| match earlier.filter(|_| !whole) {
            Some(earlier) => fs::copy(earlier, draft).and_then(|_| copy()).map(|_| false),
            None => Ok(whole),
        });
        copied.or_else(|error| fs::remove_file(draft).and(Err(error)))
    }

    /// A name that has been cut short may be that of another file.
    fn earlier_partial(&self, name: &Path, inode: &Inode) -> Option<PathBuf> {
        let stem = name.file_name()?.as_bytes();
        let there =
            self.partial_names(name).map_while(|it| Some((it.symlink_metadata().ok()?, it)));
        let mut copies = there.filter(|(status, _)| is_copy(status, inode)).map(|(_, path)| path);
        copies.find(|path| {
            path.file_name()
                .is_some_and(|it| it.len() < MAX_NAME && it.as_bytes().starts_with(stem))
        })
    }

    /// NAME.partial, NAME.1.partial and so on, but for those that the volume has or this run has taken.
    fn partial_names(&self, name: &Path) -> impl Iterator<Item = PathBuf> {
        let stem = name.file_name().unwrap_or_default().as_bytes();
        let suffixes =
            [PARTIAL.into()].into_iter().chain((1..).map(|it: u32| format!(".{it}{PARTIAL}")));
        let names = suffixes.map(move |suffix: String| {
            let stem = &stem[..stem.len().min(MAX_NAME - suffix.len())];
            name.with_file_name(OsStr::from_bytes(&[stem, suffix.as_bytes()].concat()))
        });
        let paths = names.map(|name| (self.to.join(&name), name));
        paths
            .filter(|(path, name)| !self.partial.contains(path) && !has(self.fs, self.top, name))
            .map(|it| it.0)
    }

    fn copy_attributes(&mut self, name: &Path, path: &Path, ino: Ino, inode: &Inode) {
        let xattrs = self.xattrs(ino).unwrap_or_else(|_| {
            self.outcome.lost.insert(name.into());
            Vec::new()
        });
        let mut count = |kept: bool| self.outcome.dropped += u64::from(!kept);

        let owned = lchown(path, Some(inode.uid), Some(inode.gid)).is_ok();
        count(owned);
        for (key, value) in xattrs {
            count(rustix::fs::lsetxattr(path, key, &value, XattrFlags::empty()).is_ok());
        }
        if inode.kind() != Kind::Symlink {
            // A setuid bit must not pass to whoever runs this.
            let mode = inode.mode & if owned { 0o7777 } else { 0o1777 };
            count(fs::set_permissions(path, Permissions::from_mode(mode)).is_ok());
        }
        count(set_times(path, inode).is_ok());
        self.outcome.copied += 1;
    }

    fn xattrs(&self, ino: Ino) -> crate::fs::Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let with_value = |key: Vec<u8>| self.fs.xattr(ino, &key).map(|value| (key, value));
        self.fs.xattr_names(ino)?.into_iter().map(with_value).collect()
    }
}

fn staging_name(fs: &Filesystem) -> PathBuf {
    format!(".mendfs-extract-{}", fs.pool().volume()).into()
}

fn has(fs: &Filesystem, top: Ino, name: &Path) -> bool {
    let below = |ino, name: &OsStr| fs.find(ino, name.as_bytes()).ok().flatten();
    name.iter().try_fold(top, below).is_some()
}

/// As rsync tells by default. Some filesystems keep times only to two seconds.
fn is_copy(status: &Metadata, inode: &Inode) -> bool {
    let Time { seconds, nanos } = inode.mtime;
    let is_as_old = match status.mtime_nsec() {
        0 => (0..2).contains(&seconds.saturating_sub(status.mtime())),
        found => status.mtime() == seconds && found / 100 == i64::from(nanos / 100),
    };
    Kind::of(status.mode()) == Some(inode.kind())
        && status.len() == inode.size
        && (is_as_old || !status.is_file())
}

/// An earlier run may have given a directory a mode that keeps this one out.
fn open_up(directory: &Path) -> io::Result<()> {
    let mode = directory.metadata()?.mode();
    if mode & 0o700 == 0o700 {
        return Ok(());
    }
    fs::set_permissions(directory, Permissions::from_mode(mode | 0o700))
}

fn set_times(path: &Path, inode: &Inode) -> rustix::io::Result<()> {
    let time = |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() };
    let times = Timestamps { last_access: time(inode.atime), last_modification: time(inode.mtime) };
    rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)
}
