//! The repair of one segment: plan, let the newcomers exchange, and plan again if someone fails.

use std::sync::Arc;

use parking_lot::Mutex;

use super::targets::{self, Target};
use super::{Job, Policy, Report};
use crate::code::ShardIndex;
use crate::exchange::{self, Failure, Plan, Strategy};
use crate::member::queue::Class;
use crate::member::{self, Member, MemberId, SegmentId};
use crate::pool::{Error, MemberState, Segment};

impl Job<'_> {
    /// Rebuilds the shards that the segment lacks and that have somewhere to go. Returns their bytes.
    /// Where there is a choice, it takes the `preferred` members.
    pub(super) fn rebuild(
        &self,
        id: SegmentId,
        preferred: &[MemberId],
        policy: &Policy,
        report: &Mutex<Report>,
    ) -> u64 {
        let rank = |member: MemberId| usize::from(!preferred.contains(&member));
        let (mut bytes, mut last_try) = (0, None);
        while let Some(segment) = self.pool.catalog.get(id) {
            let (code, members) = (segment.code(), self.pool.members());
            let lacking = members.lacking(&segment);
            let targets =
                targets::choose_by(self.pool, &segment, lacking, policy.offline_limit, rank);
            if targets.is_empty() || members.is_unreadable(&segment) {
                break;
            }
            let newcomers = targets.iter().map(|(_, member)| member.clone()).collect();
            let _incoming =
                self.pool.membership.expect_shards(newcomers, segment.layout().shard_bytes());
            let _protects_new_shards =
                self.pool.io.relocate(&segment, &targets::moves(&segment, &targets));
            // A failure that points at nobody would make the same plan again.
            let attempt =
                Some((lacking, targets.iter().map(|(_, member)| member.id).collect::<Vec<_>>()));
            let last_resort = lacking.len() > code.parity() || attempt == last_try;
            let stored = if last_resort {
                self.salvage(&segment, targets, report)
            } else {
                let mut helpers: Vec<_> =
                    code.indexes().filter(|&it| !lacking.contains(it)).collect();
                helpers.sort_by_key(|&index| rank(segment.member(index)));
                self.exchange(&segment, helpers, targets, policy.strategy, report)
            };
            assert!(
                stored.iter().all(|it| lacking.contains(it.0)),
                "a sound shard was written again"
            );
            targets::record(self.pool, &segment, &stored);
            report.lock().count_bound(
                segment.layout(),
                stored.len(),
                code.shards() - lacking.len(),
            );
            bytes += stored.len() as u64 * segment.layout().shard_bytes();
            if last_resort || stored.len() == lacking.len() {
                break;
            }
            last_try = attempt;
        }
        bytes
    }

    /// Returns the targets that now hold their shards.
    fn exchange(
        &self,
        segment: &Arc<Segment>,
        helpers: Vec<ShardIndex>,
        targets: Vec<Target>,
        strategy: Option<Strategy>,
        report: &Mutex<Report>,
    ) -> Vec<Target> {
        let io =
            |member: &MemberState| Some(Arc::new(member.io(Class::Background)?) as Arc<dyn Member>);
        let mut members = vec![None; segment.code().shards()];
        for &index in &helpers {
            members[index.get()] =
                self.pool.membership.get(segment.member(index)).and_then(|it| io(&it));
        }
        for (index, member) in &targets {
            members[index.get()] = io(member);
        }
        let newcomers = targets.iter().map(|&(index, _)| (index, segment.digest(index))).collect();
        let mut plan =
            Plan { coding: segment.coding, strategy: Strategy::Cooperative, helpers, newcomers };
        plan.strategy = exchange::choose(strategy, &plan, &members);

        let mut stored = Vec::new();
        for (target, outcome) in targets.iter().zip(exchange::run(&plan, &members)) {
            report.lock().count(plan.strategy, &target.1.address, &outcome);
            match outcome.failure {
                None => stored.push(target.clone()),
                Some(Failure::Helper(index, error)) if plan.helpers.contains(&index) => {
                    self.pool.io.read_failed(segment, index, error)
                }
                Some(Failure::Newcomer(index, error)) => {
                    targets
                        .iter()
                        .filter(|target| target.0 == index)
                        .for_each(|target| self.store_failed(target, error.clone(), report));
                }
                Some(Failure::WrongDigest) => log::warn!(
                    "{} rebuilt a wrong shard of segment {}, and dropped it",
                    target.1.address,
                    segment.id()
                ),
                Some(Failure::Helper(..) | Failure::Abandoned) => {}
            }
        }
        stored
    }

    pub(super) fn store_failed(
        &self,
        (_, member): &Target,
        error: member::Error,
        report: &Mutex<Report>,
    ) {
        let advice = if error == member::Error::Full {
            "; free space there, or move it with `mendfs replace`"
        } else {
            ""
        };
        report.lock().note(format!(
            "cannot rebuild {}{advice}",
            Error::member(&member.address, error.clone())
        ));
        self.pool.membership.write_failed(member, error);
    }
}
