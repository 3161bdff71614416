//! Hands segments to the workers of a repair so that all disks are busy, and none is swamped.

use std::collections::BTreeMap;

use parking_lot::{Condvar, Mutex};

use super::{Policy, targets};
use crate::member::{MemberId, SegmentId};
use crate::pool::Pool;

/// The shards that one newcomer takes at once: some are read or written while others are synced.
pub const DEPTH: usize = 6;

/// How many of the next segments are looked through for one whose newcomers have less to do.
const CHOICE: usize = 64;

/// A segment that is due, with how many more shards it can lose.
pub type Due = (usize, SegmentId);

pub struct Schedule<'a> {
    pool: &'a Pool,
    policy: &'a Policy,
    state: Mutex<State>,
    freed: Condvar,
}

#[derive(Default)]
struct State {
    /// The most urgent last.
    queue: Vec<Due>,
    /// The shards that each member is reading or writing.
    load: BTreeMap<MemberId, usize>,
    writing: BTreeMap<MemberId, usize>,
}

/// One segment's repair. Its members count as busy until it is dropped.
pub struct Assignment<'a> {
    schedule: &'a Schedule<'a>,
    pub segment: SegmentId,
    /// The newcomers, and then the helpers.
    pub members: Vec<MemberId>,
    newcomers: usize,
}

impl<'a> Schedule<'a> {
    pub fn new(pool: &'a Pool, policy: &'a Policy, queue: Vec<Due>) -> Self {
        let state = Mutex::new(State { queue, ..State::default() });
        Self { pool, policy, state, freed: Condvar::new() }
    }

    /// Waits while the newcomers of all the next segments have enough to do.
    pub fn next(&self) -> Option<Assignment<'_>> {
        let mut state = self.state.lock();
        loop {
            let &(margin, _) = state.queue.last()?;
            let next = state.queue.iter().enumerate().rev().take(CHOICE);
            let alike = next.take_while(|(_, due)| due.0 == margin);
            let (at, _) = alike.min_by_key(|(_, due)| self.busiest_in_place(&state, due.1))?;
            let segment = state.queue[at].1;
            let (newcomers, helpers) = self.choose_members(&state, segment);
            if newcomers.iter().any(|id| count(&state.writing, id) >= DEPTH) {
                self.freed.wait(&mut state);
                continue;
            }
            state.queue.remove(at);
            let members = [&newcomers[..], &helpers].concat();
            members.iter().for_each(|&id| *state.load.entry(id).or_default() += 1);
            newcomers.iter().for_each(|&id| *state.writing.entry(id).or_default() += 1);
            return Some(Assignment {
                schedule: self,
                segment,
                members,
                newcomers: newcomers.len(),
            });
        }
    }

    /// The most shards that a member is writing which lacks one of this segment.
    fn busiest_in_place(&self, state: &State, id: SegmentId) -> usize {
        let Some(segment) = self.pool.catalog.get(id) else { return 0 };
        let members = self.pool.members();
        let lacking = members.lacking(&segment).iter();
        let holders = lacking.map(|index| targets::usual(&members, segment.member(index)));
        holders.map(|id| count(&state.writing, &id)).max().unwrap_or(0)
    }

    /// The newcomers and helpers that have the least to do.
    fn choose_members(&self, state: &State, id: SegmentId) -> (Vec<MemberId>, Vec<MemberId>) {
        let Some(segment) = self.pool.catalog.get(id) else { return Default::default() };
        let (lacking, load) = (self.pool.members().lacking(&segment), |id| count(&state.load, &id));
        let targets =
            targets::choose_by(self.pool, &segment, lacking, self.policy.offline_limit, load);
        let sound = segment.placement().filter(|(index, _)| !lacking.contains(*index));
        let mut helpers: Vec<_> = sound.map(|(_, member)| member).collect();
        helpers.sort_by_key(|&member| load(member));
        helpers.truncate(segment.code().data());
        (targets.iter().map(|(_, member)| member.id).collect(), helpers)
    }
}

impl Drop for Assignment<'_> {
    fn drop(&mut self) {
        let state = &mut *self.schedule.state.lock();
        let newcomers = &self.members[..self.newcomers];
        for (counts, members) in
            [(&mut state.load, &*self.members), (&mut state.writing, newcomers)]
        {
            members.iter().for_each(|&id| *counts.entry(id).or_default() -= 1);
        }
        self.schedule.freed.notify_all();
    }
}

fn count(counts: &BTreeMap<MemberId, usize>, id: &MemberId) -> usize {
    counts.get(id).copied().unwrap_or(0)
}
