//! One run: its disks and its volume, the choice of each step, crashes, and what must survive them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Arguments;
use std::sync::Arc;

use fastrand::Rng;

use super::delays::Delays;
use super::disk::{Power, SimulatedDisk};
use super::harm::Damage;
use super::model::{Model, Moment};
use super::snapshots::{Expected, Features};
use crate::code::Code;
use crate::fs::{self, Filesystem, Ino, Result};
use crate::member::queue::{DEADLINE, Dispatcher, Queue};
use crate::member::{self, Access, Address, Directory};
use crate::pool::{
    self, Blueprint, Cost, Depth, Evidence, Format, Keyring, Passphrase, Pool, Scheme, Settings,
};
use crate::store::Limits;
use crate::system::SimulatedClock;
use crate::volume::{Options, Scheduler, Volume};

const DISKS: usize = 14;

pub struct World<'a> {
    pub random: Rng,
    pub clock: Arc<SimulatedClock>,
    pub disks: Vec<SimulatedDisk>,
    pub delays: Arc<Delays>,
    pub power: Arc<Power>,
    marks: &'a mut BTreeMap<&'static str, u64>,
    pub options: Options,
    volume: Option<(Arc<Volume>, Scheduler)>,
    /// For the next mount only.
    accept_rollback: bool,

    pub features: Features,
    pub passphrase: &'static str,
    pub expected: Expected,
    pub model: Model,
    pub open: Option<Ino>,
    /// The states since the last one that was acknowledged as durable.
    moments: Vec<Moment>,

    /// The disks that are members, as of the last look at the volume.
    pub members: Vec<usize>,
    /// The codes that segments may have, since the volume was last healed.
    pub codes: Vec<Code>,
    /// The members that have been harmed since then.
    pub harmed: BTreeSet<usize>,
    pub damage: Damage,
    /// Fewer than k members are there, so calls may fail.
    pub outage: bool,
}

impl<'a> World<'a> {
    /// With a code, it has just the members for that, and the first format.
    pub fn new(seed: u64, code: Option<Code>, marks: &'a mut BTreeMap<&'static str, u64>) -> Self {
        let features = Features {
            encryption: seed % 2 == 1 && !seed.is_multiple_of(3),
            compression: seed % 7 < 3,
            snapshots: seed % 11 < 7,
        };
        let features = if code.is_none() { features } else { Features::default() };
        Self::of(seed, code.map(|code| (code, Format::First)), features, marks)
    }

    pub fn of(
        seed: u64,
        kind: Option<(Code, Format)>,
        features: Features,
        marks: &'a mut BTreeMap<&'static str, u64>,
    ) -> Self {
        let (mut random, power) = (Rng::with_seed(seed), Arc::new(Power::new()));
        let spares = if kind.is_none() { random.usize(..4) / 2 } else { 0 };
        let (code, format) = kind.unwrap_or_else(|| {
            (
                some_code(&mut random),
                [Format::First, Format::Classes, Format::Classes][seed as usize % 3],
            )
        });
        let is_varied = kind.is_none() && format == Format::Classes;
        let follows_members = is_varied && seed % 3 == 2;
        let fast = if is_varied { [0, 0, 0, 1, 2][seed as usize % 5] } else { 0 };
        let limits = Limits {
            memtable_bytes: 4000 << random.u32(..6),
            node_bytes: 256 << random.u32(..4),
            cache_bytes: 1000 << random.u32(..8),
        };
        let clock = Arc::<SimulatedClock>::default();
        let disks: Vec<_> =
            (0..DISKS).map(|number| SimulatedDisk::new(number, power.clone())).collect();
        let segment_bytes = Some(32 << 10 << (2 * random.u32(..3)));
        let scheme =
            Scheme { format, encrypted: features.encryption, follows_members, segment_bytes };
        let mut world = Self {
            delays: Delays::new(seed, clock.clone(), disks.clone()),
            clock,
            disks,
            power,
            marks,
            options: Options { limits, ..Options::default() },
            volume: None,
            accept_rollback: false,
            features,
            passphrase: "first",
            expected: Expected::default(),
            model: Model::new(),
            open: None,
            moments: Vec::new(),
            members: (0..code.shards() + spares + fast).collect(),
            codes: vec![code],
            harmed: BTreeSet::new(),
            damage: Damage::default(),
            outage: false,
            random,
        };
        let (settings, mut members) = (world.settings(), world.addresses());
        let fast = members.split_off(members.len() - fast);
        world.trace(format_args!(
            "seed {seed}: {code} on {members:?} and {fast:?}, {scheme:?}, {features:?}, {limits:?}"
        ));
        let compresses = features.compression && format == Format::Classes;
        let properties =
            compresses.then(|| ("compression".into(), "zstd".into())).into_iter().collect();
        let blueprint = Blueprint { code, scheme, members, fast, properties };
        world.start(Volume::create(settings, world.options, &blueprint, (0, 0)).unwrap());
        world.note_moment();
        world
    }

