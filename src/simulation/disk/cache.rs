//! Files and directories that remember what is not yet synced, and lose any part of it.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use crate::member::SECTOR;

#[derive(Clone)]
pub enum Node {
    File(Arc<Mutex<File>>),
    Directory(Arc<Mutex<Directory>>),
}

#[derive(Default)]
pub struct File {
    pub bytes: Vec<u8>,
    /// Space that it takes without holding bytes.
    pub allocated: u64,
    durable: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
}

#[derive(Default)]
pub struct Directory {
    pub entries: BTreeMap<OsString, Node>,
    /// What each changed name has stood for since the last sync, before its present meaning.
    unsynced: BTreeMap<OsString, Vec<Option<Node>>>,
    pub inode: u64,
    pub changes: i64,
}

/// The share of unsynced changes that reach the platter, in percent.
#[derive(Clone, Copy)]
pub struct Luck(pub u32);

impl Luck {
    fn holds(self, random: &mut Rng) -> bool {
        random.u32(..100) < self.0
    }
}

impl File {
    pub fn holding(bytes: Vec<u8>) -> Self {
        Self { durable: bytes.clone(), bytes, ..Self::default() }
    }

    pub fn size(&self) -> u64 {
        self.allocated.max(self.bytes.len() as u64).next_multiple_of(SECTOR as u64)
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        overlay(&mut self.bytes, offset, bytes);
        self.unsynced.push((offset, bytes.to_vec()));
    }

    pub fn sync(&mut self) {
        for (offset, bytes) in self.unsynced.drain(..) {
            overlay(&mut self.durable, offset, &bytes);
        }
    }

    /// Linux marks the pages clean when a sync fails, so no later sync writes them.
    pub fn fail_sync(&mut self) {
        self.unsynced.clear();
    }

    /// Each sector of each write arrives or not, on its own. One that does not may be left as noise.
    fn lose_power(&mut self, luck: Luck, random: &mut Rng) {
        let mut writes = std::mem::take(&mut self.unsynced);
        writes.retain(|(_, bytes)| !bytes.is_empty());
        random.shuffle(&mut writes);
        for (offset, bytes) in writes {
            let end = offset + bytes.len();
            for sector in (offset - offset % SECTOR..end).step_by(SECTOR) {
                let (from, to) = (sector.max(offset), end.min(sector + SECTOR));
                if luck.holds(random) {
                    overlay(&mut self.durable, from, &bytes[from - offset..to - offset]);
                } else if luck.holds(random) {
                    let torn = random.usize(from..to);
                    overlay(&mut self.durable, from, &bytes[from - offset..torn - offset]);
                } else if luck.holds(random) {
                    overlay(&mut self.durable, sector, &[random.u8(..); SECTOR]);
                }
            }
        }
        self.bytes.clone_from(&self.durable);
    }
}

impl Directory {
    /// The space that everything below it takes.
    pub fn size(&self) -> u64 {
        let size = |node: &Node| match node {
            Node::File(file) => file.lock().size(),
            Node::Directory(directory) => directory.lock().size(),
        };
        self.entries.values().map(size).sum()
    }

    pub fn set(&mut self, name: OsString, node: Option<Node>) {
        let old = self.set_durably(name.clone(), node);
        self.unsynced.entry(name).or_default().push(old);
    }

    pub fn set_durably(&mut self, name: OsString, node: Option<Node>) -> Option<Node> {
        self.changes += 1;
        match node {
            Some(node) => self.entries.insert(name, node),
            None => self.entries.remove(&name),
        }
    }

    pub fn sync(&mut self) {
        self.unsynced.clear();
    }

    /// Each name goes back on its own, so the two halves of a rename can part.
    pub fn lose_power(&mut self, luck: Luck, random: &mut Rng) {
        for (name, mut meanings) in std::mem::take(&mut self.unsynced) {
            if !luck.holds(random) {
                let earlier = if luck.holds(random) { random.usize(..meanings.len()) } else { 0 };
                self.set_durably(name, meanings.swap_remove(earlier));
            }
        }
        for node in self.entries.values() {
            match node {
                Node::File(file) => file.lock().lose_power(luck, random),
                Node::Directory(directory) => directory.lock().lose_power(luck, random),
            }
        }
    }
}

fn overlay(target: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    target.resize(target.len().max(offset), 0);
    let (inside, beyond) = bytes.split_at(bytes.len().min(target.len() - offset));
    target[offset..][..inside.len()].copy_from_slice(inside);
    target.extend_from_slice(beyond);
}
