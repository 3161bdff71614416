//! No move or repair leaves a member with two shards of one segment.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::{Features, World, has, with_features};
use crate::pool::{Depth, Segment, SegmentClass};
use crate::repair::Job;

impl World<'_> {
    fn data_segments(&self) -> Vec<Arc<Segment>> {
        self.fs().pool().catalog.select(|it| it.class == SegmentClass::Data).collect()
    }

    fn check_shards_are_apart(&self) {
        for segment in self.data_segments() {
            let holders: BTreeSet<_> = segment.placement().map(|(_, member)| member).collect();
            assert_eq!(holders.len(), segment.code().shards());
        }
        self.checkpoint();
        self.fs().pool().prober.probe(Depth::Full);
        self.checkpoint();
        assert!(has(self.volume(), "file").unwrap());
    }
}

#[test]
fn a_plan_to_balance_does_not_outlast_the_records_that_it_was_made_for() {
    with_features(Features::default(), |world| {
        let (volume, pool) = (world.volume(), world.fs().pool());
        world.put("file", 10 * pool.placement().segment_bytes()).unwrap();
        world.checkpoint();
        pool.add(&[world.address(6), world.address(7)], false).unwrap();
        world.checkpoint();
        let (throttle, progress) = (&volume.throttle, &volume.progress);
        let planned =
            Job { pool, throttle, progress, checkpoint: &|| Ok(()) }.balance_after(|| {
                for segment in world.data_segments() {
                    assert!(pool.catalog.replace(&segment, pool.io.recode(&segment).unwrap()));
                }
            });
        assert!(planned.unwrap() > 0);
        world.check_shards_are_apart();
        assert_eq!(volume.scrub().unwrap().damaged_shards, 0);
    });
}

#[test]
fn a_member_takes_no_other_shard_until_its_own_has_gone_elsewhere() {
    with_features(Features::default(), |world| {
        let (volume, pool) = (world.volume(), world.fs().pool());
        volume.rearrange(false, |pool| pool.reshape(pool.code(), true)).unwrap();
        world.put("file", 30_000).unwrap();
        world.checkpoint();
        pool.add(&[world.address(6)], false).unwrap();
        let segment = world.data_segments().remove(0);
        let mut holders = segment.placement().map(|(_, id)| pool.membership.get(id).unwrap());
        let (crowded, gone) = (holders.next().unwrap(), holders.next().unwrap());
        let [wiped, away] = [&crowded, &gone]
            .map(|member| (0..6).find(|&disk| world.address(disk) == member.address).unwrap());
        world.disks[wiped].wipe();
        world.unplug(&[away]);
        pool.prober.probe(Depth::Full);
        world.clock.advance(Duration::from_hours(2));

        let _fills_it = pool.membership.expect_shards(vec![crowded], 1 << 30);
        assert!(volume.repair(None).unwrap().rebuilt_shards > 0);
        world.check_shards_are_apart();
    });
}
