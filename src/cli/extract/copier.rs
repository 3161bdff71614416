//! Copies a filesystem into a directory, path by path, and keeps account of what did not arrive.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};

use crate::code::BLOCK;
use crate::fs::{Error, Filesystem, Ino, Inode, Kind, MAX_NAME, Time};

const PIECE: usize = 1 << 20;

/// Paths are from the top of the volume.
#[derive(Default)]
pub struct Outcome {
    pub copied: u64,
    /// The volume cannot give these, or not all of them.
    pub lost: BTreeSet<PathBuf>,
    /// The destination does not take these, nor anything below them.
    pub rejected: BTreeSet<PathBuf>,
    /// Owners, modes, times, attributes and special files that the destination does not take.
    pub dropped: u64,
}

struct Copier<'a> {
    fs: &'a Filesystem,
    to: &'a Path,
    /// The first copy of each file that has several names.
    linked: HashMap<Ino, PathBuf>,
    /// These get their modes and times, and those their new names, when all else is in place.
    directories: Vec<(PathBuf, Ino, Inode)>,
    partial: Vec<PathBuf>,
    outcome: Outcome,
}

/// `to` must be an empty directory. It fails only if that can take nothing more.
pub fn copy(fs: &Filesystem, to: &Path) -> io::Result<Outcome> {
    let top = File::open(to)?;
    let mut copier = Copier {
        fs,
        to,
        linked: HashMap::new(),
        directories: Vec::new(),
        partial: Vec::new(),
        outcome: Outcome::default(),
    };
    fs.walk(|name, found| copier.visit(name, found.ok()))?;
    copier.partial.iter().try_for_each(|path| mark_partial(path))?;
    while let Some((name, ino, inode)) = copier.directories.pop() {
        copier.copy_attributes(&name, ino, &inode);
    }
    rustix::fs::syncfs(top)?;
    Ok(copier.outcome)
}

