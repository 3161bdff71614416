//! A mount that needs room for its first root deletes all that it safely can, and no more.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::time::Duration;

use super::{Fault, World, has, in_a_world, shards};
use crate::code::Code;
use crate::pool::{Error, Opened, Pool, Result, Settings};
use crate::store::Store;

/// Recovers as far as a mount does that finds the volume full. It returns how many shards disk 1 lost.
fn sweep(world: &World<'_>, mut opened: Opened) -> Result<usize> {
    let (point, before) = (opened.point.clone(), shards(world, 1).len());
    assert!(opened.doubt.replace(Error::ReadOnly).is_none());
    let (store, _) = Store::open(opened, world.options.limits, crate::fs::SCHEMA)?;
    store.pool().claim(&point);
    let swept = store.pool().collect_after_crash(&point);
    let lost = before - shards(world, 1).len();
    assert!(swept.is_ok() || lost == 0);
    swept.map(|()| lost)
}

fn root(world: &World<'_>, disk: usize) -> (OsString, Vec<u8>) {
    world.disks[disk].objects().remove_entry(OsStr::new("root")).unwrap()
}

/// The power failed while a root was written, and only disk 0 has it.
fn with_a_torn_root(case: impl FnOnce(&mut World<'_>)) {
    in_a_world(2, 1, |world| {
        let (name, root) = root(world, 1);
        world.put("file", 100).unwrap();
        world.fs().store().checkpoint().unwrap();
        world.disks[1..3].iter().for_each(|disk| disk.tamper(&name, Some(root.clone())));
        case(world);
    });
}

#[test]
fn a_root_that_has_not_been_read_keeps_its_tree() {
    for returns in [false, true] {
        with_a_torn_root(|world| {
            world.unplug(&[0]);
            let opened = world.open_again();
            if returns {
                world.unplug(&[]);
            }
            assert!(sweep(world, opened).is_err());
            world.unplug(&[]);
            assert!(has(&world.mount_again(), "file").unwrap());
        });
    }
}

#[test]
fn nothing_goes_while_an_older_root_could_still_count() {
    with_a_torn_root(|world| {
        let opened = world.open_again();
        assert!(sweep(world, opened).is_err());
    });
}

#[test]
fn a_rotten_or_foreign_root_holds_nothing_up() {
    let mut marks = BTreeMap::new();
    let mut other = World::new(2, Code::new(2, 1).ok(), &mut marks);
    other.clock.advance(Duration::from_hours(1));
    other.reopen().unwrap();
    for (name, bytes) in [root(&other, 0), ("root".into(), b"rotten".to_vec())] {
        with_a_torn_root(|world| {
            world.disks[0].tamper(&name, Some(bytes));
            let opened = world.open_again();
            assert!(sweep(world, opened).unwrap() > 0);
            assert!(!world.mount_again().pool().roots.is_read_only());
        });
    }
}

#[test]
fn a_member_that_is_lost_or_given_up_does_not_keep_a_volume_full() {
    for wiped in [false, true] {
        with_a_torn_root(|world| {
            if wiped {
                world.disks[0].wipe()
            } else {
                world.unplug(&[0])
            }
            let settings = Settings { accept_rollback: !wiped, ..world.settings() };
            let opened = Pool::open(settings, &world.addresses()).unwrap();
            assert!(sweep(world, opened).unwrap() > 0);
            assert!(has(&world.mount_again(), "file").unwrap());
        });
    }
}

#[test]
fn a_journal_that_has_not_been_read_keeps_its_segments() {
    in_a_world(2, 1, |world| {
        world.put("file", 100).unwrap();
        let opened = world.open_again();
        world.disks[0].set_fault(Some(Fault::BadJournal));
        let error = sweep(world, opened).unwrap_err();
        assert!(error.to_string().contains("away or behind"), "{error}");
    });
}

#[test]
fn an_older_tree_goes_once_a_record_proves_that_the_root_was_acknowledged() {
    for journaled in [false, true] {
        in_a_world(2, 1, |world| {
            world.put("old", 100).unwrap();
            world.fs().store().checkpoint().unwrap();
            world.put("new", 100).unwrap();
            world.fs().store().checkpoint().unwrap();
            if journaled {
                world.put("newest", 100).unwrap();
            }
            let opened = world.open_again();
            assert_eq!(sweep(world, opened).unwrap() > 0, journaled);
            assert!(has(&world.mount_again(), "old").unwrap());
        });
    }
}
