//! Tells our own changes to a folder and its subfolders from anyone else's, by their times.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::subfolders::Subfolder;
use crate::member::disk::{Disk, Stamp};

/// How long to wait, and how often, for someone else to stop changing a directory.
const SETTLE: (Duration, usize) = (Duration::from_millis(100), 30);

/// The subfolders that one round looks at. They take turns.
const ROUND: usize = 32;

pub struct Watch {
    disk: Arc<dyn Disk>,
    folder: PathBuf,
    /// Under `None` is the folder itself.
    stamps: BTreeMap<Option<Subfolder>, Option<Stamp>>,
    /// Where the last round ended.
    turn: Option<Subfolder>,
    disturbed: bool,
}

impl Watch {
    pub fn new(disk: Arc<dyn Disk>, folder: PathBuf, stamp: Stamp) -> Self {
        Self { disk, folder, stamps: [(None, Some(stamp))].into(), turn: None, disturbed: false }
    }

    /// Whether anyone else has changed something since the last call.
    pub fn take_disturbance(&mut self) -> bool {
        let after = self.stamps.range(self.turn..).skip(1).take(ROUND);
        let round: Vec<_> = after.map(|(&subfolder, _)| subfolder).collect();
        self.turn = round.get(ROUND - 1).copied().flatten();
        [None].into_iter().chain(round).for_each(|directory| self.settle(directory));
        std::mem::take(&mut self.disturbed)
    }

    pub fn add(&mut self, subfolder: Subfolder) {
        if !self.stamps.contains_key(&Some(subfolder)) {
            self.note(Some(subfolder));
        }
    }

    /// Changes the entries of the folder or of one subfolder. It first lets an outside `rm -r`
    /// finish, which would otherwise fail on a new file and leave half a member.
    pub fn change<T>(
        &mut self,
        subfolder: Option<Subfolder>,
        change: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let directories = || [None].into_iter().chain(subfolder.map(Some));
        directories().for_each(|directory| self.settle(directory));
        let result = change();
        directories().for_each(|directory| self.note(directory));
        result
    }

    fn settle(&mut self, directory: Option<Subfolder>) {
        for _ in 0..SETTLE.1 {
            let Some(&before) = self.stamps.get(&directory) else { return };
            self.note(directory);
            let now = self.stamps.get(&directory).copied().flatten();
            if now == before {
                return;
            }
            self.disturbed = true;
            if now.is_some() {
                self.disk.pause(SETTLE.0);
            }
        }
    }

    fn note(&mut self, directory: Option<Subfolder>) {
        let path = directory.map_or(self.folder.clone(), |it| self.folder.join(it.name()));
        match self.disk.stamp(&path).ok() {
            None if directory.is_some() => self.stamps.remove(&directory),
            stamp => self.stamps.insert(directory, stamp),
        };
    }
}
