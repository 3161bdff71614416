//! Changes a mounted volume between reading and writing.

use std::sync::atomic::Ordering::Relaxed;

use super::{Duty, Volume};
use crate::fs::{Ino, Result};
use crate::member::Access;

/// Told of each inode that is held, once the volume has moved on to a newer state.
pub type Invalidate = Box<dyn Fn(Ino) + Send + Sync>;

impl Volume {
    /// With `Read` it saves everything, and then writes to no member. With `Write` it becomes the
    /// writer, or says why it cannot.
    pub fn remount(&self, access: Access) -> Result<()> {
        match access {
            Access::Write => self.start_writing(),
            Access::Read => self.throttle.interrupt(|| {
                let _no_job = self.working.lock();
                self.fs.store().stop_writing()?;
                self.stalls.clear();
                Ok(())
            }),
        }
    }

    /// Whether it was asked to write and has not been able to begin.
    fn waits_to_write(&self) -> bool {
        self.fs.store().waiting_for().is_some()
    }

    /// Whether members that are away may have a newer state than it shows.
    pub(super) fn is_in_doubt(&self) -> bool {
        matches!(self.fs.store().waiting_for(), Some(crate::pool::Error::InDoubt(_)))
    }

    /// Tries again to become the writer, if it is waiting to.
    pub fn retry_writing(&self) -> Result<()> {
        if self.waits_to_write() { self.start_writing() } else { Ok(()) }
    }

    fn start_writing(&self) -> Result<()> {
        let store = self.fs.store();
        if store.is_writer() {
            return Ok(());
        }
        let _no_job = self.working.lock();
        if self.throttle.is_stopped() {
            return Err(crate::pool::Error::Stopped.into());
        }
        let started = store.start_writing(|| {
            log::warn!("members have brought a newer state of the volume, which is now shown");
            self.generation.fetch_add(1, Relaxed);
            if let Some(invalidate) = self.invalidate.get() {
                self.fs.held().into_iter().for_each(invalidate);
            }
        });
        self.note_waiting();
        self.follow_settings();
        started.inspect(|()| log::info!("the volume is writable"))?;
        Ok(())
    }

    pub(super) fn note_waiting(&self) {
        self.stalls.set(Duty::Write, self.fs.store().waiting_for().map(|it| it.to_string()));
    }

    /// How often the volume has moved on to a newer state under its users.
    pub fn generation(&self) -> u64 {
        self.generation.load(Relaxed)
    }

    /// For the one cache that there is in front of the volume.
    pub fn on_newer_state(&self, invalidate: Invalidate) {
        self.invalidate.get_or_init(|| invalidate);
    }
}
