//! What users do: each call goes to the filesystem and to the model, and they must agree.

use std::rc::Rc;

use super::model::{Node, Place};
use super::world::World;
use crate::fs::{Allocation, Changes, Error, Ino, Kind, NewNode, Rename, Result, SetXattr};

const MOST_NODES: usize = 24;

impl World<'_> {
    /// An error is one of storage. The model is then as it was.
    pub fn use_files(&mut self) -> Result<()> {
        let file = self.pick(Kind::File);
        match file.filter(|_| self.random.u32(..32) == 0) {
            Some(file) => self.scatter(file),
            None => self.call(|world| world.use_file(file)),
        }
    }

    pub fn remove_something(&mut self) -> Result<()> {
        self.call(Self::remove)
    }

    fn call(&mut self, call: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let before = self.model.clone();
        let used = call(self);
        self.model = if used.is_ok() { self.model.named(self.open) } else { before };
        self.note_moment();
        used
    }

    fn use_file(&mut self, file: Option<Ino>) -> Result<()> {
        match (self.random.u32(..24), file) {
            (0..8, Some(file)) => self.write(file),
            (8..10, Some(file)) => self.read(file),
            (10, Some(file)) => self.truncate(file),
            (11, Some(file)) => self.punch(file),
            (12, Some(file)) => self.link(file),
            (13, Some(file)) => self.set_xattr(file),
            (14, Some(file)) => self.chmod(file),
            (15, _) => self.open_another(),
            (16..18, _) => self.rename(),
            (18..21, _) => self.remove(),
            _ if self.model.0.len() >= MOST_NODES => self.remove(),
            _ => self.make(),
        }
    }

    fn pick(&mut self, kind: Kind) -> Option<Ino> {
        let inos = self.model.0.iter().filter(|(_, node)| node.kind() == kind).map(|(&ino, _)| ino);
        self.random.choice(inos.collect::<Vec<_>>())
    }

    fn place(&mut self) -> Place {
        (self.pick(Kind::Directory).unwrap(), vec![b'a' + self.random.u8(..5); 20])
    }

    /// Mostly small, and now and then more than a small segment.
    fn size(&mut self) -> usize {
        let most = [40, 600, 9000, 9000, 70_000][self.random.usize(..5)];
        self.random.usize(1..most)
    }

    fn noise(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.random.fill(&mut bytes);
        if self.features.compression && self.random.bool() {
            bytes.iter_mut().for_each(|byte| *byte = b'a' + *byte % 3);
        }
        bytes
    }

    fn write(&mut self, file: Ino) -> Result<()> {
        let end = self.model.0[&file].bytes.len();
        let offset = if end < 50_000 && self.random.bool() { end } else { self.size() - 1 };
        let length = self.size();
        let bytes = self.noise(length);
        self.model.node(file).write(offset, &bytes);
        self.fs().write(file, offset as u64, &bytes, false)
    }

    /// Writes a file again from back to front, which leaves it out of order.
    fn scatter(&mut self, file: Ino) -> Result<()> {
        let (end, length) = (self.model.0[&file].bytes.len(), self.random.usize(1000..4000));
        for offset in (0..end).step_by(length).rev() {
            let bytes = self.noise(length);
            self.call(|world| {
                world.model.node(file).write(offset, &bytes);
                world.fs().write(file, offset as u64, &bytes, false)
            })?;
        }
        Ok(())
    }

    /// Often in several calls in a row, so that it is read ahead.
    fn read(&mut self, file: Ino) -> Result<()> {
        let (start, mut buffer) = (self.size() - 1, vec![0xee; self.size()]);
        for offset in (start..).step_by(buffer.len()).take(self.random.usize(1..6)) {
            let length = self.fs().read(file, offset as u64, &mut buffer)?;
            let rest = self.model.0[&file].bytes.get(offset..).unwrap_or_default();
            assert!(
                buffer[..length] == rest[..rest.len().min(buffer.len())],
                "a read gave wrong bytes"
            );
        }
        Ok(())
    }

    fn truncate(&mut self, file: Ino) -> Result<()> {
        let size = self.size() - 1;
        Rc::make_mut(&mut self.model.node(file).bytes).resize(size, 0);
        let changes = Changes { size: Some(size as u64), ..Changes::default() };
        self.fs().set_attributes(file, changes).map(drop)
    }

    fn punch(&mut self, file: Ino) -> Result<()> {
        if self.outage {
            return self.read(file);
        }
        let (offset, length) = (self.size() - 1, self.size());
        self.note_moment().punching = Some((file, offset..offset + length));
        self.model.node(file).punch(offset..offset + length);
        self.fs().allocate(file, offset as u64, length as u64, Allocation::Zero, true, false)
    }

    fn chmod(&mut self, file: Ino) -> Result<()> {
        let mode = self.random.u32(..0o777);
        self.model.node(file).mode = libc::S_IFREG | mode;
        self.fs().set_attributes(file, Changes { mode: Some(mode), ..Changes::default() }).map(drop)
    }

    fn set_xattr(&mut self, file: Ino) -> Result<()> {
        let name = format!("user.{}", self.random.u8(..3)).into_bytes();
        if self.random.bool() {
            let had = self.model.node(file).xattrs.remove(&name).is_some();
            return agree(self.fs().remove_xattr(file, &name), had).map(drop);
        }
        let length = self.size() % 1000;
        let value = self.noise(length);
        self.model.node(file).xattrs.insert(name.clone(), value.clone());
        self.fs().set_xattr(file, &name, &value, SetXattr::default())
    }

    fn make(&mut self) -> Result<()> {
        let (place, kind) = (self.place(), self.random.u32(..8));
        let (mode, target) = match kind {
            0 | 1 => (libc::S_IFDIR | 0o755, Vec::new()),
            2 => (libc::S_IFLNK | 0o777, self.noise(30)),
            _ => (libc::S_IFREG | 0o644, Vec::new()),
        };
        let new = NewNode { mode, target: &target, ..NewNode::default() };
        let made = self.fs().make(place.0, Some(&place.1), new);
        if let Some((ino, _)) = agree(made, self.model.find(&place).is_none())? {
            self.fs().forget(ino, 1);
            let node = Node { mode, bytes: target.into(), ..Node::default() };
            assert!(self.model.0.insert(ino, node).is_none(), "{ino:?} is used twice");
            self.model.bind(&place, Some(ino));
        }
        Ok(())
    }

    fn link(&mut self, file: Ino) -> Result<()> {
        let place = self.place();
        let linked = self.fs().link(file, place.0, &place.1);
        if agree(linked, self.model.find(&place).is_none())?.is_some() {
            self.fs().forget(file, 1);
            self.model.bind(&place, Some(file));
        }
        Ok(())
    }

    fn remove(&mut self) -> Result<()> {
        let (place, directory) = (self.place(), self.random.u32(..3) == 0);
        let removed = match directory {
            true => self.fs().remove_directory(place.0, &place.1),
            false => self.fs().unlink(place.0, &place.1),
        };
        if agree(removed, self.model.can_remove(&place, directory))?.is_some() {
            self.model.bind(&place, None);
        }
        Ok(())
    }

    fn rename(&mut self) -> Result<()> {
        let (from, to) = (self.place(), self.place());
        let how = [Rename::Replace, Rename::NoReplace, Rename::Exchange][self.random.usize(..3)];
        let renamed = self.fs().rename((from.0, &from.1), (to.0, &to.1), how, None);
        agree(renamed, self.model.rename(&from, &to, how)).map(drop)
    }

    /// One file is kept open, so that it can outlive its names.
    fn open_another(&mut self) -> Result<()> {
        let place = self.place();
        let found = agree(self.fs().lookup(place.0, &place.1), self.model.find(&place).is_some())?;
        if let Some((ino, inode)) = found {
            assert_eq!(Some(ino), self.model.find(&place));
            let closed =
                if inode.kind() == Kind::File { self.open.replace(ino) } else { Some(ino) };
            closed.into_iter().for_each(|ino| self.fs().forget(ino, 1));
        }
        Ok(())
    }
}

/// `None` for a call that both refuse.
fn agree<T>(result: Result<T>, allowed: bool) -> Result<Option<T>> {
    if let Err(error @ Error::Storage(_)) = result {
        return Err(error);
    }
    assert_eq!(result.is_ok(), allowed, "the model disagrees with {:?}", result.as_ref().err());
    Ok(result.ok())
}
