//! When a segment's repair starts, and how it is done.

use std::time::Duration;

use crate::exchange::Strategy;
use crate::pool::{Pool, Segment, ShardSet};

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// `None` picks for each segment.
    pub strategy: Option<Strategy>,
    /// How long a lost member is left alone, so that losses close together share one repair.
    pub delay: Duration,
    /// How long a member may be offline before its shards are rebuilt on others.
    pub offline_limit: Duration,
    pub batching: Option<Batching>,
    /// Rebuild only what members that are leaving have lost.
    pub only_leaving: bool,
}

/// Holds a segment's repair until it lacks `threshold` shards, or has waited until the deadline.
#[derive(Clone, Copy, Debug)]
pub struct Batching {
    pub threshold: usize,
    pub deadline: Duration,
}

impl Policy {
    /// The policy when a person has asked: nothing waits.
    pub fn urgent(self, strategy: Option<Strategy>) -> Self {
        Self { strategy, delay: Duration::ZERO, batching: None, only_leaving: false, ..self }
    }

    /// How much longer this segment's repair is held back, if it is.
    pub fn wait_left(&self, pool: &Pool, segment: &Segment, lacking: ShardSet) -> Option<Duration> {
        let Batching { threshold, deadline } = self.batching?;
        if lacking.is_empty()
            || lacking.len() >= threshold.min(segment.code().parity())
            || is_leaving(pool, segment, lacking)
        {
            return None;
        }
        let now = pool.clock().wall();
        let waited = now.checked_sub(pool.catalog.lacking_since(segment, now))?;
        deadline.checked_sub(waited)
    }

    pub(super) fn wants(&self, pool: &Pool, segment: &Segment, lacking: ShardSet) -> bool {
        !lacking.is_empty()
            && (!self.only_leaving || is_leaving(pool, segment, lacking))
            && self.wait_left(pool, segment, lacking).is_none()
    }
}

fn is_leaving(pool: &Pool, segment: &Segment, shards: ShardSet) -> bool {
    pool.members().leaving(segment).iter().any(|index| shards.contains(index))
}
