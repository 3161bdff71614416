//! Cases that random steps do not reach.

use std::collections::BTreeMap;
use std::ffi::OsString;

use super::world::World;
use crate::code::Code;
use crate::member::envelope;
use crate::member::shard::{Coding, FRAME, HEADER};

type Shards = BTreeMap<OsString, Vec<u8>>;

fn shards(world: &World<'_>, disk: usize) -> Shards {
    let mut objects = world.disks[disk].objects();
    objects.retain(|name, _| name.as_encoded_bytes().ends_with(b".shard"));
    objects
}

/// Damage that passes a block's checksum, as one in 2^32 does. Only the shard's digest can tell.
fn forge(world: &World<'_>, disk: usize) {
    for (name, mut bytes) in shards(world, disk) {
        let ((coding, index), _) = envelope::unwrap::<(Coding, _)>(b"MENDSHRD", &bytes).unwrap();
        let frame = &mut bytes[HEADER..][..FRAME];
        frame[9] ^= 1;
        coding.shard(index).stamp(0, frame);
        world.disks[disk].tamper(&name, Some(bytes));
    }
}

#[test]
fn a_forged_block_never_spreads_and_a_scrub_mends_it() {
    for forged in 1..6 {
        let mut marks = BTreeMap::new();
        let mut world = World::new(1, Code::new(4, 2).ok(), &mut marks);
        (0..60).for_each(|_| world.use_files().unwrap());
        world.fs().store().checkpoint().unwrap();
        world.volume().pool().sweep();
        let sound: Vec<Shards> = (0..6).map(|disk| shards(&world, disk)).collect();
        let is_sound = |disk: usize| {
            let is_as_before = |(name, bytes): (&OsString, &Vec<u8>)| {
                sound[disk].get(name).is_none_or(|sound| sound == bytes)
            };
            shards(&world, disk).iter().all(is_as_before)
        };

        forge(&world, forged);
        assert!(!is_sound(forged));
        world.disks[0].wipe();
        world.volume().repair(None).unwrap();
        assert!(is_sound(0), "the forgery on disk {forged} has spread");

        assert_eq!(world.volume().scrub().unwrap().unrecoverable, [""; 0]);
        assert!(is_sound(0) && is_sound(forged));
        assert_eq!(world.volume().pool().health().lacking, 0);
    }
}

#[test]
fn a_read_follows_its_segment_off_members_that_leave() {
    let mut marks = BTreeMap::new();
    let mut world = World::new(1, Code::new(2, 1).ok(), &mut marks);
    (0..60).for_each(|_| world.use_files().unwrap());
    world.fs().store().checkpoint().unwrap();
    let (volume, pool) = (world.volume(), world.volume().pool());
    let held = pool.catalog.all().remove(0);
    let read = || {
        let mut bytes = vec![0; held.layout().length()];
        pool.read(&held, 0, &mut bytes).map(|()| bytes).unwrap()
    };
    let before = read();
    let pairs: Vec<_> = (0..3).map(|old| (world.address(old), world.address(old + 3))).collect();
    volume.rearrange(true, |pool| pool.replace(&pairs)).unwrap();
    assert!(shards(&world, 0).is_empty() && read() == before);
}
