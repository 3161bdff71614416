//! The long jobs that keep segments whole and where they belong: repair, scrub and moves.
//!
//! Each works segment by segment and leaves the pool consistent after each, so any of them
//! can be cut short, by a crash too, and started again.

mod audit;
mod moves;
mod policy;
mod progress;
mod rebalance;
mod rebuild;
mod report;
mod restore;
mod salvage;
mod schedule;
mod scrub;
mod targets;
mod throttle;

use crate::pool::{Pool, Result, Segment};
pub use moves::moves_pending;
pub use policy::{Batching, Policy};
pub use progress::{Activity, Progress, Task};
pub use report::{Newcomer, Report};
pub use scrub::ScrubReport;
use throttle::Cost;
pub use throttle::Throttle;

/// What every job works with. Only one runs at a time.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub pool: &'a Pool,
    pub throttle: &'a Throttle,
    pub progress: &'a Progress,
    /// Makes the catalog and the membership durable.
    pub checkpoint: &'a (dyn Fn() -> Result<()> + Sync),
}

impl Job<'_> {
    /// How many segments it takes to give every member `depth` shards to work on.
    fn width(&self, depth: usize) -> usize {
        let members = self.pool.members();
        match self.pool.settings.parallel {
            false => 1,
            // More would only make the rate uneven.
            true if self.throttle.has_rate() => depth.min(2),
            true => (depth * members.all().len()).div_ceil(members.code().shards()),
        }
    }

    fn cost(&self, segment: &Segment) -> Cost {
        Cost { bytes: segment.raw_bytes(), members: self.pool.members().all().len() }
    }
}
