//! Runs disk work off the network's threads, and notices a disk that has stopped answering.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::member::remote::limits::DISK_CALLS;
use crate::member::{Error, Result};

pub struct DiskWork {
    places: Arc<Semaphore>,
    /// When each call that is now on the disk should have returned.
    deadlines: Mutex<Vec<Instant>>,
}

impl DiskWork {
    pub fn new() -> Self {
        Self { places: Arc::new(Semaphore::new(DISK_CALLS)), deadlines: Mutex::default() }
    }

    /// Work keeps its place even if its caller hangs up, so that it cannot pile up.
    pub async fn offload<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let place = self.places.clone().acquire_owned().await;
        let done = tokio::task::spawn_blocking(move || (work(), place).0).await;
        done.unwrap_or_else(|error| Err(Error::Io(error.to_string())))
    }

    pub fn timed<T>(&self, limit: Duration, work: impl FnOnce() -> T) -> T {
        let deadline = Instant::now() + limit;
        self.deadlines.lock().push(deadline);
        let result = work();
        let mut deadlines = self.deadlines.lock();
        let ours = deadlines.iter().position(|&other| other == deadline);
        deadlines.swap_remove(ours.expect("each call removes only its own deadline"));
        result
    }

    /// Whether any call is on the disk. It fails if one is overdue.
    pub fn busy(&self) -> Result<bool> {
        match self.deadlines.lock().iter().min() {
            Some(&deadline) if deadline < Instant::now() => {
                Err(Error::Unreachable("its disk has hung".into()))
            }
            first => Ok(first.is_some()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_hung_only_while_a_call_is_overdue() {
        let disk = DiskWork::new();
        assert_eq!(disk.timed(Duration::from_secs(3600), || disk.busy()), Ok(true));
        let overdue = disk.timed(Duration::ZERO, || {
            std::thread::sleep(Duration::from_millis(1));
            disk.busy()
        });
        assert!(matches!(overdue, Err(Error::Unreachable(_))));
        assert_eq!(disk.busy(), Ok(false));
    }
}
