//! Wakes background threads, and tells them when to stop.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Bell {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    rung: bool,
    closed: bool,
}

impl Bell {
    /// Ends one wait: the current one, or else the next.
    pub fn ring(&self) {
        self.state.lock().rung = true;
        self.changed.notify_one();
    }

    /// Ends every wait, now and later.
    pub fn close(&self) {
        self.state.lock().closed = true;
        self.changed.notify_all();
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    /// Waits for a ring, for at most `time`. False once the bell is closed.
    pub fn wait(&self, time: Duration) -> bool {
        let mut state = self.state.lock();
        if !time.is_zero() {
            self.changed.wait_while_for(&mut state, |state| !state.rung && !state.closed, time);
        }
        state.rung = false;
        !state.closed
    }
}
