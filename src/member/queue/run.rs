//! A long read that is begun before its bytes are needed.
//!
//! A directory's run goes into the page cache, which costs no copy and none of the daemon's memory.
//! Any other is held here. Either way it is only a forecast: whoever takes the bytes verifies them.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;

use super::memory::{Memory, Purpose, Share};
use super::{Class, Queue, Ticket};
use crate::member::{Member, Name, Result};
use crate::system::Notify;
use crate::system::memory::prefer_huge_pages;

/// Dropping it calls off what has not been read yet.
pub struct Run {
    range: Range<u64>,
    queue: usize,
    arrivals: Arc<Arrivals>,
    /// Fails if the queue gives up.
    ticket: Ticket<()>,
}

#[derive(Default)]
struct Arrivals {
    state: Mutex<State>,
    held: OnceLock<(Vec<u8>, Share)>,
}

#[derive(Default)]
struct State {
    /// The offset up to which the bytes have come.
    reached: u64,
    ended: Option<Result<()>>,
    watchers: Vec<Arc<Notify>>,
}

struct Fetch {
    name: Name,
    range: Range<u64>,
    arrivals: Weak<Arrivals>,
    /// `None` where the page cache is expected to take the bytes.
    share: Option<Share>,
    memory: (Arc<Memory>, Purpose),
    has_page_cache: Arc<AtomicBool>,
}

impl Run {
    /// `None` if there is no memory for it now.
    pub fn start(queue: &Queue, name: Name, range: Range<u64>, purpose: Purpose) -> Option<Self> {
        let (memory, arrivals) = (queue.0.calls.dispatcher().memory.clone(), Arc::default());
        let share = match queue.has_page_cache() {
            true => None,
            false => Some(memory.take((range.end - range.start) as usize, purpose)?),
        };
        let fetch = Fetch {
            name,
            range: range.clone(),
            arrivals: Arc::downgrade(&arrivals),
            share,
            memory: (memory, purpose),
            has_page_cache: queue.0.has_page_cache.clone(),
        };
        let ticket = queue.submit(Class::Run, move |member| {
            let arrivals = fetch.arrivals.clone();
            let result = fetch.read_from(member);
            tell(&arrivals, |state| state.ended = Some(result));
            Ok(())
        });
        Some(Self { range, queue: queue.id(), arrivals, ticket })
    }

    pub fn covers(&self, range: &Range<u64>) -> bool {
        self.range.start <= range.start && range.end <= self.range.end
    }

    /// The id of the queue that it went into.
    pub fn queue(&self) -> usize {
        self.queue
    }

    /// Whether there is no more to wait for up to `end`. If there is, `watcher` hears of the next step.
    pub fn has_reached(&self, end: u64, watcher: &Arc<Notify>) -> Result<bool> {
        let mut state = self.arrivals.state.lock();
        match &state.ended {
            _ if state.reached >= end => return Ok(true),
            Some(ended) => return ended.clone().map(|()| true),
            None if state.watchers.iter().any(|other| Arc::ptr_eq(other, watcher)) => {}
            None => state.watchers.push(watcher.clone()),
        }
        drop(state);
        self.ticket.waiter.failure().map_or(Ok(false), Err)
    }

    pub fn has_ended(&self) -> bool {
        self.arrivals.state.lock().ended.is_some()
    }

    pub fn wait(&self, end: u64) -> Result<()> {
        let (calls, watcher) = (self.ticket.waiter.calls(), Arc::default());
        while !self.has_reached(end, &watcher)? {
            calls.dispatcher().clock().wait(&watcher, calls.dispatcher().tick());
            calls.enforce_deadline();
        }
        Ok(())
    }

    /// Fills all of `buffer` if the bytes are held here, and otherwise returns false.
    pub fn read_held(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let held = self.arrivals.held.get().zip(offset.checked_sub(self.range.start));
        let bytes = held.and_then(|((bytes, _), at)| bytes.get(at as usize..)?.get(..buffer.len()));
        bytes.map(|bytes| buffer.copy_from_slice(bytes)).is_some()
    }
}

impl Fetch {
    fn read_from(self, member: &dyn Member) -> Result<()> {
        let Self { name, range, arrivals, share, memory: (memory, purpose), has_page_cache } = self;
        let reached = |offset| tell(&arrivals, |state| state.reached = offset);
        if arrivals.strong_count() == 0
            || (share.is_none() && member.preload(name, range.clone(), &reached)?)
        {
            return Ok(());
        }
        has_page_cache.store(false, Relaxed);
        let length = (range.end - range.start) as usize;
        let Some(share) = share.or_else(|| memory.take(length, purpose)) else { return Ok(()) };
        let mut bytes = vec![0; length];
        prefer_huge_pages(&mut bytes);
        let filled = member.read(name, range.start, &mut bytes)?;
        bytes.truncate(filled);
        if let Some(arrivals) = arrivals.upgrade() {
            arrivals.held.get_or_init(|| (bytes, share));
        }
        Ok(())
    }
}

/// False if nobody wants the run any more.
fn tell(arrivals: &Weak<Arrivals>, news: impl FnOnce(&mut State)) -> bool {
    let Some(arrivals) = arrivals.upgrade() else { return false };
    let mut state = arrivals.state.lock();
    news(&mut state);
    state.watchers.drain(..).for_each(|watcher| watcher.notify());
    true
}
