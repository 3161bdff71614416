//! The calls to one member that wait or run, and the deadline that they are held to.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::dispatcher::{Dispatcher, Work};
use crate::member::{Address, Error, Member, Result, progress};
use crate::system::Notify;

/// The weight of a new sample in a member's latency is one part in this many.
const SMOOTHING: u32 = 8;

/// Each class has places of its own, so none can crowd out another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// Reads that a user waits for.
    Foreground,
    /// The journal, roots, labels and probes: they are small, and all else waits for them.
    Journal,
    /// New segments.
    Bulk,
    /// Repair, scrub, moves and deletions.
    Background,
    /// Long reads, for whoever they are.
    Run,
}

impl Class {
    /// How many of its calls a member gets at once.
    pub(super) fn places(self, member: &Address) -> usize {
        match self {
            Self::Foreground => 24,
            Self::Journal | Self::Bulk => 8,
            Self::Background => 16,
            // A disk that seeks is fast only with one at a time, and one is enough to keep flash
            // busy. A network needs several, and a server sees to its own disk.
            Self::Run if member.directory().is_some() => 1,
            Self::Run => 4,
        }
    }
}

pub struct Calls {
    address: Address,
    member: Weak<dyn Member>,
    dispatcher: Arc<Dispatcher>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Call>,
    /// The oldest first.
    running: Vec<Running>,
    begun: u64,
    /// How often the queue has given up, and the deadline that was missed the last time.
    given_up: (u64, Duration),
    /// It has given up, and some call is still running.
    stuck: bool,
    /// How long a call, or one step of it, has taken lately.
    latency: BTreeMap<Class, Duration>,
}

struct Call {
    class: Class,
    work: Work,
    done: Arc<Notify>,
}

struct Running {
    number: u64,
    class: Class,
    started: Duration,
    done: Arc<Notify>,
}

/// Submits calls and waits for what they bring about. It fails for good once the queue gives up.
pub struct Waiter {
    calls: Arc<Calls>,
    /// How often the queue had given up before. `None` if it was still stuck.
    since: Option<u64>,
    done: Arc<Notify>,
}

impl Calls {
    pub fn new(member: &Arc<dyn Member>, dispatcher: Arc<Dispatcher>) -> Arc<Self> {
        let (address, member) = (member.address().clone(), Arc::downgrade(member));
        Arc::new(Self { address, member, dispatcher, state: Mutex::default() })
    }

    pub fn waiter(self: &Arc<Self>, done: Arc<Notify>) -> Waiter {
        let state = self.state.lock();
        Waiter { calls: self.clone(), since: (!state.stuck).then_some(state.given_up.0), done }
    }

    /// Drops a value whose end is a call to the member too, such as closing a file. It runs even
    /// after the queue has given up, but is then not waited for.
    pub fn dispose(self: &Arc<Self>, value: impl Send + 'static) {
        let (waiter, gone) = (self.waiter(Arc::default()), Arc::new(AtomicBool::new(false)));
        let tell = gone.clone();
        let work = Box::new(move || {
            drop(value);
            tell.store(true, SeqCst);
        });
        let call = Call { class: Class::Background, work, done: waiter.done.clone() };
        let begun = self.state.lock().begin(call, self.now());
        self.execute(begun);
        if let Err(error) = waiter.until(|| gone.load(SeqCst).then_some(())) {
            log::debug!("{} is left to close its files: it {error}", self.address);
        }
    }

    pub fn enforce_deadline(&self) {
        if !self.is_late() || self.state.lock().stuck {
            return;
        }
        let (needed_at, now) = (self.dispatcher.last_needed(), self.now());
        let blamed_from =
            self.state.lock().running.first().map(|oldest| oldest.started.max(needed_at));
        if blamed_from.is_some_and(|from| now.saturating_sub(from) >= self.dispatcher.deadline()) {
            self.give_up();
        }
    }

    pub fn give_up(&self) {
        let mut state = self.state.lock();
        if state.stuck || state.running.is_empty() {
            return;
        }
        state.given_up = (state.given_up.0 + 1, self.dispatcher.deadline());
        state.stuck = true;
        // Under the lock, so that it cannot hit a call that comes after the stuck ones have returned.
        let member = self.member.upgrade();
        member.iter().for_each(|member| self.dispatcher.executor().abandon(&**member));
        let cancelled = std::mem::take(&mut state.waiting);
        state.running.iter().for_each(|call| call.done.notify());
        drop(state);
        cancelled.iter().for_each(|call| call.done.notify());
    }

