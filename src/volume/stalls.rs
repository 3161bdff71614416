//! Why a job that should run does not, for the log and for `status`.

use std::collections::BTreeMap;
use std::fmt;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::fs::{Error, Result};
use crate::pool;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Duty {
    /// Accepting changes.
    Write,
    /// Making them durable.
    Save,
    Repair,
    Move,
    Scrub,
    /// Finishing deletions, and compacting.
    Reclaim,
    /// Following the schedule of snapshots.
    Snapshot,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stall {
    pub job: Duty,
    pub reason: String,
}

/// How each duty ended when it was last tried, if it failed.
#[derive(Default)]
pub struct Stalls(Mutex<BTreeMap<Duty, String>>);

impl Stalls {
    /// Notes how a try has ended, and passes that on.
    pub fn check<T>(&self, duty: Duty, result: Result<T>) -> Result<T> {
        match &result {
            Err(Error::Storage(pool::Error::Stopped | pool::Error::Paused)) => {}
            result => self.set(duty, result.as_ref().err().map(ToString::to_string)),
        }
        result
    }

    /// A reason is logged once, and not each time that the duty is tried again.
    pub fn set(&self, job: Duty, reason: Option<String>) {
        let mut stalls = self.0.lock();
        match reason {
            Some(reason) if stalls.insert(job, reason.clone()).as_ref() != Some(&reason) => {
                log::warn!("{}", Stall { job, reason });
            }
            Some(_) => {}
            None => drop(stalls.remove(&job)),
        }
    }

    pub fn reason(&self, duty: Duty) -> Option<String> {
        self.0.lock().get(&duty).cloned()
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

impl Duty {
    pub const ALL: [Self; 7] = [
        Self::Write,
        Self::Save,
        Self::Repair,
        Self::Move,
        Self::Scrub,
        Self::Reclaim,
        Self::Snapshot,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Write => "write",
            Self::Save => "save",
            Self::Repair => "repair",
            Self::Move => "move",
            Self::Scrub => "scrub",
            Self::Reclaim => "reclaim",
            Self::Snapshot => "snapshot",
        }
    }
}

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match self.job {
            Duty::Write => "read-only for now",
            Duty::Save => "cannot save changes yet",
            Duty::Repair => "cannot repair yet",
            Duty::Move => "shards cannot move yet",
            Duty::Scrub => "cannot scrub yet",
            Duty::Reclaim => "cannot free space yet",
            Duty::Snapshot => "cannot follow the schedule of snapshots",
        };
        write!(f, "{what}: {}", self.reason)
    }
}
