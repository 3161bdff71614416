//! Authenticates the encrypted segments that have had shards rebuilt or moved.
//!
//! Those are proved only by checksums, since servers have no key, and a helper that lies can make
//! them fit. This waits until repair is over, so that it slows none down.

use std::time::Duration;

use super::{Job, Policy, ScrubReport};
use crate::pool::Result;

const QUIET: Duration = Duration::from_secs(60);

impl Job<'_> {
    /// Scrubs one of them. True if none is due.
    pub fn audit_step(&self, policy: &Policy) -> Result<bool> {
        let before = self.pool.clock().steady().checked_sub(QUIET);
        let due = before.and_then(|before| self.pool.catalog.take_unproved(before));
        let Some(segment) = due else { return Ok(true) };
        self.throttle.step(self.cost(&segment), || {
            if let Some(checked) = self.check(segment.id(), false) {
                self.act_on(checked, Some(policy), &mut ScrubReport::default());
            }
            segment.raw_bytes()
        })?;
        Ok(false)
    }
}
