//! A mount never goes on from an older state than the one that was acknowledged.

use super::{Fault, Volume, has, in_a_world};
use crate::pool::{Depth, Error, Opened};

#[test]
fn a_mount_gives_up_if_another_has_written_since_it_read() {
    for checkpoint in [false, true] {
        in_a_world(4, 2, |world| {
            let late = world.open_again();
            world.put("meanwhile", 100).unwrap();
            if checkpoint {
                world.fs().store().checkpoint().unwrap();
            }
            let error = Volume::open(late, world.options).err().unwrap();
            assert!(matches!(error, crate::fs::Error::Storage(Error::Overtaken)), "{error}");
            assert!(has(&world.mount_again(), "meanwhile").unwrap());
        });
    }
}

#[test]
fn members_that_return_between_two_tries_are_asked_for_their_roots() {
    for away_at_first in [&[][..], &[1]] {
        in_a_world(2, 1, |world| {
            world.unplug(away_at_first);
            let Opened { pool, point, doubt: None, .. } = world.open_again() else { panic!() };
            world.unplug(&[0]);
            world.put("meanwhile", 100).unwrap();
            world.checkpoint();

            world.unplug(&[1, 2]);
            pool.claim(&point);
            assert!(matches!(pool.check_sole_writer(&point), Err(Error::Unavailable { .. })));
            world.unplug(&[2]);
            pool.prober.probe(Depth::Quick);
            assert!(matches!(pool.check_sole_writer(&point), Err(Error::Overtaken)));
        });
    }
}

#[test]
fn a_mount_that_claims_only_half_of_a_mirror_does_not_write() {
    in_a_world(2, 2, |world| {
        let opened = world.open_again();
        world.unplug(&[2, 3]);
        assert!(Volume::open(opened, world.options).unwrap().pool().roots.is_read_only());
    });
}

#[test]
fn a_member_that_leaves_during_a_mount_does_not_deny_its_journal() {
    in_a_world(2, 1, |world| {
        world.unplug(&[2]);
        world.volume().pool().prober.probe(Depth::Quick);
        world.checkpoint();
        world.put("journaled", 100).unwrap();
        world.unplug(&[]);
        world.disks[1].set_fault(Some(Fault::Leaving));
        assert!(world.mount_again().pool().roots.is_read_only());
        world.unplug(&[]);
        assert!(has(&world.mount_again(), "journaled").unwrap());
    });
}

#[test]
fn members_that_were_replaced_lead_to_their_replacements() {
    in_a_world(1, 1, |world| {
        world.unplug(&[1]);
        world.put("newer", 100).unwrap();
        for pair in [(1, 2), (0, 3)] {
            world.volume().rearrange(true, |pool| world.replace(pool, &[pair])).unwrap();
        }
        world.unplug(&[]);
        assert!(has(&world.mount_again(), "newer").unwrap());
    });
}

#[test]
fn a_sync_does_not_rest_on_members_that_no_root_lists() {
    in_a_world(2, 1, |world| {
        world.replace(world.volume().pool(), &[(0, 3), (1, 4), (2, 5)]).unwrap();
        world.put("sealed", 20_000).unwrap();
        assert!(has(&world.mount_again(), "sealed").unwrap());
    });
}

#[test]
fn changes_are_refused_while_checkpoints_fail() {
    in_a_world(2, 1, |world| {
        world.replace(world.volume().pool(), &[(0, 3), (1, 4), (2, 5)]).unwrap();
        // Enough members take writes, but too few of those that the last root lists.
        world.unplug(&[0, 1]);
        assert!(world.fs().store().checkpoint().is_err());
        assert!(world.put("refused", 100).is_err());

        world.end_faults();
        world.volume().pool().prober.probe(Depth::Quick);
        world.put("taken", 100).unwrap();
        assert!(has(world.volume(), "refused").is_err());
    });
}
