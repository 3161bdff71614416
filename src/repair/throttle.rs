//! Slows the long jobs down: to a stated rate, or else by the disk time that the user takes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::member::queue::{Dispatcher, SEEK};
use crate::pool::{Error, Result};
use crate::system::Notify;

/// However busy the user is, a job rests at most this many times as long as it has worked.
const YIELD: u32 = 4;

/// One slow step, such as a wait for a dead server, must not buy a long rest.
const LONGEST_YIELD: Duration = Duration::from_secs(5);

/// What the user did before a pause of this length is none of the next job's business.
const FORGET_AFTER: Duration = Duration::from_millis(500);

/// A sync takes about this many seeks on every member.
const SEEKS_PER_SYNC: u32 = 2;

pub struct Throttle {
    dispatcher: Arc<Dispatcher>,
    user_bytes: AtomicU64,
    user_syncs: AtomicU64,
    account: Mutex<Account>,
    interrupted: AtomicBool,
    paused: AtomicBool,
    stop: Notify,
}

/// What a step asks of the members.
#[derive(Clone, Copy)]
pub(super) struct Cost {
    /// About what it reads and writes.
    pub bytes: u64,
    /// How many members the volume's work is spread over.
    pub members: usize,
}

#[derive(Default)]
struct Account {
    /// Bytes of shards a second.
    rate: Option<u64>,
    /// The steps that are under way.
    working: usize,
    /// The time from here on has not been paid for.
    since: Duration,
    /// The user's totals at that time.
    user: Demand,
    resume_at: Duration,
}

#[derive(Clone, Copy, Default)]
struct Demand {
    bytes: u64,
    syncs: u64,
    seek_time: Duration,
}

impl Throttle {
    pub fn new(dispatcher: Arc<Dispatcher>, rate: Option<u64>) -> Self {
        let (user_bytes, user_syncs, interrupted, paused, stop) = Default::default();
        let account = Mutex::new(Account { rate, ..Account::default() });
        Self { dispatcher, user_bytes, user_syncs, account, interrupted, paused, stop }
    }

    /// A rest that the old rate has called for ends.
    pub fn set_rate(&self, rate: Option<u64>) {
        let (mut account, now) = (self.account.lock(), self.now());
        if std::mem::replace(&mut account.rate, rate) != rate {
            account.resume_at = account.resume_at.min(now);
        }
    }

    /// While it is, every job ends at its next step.
    pub fn set_paused(&self, paused: bool) {
        self.paused.store(paused, Relaxed);
    }

    pub fn is_paused(&self) -> bool {
        self.paused.load(Relaxed)
    }

    pub fn check_unpaused(&self) -> Result<()> {
        if self.is_paused() { Err(Error::Paused) } else { Ok(()) }
    }

    /// The user has read or written this much.
    pub fn note_user_bytes(&self, bytes: usize) {
        self.user_bytes.fetch_add(bytes as u64, Relaxed);
    }

    pub fn note_user_sync(&self) {
        self.user_syncs.fetch_add(1, Relaxed);
    }

    /// How long a job that goes by itself should rest after `work`, which has moved about `bytes`.
    pub fn rest_after<T>(&self, bytes: u64, work: impl FnOnce() -> T) -> (T, Duration) {
        let (started, before, result) = (self.now(), self.demand(), work());
        // The reads that are counted as seeks may be its own.
        let user = Demand { seek_time: before.seek_time, ..self.demand() };
        (result, user.disk_time(before, self.now() - started, Cost { bytes, members: 1 }))
    }

    /// Ends every job at its next step.
    pub fn stop(&self) {
        self.stop.close();
    }

    /// Ends every job at its next step, for as long as `meanwhile` runs.
    pub fn interrupt<T>(&self, meanwhile: impl FnOnce() -> T) -> T {
        self.interrupted.store(true, Relaxed);
        self.stop.notify();
        let result = meanwhile();
        self.interrupted.store(false, Relaxed);
        result
    }

    pub fn is_stopped(&self) -> bool {
        self.stop.is_closed()
    }

