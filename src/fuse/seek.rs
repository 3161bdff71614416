//! `SEEK_DATA` and `SEEK_HOLE`.
//!
//! The kernel asks without first sending the pages that are dirty in a mapping or in the writeback
//! cache, and `cp` would skip those as holes. So it is told to give up its pages in a hole before
//! the hole is reported.

use fuser::Errno;

use super::convert::errno;
use super::pages::Pages;
use crate::fs::{Error, Filesystem, Ino};

type Result<T> = std::result::Result<T, Errno>;

pub struct Seeker<'a> {
    pub fs: &'a Filesystem,
    pub pages: Pages<'a>,
}

impl Seeker<'_> {
    pub fn seek(&self, ino: Ino, offset: i64, whence: i32) -> Result<u64> {
        match (u64::try_from(offset), whence) {
            (Ok(offset), libc::SEEK_DATA) => self.data(ino, offset),
            (Ok(offset), libc::SEEK_HOLE) => self.hole(ino, offset),
            (Ok(_), _) => Err(errno(Error::Invalid)),
            (Err(_), _) => Err(errno(Error::PastEnd)),
        }
    }

    fn data(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.flush_hole(ino, offset)?;
        self.fs.seek_data(ino, offset).map_err(errno)
    }

    fn hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        let mut at = offset;
        loop {
            self.flush_hole(ino, at)?;
            match self.fs.seek_hole(ino, at) {
                Ok(next) if next > at => at = next,
                Err(Error::PastEnd) if at > offset => return Ok(at),
                found => return found.map_err(errno),
            }
        }
    }

    /// Returns once the filesystem has what the kernel held in the hole at `offset`, if there is one.
    fn flush_hole(&self, ino: Ino, offset: u64) -> Result<()> {
        match self.fs.seek_data(ino, offset) {
            Ok(data) if data == offset => Ok(()),
            Ok(data) => self.pages.flush(ino, offset..data),
            Err(Error::PastEnd) => self.pages.flush(ino, offset..u64::MAX),
            Err(error) => Err(errno(error)),
        }
    }
}
