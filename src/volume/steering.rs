//! What a person can change on a running volume: its settings, its jobs, and which disks it holds.

use serde::{Deserialize, Serialize};

use super::Volume;
use crate::fs::Result;
use crate::member::Address;
use crate::pool::Error;

/// A setting as the volume keeps it.
#[derive(Serialize, Deserialize)]
pub struct Setting {
    pub name: String,
    pub value: String,
    /// What a flag of this mount has put in its place.
    pub overridden: Option<String>,
}

impl Volume {
    /// Sets all of these durably, or none. Returns all settings.
    pub fn set(&self, pairs: &[(String, String)]) -> Result<Vec<Setting>> {
        let roots = &self.pool().roots;
        if !pairs.is_empty() {
            let mut wanted = roots.kept_properties();
            pairs
                .iter()
                .try_for_each(|(name, value)| wanted.set(name, value))
                .map_err(Error::Refused)?;
            if wanted.compression.is_some() || !wanted.snapshots.is_empty() {
                self.pool().check_upgraded("this setting")?;
            }
            roots.set_properties(pairs)?;
            self.follow_settings();
            self.fs.store().checkpoint()?;
        }
        let pairs = roots.kept_properties().pairs().into_iter().zip(roots.properties().pairs());
        let setting = |((name, value), (_, used)): ((_, String), (_, String))| Setting {
            name,
            overridden: Some(used).filter(|used| *used != value),
            value,
        };
        Ok(pairs.map(setting).collect())
    }

    /// These must be valid, and hold for this mount in place of the volume's own.
    pub fn override_settings(&self, pairs: Vec<(String, String)>) {
        self.pool().roots.override_properties(pairs);
        self.follow_settings();
    }

    pub(super) fn follow_settings(&self) {
        self.throttle.set_rate(self.pool().roots.properties().repair_rate);
    }

    /// On return no repair, move or scrub is under way, if it is to pause.
    pub fn set_paused(&self, paused: bool) {
        self.throttle.set_paused(paused);
        if paused {
            drop(self.working.lock());
        }
    }

    /// Lets go of a member's disk. What is on its way there is saved first.
    pub fn take_offline(&self, address: &Address) -> Result<()> {
        let _one_job = self.working.lock();
        self.fs.store().checkpoint()?;
        self.pool().take_offline(address)?;
        Ok(self.fs.store().checkpoint()?)
    }
}
