//! Brings the pages that are dirty in the kernel to the daemon of a FUSE mount.
//!
//! A page is dirty only while its file is open or mapped. `syncfs` starts to write them all, but
//! needs a path to the mount, and on FUSE does not wait. `fsync` waits, and /proc leads to the files
//! even after a lazy unmount, but only to those of processes that this one may inspect. So both
//! are used.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, FileType, Mode, Statx, StatxFlags};

use super::{mounts, wait};

/// Readers can keep the kernel's queue from ever being empty.
const QUEUE_WAIT: Duration = Duration::from_secs(5);

/// For the daemon itself, while its other threads answer calls. `device` is `major:minor`.
pub fn flush(device: &str, limit: Duration) -> io::Result<()> {
    let device = device.to_owned();
    let flushed = wait::for_thread("writeback", limit, move || {
        leave_descriptors();
        let started = sync_mount(&device);
        let synced = sync_open_files(&device);
        await_queue(&device);
        started.and(synced)
    })?;
    flushed.unwrap_or_else(|| Err(ErrorKind::TimedOut.into()))
}

/// Waits for the writes that the kernel has started. Before Linux 6.16, not even `munmap` does. The
/// count shows only where the machine has mounted fusectl, as systemd does.
pub fn await_queue(device: &str) {
    let count = format!("/sys/fs/fuse/connections/{}/waiting", device.trim_start_matches("0:"));
    wait::until(QUEUE_WAIT, || !fs::read_to_string(&count).is_ok_and(|count| count.trim() != "0"));
}

/// A wait for writeback cannot be interrupted. If this thread still shared /dev/fuse when the process
/// ends, the kernel would never abort the connection, and the thread would wait for good.
fn leave_descriptors() {
    let (first, last) = (3 as libc::c_uint, libc::c_uint::MAX);
    // SAFETY: it closes descriptors only in a copy of the table, which this thread alone has. The
    // thread then uses none but those that it opens, and does not log. Where a sandbox refuses the
    // call, the pages still have to be saved.
    unsafe { libc::syscall(libc::SYS_close_range, first, last, libc::CLOSE_RANGE_UNSHARE) };
}

fn sync_mount(device: &str) -> io::Result<()> {
    let mut mounts = mounts::list()?.into_iter().filter(|mount| mount.device == device);
    // A path may be covered by another mount, or closed to this user.
    let top = mounts.find_map(|mount| {
        on_device(&mount.point, device).and_then(|_| File::open(mount.point).ok())
    });
    Ok(top.map_or(Ok(()), rustix::fs::syncfs)?)
}

/// One file that fails does not keep the others from being saved.
fn sync_open_files(device: &str) -> io::Result<()> {
    let (mut seen, mut result) = (HashSet::new(), Ok(()));
    for link in links_to_written_files() {
        if let Some(status) = on_device(&link, device)
            && FileType::from_raw_mode(status.stx_mode.into()).is_file()
            && !seen.contains(&status.stx_ino)
            && let Ok(file) = File::open(&link)
        {
            seen.insert(status.stx_ino);
            result = result.and(file.sync_all());
        }
    }
    result
}

/// Processes end and close files meanwhile, so what cannot be read is passed over.
fn links_to_written_files() -> impl Iterator<Item = PathBuf> {
    let entries = |directory: PathBuf| {
        fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
    };
    entries("/proc".into())
        .flat_map(|process| [process.join("fd"), process.join("map_files")])
        .flat_map(entries)
        // The mode of such a link tells how the file was opened.
        .filter(|link| link.symlink_metadata().is_ok_and(|it| it.mode() & Mode::WUSR.bits() != 0))
}

/// Asks no filesystem anything, since another one may hang.
fn on_device(path: &Path, device: &str) -> Option<Statx> {
    let cached = AtFlags::STATX_DONT_SYNC | AtFlags::NO_AUTOMOUNT;
    let status = rustix::fs::statx(CWD, path, cached, StatxFlags::TYPE | StatxFlags::INO).ok()?;
    (format!("{}:{}", status.stx_dev_major, status.stx_dev_minor) == device).then_some(status)
}
