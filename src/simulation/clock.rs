//! Time that moves only when told to.

use std::time::Duration;

use parking_lot::Mutex;

use crate::system::clock::Clock;

const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Default)]
pub struct SimulatedClock {
    elapsed: Mutex<Duration>,
    days_behind: Mutex<u32>,
}

impl SimulatedClock {
    pub fn advance(&self, time: Duration) {
        *self.elapsed.lock() += time;
    }

    pub fn set_back(&self) {
        *self.days_behind.lock() += 1;
    }
}

impl Clock for SimulatedClock {
    fn wall(&self) -> Duration {
        DAY * (20_000 - *self.days_behind.lock()) + self.steady()
    }

    fn steady(&self) -> Duration {
        *self.elapsed.lock()
    }
}
