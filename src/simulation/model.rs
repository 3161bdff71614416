//! What the files should be: a map of inodes, with no log, no code and no disks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use crate::fs::{Filesystem, Ino, Kind, Rename, Result};

pub type Place = (Ino, Vec<u8>);

#[derive(Clone, PartialEq)]
pub struct Model(pub BTreeMap<Ino, Node>);

#[derive(Clone, Default, PartialEq)]
pub struct Node {
    pub mode: u32,
    /// A file's bytes, or a link's target.
    pub bytes: Rc<Vec<u8>>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    pub entries: BTreeMap<Vec<u8>, Ino>,
}

impl Node {
    pub fn kind(&self) -> Kind {
        Kind::of(self.mode).unwrap()
    }

    pub fn write(&mut self, offset: usize, new: &[u8]) {
        let bytes = Rc::make_mut(&mut self.bytes);
        bytes.resize(bytes.len().max(offset + new.len()), 0);
        bytes[offset..][..new.len()].copy_from_slice(new);
    }

    pub fn punch(&mut self, range: Range<usize>) {
        Rc::make_mut(&mut self.bytes)
            .iter_mut()
            .take(range.end)
            .skip(range.start)
            .for_each(|byte| *byte = 0);
    }
}

impl Model {
    pub fn new() -> Self {
        Self([(Ino::ROOT, Node { mode: libc::S_IFDIR | 0o755, ..Node::default() })].into())
    }

    pub fn of(fs: &Filesystem) -> Result<Self> {
        Self::at(fs, Ino::ROOT)
    }

    /// Reads the live files or a snapshot, and checks the counts of links on the way.
    pub fn at(fs: &Filesystem, top: Ino) -> Result<Self> {
        let stored = |ino: Ino| Ino(ino.0 - (top.0 - Ino::ROOT.0));
        let (mut model, mut links) = (Self(BTreeMap::new()), BTreeMap::new());
        fs.walk(top, |_, found| -> Result<()> {
            let (ino, inode) = found?;
            let mut node = Node { mode: inode.mode, ..Node::default() };
            match inode.kind() {
                Kind::Directory => fs.list(ino, 2, |entry| {
                    node.entries.insert(entry.name, stored(entry.ino)).is_none()
                })?,
                Kind::Symlink => node.bytes = fs.read_link(ino)?.into(),
                _ => {
                    let mut bytes = vec![0xee; inode.size as usize];
                    assert_eq!(fs.read(ino, 0, &mut bytes)?, bytes.len());
                    node.bytes = bytes.into();
                }
            }
            for name in fs.xattr_names(ino)? {
                node.xattrs.insert(name.clone(), fs.xattr(ino, &name)?);
            }
            links.insert(stored(ino), inode.links as usize);
            model.0.insert(stored(ino), node);
            Ok(())
        })?;
        // A directory that could not be read to its end has been reported by now.
        links.iter().for_each(|(&ino, &links)| assert_eq!(links, model.links(ino), "{ino:?}"));
        Ok(model)
    }

    pub fn node(&mut self, ino: Ino) -> &mut Node {
        self.0.get_mut(&ino).unwrap()
    }

    pub fn find(&self, (directory, name): &Place) -> Option<Ino> {
        self.0[directory].entries.get(name).copied()
    }

    pub fn bind(&mut self, (directory, name): &Place, ino: Option<Ino>) {
        match ino {
            Some(ino) => self.node(*directory).entries.insert(name.clone(), ino),
            None => self.node(*directory).entries.remove(name),
        };
    }

    /// Whether the name can be removed by the call for this kind of file.
    pub fn can_remove(&self, place: &Place, directory: bool) -> bool {
        let node = self.find(place).map(|ino| &self.0[&ino]);
        node.is_some_and(|node| {
            (node.kind() == Kind::Directory) == directory && node.entries.is_empty()
        })
    }

    /// False if POSIX refuses it.
    pub fn rename(&mut self, from: &Place, to: &Place, how: Rename) -> bool {
        let (Some(source), target) = (self.find(from), self.find(to)) else { return false };
        let allowed = match (how, target) {
            (Rename::NoReplace, Some(_)) | (Rename::Exchange, None) => false,
            (_, Some(target)) if target == source => return true,
            (Rename::Exchange, Some(target)) => !self.below(target).contains(&from.0),
            (Rename::Replace, Some(_)) => {
                self.can_remove(to, self.0[&source].kind() == Kind::Directory)
            }
            (_, None) => true,
        } && !self.below(source).contains(&to.0);
        if allowed {
            self.bind(from, target.filter(|_| how == Rename::Exchange));
            self.bind(to, Some(source));
        }
        allowed
    }

    /// The model without the files that have no name, but for `open`.
    pub fn named(&self, open: Option<Ino>) -> Self {
        let inos = self.below(Ino::ROOT).into_iter().chain(open);
        Self(inos.map(|ino| (ino, self.0[&ino].clone())).collect())
    }

    fn below(&self, top: Ino) -> Vec<Ino> {
        let inside = self.0[&top].entries.values().flat_map(|&ino| self.below(ino));
        inside.chain([top]).collect()
    }

    fn links(&self, ino: Ino) -> usize {
        let node = &self.0[&ino];
        if node.kind() == Kind::Directory {
            2 + node.entries.values().filter(|ino| self.0[ino].kind() == Kind::Directory).count()
        } else {
            self.0.values().flat_map(|node| node.entries.values()).filter(|&&it| it == ino).count()
        }
    }
}

/// A state that a crash may go back to.
pub struct Moment {
    pub model: Model,
    /// A hole is punched in steps, so any first part of this range may be zero as well.
    pub punching: Option<(Ino, Range<usize>)>,
}

impl Moment {
    pub fn matches(&self, found: &Model) -> bool {
        let mut expected = self.model.clone();
        if let Some((ino, range)) = &self.punching
            && let (Some(expected), Some(found)) = (expected.0.get_mut(ino), found.0.get(ino))
        {
            let zeros =
                found.bytes.iter().take(range.end).skip(range.start).take_while(|&&byte| byte == 0);
            expected.punch(range.start..range.start + zeros.count());
        }
        expected == *found
    }
}
