//! Fuzz targets that forge a part of a small volume, and then mount it and use it.
//!
//! The first byte of an input chooses the volume.

use std::ops::{Range, RangeInclusive};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::{Options, Volume};
use crate::code::{Code, checksum};
use crate::fs::Ino;
use crate::fs::fuzz::{change_all, populate, read_all};
use crate::member::envelope::{self, encode};
use crate::member::fuzz::{Memory, reseal, restamp};
use crate::member::queue::{DEADLINE, Dispatcher, Executor, Queue, Work};
use crate::member::shard::Coding;
use crate::member::{self, Access, Address, Member, Name};
use crate::pool::fuzz::{is_costly, keyring, restamp_journal, slot_of};
use crate::pool::{Blueprint, Evidence, Format, Opened, Pool, Scheme, Settings};
use crate::store::Limits;
use crate::store::fuzz::{entries, parts_of, record_of};
use crate::system::Notify;
use crate::system::clock::Clock;
use crate::system::fuzz::{Target, join, split};

pub const TARGETS: &[Target] = &[
    Target { name: "volume-objects", seeds: || seeds(0..2, Sample::patches), run: patch },
    Target { name: "volume-packed", seeds: || seeds(2..3, Sample::patches), run: patch },
    Target { name: "volume-encrypted", seeds: || seeds(3..4, Sample::patches), run: patch },
    Target {
        name: "volume-root",
        seeds: || seeds(0..3, |sample| vec![sample.root().1]),
        run: |input| {
            let (sample, fields) = Sample::choose(input)?;
            let root = envelope::wrap(b"MENDROOT", &(sample.root().0, fields));
            sample.used().iter().for_each(|member| member.put(Name::Root, &root).unwrap());
            exercise(&sample.mount()?)
        },
    },
    Target {
        name: "volume-contents",
        seeds: || seeds(0..4, |sample| vec![sample.open().unwrap().contents]),
        run: |input| {
            let (sample, contents) = Sample::choose(input)?;
            exercise(&sample.mount_with(|opened| opened.contents = contents.into())?)
        },
    },
    Target {
        name: "volume-journal",
        seeds: || {
            seeds(0..4, |sample| {
                let journal = sample.open().unwrap().journal;
                let parts: Vec<_> = journal.iter().flat_map(|it| parts_of(it)).collect();
                vec![join(&parts)]
            })
        },
        run: |input| {
            let (sample, records) = Sample::choose(input)?;
            let record = |[start, ops]: &[&[u8]; 2]| [start, &encode(ops)[..]].concat();
            let journal = split(records).as_chunks().0.iter().map(record).collect();
            exercise(&sample.mount_with(|opened| opened.journal = journal)?)
        },
    },
    Target { name: "volume-values", seeds: || seeds(0..2, |it| it.entries(b'A'..=b'z')), run: put },
    // The store's own keys, which have the snapshots and the packed segments.
    Target {
        name: "volume-snapshots",
        seeds: || seeds(2..4, |it| it.entries(b'A'..=b'Z')),
        run: put,
    },
];

static SAMPLES: LazyLock<[Sample; 4]> = LazyLock::new(|| {
    let first = Scheme { segment_bytes: Some(64 << 10), ..Scheme::default() };
    let classes = Scheme { format: Format::Classes, ..first };
    [
        Sample::new(1, first, false),
        Sample::new(2, classes, false),
        Sample::new(1, classes, true),
        Sample::new(2, Scheme { encrypted: true, ..classes }, true),
    ]
});

fn seeds(samples: Range<u8>, of: impl Fn(&Sample) -> Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let numbered = |number| {
        let seeds = of(&Sample::choose(&[number]).unwrap().0).into_iter();
        seeds.map(move |seed| [vec![number], seed].concat())
    };
    samples.flat_map(numbered).collect()
}

fn patch(input: &[u8]) -> Option<()> {
    let (sample, patches) = Sample::choose(input)?;
    split(patches).into_iter().try_for_each(|patch| sample.patch(patch))?;
    exercise(&sample.mount()?)
}

fn put(input: &[u8]) -> Option<()> {
    let (sample, entries) = Sample::choose(input)?;
    // Some keys are read only from the tree, where a first mount puts them.
    sample.mount_with(|opened| opened.journal.push(record_of(&split(entries))))?;
    exercise(&sample.mount()?)
}

fn exercise(volume: &Volume) -> Option<()> {
    let (fs, snapshots) = (&volume.fs, volume.fs.store().snapshots());
    let (files, reached) = read_all(fs, Ino::ROOT);
    let _ = (fs.statistics(), fs.unrecoverable(9), volume.list_snapshots());
    change_all(fs, &files);
    let _ = (fs.sync(), fs.store().checkpoint());
    if let Some((oldest, newest)) = snapshots.iter().next().zip(snapshots.iter().next_back()) {
        read_all(fs, Ino::top_of(oldest.id));
        let _ = (fs.delete_snapshots(&[oldest.id]), fs.compact(), fs.roll_back(newest.id));
    }
    // Reordering and merging wait for quiet.
    volume.pool().clock().wait(&Notify::default(), Duration::from_hours(25));
    let _ = (fs.reorder(), fs.compact(), volume.scrub(), volume.repair(None), volume.status());
    volume.close().ok().and(reached)
}

fn options() -> Options {
    Options { limits: Limits { node_bytes: 256, ..Limits::default() }, ..Options::default() }
}

/// A volume that has crashed. Whatever address an input names, it reaches only these members.
pub struct Sample {
    code: Code,
    encrypted: bool,
    /// The last one is vacant.
    pub members: Vec<Memory>,
}

