//! What the user's work has asked of the members since the mount.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The most of a disk's time that one short read takes. Any more was a wait for others.
pub const SEEK: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Traffic {
    read_nanos: AtomicU64,
    written_bytes: AtomicU64,
}

impl Traffic {
    /// The time that short reads have taken, summed over the members.
    pub fn seek_time(&self) -> Duration {
        Duration::from_nanos(self.read_nanos.load(Relaxed))
    }

    /// New segments and the journal, with their parity.
    pub fn written_bytes(&self) -> u64 {
        self.written_bytes.load(Relaxed)
    }

    pub fn note_written(&self, bytes: u64) {
        self.written_bytes.fetch_add(bytes, Relaxed);
    }

    pub(super) fn note_read(&self, took: Duration) {
        self.read_nanos.fetch_add(took.min(SEEK).as_nanos() as u64, Relaxed);
    }
}
