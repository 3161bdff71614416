//! Whether a path leads into a directory, under whatever names.
//!
//! A directory is known by its filesystem and its path within that, which the table of mounts gives
//! for every bind mount. Nothing inside a volume is looked at, so a daemon can ask about its own
//! mount point.

use std::os::fd::AsRawFd;
use std::path::{Component, Path, PathBuf};
use std::{fs, iter};

use rustix::fs::{Mode, OFlags};

use crate::cli::{Failure, Result};
use crate::daemon::mounted::Mounted;
use crate::system::mounts::{self, Mount};
use crate::system::paths::inspect;

/// As many as the kernel follows in one path.
const MAX_LINKS: usize = 40;

#[derive(PartialEq)]
struct Place<'a> {
    /// `None` for the root of a chroot, which is not in the table.
    device: Option<&'a str>,
    path: PathBuf,
}

/// Whether the way to `path` goes through `directory`, or ends in it. Both are absolute, and need
/// not exist.
pub fn leads_into(path: &Path, directory: &Path) -> Result<bool> {
    let table = mounts::list().map_err(Failure::at("cannot read the table of mounts"))?;
    let Some(directory) = steps(directory).last() else { return Ok(false) };
    let top = Place::at(&directory, &table);
    let is_volume = top.path == Path::new("/") && Mounted::at(&directory)?.is_some();
    let volume = top.device.filter(|_| is_volume);
    // What a volume covers is still reached through a bind mount that the volume did not spread to.
    let covered = is_volume.then(|| Place::beneath(&directory, &table)).flatten();
    let outers: Vec<_> = iter::once(top).chain(covered).collect();

    let mut end = None;
    for step in steps(path) {
        let place = Place::at(&step, &table);
        if outers.contains(&place) || volume.is_some() && place.device == volume {
            return Ok(true);
        }
        end = Some(place);
    }
    Ok(end.is_some_and(|end| outers.iter().any(|outer| outer.contains(&end))))
}

/// Each name that the kernel would look up on the way, as a path with no links before that name.
fn steps(path: &Path) -> impl Iterator<Item = PathBuf> {
    let (mut here, mut ahead, mut links) = (PathBuf::new(), path.to_owned(), 0);
    iter::from_fn(move || {
        // What cannot be looked at leads nowhere, and whoever opens the path will say why.
        if let Some(target) = inspect(&here, Path::read_link).ok().filter(|_| links < MAX_LINKS) {
            here.pop();
            (ahead, links) = (target.join(&ahead), links + 1);
        }
        let mut parts = ahead.components();
        match parts.next()? {
            Component::ParentDir => drop(here.pop()),
            Component::CurDir => {}
            part => here.push(part),
        }
        ahead = parts.as_path().to_owned();
        Some(here.clone())
    })
}

impl<'a> Place<'a> {
    fn at(path: &Path, table: &'a [Mount]) -> Self {
        let id = path.ancestors().find_map(mount_id);
        Self::on(table.iter().find(|mount| Some(mount.id) == id), path)
    }

    /// The directory that the last mount at `point` covers.
    fn beneath(point: &Path, table: &'a [Mount]) -> Option<Self> {
        if let Some(earlier) = table.iter().filter(|mount| mount.point == point).nth_back(1) {
            return Some(Self::on(Some(earlier), point));
        }
        let mut place = Self::at(point.parent()?, table);
        place.path.push(point.file_name()?);
        Some(place)
    }

    fn on(holder: Option<&'a Mount>, path: &Path) -> Self {
        match holder.and_then(|mount| Some((mount, path.strip_prefix(&mount.point).ok()?))) {
            Some((mount, rest)) => {
                Self { device: Some(&mount.device), path: mount.root.join(rest) }
            }
            None => Self { device: None, path: path.into() },
        }
    }

    fn contains(&self, other: &Self) -> bool {
        self.device == other.device && other.path.starts_with(&self.path)
    }
}

/// Unlike `statx`, this asks nothing of the filesystem at the path, and needs no right to enter it.
fn mount_id(path: &Path) -> Option<u64> {
    const FLAGS: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
    let handle = inspect(path, |path| Ok(rustix::fs::open(path, FLAGS, Mode::empty())?)).ok()?;
    let facts = fs::read_to_string(format!("/proc/self/fdinfo/{}", handle.as_raw_fd())).ok()?;
    facts.lines().find_map(|line| line.strip_prefix("mnt_id:")?.trim().parse().ok())
}
