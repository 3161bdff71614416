//! Goes through a source, depth first, in memory that does not grow with a directory's size.

use std::cmp::Reverse;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Dir, FileType};

use super::node::{Directory, Node, cannot};
use super::tree::{Excluded, Tree};

/// This many entries at a time are put in the order of their inodes, which spares a disk seeks.
const CHUNK: usize = 4096;

pub enum Step {
    Enter,
    /// All that is below the directory has been met.
    Leave(Node),
    /// Anything but a directory.
    File(Node),
    Excluded(Excluded),
}

/// It does not give the top itself.
pub struct Walk<'a> {
    tree: &'a Tree,
    has_files: bool,
    has_begun: bool,
    levels: Vec<Level>,
}

struct Level {
    path: PathBuf,
    node: Node,
    directory: Directory,
    /// `None` once it has ended.
    listing: Option<Dir>,
    ahead: Vec<(u64, OsString)>,
}

impl<'a> Walk<'a> {
    pub fn all(tree: &'a Tree) -> Self {
        Self { tree, has_files: true, has_begun: false, levels: Vec::new() }
    }

    /// It passes over the files that the listing shows to be none.
    pub fn directories(tree: &'a Tree) -> Self {
        Self { has_files: false, ..Self::all(tree) }
    }

    fn enter(&mut self, path: &Path, node: Node) -> io::Result<()> {
        let directory = node.enter()?;
        let listing = Some(Dir::new(directory.file()?)?);
        self.levels.push(Level { path: path.into(), node, directory, listing, ahead: Vec::new() });
        Ok(())
    }

    fn visit(&mut self, path: &Path, found: io::Result<Option<Node>>) -> io::Result<Option<Step>> {
        let Some(node) = found? else { return Ok(None) };
        if let Some(why) = self.tree.excludes(&node) {
            Ok(Some(Step::Excluded(why)))
        } else if !node.stat.is_directory() {
            Ok(Some(Step::File(node)))
        } else if path == Path::new("lost+found") && is_unused(&node)? {
            Ok(None)
        } else {
            self.enter(path, node).map(|()| Some(Step::Enter))
        }
    }
}

impl Iterator for Walk<'_> {
    type Item = (PathBuf, io::Result<Step>);

    fn next(&mut self) -> Option<Self::Item> {
        if !std::mem::replace(&mut self.has_begun, true)
            && let Err(error) = self.tree.top.itself().and_then(|top| self.enter("".as_ref(), top))
        {
            return Some((PathBuf::new(), Err(error)));
        }
        loop {
            let level = self.levels.last_mut()?;
            match level.next_name(self.has_files) {
                Err(error) => return Some((level.path.clone(), Err(cannot("list it")(error)))),
                Ok(None) => {
                    let level = self.levels.pop().filter(|_| !self.levels.is_empty())?;
                    return Some((level.path, Ok(Step::Leave(level.node))));
                }
                Ok(Some(name)) => {
                    let (path, found) = (level.path.join(&name), level.directory.find(name));
                    if let Some(step) = self.visit(&path, found).transpose() {
                        return Some((path, step));
                    }
                }
            }
        }
    }
}

impl Level {
    fn next_name(&mut self, has_files: bool) -> io::Result<Option<OsString>> {
        if self.ahead.is_empty()
            && let Some(mut listing) = self.listing.take()
        {
            while let Some(entry) = listing.next().transpose()? {
                let name = OsStr::from_bytes(entry.file_name().to_bytes());
                let may_enter =
                    matches!(entry.file_type(), FileType::Directory | FileType::Unknown);
                if name != "." && name != ".." && (has_files || may_enter) {
                    self.ahead.push((entry.ino(), name.into()));
                }
                if self.ahead.len() == CHUNK {
                    self.listing = Some(listing);
                    break;
                }
            }
            self.ahead.sort_unstable_by_key(|entry| Reverse(entry.0));
        }
        Ok(self.ahead.pop().map(|entry| entry.1))
    }
}

/// `lost+found` belongs to its filesystem until fsck puts something there, which only root can see.
fn is_unused(node: &Node) -> io::Result<bool> {
    match node.enter().and_then(|directory| directory.is_empty()) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(true),
        is_empty => is_empty,
    }
}