    pub fn run(mut self, steps: usize) {
        self.plan_crash();
        for _ in 0..steps {
            self.stir();
            let stepped = self.step();
            if self.delays.take_late_wakes() > 0 {
                self.mark("call woke late");
            }
            if self.power.is_cut() {
                self.crash();
            } else {
                stepped.expect("a call failed although enough members were sound");
            }
        }
        self.power.restore();
        self.heal().unwrap();
        self.check_nothing_leaks();
    }

    fn step(&mut self) -> Result<()> {
        match self.random.u32(..100) {
            0..4 if self.features.compression || self.features.snapshots => self.use_features(),
            0..59 => self.use_files(),
            59 => {
                self.change_speed();
                Ok(())
            }
            60 => self.write_beyond_parity(),
            61 => self.live_on_full_disks(),
            62..76 => self.sync(),
            76..87 => self.do_maintenance(),
            87 => self.change_layout(),
            88..93 => {
                self.harm();
                Ok(())
            }
            93..96 => self.heal(),
            96..98 => self.rearrange(),
            98 => self.sit_out_outage(),
            _ => self.remount(),
        }
    }

    pub fn volume(&self) -> &Volume {
        &self.volume.as_ref().unwrap().0
    }

    /// One step of each background job that is due.
    pub fn run_jobs(&mut self) {
        self.volume.as_mut().unwrap().1.run_due();
    }

    pub fn start(&mut self, volume: Volume) {
        volume.override_settings(vec![("scrub-interval".into(), "3h".into())]);
        let volume = Arc::new(volume);
        self.volume = Some((volume.clone(), Scheduler::new(&volume)));
    }

    pub fn fs(&self) -> &Filesystem {
        &self.volume().fs
    }

    pub fn address(&self, disk: usize) -> Address {
        Address::Directory(self.disks[disk].path().into())
    }

    pub fn is_crashed(&self) -> bool {
        self.power.is_cut()
    }

    pub fn mark(&mut self, mark: &'static str) {
        self.trace(format_args!("{mark}"));
        *self.marks.entry(mark).or_default() += 1;
    }

    pub fn trace(&self, what: Arguments<'_>) {
        if super::is_tracing() {
            println!("{what}");
        }
    }

    pub fn note_moment(&mut self) -> &mut Moment {
        self.moments.push_mut(Moment { model: self.model.named(None), punching: None })
    }

    /// From now on no crash may go back beyond the present.
    pub fn acknowledge(&mut self) {
        if !self.is_crashed() {
            self.moments.clear();
            self.note_moment();
        }
    }

    pub fn sync(&mut self) -> Result<()> {
        self.trace(format_args!("sync"));
        if self.fs().store().is_checkpointing() {
            self.mark("sync during a checkpoint");
        }
        self.fs().sync().map(|()| self.acknowledge())
    }

    pub fn note_members(&mut self) {
        self.members = self.enrolled().collect();
    }

