//! Opens the sources, and refuses those that cannot be imported safely.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{OFlags, StatVfsMountFlags};
use serde::{Deserialize, Serialize};

use super::node::{Directory, FileId};
use super::tree::{Bounds, Tree};
use crate::cli::{Failure, Result};
use crate::member::Identity;
use crate::system::mounts::{self, Mount};
use crate::system::paths::inspect;
use crate::volume::Status;

/// A path in one of the sources.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Name {
    pub source: usize,
    /// Not a `PathBuf`, which serde takes only if it is UTF-8.
    path: std::ffi::OsString,
}

impl Name {
    pub fn new(source: usize, path: impl Into<PathBuf>) -> Self {
        Self { source, path: path.into().into() }
    }

    pub fn path(&self) -> &Path {
        self.path.as_ref()
    }
}

pub fn open(
    paths: &[PathBuf],
    volume: &Tree,
    status: &Status,
    passphrase: Option<FileId>,
    moving: bool,
) -> Result<Vec<Tree>> {
    let volume = volume.top.itself().map_err(Failure::at(volume.path.display()))?.stat.id;
    let (mut tops, mut ids) = (Vec::new(), Vec::new());
    for path in paths {
        let failed = || Failure::at(path.display());
        let top = Directory::open(path, OFlags::empty()).map_err(failed())?;
        let id = top.itself().map_err(failed())?.stat.id;
        let objection = if id.0 == volume.0 {
            Some("is inside the volume")
        } else if ids.contains(&id) {
            Some("is named twice")
        } else {
            objection(path, &top, moving).map_err(failed())?
        };
        if let Some(objection) = objection {
            return Err(Failure::usage(format!("{} {objection}", path.display())));
        }
        tops.push(top);
        ids.push(id);
    }
    let members = members(status);
    let tree = |((path, top), id): ((&PathBuf, Directory), &FileId)| {
        let bounds = Bounds {
            device: id.0,
            volume,
            passphrase,
            members: members.clone(),
            sources: ids.clone(),
        };
        Tree::new(path.clone(), top, Some(bounds))
    };
    Ok(paths.iter().zip(tops).zip(&ids).map(tree).collect())
}

/// The mount that `path` is on.
pub fn mount_of(path: &Path) -> std::io::Result<Option<Mount>> {
    let path = mounts::resolve(path)?;
    let above = mounts::list()?.into_iter().filter(|mount| path.starts_with(&mount.point));
    Ok(above.max_by_key(|mount| mount.point.as_os_str().len()))
}

fn objection(path: &Path, top: &Directory, moving: bool) -> std::io::Result<Option<&'static str>> {
    let is_folder =
        |name: &std::ffi::OsStr| name.to_str().and_then(Identity::from_folder).is_some();
    let mount = mount_of(path)?;
    let bound = mount.iter().flat_map(|mount| &mount.root);
    Ok(if path.canonicalize()?.iter().chain(bound).any(is_folder) {
        Some("is inside a member")
    } else if !moving {
        None
    } else if mount.is_some_and(|mount| mount.kind == "fuse.mergerfs") {
        Some(
            "is a mergerfs pool, where removing a file also removes those that it hides; name the pool's branches",
        )
    } else if rustix::fs::fstatvfs(top)?.f_flag.contains(StatVfsMountFlags::RDONLY) {
        Some("is read-only, so nothing can be moved from it; leave out --move")
    } else {
        None
    })
}

/// One that cannot be looked at is still known by the name of its folder.
fn members(status: &Status) -> Vec<FileId> {
    let paths = status.members.iter().map(|it| Path::new(&it.address)).filter(|it| it.has_root());
    let id = |path: &Path| match inspect(path, Path::metadata) {
        Ok(found) => Some((found.dev(), found.ino())),
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => {
            log::warn!("cannot look at the member {}: {error}", path.display());
            None
        }
    };
    paths.filter_map(id).collect()
}
