//! The daemon's memory for runs from members that have no page cache of this machine.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Who a run is for.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    User,
    Job,
}

impl Purpose {
    /// No run begins for it while more than this would be in use. So jobs always leave users some.
    pub const fn memory(self) -> usize {
        match self {
            Self::User => 128 << 20,
            Self::Job => 100 << 20,
        }
    }
}

#[derive(Default)]
pub struct Memory {
    used: AtomicUsize,
}

/// A part of the memory, until it is dropped.
pub struct Share {
    memory: Arc<Memory>,
    bytes: usize,
}

impl Memory {
    pub fn take(self: &Arc<Self>, bytes: usize, purpose: Purpose) -> Option<Share> {
        let more = |used: usize| used.checked_add(bytes).filter(|&sum| sum <= purpose.memory());
        self.used.try_update(Relaxed, Relaxed, more).ok()?;
        Some(Share { memory: self.clone(), bytes })
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.memory.used.fetch_sub(self.bytes, Relaxed);
    }
}
