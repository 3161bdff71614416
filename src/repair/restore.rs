//! One repair of the whole volume: makes lost members again, and rebuilds what segments lack.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;

use super::schedule::{DEPTH, Due, Schedule};
use super::{Job, Policy, Report, Task, targets};
use crate::member::MemberId;
use crate::pool::{Depth, Error, MemberState, Members, Result, Role, Segment, State};
use crate::system::in_parallel;

/// The most segments under way, however many members there are. Each takes a dozen threads.
const MOST_WORKERS: usize = 18;

impl Job<'_> {
    /// Goes on until nothing more can be rebuilt. The caller ends the task, once it has kept the report.
    pub fn repair(&self, policy: &Policy) -> Result<Report> {
        self.pool.roots.check_claimed()?;
        let (started, report) =
            (self.pool.clock().steady(), Mutex::new(Report::new(policy.strategy)));
        let mut remade = BTreeSet::new();
        loop {
            let before = (report.lock().rebuilt_shards, remade.len());
            if self.has_new_loss(policy, &remade) {
                self.progress.expect(Task::Repair, self.pool.health().lacking_bytes);
                remade.extend(self.losses());
                self.remake_lost().into_iter().for_each(|error| report.lock().note(error));
            }
            if self.pool.roots.is_dirty() {
                // This retires the journal, which is not repaired, and gives the newcomers a root.
                (self.checkpoint)()?;
            }
            // The next round then takes all the losses together, and sorts the segments again.
            let reach = self.pool.members().reach();
            let is_outdated =
                || self.pool.members().reach() != reach || self.has_new_loss(policy, &remade);
            let queue = self.queue(policy);
            if queue.is_empty() {
                break;
            }
            self.work_through(queue, policy, &is_outdated, &report)?;
            self.pool.prober.probe(Depth::Full);
            (self.checkpoint)()?;
            if before == (report.lock().rebuilt_shards, remade.len()) && !is_outdated() {
                break;
            }
        }
        let mut report = report.into_inner();
        report.seconds = (self.pool.clock().steady() - started).as_secs_f64();
        Ok(report)
    }

    /// Why shards that are due for repair are still lacking, if any are.
    pub fn obstacle(&self, policy: &Policy) -> Option<String> {
        let (pool, members) = (self.pool, self.pool.members());
        let now = pool.clock().steady();
        let is_waited_for = |member: &MemberState| {
            let limit = match member.state() {
                State::Online | State::Failing => return false,
                State::Lost => policy.delay,
                State::Offline | State::Foreign => policy.offline_limit,
            };
            member.role == Role::Active && now.saturating_sub(member.since) < limit
        };
        let find = |segment: &Segment| {
            let lacking = members.lacking(segment);
            if !policy.wants(pool, segment, lacking) {
                return None;
            } else if is_beyond_repair(&members, segment) {
                return Some("some segments have too few sound shards left".into());
            }
            // What has a place to go was lost since the repair ended.
            let unplaced = targets::unplaced(pool, segment, lacking, policy.offline_limit);
            let placement = pool.placement();
            let stuck = unplaced.iter().filter(|&index| !placement.finds_no_room(segment, index));
            let mut holders = stuck.filter_map(|index| members.get(segment.member(index)));
            let member = holders.find(|member| !is_waited_for(member))?;
            Some(format!("{}, and no other member can take its shards", member.describe()))
        };
        match policy.batching {
            None => pool.catalog.groups().iter().find_map(|group| find(&group.sample)),
            Some(_) => {
                pool.catalog.select(|it| !members.lacking(it).is_empty()).find_map(|it| find(&it))
            }
        }
    }

    /// It makes no place anew while too many members are gone to fill it, so that directories which
    /// were only moved aside can be put back.
    fn remake_lost(&self) -> Vec<Error> {
        let pool = self.pool;
        let can_fill = pool.roots.check_claimed().is_ok()
            && (pool.members().check_readable().is_ok() || pool.health().unreadable == 0);
        pool.prober.remake_lost(can_fill)
    }

    /// Each lost member, with the moment of its loss.
    fn losses(&self) -> Vec<(MemberId, Duration)> {
        let members = self.pool.members();
        let lost = members.iter().filter(|it| it.state() == State::Lost && it.role == Role::Active);
        lost.map(|member| (member.id, member.since)).collect()
    }

    /// Whether a member that this repair has not yet made again has been lost for long enough.
    fn has_new_loss(&self, policy: &Policy, remade: &BTreeSet<(MemberId, Duration)>) -> bool {
        let now = self.pool.clock().steady();
        !policy.only_leaving
            && self
                .losses()
                .iter()
                .any(|loss| !remade.contains(loss) && now.saturating_sub(loss.1) >= policy.delay)
    }

    /// The segments that can be helped now. The last is the nearest to loss.
    fn queue(&self, policy: &Policy) -> Vec<Due> {
        let (members, mut queue, mut bytes) = (self.pool.members(), Vec::new(), 0);
        let may_need_care = |sample: &Segment| {
            let lacking = members.lacking(sample);
            if lacking.is_empty() {
                return sample.lacking_since().is_some();
            }
            let can_be_rebuilt = !is_beyond_repair(&members, sample)
                && !targets::choose(self.pool, sample, lacking, policy.offline_limit).is_empty();
            can_be_rebuilt || (policy.batching.is_some() && sample.lacking_since().is_none())
        };
        for segment in self.pool.catalog.select(may_need_care) {
            let (lacking, parity) = (members.lacking(&segment), segment.code().parity());
            if lacking.is_empty() {
                self.pool.catalog.stop_waiting(&segment);
            }
            if !policy.wants(self.pool, &segment, lacking) || is_beyond_repair(&members, &segment) {
                continue;
            }
            let targets =
                targets::choose(self.pool, &segment, lacking, policy.offline_limit).len() as u64;
            if targets > 0 {
                bytes += targets * segment.layout().shard_bytes();
                queue.push((
                    parity.saturating_sub(lacking.len()),
                    segment.layout().length(),
                    segment.id(),
                ));
            }
        }
        if bytes > 0 {
            self.progress.expect(Task::Repair, bytes);
        }
        queue.sort_by(|a, b| b.cmp(a));
        queue.into_iter().map(|(margin, _, id)| (margin, id)).collect()
    }

    /// Stops early once the queue is outdated.
    fn work_through(
        &self,
        queue: Vec<Due>,
        policy: &Policy,
        is_outdated: &(impl Fn() -> bool + Sync),
        report: &Mutex<Report>,
    ) -> Result<()> {
        let schedule = Schedule::new(self.pool, policy, queue);
        let work = |()| {
            while let Some(next) = schedule.next().filter(|_| !is_outdated()) {
                let Some(cost) = self.pool.catalog.get(next.segment).map(|it| self.cost(&it))
                else {
                    continue;
                };
                self.throttle.step(cost, move || {
                    let bytes = self.rebuild(next.segment, &next.members, policy, report);
                    self.progress.publish(&report.lock());
                    self.progress.advance(Task::Repair, bytes);
                    drop(next);
                    bytes
                })?;
            }
            Ok::<(), Error>(())
        };
        let workers = self.width(DEPTH).min(MOST_WORKERS);
        in_parallel(vec![(); workers], work).into_iter().collect()
    }
}

/// For now: members that return may change that.
fn is_beyond_repair(members: &Members, segment: &Segment) -> bool {
    segment.is_unrecoverable() || members.is_unreadable(segment)
}
