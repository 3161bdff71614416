//! Has the kernel write back a file's dirty pages, for calls that it sends without doing so.

use std::ops::Range;

use fuser::{Errno, INodeNo, Notifier};

use crate::fs::Ino;

#[derive(Clone, Copy)]
pub struct Pages<'a>(pub &'a Notifier);

impl Pages<'_> {
    /// Returns once the filesystem has the dirty pages in `range`. FUSE can ask for them only by
    /// having the kernel drop the clean ones too. No signal ends the wait, so a daemon that is killed
    /// meanwhile keeps the connection open until a forced unmount.
    ///
    /// Never call it for a truncation: the kernel holds back the file's pages until that is answered.
    pub fn flush(self, ino: Ino, range: Range<u64>) -> Result<(), Errno> {
        const TO_THE_END: i64 = 0;
        let length = i64::try_from(range.end).map_or(TO_THE_END, |end| end - range.start as i64);
        Ok(self.0.inval_inode(INodeNo(ino.0), range.start as i64, length)?)
    }
}
