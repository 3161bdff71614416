//! `mendfs extract`: copies out what can be read, with no FUSE and no writes to the members.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};

use super::members::{self, Connector, KeyFile};
use super::{Exit, Failure, Result, print};
use crate::code::BLOCK;
use crate::fs::{Error, Filesystem, Ino, Inode, Kind, Time};
use crate::member::{Access, Address};
use crate::volume::{Options, Volume};

const PIECE: usize = 1 << 20;

/// Copy out everything that is readable, without mounting and without writing to the members
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mendfs extract --to rescued disks/{1..6}

What cannot be read is listed, and the exit code is then 3. What is left of such a file is saved
as NAME.partial, with holes for the parts that are lost.")]
pub struct Extract {
    /// A missing or empty directory
    #[arg(long, value_name = "DIRECTORY")]
    to: PathBuf,
    #[command(flatten)]
    key: KeyFile,
    /// A directory, mend://HOST:PORT or s3://BUCKET/PREFIX
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<OsString>,
}

struct Copier<'a> {
    fs: &'a Filesystem,
    to: &'a Path,
    /// The first copy of each file that has several names.
    linked: HashMap<Ino, PathBuf>,
    /// These get their modes and times, and those their new names, when all else is in place.
    directories: Vec<(PathBuf, Ino, Inode)>,
    partial: Vec<PathBuf>,
    lost: Vec<PathBuf>,
    copied: u64,
    /// What the destination would not take, short of the bytes.
    refused: u64,
}

impl Extract {
    pub fn run(self) -> Result<Exit> {
        let named = members::parse(&self.members)?;
        let settings =
            Connector::new(&self.key)?.settings(&named, Access::Read, "mendfs extract")?;
        let volume = Volume::open(members::find(&settings, &named)?.free()?, Options::default())?;
        volume.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        let destination = Address::parse(self.to.as_os_str())?;
        if let Some(seat) =
            volume.pool().seats().iter().find(|seat| seat.address.contains(&destination))
        {
            return Err(Failure::usage(format!(
                "{destination} is inside the member {}; extract to another place",
                seat.address
            )));
        }
        let first = fs::create_dir_all(&self.to)
            .and_then(|()| fs::read_dir(&self.to))
            .map_err(Failure::at(self.to.display()))?;
        if first.flatten().any(|entry| entry.file_name() != "lost+found") {
            return Err(Failure::new(format!(
                "{} is not empty; extract to a new directory",
                self.to.display()
            )));
        }

        let (linked, directories, partial, lost) = Default::default();
        let mut copier = Copier {
            fs: &volume.fs,
            to: &self.to,
            linked,
            directories,
            partial,
            lost,
            copied: 0,
            refused: 0,
        };
        volume.fs.walk(|path, found| {
            copier.copy(path, found).map_err(Failure::at(self.to.join(path).display()))
        })?;
        copier.finish().map_err(Failure::at(self.to.display()))?;

        let lost = copier
            .lost
            .iter()
            .map(|path| format!("unrecoverable: /{}", print::plain(&path.to_string_lossy())));
        print::lines(
            [format!("copied {} to {}", print::count(copier.copied, "path"), self.to.display())]
                .into_iter()
                .chain(lost)
                .collect(),
        )?;
        if copier.refused > 0 {
            log::warn!(
                "the destination refused {} owners, attributes or special files; root may be able to keep them",
                copier.refused
            );
        }
        Ok(if copier.lost.is_empty() { Exit::Done } else { Exit::Unreadable })
    }
}

