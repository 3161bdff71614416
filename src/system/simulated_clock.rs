//! Time that moves only when told to, or when someone waits for it.

use std::time::Duration;

use parking_lot::{Mutex, ReentrantMutex};

use super::Notify;
use super::clock::Clock;

const DAY: Duration = Duration::from_secs(24 * 3600);

type Timer = (Duration, Box<dyn FnOnce() + Send>);

#[derive(Default)]
pub struct SimulatedClock {
    elapsed: Mutex<Duration>,
    days_behind: Mutex<u32>,
    timers: Mutex<Vec<Timer>>,
    /// Time stands still for other threads while a timer runs.
    moving: ReentrantMutex<()>,
}

impl SimulatedClock {
    pub fn advance(&self, time: Duration) {
        let until = self.steady() + time;
        while self.advance_to_timer(until) {}
    }

    pub fn set_back(&self) {
        *self.days_behind.lock() += 1;
    }

    pub fn after(&self, time: Duration, work: Box<dyn FnOnce() + Send>) {
        self.timers.lock().push((self.steady() + time, work));
    }

    /// Runs the next timer. If none is due by `until`, it moves there and returns false.
    fn advance_to_timer(&self, until: Duration) -> bool {
        let (_moving, mut timers) = (self.moving.lock(), self.timers.lock());
        let next = (0..timers.len()).min_by_key(|&at| timers[at].0);
        let timer = next.filter(|&at| timers[at].0 <= until).map(|at| timers.remove(at));
        drop(timers);
        let now = self.steady().max(timer.as_ref().map_or(until, |timer| timer.0));
        *self.elapsed.lock() = now;
        timer.map(|(_, work)| work()).is_some()
    }
}

impl Clock for SimulatedClock {
    fn wall(&self) -> Duration {
        DAY * (20_000 - *self.days_behind.lock()) + self.steady()
    }

    fn steady(&self) -> Duration {
        *self.elapsed.lock()
    }

    fn wait(&self, notify: &Notify, time: Duration) {
        let _moving = self.moving.lock();
        if !notify.take() {
            self.advance_to_timer(self.steady() + time);
        }
    }
}
