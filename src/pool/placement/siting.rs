//! Catches members that are not where people think they are: two names for one directory, too many
//! on one disk, or one on the system disk.

use super::spread::Spread;
use super::{Placement, bins};
use crate::member::{Address, Site};
use crate::pool::error::{Error, Result};
use crate::pool::membership::MemberState;
use crate::pool::record::Role;

impl Placement {
    /// Fails if a member that is about to be made would be in a place that nobody can have meant.
    pub(in crate::pool) fn check_sites(&self, new: &[&MemberState]) -> Result<()> {
        let is_new = |member: &MemberState| new.iter().any(|new| new.id == member.id);
        let old = self.members.iter().map(|member| &**member).filter(|member| !is_new(member));
        let all: Vec<_> = old.chain(new.iter().copied()).collect();
        for member @ MemberState { site, address, .. } in new {
            for other in all.iter().filter(|other| other.id != member.id) {
                let problem = match (site.contains(&other.site), other.site.contains(site)) {
                    (true, true) if other.state().is_readable() || is_new(other) => {
                        "are two names for one place; name it once"
                    }
                    (true, false) | (false, true) => {
                        "lie inside one another; members must be apart"
                    }
                    _ => continue,
                };
                return Err(Error::Refused(format!("{address} and {} {problem}", other.address)));
            }
            if site.parent_missing && is_on_system_disk(member, &all) {
                return Err(Error::Refused(format!(
                    "{address} would be made on the filesystem at {}, and not on a disk of its own like the other members; \
                     check its spelling and that its disk is mounted, or make the directory first if that is meant",
                    site.home.mount_point.display()
                )));
            }
        }
        Ok(())
    }

    /// What is risky in the way that the members are laid out.
    pub fn warnings(&self) -> Vec<String> {
        let staying = self.members.iter().filter(|member| member.role == Role::Active);
        let staying: Vec<_> = staying.map(|member| &**member).collect();
        let mut warnings: Vec<_> = self.crowding().into_iter().collect();
        for member in staying.iter().filter(|member| member.state().is_readable()) {
            if is_on_system_disk(member, &staying) {
                warnings.push(format!(
                    "{} is on the filesystem at {}, and not on a disk of its own like the other members; \
                     if that was not meant, move it with `mendfs replace`",
                    member.address,
                    member.site.home.mount_point.display()
                ));
            }
            let is_old = member.space.is_some_and(|space| space.ballast.is_none());
            if is_old && matches!(member.address, Address::Server { .. }) {
                warnings.push(format!(
                    "{} runs mendfs 0.1.0, which cannot tell its disk from another at the same mount point, \
                     holds no ballast, reads in no long runs, keeps all shards in one folder, and lets a scrub read from its cache; \
                     upgrade it",
                    member.address
                ));
            }
        }
        warnings
    }

    /// Says so if one disk holds more members than the volume can lose.
    fn crowding(&self) -> Option<String> {
        let takers = self.members.takers();
        let on_drive = |site: &Site| -> Vec<&Site> {
            let sites = takers.iter().map(|member| &member.site);
            sites.filter(|it| (&it.host, it.drive) == (&site.host, site.drive)).collect()
        };
        let on_disks = takers.iter().filter(|member| member.space.is_some());
        let (member, crowd) =
            on_disks.map(|member| (member, on_drive(&member.site))).max_by_key(|it| it.1.len())?;
        // Placement may keep a segment from having that many shards there.
        let (spread, mut shards) = (Spread::new(self.code, &bins(&takers, |_| 1.0)), Vec::new());
        for &site in &crowd {
            if spread.allows(&shards, site) {
                shards.push(site.clone());
            }
        }
        (shards.len() > self.code.parity()).then(|| {
            format!(
                "{} members share the device that holds {}, and the volume survives the loss of {}: if that device fails, the data is lost",
                crowd.len(),
                member.address,
                self.code.parity()
            )
        })
    }
}

/// Whether it is alone on a filesystem that holds the mount point of another member's disk.
fn is_on_system_disk(member: &MemberState, all: &[&MemberState]) -> bool {
    let is_local = |member: &MemberState| matches!(member.address, Address::Directory(_));
    // Only the record is known of a member that has been away since the mount.
    let mut beside = all.iter().filter(|other| {
        other.id != member.id
            && (other.site.host == member.site.host || (is_local(member) && is_local(other)))
    });
    beside.clone().any(|other| member.site.is_beneath(&other.home))
        && beside.all(|other| other.home.mount_point != member.site.home.mount_point)
}
