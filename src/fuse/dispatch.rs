//! Keeps one of FUSE's threads free, however many calls wait for a member or for the kernel.
//!
//! A call runs on the thread that has read it, unless that is the last. Then it moves to another.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use crate::system::Threads;

/// Each stands for a program that is waiting. Calls beyond that wait for one of them.
static SPARE: LazyLock<Threads> = LazyLock::new(|| Threads::new("fuse-spare", 1024));

pub struct Dispatch<C> {
    context: Arc<C>,
    /// How many more of FUSE's threads may be busy.
    free: AtomicUsize,
}

impl<C: Send + Sync + 'static> Dispatch<C> {
    pub fn new(context: C, threads: usize) -> Self {
        Self { context: Arc::new(context), free: AtomicUsize::new(threads - 1) }
    }

    pub fn context(&self) -> &C {
        &self.context
    }

    pub fn run(&self, call: impl FnOnce(&C) + Send + 'static) {
        self.run_with(&[], |context, _| call(context));
    }

    /// `bytes` are copied only if the call moves.
    pub fn run_with(&self, bytes: &[u8], call: impl FnOnce(&C, &[u8]) + Send + 'static) {
        if self.free.try_update(SeqCst, SeqCst, |free| free.checked_sub(1)).is_ok() {
            call(&self.context, bytes);
            self.free.fetch_add(1, SeqCst);
        } else {
            let (context, bytes) = (self.context.clone(), bytes.to_vec());
            SPARE.spawn(move || call(&context, &bytes));
        }
    }
}
