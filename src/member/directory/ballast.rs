//! Files that only take up space, and give it back when a write finds the disk full.
//!
//! Deleting a user's file takes a new root before it frees anything. A reserve that was only
//! counted could be taken by whatever else fills the disk, and there would then be no way out.
//! The ballast is in pieces, so that it goes no faster than it is needed, and holds inodes too.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use crate::member::BALLAST_PIECE;
use crate::member::disk::{Disk, Mode};
use crate::member::error::is_full;

const SUFFIX: &str = ".ballast";

#[derive(Default)]
pub struct Ballast {
    /// `None` until they have been counted.
    pieces: Option<BTreeSet<u64>>,
    /// `None` until the volume has said how many. Those that are there stay meanwhile.
    wanted: Option<usize>,
}

/// The folder that the pieces lie in.
pub type Location<'a> = (&'a dyn Disk, &'a Path);

impl Ballast {
    /// Has the pieces counted again, because someone else has been in the folder.
    pub fn forget(&mut self) {
        self.pieces = None;
    }

    pub fn bytes(&mut self, at: Location<'_>) -> io::Result<u64> {
        Ok(self.pieces(at)?.len() as u64 * BALLAST_PIECE)
    }

    pub fn want(&mut self, bytes: u64) {
        self.wanted = Some((bytes / BALLAST_PIECE) as usize);
    }

    /// Comes as near to what is wanted as the disk has room for.
    pub fn adjust(&mut self, at @ (disk, _): Location<'_>) -> io::Result<()> {
        let Some(wanted) = self.wanted else { return Ok(()) };
        while self.release_above(at, wanted)? {}
        let pieces = self.pieces(at)?;
        let mut number = 0;
        while pieces.len() < wanted {
            number = (number..).find(|number| !pieces.contains(number)).unwrap_or(number);
            let path = path(at, number);
            match disk.open(&path, Mode::Create).and_then(|file| file.allocate(BALLAST_PIECE)) {
                Ok(()) => pieces.insert(number),
                Err(error) if is_full(&error) => return disk.discard(&path),
                Err(error) => return Err(error),
            };
        }
        Ok(())
    }

    /// Gives up one piece for an object that has this many bytes so far. False if there is none
    /// for it: bulk data must leave half for the metadata that a deletion writes.
    pub fn release_for(&mut self, at: Location<'_>, object_bytes: u64) -> io::Result<bool> {
        let keep = self.wanted.filter(|_| object_bytes > BALLAST_PIECE).unwrap_or(0) / 2;
        self.release_above(at, keep)
    }

    fn release_above(&mut self, at: Location<'_>, keep: usize) -> io::Result<bool> {
        let pieces = self.pieces(at)?;
        let Some(&last) = pieces.last().filter(|_| pieces.len() > keep) else { return Ok(false) };
        at.0.discard(&path(at, last))?;
        Ok(pieces.remove(&last))
    }

    /// A piece that a crash or a copy has left hollow does not count, and so is made again.
    fn pieces(&mut self, at @ (disk, folder): Location<'_>) -> io::Result<&mut BTreeSet<u64>> {
        if self.pieces.is_none() {
            let is_solid = |&number: &u64| {
                let file = disk.open(&path(at, number), Mode::Read);
                file.and_then(|file| file.allocated()).is_ok_and(|bytes| bytes >= BALLAST_PIECE)
            };
            let entries = disk.entries(folder)?;
            let numbers =
                entries.iter().filter_map(|name| name.to_str()?.strip_suffix(SUFFIX)?.parse().ok());
            self.pieces = Some(numbers.filter(is_solid).collect());
        }
        Ok(self.pieces.get_or_insert_default())
    }
}

fn path((_, folder): Location<'_>, number: u64) -> PathBuf {
    folder.join(format!("{number}{SUFFIX}"))
}
