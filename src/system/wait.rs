//! Waits that have a bound.

use std::fs::{File, TryLockError};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{io, thread};

const POLL: Duration = Duration::from_millis(2);

/// Others hold the locks that are waited for here for a few system calls.
const LOCK_WAIT: Duration = Duration::from_secs(5);

/// Whether `is_done` has become true in time.
pub fn until(limit: Duration, mut is_done: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !is_done() {
        if started.elapsed() >= limit {
            return false;
        }
        thread::sleep(POLL);
    }
    true
}

/// Runs `work` on a thread of its own. With `None`, the time is up and the thread goes on.
pub fn for_thread<T: Send + 'static>(
    name: &str,
    limit: Duration,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<Option<T>> {
    let (sender, result) = mpsc::channel();
    thread::Builder::new().name(name.into()).spawn(move || drop(sender.send(work())))?;
    Ok(result.recv_timeout(limit).ok())
}

/// Takes an exclusive `flock`, which lasts until the file is closed.
pub fn for_lock(file: File) -> io::Result<File> {
    let mut locked = Ok(());
    until(LOCK_WAIT, || {
        locked = file.try_lock();
        !matches!(locked, Err(TryLockError::WouldBlock))
    });
    Ok(locked.map(|()| file)?)
}
