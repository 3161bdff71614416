//! The schedule of snapshots, under clocks that are right and wrong; and the records of their nodes.

use std::time::Duration;

use super::super::model::Model;
use super::{Features, World, with_features};
use crate::fs::Ino;
use crate::pool::SegmentClass;
use crate::store::Limits;

impl World<'_> {
    fn names_after(&mut self, time: Duration) -> Vec<String> {
        self.clock.advance(time);
        self.run_jobs();
        self.volume().list_snapshots().into_iter().map(|snapshot| snapshot.name).collect()
    }
}

#[test]
fn the_schedule_keeps_its_counts_and_a_wrong_clock_costs_one_snapshot() {
    with_features(Features::default(), |world| {
        let (hour, persons) = (Duration::from_hours(1), "hourly-2000-01-01-000000");
        world.fs().take_snapshot(Some(persons), None).unwrap();
        world.volume().set(&[("snapshots".into(), "hourly:3,daily:2".into())]).unwrap();
        let mut names = (0..50).map(|_| world.names_after(hour)).last().unwrap();
        let count = |prefix| names.iter().filter(|name| name.starts_with(prefix)).count();
        assert_eq!((count("hourly-202"), count("daily"), &*names[0]), (3, 2, persons));
        assert_eq!(world.names_after(Duration::from_secs(5)), names);

        let mut lost_after = |world: &mut World<'_>, time| {
            let before = std::mem::replace(&mut names, world.names_after(time));
            assert_eq!((names.len(), &*names[0]), (6, persons));
            before.iter().filter(|name| !names.contains(name)).count()
        };
        assert_eq!(lost_after(world, hour * 24 * 3650), 2);
        for _ in 0..5 {
            (0..1000).for_each(|_| world.clock.set_back());
            assert_eq!(lost_after(world, Duration::from_secs(5)), 0);
        }
        // Snapshots that now lie in the future do not hold up new ones.
        assert_eq!(lost_after(world, hour), 1);

        world.volume().set(&[("snapshots".into(), "off".into())]).unwrap();
        assert_eq!(lost_after(world, hour * 100), 0);
    });
}

#[test]
fn nodes_that_move_between_a_tree_and_its_root_are_found_after_a_crash() {
    with_features(Features::default(), |world| {
        world.options.limits = Limits { node_bytes: 256, ..Limits::default() };
        world.reopen().unwrap();
        (0..100).for_each(|number| world.put(&format!("file-{number}"), 0).unwrap());
        let model = Model::of(world.fs()).unwrap();
        world.fs().take_snapshot(Some("kept"), None).unwrap();
        world.put("later", 10).unwrap();
        world.clock.advance(Duration::from_secs(60));
        let (store, pool) = (world.fs().store(), world.fs().pool());
        let nodes: Vec<_> = pool.catalog.select(|it| it.class == SegmentClass::Metadata).collect();
        assert!(store.advance_checkpoint().unwrap() && store.advance_checkpoint().unwrap());
        let in_tree: Vec<_> = store.nodes().into_iter().map(|it| it.0.span.segment).collect();
        let shared = nodes
            .into_iter()
            .filter(|it| in_tree.contains(&it.id()))
            .min_by_key(|it| it.id())
            .unwrap();
        assert!(pool.catalog.replace(&shared, pool.io.recode(&shared).unwrap()));
        assert!(!store.advance_checkpoint().unwrap());

        world.restart();
        (0..100)
            .for_each(|it| world.fs().unlink(Ino::ROOT, format!("file-{it}").as_bytes()).unwrap());
        world.volume().close().unwrap();
        world.restart();
        let mut left = world.fs().store().nodes();
        left.retain(|it| it.0.span.segment == shared.id());
        assert!(left.is_empty(), "the live tree still needs the segment for {left:?}");
        let top = Ino::top_of(world.fs().find_snapshot("kept").unwrap());
        assert!(Model::at(world.fs(), top).unwrap() == model);
    });
}
