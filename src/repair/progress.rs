//! How far the long jobs have come.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::report::Report;
use crate::system::clock::Clock;

/// In order of urgency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Task {
    Repair,
    Move,
    Scrub,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Activity {
    pub task: Task,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
}

pub struct Progress {
    clock: Arc<dyn Clock>,
    tasks: Mutex<BTreeMap<Task, Tally>>,
}

struct Tally {
    started: Duration,
    done: u64,
    left: u64,
    /// A repair has one, once it has been through a segment.
    report: Option<Report>,
}

impl Progress {
    pub fn new(clock: Arc<dyn Clock>) -> Self {
        Self { clock, tasks: Mutex::default() }
    }

    /// The most urgent job that is under way.
    pub fn current(&self) -> Option<Activity> {
        let tasks = self.tasks.lock();
        let (&task, &Tally { started, done, left, .. }) = tasks.first_key_value()?;
        let seconds_left = (done > 0).then(|| {
            (self.now().saturating_sub(started).as_secs_f64() * left as f64 / done as f64).ceil()
                as u64
        });
        Some(Activity { task, done_bytes: done, total_bytes: done + left, seconds_left })
    }

    /// What the repair under way has done so far.
    pub fn repair(&self) -> Option<Report> {
        let tasks = self.tasks.lock();
        let tally = tasks.get(&Task::Repair)?;
        let mut report = tally.report.clone().unwrap_or_else(|| Report::new(None));
        report.seconds = self.now().saturating_sub(tally.started).as_secs_f64();
        Some(report)
    }

    pub(super) fn publish(&self, report: &Report) {
        if let Some(tally) = self.tasks.lock().get_mut(&Task::Repair) {
            tally.report = Some(report.clone());
        }
    }

    pub(super) fn has_begun(&self, task: Task) -> bool {
        self.tasks.lock().contains_key(&task)
    }

    /// Starts a task, or corrects what it has left.
    pub(super) fn expect(&self, task: Task, left: u64) {
        self.tasks
            .lock()
            .entry(task)
            .or_insert_with(|| Tally { started: self.now(), done: 0, left, report: None })
            .left = left;
    }

    pub(super) fn advance(&self, task: Task, bytes: u64) {
        if let Some(tally) = self.tasks.lock().get_mut(&task) {
            (tally.done, tally.left) = (tally.done + bytes, tally.left.saturating_sub(bytes));
        }
    }

    pub fn end(&self, task: Task) {
        self.tasks.lock().remove(&task);
    }

    fn now(&self) -> Duration {
        self.clock.steady()
    }
}

impl Task {
    pub fn name(self) -> &'static str {
        match self {
            Self::Repair => "repair",
            Self::Move => "move",
            Self::Scrub => "scrub",
        }
    }

    pub fn verb(self) -> &'static str {
        match self {
            Self::Repair => "repairing",
            Self::Move => "moving shards",
            Self::Scrub => "scrubbing",
        }
    }
}
