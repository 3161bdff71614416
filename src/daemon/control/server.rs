//! The daemon's end of the control socket.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use parking_lot::Mutex;

use super::{Request, execute, lock_names, receive, send, socket_directory, trusted_peer};
use crate::daemon::failure::{Failure, Result};
use crate::volume::Volume;

const MAX_CLIENTS: usize = 64;

/// Prepares a daemon for a request, or refuses it.
pub type Vet = Box<dyn Fn(&Request) -> Result<()> + Send + Sync>;

pub struct Server {
    path: PathBuf,
    /// Tells this socket from a later one of the same name.
    inode: u64,
    shared: Arc<Shared>,
}

struct Shared {
    volume: Arc<Volume>,
    vet: Vet,
    /// The clients that wait to hear how the volume closed.
    waiters: Mutex<Vec<UnixStream>>,
}

impl Server {
    /// Listens under a name that no command knows, until [`Self::name_after`].
    pub fn start(volume: Arc<Volume>, vet: Vet) -> Result<Self> {
        let uid = rustix::process::getuid().as_raw();
        let (directory, name) = (socket_directory(uid), format!("{:016x}", fastrand::u64(..)));
        let path = directory.join(&name);
        let shared = Arc::new(Shared { volume, vet, waiters: Mutex::default() });
        let listen = || {
            match DirBuilder::new().mode(0o700).create(&directory) {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                _ => {}
            }
            let status = fs::symlink_metadata(&directory)?;
            if !status.is_dir() || status.uid() != uid || status.mode() & 0o022 != 0 {
                return Err(io::Error::other(
                    "it is not a directory that is closed to other users; remove it",
                ));
            }
            // `mkdir`, tmpfiles.d and container runtimes leave a directory readable.
            if status.mode() & 0o077 != 0 {
                fs::set_permissions(&directory, Permissions::from_mode(0o700))?;
            }
            let (listener, shared) = (UnixListener::bind(&path)?, shared.clone());
            thread::Builder::new()
                .name("control".into())
                .spawn(move || accept(&listener, &shared, uid))?;
            Ok(fs::symlink_metadata(&path)?.ino())
        };
        let inode = listen().map_err(Failure::at(format!(
            "cannot make a control socket in {}",
            directory.display()
        )))?;
        Ok(Self { path, inode, shared })
    }

    /// To be held from before the mount, so that a command that sees the mount also finds the socket.
    pub fn hold_commands(&self) -> Result<File> {
        lock_names(&self.path)
            .map_err(Failure::at(format!("cannot lock the directory of {}", self.path.display())))
    }

    pub fn name_after(&mut self, device: &str, _held: File) -> Result<()> {
        let path = self.path.with_file_name(device);
        fs::rename(&self.path, &path)
            .map_err(Failure::at(format!("cannot make the control socket {}", path.display())))?;
        self.path = path;
        Ok(())
    }

    fn remove_socket(&self) -> io::Result<()> {
        let _held = lock_names(&self.path)?;
        if fs::symlink_metadata(&self.path)?.ino() == self.inode {
            fs::remove_file(&self.path)?;
        }
        Ok(())
    }

    pub fn report_close(self, closed: &Result<()>) {
        let waiters = std::mem::take(&mut *self.shared.waiters.lock());
        drop(self);
        // A client that has stopped listening misses nothing that the log does not have.
        waiters.iter().for_each(|stream| drop(send(stream, closed)));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Err(error) = self.remove_socket()
            && error.kind() != ErrorKind::NotFound
        {
            log::warn!("cannot remove {}: {error}", self.path.display());
        }
    }
}

fn accept(listener: &UnixListener, shared: &Arc<Shared>, uid: u32) {
    for stream in listener.incoming() {
        let served = stream.and_then(|stream| {
            trusted_peer(&stream, uid)?;
            let shared = Some(shared.clone())
                .filter(|shared| Arc::strong_count(shared) <= MAX_CLIENTS)
                .ok_or(io::Error::other("too many commands at once"))?;
            thread::Builder::new().name("command".into()).spawn(move || serve(stream, &shared))
        });
        if let Err(error) = served {
            log::warn!("refused a command: {error}");
            thread::sleep(std::time::Duration::from_millis(100));
        }
    }
}

/// A job goes on to its end even if its client leaves.
fn serve(stream: UnixStream, shared: &Shared) -> io::Result<()> {
    loop {
        let request = receive(&stream)?;
        if request == Request::WaitForClose {
            shared.waiters.lock().push(stream.try_clone()?);
        }
        send(&stream, &(shared.vet)(&request).and_then(|()| execute(&shared.volume, request)))?;
    }
}
