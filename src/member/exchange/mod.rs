//! The work of helpers and newcomers in the repair of one segment.
//!
//! The repair layer uses two functions:
//!
//! - `choose(wanted: Option<Strategy>, plan: &Plan, members: &Seats) -> Strategy`: the strategy
//!   that can really run for the plan's helpers and newcomers. `None` is `auto`.
//! - `run(plan: &Plan, members: &Seats) -> Vec<Outcome>`: one outcome for each newcomer, in order.

mod plan;

use std::sync::Arc;

use super::Member;
pub use plan::{Failure, Outcome, Plan, Strategy};

/// The member behind each shard index of a plan; `None` where a shard takes no part.
pub type Seats = [Option<Arc<dyn Member>>];
