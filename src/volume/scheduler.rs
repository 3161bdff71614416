//! Runs the background jobs when they are due, by the volume's clock.
//!
//! A mount gives each job a thread, so that a slow one holds up no other. A simulation runs the same
//! jobs in turn.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::Volume;
use super::jobs::{self, Job};
use crate::system::Notify;

pub struct Scheduler {
    volume: Arc<Volume>,
    entries: Vec<Entry>,
}

struct Entry {
    job: Job,
    due: Duration,
}

/// The jobs on their threads. Dropping it ends them.
pub struct Running {
    wakers: Vec<Arc<Notify>>,
    threads: Vec<JoinHandle<()>>,
}

impl Scheduler {
    /// All that a mount does.
    pub fn new(volume: &Arc<Volume>) -> Self {
        Self::of(volume, jobs::all(volume))
    }

    /// For a command, which does its own work and must only notice members that hang.
    pub fn watching(volume: &Arc<Volume>) -> Self {
        Self::of(volume, vec![jobs::probe()])
    }

    pub fn start(self) -> io::Result<Running> {
        let mut running = Running { wakers: Vec::new(), threads: Vec::new() };
        for mut entry in self.entries {
            let (volume, wake) = (self.volume.clone(), entry.job.wake.clone());
            running.wakers.push(wake.clone());
            running.threads.push(thread::Builder::new().name(entry.job.name.into()).spawn(
                move || {
                    while wake.wait(entry.due.saturating_sub(volume.pool().clock().steady())) {
                        entry.run(&volume);
                    }
                },
            )?);
        }
        Ok(running)
    }

    /// Gives one step to each job that is due.
    #[cfg(test)]
    pub fn run_due(&mut self) {
        for entry in &mut self.entries {
            if entry.job.wake.take() || self.volume.pool().clock().steady() >= entry.due {
                entry.run(&self.volume);
            }
        }
    }

    fn of(volume: &Arc<Volume>, jobs: Vec<Job>) -> Self {
        let now = volume.pool().clock().steady();
        let entries = jobs.into_iter().map(|job| Entry { job, due: now }).collect();
        Self { volume: volume.clone(), entries }
    }
}

impl Entry {
    fn run(&mut self, volume: &Volume) {
        let rest = (self.job.step)(volume);
        self.due = volume.pool().clock().steady().saturating_add(rest);
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.wakers.iter().for_each(|wake| wake.close());
        for thread in self.threads.drain(..) {
            if thread.join().is_err() {
                log::error!("a background thread has panicked");
            }
        }
    }
}
