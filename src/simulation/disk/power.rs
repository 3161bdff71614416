//! The moment of a crash. From then on no disk hears the volume, and nothing that it says counts.

use std::thread::{self, ThreadId};

use parking_lot::Mutex;

pub struct Power {
    main: ThreadId,
    state: Mutex<State>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    On,
    /// It goes off after this many more changes to disks.
    Counting(u32),
    /// A newcomer's disk has stopped, and the others stop when the main thread comes back.
    Fading,
    Off,
}

impl Power {
    pub fn new() -> Self {
        Self { main: thread::current().id(), state: Mutex::new(State::On) }
    }

    pub fn restore(&self) {
        *self.state.lock() = State::On;
    }

    pub fn cut_after(&self, changes: u32) {
        *self.state.lock() = State::Counting(changes);
    }

    pub fn is_cut(&self) -> bool {
        matches!(*self.state.lock(), State::Fading | State::Off)
    }

    /// Whether a call still reaches its disk. Newcomers run side by side, so a count would not
    /// replay: their calls are cut where `fateful` says.
    pub(super) fn reaches(&self, changes: bool, fateful: bool) -> bool {
        let (mut state, on_main) = (self.state.lock(), thread::current().id() == self.main);
        *state = match *state {
            State::Counting(_) | State::Fading if !on_main && fateful => State::Fading,
            State::Counting(0) if on_main && changes => State::Off,
            State::Counting(left) if on_main && changes => State::Counting(left - 1),
            State::Fading if on_main => State::Off,
            same => same,
        };
        *state != State::Off && !(*state == State::Fading && fateful)
    }
}
