//! A queue in front of a member, so that no caller depends on the member answering.
//!
//! Calls run on threads of their own. When one misses its deadline the queue *gives up*: every call
//! fails at once, until all that had begun have returned. So whatever a stuck call does when it
//! wakes, it does before anything newer reaches that member.

mod calls;
mod dispatcher;
mod queued;
#[cfg(test)]
mod tests;
mod upload;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Member, Name, Result};
use crate::system::Notify;
pub use calls::Class;
use calls::{Calls, Waiter};
pub use dispatcher::{DEADLINE, Dispatcher};
#[cfg(test)]
pub use dispatcher::{Executor, Work};
pub use queued::Queued;
pub use upload::QueuedUpload;

#[derive(Clone)]
pub struct Queue(Arc<Owner>);

/// Lets go of the member once the last `Queue` has gone.
struct Owner {
    calls: Arc<Calls>,
    member: Option<Arc<dyn Member>>,
}

/// The answer to a call, once there is one. Dropping it does not stop the call.
pub struct Ticket<T> {
    answer: Arc<Mutex<Option<Result<T>>>>,
    waiter: Waiter,
}

impl Queue {
    pub fn new(member: Arc<dyn Member>, dispatcher: Arc<Dispatcher>) -> Self {
        Self(Arc::new(Owner { calls: Calls::new(&member, dispatcher), member: Some(member) }))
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

    /// How long its reads for users have taken lately, where they were not in memory.
    pub fn latency(&self) -> Option<Duration> {
        self.0.calls.latency()
    }

    /// For how long its oldest read for a user has been running, if it has one.
    pub fn reading_for(&self) -> Option<Duration> {
        self.0.calls.reading_for()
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
