//! Times when calls may fail, because of more than the code bears. They must not lie or lose anything.

use super::harm::FORGIVENESS;
use super::world::World;
use crate::fs::Result;
use crate::pool::Depth;

impl World<'_> {
    /// All but k - 1 members go for a while.
    pub fn sit_out_outage(&mut self) -> Result<()> {
        self.mark("outage");
        let staying = self.codes.iter().map(|code| code.data()).min().unwrap() - 1;
        self.go_on_without(self.members.len() - staying);
        Ok(())
    }

    /// More than m members go, and k or more stay. Once they are back, any m may be harmed at once:
    /// so nothing may have been written that counts on the ones that stayed.
    pub fn write_beyond_parity(&mut self) -> Result<()> {
        self.heal()?;
        let (code, stored) =
            (self.volume().pool().code(), self.volume().pool().catalog.stored_bytes());
        // A member that holds nothing is not missed.
        let all_hold_shards = stored.len() == self.members.len();
        let has_fast = self.volume().pool().members().iter().any(|member| member.fast);
        if !self.is_crashed() && !has_fast && all_hold_shards && self.members.len() > code.shards()
        {
            self.mark("writes with more than m away");
            let count = self.random.usize(code.parity() + 1..=self.members.len() - code.data());
            self.go_on_without(count);
            let catalog = &self.volume().pool().catalog;
            let lacking: Vec<_> = catalog.select(|it| !it.suspect().is_empty()).collect();
            assert!(self.is_crashed() || lacking.is_empty(), "{code}: {lacking:?}");
        }
        Ok(())
    }

    /// Something else fills every disk. Deleting must still work, and be durable. After a crash,
    /// the disks stay full until the volume has been mounted.
    pub fn live_on_full_disks(&mut self) -> Result<()> {
        self.heal()?;
        if self.is_crashed() {
            return Ok(());
        }
        self.mark("disks filled by others");
        self.members.iter().for_each(|&disk| self.disks[disk].crowd());
        self.try_some_calls();
        for _ in 0..4 {
            if !self.is_crashed() {
                self.remove_something()?;
                self.sync()?;
            }
        }
        if !self.is_crashed() {
            self.relieve_disks();
        }
        Ok(())
    }

    /// False if they had room already.
    pub fn relieve_disks(&mut self) -> bool {
        let crowded = self.disks.iter().filter(|disk| disk.relieve()).count() > 0;
        if crowded {
            self.volume().pool().prober.probe(Depth::Quick);
        }
        crowded
    }

    fn go_on_without(&mut self, count: usize) {
        let mut away = self.members.clone();
        self.random.shuffle(&mut away);
        away.truncate(count);
        let faults: Vec<_> = away.iter().map(|&disk| self.disks[disk].fault()).collect();
        away.iter().for_each(|&disk| self.take_away(disk));
        self.try_some_calls();
        away.iter().zip(faults).for_each(|(&disk, fault)| self.disks[disk].set_fault(fault));
        self.clock.advance(FORGIVENESS);
        self.volume().pool().prober.probe(Depth::Quick);
    }

    fn try_some_calls(&mut self) {
        self.outage = true;
        for _ in 0..8 {
            let tried = match self.random.u32(..5) {
                _ if self.is_crashed() => break,
                0 => self.sync(),
                1 => self.do_maintenance(),
                2 => self.use_features(),
                _ => self.use_files(),
            };
            self.trace(format_args!("in the outage: {tried:?}"));
        }
        self.outage = false;
    }
}
