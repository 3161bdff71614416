//! What the layers above need to know of this machine, and small helpers for threads.

mod bell;
pub mod clock;
pub mod mounts;

use std::fs::File;
use std::io::{self, Read};
use std::thread;

pub use bell::Bell;

/// Runs `work` on every item at once, and returns the results in order.
pub fn in_parallel<T: Send, R: Send>(items: Vec<T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
    let work = &work;
    thread::scope(|scope| {
        let mut items = items.into_iter();
        let last = items.next_back();
        let others: Vec<_> = items.map(|item| scope.spawn(move || work(item))).collect();
        let last = last.map(work);
        let joined = others.into_iter().map(|thread| thread.join());
        joined
            .map(|result| result.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .chain(last)
            .collect()
    })
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// From the kernel, because ids that are drawn from it must differ between machines and boots.
pub fn random_seed() -> io::Result<u64> {
    let mut bytes = [0; 8];
    File::open("/dev/urandom")?.read_exact(&mut bytes)?;
    Ok(u64::from_le_bytes(bytes))
}
