//! Whether a program has a file open for writing. What it wrote after the file's removal would be
//! lost, and no time or size gives warning of that.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use super::node::{Node, cannot};

/// NFS, CIFS and SMB2. They refuse a lease as if there were a writer, unless the server has
/// delegated the file.
const REMOTE: [u32; 3] = [0x6969, 0xff53_4d42, 0xfe53_4d42];

/// While it is held, a program that opens the file for writing waits. It is empty where the
/// filesystem or the user's rights allow no lease.
pub struct Lease(Option<File>);

/// The kernel announces such a program with a signal, which would end this process.
pub fn survive_breaks() -> io::Result<()> {
    signal_hook::flag::register(libc::SIGIO, Arc::default()).map(drop)
}

impl Lease {
    /// Fails if there is a writer.
    pub fn take(node: &Node) -> io::Result<Self> {
        if !node.stat.is_file() {
            return Ok(Self(None));
        }
        let file = node.read().map_err(cannot("open it"))?;
        let Err(error) = control(&file, libc::F_SETLEASE, libc::F_RDLCK) else {
            return Ok(Self(Some(file)));
        };
        match error.raw_os_error() {
            Some(libc::EAGAIN) if !REMOTE.contains(&(rustix::fs::fstatfs(file)?.f_type as u32)) => {
                Err(in_use())
            }
            Some(libc::EAGAIN | libc::EACCES | libc::EINVAL) => Ok(Self(None)),
            _ => Err(error),
        }
    }

    /// Fails if a writer has come since.
    pub fn check(&self) -> io::Result<()> {
        match &self.0 {
            Some(file) if control(file, libc::F_GETLEASE, 0)? != libc::F_RDLCK => Err(in_use()),
            _ => Ok(()),
        }
    }
}

fn in_use() -> io::Error {
    io::Error::other("a program has it open for writing")
}

fn control(file: &File, command: libc::c_int, argument: libc::c_int) -> io::Result<libc::c_int> {
    // SAFETY: the commands for leases take only a number, and the descriptor is open.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, argument) } {
        -1 => Err(io::Error::last_os_error()),
        answer => Ok(answer),
    }
}
