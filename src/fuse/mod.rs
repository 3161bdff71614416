//! Translates FUSE calls into calls on the filesystem. The only layer that knows fuser.

mod caller;
mod context;
mod convert;
mod dispatch;
mod flags;
mod operations;
mod options;
mod pages;
mod seek;

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::thread;

use crate::volume::Volume;
use context::Context;
use dispatch::Dispatch;
use operations::Operations;
pub use options::Options;

/// Twice the cores, within these bounds. One more only passes calls on.
const THREADS: (usize, usize) = (4, 16);

pub struct Session(fuser::Session<Operations>);

impl Session {
    /// Mounts the volume. Calls queue up in the kernel until `run`.
    pub fn mount(
        volume: Arc<Volume>,
        point: &Path,
        source: String,
        options: &Options,
    ) -> io::Result<Self> {
        let mut config = options.config(source);
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let threads = (2 * cores).clamp(THREADS.0, THREADS.1) + 1;
        config.n_threads = Some(threads);
        let kernel = Arc::new(OnceLock::new());
        let operations = Operations(Dispatch::new(
            Context::new(volume.clone(), options, kernel.clone()),
            threads,
        ));
        let session = fuser::Session::new(operations, point, &config)?;
        let kernel = kernel.get_or_init(|| session.notifier()).clone();
        volume.on_newer_state(Box::new(move |ino| {
            if let Err(error) = kernel.inval_inode(fuser::INodeNo(ino.0), 0, 0) {
                log::error!("the kernel may keep old contents of inode {}: {error}", ino.0);
            }
        }));
        Ok(Self(session))
    }

    /// Answers calls until the filesystem is unmounted.
    pub fn run(self) -> io::Result<()> {
        self.0.run()
    }
}

/// Says what to do if this user cannot mount at all.
pub fn check_access() -> Result<(), String> {
    let device = "/dev/fuse";
    match std::fs::OpenOptions::new().read(true).write(true).open(device) {
        Ok(_) => {}
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            return Err(format!(
                "{device} is closed to this user; mount as root, or have root run `chmod 666 {device}`"
            ));
        }
        Err(error) => {
            return Err(format!(
                "FUSE is not available ({device}: {error}); run `modprobe fuse` as root, or start the container with `--device {device}`"
            ));
        }
    }
    let on_path = |program: &str| {
        std::env::var_os("PATH")
            .is_some_and(|path| std::env::split_paths(&path).any(|dir| dir.join(program).exists()))
    };
    if !rustix::process::geteuid().is_root()
        && !on_path("fusermount3")
        && !Path::new("/bin/fusermount3").exists()
    {
        return Err("a user other than root needs fusermount3 to mount; install it (on Debian: `apt install fuse3`)".into());
    }
    Ok(())
}
