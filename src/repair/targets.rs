//! Chooses the member that a shard is rebuilt on, or moved to.

use std::sync::Arc;
use std::time::Duration;

use crate::code::ShardIndex;
use crate::member::MemberId;
use crate::pool::{Pool, Role, Seat, Segment, ShardSet, State};

pub type Target = (ShardIndex, Arc<Seat>);

/// A target for each of `shards` that has one now: its own member if that takes writes, and
/// another if its own is leaving or has been out of service for `offline_limit`.
pub fn choose(
    pool: &Pool,
    segment: &Segment,
    shards: ShardSet,
    offline_limit: Duration,
) -> Vec<Target> {
    let mut holders: Vec<MemberId> = segment.placement().map(|(_, member)| member).collect();
    let mut targets = Vec::new();
    for index in shards.iter() {
        let elsewhere = || spare(pool, segment, &holders, index);
        let target = match pool.seat(segment.member(index)) {
            Some(own) if own.takes_shards() => Some(own),
            Some(own) => match heir(pool, &own).filter(|heir| !holders.contains(&heir.id)) {
                Some(heir) => heir.takes_shards().then_some(heir),
                None if is_given_up(pool, &own, offline_limit) => elsewhere(),
                None => None,
            },
            None => elsewhere(),
        };
        if let Some(target) = target {
            holders[index.get()] = target.id;
            targets.push((index, target));
        }
    }
    targets
}

fn heir(pool: &Pool, seat: &Seat) -> Option<Arc<Seat>> {
    let Role::Leaving { heir: Some(heir) } = seat.role() else { return None };
    pool.seat(heir).filter(|heir| heir.role() == Role::Active)
}

/// Whether a member that takes no shards is not worth waiting for.
fn is_given_up(pool: &Pool, seat: &Seat, offline_limit: Duration) -> bool {
    seat.role() != Role::Active
        || seat.state() == State::Failing
        || pool.clock().steady().saturating_sub(seat.since()) >= offline_limit
}

/// The member with the most room that has no shard of the segment, on a host and device that have few.
fn spare(
    pool: &Pool,
    segment: &Segment,
    holders: &[MemberId],
    index: ShardIndex,
) -> Option<Arc<Seat>> {
    let mut seats = pool.takers();
    seats.retain(|seat| {
        !holders.contains(&seat.id) && pool.spare_bytes(seat) >= segment.layout().shard_bytes()
    });
    seats.into_iter().max_by_key(|seat| {
        (pool.keeps_apart(segment.code(), holders, index, seat), pool.spare_bytes(seat))
    })
}

/// The targets that are not where the segment's record has those shards.
pub fn moves<'a>(
    segment: &Segment,
    targets: impl IntoIterator<Item = &'a Target>,
) -> Vec<(ShardIndex, MemberId)> {
    let moves = targets.into_iter().map(|(index, seat)| (*index, seat.id));
    moves.filter(|&(index, member)| segment.member(index) != member).collect()
}

/// Records that these shards are now durable on their targets.
pub fn record(pool: &Pool, segment: &Arc<Segment>, stored: &[Target]) {
    let moves = moves(segment, stored);
    for (index, _) in stored.iter().filter(|(index, seat)| segment.member(*index) == seat.id) {
        pool.rewritten(segment, *index);
    }
    if !moves.is_empty() {
        // If the segment has died meanwhile, the new shards are garbage and get swept.
        pool.catalog.replace(segment, pool.relocate(segment, &moves));
        // The shares are now off: a member that was given up may return, or an heir be larger.
        pool.chores.lock().rebalance = true;
        // Their free space decides where the next shard goes.
        stored.iter().for_each(|(_, seat)| pool.look_at(seat, false));
    }
}
