//! A good shard is never given up, and a bad one never spreads.

use std::ffi::OsString;
use std::time::Duration;

use super::{World, contents, has, in_a_world, shards};
use crate::member::envelope;
use crate::member::shard::{Coding, FRAME, HEADER};
use crate::pool::Depth;

/// A disk's shard of the first segment with data, given that the tree's first one has died.
fn oldest(world: &World<'_>, disk: usize) -> (OsString, Vec<u8>) {
    shards(world, disk).pop_first().unwrap()
}

/// Damage that passes a block's checksum, as one in 2^32 does. Only the shard's digest can tell.
fn forge(world: &World<'_>, disk: usize) {
    let (name, mut bytes) = oldest(world, disk);
    let ((coding, index), _) = envelope::unwrap::<(Coding, _)>(b"MENDSHRD", &bytes).unwrap();
    let frame = &mut bytes[HEADER..][..FRAME];
    frame[9] ^= 1;
    coding.shard(index).stamp(0, frame);
    world.disks[disk].tamper(&name, Some(bytes));
}

fn with_a_file(data: usize, parity: usize, case: impl FnOnce(&mut World<'_>)) {
    in_a_world(data, parity, |world| {
        world.put("file", 30_000).unwrap();
        world.checkpoint();
        case(world);
    });
}

#[test]
fn a_forged_block_never_spreads_and_a_scrub_mends_it() {
    for forged in 1..6 {
        with_a_file(4, 2, |world| {
            let sound = [0, forged].map(|disk| oldest(world, disk));
            forge(world, forged);
            world.disks[0].wipe();
            world.volume().repair(None).unwrap();
            let rebuilt = shards(world, 0).remove(&sound[0].0);
            assert!(rebuilt.is_none_or(|bytes| bytes == sound[0].1), "it spread from {forged}");

            assert_eq!(world.volume().scrub().unwrap().unrecoverable, [""; 0]);
            assert!([0, forged].map(|disk| oldest(world, disk)) == sound);
        });
    }
}

#[test]
fn a_read_follows_its_segment_off_members_that_leave() {
    with_a_file(2, 1, |world| {
        let (volume, pool) = (world.volume(), world.volume().pool());
        let held = pool.catalog.range(..).next().unwrap();
        volume.rearrange(true, |pool| world.replace(pool, &[(0, 3), (1, 4), (2, 5)])).unwrap();
        assert!(shards(world, 0).is_empty());
        let mut bytes = [0; 4];
        pool.io.read(&held, 0, &mut bytes).unwrap();
        assert_eq!(&bytes, b"file");
    });
}

/// Exactly these disks are away, and the volume has done what follows from that.
fn settle(world: &World<'_>, away: &[usize]) {
    let pool = world.volume().pool();
    world.unplug(away);
    pool.prober.probe(Depth::Quick);
    pool.prober.probe(Depth::Full);
    pool.io.collect_garbage();
}

/// Disk 0 of a 2+1 volume stays away until disk 3 has its shards.
fn give_up_the_first(world: &World<'_>) {
    world.volume().pool().add(&[world.address(3)], false).unwrap();
    settle(world, &[0]);
    world.clock.advance(Duration::from_hours(2));
    assert!(world.volume().repair(None).unwrap().rebuilt_shards > 0);
}

fn reads_its_first_segment(world: &World<'_>) -> bool {
    let (pool, mut bytes) = (world.volume().pool(), [0; 30_000]);
    pool.io.read(&pool.catalog.range(..).next().unwrap(), 0, &mut bytes).is_ok()
        && bytes[..] == contents("file", 30_000)
}

#[test]
fn a_member_that_was_given_up_returns_with_the_shard_that_is_needed() {
    for returns_first in [false, true] {
        with_a_file(2, 1, |world| {
            give_up_the_first(world);
            settle(world, &[0, 3]);
            if returns_first {
                settle(world, &[3]);
            }
            settle(world, &[1, 3]);
            assert!(reads_its_first_segment(world));
        });
    }
}

#[test]
fn a_bad_old_copy_gives_way_to_the_newer_one_for_good() {
    with_a_file(2, 1, |world| {
        let (name, mut bytes) = oldest(world, 0);
        give_up_the_first(world);
        bytes[HEADER] ^= 1;
        world.disks[0].tamper(&name, Some(bytes));
        settle(world, &[0, 3]);
        settle(world, &[1, 3]);
        assert!(!reads_its_first_segment(world));
        for _ in 0..2 {
            settle(world, &[1]);
            assert!(reads_its_first_segment(world));
        }
    });
}

#[test]
fn one_lost_segment_does_not_hold_up_the_repair_of_a_member() {
    with_a_file(4, 2, |world| {
        world.put("other", 30_000).unwrap();
        (0..2).for_each(|disk| world.disks[disk].tamper(&oldest(world, disk).0, None));
        world.disks[2].wipe();
        assert_eq!(world.volume().repair(None).unwrap().unrecoverable.len(), 1);

        world.unplug(&[3, 4]);
        assert!(has(world.volume(), "other").unwrap());
    });
}

/// It may only seem to be missing, and have the very block that its partial copy would lack.
#[test]
fn a_shard_that_could_not_be_read_is_not_replaced_by_part_of_itself() {
    with_a_file(2, 1, |world| {
        let ((missing, _), (damaged, mut bytes)) = (oldest(world, 0), oldest(world, 1));
        world.disks[0].tamper(&missing, None);
        bytes[HEADER] ^= 1;
        world.disks[1].tamper(&damaged, Some(bytes));
        assert_eq!(world.volume().repair(None).unwrap().unrecoverable.len(), 1);
        assert!(!shards(world, 0).contains_key(&missing));
    });
}
