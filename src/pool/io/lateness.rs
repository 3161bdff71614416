//! When a read is late, and which members are slow: by comparison with the others.

use std::time::Duration;

use crate::code::ShardIndex;
use crate::member::queue::{Class, Queue};
use crate::pool::membership::{Members, State};
use crate::pool::segment::Segment;

/// A read is late once it has taken this many times as long as most members' reads do...
const LATE_FACTOR: u32 = 4;

/// ...but the extra time is within these bounds. The lower keeps a busy machine from racing itself.
const GRACE: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(1));

/// A member is not slow, however fast the others are, if a short read takes less than this...
const FAST_READ: Duration = Duration::from_millis(5);

/// ...or a step of a run less than this.
const FAST_STEP: Duration = Duration::from_millis(40);

/// What is usual among a segment's members.
#[derive(Clone, Copy)]
pub struct LatencyNorm {
    class: Class,
    usual: Option<Duration>,
    /// The longest step that is no cause for concern.
    expected: Option<Duration>,
}

impl LatencyNorm {
    pub fn of_reads(members: &Members, segment: &Segment) -> Self {
        let usual = median(members, segment, Class::Foreground);
        Self { class: Class::Foreground, usual, expected: usual }
    }

    /// The first step of a run takes as long as any read.
    pub fn of_runs(members: &Members, segment: &Segment) -> Self {
        let usual = median(members, segment, Class::Run);
        Self {
            class: Class::Run,
            usual,
            expected: usual.max(Self::of_reads(members, segment).usual),
        }
    }

    pub fn time_allowed(self) -> Duration {
        let allowed = |usual: Duration| usual + (usual * (LATE_FACTOR - 1)).clamp(GRACE.0, GRACE.1);
        self.expected.map_or(GRACE.1, allowed)
    }

    /// Whether a read from this member would be late: one is already, or they have been lately.
    pub fn is_slow(self, queue: &Queue) -> bool {
        let fast = if self.class == Class::Run { FAST_STEP } else { FAST_READ };
        let lately = queue.latency(self.class).zip(self.usual);
        let is_late = |class| queue.running_for(class).is_some_and(|it| it >= self.time_allowed());
        is_late(Class::Foreground)
            || (self.class == Class::Run && is_late(Class::Run))
            || lately.is_some_and(|(its, usual)| its > (usual * LATE_FACTOR).max(fast))
    }
}

/// Where a shard may be read. A member that is lost may have lost only its label.
pub fn queue<'a>(members: &'a Members, segment: &Segment, index: ShardIndex) -> Option<&'a Queue> {
    let member = members.get(segment.member(index))?;
    member.queue.as_ref().filter(|_| !matches!(member.state(), State::Offline | State::Foreign))
}

fn median(members: &Members, segment: &Segment, class: Class) -> Option<Duration> {
    let latency = |index| queue(members, segment, index)?.latency(class);
    let mut latencies: Vec<_> = segment.code().indexes().filter_map(latency).collect();
    latencies.sort();
    latencies.get(latencies.len().checked_sub(1)? / 2).copied()
}