impl Copier<'_> {
    /// An error is the destination's, and ends the extraction. The volume's are listed.
    fn copy(&mut self, name: &Path, found: crate::fs::Result<(Ino, Inode)>) -> io::Result<()> {
        let path = self.to.join(name);
        let Ok((ino, inode)) = found else { return self.lose(name) };
        if let Some(first) = self.linked.get(&ino) {
            self.copied += 1;
            return fs::hard_link(first, path);
        }
        match inode.kind() {
            Kind::Directory => {
                DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
                self.directories.push((name.into(), ino, inode));
                return Ok(());
            }
            Kind::File if !self.copy_bytes(ino, &inode, &path)? => {
                self.partial.push(path);
                return self.lose(name);
            }
            Kind::File => {}
            Kind::Symlink => match self.fs.read_link(ino) {
                Ok(target) => std::os::unix::fs::symlink(OsStr::from_bytes(&target), &path)?,
                Err(_) => return self.lose(name),
            },
            _ if rustix::fs::mknodat(
                CWD,
                &path,
                FileType::from_raw_mode(inode.mode),
                Mode::RUSR,
                inode.device.into(),
            )
            .is_ok() => {}
            _ => {
                self.refused += 1;
                return Ok(());
            }
        }
        if inode.links > 1 {
            self.linked.insert(ino, path);
        }
        self.copy_attributes(name, ino, &inode)
    }

    /// False if some of the bytes could not be read.
    fn copy_bytes(&self, ino: Ino, inode: &Inode, path: &Path) -> io::Result<bool> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        let (mut buffer, mut offset, mut whole) =
            (vec![0; inode.size.min(PIECE as u64) as usize], 0, true);
        file.set_len(inode.size)?;
        loop {
            offset = match self.fs.seek_data(ino, offset) {
                Ok(data) => data,
                Err(error) => return Ok(whole && matches!(error, Error::PastEnd)),
            };
            let hole = self.fs.seek_hole(ino, offset).unwrap_or(inode.size);
            for start in (offset..hole).step_by(PIECE) {
                let piece = &mut buffer[..(hole - start).min(PIECE as u64) as usize];
                if self.fs.read(ino, start, piece).is_ok() {
                    file.write_all_at(piece, start)?;
                    continue;
                }
                for (at, block) in (start..).step_by(BLOCK).zip(piece.chunks_mut(BLOCK)) {
                    match self.fs.read(ino, at, block) {
                        Ok(_) => file.write_all_at(block, at)?,
                        Err(_) => whole = false,
                    }
                }
            }
            offset = hole;
        }
    }

    fn copy_attributes(&mut self, name: &Path, ino: Ino, inode: &Inode) -> io::Result<()> {
        let path = self.to.join(name);
        // A setuid bit must not pass to whoever runs this.
        let owned = std::os::unix::fs::lchown(&path, Some(inode.uid), Some(inode.gid)).is_ok();
        self.refused += u64::from(!owned);
        let read = |key: Vec<u8>| self.fs.xattr(ino, &key).map(|value| (key, value));
        match self
            .fs
            .xattr_names(ino)
            .and_then(|keys| keys.into_iter().map(read).collect::<crate::fs::Result<Vec<_>>>())
        {
            Ok(xattrs) => {
                let set = |(key, value): &&(Vec<u8>, Vec<u8>)| {
                    rustix::fs::lsetxattr(&path, &key[..], value, XattrFlags::empty()).is_ok()
                };
                self.refused += xattrs.iter().filter(|xattr| !set(xattr)).count() as u64;
            }
            Err(_) => self.lose(name)?,
        }
        if inode.kind() != Kind::Symlink {
            fs::set_permissions(
                &path,
                fs::Permissions::from_mode(inode.mode & if owned { 0o7777 } else { 0o1777 }),
            )?;
        }
        let time = |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() };
        let times =
            Timestamps { last_access: time(inode.atime), last_modification: time(inode.mtime) };
        self.copied += 1;
        Ok(rustix::fs::utimensat(CWD, &path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
    }

    fn lose(&mut self, name: &Path) -> io::Result<()> {
        self.lost.push(name.into());
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        for path in &self.partial {
            let name = path.file_name().unwrap_or_default().as_bytes();
            let stem = OsStr::from_bytes(&name[..name.len().min(230)]);
            let candidate = |n: u32| {
                path.with_file_name(
                    [
                        stem,
                        (if n == 0 { ".partial".into() } else { format!(".{n}.partial") }).as_ref(),
                    ]
                    .join(OsStr::new("")),
                )
            };
            let free = (0..).map(candidate).find(|candidate| candidate.symlink_metadata().is_err());
            fs::rename(path, free.ok_or(io::ErrorKind::AlreadyExists)?)?;
        }
        let top = File::open(self.to)?;
        while let Some((name, ino, inode)) = self.directories.pop() {
            self.copy_attributes(&name, ino, &inode)?;
        }
        Ok(rustix::fs::syncfs(top)?)
    }
}
