//! What befalls members, and the healing after which any m of them may be harmed again.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::time::Duration;

use super::disk::Fault;
use super::world::World;
use crate::code::BLOCK;
use crate::fs::Result;
use crate::member::envelope;
use crate::member::shard::{Coding, frame_offset};
use crate::pool::{Depth, SegmentClass};
use crate::volume::Condition;

/// Longer than a failing member waits for its next chance.
pub const FORGIVENESS: Duration = Duration::from_secs(1201);

#[derive(Default)]
pub struct Damage {
    /// Each shard that was tampered with, as it was before.
    shards: BTreeMap<(usize, OsString), Vec<u8>>,
    /// A backup of one member, for someone to put back when it is stale.
    backup: Option<(usize, BTreeMap<OsString, Vec<u8>>)>,
}

impl World<'_> {
    /// Harms a member, but never one more than the code bears.
    pub fn harm(&mut self) {
        let bearable = self.codes.iter().map(|code| code.parity()).min().unwrap();
        let disk = match self.harmed.len() < bearable {
            true => self.members[self.random.usize(..self.members.len())],
            false => *self.random.choice(&self.harmed).unwrap(),
        };
        self.harmed.insert(disk);
        let how = self.random.u32(..18);
        self.trace(format_args!("harm {how} to disk {disk}"));
        match how {
            0..3 => self.disks[disk].wipe(),
            3..5 => {
                self.take_away(disk);
                self.disks[disk].lose_power(self.random.u64(..));
            }
            5 => self.disks[disk].set_fault(Some(Fault::Full)),
            6 => self.disks[disk].set_fault(Some(Fault::ReadOnly)),
            7 => self.disks[disk].set_fault(Some(Fault::Flaky)),
            8 => self.disks[disk].set_fault(None),
            9 => self.swap_backup(disk),
            10 => self.disks[disk].set_fault(Some(Fault::Leaving)),
            11..14 => {
                self.mark("hung member");
                self.disks[disk].set_fault(Some(Fault::Hung));
            }
            14 | 15 if self.features.encryption => self.forge(disk),
            _ => self.rot(disk),
        }
    }

    /// To take as long as a disk does to wake from standby is no harm, so any number of members may.
    pub fn change_speed(&mut self) {
        let disk = self.members[self.random.usize(..self.members.len())];
        let time = [10, 300, 2000, 20_000].get(self.random.usize(..6)).copied();
        self.mark("slow member");
        self.delays.set_slow(disk, time.map(Duration::from_millis));
    }

    pub fn take_away(&mut self, disk: usize) {
        let masked = self.random.bool();
        if masked {
            self.mark("absent disk that looks empty");
        }
        self.disks[disk].set_fault(Some(if masked { Fault::Masked } else { Fault::Away }));
    }

    fn swap_backup(&mut self, disk: usize) {
        match self.damage.backup.take().filter(|(owner, _)| *owner == disk) {
            Some((_, objects)) => {
                for (name, bytes) in objects {
                    self.disks[disk].tamper(&name, Some(bytes));
                }
            }
            None => self.damage.backup = Some((disk, self.disks[disk].objects())),
        }
    }

    /// Damages a third of a member's objects.
    fn rot(&mut self, disk: usize) {
        let objects = self.disks[disk].objects();
        for (name, sound) in objects.iter().filter(|(_, bytes)| !bytes.is_empty()) {
            let (mut bytes, at) = (sound.clone(), self.random.usize(..sound.len()));
            match self.random.u32(..21) {
                0 | 1 => bytes[at] ^= 1 << self.random.u32(..8),
                // Heads, labels and small records are at the start of a sector.
                2 => bytes[(at - at % 4096 + at % 200).min(at)] ^= 1 << self.random.u32(..8),
                3 => bytes.truncate(at),
                4 => bytes.iter_mut().skip(at).take(4096).for_each(|byte| *byte = 0),
                5 => bytes.clone_from(self.random.choice(objects.values()).unwrap()),
                6 => bytes.clear(),
                _ => continue,
            }
            if name.as_encoded_bytes().ends_with(b".shard") {
                self.damage.shards.entry((disk, name.clone())).or_insert_with(|| sound.clone());
            }
            self.disks[disk].tamper(name, Some(bytes).filter(|bytes| !bytes.is_empty()));
        }
    }

    /// Alters a block in half of a member's shards, and gives it a checksum that fits.
    fn forge(&mut self, disk: usize) {
        for (name, sound) in self.disks[disk].objects() {
            let Ok(((coding, index), _)) = envelope::unwrap::<(Coding, _)>(b"MENDSHRD", &sound)
            else {
                continue;
            };
            let (mut bytes, row) = (sound.clone(), self.random.u64(..coding.layout.rows()));
            let frame = bytes.get_mut(frame_offset(row) as usize..frame_offset(row + 1) as usize);
            let is_shard = name.as_encoded_bytes().ends_with(b".shard");
            let Some(frame) = frame.filter(|_| is_shard && self.random.bool()) else { continue };
            frame[self.random.usize(..BLOCK)] ^= self.random.u8(1..);
            coding.shard(index).stamp(row, frame);
            self.damage.shards.entry((disk, name.clone())).or_insert(sound);
            self.disks[disk].tamper(&name, Some(bytes));
            self.mark("forged");
        }
    }

    pub fn end_faults(&mut self) {
        self.disks.iter().for_each(|disk| disk.set_fault(None));
        self.disks.iter().for_each(|disk| disk.set_small(None));
        (0..self.disks.len()).for_each(|disk| self.delays.wake(disk));
        self.clock.advance(FORGIVENESS);
    }

    /// With its members back, a volume must become wholly healthy by repair and scrub alone.
    pub fn heal(&mut self) -> Result<()> {
        self.trace(format_args!("heal"));
        self.end_faults();
        self.volume().pool().prober.probe(Depth::Quick);
        if self.is_fenced() {
            // A mount that crashed had claimed the member with a greater epoch.
            self.mark("fenced by a dead mount");
            self.fs().store().outbid_dead_rival();
            assert!(!self.is_fenced() || self.is_crashed());
        }
        self.repair()?;
        // The first scrub may only finish one that a crash has cut short.
        let cut_short = self.volume().pool().roots.jobs().scrub_from.is_some();
        for _ in 0..1 + usize::from(cut_short) {
            let unrecoverable = self.volume().scrub()?.unrecoverable;
            assert!(unrecoverable.is_empty() || self.is_crashed(), "{unrecoverable:?}");
        }
        self.volume().rearrange(true, |_| Ok(()))?;
        self.volume().pool().prober.probe(Depth::Full);
        self.fs().store().checkpoint()?;
        self.clock.advance(Duration::from_secs(1));
        self.run_jobs();
        self.fs().store().recount()?;
        self.fs().store().checkpoint()?;
        let status = self.volume().status();
        self.volume().pool().io.collect_garbage();
        if self.is_crashed() {
            return Ok(());
        }
        assert!(
            status.state == Condition::Healthy && status.can_lose == status.parity,
            "{status:#?}"
        );
        self.note_members();
        self.check_repaired();
        self.check_totals();
        self.fs().store().check_counts()?;
        self.codes = vec![self.volume().pool().code()];
        self.harmed.clear();
        Ok(())
    }

    /// The catalog's running totals must be what a pass over it gives.
    fn check_totals(&mut self) {
        let (catalog, mut stored) = (self.volume().pool().catalog.clone(), BTreeMap::new());
        let mut widths = BTreeSet::new();
        for segment in catalog.range(..) {
            widths.extend((segment.class == SegmentClass::Data).then(|| segment.code().data()));
            match segment.packing().compressed {
                Some(it) if it.filled < it.length => self.mark("shared segment cleaned"),
                Some(_) => self.mark("compressed"),
                None => {}
            }
            for (_, member) in segment.placement() {
                *stored.entry(member).or_default() += segment.layout().shard_bytes();
            }
        }
        assert_eq!(catalog.stored_bytes(), stored);
        if widths.len() > 1 {
            self.mark("mixed widths");
        }
    }

    fn is_fenced(&self) -> bool {
        self.volume().pool().members().iter().any(|member| member.is_taken())
    }

    fn check_repaired(&mut self) {
        for ((disk, name), sound) in std::mem::take(&mut self.damage).shards {
            if let Some(now) =
                self.disks[disk].objects().get(&name).filter(|_| self.members.contains(&disk))
            {
                assert!(now.starts_with(&sound), "{name:?} on disk {disk} is still damaged");
                self.mark("damage repaired");
            }
        }
    }
}