    pub(super) fn has_rate(&self) -> bool {
        self.account.lock().rate.is_some()
    }

    /// Does one step of a job, which returns the bytes that count against the rate, and then rests.
    /// Several may be under way at once.
    pub(super) fn step(&self, cost: Cost, work: impl FnOnce() -> u64) -> Result<()> {
        self.check_unpaused()?;
        if self.is_ended() {
            return Err(Error::Stopped);
        }
        let started = self.begin();
        self.end(started, cost, work());
        let left = || self.account.lock().resume_at.checked_sub(self.now());
        while let Some(rest) = left().filter(|rest| !rest.is_zero() && !self.is_ended()) {
            // An interruption wakes only one of several that rest.
            self.dispatcher.clock().wait(&self.stop, rest.min(FORGET_AFTER));
        }
        Ok(())
    }

    fn begin(&self) -> Duration {
        let (mut account, now) = (self.account.lock(), self.now());
        if account.working == 0 {
            if now >= account.resume_at + FORGET_AFTER {
                account.user = self.demand();
            }
            account.since = now;
        }
        account.working += 1;
        now
    }

    fn end(&self, started: Duration, cost: Cost, billed: u64) {
        let (mut account, now, user) = (self.account.lock(), self.now(), self.demand());
        account.resume_at = match account.rate {
            Some(rate) => {
                let price = Duration::from_secs_f64(billed as f64 / rate.max(1) as f64);
                started.max(account.resume_at) + price
            }
            None => {
                now.max(account.resume_at) + user.disk_time(account.user, now - account.since, cost)
            }
        };
        (account.working, account.since, account.user) = (account.working - 1, now, user);
    }

    fn is_ended(&self) -> bool {
        self.is_stopped() || self.is_paused() || self.interrupted.load(Relaxed)
    }

    fn demand(&self) -> Demand {
        Demand {
            bytes: self.user_bytes.load(Relaxed),
            syncs: self.user_syncs.load(Relaxed),
            seek_time: self.dispatcher.traffic.seek_time(),
        }
    }

    fn now(&self) -> Duration {
        self.dispatcher.clock().steady()
    }
}

impl Demand {
    /// The time of each member that the user has taken since `before`. A byte of theirs takes as long
    /// as a byte of the job's, which has `worked` for this long at this `cost`.
    fn disk_time(self, before: Self, worked: Duration, cost: Cost) -> Duration {
        let share = (self.bytes - before.bytes) as f64 / cost.bytes.max(1) as f64;
        let syncs = u32::try_from(self.syncs - before.syncs).unwrap_or(u32::MAX);
        let seeks = (self.seek_time - before.seek_time) / cost.members.max(1) as u32;
        let time = worked.mul_f64(share.min(YIELD.into())) + seeks + SEEK * SEEKS_PER_SYNC * syncs;
        time.min(worked * YIELD).min(LONGEST_YIELD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::member::queue::DEADLINE;
    use crate::system::SimulatedClock;
    use crate::system::clock::Clock;

    const WORK: Duration = Duration::from_millis(100);

    #[test]
    fn a_job_rests_for_as_long_as_the_user_has_had_the_disks() {
        let clock = Arc::new(SimulatedClock::default());
        let throttle = Throttle::new(Dispatcher::new(clock.clone(), DEADLINE), None);
        let rest = |bytes, syncs| {
            let started = clock.steady();
            let work = || {
                clock.advance(WORK);
                throttle.note_user_bytes(bytes);
                (0..syncs).for_each(|_| throttle.note_user_sync());
                0
            };
            throttle.step(Cost { bytes: 1000, members: 6 }, work).unwrap();
            clock.steady() - started - WORK
        };
        assert_eq!(rest(0, 0), Duration::ZERO);
        assert_eq!(rest(250, 0), WORK / 4);
        assert_eq!(rest(0, 1), SEEK * SEEKS_PER_SYNC);
        assert_eq!(rest(1 << 30, 1000), WORK * YIELD);
        clock.advance(FORGET_AFTER);
        throttle.note_user_bytes(1000);
        assert_eq!(rest(0, 0), Duration::ZERO);
    }
}