    fn enrolled(&self) -> impl Iterator<Item = usize> {
        let members = self.volume().pool().members();
        (0..DISKS)
            .filter(move |&disk| members.iter().any(|member| member.address == self.address(disk)))
    }

    fn remount(&mut self) -> Result<()> {
        if self.random.u32(..3) == 0 {
            self.mark("remounted read-only and back");
            self.volume().remount(Access::Read)?;
            self.acknowledge();
            return match self.volume().remount(Access::Write) {
                // Members that are away may stand in the way, as at any mount.
                Err(_) if !self.harmed.is_empty() && !self.is_crashed() => {
                    self.crash();
                    Ok(())
                }
                remounted => remounted,
            };
        }
        self.trace(format_args!("unmount"));
        self.volume().close()?;
        if !self.is_crashed() {
            self.acknowledge();
            self.crash();
        }
        Ok(())
    }

    /// Stops the volume, with or without the disks' power, and mounts it until that succeeds.
    pub fn crash(&mut self) {
        loop {
            (self.volume, self.open) = (None, None);
            self.delays.outlive_mount();
            if self.is_crashed() {
                self.mark("crash");
            }
            if self.random.u32(..4) > 0 {
                self.mark("power loss");
                self.delays.lose_power();
                self.disks.iter().for_each(|disk| disk.lose_power(self.random.u64(..)));
            }
            if self.random.u32(..8) == 0 {
                self.clock.set_back();
            }
            if self.random.u32(..3) == 0 {
                (0..3).for_each(|_| self.harm());
            }
            self.power.restore();
            if self.random.u32(..3) == 0 {
                self.power.cut_after(self.random.u32(..20 * self.members.len() as u32));
            }
            let mounted = self.mount();
            if !self.is_crashed() {
                mounted.expect("the volume does not mount");
                self.power.restore();
                if self.relieve_disks() {
                    self.mark("mounted on full disks");
                }
                return self.plan_crash();
            }
            self.mark("crash during recovery");
        }
    }

    /// Ends the volume without saving anything.
    pub fn stop(&mut self) {
        (self.volume, self.open) = (None, None);
    }

    /// A clean unmount and mount, with no harm in between.
    pub fn reopen(&mut self) -> Result<()> {
        self.volume().close()?;
        self.open = None;
        self.mount()
    }

    fn mount(&mut self) -> Result<()> {
        self.stir();
        self.volume = None;
        if self.delays.outlive_mount() {
            self.mark("call outlived its mount");
        }
        let hangs = self.disks.iter().any(SimulatedDisk::hangs);
        let opened = match Pool::open(self.settings(), &self.addresses()) {
            Err(pool::Error::Member { error: member::Error::Busy(_), .. }) => {
                (0..DISKS).for_each(|disk| self.delays.wake(disk));
                return self.mount();
            }
            opened => opened?,
        };
        if !opened.journal.is_empty() {
            self.mark("journal replayed");
        }
        match Volume::open(opened, self.options) {
            // A member that did not answer at first has shown the epoch of a mount that crashed.
            Err(fs::Error::Storage(pool::Error::Overtaken)) if hangs => return self.mount(),
            opened => self.start(opened?),
        }
        self.check_mounted(hangs)
    }

    fn check_mounted(&mut self, hung: bool) -> Result<()> {
        if self.is_crashed() {
            return Ok(());
        }
        let found = Model::of(self.fs())?;
        let moment = self.moments.iter().rposition(|moment| moment.matches(&found));
        let moment = moment.expect("the files are as they never were since the last sync");
        self.check_snapshots(!self.volume().pool().roots.is_read_only())?;

        if self.volume().pool().roots.is_read_only() {
            // Only members that might hold a volume of their own are a reason for doubt. So is a
            // new one that has no root yet, which cannot be told from one that was wiped.
            let silent = hung || self.harmed.iter().any(|&disk| self.disks[disk].fault().is_some());
            let new = self.enrolled().filter(|disk| !self.members.contains(disk)).count();
            let unheard = self.harmed.len() + new;
            let doubted = (silent || new > 0) && self.codes.iter().any(|it| unheard >= it.data());
            assert!(doubted, "read-only: {:?}", self.fs().store().waiting_for());
            self.mark("read-only mount");
            self.end_faults();
            if silent && self.random.bool() {
                self.volume().pool().prober.probe(Depth::Quick);
                if self.volume().retry_writing().is_ok() {
                    self.mark("became writable");
                }
                return self.check_mounted(hung);
            }
            self.accept_rollback = !silent;
            return self.mount();
        }
        if moment + 1 < self.moments.len() {
            self.mark("changes lost in a crash");
        }
        self.model = found;
        self.acknowledge();
        self.note_members();
        Ok(())
    }

