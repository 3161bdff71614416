//! Readahead: a part of a segment is fetched as one run from each of its shards, all at once.
//!
//! Where a shard is lacking or its member is slow, runs of others take its place, for a decode.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::SegmentIo;
use super::lateness::{LatencyNorm, queue};
use crate::code::ShardIndex;
use crate::member::SegmentKey;
use crate::member::queue::{Class, Purpose, Queue, Run};
use crate::member::shard::frame_offset;
use crate::pool::membership::Members;
use crate::pool::segment::{Segment, ShardSet};

/// How often a reader that waits asks whether a member has become slow.
const REVIEW_EVERY: Duration = Duration::from_millis(100);

pub type Runs = Vec<(ShardIndex, Arc<Run>)>;

/// It does not keep the segment alive. Dropping it frees its memory.
pub struct Readahead {
    key: SegmentKey,
    /// Of the payload.
    bytes: Range<usize>,
    rows: Range<u64>,
    wanted: ShardSet,
    runs: Mutex<Runs>,
}

impl Readahead {
    /// Where its bytes end, if it has the one at `offset`.
    pub(super) fn reach(&self, segment: &Segment, offset: usize) -> Option<usize> {
        (self.key == segment.coding.key && self.bytes.contains(&offset)).then_some(self.bytes.end)
    }
}

impl SegmentIo {
    /// Starts to fetch these bytes. `None` if there is no memory for them now, or no way to read them.
    pub fn read_ahead(&self, segment: &Segment, bytes: Range<usize>) -> Option<Arc<Readahead>> {
        if bytes.is_empty() || bytes.end > segment.length() {
            return None;
        }
        let Some(compressed) = segment.packing().compressed else {
            return self.read_payload_ahead(segment, bytes);
        };
        self.read_payload_ahead(segment, self.table(segment, compressed).ok()?.locate(&bytes))
    }

    pub(super) fn read_payload_ahead(
        &self,
        segment: &Segment,
        bytes: Range<usize>,
    ) -> Option<Arc<Readahead>> {
        let (shards, rows) =
            segment.layout().cover(&segment.packing().blocks().coded(bytes.clone()));
        let (key, wanted) = (segment.coding.key, shards.map(ShardIndex).collect());
        let ahead = Readahead { key, bytes, rows, wanted, runs: Mutex::default() };
        let (members, none) = (self.membership.snapshot(), ShardSet::default());
        let started = start_runs(&members, segment, &ahead, &mut ahead.runs.lock(), none);
        started.then(|| ahead.into())
    }

    /// Starts other runs in place of those whose members have turned out to be slow.
    pub fn review(&self, ahead: &Readahead) {
        let segment = self.catalog.get(ahead.key.id).filter(|it| it.coding.key == ahead.key);
        let (Some(segment), mut runs) = (segment, ahead.runs.lock()) else { return };
        let here = runs.iter().filter(|run| run.1.has_ended()).map(|run| run.0).collect();
        start_runs(&self.membership.snapshot(), &segment, ahead, &mut runs, here);
    }

    /// Whether the page cache takes all of a segment's runs.
    pub fn has_page_cache(&self, segment: &Segment) -> bool {
        let members = self.membership.snapshot();
        let mut queues = segment.code().indexes().filter_map(|it| queue(&members, segment, it));
        queues.all(|queue| queue.has_page_cache())
    }

    /// The runs that have ended or come up to row `end`, once those are of the `wanted` shards or of
    /// k others; or none, if that cannot be. The error of a run may be long out of date, so it is
    /// left to the read that follows to meet it again and report it.
    pub(super) fn await_runs(
        &self,
        segment: &Segment,
        ahead: &Readahead,
        wanted: ShardSet,
        end: u64,
    ) -> Runs {
        let (watcher, dispatcher) = (Arc::default(), &self.settings.dispatcher);
        loop {
            let (members, mut runs) = (self.membership.snapshot(), ahead.runs.lock());
            let (lacking, queue) =
                (members.lacking(segment), |index| queue(&members, segment, index));
            runs.retain(|(index, run)| {
                !lacking.contains(*index) && queue(*index).is_some_and(|it| it.id() == run.queue())
            });
            let has_ended = |run: &Run| run.has_reached(frame_offset(end), &watcher) != Ok(false);
            let arrived: Runs = runs.iter().filter(|it| has_ended(&it.1)).cloned().collect();
            let (here, started): (ShardSet, _) =
                (arrived.iter().map(|it| it.0).collect(), runs.len());
            if (wanted - here).is_empty() || here.len() >= segment.code().data() {
                return arrived;
            } else if !start_runs(&members, segment, ahead, &mut runs, here) {
                return Runs::new();
            } else if runs.len() == started {
                drop(runs);
                dispatcher.clock().wait(&watcher, REVIEW_EVERY.min(dispatcher.tick()));
                segment.code().indexes().filter_map(queue).for_each(Queue::enforce_deadline);
            }
        }
    }
}

/// Starts what runs are missing, beside those that are `here`. False if they cannot be enough.
fn start_runs(
    members: &Members,
    segment: &Segment,
    ahead: &Readahead,
    runs: &mut Runs,
    here: ShardSet,
) -> bool {
    let (norm, k) = (LatencyNorm::of_runs(members, segment), segment.code().data());
    let queue = |index| queue(members, segment, index);
    let usable: ShardSet = segment.code().indexes().filter(|&it| queue(it).is_some()).collect();
    let usable = usable - members.lacking(segment);
    let slow: ShardSet =
        (usable - here).iter().filter(|&it| queue(it).is_some_and(|it| norm.is_slow(it))).collect();
    let started: ShardSet = runs.iter().map(|it| it.0).collect();
    let enough = |among: ShardSet| {
        let mut order: Vec<_> = among.iter().collect();
        order.sort_by_key(|&it| (!started.contains(it), !ahead.wanted.contains(it)));
        match (ahead.wanted - among).is_empty() {
            true => Some(ahead.wanted),
            false => order.get(..k).map(|chosen| chosen.iter().copied().collect()),
        }
    };
    // With too many slow ones to do without, it still leaves out one that is far behind the rest.
    let latency = |index| queue(index).and_then(|it| it.latency(Class::Run)).unwrap_or_default();
    let is_worst = |&index: &ShardIndex| {
        (usable - index.into()).iter().all(|other| 2 * latency(other) < latency(index))
    };
    let left_out = [slow, slow.iter().filter(is_worst).collect(), ShardSet::default()];
    let Some(chosen) = left_out.into_iter().find_map(|it| enough(usable - it)) else {
        return false;
    };
    // A slow member gets one run at a time that nobody waits for, so that its latency stays known.
    let is_idle = |&index: &ShardIndex| {
        ahead.wanted.contains(index)
            && queue(index).is_some_and(|it| it.running_for(Class::Run).is_none())
    };
    let trials: ShardSet = slow.iter().filter(is_idle).collect();
    let range = frame_offset(ahead.rows.start)..frame_offset(ahead.rows.end);
    ((chosen | trials) - started).iter().all(|index| {
        let start = |queue| Run::start(queue, segment.name(index), range.clone(), Purpose::User);
        let run = queue(index).and_then(start);
        run.map(|run| runs.push((index, run.into()))).is_some() || !chosen.contains(index)
    })
}
