//! The keys that a filesystem keeps in the store. Functions in the plural give a prefix.

use serde::{Deserialize, Serialize};

use crate::store::Key;

/// Never used for a second file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ino(pub u64);

/// Starts the keys of extents.
pub const EXTENT: u8 = b'e';

/// The next inode number, and how many are in use.
pub fn census() -> Key {
    Key::new(b'c')
}

pub fn inodes() -> Key {
    Key::new(b'i')
}

pub fn inode(ino: Ino) -> Key {
    inodes().number(ino.0)
}

pub fn all_names() -> Key {
    Key::new(b'n')
}

pub fn all_positions() -> Key {
    Key::new(b'p')
}

/// A directory's entries by name.
pub fn name(directory: Ino, name: &[u8]) -> Key {
    all_names().number(directory.0).bytes(name)
}

/// The same entries by position: the order in which they were made, which gives stable offsets.
pub fn positions(directory: Ino) -> Key {
    all_positions().number(directory.0)
}

/// A file's extents, by the offset at which each ends.
pub fn extents(ino: Ino) -> Key {
    Key::new(EXTENT).number(ino.0)
}

pub fn symlink(ino: Ino) -> Key {
    Key::new(b's').number(ino.0)
}

pub fn xattrs(ino: Ino) -> Key {
    Key::new(b'x').number(ino.0)
}

/// Inodes that are still to be deleted, or to be cut down to their size.
pub fn unfinished() -> Key {
    Key::new(b'u')
}

/// What may still be spent on putting a file in order, by inode and then by region.
pub fn credits() -> Key {
    Key::new(b'w')
}

/// Inodes that have lost something with a node of the tree.
pub fn damage() -> Key {
    Key::new(b'd')
}
