//! Catches members that are not where people think they are: two names for one directory, too many
//! on one disk, or one on the system disk.

use std::sync::Arc;

use super::{Error, Pool, Result, Role, Seat};
use crate::member::Address;

impl Pool {
    /// Fails if a member that is about to be made would be in a place that nobody can have meant.
    pub(super) fn check_sites(&self, new: &[Arc<Seat>]) -> Result<()> {
        let mut all = self.seats();
        all.retain(|seat| new.iter().all(|new| new.id != seat.id));
        all.extend(new.iter().cloned());
        for seat in new {
            let site = seat.site();
            for other in all.iter().filter(|other| other.id != seat.id) {
                let problem = match (site.contains(&other.site()), other.site().contains(&site)) {
                    (true, true)
                        if other.state().is_readable()
                            || new.iter().any(|it| it.id == other.id) =>
                    {
                        "are two names for one place; name it once"
                    }
                    (true, false) | (false, true) => {
                        "lie inside one another; members must be apart"
                    }
                    _ => continue,
                };
                return Err(Error::Refused(format!(
                    "{} and {} {problem}",
                    seat.address, other.address
                )));
            }
            if site.parent_missing && is_on_system_disk(seat, &all) {
                return Err(Error::Refused(format!(
                    "{} would be made on the filesystem at {}, and not on a disk of its own like the other members; \
                     check its spelling and that its disk is mounted, or make the directory first if that is meant",
                    seat.address,
                    site.home.mount_point.display()
                )));
            }
        }
        Ok(())
    }

    /// What is risky in the way that the members are laid out.
    pub fn siting_warnings(&self) -> Vec<String> {
        let mut seats = self.seats();
        seats.retain(|seat| seat.role() == Role::Active);
        let mut warnings: Vec<_> = self.crowding().into_iter().collect();
        for seat in seats.iter().filter(|seat| seat.state().is_readable()) {
            if is_on_system_disk(seat, &seats) {
                warnings.push(format!(
                    "{} is on the filesystem at {}, and not on a disk of its own like the other members; \
                     if that was not meant, move it with `mendfs replace`",
                    seat.address,
                    seat.site().home.mount_point.display()
                ));
            }
            let is_old = seat.space().is_some_and(|space| space.ballast.is_none());
            if is_old && matches!(seat.address, Address::Server { .. }) {
                warnings.push(format!(
                    "{} runs mendfs 0.1.0, which cannot tell its disk from another at the same mount point, \
                     holds no ballast, and lets a scrub read from its cache; upgrade it",
                    seat.address
                ));
            }
        }
        warnings
    }
}

/// Whether it is alone on a filesystem that holds the mount point of another member's disk.
fn is_on_system_disk(seat: &Seat, all: &[Arc<Seat>]) -> bool {
    let site = seat.site();
    let is_local = |seat: &Seat| matches!(seat.address, Address::Directory(_));
    // Only the record is known of a member that has been away since the mount.
    let beside = |other: &&Arc<Seat>| {
        other.id != seat.id
            && (other.site().host == site.host || (is_local(seat) && is_local(other)))
    };
    let homes: Vec<_> = all.iter().filter(beside).map(|other| other.record().home).collect();
    homes.iter().any(|home| site.is_beneath(home))
        && homes.iter().all(|home| home.mount_point != site.home.mount_point)
}
