//! Snapshots, which must stay as they were taken, and the setting of compression.

use std::collections::BTreeMap;

use super::model::Model;
use super::world::World;
use crate::fs::{Error, Ino, Result};
use crate::pool;

const MOST: usize = 5;

/// What a run uses beyond plain files.
#[derive(Clone, Copy, Debug, Default)]
pub struct Features {
    pub encryption: bool,
    pub compression: bool,
    pub snapshots: bool,
}

#[derive(Default)]
pub struct Expected {
    /// Each with whether it must be there. One whose call has not succeeded may be, or not.
    snapshots: BTreeMap<String, (Model, bool)>,
    /// The files before a rollback that has not returned the name of their snapshot.
    undo: Option<Model>,
}

impl World<'_> {
    pub fn use_features(&mut self) -> Result<()> {
        if !self.volume().pool().members().scheme().has_classes() {
            return Ok(());
        } else if self.features.compression && self.random.u32(..4) == 0 {
            let how = self.random.choice(["zstd", "zstd", "zstd:1", "off"]).unwrap();
            return self.volume().set(&[("compression".into(), how.into())]).map(drop);
        } else if !self.features.snapshots {
            return Ok(());
        }
        let sure = self.expected.snapshots.iter().filter(|it| it.1.1).map(|it| it.0.clone());
        let name = self.random.choice(sure.collect::<Vec<_>>());
        match (self.random.u32(..8), name) {
            (0 | 1, Some(name)) => self.delete_snapshot(name),
            (2 | 3, Some(name)) => self.check_snapshot(&name),
            (_, Some(name)) if self.expected.snapshots.len() >= MOST => self.delete_snapshot(name),
            (4, Some(name)) if !self.outage => self.roll_back(&name),
            _ => self.take_snapshot(),
        }
    }

    /// After a mount. It reads one of them.
    pub fn check_snapshots(&mut self, is_final: bool) -> Result<()> {
        let snapshots = self.fs().store().snapshots();
        for snapshot in snapshots.iter() {
            let Expected { snapshots, undo } = &mut self.expected;
            let unasked = || (undo.take().expect("a snapshot is there that should not be"), false);
            snapshots.entry(snapshot.name.clone()).or_insert_with(unasked).1 |= is_final;
        }
        self.expected.snapshots.retain(|name, (_, must_be_there)| {
            let is_there = snapshots.named(name.as_bytes()).is_some();
            assert!(is_there || !*must_be_there, "the snapshot {name} is gone");
            is_there || !is_final
        });
        let name = self.random.choice(snapshots.iter()).map(|snapshot| snapshot.name.clone());
        name.map_or(Ok(()), |name| self.check_snapshot(&name))
    }

    fn check_snapshot(&mut self, name: &str) -> Result<()> {
        let top = Ino::top_of(self.fs().find_snapshot(name)?);
        let is_same = Model::at(self.fs(), top)? == self.expected.snapshots[name].0;
        assert!(is_same, "the snapshot {name} has changed");
        self.mark("snapshot read");
        Ok(())
    }

    fn take_snapshot(&mut self) -> Result<()> {
        let (name, model) = (format!("{:x}", self.random.u64(..)), self.model.named(None));
        self.trace(format_args!("snapshot {name}"));
        let taken = self.fs().take_snapshot(Some(&name), None);
        self.expected.snapshots.insert(name, (model, taken.is_ok() && !self.is_crashed()));
        match taken {
            _ if self.is_crashed() => self.mark("crash during a snapshot"),
            Ok(_) => self.acknowledge(),
            Err(Error::Storage(pool::Error::Full)) => return Ok(()),
            Err(_) => {}
        }
        taken.map(drop)
    }

    fn delete_snapshot(&mut self, name: String) -> Result<()> {
        self.trace(format_args!("delete snapshot {name}"));
        self.expected.snapshots.entry(name.clone()).and_modify(|expected| expected.1 = false);
        self.volume().delete_snapshots(std::slice::from_ref(&name))?;
        if !self.is_crashed() {
            self.mark("snapshot deleted");
            self.expected.snapshots.remove(&name);
        }
        Ok(())
    }

    fn roll_back(&mut self, name: &str) -> Result<()> {
        self.trace(format_args!("roll back to {name}"));
        self.open.take().into_iter().for_each(|ino| self.fs().forget(ino, 1));
        self.expected.undo = Some(self.model.named(None));
        self.model = self.expected.snapshots[name].0.clone();
        self.note_moment();
        let undo = self.fs().roll_back(self.fs().find_snapshot(name)?);
        if self.is_crashed() {
            self.mark("crash during a rollback");
            return Ok(());
        }
        self.expected.snapshots.insert(undo?, (self.expected.undo.take().unwrap(), true));
        self.acknowledge();
        self.mark("rolled back");
        self.fs().finish_all()
    }
}
