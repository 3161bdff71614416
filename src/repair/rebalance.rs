//! Decides which shards should move so that every member holds its share.
//!
//! Only data counts and moves. To record a move writes new metadata, so moving that might never end.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::targets::{Target, is_free};
use crate::member::MemberId;
use crate::pool::{MemberState, Placement, Pool, Segment, SegmentClass};

/// In shards. Across a gap of just one, a shard would go back and forth for ever.
const LEAST_GAP: f64 = 1.25;

pub struct Balance {
    placement: Placement,
    /// The bytes that each member holds beyond its share; negative if it has less.
    excess: BTreeMap<MemberId, (Arc<MemberState>, f64)>,
    /// No member has a share. Segments get narrower as members fill up, so it is their free space
    /// that should be even, and `excess` is the lack of that.
    levels: bool,
}

impl Balance {
    pub fn new(pool: &Pool) -> Self {
        let (takers, stored) = (pool.members().takers(), pool.catalog.stored_bytes());
        let data = pool.catalog.stored_bytes_of(|class| class == SegmentClass::Data);
        let held = |member: &MemberState| data.get(&member.id).copied().unwrap_or(0) as f64;
        let placement = pool.placement();
        if pool.members().scheme().follows_members {
            let sizes = placement.own_sizes(&takers, &stored);
            let excess = takers
                .into_iter()
                .zip(sizes)
                .map(|(it, size)| (it.id, (it.clone(), held(&it) - size)));
            return Self { placement, excess: excess.collect(), levels: true };
        }
        // Only what these members hold is shared out, not what others have yet to hand over.
        let total: f64 = takers.iter().map(|member| held(member)).sum();
        let shares = placement.ideal_spread(pool.code(), &takers, &stored).shares();
        let height = total / shares.iter().sum::<f64>();
        let excess = |(member, share): (Arc<MemberState>, f64)| {
            let excess = held(&member) - share * height;
            (member.id, (member, excess))
        };
        Self {
            placement,
            excess: takers.into_iter().zip(shares).map(excess).collect(),
            levels: false,
        }
    }

    /// The moves within one segment that bring both ends nearer to their shares. They count as made.
    pub fn plan(&mut self, segment: &Segment) -> Vec<Target> {
        let size = segment.layout().shard_bytes() as f64;
        let mut holders: Vec<MemberId> = segment.placement().map(|(_, member)| member).collect();
        let mut targets = Vec::new();
        while let Some((index, taker)) = self.best_move(segment, &holders, size) {
            self.excess.entry(holders[index.get()]).and_modify(|(_, excess)| *excess -= size);
            self.excess.entry(taker.id).and_modify(|(_, excess)| *excess += size);
            holders[index.get()] = taker.id;
            targets.push((index, taker));
        }
        targets
    }

    /// The move across the widest gap, of a shard that has not moved yet.
    fn best_move(&self, segment: &Segment, holders: &[MemberId], size: f64) -> Option<Target> {
        let mut moves = Vec::new();
        for (index, giver) in segment.placement() {
            let Some(&(_, surplus)) = self.excess.get(&giver) else { continue };
            if (surplus <= 0.0 && !self.levels) || holders[index.get()] != giver {
                continue;
            }
            for (taker, excess) in self.excess.values() {
                let has_room = || self.placement.spare_bytes(taker) as f64 >= size;
                let is_short = self.levels || *excess < -size / 2.0;
                if is_free(segment, holders, taker.id)
                    && is_short
                    && surplus - excess > LEAST_GAP * size
                    && (!self.levels || has_room())
                {
                    moves.push((surplus - excess, index, taker));
                }
            }
        }
        moves.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut moves = moves.into_iter().map(|(_, index, taker)| (index, taker.clone()));
        moves.find(|(index, taker)| {
            self.placement.keeps_apart(segment.code(), holders, *index, taker)
        })
    }
}