impl Copier<'_> {
    fn visit(&mut self, name: &Path, found: Option<(Ino, Inode)>) -> io::Result<()> {
        let Some((ino, inode)) = found else {
            self.outcome.lost.insert(name.into());
            return Ok(());
        };
        if name.ancestors().any(|above| self.outcome.rejected.contains(above)) {
            return Ok(());
        }
        match self.copy_one(name, ino, inode) {
            Err(error) if !ends_everything(&error) => {
                log::error!("cannot make {:?}: {error}", self.to.join(name));
                self.outcome.rejected.insert(name.into());
                Ok(())
            }
            result => result,
        }
    }

    /// An error is the destination's. The volume's are noted.
    fn copy_one(&mut self, name: &Path, ino: Ino, inode: Inode) -> io::Result<()> {
        let path = self.to.join(name);
        if let Some(first) = self.linked.get(&ino) {
            fs::hard_link(first, path)?;
            self.outcome.copied += 1;
            return Ok(());
        }
        let whole = match inode.kind() {
            Kind::Directory => {
                // The top is there already, and at the top of a disk so is lost+found.
                let may_exist = ino == Ino::ROOT || name == "lost+found";
                DirBuilder::new().recursive(may_exist).mode(0o700).create(&path)?;
                self.directories.push((name.into(), ino, inode));
                return Ok(());
            }
            Kind::File => self.copy_file(ino, inode.size, &path)?,
            Kind::Symlink => self.copy_link(ino, &path)?,
            Kind::Fifo | Kind::Socket | Kind::CharacterDevice | Kind::BlockDevice => {
                let kind = FileType::from_raw_mode(inode.mode);
                if rustix::fs::mknodat(CWD, &path, kind, Mode::RUSR, inode.device.into()).is_err() {
                    self.outcome.dropped += 1;
                    return Ok(());
                }
                true
            }
        };
        if !whole {
            self.outcome.lost.insert(name.into());
            return Ok(());
        }
        if inode.links > 1 {
            self.linked.insert(ino, path);
        }
        self.copy_attributes(name, ino, &inode);
        Ok(())
    }

    /// False if it cannot be read.
    fn copy_link(&self, ino: Ino, path: &Path) -> io::Result<bool> {
        let Ok(target) = self.fs.read_link(ino) else { return Ok(false) };
        symlink(OsStr::from_bytes(&target), path).map(|()| true)
    }

    /// False if some of it cannot be read. A copy that is not whole never keeps the file's name.
    fn copy_file(&mut self, ino: Ino, size: u64, path: &Path) -> io::Result<bool> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        let copied = self.copy_bytes(ino, size, &file);
        match copied {
            Ok(true) => {}
            Ok(false) => self.partial.push(path.into()),
            Err(_) => fs::remove_file(path)?,
        }
        copied
    }

    fn copy_bytes(&self, ino: Ino, size: u64, file: &File) -> io::Result<bool> {
        let mut buffer = vec![0; size.min(PIECE as u64) as usize];
        let (mut hole, mut whole) = (0, true);
        file.set_len(size)?;
        loop {
            let data = match self.fs.seek_data(ino, hole) {
                Ok(data) => data,
                Err(error) => return Ok(whole && matches!(error, Error::PastEnd)),
            };
            hole = self.fs.seek_hole(ino, data).unwrap_or(size);
            for start in (data..hole).step_by(PIECE) {
                let length = (hole - start).min(PIECE as u64) as usize;
                whole &= self.copy_piece(ino, start, &mut buffer[..length], file)?;
            }
        }
    }

    /// A piece that cannot be read at once is tried block by block.
    fn copy_piece(&self, ino: Ino, start: u64, piece: &mut [u8], file: &File) -> io::Result<bool> {
        if self.fs.read(ino, start, piece).is_ok() {
            return file.write_all_at(piece, start).map(|()| true);
        }
        if piece.len() <= BLOCK {
            return Ok(false);
        }
        let mut whole = true;
        for (at, block) in (start..).step_by(BLOCK).zip(piece.chunks_mut(BLOCK)) {
            whole &= self.copy_piece(ino, at, block, file)?;
        }
        Ok(whole)
    }

    fn copy_attributes(&mut self, name: &Path, ino: Ino, inode: &Inode) {
        let path = self.to.join(name);
        let xattrs = self.xattrs(ino).unwrap_or_else(|_| {
            self.outcome.lost.insert(name.into());
            Vec::new()
        });
        let mut count = |kept: bool| self.outcome.dropped += u64::from(!kept);

        let owned = lchown(&path, Some(inode.uid), Some(inode.gid)).is_ok();
        count(owned);
        for (key, value) in xattrs {
            count(rustix::fs::lsetxattr(&path, key, &value, XattrFlags::empty()).is_ok());
        }
        if inode.kind() != Kind::Symlink {
            // A setuid bit must not pass to whoever runs this.
            let mode = inode.mode & if owned { 0o7777 } else { 0o1777 };
            count(fs::set_permissions(&path, Permissions::from_mode(mode)).is_ok());
        }
        let time = |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() };
        let times =
            Timestamps { last_access: time(inode.atime), last_modification: time(inode.mtime) };
        count(rustix::fs::utimensat(CWD, &path, &times, AtFlags::SYMLINK_NOFOLLOW).is_ok());
        self.outcome.copied += 1;
    }

    fn xattrs(&self, ino: Ino) -> crate::fs::Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let with_value = |key: Vec<u8>| self.fs.xattr(ino, &key).map(|value| (key, value));
        self.fs.xattr_names(ino)?.into_iter().map(with_value).collect()
    }
}

fn ends_everything(error: &io::Error) -> bool {
    use ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem)
}

/// Renames NAME to NAME.partial, or if that is taken to NAME.1.partial and so on.
fn mark_partial(path: &Path) -> io::Result<()> {
    let name = path.file_name().unwrap_or_default().as_bytes();
    let (mut suffix, mut tries) = (".partial".to_owned(), 0);
    loop {
        let stem = &name[..name.len().min(MAX_NAME - suffix.len())];
        let marked = path.with_file_name(OsStr::from_bytes(&[stem, suffix.as_bytes()].concat()));
        if marked.symlink_metadata().is_err() {
            return fs::rename(path, marked);
        }
        tries += 1;
        suffix = format!(".{tries}.partial");
    }
}
