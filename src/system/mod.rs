//! What the layers above need to know of this machine, and small helpers for threads.

mod bell;
pub mod clock;
mod limits;
pub mod mounts;
mod process;
mod threads;
pub mod utab;
pub mod wait;
pub mod writeback;

use std::fs::File;
use std::io::{self, Read};

pub use bell::Bell;
pub use limits::Limits;
pub use process::Process;
pub use threads::{in_parallel, on_kept_threads};

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// From the kernel, because ids that are drawn from it must differ between machines and boots.
pub fn random_seed() -> io::Result<u64> {
    let mut bytes = [0; 8];
    File::open("/dev/urandom")?.read_exact(&mut bytes)?;
    Ok(u64::from_le_bytes(bytes))
}
