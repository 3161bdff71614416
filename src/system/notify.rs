//! Wakes waiting threads, and tells them when to stop.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Notify {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    notified: bool,
    closed: bool,
}

impl Notify {
    /// Ends one wait: the current one, or else the next.
    pub fn notify(&self) {
        self.state.lock().notified = true;
        self.changed.notify_one();
    }

    /// Ends every wait, now and later.
    pub fn close(&self) {
        self.state.lock().closed = true;
        self.changed.notify_all();
    }

    /// Whether a wait would end at once. It uses up the notification.
    #[cfg(test)]
    pub fn take(&self) -> bool {
        let mut state = self.state.lock();
        std::mem::take(&mut state.notified) || state.closed
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    /// Waits for a notification, for at most `time`. False once it is closed.
    pub fn wait(&self, time: Duration) -> bool {
        let mut state = self.state.lock();
        if !time.is_zero() {
            self.changed.wait_while_for(&mut state, |state| !state.notified && !state.closed, time);
        }
        state.notified = false;
        !state.closed
    }
}