impl Sample {
    /// A `packed` one has compression and snapshots.
    fn new(data: usize, scheme: Scheme, packed: bool) -> Self {
        let code = Code::new(data, 1).unwrap();
        let members = (0..=code.shards() as u64).map(Memory::new).collect();
        let sample = Self { code, encrypted: scheme.encrypted, members };
        let properties = Vec::from_iter(packed.then(|| ("compression".into(), "zstd".into())));
        let (members, fast) = (sample.addresses(), Vec::new());
        let blueprint = Blueprint { code, scheme, members, fast, properties };
        let volume = Volume::create(sample.settings(), options(), &blueprint, (0, 0)).unwrap();
        populate(&volume.fs, packed).unwrap();
        volume.pool().io.collect_garbage();
        sample.copy()
    }

    pub fn choose(input: &[u8]) -> Option<(Self, &[u8])> {
        let (&number, rest) = input.split_first()?;
        Some((SAMPLES[usize::from(number) % SAMPLES.len()].copy(), rest))
    }

    pub fn mount(&self) -> Option<Volume> {
        self.mount_with(|_| ())
    }

    fn mount_with(&self, forge: impl FnOnce(&mut Opened)) -> Option<Volume> {
        let mut opened = self.open()?;
        forge(&mut opened);
        Volume::open(opened, options()).ok()
    }

    fn copy(&self) -> Self {
        Self { members: self.members.iter().map(Memory::copy).collect(), ..*self }
    }

    fn used(&self) -> &[Memory] {
        &self.members[..self.code.shards()]
    }

    fn addresses(&self) -> Vec<Address> {
        self.used().iter().map(|member| member.address().clone()).collect()
    }

    fn settings(&self) -> Settings {
        let dispatcher = Dispatcher::on(Arc::new(AtOnce), Arc::<Skipping>::default(), DEADLINE);
        let (members, shared) = (self.members.clone(), dispatcher.clone());
        let connect = move |address: &Address| {
            let member = members.iter().find(|member| member.address() == address);
            Ok(Queue::new(Arc::new(member.ok_or(member::Error::Missing)?.clone()), shared.clone()))
        };
        // Two mounts must not draw the same editions.
        let seed = checksum(&self.members[0].read_all(Name::Root).unwrap_or_default()).into();
        Settings {
            connect: Arc::new(connect),
            dispatcher,
            keyring: keyring(seed).into(),
            seed,
            holder: "the fuzzer".into(),
            access: Access::Write,
            accept_rollback: false,
            pass_locked: false,
            evidence: Evidence::Checksums,
            parallel: false,
            notes: None,
        }
    }

    fn open(&self) -> Option<Opened> {
        Pool::open(self.settings(), &self.addresses()).ok()
    }

    fn entries(&self, kinds: RangeInclusive<u8>) -> Vec<Vec<u8>> {
        let entries = entries(self.mount().unwrap().fs.store(), kinds);
        entries.iter().map(|(key, value)| join(&[key, value])).collect()
    }

    /// Its features and its fields.
    fn root(&self) -> (Vec<String>, Vec<u8>) {
        envelope::unwrap(b"MENDROOT", &self.members[0].read_all(Name::Root).unwrap()).unwrap().0
    }

    fn objects(&self) -> Vec<(&Memory, Name)> {
        let names = |member: &Memory| member.objects.lock().keys().copied().collect::<Vec<_>>();
        self.used()
            .iter()
            .flat_map(|it| names(it).into_iter().map(move |name| (it, name)))
            .collect()
    }

    /// Patches that change nothing, so that a mutation starts from the bytes that are there.
    fn patches(&self) -> Vec<Vec<u8>> {
        const WINDOW: usize = 256;
        let mut patches = Vec::new();
        for (number, (member, name)) in (0..).zip(self.objects()) {
            let object = member.read_all(name).unwrap();
            for (offset, bytes) in (0u16..).step_by(WINDOW).zip(object.chunks(WINDOW)) {
                if bytes.iter().filter(|&&byte| byte != 0).count() > 4 {
                    patches.push([&[number][..], &offset.to_le_bytes(), bytes].concat());
                }
            }
        }
        patches
    }

    /// A patch is the number of an object, an offset, and the bytes to put there.
    fn patch(&self, patch: &[u8]) -> Option<()> {
        let (&[number, low, high], bytes) = patch.split_first_chunk()?;
        let (member, name) = *self.objects().get(usize::from(number))?;
        let mut object = member.read_all(name).unwrap();
        let coding = Coding::from_header(&object);
        let old = object.get_mut(usize::from(u16::from_le_bytes([low, high]))..)?;
        old.iter_mut().zip(bytes).for_each(|(byte, new)| *byte = *new);
        match name {
            Name::Root => reseal(&mut object),
            Name::Journal(_) => restamp_journal(&mut object, self.code, self.encrypted),
            Name::Shard(_, index) => restamp(&mut object, coding?, index),
        }
        if slot_of(&object).as_ref().is_some_and(is_costly) {
            return None;
        }
        member.put(name, &object).ok()
    }
}

struct AtOnce;

impl Executor for AtOnce {
    fn execute(&self, _: &Address, work: Work) {
        work();
    }
}

/// A clock that moves only when someone waits, and then at once.
#[derive(Default)]
struct Skipping(Mutex<Duration>);

impl Clock for Skipping {
    fn wall(&self) -> Duration {
        Duration::from_hours(480_000).saturating_add(self.steady())
    }

    fn steady(&self) -> Duration {
        *self.0.lock()
    }

    fn wait(&self, _: &Notify, time: Duration) {
        *self.0.lock() += time;
    }
}
