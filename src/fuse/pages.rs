//! Has the kernel write back a file's dirty pages, for calls that it sends without doing so.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use fuser::{Errno, INodeNo, Notifier};
use parking_lot::Mutex;

use crate::fs::Ino;

/// The pages arrive as calls, so some threads must stay free to answer those.
const MOST_WAITING: usize = super::THREADS.0 / 2;

type Call<C> = Box<dyn FnOnce(&C, Pages<'_>) + Send>;

/// Lends `Pages` to a few calls at a time, and queues the others without holding their threads.
pub struct Flusher<C> {
    /// Set as soon as the session exists, before it answers any call.
    kernel: Arc<OnceLock<Notifier>>,
    queue: Mutex<Queue<C>>,
}

struct Queue<C> {
    calls: VecDeque<Call<C>>,
    threads: usize,
}

#[derive(Clone, Copy)]
pub struct Pages<'a>(&'a Notifier);

impl<C> Flusher<C> {
    pub fn new(kernel: Arc<OnceLock<Notifier>>) -> Self {
        Self { kernel, queue: Mutex::new(Queue { calls: VecDeque::new(), threads: 0 }) }
    }

    /// Runs `call` on this thread, or leaves it to one that is running another.
    pub fn run(&self, context: &C, call: impl FnOnce(&C, Pages<'_>) + Send + 'static) {
        let pages = Pages(self.kernel.wait());
        let mut queue = self.queue.lock();
        queue.calls.push_back(Box::new(call));
        if queue.threads == MOST_WAITING {
            return;
        }
        queue.threads += 1;
        while let Some(call) = queue.calls.pop_front() {
            parking_lot::MutexGuard::unlocked(&mut queue, || call(context, pages));
        }
        queue.threads -= 1;
    }
}

impl Pages<'_> {
    /// Returns once the filesystem has the dirty pages in `range`. FUSE can ask for them only by
    /// having the kernel drop the clean ones too. No signal ends the wait, so a daemon that is killed
    /// meanwhile keeps the connection open until a forced unmount.
    ///
    /// Never call it for a truncation: the kernel holds back the file's pages until that is answered.
    pub fn flush(self, ino: Ino, range: Range<u64>) -> Result<(), Errno> {
        const TO_THE_END: i64 = 0;
        let length = i64::try_from(range.end).map_or(TO_THE_END, |end| end - range.start as i64);
        Ok(self.0.inval_inode(INodeNo(ino.0), range.start as i64, length)?)
    }
}
