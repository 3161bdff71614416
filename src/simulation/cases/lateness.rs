//! Members that are slow or hang, and calls that must not wait for them.

use std::time::Duration;

use super::{Fault, World, has, in_a_world, shards};
use crate::fs::{Allocation, Ino};
use crate::member::queue::DEADLINE;
use crate::pool::{Depth, Error, Pool, Settings, State};
use crate::system::clock::Clock;

const MINUTES: Duration = Duration::from_secs(600);

impl World<'_> {
    fn time<T>(&self, work: impl FnOnce() -> T) -> Duration {
        let started = self.clock.steady();
        work();
        self.clock.steady() - started
    }

    fn online(&self) -> usize {
        self.volume().pool().members().count(State::Online)
    }
}

#[test]
fn members_that_hang_delay_one_write_and_no_more() {
    for hung in [&[1][..], &[1, 4]] {
        in_a_world(4, 2, |world| {
            world.put("before", 100).unwrap();
            hung.iter().for_each(|&disk| world.delays.set_slow(disk, Some(MINUTES)));
            let first = world.time(|| world.put("first", 30_000).unwrap());
            assert!((DEADLINE..Duration::from_secs(30)).contains(&first), "{first:?}");
            assert_eq!(world.time(|| world.put("second", 30_000).unwrap()), Duration::ZERO);
            assert_eq!(world.online(), 6 - hung.len());

            // What was stuck lands now, after newer roots.
            world.checkpoint();
            hung.iter().for_each(|&disk| world.delays.set_slow(disk, None));
            world.heal().unwrap();
            world.unplug(&[0, 2]);
            assert!(has(&world.mount_again(), "second").unwrap());
        });
    }
}

#[test]
fn a_late_read_is_raced_by_a_decode() {
    for slow in 0..6 {
        in_a_world(4, 2, |world| {
            world.put("file", 100_000).unwrap();
            let cold = world.mount_again();
            world.delays.set_slow(slow, Some(MINUTES));
            let took = world.time(|| assert!(has(&cold, "file").unwrap()));
            assert!(took <= Duration::from_secs(1), "{took:?}");
        });
    }
}

#[test]
fn members_that_are_all_slow_at_once_are_waited_for() {
    in_a_world(4, 2, |world| {
        world.put("first", 100).unwrap();
        (0..6).for_each(|disk| {
            world.delays.set_slow(disk, Some(MINUTES + DEADLINE / 10 * disk as u32))
        });
        world.put("second", 100).unwrap();
        assert_eq!(world.online(), 6);
    });
}

#[test]
fn a_sync_during_a_checkpoint_does_not_wait_for_it_and_outlasts_it() {
    for phases in 1..3 {
        in_a_world(2, 1, |world| {
            world.put("before", 100).unwrap();
            world.clock.advance(MINUTES);
            let store = world.fs().store();
            (0..phases).for_each(|_| assert!(store.advance_checkpoint().unwrap()));
            world.put("during", 100).unwrap();
            assert!(store.is_checkpointing());
            while store.advance_checkpoint().unwrap() {}
            world.volume().pool().io.collect_garbage();
            let again = world.mount_again();
            assert!(has(&again, "before").unwrap() && has(&again, "during").unwrap());
        });
    }
}

#[test]
fn a_segment_that_died_unsealed_does_not_pass_its_id_on_to_the_next_tree() {
    in_a_world(2, 1, |world| {
        world.put("before", 100).unwrap();
        world.checkpoint();
        world.put("scratch", 0).unwrap();
        let (file, _) = world.fs().lookup(Ino::ROOT, b"scratch").unwrap();
        world.fs().write(file, 0, &[1; 100], false).unwrap();
        world.fs().allocate(file, 0, 100, Allocation::Zero, true, false).unwrap();
        world.clock.advance(MINUTES);
        (0..2).for_each(|_| assert!(world.fs().store().advance_checkpoint().unwrap()));
        world.fs().sync().unwrap();

        world.restart();
        assert!(world.fs().store().is_writer());
        world.volume().pool().io.collect_garbage();
        world.restart();
        assert!(has(world.volume(), "before").unwrap());
    });
}

/// The checkpoint has written its tree, and a sync has come since its cut.
fn with_changes_to_carry(case: impl FnOnce(&mut World<'_>)) {
    in_a_world(2, 1, |world| {
        world.put("before", 100).unwrap();
        world.clock.advance(MINUTES);
        (0..2).for_each(|_| assert!(world.fs().store().advance_checkpoint().unwrap()));
        world.put("during", 100).unwrap();
        case(world);
    });
}

#[test]
fn a_tree_whose_changes_cannot_be_carried_gives_its_room_back() {
    with_changes_to_carry(|world| {
        world.volume().pool().io.collect_garbage();
        let before = shards(world, 1).len();
        world.disks[0].set_fault(Some(Fault::Full));
        assert!(world.fs().store().advance_checkpoint().unwrap());
        world.volume().pool().io.collect_garbage();
        assert!(shards(world, 1).len() < before);
        world.checkpoint();
        assert!(has(&world.mount_again(), "during").unwrap());
    });
}

#[test]
fn a_carried_record_that_has_rotted_is_not_taken_for_one_that_never_counted() {
    with_changes_to_carry(|world| {
        assert!(!world.fs().store().advance_checkpoint().unwrap());
        for disk in &world.disks[..2] {
            let mut names = disk.objects().into_keys();
            let newest = names.rfind(|name| name.as_encoded_bytes().ends_with(b".journal"));
            disk.tamper(&newest.unwrap(), Some(vec![0; 4096]));
        }
        assert!(world.open_again().doubt.is_some());
    });
}

#[test]
fn a_rollback_passes_no_member_that_is_locked() {
    in_a_world(2, 2, |world| {
        world.disks[0].set_locked(true);
        assert!(world.open_again().doubt.is_none());
        let settings = Settings { accept_rollback: true, ..world.settings() };
        assert!(matches!(Pool::open(settings, &world.addresses()), Err(Error::Member { .. })));
    });
}

#[test]
fn a_write_that_fails_late_does_not_hide_a_loss() {
    in_a_world(2, 1, |world| {
        let pool = world.volume().pool();
        let seen = pool.members().all()[0].clone();
        world.disks[0].wipe();
        pool.prober.probe(Depth::Quick);
        pool.membership.write_failed(&seen, crate::member::Error::Missing);
        assert_eq!(pool.members().count(State::Lost), 1);
    });
}
