//! Finds out whether the writer of a member is alive, when it has not written for a while.
//!
//! A write costs a dozen times as much as a read. So an idle writer only reads its head, and
//! rewrites it when another mount has knocked: has changed the lease to one that runs out.

use std::time::{Duration, Instant};

use super::ballast::Ballast;
use super::head::{Head, LEASE, Lease, Version};
use super::process::Process;
use super::store::Store;
use super::swap;
use crate::member::{Access, Error, Identity, Result, progress};

const LISTEN_EVERY: Duration = Duration::from_secs(1);

/// Returns a version that shows no live writer, or [`Error::Busy`].
pub fn vacated(
    folder: &Store,
    ballast: &Ballast,
    identity: Identity,
    access: Access,
    found: Version,
) -> Result<Version> {
    let found = unless_held(found)?;
    let Some(head) = found.idle_head() else { return Ok(found) };
    let busy = Error::Busy(head.label.holder.clone());
    if access == Access::Read {
        // A reader must not write, and can do no harm.
        let process = head.writer.as_ref().and_then(|writer| writer.process.as_ref());
        return if process.is_some_and(Process::runs_here) { Err(busy) } else { Ok(found) };
    }
    let knock = Head { lease: Lease::Knocked, salt: fastrand::u64(..), ..head.clone() };
    swap::replace(folder, ballast, &found, &knock)?;
    let began = Instant::now();
    loop {
        let now = Version::load(folder, identity)?;
        if now.head.as_ref().is_none_or(|head| head.salt != knock.salt) {
            return if now.idle_head().is_some() { Err(busy) } else { unless_held(now) };
        }
        // The second term is for a store whose clock stands still or is set back.
        if now.holder().is_none() || began.elapsed() > 2 * LEASE {
            return Ok(now);
        }
        progress::note();
        std::thread::sleep(LISTEN_EVERY);
    }
}

fn unless_held(version: Version) -> Result<Version> {
    match version.holder() {
        Some(label) => Err(Error::Busy(label.holder.clone())),
        None => Ok(version),
    }
}
