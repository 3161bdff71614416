//! Slows the long jobs down: to a stated rate, or else whenever the user is busy.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::pool::{Error, Result};
use crate::system::Bell;

/// While the user is busy, a job rests this many times as long as it has worked.
const YIELD: u32 = 4;

/// One slow step, such as a wait for a dead server, must not buy a long rest.
const LONGEST_YIELD: Duration = Duration::from_secs(5);

pub struct Pace {
    /// Bytes of shards a second.
    rate: Option<u64>,
    user_busy: AtomicBool,
    /// When the work done so far has been paid for.
    paid: Mutex<Instant>,
    interrupted: AtomicBool,
    stop: Bell,
}

impl Pace {
    pub fn new(rate: Option<u64>) -> Self {
        Self {
            rate,
            user_busy: AtomicBool::new(false),
            paid: Mutex::new(Instant::now()),
            interrupted: AtomicBool::new(false),
            stop: Bell::default(),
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
        self.stop.ring();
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
        let started = Instant::now();
        let bytes = work();
        let price = match self.rate {
            Some(rate) => Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64),
            None if self.user_busy.swap(false, Relaxed) => {
                started.elapsed() + (started.elapsed() * YIELD).min(LONGEST_YIELD)
            }
            None => Duration::ZERO,
        };
        let mut paid = self.paid.lock();
        *paid = started.max(*paid) + price;
        let rest = paid.saturating_duration_since(Instant::now());
        drop(paid);
        self.stop.wait(rest);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WORK: Duration = Duration::from_millis(10);

    /// How far ahead of its start a step was paid for. A slow machine only makes that longer.
    fn price(pace: &Pace) -> Duration {
        let started = Instant::now();
        pace.step(|| {
            std::thread::sleep(WORK);
            1000
        })
        .unwrap();
        assert!(Instant::now() >= *pace.paid.lock());
        *pace.paid.lock() - started
    }

    #[test]
    fn a_job_yields_once_for_each_sign_of_the_user() {
        let pace = Pace::new(None);
        pace.note_user_io();
        assert!(price(&pace) >= WORK * (1 + YIELD));
        let (price, paid) = (price(&pace), *pace.paid.lock());
        assert!(paid + WORK <= Instant::now(), "with nobody there, a step cost {price:?}");
    }
}
