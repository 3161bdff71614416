//! Chooses the member that a shard is rebuilt on, or moved to.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use crate::code::ShardIndex;
use crate::member::MemberId;
use crate::pool::{Depth, MemberState, Members, Placement, Pool, Role, Segment, ShardSet, State};

/// With room for fewer shards than this, a member is not chosen for being idle.
const ROOMY: u64 = 32;

pub type Target = (ShardIndex, Arc<MemberState>);

/// A target for each of `shards` that has one now: its own member if that takes writes, and
/// another if its own is leaving or has been out of service for `offline_limit`.
pub fn choose(
    pool: &Pool,
    segment: &Segment,
    shards: ShardSet,
    offline_limit: Duration,
) -> Vec<Target> {
    choose_by(pool, segment, shards, offline_limit, |_| 0)
}

/// The same. Where there is a choice, it takes a member with the lowest `rank`.
pub fn choose_by(
    pool: &Pool,
    segment: &Segment,
    shards: ShardSet,
    offline_limit: Duration,
    rank: impl Fn(MemberId) -> usize,
) -> Vec<Target> {
    let (members, now) = (pool.members(), pool.clock().steady());
    let placement = Placement::of(members.clone());
    let is_given_up = |member: &MemberState| {
        member.role != Role::Active
            || member.state() == State::Failing
            || now.saturating_sub(member.since) >= offline_limit
    };
    let mut holders: Vec<MemberId> = segment.placement().map(|(_, member)| member).collect();
    let mut targets = Vec::new();
    for index in shards.iter() {
        let elsewhere = || spare(&members, segment, &holders, index, &rank);
        let is_free = |member: &&Arc<MemberState>| is_free(segment, &holders, member.id);
        let target = match members.get(segment.member(index)) {
            _ if placement.finds_no_room(segment, index) => elsewhere(),
            Some(own) if own.takes_shards() => Some(own.clone()),
            Some(own) => match replacement(&members, own).filter(is_free) {
                Some(replacement) => replacement.takes_shards().then(|| replacement.clone()),
                None if is_given_up(own) => elsewhere(),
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

/// Whether a member has no shard of the segment, neither now nor among the planned `holders`.
/// One that is to give its shard away keeps it if that fails.
pub fn is_free(segment: &Segment, holders: &[MemberId], member: MemberId) -> bool {
    !holders.contains(&member) && segment.index_on(member).is_none()
}

/// Those of `shards` that have no target now.
pub fn unplaced(
    pool: &Pool,
    segment: &Segment,
    shards: ShardSet,
    offline_limit: Duration,
) -> ShardSet {
    shards - choose(pool, segment, shards, offline_limit).iter().map(|(index, _)| *index).collect()
}

/// Where a member's shards are rebuilt if it has a place: on its replacement, or on itself.
pub fn usual(members: &Members, id: MemberId) -> MemberId {
    members.get(id).and_then(|old| replacement(members, old)).map_or(id, |new| new.id)
}

fn replacement<'a>(members: &'a Members, old: &MemberState) -> Option<&'a Arc<MemberState>> {
    let Role::Leaving { replacement: Some(id) } = old.role else { return None };
    members.get(id).filter(|replacement| replacement.role == Role::Active)
}

/// The member with the most room that has no shard of the segment, on a host and device that have few.
fn spare(
    members: &Arc<Members>,
    segment: &Segment,
    holders: &[MemberId],
    index: ShardIndex,
    rank: impl Fn(MemberId) -> usize,
) -> Option<Arc<MemberState>> {
    let (placement, mut takers) = (Placement::of(members.clone()), members.takers());
    takers.retain(|it| {
        is_free(segment, holders, it.id)
            && placement.spare_bytes(it) >= segment.layout().shard_bytes()
    });
    takers.into_iter().max_by_key(|it| {
        let is_apart = placement.keeps_apart(segment.code(), holders, index, it);
        // The figure does not count the shards that are under way.
        let spare = placement.spare_bytes(it);
        (
            is_apart,
            (spare >= ROOMY * segment.layout().shard_bytes()).then(|| Reverse(rank(it.id))),
            spare,
        )
    })
}

/// The targets that are not where the segment's record has those shards.
pub fn moves(segment: &Segment, targets: &[Target]) -> Vec<(ShardIndex, MemberId)> {
    let moves = targets.iter().map(|(index, member)| (*index, member.id));
    moves.filter(|&(index, id)| segment.member(index) != id).collect()
}

/// Records that these shards are now durable on their targets.
pub fn record(pool: &Pool, segment: &Arc<Segment>, stored: &[Target]) {
    let moves = moves(segment, stored);
    if segment.packing().encrypted.is_some() && !stored.is_empty() {
        pool.catalog.note_unproved(segment.id(), pool.clock().steady());
    }
    for (index, _) in stored.iter().filter(|(index, member)| segment.member(*index) == member.id) {
        pool.catalog.rewritten(segment, *index);
    }
    if !moves.is_empty() {
        // If the segment has died meanwhile, the new shards are garbage and get collected.
        pool.catalog.replace(segment, pool.io.relocate(segment, &moves));
        // The shares are now off: a member that was given up may return, or a replacement be larger.
        pool.roots.set_rebalance(true);
        // Their free space decides where the next shard goes.
        stored.iter().for_each(|(_, member)| pool.prober.probe_one(member.id, Depth::Quick));
    }
}
