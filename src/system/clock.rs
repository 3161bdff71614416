//! Time is passed in, so that a simulation can replay from its seed.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::Notify;

pub trait Clock: Send + Sync {
    /// Time since 1970. It may jump.
    fn wall(&self) -> Duration;
    /// Time since some fixed moment. It never goes back.
    fn steady(&self) -> Duration;

    /// Lets up to `time` pass, or less if `notify` is notified. It may also end early for no reason.
    fn wait(&self, notify: &Notify, time: Duration) {
        notify.wait(time);
    }
}

pub struct SystemClock(Instant);

impl Default for SystemClock {
    fn default() -> Self {
        Self(Instant::now())
    }
}

impl Clock for SystemClock {
    fn wall(&self) -> Duration {
        SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
    }

    fn steady(&self) -> Duration {
        self.0.elapsed()
    }
}
