//! Files that are kept open, so that the kernel reads ahead over small files that lie in a row, and
//! so that bytes in the page cache can be read without a call that could wait.
//!
//! Opening and closing can hang too, so neither happens under the lock.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::member::Name;
use crate::member::disk::DiskFile;

const MOST: usize = 128;

#[derive(Default)]
pub struct OpenFiles(RwLock<Inner>);

#[derive(Default)]
struct Inner {
    files: BTreeMap<Name, Arc<dyn DiskFile>>,
    /// A file that was opened before the last closing may be one that has been replaced.
    closings: u64,
}

impl OpenFiles {
    pub fn get(
        &self,
        name: Name,
        open: impl FnOnce() -> io::Result<Arc<dyn DiskFile>>,
    ) -> io::Result<Arc<dyn DiskFile>> {
        let inner = self.0.read();
        if let Some(file) = inner.files.get(&name) {
            return Ok(file.clone());
        }
        let closings = inner.closings;
        drop(inner);
        let (file, mut inner) = (open()?, self.0.write());
        if inner.closings == closings && !inner.files.contains_key(&name) {
            let _oldest = if inner.files.len() >= MOST { inner.files.pop_first() } else { None };
            inner.files.insert(name, file.clone());
            drop(inner);
        }
        Ok(file)
    }

    pub fn read_cached(&self, name: Name, offset: u64, buffer: &mut [u8]) -> bool {
        self.0.read().files.get(&name).is_some_and(|file| file.read_cached(offset, buffer))
    }

    pub fn close(&self, name: Name) {
        let mut inner = self.0.write();
        inner.closings += 1;
        let _closed = inner.files.remove(&name);
        drop(inner);
    }

    pub fn close_all(&self) {
        let mut inner = self.0.write();
        inner.closings += 1;
        let _closed = std::mem::take(&mut inner.files);
        drop(inner);
    }
}
