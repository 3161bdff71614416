//! What a pool needs from outside.

use std::path::PathBuf;
use std::sync::Arc;

use super::crypto::Keyring;
use crate::member::queue::{Dispatcher, Queue};
use crate::member::{self, Access, Address};
use crate::system::clock::Clock;
use crate::system::in_parallel;

/// Turns an address into a member behind its queue, with whatever keys that takes. It contacts nobody.
pub type Connect = Arc<dyn Fn(&Address) -> member::Result<Queue> + Send + Sync>;

/// What it takes to give bytes up.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Evidence {
    /// Every member has answered, and their blocks are absent or fail their checksums.
    Checksums,
    /// Errors of the disks count too. A cable can cause those, so it takes a person's word.
    ReadErrors,
    /// They cannot be read now. Nothing that rests on this may be written.
    Unreadable,
}

#[derive(Clone)]
pub struct Settings {
    pub connect: Connect,
    /// The one that those queues have.
    pub dispatcher: Arc<Dispatcher>,
    pub keyring: Arc<Keyring>,
    pub seed: u64,
    /// Says where this mount is, to a second one.
    pub holder: String,
    pub access: Access,
    /// Write even if absent members may hold a newer history, which is then given up.
    pub accept_rollback: bool,
    /// Go on without a few members that are locked, as by a daemon that has ended with a call stuck.
    pub pass_locked: bool,
    /// What it takes to go on without a node that the volume needs in order to open.
    pub evidence: Evidence,
    /// Whether work on several members goes on at the same time. A simulation does it in turn.
    pub parallel: bool,
    /// Where this machine keeps its notes on members that have left.
    pub notes: Option<PathBuf>,
}

impl Settings {
    pub fn clock(&self) -> &dyn Clock {
        &**self.dispatcher.clock()
    }

    /// Does `work` for each item: at the same time, unless this is a simulation.
    pub fn each<T: Send, R: Send>(&self, items: Vec<T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
        if self.parallel { in_parallel(items, work) } else { items.into_iter().map(work).collect() }
    }
}
