//! What the requests of one member share: how long to bear with the store, and what it has shown
//! of its ways.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How long a store may fail or be silent. The whole volume waits meanwhile, so this is short.
const PATIENCE: Duration = Duration::from_secs(5);

/// The same where giving up would fail a program's call. It outlasts the restart of a gateway.
const LONG_PATIENCE: Duration = Duration::from_secs(30);

/// R2 takes one write a second to each key.
const PACE: Duration = Duration::from_millis(1050);

#[derive(Debug, Default)]
pub struct Link {
    needed: AtomicBool,
    answered: Mutex<Option<Instant>>,
    paced: AtomicBool,
    swapped: Mutex<Option<Instant>>,
    bare_tags: AtomicBool,
}

impl Link {
    pub fn patience(&self) -> Duration {
        if self.needed.load(Relaxed) { LONG_PATIENCE } else { PATIENCE }
    }

    pub fn set_needed(&self, needed: bool) {
        self.needed.store(needed, Relaxed);
    }

    pub fn note_answer(&self) {
        *self.answered.lock() = Some(Instant::now());
    }

    /// For how long the store has answered no request, counting from `start` at the earliest.
    pub fn silence_since(&self, start: Instant) -> Duration {
        self.answered.lock().map_or(start, |answered| answered.max(start)).elapsed()
    }

    /// From now on, writes of the head keep their distance.
    pub fn slow_swaps_down(&self) {
        self.paced.store(true, Relaxed);
    }

    pub fn wait_to_swap(&self) {
        let last = self.swapped.lock().filter(|_| self.paced.load(Relaxed));
        std::thread::sleep(last.map_or(Duration::ZERO, |last| PACE.saturating_sub(last.elapsed())));
    }

    pub fn note_swap(&self) {
        *self.swapped.lock() = Some(Instant::now());
    }

    /// Whether `If-Match` goes without quotes. Ceph's gateway sends them, and does not take them back.
    pub fn has_bare_tags(&self) -> bool {
        self.bare_tags.load(Relaxed)
    }

    pub fn set_bare_tags(&self, bare: bool) {
        self.bare_tags.store(bare, Relaxed);
    }
}
