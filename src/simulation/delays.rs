//! Holds calls back on their way to disks that are slow or hang, and lets them through later.
//!
//! A call that is held outlives its deadline, newer roots, and even its mount.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::thread::{self, ThreadId};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::disk::{Fault, SimulatedDisk};
use crate::member::queue::{Executor, Work};
use crate::member::{Address, Member};
use crate::system::SimulatedClock;

pub struct Delays {
    this: Weak<Self>,
    clock: Arc<SimulatedClock>,
    disks: Vec<SimulatedDisk>,
    main: ThreadId,
    state: Mutex<State>,
}

struct State {
    random: Rng,
    /// How long each call takes, on the disks that are slow.
    slow: BTreeMap<usize, Duration>,
    /// By the order of their arrival.
    held: BTreeMap<u64, Held>,
    arrived: u64,
    late_wakes: u64,
}

struct Held {
    disk: usize,
    hung: bool,
    work: Work,
}

impl Delays {
    pub fn new(seed: u64, clock: Arc<SimulatedClock>, disks: Vec<SimulatedDisk>) -> Arc<Self> {
        let (slow, held) = Default::default();
        let state = Mutex::new(State {
            random: Rng::with_seed(seed),
            slow,
            held,
            arrived: 0,
            late_wakes: 0,
        });
        let main = thread::current().id();
        Arc::new_cyclic(|this| Self { this: this.clone(), clock, disks, main, state })
    }

    pub fn set_slow(&self, disk: usize, time: Option<Duration>) {
        let slow = &mut self.state.lock().slow;
        slow.remove(&disk);
        slow.extend(time.map(|time| (disk, time)));
    }

    /// Ends the hang of a disk, and runs the calls that it held.
    pub fn wake(&self, disk: usize) {
        if self.disks[disk].fault() == Some(Fault::Hung) {
            self.disks[disk].set_fault(None);
        }
        let woken = self.release(|held| held.disk == disk);
        self.state.lock().late_wakes += woken;
        self.disks[disk].set_locked(false);
    }

    /// The mount has ended. What is stuck on a disk keeps its lock. True if anything is.
    pub fn outlive_mount(&self) -> bool {
        self.release(|held| !held.hung);
        let state = self.state.lock();
        state.held.values().for_each(|held| self.disks[held.disk].set_locked(true));
        !state.held.is_empty()
    }

    /// No call outlives the power.
    pub fn lose_power(&self) {
        while let Some(held) = self.take(|_| true) {
            drop(held);
        }
        self.disks.iter().for_each(|disk| disk.set_locked(false));
    }

    /// How many calls have woken from a hang since this was last asked.
    pub fn take_late_wakes(&self) -> u64 {
        std::mem::take(&mut self.state.lock().late_wakes)
    }

    fn release(&self, which: impl Fn(&Held) -> bool) -> u64 {
        std::iter::from_fn(|| self.take(&which))
            .map(|held| u64::from(((held.work)(), held.hung).1))
            .sum()
    }

    fn take(&self, which: impl Fn(&Held) -> bool) -> Option<Held> {
        let held = &mut self.state.lock().held;
        let number = *held.iter().find(|(_, held)| which(held))?.0;
        held.remove(&number)
    }

    fn later(&self, time: Duration, work: impl FnOnce(&Self) + Send + 'static) {
        let this = self.this.clone();
        let work = move || {
            if let Some(this) = this.upgrade() {
                work(&this);
            }
        };
        self.clock.after(time, Box::new(work));
    }
}

impl Executor for Delays {
    fn execute(&self, member: &Address, work: Work) {
        let disk =
            self.disks.iter().position(|disk| member.directory() == Some(&disk.path())).unwrap();
        // Newcomers run side by side, so chance and time would not replay for them.
        let (on_main, mut state) = (thread::current().id() == self.main, self.state.lock());
        let is_stuck = state.held.values().any(|held| held.disk == disk && held.hung);
        let hung = self.disks[disk].fault() == Some(Fault::Hung)
            && (is_stuck || (on_main && state.random.u32(..6) == 0));
        let slow = state.slow.get(&disk).copied().filter(|_| on_main);
        if !hung && slow.is_none() {
            drop(state);
            return work();
        }
        state.arrived += 1;
        let number = state.arrived;
        state.held.insert(number, Held { disk, hung, work });
        match slow.filter(|_| !hung) {
            Some(time) => self.later(time, move |this| {
                let held = this.state.lock().held.remove(&number);
                held.into_iter().for_each(|held| (held.work)());
            }),
            None if is_stuck => {}
            None => {
                let time = Duration::from_secs(10 << state.random.u32(..8));
                self.later(time, move |this| this.wake(disk));
            }
        }
    }

    /// On half of the disks a late call is not called off, and does all that it was asked to.
    fn abandon(&self, member: &dyn Member) {
        if self
            .disks
            .iter()
            .step_by(2)
            .any(|disk| member.address().directory() == Some(&disk.path()))
        {
            member.abandon();
        }
    }
}
