//! A source or the volume, in which paths are looked up; and what does not belong to a source.

use std::cell::RefCell;
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use super::node::{Directory, FileId, Node, changed};
use crate::member::Identity;

pub struct Tree {
    /// For messages.
    pub path: PathBuf,
    pub top: Directory,
    /// `None` for the volume.
    bounds: Option<Bounds>,
    /// The directories on the way to the last path, since the next one is mostly near it.
    open: RefCell<Vec<(OsString, Directory)>>,
}

/// Where a source ends.
pub struct Bounds {
    pub device: u64,
    pub volume: FileId,
    pub passphrase: Option<FileId>,
    pub members: Vec<FileId>,
    pub sources: Vec<FileId>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Excluded {
    Member,
    Volume,
    Passphrase,
    Source,
    Filesystem,
}

impl Tree {
    pub fn new(path: PathBuf, top: Directory, bounds: Option<Bounds>) -> Self {
        Self { path, top, bounds, open: RefCell::default() }
    }

    pub fn excludes(&self, node: &Node) -> Option<Excluded> {
        let (bounds, stat) = (self.bounds.as_ref()?, &node.stat);
        // The name also gives away the members of other volumes, and those of a shard server.
        let is_folder = || node.name.to_str().and_then(Identity::from_folder).is_some();
        if stat.id == bounds.volume {
            Some(Excluded::Volume)
        } else if bounds.passphrase == Some(stat.id) {
            Some(Excluded::Passphrase)
        } else if bounds.sources.contains(&stat.id) {
            Some(Excluded::Source)
        } else if bounds.members.contains(&stat.id) || stat.is_directory() && is_folder() {
            Some(Excluded::Member)
        } else if stat.is_mount_point || stat.is_directory() && stat.id.0 != bounds.device {
            Some(Excluded::Filesystem)
        } else {
            None
        }
    }

    /// The empty path is the top.
    pub fn find(&self, path: &Path) -> io::Result<Option<Node>> {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            return self.top.itself().map(Some);
        };
        let Some(directory) = self.directory(parent)? else { return Ok(None) };
        Ok(directory.find(name)?.filter(|node| self.excludes(node).is_none()))
    }

    /// For a path that has been seen before.
    pub fn get(&self, path: &Path) -> io::Result<Node> {
        self.find(path)?.ok_or_else(changed)
    }

    pub fn directory(&self, path: &Path) -> io::Result<Option<Directory>> {
        let (mut open, mut here) = (self.open.borrow_mut(), self.top.clone());
        for (depth, name) in path.iter().enumerate() {
            if open.get(depth).is_none_or(|(known, _)| known != name) {
                let is_ours =
                    |node: &Node| node.stat.is_directory() && self.excludes(node).is_none();
                let Some(node) = here.find(name)?.filter(is_ours) else { return Ok(None) };
                open.truncate(depth);
                open.push((name.into(), node.enter()?));
            }
            here = open[depth].1.clone();
        }
        Ok(Some(here))
    }

    /// Makes the next lookup start at the top, so that it notices a directory that was renamed.
    pub fn forget(&self) {
        self.open.borrow_mut().clear();
    }
}
