//! The keys that a filesystem keeps in the store. Functions in the plural give a prefix.

use serde::{Deserialize, Serialize};

use crate::store::Key;

/// Never used for a second file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ino(pub u64);

/// The next inode number, and how many are in use.
pub fn census() -> Key {
    Key::new(b'c')
}

pub fn inode(ino: Ino) -> Key {
    Key::new(b'i').number(ino.0)
}

/// A directory's entries by name.
pub fn name(directory: Ino, name: &[u8]) -> Key {
    Key::new(b'n').number(directory.0).bytes(name)
}

/// The same entries by position: the order in which they were made, which gives stable offsets.
pub fn positions(directory: Ino) -> Key {
    Key::new(b'p').number(directory.0)
}

/// A file's extents, by the offset at which each ends.
pub fn extents(ino: Ino) -> Key {
    Key::new(b'e').number(ino.0)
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
