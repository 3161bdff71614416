//! `SEEK_DATA` and `SEEK_HOLE`.
//!
//! The kernel asks without first sending the pages that are dirty in a mapping or in the writeback
//! cache, and `cp` would skip those as holes. So it is told to give up its pages in a hole before
//! the hole is reported. That waits for other calls, so it has a thread of its own.

use std::sync::mpsc::Receiver;

use fuser::{Errno, INodeNo, Notifier, ReplyLseek};

use super::convert::errno;
use crate::fs::{Error, Filesystem, Ino};

type Result<T> = std::result::Result<T, Errno>;

pub struct Seek {
    pub ino: Ino,
    pub offset: i64,
    pub whence: i32,
    pub reply: ReplyLseek,
}

pub struct Seeker<'a> {
    pub fs: &'a Filesystem,
    pub kernel: Notifier,
}

impl Seeker<'_> {
    pub fn answer(&self, calls: Receiver<Seek>) {
        for Seek { ino, offset, whence, reply } in calls {
            let found = match (u64::try_from(offset), whence) {
                (Ok(offset), libc::SEEK_DATA) => self.data(ino, offset),
                (Ok(offset), libc::SEEK_HOLE) => self.hole(ino, offset),
                (Ok(_), _) => Err(errno(Error::Invalid)),
                (Err(_), _) => Err(errno(Error::PastEnd)),
            };
            match found {
                Ok(offset) => reply.offset(offset as i64),
                Err(error) => reply.error(error),
            }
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
        const TO_THE_END: u64 = 0;
        let length = match self.fs.seek_data(ino, offset) {
            Ok(data) if data == offset => return Ok(()),
            Ok(data) => data - offset,
            Err(Error::PastEnd) => TO_THE_END,
            Err(error) => return Err(errno(error)),
        };
        Ok(self.kernel.inval_inode(INodeNo(ino.0), offset as i64, length as i64)?)
    }
}
