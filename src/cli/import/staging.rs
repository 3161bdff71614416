//! The directory in the volume where copies are made. They leave it only once they are whole, so
//! whatever an earlier run has left there can go, unless it is the last name of a guarded file.

use std::cell::Cell;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::IntoRawFd;

use rustix::fs::{AtFlags, FileType, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::node::{Directory, Node, View, cannot, changed};
use super::report::Report;
use super::{attributes, contents};

const SPARE: &str = "spare";

pub struct Staging {
    top: Directory,
    pub name: String,
    directory: Directory,
    drafts: Cell<u64>,
}

impl Staging {
    pub fn name(volume: &str) -> String {
        format!(".mendfs-import-{volume}")
    }

    /// Whether there was one.
    pub fn clear(top: &Directory, name: &str) -> io::Result<bool> {
        let directory = top.find(name)?.filter(|node| node.stat.is_directory());
        if let Some(directory) = directory
            && directory.enter()?.find(SPARE)?.is_some_and(|spare| spare.stat.links == 1)
        {
            return Err(io::Error::other(format!(
                "{name}/{SPARE} in the volume is a file that has lost its name; move it out of there"
            )));
        }
        match fs::remove_dir_all(top.path(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            removed => removed.map(|()| true),
        }
    }

    pub fn new(top: &Directory, name: &str) -> io::Result<Self> {
        rustix::fs::mkdirat(top, name, Mode::RWXU)?;
        let node = top.get(name)?;
        let directory = node.enter()?;
        if node.stat.owner.0 != rustix::process::geteuid().as_raw() {
            return Err(changed());
        }
        // The drafts must not inherit what the top passes on.
        match rustix::fs::lremovexattr(directory.path(""), attributes::DEFAULT_ACL) {
            Err(Errno::NODATA) => {}
            removed => removed?,
        }
        attributes::set_mode(&directory.path(""), 0o700)?;
        Ok(Self { top: top.clone(), name: name.into(), directory, drafts: 0.into() })
    }

    pub fn remove(&self) -> io::Result<()> {
        Self::clear(&self.top, &self.name).map(drop)
    }

    /// A copy with all its attributes. That of a directory is empty.
    pub fn draft(&self, from: &Node, report: &Report) -> io::Result<Node> {
        let name = OsString::from(self.drafts.replace(self.drafts.get() + 1).to_string());
        let filled = self.fill(from, &name, report);
        match (filled, self.directory.find(&name)) {
            (Ok(()), found) => found?.ok_or_else(|| ErrorKind::NotFound.into()),
            (Err(error), Ok(Some(draft))) => draft.remove().and(Err(error)),
            (Err(error), _) => Err(error),
        }
    }

    /// A source that caches its listings can hide that it shows the volume, and then `removal`
    /// takes the copy too. So that has a further name meanwhile, and is put back.
    pub fn guard(&self, copy: &Node, removal: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let (here, there) = (&self.directory, &copy.directory);
        rustix::fs::linkat(there, &copy.name, here, SPARE, AtFlags::empty())
            .map_err(cannot("guard its copy"))?;
        let removed = removal();
        match rustix::fs::renameat_with(here, SPARE, there, &copy.name, RenameFlags::NOREPLACE) {
            Ok(()) => Err(io::Error::other(View)),
            Err(Errno::EXIST) => removed.and(here.get(SPARE)?.remove()),
            Err(error) => Err(cannot("look for its copy")(error)),
        }
    }

    fn fill(&self, from: &Node, name: &OsString, report: &Report) -> io::Result<()> {
        let (path, mode) = (self.directory.path(name), Mode::RUSR | Mode::WUSR);
        let file = match from.stat.kind() {
            FileType::RegularFile => {
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                rustix::fs::openat(&self.directory, name, flags, mode).map(Some)
            }
            FileType::Directory => {
                rustix::fs::mkdirat(&self.directory, name, Mode::RWXU).map(|()| None)
            }
            FileType::Symlink => {
                let target = fs::read_link(from.path())?;
                rustix::fs::symlinkat(target, &self.directory, name).map(|()| None)
            }
            kind => rustix::fs::mknodat(&self.directory, name, kind, mode, from.stat.device)
                .map(|()| None),
        };
        let file = file.map_err(cannot("make its copy"))?.map(File::from);
        attributes::copy_owner(&from.stat, &path)?;
        if let Some(file) = file {
            contents::copy(&from.read()?, &file, from.stat.size, |bytes| report.advance(bytes))?;
            close(file).map_err(cannot("write its copy"))?;
        }
        attributes::copy_rest(from, &path, |name| report.dropped(name))
    }
}

/// With the writeback cache, only this tells of a write that has failed.
fn close(file: File) -> io::Result<()> {
    // SAFETY: the descriptor is open, and nothing else has it.
    let closed = unsafe { libc::close(file.into_raw_fd()) };
    if closed == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
