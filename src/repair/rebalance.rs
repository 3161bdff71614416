//! Decides which shards should move so that every member holds its share.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::targets::Target;
use crate::member::MemberId;
use crate::pool::{Pool, Seat, Segment};

pub struct Balance {
    /// The bytes that each member holds beyond its share; negative if it has less.
    excess: BTreeMap<MemberId, (Arc<Seat>, f64)>,
}

impl Balance {
    pub fn new(pool: &Pool) -> Self {
        let (seats, stored) = (pool.takers(), pool.stored_bytes());
        let height: u64 =
            pool.catalog.all().iter().map(|segment| segment.layout().shard_bytes()).sum();
        let shares = pool.ideal_spread(pool.code(), &seats).shares();
        let excess = |(seat, share): (Arc<Seat>, f64)| {
            let excess = stored.get(&seat.id).copied().unwrap_or(0) as f64 - share * height as f64;
            (seat.id, (seat, excess))
        };
        Self { excess: seats.into_iter().zip(shares).map(excess).collect() }
    }

    /// The moves within one segment that bring both ends nearer to their shares. They count as made.
    pub fn plan(&mut self, pool: &Pool, segment: &Segment) -> Vec<Target> {
        let size = segment.layout().shard_bytes() as f64;
        let mut holders: Vec<MemberId> = segment.placement().map(|(_, member)| member).collect();
        let mut targets = Vec::new();
        loop {
            let givers =
                segment.placement().filter(|&(index, member)| holders[index.get()] == member);
            let givers = givers
                .filter_map(|(index, member)| Some((index, member, self.excess.get(&member)?.1)))
                .filter(|giver| giver.2 > 0.0);
            let pairs = givers.flat_map(|giver| {
                let takers = self.excess.values().filter(|(seat, excess)| {
                    *excess < -size / 2.0
                        && !holders.contains(&seat.id)
                        && segment.index_on(seat.id).is_none()
                });
                takers.map(move |(seat, excess)| (giver.2 - excess, giver, seat))
            });
            let allowed = pairs.filter(|&(gap, giver, seat)| {
                gap > 1.25 * size && pool.keeps_apart(segment.code(), &holders, giver.0, seat)
            });
            let Some((_, (index, giver, _), taker)) = allowed.max_by(|a, b| a.0.total_cmp(&b.0))
            else {
                return targets;
            };
            let taker = taker.clone();
            self.excess.entry(giver).and_modify(|(_, excess)| *excess -= size);
            self.excess.entry(taker.id).and_modify(|(_, excess)| *excess += size);
            holders[index.get()] = taker.id;
            targets.push((index, taker));
        }
    }
}
