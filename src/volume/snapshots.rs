//! Lists snapshots, and takes and deletes those of the schedule.
//!
//! The clock only says when to take one. Which go is decided by their count and their order, so a
//! clock that jumps by years costs one old snapshot, as any other tick does.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Volume;
use crate::fs::{Result, rfc3339};
use crate::pool::Period;

/// The fields are those of `snapshot list --json`.
#[derive(Serialize, Deserialize)]
pub struct SnapshotStatus {
    pub name: String,
    pub created: String,
    /// What deleting it, and no other, would free.
    pub unique_bytes: u64,
    /// The period of the schedule that has taken it, and will delete it.
    pub schedule: Option<String>,
}

/// When this mount last took a snapshot for each period, by the steady clock.
#[derive(Default)]
pub struct Schedule(BTreeMap<Period, Duration>);

impl Volume {
    pub fn list_snapshots(&self) -> Vec<SnapshotStatus> {
        let (store, mut list) = (self.fs.store(), Vec::new());
        for snapshot in store.snapshots().iter() {
            // One that is damaged must still be listed, so that it can be deleted.
            let unique_bytes = store.unique_bytes(snapshot.id).unwrap_or_else(|error| {
                log::warn!("cannot tell what the snapshot {:?} takes: {error}", snapshot.name);
                0
            });
            list.push(SnapshotStatus {
                name: snapshot.name.clone(),
                created: rfc3339(snapshot.created),
                unique_bytes,
                schedule: snapshot.period.map(|period| period.name().into()),
            });
        }
        list
    }

    /// Deletes all of these, or none if one is unknown.
    pub fn delete_snapshots(&self, names: &[String]) -> Result<()> {
        let ids: Result<Vec<_>> = names.iter().map(|name| self.fs.find_snapshot(name)).collect();
        self.fs.delete_snapshots(&ids?)
    }
}

impl Schedule {
    /// Takes the snapshots that are due, and deletes those that are too many.
    pub fn follow(&mut self, volume: &Volume) -> Result<()> {
        let periods = volume.pool().roots.properties().snapshots;
        periods.into_iter().map(|it| self.follow_one(volume, it)).fold(Ok(()), Result::and)
    }

    fn follow_one(&mut self, volume: &Volume, (period, count): (Period, u32)) -> Result<()> {
        let (clock, length) = (volume.pool().clock(), period.seconds());
        let taken = || {
            let snapshots = volume.fs.store().snapshots();
            snapshots.iter().filter(|it| it.period == Some(period)).cloned().collect::<Vec<_>>()
        };
        // A clock that races, or jumps to and fro, must not push the old ones out.
        let has_rested =
            |&last: &Duration| clock.steady() >= last + Duration::from_secs(length / 2);
        let now = clock.wall().as_secs() / length;
        let mut result = Ok(());
        if self.0.get(&period).is_none_or(has_rested)
            && taken().iter().all(|it| it.created / length != now)
        {
            result = volume.fs.take_snapshot(None, Some(period)).map(drop);
            self.0.extend(result.is_ok().then(|| (period, clock.steady())));
        }
        let surplus: Vec<_> = taken().iter().rev().skip(count as usize).map(|it| it.id).collect();
        if surplus.is_empty() { result } else { volume.fs.delete_snapshots(&surplus).and(result) }
    }
}
