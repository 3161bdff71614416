//! The long jobs that keep segments whole and where they belong: repair, scrub and moves.
//!
//! Each works on one segment at a time and leaves the pool consistent after each, so any of them
//! can be cut short, by a crash too, and started again.

mod moves;
mod policy;
mod progress;
mod rebalance;
mod rebuild;
mod report;
mod restore;
mod salvage;
mod scrub;
mod targets;
mod throttle;

use crate::pool::{Pool, Result};
pub use moves::moves_pending;
pub use policy::{Batching, Policy};
pub use progress::{Activity, Progress, Task};
pub use report::Report;
pub use scrub::ScrubReport;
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
