//! What a mount's threads and its administrator do, one piece at a time.

use std::time::Duration;

use super::world::{World, some_code};
use crate::code::Code;
use crate::exchange::Strategy;
use crate::fs::{Error, Result};
use crate::pool::{self, Depth};

/// A change must be durable this long after it was made, with time left for the commit itself.
const DURABLE_WITHIN: Duration = Duration::from_secs(3);

impl World<'_> {
    pub fn do_maintenance(&mut self) -> Result<()> {
        let job = self.random.u32(..13);
        self.trace(format_args!("job {job}"));
        match job {
            0..3 => {
                self.clock.advance(DURABLE_WITHIN * self.random.u32(1..12));
                self.run_jobs();
                if !self.outage {
                    self.acknowledge();
                }
                if !self.is_crashed() {
                    self.note_members();
                }
            }
            3 | 4 => {
                self.volume().pool().prober.probe([Depth::Full, Depth::Quick][job as usize - 3])
            }
            10.. => {
                self.clock.advance(Duration::from_secs(30));
                self.fs().store().advance_checkpoint()?;
            }
            5 => self.volume().pool().io.collect_garbage(),
            6 | 7 => {
                self.fs().finish_all()?;
                self.reorder()?;
                if self.fs().compact()? {
                    self.mark("compacted");
                }
            }
            8 => self.repair()?,
            _ => {
                // Long enough for absent members' shards to be rebuilt on others.
                self.clock.advance(Duration::from_secs(4000));
                self.repair()?;
            }
        }
        Ok(())
    }

    fn reorder(&mut self) -> Result<()> {
        let written = |world: &Self| world.fs().pool().settings.dispatcher.traffic.written_bytes();
        let before = written(self);
        while self.fs().reorder()? {}
        if written(self) > before {
            self.mark("reordered");
        }
        Ok(())
    }

    pub fn repair(&mut self) -> Result<()> {
        use Strategy::{Aligned, Cooperative, Forward, Individual};
        let strategy = self.random.choice([Cooperative, Aligned, Forward, Individual]);
        let report = self.volume().repair(strategy);
        if self.is_crashed() {
            self.mark("crash during repair");
        } else if let Ok(report) = &report {
            assert!(report.unrecoverable.is_empty() || self.outage, "{report:?}");
            if report.rebuilt_shards > 0 {
                self.mark("rebuilt");
            }
        }
        report.map(drop)
    }

    /// Upgrades the volume. After that it lets a disk run out of room, or gives it room again.
    pub fn change_layout(&mut self) -> Result<()> {
        let scheme = self.volume().pool().members().scheme();
        if scheme.has_classes() {
            let disk = &self.disks[self.members[self.random.usize(..self.members.len())]];
            let others_have_room = self.disks.iter().all(|disk| !disk.is_small());
            let parity = self.volume().pool().code().parity();
            let can_spare = self.volume().pool().members().takers().len() > 2 * parity + 1;
            let reserve = 2 * self.volume().pool().placement().working_bytes()
                / self.volume().pool().code().data();
            disk.set_small(
                (scheme.follows_members && others_have_room && can_spare).then_some(reserve as u64),
            );
            return Ok(());
        }
        let upgraded = self.volume().upgrade();
        match upgraded {
            _ if self.is_crashed() => self.mark("crash during an upgrade"),
            Ok(()) => self.mark("upgraded"),
            Err(_) if !self.harmed.is_empty() => return Ok(()),
            Err(_) => {}
        }
        upgraded
    }

    /// It may be refused, or be stuck while members are harmed. It must never lose anything.
    pub fn rearrange(&mut self) -> Result<()> {
        let old = self.members[self.random.usize(..self.members.len())];
        let is_new = |&disk: &usize| {
            let unused = self.disks[disk].objects().is_empty() && !self.harmed.contains(&disk);
            unused && !self.members.contains(&disk)
        };
        let new = (0..self.disks.len()).find(is_new).map(|disk| self.address(disk));
        let (old, code, choice) =
            (self.address(old), some_code(&mut self.random), self.random.u32(..4));
        self.disks.iter().for_each(|disk| disk.set_small(None));
        self.trace(format_args!("rearrange {choice}: {old}, {new:?}, {code}"));
        let (fast, follows) = (self.random.u32(..5) == 0, self.random.u32(..3) == 0);
        if self.volume().pool().members().scheme().follows_members {
            // The quorum may then shrink to fit the members.
            self.codes.push(Code::new(1, self.volume().pool().code().parity()).unwrap());
        }
        let (mark, done) = match (choice, new) {
            (0, Some(new)) => {
                ("added", self.volume().rearrange(false, |pool| pool.add(&[new], fast)))
            }
            (1, Some(new)) => (
                "replaced",
                self.volume().rearrange(true, |pool| pool.replace(&[(old, new)], false)),
            ),
            (2, _) if self.harmed.len() <= code.parity() => {
                self.codes.push(if follows { Code::new(1, code.parity()).unwrap() } else { code });
                ("reshaped", self.volume().rearrange(false, |pool| pool.reshape(code, follows)))
            }
            _ => ("removed", self.volume().rearrange(false, |pool| pool.remove(&old))),
        };
        if self.is_crashed() {
            self.mark("crash during a move");
            return done;
        }
        self.note_members();
        match done {
            Ok(()) => self.mark(mark),
            Err(Error::Storage(pool::Error::Refused(_))) => {}
            Err(error) if self.harmed.is_empty() => return Err(error),
            Err(error) => self.trace(format_args!("stuck: {error}")),
        }
        Ok(())
    }
}
