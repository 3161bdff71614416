//! What the layers above need to know of this machine, and small helpers for threads.

mod buffer;
pub mod clock;
pub mod drives;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod limits;
pub mod memory;
pub mod mounts;
mod notify;
pub mod paths;
mod process;
#[cfg(test)]
mod simulated_clock;
mod spawner;
pub mod text;
mod threads;
pub mod utab;
pub mod wait;
pub mod writeback;

use std::fs::File;
use std::io::{self, Read};

pub use buffer::Buffer;
pub use limits::Limits;
pub use notify::Notify;
pub use process::Process;
#[cfg(test)]
pub use simulated_clock::SimulatedClock;
pub use spawner::Spawner;
pub use threads::{Threads, in_parallel};

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// From the kernel, because ids that are drawn from it must differ between machines and boots.
pub fn random_seed() -> io::Result<u64> {
    let mut bytes = [0; 8];
    File::open("/dev/urandom")?.read_exact(&mut bytes)?;
    Ok(u64::from_le_bytes(bytes))
}
