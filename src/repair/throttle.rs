//! Slows the long jobs down: to a stated rate, or else whenever the user is busy.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::pool::{Error, Result};
use crate::system::Notify;
use crate::system::clock::Clock;

/// While the user is busy, a job rests this many times as long as it has worked.
const YIELD: u32 = 4;

/// One slow step, such as a wait for a dead server, must not buy a long rest.
const LONGEST_YIELD: Duration = Duration::from_secs(5);

pub struct Throttle {
    clock: Arc<dyn Clock>,
    /// Bytes of shards a second.
    rate: Option<u64>,
    user_busy: AtomicBool,
    /// When the work done so far has been paid for.
    paid: Mutex<Duration>,
    interrupted: AtomicBool,
    stop: Notify,
}

impl Throttle {
    pub fn new(clock: Arc<dyn Clock>, rate: Option<u64>) -> Self {
        Self {
            rate,
            user_busy: AtomicBool::new(false),
            paid: Mutex::new(clock.steady()),
            clock,
            interrupted: AtomicBool::new(false),
            stop: Notify::default(),
        }
    }

    pub fn note_user_io(&self) {
        if !self.user_busy.load(Relaxed) {
            self.user_busy.store(true, Relaxed);
        }
    }

    /// Ends every job at its next step.
    pub fn stop(&self) {
        self.stop.close();
    }

    /// Ends every job at its next step, for as long as `meanwhile` runs.
    pub fn interrupt<T>(&self, meanwhile: impl FnOnce() -> T) -> T {
        self.interrupted.store(true, Relaxed);
        self.stop.notify();
        let result = meanwhile();
        self.interrupted.store(false, Relaxed);
        result
    }

    pub fn is_stopped(&self) -> bool {
        self.stop.is_closed()
    }

    /// Does one step of a job, which returns the bytes that it handled, and then rests.
    pub(super) fn step(&self, work: impl FnOnce() -> u64) -> Result<()> {
        if self.is_stopped() || self.interrupted.load(Relaxed) {
            return Err(Error::Stopped);
        }
        let started = self.clock.steady();
        let bytes = work();
        let took = self.clock.steady() - started;
        let price = match self.rate {
            Some(rate) => Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64),
            None if self.user_busy.swap(false, Relaxed) => took + (took * YIELD).min(LONGEST_YIELD),
            None => Duration::ZERO,
        };
        let mut paid = self.paid.lock();
        *paid = started.max(*paid) + price;
        let rest = paid.saturating_sub(self.clock.steady());
        drop(paid);
        if !rest.is_zero() {
            self.clock.wait(&self.stop, rest);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::SimulatedClock;

    const WORK: Duration = Duration::from_millis(10);

    #[test]
    fn a_job_yields_once_for_each_sign_of_the_user() {
        let clock = Arc::new(SimulatedClock::default());
        let throttle = Throttle::new(clock.clone(), None);
        let step = || {
            let started = clock.steady();
            throttle.step(|| (clock.advance(WORK), 1000).1).unwrap();
            clock.steady() - started
        };
        throttle.note_user_io();
        assert_eq!([step(), step()], [WORK * (1 + YIELD), WORK]);
    }
}
