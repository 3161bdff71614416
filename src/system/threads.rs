//! Runs blocking calls side by side, with a thread for each, so that a slow one holds up no other.

use std::panic::resume_unwind;
use std::thread;

use tokio::runtime::{Builder, Runtime};

/// Threads that come as they are needed, and go when they are idle.
pub struct Threads(Runtime);

impl Threads {
    /// Work beyond `most` threads waits for one of them.
    pub fn new(name: &str, most: usize) -> Self {
        let built =
            Builder::new_current_thread().thread_name(name).max_blocking_threads(most).build();
        Self(built.expect("a runtime without drivers takes nothing from the system"))
    }

    pub fn spawn(&self, work: impl FnOnce() + Send + 'static) {
        self.0.spawn_blocking(work);
    }
}

/// Runs `work` on every item at once, and returns the results in order.
pub fn in_parallel<T: Send, R: Send>(items: Vec<T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
    let work = &work;
    thread::scope(|scope| {
        let mut items = items.into_iter();
        let last = items.next_back();
        let others: Vec<_> = items.map(|item| scope.spawn(move || work(item))).collect();
        let last = last.map(work);
        let joined = others.into_iter().map(|thread| thread.join());
        joined
            .map(|result| result.unwrap_or_else(|panic| resume_unwind(panic)))
            .chain(last)
            .collect()
    })
}
