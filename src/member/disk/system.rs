//! The machine's own filesystems. What is made here is closed to other users.

use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, IoSliceMut};
use std::num::NonZeroU64;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{Advice, Dir, FallocateFlags, OFlags};
use rustix::io::{Errno, ReadWriteFlags, preadv2};

use super::lock::FolderLock;
use super::open::{create, give, open};
use super::{Disk, DiskFile, Lock, Mode, Place, Stamp, locate};
use crate::member::{Access, Owner, progress};

const TMPFS: u32 = 0x0102_1994;

const ENTRIES_PER_STEP: usize = 1024;

/// Linux cuts such advice short at the disk's readahead or largest request, which is at least this.
const PREFETCH: u64 = 120 << 10;

pub struct SystemDisk;

struct SystemFile {
    file: File,
    /// tmpfs has all its bytes in the page cache, but refuses `RWF_NOWAIT`.
    in_memory: bool,
}

impl Disk for SystemDisk {
    fn entries(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        for entry in Dir::new(OwnedFd::from(open(directory, OFlags::DIRECTORY)?))? {
            if names.len() % ENTRIES_PER_STEP == ENTRIES_PER_STEP - 1 {
                progress::note();
            }
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(OsStr::from_bytes(name).into()),
            }
        }
        Ok(names)
    }

    fn make_directory(&self, path: &Path, owner: Option<Owner>) -> io::Result<()> {
        DirBuilder::new().mode(0o700).create(path)?;
        owner
            .map_or(Ok(()), |owner| give(&open(path, OFlags::DIRECTORY | OFlags::NOFOLLOW)?, owner))
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        File::open(path)?.sync_all()
    }

    fn open(&self, path: &Path, mode: Mode) -> io::Result<Arc<dyn DiskFile>> {
        let file = match mode {
            Mode::Read => open(path, OFlags::NOFOLLOW)?,
            Mode::Update => open(path, OFlags::NOFOLLOW | OFlags::WRONLY)?,
            Mode::Create => create(path, OFlags::WRONLY | OFlags::TRUNC)?,
        };
        let in_memory = mode == Mode::Read && rustix::fs::fstatfs(&file)?.f_type as u32 == TMPFS;
        Ok(Arc::new(SystemFile { file, in_memory }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir(path)
    }

    fn stamp(&self, directory: &Path) -> io::Result<Stamp> {
        let status = fs::metadata(directory)?;
        Ok(Stamp {
            inode: (status.dev(), status.ino()),
            owner: Owner { uid: status.uid(), gid: status.gid() },
            changed: (status.mtime(), status.mtime_nsec()),
        })
    }

    fn lock(&self, directory: &Path, access: Access) -> io::Result<Option<Box<dyn Lock>>> {
        Ok(FolderLock::take(directory, access)?.map(|lock| Box::new(lock) as _))
    }

    fn place(&self, path: &Path) -> io::Result<Place> {
        locate::place(path)
    }

    fn pause(&self, time: Duration) {
        std::thread::sleep(time);
    }
}

impl DiskFile for SystemFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.file.read_at(&mut buffer[filled..], offset.saturating_add(filled as u64)) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }

    fn read_cached(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let length = buffer.len();
        let flags = if self.in_memory { ReadWriteFlags::empty() } else { ReadWriteFlags::NOWAIT };
        // An error is for the ordinary read to meet and report.
        preadv2(&self.file, &mut [IoSliceMut::new(buffer)], offset, flags) == Ok(length)
    }

    fn prefetch(&self, offset: u64, length: u64) -> io::Result<()> {
        let end = offset.saturating_add(length);
        (offset..end).step_by(PREFETCH as usize).try_for_each(|start| {
            let length = NonZeroU64::new(PREFETCH.min(end - start));
            Ok(rustix::fs::fadvise(self.file.as_fd(), start, length, Advice::WillNeed)?)
        })
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn start_writeback(&self, offset: u64, length: u64) -> io::Result<()> {
        // SAFETY: the call takes only numbers, and the descriptor is open for as long as `self`.
        match unsafe {
            libc::sync_file_range(
                self.file.as_raw_fd(),
                offset as _,
                length as _,
                libc::SYNC_FILE_RANGE_WRITE,
            )
        } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn evict(&self) -> io::Result<()> {
        Ok(rustix::fs::fadvise(self.file.as_fd(), 0, None, Advice::DontNeed)?)
    }

    fn allocate(&self, bytes: u64) -> io::Result<()> {
        match rustix::fs::fallocate(self.file.as_fd(), FallocateFlags::empty(), 0, bytes) {
            Ok(()) if self.allocated()? >= bytes => return Ok(()),
            Ok(()) | Err(Errno::OPNOTSUPP) => {}
            Err(error) => return Err(error.into()),
        }
        // ZFS only pretends to allocate, and would compress zeros away.
        let mut noise = vec![0; bytes as usize];
        fastrand::fill(&mut noise);
        self.file.write_all_at(&noise, 0).and_then(|()| self.file.sync_data())
    }

    fn allocated(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.blocks().saturating_mul(512))
    }
}
