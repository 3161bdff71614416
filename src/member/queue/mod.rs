//! A queue in front of a member, so that no caller depends on the member answering.
//!
//! Calls run on threads of their own. When one misses its deadline the queue *gives up*: every call
//! fails at once, until all that had begun have returned. So whatever a stuck call does when it
//! wakes, it does before anything newer reaches that member.

mod calls;
mod dispatcher;
mod memory;
mod queued;
mod run;
#[cfg(test)]
mod tests;
mod traffic;
mod upload;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::{Member, Name, Result};
use crate::system::Notify;
pub use calls::Class;
use calls::{Calls, Waiter};
pub use dispatcher::{DEADLINE, Dispatcher};
#[cfg(any(test, fuzzing))]
pub use dispatcher::{Executor, Work};
pub use memory::Purpose;
pub use queued::Queued;
pub use run::Run;
pub use traffic::{SEEK, Traffic};
pub use upload::QueuedUpload;

#[derive(Clone)]
pub struct Queue(Arc<Owner>);

/// Lets go of the member once the last `Queue` has gone.
struct Owner {
    calls: Arc<Calls>,
    member: Option<Arc<dyn Member>>,
    has_page_cache: Arc<AtomicBool>,
}

/// The answer to a call, once there is one. Dropping it does not stop the call.
pub struct Ticket<T> {
    answer: Arc<Mutex<Option<Result<T>>>>,
    waiter: Waiter,
}

impl Queue {
    pub fn new(member: Arc<dyn Member>, dispatcher: Arc<Dispatcher>) -> Self {
        let has_page_cache = Arc::new(member.address().directory().is_some().into());
        let calls = Calls::new(&member, dispatcher);
        Self(Arc::new(Owner { calls, member: Some(member), has_page_cache }))
    }

    /// The member, with each of its calls going through this queue.
    pub fn with(&self, class: Class) -> Queued {
        Queued::new(self.clone(), class)
    }

    pub fn submit<T: Send + 'static>(
        &self,
        class: Class,
        call: impl FnOnce(&dyn Member) -> Result<T> + Send + 'static,
    ) -> Ticket<T> {
        self.submit_notifying(class, Arc::default(), call)
    }

    /// For a caller that waits for the first of several calls.
    pub fn submit_notifying<T: Send + 'static>(
        &self,
        class: Class,
        done: Arc<Notify>,
        call: impl FnOnce(&dyn Member) -> Result<T> + Send + 'static,
    ) -> Ticket<T> {
        let ticket = Ticket { answer: Arc::default(), waiter: self.0.calls.waiter(done) };
        let (answer, member) = (ticket.answer.clone(), self.member().clone());
        let work = move || {
            let result = call(&*member);
            // Whoever has the answer may let go of the member, and expect its lock to be free.
            drop(member);
            *answer.lock() = Some(result);
        };
        ticket.waiter.submit(class, Box::new(work));
        ticket
    }

    /// Bytes that are in memory need no thread and no deadline.
    pub fn read_cached(&self, name: Name, offset: u64, buffer: &mut [u8]) -> bool {
        self.member().read_cached(name, offset, buffer)
    }

    /// Gives up if a call has missed its deadline and the volume can do without the member.
    /// Whoever waits for a call sees to that, so this is for calls that nobody waits for.
    pub fn enforce_deadline(&self) {
        self.0.calls.enforce_deadline();
    }

    /// Gives up now, because something else is to take the member's place.
    pub fn give_up(&self) {
        self.0.calls.give_up();
    }

    /// Whether a call has taken so long that the member may be about to miss its deadline.
    pub fn is_late(&self) -> bool {
        self.0.calls.is_late()
    }

    /// The deadline, if a call has missed it and has not returned.
    pub fn overdue(&self) -> Option<Duration> {
        self.0.calls.overdue()
    }

    /// Whether its runs go into the page cache. A directory's do, until one has shown otherwise.
    pub fn has_page_cache(&self) -> bool {
        self.0.has_page_cache.load(Relaxed)
    }

    /// How long a call of this class, or one step of it, has taken lately.
    pub fn latency(&self, class: Class) -> Option<Duration> {
        self.0.calls.latency(class)
    }

    /// For how long its oldest call of this class has been at its step, if it has one.
    pub fn running_for(&self, class: Class) -> Option<Duration> {
        self.0.calls.running_for(class)
    }

    pub fn traffic(&self) -> &Traffic {
        &self.0.calls.dispatcher().traffic
    }

    /// No other queue has it for as long as this one, or any of its calls, lasts.
    pub fn id(&self) -> usize {
        Arc::as_ptr(&self.0.calls).addr()
    }

    fn member(&self) -> &Arc<dyn Member> {
        self.0.member.as_ref().expect("only a drop takes the member")
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.calls.dispose(self.member.take());
    }
}

impl<T> Ticket<T> {
    /// The answer if it has come, or the queue has given up. It is given only once.
    pub fn poll(&self) -> Option<Result<T>> {
        self.answer.lock().take().or_else(|| self.waiter.failure().map(Err))
    }

    pub fn wait(self) -> Result<T> {
        self.waiter.until(|| self.answer.lock().take())?
    }
}
