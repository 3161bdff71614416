//! Mounts volumes whose labels, roots, journals, shard headers and metadata have been mangled.
//!
//! Most mangled records get a correct checksum again, so that they reach the parsers behind it.
//! Any error will do. A panic, a hang or an allocation sized by the input fails the test.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::BTreeMap;

use fastrand::Rng;

use super::world::World;
use super::{for_each_seed, seeds};
use crate::code::{Code, ShardIndex, checksum};
use crate::member::envelope::{self, Magic};
use crate::member::shard::{Coding, FRAME, HEADER};
use crate::member::{JournalId, SECTOR, VolumeId};
use crate::pool::Pool;
use crate::volume::Volume;

const MANGLINGS: usize = 60;

/// Far more than these small volumes need.
const LARGEST_ALLOCATION: usize = 8 << 20;

/// Where an envelope's body starts, and where a journal piece's part does.
const BODY: usize = 14;
const PART: usize = 96;

type JournalHead = (VolumeId, JournalId, u64, ShardIndex, u32, u32);

thread_local! {
    static LARGEST: Cell<usize> = const { Cell::new(0) };
}

struct Watchful;

#[global_allocator]
static ALLOCATOR: Watchful = Watchful;

// SAFETY: it passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Watchful {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(layout.size()));
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn mangled_records_give_errors_and_nothing_worse() {
    let mut outcomes = BTreeMap::<_, u64>::new();
    for_each_seed(|seed| {
        // With one shard to each record, nothing outvotes what is mangled.
        let mut marks = BTreeMap::new();
        let mut world = World::new(seed, Code::new(1, 1).ok(), &mut marks);
        for step in 1..80 {
            world.use_files().unwrap();
            match step {
                60 => world.fs().store().checkpoint().unwrap(),
                61.. if step % 6 == 0 => world.sync().unwrap(),
                _ => {}
            }
        }
        world.volume().pool().io.collect_garbage();
        let disk = world.disks[seed as usize % 2].clone();
        world.disks[1 - seed as usize % 2].wipe();
        let objects = disk.objects();
        for _ in 0..MANGLINGS {
            for name in disk.objects().keys() {
                disk.tamper(name, None);
            }
            for (name, bytes) in &objects {
                disk.tamper(name, Some(bytes.clone()));
            }
            let (name, bytes) = world.random.choice(&objects).unwrap();
            disk.tamper(name, Some(mangle_object(bytes.clone(), &mut world.random)));
            LARGEST.set(0);
            *outcomes.entry(mount_and_read(&mut world).is_ok()).or_default() += 1;
            assert!(LARGEST.get() < LARGEST_ALLOCATION, "{name:?}: {} bytes", LARGEST.get());
        }
    });
    println!("{outcomes:?}");
    assert!(outcomes.len() == 2 || seeds().count() == 1, "the mangling is too weak or too strong");
}

fn mount_and_read(world: &mut World<'_>) -> crate::fs::Result<()> {
    let opened = Pool::open(world.settings(), &world.addresses())?;
    let volume = Volume::open(opened, world.options)?;
    volume.status();
    volume.fs.walk(crate::fs::Ino::ROOT, |_, found| {
        let (ino, _) = found?;
        volume.fs.xattr_names(ino)?;
        match volume.fs.read(ino, 0, &mut [0; 20_000]) {
            Err(error @ crate::fs::Error::Storage(_)) => Err(error),
            _ => Ok(()),
        }
    })?;
    volume.scrub()?;
    volume.close()
}

fn mangle_object(mut bytes: Vec<u8>, random: &mut Rng) -> Vec<u8> {
    let magic: Magic = *bytes.first_chunk().unwrap();
    match (&magic, random.u32(..8)) {
        (_, 0) => mangle(&mut bytes, random),
        (b"MENDSHRD", 1) => mangle_envelope(&mut bytes[..HEADER], random),
        (b"MENDSHRD", _) => {
            let ((coding, index), _) = envelope::unwrap::<(Coding, _)>(&magic, &bytes).unwrap();
            let row = random.u64(..coding.layout.rows());
            let frame = &mut bytes[HEADER + row as usize * FRAME..][..FRAME];
            mangle(&mut frame[..coding.layout.length().min(FRAME)], random);
            coding.shard(index).stamp(row, frame);
        }
        (b"MENDJRNL", how) => {
            let starts =
                (0..bytes.len()).step_by(SECTOR).filter(|&at| bytes[at..].starts_with(&magic));
            let start = random.choice(starts.collect::<Vec<_>>()).unwrap();
            let piece = &mut bytes[start..];
            let (mut head, _) = envelope::unwrap::<JournalHead>(&magic, piece).unwrap();
            if how < 3 {
                mangle_envelope(piece, random);
            } else {
                // The operations come after the data.
                let part = &mut piece[PART..][..head.4 as usize];
                let skip = if random.bool() { part.len().saturating_sub(300) } else { 0 };
                let end = part.len().min(skip + 300);
                mangle(&mut part[skip..end], random);
                head.5 = checksum(part);
                let head = envelope::wrap(&magic, &head);
                piece[..head.len()].copy_from_slice(&head);
            }
        }
        _ => mangle_envelope(&mut bytes, random),
    }
    bytes
}

fn mangle_envelope(bytes: &mut [u8], random: &mut Rng) {
    let length = u32::from_le_bytes(bytes[BODY - 4..BODY].try_into().unwrap()) as usize;
    let (covered, rest) = bytes.split_at_mut(BODY + length);
    mangle(&mut covered[BODY..], random);
    rest[..4].copy_from_slice(&checksum(covered).to_le_bytes());
}

/// Among the changes are the largest numbers of 32 and 64 bits, as postcard writes them.
fn mangle(bytes: &mut [u8], random: &mut Rng) {
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..bytes.len());
        let (old, from) = (bytes[at], random.usize(..bytes.len()));
        let new = match random.u32(..8) {
            0 => vec![0xff, 0xff, 0xff, 0xff, 0x0f],
            1 => vec![0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x01],
            2 => vec![0],
            3 => vec![old.wrapping_add(1)],
            4 => vec![old.wrapping_sub(1)],
            5 => bytes[from..].iter().take(12).copied().collect(),
            _ => vec![old ^ 1 << random.u32(..8)],
        };
        let rest = &mut bytes[at..];
        if random.bool() {
            // In place of one byte, so that the fields after it stay whole.
            rest.rotate_right((new.len() - 1).min(rest.len()));
        }
        rest.iter_mut().zip(new).for_each(|(byte, new)| *byte = new);
    }
}
