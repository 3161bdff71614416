//! Reads every shard, to find damage while it can still be repaired.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Cost, Job, Policy, Report, Task};
use crate::code::ShardIndex;
use crate::member::queue::Class;
use crate::member::{self, Member, SegmentId};
use crate::pool::{Result, Segment, ShardSet};

/// The segments in one step. Between steps a repair can come first, and the place is saved.
const STEP: usize = 64;

/// What came of reading each shard of a segment, and which were left out.
type Checked = (Arc<Segment>, Vec<Option<member::Result<()>>>, ShardSet);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ScrubReport {
    pub checked_bytes: u64,
    pub damaged_shards: u64,
    pub repaired_shards: u64,
    /// Shards on members that are away.
    pub unchecked_shards: u64,
    /// Shards in buckets, which a scheduled scrub downloads only with `scrub-buckets`.
    #[serde(default)]
    pub skipped_shards: u64,
    pub unrecoverable: Vec<String>,
    /// A person has asked for it, so it repairs what it finds whichever thread takes the next step.
    #[serde(skip)]
    pub asked: bool,
    /// Segments from here on were written after the scrub began.
    #[serde(skip)]
    end: Option<SegmentId>,
    /// This mount has read buckets too, from the first segment on.
    #[serde(skip)]
    is_thorough: bool,
}

impl ScrubReport {
    /// Where no shard was checked.
    pub fn of_files(unrecoverable: Vec<String>, unchecked_shards: u64) -> Self {
        Self { unrecoverable, unchecked_shards, ..Self::default() }
    }

    /// `None` stands for a shard whose member is away.
    fn count(&mut self, check: &Option<member::Result<()>>, bytes: u64) {
        match check {
            None | Some(Err(member::Error::Unreachable(_) | member::Error::Overdue(_))) => {
                self.unchecked_shards += 1
            }
            Some(Err(member::Error::Missing)) => self.damaged_shards += 1,
            Some(result) => {
                self.checked_bytes += bytes;
                self.damaged_shards += u64::from(result.is_err());
            }
        }
    }
}

impl Job<'_> {
    /// Checks the next segments of the scrub that is pending, and with a policy also repairs
    /// them. True once it is complete.
    pub fn scrub_step(&self, policy: Option<&Policy>, tally: &mut ScrubReport) -> Result<bool> {
        let Some(mut from) = self.pool.roots.jobs().scrub_from else { return Ok(true) };
        let spares_buckets = !self.pool.roots.properties().scrub_buckets
            && self.pool.members().iter().any(|member| member.address.is_bucket());
        if spares_buckets && tally.asked && !std::mem::replace(&mut tally.is_thorough, true) {
            // A person wants every shard checked, also where a scheduled scrub has already been.
            (from, tally.skipped_shards) = (SegmentId::default(), 0);
            self.pool.roots.rewind_scrub();
            self.progress.end(Task::Scrub);
        }
        let spares_buckets = spares_buckets && !tally.asked;
        tally.is_thorough &= !spares_buckets;
        let catalog = &self.pool.catalog;
        let end = *tally.end.get_or_insert_with(|| catalog.next_id());
        let left = || catalog.range(from..end).map(|segment| (segment.id(), segment.raw_bytes()));
        if !self.progress.has_begun(Task::Scrub) {
            self.progress.expect(Task::Scrub, left().map(|(_, bytes)| bytes).sum());
        }
        let left: Vec<_> = left().take(STEP + 1).collect();

        let mut next = from;
        let done = left[..STEP.min(left.len())].chunks(self.width(1)).try_for_each(|batch| {
            let bytes = batch.iter().map(|&(_, bytes)| bytes).sum();
            self.throttle.step(Cost { bytes, members: self.pool.members().all().len() }, || {
                let check = |&(id, _): &(SegmentId, u64)| self.check(id, spares_buckets);
                for checked in self.pool.settings.each(batch.iter().collect(), check) {
                    checked.into_iter().for_each(|it| self.act_on(it, policy, tally));
                }
                next = batch.last().map_or(next, |(id, _)| SegmentId(id.0.saturating_add(1)));
                self.progress.advance(Task::Scrub, bytes);
                bytes
            })
        });
        self.pool.roots.advance_scrub(next);
        if done.is_ok() && left.len() <= STEP {
            self.pool.roots.end_scrub();
            self.pool.membership.scrubbed();
            self.progress.end(Task::Scrub);
        }
        // The new root also replaces any that has rotted.
        done.and_then(|()| (self.checkpoint)()).map(|()| left.len() <= STEP)
    }

    pub(super) fn check(&self, id: SegmentId, spares_buckets: bool) -> Option<Checked> {
        let (segment, members) = (self.pool.catalog.get(id)?, self.pool.members());
        let is_spared =
            |id| spares_buckets && members.get(id).is_some_and(|it| it.address.is_bucket());
        let skipped = segment.shards_on(is_spared);
        // Only whole rows show whether parity is authentic.
        let must_audit = segment.packing().encrypted.is_some();
        let check = |index: ShardIndex| {
            let (member, mut kept) = (self.pool.membership.get(segment.member(index)), Vec::new());
            let member = member.filter(|_| !skipped.contains(index));
            let result = member.and_then(|it| it.readable(Class::Background)).map(|member| {
                member.evict(segment.name(index))?;
                segment.read_shard(index, &member, |frames| {
                    kept.extend_from_slice(if must_audit { frames } else { &[] });
                })
            });
            (result, kept)
        };
        let checked = self.pool.settings.each(segment.code().indexes().collect(), check);
        let (mut results, shards): (Vec<_>, Vec<_>) = checked.into_iter().unzip();
        for (index, error) in self.pool.io.find_forged(&segment, &shards) {
            results[index.get()] = Some(Err(error));
        }
        Some((segment, results, skipped))
    }

    pub(super) fn act_on(
        &self,
        (segment, results, skipped): Checked,
        policy: Option<&Policy>,
        tally: &mut ScrubReport,
    ) {
        tally.skipped_shards += skipped.len() as u64;
        let results = segment.code().indexes().zip(results);
        for (index, result) in results.filter(|&(index, _)| !skipped.contains(index)) {
            tally.count(&result, segment.layout().shard_bytes());
            if let Some(Err(error)) = result {
                self.pool.io.read_failed(&segment, index, error);
            }
        }
        // Another try at an unrecoverable segment would download what the scrub has spared.
        if skipped.is_empty() {
            self.pool.catalog.set_unrecoverable(&segment, false);
        }
        let Some(&policy) = policy else { return };
        let policy = if tally.asked { policy.urgent(None) } else { policy };
        if policy.wants(self.pool, &segment, self.pool.members().lacking(&segment)) {
            let report = Mutex::new(Report::new(None));
            self.rebuild(segment.id(), &[], &policy, &report);
            tally.repaired_shards += report.lock().rebuilt_shards;
        }
    }
}
