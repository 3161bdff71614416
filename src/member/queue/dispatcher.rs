//! What the queues of one volume share: threads, a clock, and how long they wait.

use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::memory::Memory;
use super::traffic::Traffic;
use crate::member::{Address, Member};
use crate::system::Threads;
use crate::system::clock::Clock;

/// A disk takes up to 20 s to wake from standby, and that is no fault.
pub const DEADLINE: Duration = Duration::from_secs(25);

/// A forced unmount has this deadline, and waits this long for members that the volume needs.
const HURRIED_DEADLINE: Duration = Duration::from_secs(3);
const HURRIED_NEED: Duration = Duration::from_secs(10);

/// The unmount may have been refused, so the hurry ends.
const HURRY: Duration = Duration::from_secs(30);

/// Every place in the queues of the most members that a volume can have.
const MOST_THREADS: usize = 1 << 14;

pub type Work = Box<dyn FnOnce() + Send>;

/// Where calls run. A simulation has one that can hold them back.
pub trait Executor: Send + Sync {
    fn execute(&self, member: &Address, work: Work);

    fn abandon(&self, member: &dyn Member) {
        member.abandon();
    }
}

struct OnThreads;

impl Executor for OnThreads {
    fn execute(&self, _: &Address, work: Work) {
        static THREADS: LazyLock<Threads> = LazyLock::new(|| Threads::new("member", MOST_THREADS));
        THREADS.spawn(work);
    }
}

type Need = Box<dyn Fn() -> bool + Send + Sync>;

pub struct Dispatcher {
    clock: Arc<dyn Clock>,
    executor: Arc<dyn Executor>,
    deadline: Duration,
    hurried_at: Mutex<Option<Duration>>,
    need: OnceLock<Need>,
    needed_at: Mutex<Duration>,
    pub traffic: Traffic,
    pub(super) memory: Arc<Memory>,
}

impl Dispatcher {
    pub fn new(clock: Arc<dyn Clock>, deadline: Duration) -> Arc<Self> {
        Self::on(Arc::new(OnThreads), clock, deadline)
    }

    pub fn on(executor: Arc<dyn Executor>, clock: Arc<dyn Clock>, deadline: Duration) -> Arc<Self> {
        let (hurried_at, need, needed_at, traffic, memory) = Default::default();
        Arc::new(Self { clock, executor, deadline, hurried_at, need, needed_at, traffic, memory })
    }

    /// `need` says whether the volume cannot do without the members that are late. For as long as
    /// it cannot, they are waited for. Only the first volume to use the queues is asked.
    pub fn ask_before_giving_up(&self, need: impl Fn() -> bool + Send + Sync + 'static) {
        self.need.get_or_init(|| Box::new(need));
    }

    /// Cuts all waits short for a while.
    pub fn hurry(&self) {
        *self.hurried_at.lock() = Some(self.clock.steady());
    }

    pub fn clock(&self) -> &Arc<dyn Clock> {
        &self.clock
    }

    /// How often a waiter looks at the time.
    pub fn tick(&self) -> Duration {
        self.late().min(Duration::from_millis(500))
    }

    pub(super) fn executor(&self) -> &dyn Executor {
        &*self.executor
    }

    pub(super) fn deadline(&self) -> Duration {
        self.hurried_for().map_or(self.deadline, |_| self.deadline.min(HURRIED_DEADLINE))
    }

    /// Members with a call of this age are judged together, though they reach the deadline in turn.
    pub(super) fn late(&self) -> Duration {
        self.deadline() / 5
    }

    /// When the volume last could not do without the members that were late. Deadlines count from
    /// then, so the last of several to answer is not blamed for the wait that they all shared.
    pub(super) fn last_needed(&self) -> Duration {
        let is_needed = self.hurried_for().is_none_or(|time| time < HURRIED_NEED)
            && self.need.get().is_some_and(|need| need());
        let mut needed_at = self.needed_at.lock();
        if is_needed {
            *needed_at = self.clock.steady();
        }
        *needed_at
    }

    fn hurried_for(&self) -> Option<Duration> {
        let since = (*self.hurried_at.lock())?;
        Some(self.clock.steady().saturating_sub(since)).filter(|&time| time < HURRY)
    }
}
