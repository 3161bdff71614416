//! Which file this process has read its passphrase from, so that no import locks it in the volume.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use parking_lot::Mutex;

static ID: Mutex<Option<(u64, u64)>> = Mutex::new(None);

pub fn note(file: &File) -> io::Result<()> {
    file.metadata().map(|found| *ID.lock() = Some((found.dev(), found.ino())))
}

/// Its device and inode number.
pub fn id() -> Option<(u64, u64)> {
    *ID.lock()
}
