//! The mount point: whether it can be used, and keeping the members clear of it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::fs::{Dir, Mode, OFlags};

pub use crate::cli::members::check_outside;
use crate::cli::values::word;
use crate::cli::{Failure, Result, members};
use crate::daemon::mounted::Mounted;
use crate::member::{Address, Identity, VolumeId};
use crate::system::mounts;

const ORDER: &str = "the mount point comes first: mendfs mount MOUNTPOINT MEMBER...";

/// Enough to find a member's folder, without reading all of a huge directory.
const MAX_ENTRIES: usize = 100;

/// Clears away what a crashed daemon has left there, and returns the resolved path.
pub fn prepare(typed: &Path, named: &[Address], may_be_missing: bool) -> Result<PathBuf> {
    let typed = &PathBuf::from(word::as_meant(typed.as_os_str(), word::exists));
    Address::refuse_secret(typed.as_os_str()).map_err(Failure::usage)?;
    while let Some(mounted) = Mounted::at(typed)? {
        if !mounted.is_stale() {
            return Err(Failure::new(format!(
                "a volume is already mounted at {}",
                mounted.point().display()
            )));
        }
        mounted.clear()?;
    }
    let point = mounts::resolve(typed).map_err(Failure::at(typed.display()))?;
    check_order(typed, &point, named, may_be_missing)?;
    named.iter().try_for_each(|address| check_outside(&point, address))?;
    match fs::metadata(&point) {
        Ok(status) if status.is_dir() => {
            warn_unless_empty(&point);
            Ok(point)
        }
        Ok(_) => {
            Err(Failure::new(format!("the mount point {} is not a directory", point.display())))
        }
        Err(error) if point.is_symlink() => Err(Failure::new(format!(
            "cannot follow the link at the mount point {}: {error}; make the directory that it names",
            point.display()
        ))),
        Err(error) if error.kind() == io::ErrorKind::NotFound && may_be_missing => Ok(point),
        Err(error) => Err(Failure::new(format!(
            "cannot use the mount point {}: {error}; make it, or pass --create to `mendfs mount`",
            point.display()
        ))),
    }
}

/// Refuses members that stand where the mount point belongs, as they would for mount(8).
///
/// A volume that exists is never refused for what its directories are called.
fn check_order(typed: &Path, point: &Path, named: &[Address], may_create: bool) -> Result<()> {
    let refuse = |why: &str| Err(Failure::usage(format!("{} {why}; {ORDER}", typed.display())));
    let is_missing = !word::exists(typed.as_os_str());
    if is_missing && typed.to_string_lossy().contains("://") {
        return refuse("is not a directory");
    }
    let directories: Vec<_> = named.iter().filter_map(Address::directory).collect();
    let volumes = || directories.iter().filter_map(|directory| volume_in(directory));
    let held = volume_in(point);
    if held.is_some_and(|held| volumes().any(|volume| volume == held)) {
        return refuse("is a member of this volume");
    }

    let Some((last, others)) = named.split_last() else { return Ok(()) };
    let Some(last) = last.directory() else { return Ok(()) };
    let others: Vec<_> = others.iter().filter_map(Address::directory).collect();
    let is_whole_list = || members::list::split(&[typed.into()], &word::exists).len() > 1;
    let is_list = is_missing
        && (typed.as_os_str().as_bytes().ends_with(b",") || named.len() == 1 && is_whole_list());
    let starts_series = may_create && !others.is_empty() && is_series(point, &others);
    if !(held.is_some() || is_list || starts_series) || volumes().next().is_some() {
        return Ok(());
    }
    if held.is_some() {
        return refuse("is a member of a volume");
    } else if is_list {
        return refuse("is a list of members");
    }
    let alike = format!("{} is named like the members", typed.display());
    if is_series(point, &directories) {
        log::warn!("{alike}, and is taken for the mount point; {ORDER}");
        return Ok(());
    }
    Err(Failure::usage(format!(
        "{alike}, and {} is not; {ORDER}\nIf this is what you mean, run `mendfs create` first",
        last.display()
    )))
}

/// Whether the names differ only in their numbers, or in a letter that counts up, as in sda and sdb.
fn is_series(first: &Path, rest: &[&Path]) -> bool {
    let shape = |path: &Path| {
        let bytes = path.as_os_str().as_bytes().iter();
        let mut shape: Vec<_> =
            bytes.map(|&byte| Some(byte).filter(|b| !b.is_ascii_digit())).collect();
        shape.dedup_by(|a, b| a.is_none() && b.is_none());
        shape
    };
    let follows = |earlier: &Path, later: &Path| {
        let (earlier, later) = (earlier.as_os_str().as_bytes(), later.as_os_str().as_bytes());
        let changes: Vec<_> = earlier.iter().zip(later).filter(|(a, b)| a != b).collect();
        earlier.len() == later.len()
            && matches!(changes[..], [(a, b)] if a.checked_add(1) == Some(*b))
    };
    let mut pairs = [first].into_iter().chain(rest.iter().copied()).zip(rest);
    pairs.all(|(a, b)| a != *b && (shape(a) == shape(b) || follows(a, b)))
}

/// A stray file must not keep a machine from booting, so this is never an error.
fn warn_unless_empty(point: &Path) {
    match entries(point).as_deref() {
        Ok([]) => {}
        Ok([name, ..]) => log::warn!(
            "the mount point {} is not empty: what it holds, such as {name:?}, is hidden while the volume is mounted, and is not part of it",
            point.display()
        ),
        Err(error) => {
            log::warn!("cannot tell whether the mount point {} is empty: {error}", point.display());
        }
    }
}

/// A directory that cannot be read gives no hint; opening the volume reports that.
fn volume_in(directory: &Path) -> Option<VolumeId> {
    let names = entries(directory).ok()?;
    names.iter().find_map(|name| Some(Identity::from_folder(name.to_str()?)?.volume))
}

fn entries(directory: &Path) -> io::Result<Vec<OsString>> {
    // Opening it in one step would set off an automount of the very volume that is being mounted.
    let handle = rustix::fs::open(directory, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let opened =
        rustix::fs::openat(handle, ".", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
    let mut names = Vec::new();
    for entry in Dir::new(opened)?.take(MAX_ENTRIES) {
        names.push(OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned());
    }
    names.retain(|name| ![".", "..", "lost+found"].iter().any(|usual| name == usual));
    Ok(names)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_series_counts_in_numbers_or_letters() {
        let series = |names: &str| {
            let paths: Vec<_> = names.split(' ').map(Path::new).collect();
            is_series(paths[0], &paths[1..])
        };
        assert!(["d9/m d10/m d3/m", "/mnt/sda /mnt/sdb /mnt/sdc", "a b"].into_iter().all(series));
        assert!(!["mnt d1 d2", "m a b", "d d1 d2", "d1 d2 mnt", "d1 d1"].into_iter().any(series));
    }
}