    fn plan_crash(&mut self) {
        let most = self.members.len() as u32 * [8, 40, 160][self.random.usize(..3)];
        self.power.cut_after(self.random.u32(..most));
    }

    pub fn stir(&mut self) {
        self.disks.iter().for_each(|disk| disk.stir(self.random.u64(..)));
    }

    pub fn addresses(&self) -> Vec<Address> {
        self.members.iter().map(|&disk| self.address(disk)).collect()
    }

    pub fn settings(&mut self) -> Settings {
        let dispatcher = Dispatcher::on(self.delays.clone(), self.clock.clone(), DEADLINE);
        let (disks, shared) = (self.disks.clone(), dispatcher.clone());
        let connect = move |address: &Address| {
            let disk = disks.iter().find(|disk| *address == Address::Directory(disk.path().into()));
            let disk = disk.ok_or(member::Error::Missing)?;
            Ok(Queue::new(
                Arc::new(Directory::on(Arc::new(disk.clone()), &disk.path())),
                shared.clone(),
            ))
        };
        let (passphrase, random) = (self.passphrase, parking_lot::Mutex::new(self.random.fork()));
        let keyring = Keyring::with(
            Arc::new(move |_| Ok(Passphrase::new(passphrase.into()))),
            Cost { kibibytes: 8, passes: 1, lanes: 1 },
            Box::new(move |bytes| random.lock().fill(bytes)),
        );
        Settings {
            keyring: keyring.into(),
            connect: Arc::new(connect),
            dispatcher,
            pass_locked: true,
            seed: self.random.u64(..),
            holder: "the simulation".into(),
            access: Access::Write,
            accept_rollback: std::mem::take(&mut self.accept_rollback),
            parallel: false,
            evidence: Evidence::Checksums,
            notes: None,
        }
    }

    /// Once it is closed, a volume has no inode without a name and no object without a use.
    fn check_nothing_leaks(&mut self) {
        self.volume().close().unwrap();
        assert!(Model::of(self.fs()).unwrap() == self.model.named(None));
        assert_eq!(self.fs().statistics().unwrap().inodes as usize, self.model.named(None).0.len());
        let shards: usize =
            self.volume().pool().catalog.range(..).map(|segment| segment.code().shards()).sum();
        assert_eq!(self.count_objects(".shard"), shards);
        assert_eq!(self.count_objects(".journal"), 0);
        // A disk that lost power alone may have brought a draft back, which the next mount removes.
        self.reopen().unwrap();
        assert_eq!(self.count_objects(".draft"), 0);
    }

    fn count_objects(&self, suffix: &str) -> usize {
        let names = self.members.iter().flat_map(|&disk| self.disks[disk].objects().into_keys());
        names.filter(|name| name.as_encoded_bytes().ends_with(suffix.as_bytes())).count()
    }
}

impl Drop for World<'_> {
    fn drop(&mut self) {
        self.volume = None;
        self.delays.lose_power();
    }
}

pub fn some_code(random: &mut Rng) -> Code {
    let codes = [(1, 1), (1, 2), (2, 1), (2, 2), (2, 3), (3, 2), (4, 2), (4, 2), (4, 3)];
    let (data, parity) = codes[random.usize(..codes.len())];
    Code::new(data, parity).unwrap()
}