    pub fn is_late(&self) -> bool {
        self.has_run_for(self.dispatcher.late())
    }

    pub fn overdue(&self) -> Option<Duration> {
        Some(self.dispatcher.deadline()).filter(|&deadline| self.has_run_for(deadline))
    }

    pub fn latency(&self, class: Class) -> Option<Duration> {
        self.state.lock().latency.get(&class).copied()
    }

    pub fn running_for(&self, class: Class) -> Option<Duration> {
        let state = self.state.lock();
        let oldest = state.running.iter().find(|call| call.class == class)?;
        Some(self.now().saturating_sub(oldest.started))
    }

    pub fn dispatcher(&self) -> &Arc<Dispatcher> {
        &self.dispatcher
    }

    fn has_run_for(&self, time: Duration) -> bool {
        let state = self.state.lock();
        state.stuck || state.running.first().is_some_and(|it| self.now() >= it.started + time)
    }

    fn now(&self) -> Duration {
        self.dispatcher.clock().steady()
    }

    /// The thread then goes on with the calls that wait for its place.
    fn execute(self: &Arc<Self>, first: (u64, Work)) {
        let calls = self.clone();
        let run = move || {
            let mut next = Some(first);
            while let Some((number, work)) = next {
                let this = calls.clone();
                progress::listen(move || this.restart(number), work);
                next = calls.finish(number);
            }
        };
        self.dispatcher.executor().execute(&self.address, Box::new(run));
    }

    fn restart(&self, number: u64) {
        let (mut state, now) = (self.state.lock(), self.now());
        let call = state.end_step(number, now);
        state.running.push(Running { started: now, ..call });
    }

    fn finish(&self, number: u64) -> Option<(u64, Work)> {
        let (mut state, now) = (self.state.lock(), self.now());
        let Running { class, started, done, .. } = state.end_step(number, now);
        if class == Class::Foreground {
            self.dispatcher.traffic.note_read(now.saturating_sub(started));
        }
        assert!(!state.stuck || state.waiting.is_empty(), "a call waits behind stuck ones");
        state.stuck &= !state.running.is_empty();
        let next = state.waiting.iter().position(|call| call.class == class);
        let next = next.and_then(|at| state.waiting.remove(at)).map(|call| state.begin(call, now));
        drop(state);
        done.notify();
        next
    }
}

impl State {
    fn begin(&mut self, Call { class, work, done }: Call, started: Duration) -> (u64, Work) {
        self.begun += 1;
        self.running.push(Running { number: self.begun, class, started, done });
        (self.begun, work)
    }

    fn end_step(&mut self, number: u64, now: Duration) -> Running {
        let at = self.running.iter().position(|call| call.number == number);
        let call = self.running.remove(at.expect("a call is listed for as long as it runs"));
        if !self.stuck {
            let took = now.saturating_sub(call.started);
            let usual = self.latency.entry(call.class).or_insert(took);
            *usual = (*usual * (SMOOTHING - 1) + took) / SMOOTHING;
        }
        call
    }

    fn failure(&self, since: Option<u64>) -> Option<Error> {
        (since != Some(self.given_up.0)).then_some(Error::Overdue(self.given_up.1))
    }
}

impl Waiter {
    /// The work is dropped if the queue gives up before it has begun.
    pub fn submit(&self, class: Class, work: Work) {
        let (call, mut state) =
            (Call { class, work, done: self.done.clone() }, self.calls.state.lock());
        if state.failure(self.since).is_some() {
            return;
        }
        let running = state.running.iter().filter(|other| other.class == class).count();
        if running >= class.places(&self.calls.address) {
            return state.waiting.push_back(call);
        }
        let begun = state.begin(call, self.calls.now());
        drop(state);
        self.calls.execute(begun);
    }

    pub fn failure(&self) -> Option<Error> {
        self.calls.state.lock().failure(self.since)
    }

    /// Asks `ready` again whenever a call ends, or notifies this waiter.
    pub fn until<T>(&self, mut ready: impl FnMut() -> Option<T>) -> Result<T> {
        loop {
            if let Some(value) = ready() {
                return Ok(value);
            }
            self.calls.enforce_deadline();
            self.failure().map_or(Ok(()), Err)?;
            let dispatcher = &self.calls.dispatcher;
            dispatcher.clock().wait(&self.done, dispatcher.tick());
        }
    }

    pub fn notifier(&self) -> Arc<Notify> {
        self.done.clone()
    }

    pub fn calls(&self) -> &Arc<Calls> {
        &self.calls
    }
}
