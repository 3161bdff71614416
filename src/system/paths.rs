//! Looks at the paths that people name, any of which may lead to a disk that hangs.
//!
//! Such a path gives an error here. The member's queue meets the hang again, and reports it.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::wait;

/// Once one path has hung, the other disks have had the time to wake from standby.
const THEREAFTER: Duration = Duration::from_secs(1);

/// How long a path that has hung is left alone.
const MEMORY: Duration = Duration::from_secs(60);

static STATE: Mutex<State> =
    Mutex::new(State { patience: Duration::from_secs(21), hung: Vec::new() });

struct State {
    patience: Duration,
    hung: Vec<(PathBuf, Instant)>,
}

pub fn set_patience(patience: Duration) {
    STATE.lock().patience = patience;
}

/// Makes a call that changes nothing, and gives up on it if it hangs.
pub fn inspect<T: Send + 'static>(path: &Path, call: fn(&Path) -> io::Result<T>) -> io::Result<T> {
    let (path, mut state) = (std::path::absolute(path)?, STATE.lock());
    state.hung.retain(|(_, when)| when.elapsed() < MEMORY);
    if state.hung.iter().any(|(hung, _)| path.starts_with(hung)) {
        return Err(ErrorKind::TimedOut.into());
    }
    let (patience, same) =
        (if state.hung.is_empty() { state.patience } else { THEREAFTER }, path.clone());
    drop(state);
    wait::for_thread("inspect", patience, move || call(&same))?.unwrap_or_else(|| {
        STATE.lock().hung.push((path, Instant::now()));
        Err(ErrorKind::TimedOut.into())
    })
}
