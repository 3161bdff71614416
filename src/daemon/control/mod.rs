//! The control socket of a running mount: one line of JSON in, one line out.
//!
//! It lies in a directory that only its owner can enter, and each side checks who the other is. Its
//! name is the mount's device number, which bind mounts and other namespaces share.

mod client;
mod request;
mod server;

use std::fs::File;
use std::io::{self, BufRead, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::system::wait;
pub use client::Client;
pub use request::{Request, execute};
pub use server::{Server, Vet};

/// Room for the longest report.
const MAX_LINE: u64 = 256 << 20;

pub fn socket_directory(uid: u32) -> PathBuf {
    if uid == 0 { "/run/mendfs".into() } else { format!("/tmp/mendfs-{uid}").into() }
}

/// A daemon learns its device number only once it is mounted, and the daemon that last had that
/// number may still be closing. So names are given, looked up and removed under a lock.
fn lock_names(socket: &Path) -> io::Result<File> {
    let directory = socket.parent().unwrap_or(socket);
    wait::for_lock(File::options().read(true).custom_flags(libc::O_DIRECTORY).open(directory)?)
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

/// The other side waits for an answer after each line, so nothing is read past it.
pub(super) fn receive<T: DeserializeOwned>(stream: &UnixStream) -> io::Result<T> {
    let mut line = Vec::new();
    if io::BufReader::new(stream.take(MAX_LINE)).read_until(b'\n', &mut line)? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(serde_json::from_slice(&line)?)
}

/// The process at the other end, if it is root's or `uid`'s.
fn trusted_peer(stream: &UnixStream, uid: u32) -> io::Result<i32> {
    let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: 0 };
    let mut length = size_of::<libc::ucred>() as libc::socklen_t;
    // SAFETY: `peer` is as long as `length` says. rustix cannot return the zero pid of another namespace.
    let failed = unsafe {
        libc::getsockopt(
            std::os::fd::AsRawFd::as_raw_fd(stream),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &mut length,
        )
    };
    match peer.uid {
        _ if failed != 0 => Err(io::Error::last_os_error()),
        peer_uid if peer_uid == 0 || peer_uid == uid => Ok(peer.pid),
        _ => Err(io::ErrorKind::PermissionDenied.into()),
    }
}
