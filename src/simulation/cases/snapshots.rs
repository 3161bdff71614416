//! The schedule of snapshots, under clocks that are right and wrong.

use std::time::Duration;

use super::{Features, World, with_features};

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
