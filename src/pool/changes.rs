//! Changes who the members are. These only state the goal, or refuse it;
//! the repair layer then moves the shards.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::discover::Visit;
use super::record::MemberRecord;
use super::{Depth, Error, MemberState, Pool, Result, Role, departures};
use crate::code::Code;
use crate::member::{Access, Address, MemberId, Name};
use crate::system::text::size;

/// Every member gets every root, so their number is bounded.
pub const MAX_MEMBERS: usize = 256;

/// A member, and the place that takes over from it.
pub type Replacement = (Address, Address);

impl Pool {
    /// Adding a member that is still leaving takes its removal back. Repeating an addition whose
    /// shards are still moving is not an error.
    pub fn add(&self, addresses: &[Address], fast: bool) -> Result<()> {
        if fast {
            self.check_upgraded("a fast member")?;
        }
        let resumes = self.roots.jobs().rebalance;
        let (mut known, mut new) = (Vec::new(), Vec::new());
        for address in addresses {
            match self.member_at(address) {
                Ok(member) if member.fast != fast && member.queue.is_some() => {
                    let kind =
                        if member.fast { "a fast member" } else { "a member, and not a fast one" };
                    return Err(Error::Refused(format!("{address} is already {kind}")));
                }
                Ok(member) if member.role != Role::Active => known.push(member),
                Ok(member) if resumes && member.takes_shards() => {}
                _ => new.push(address.clone()),
            }
        }
        let mut new = self.prepare(&new)?;
        new.iter_mut().for_each(|member| member.fast = fast);
        self.enrol(&new)?;
        known.iter().for_each(|member| self.membership.set_role(member, Role::Active));
        if self.members().scheme().follows_members {
            // The quorum and the journal grow with the volume.
            let widest = self.placement().data_code();
            self.membership.set_code(widest.max(self.code()), true);
        }
        self.roots.set_rebalance(true);
        Ok(())
    }

    /// Repeating a replacement that is under way is not an error. A mount that cannot write for
    /// want of a member may still be told where that is, or that it has a new disk. If the old disk
    /// may have newer changes, that gives them up, so it takes `may_give_up`.
    pub fn replace(&self, pairs: &[Replacement], may_give_up: bool) -> Result<()> {
        if self.roots.access() == Access::Read {
            return Err(Error::ReadOnly);
        }
        let (mut leaving, mut arriving) = (Vec::new(), Vec::new());
        let (mut in_place, mut renamed) = (Vec::new(), Vec::new());
        for (at, (old, new)) in pairs.iter().enumerate() {
            let member = self.member_at(old)?;
            let replacement = self.member_at(new).ok().map(|replacement| replacement.id);
            if pairs[..at].iter().any(|(other, _)| other == old) {
                return Err(Error::Refused(format!("{old} is named twice")));
            } else if old == new && member.queue.is_some() {
                // One that is online has its new disk already, and at most needs its repair.
                in_place.extend(Some(member).filter(|member| !member.state().is_readable()));
            } else if replacement.is_none()
                && let Some(moved) = self.renamed_to(&member, new)
            {
                renamed.push((member, moved));
            } else if replacement.is_none() || member.role != (Role::Leaving { replacement }) {
                leaving.push(member);
                arriving.push(new.clone());
            }
        }
        let mut replacements =
            if arriving.is_empty() { Vec::new() } else { self.prepare(&arriving)? };
        replacements.iter_mut().zip(&leaving).for_each(|(new, old)| new.fast = old.fast);
        let new_disks = in_place.iter().map(|member| self.new_disk_of(member, may_give_up));
        let new_disks = new_disks.collect::<Result<Vec<_>>>()?;
        self.check_room(leaving.iter().zip(&replacements).chain(in_place.iter().zip(&new_disks)))?;
        self.enrol(&replacements)?;
        for (old, new) in leaving.iter().zip(replacements) {
            self.membership.set_role(old, Role::Leaving { replacement: Some(new.id) });
        }
        for (old, disk) in in_place.iter().zip(new_disks) {
            self.swap_queue(old, || self.membership.insert_new_disk(old, disk));
        }
        for (old, moved) in renamed {
            self.named.lock().push(moved.address.clone());
            self.swap_queue(&old, || self.membership.insert(moved));
        }
        Ok(())
    }

    /// Where the width follows the members, segments that have no other place for its shard get narrower.
    pub fn remove(&self, address: &Address) -> Result<()> {
        let member = self.member_at(address)?;
        self.membership
            .set_code(self.code_without(&member)?, self.members().scheme().follows_members);
        self.membership.set_role(&member, Role::Leaving { replacement: None });
        Ok(())
    }

    /// The volume's code once this member has left, if the data fits on the rest.
    pub(super) fn code_without(&self, member: &MemberState) -> Result<Code> {
        self.roots.check_claimed()?;
        let (code, follows) = (self.code(), self.members().scheme().follows_members);
        if member.fast {
            return Ok(code);
        }
        let code = if follows { self.code_within(code, Some(member.id)) } else { code };
        self.check_fit(code, follows, Some(member.id), &format!("without {}", member.address))
            .map(|()| code)
    }

    /// Forgets the leaving members that hold nothing any more, and returns them once `checkpoint`
    /// has made that durable.
    pub fn dismiss(
        &self,
        checkpoint: impl FnOnce() -> Result<()>,
    ) -> Result<Vec<Arc<MemberState>>> {
        let gone = self.membership.dismiss(&self.catalog.holders());
        gone.iter().for_each(|member| self.prober.forget(member.id));
        checkpoint()?;
        departures::note(&self.settings, &self.roots, &self.members(), &gone);
        Ok(gone)
    }

    /// Makes new members, which are not yet in use.
    pub(super) fn format(&self, new: &[&MemberState]) -> Result<()> {
        new.iter().try_for_each(|member| self.prober.remake(member, true))
    }

    /// Fails unless they are online after a probe.
    pub(super) fn check_online(&self, new: &[&MemberState]) -> Result<()> {
        new.iter().for_each(|member| self.prober.probe_one(member.id, Depth::Full));
        let mut probed = new.iter().filter_map(|member| self.membership.get(member.id));
        let absent = probed.find(|member| !member.state().is_readable());
        absent.map_or(Ok(()), |member| Err(Error::Refused(member.describe())))
    }

    /// The old queue may have calls that are stuck on the old disk.
    fn swap_queue(&self, old: &MemberState, swap: impl FnOnce()) {
        swap();
        old.queue.iter().for_each(|queue| queue.give_up());
        self.prober.forget(old.id);
        self.prober.probe_one(old.id, Depth::Full);
    }

    /// The empty place at a member's address, which on the user's word is its new disk.
    fn new_disk_of(&self, member: &MemberState, may_give_up: bool) -> Result<MemberState> {
        let disk = self.vacancy(Visit::new(&self.settings, &member.address), member.id)?;
        if disk.site.is_beneath(&member.home) {
            return Err(Error::Refused(format!(
                "no disk is mounted at {}; mount the new one there first",
                member.home.mount_point.display()
            )));
        } else if !may_give_up && !disk.site.is_at(&member.home) {
            return Err(Error::Refused(format!(
                "the old disk of {} may have newer changes than this mount shows; \
                 mount that disk, or pass --accept-rollback if it is gone for good",
                member.address
            )));
        }
        Ok(disk)
    }

    /// The same member at another address, if it has left its own and its very directory is there.
    fn renamed_to(&self, member: &MemberState, address: &Address) -> Option<MemberState> {
        let (visit, record) = (Visit::new(&self.settings, address), member.record());
        let is_it = visit.holds(self.volume()) == Some(member.id) && visit.is_home_of(&record);
        let record = MemberRecord { address: address.clone(), detached: false, ..record };
        (is_it && !member.state().is_readable())
            .then(|| MemberState::new(record, visit.queue, self.clock().steady()))
    }

    pub(super) fn member_at(&self, address: &Address) -> Result<Arc<MemberState>> {
        let member = self.members().iter().find(|member| member.address == *address).cloned();
        member.ok_or_else(|| {
            Error::Refused(format!(
                "{address} is not a member of this volume; `mendfs status` lists them"
            ))
        })
    }

    /// Fails unless each replacement can take all that its member holds. Those on one device share
    /// its room.
    pub(super) fn check_room<'a>(
        &self,
        pairs: impl Iterator<Item = (&'a Arc<MemberState>, &'a MemberState)>,
    ) -> Result<()> {
        let (stored, placement) = (self.catalog.stored_bytes(), self.placement());
        let mut promised = BTreeMap::new();
        for (old, new) in pairs {
            let promised: &mut u64 = promised.entry((&new.site.host, new.site.device)).or_default();
            let needed = stored.get(&old.id).copied().unwrap_or(0);
            let spare = placement.spare_bytes(new).saturating_sub(*promised);
            if needed > spare {
                return Err(Error::Refused(format!(
                    "{} has room for {}, and must take {} from {}; use a larger disk",
                    new.address,
                    size(spare),
                    size(needed),
                    old.address
                )));
            }
            *promised += needed;
        }
        Ok(())
    }

    /// Checks the places for new members, and writes nothing.
    pub(super) fn prepare(&self, addresses: &[Address]) -> Result<Vec<MemberState>> {
        self.roots.check_claimed()?;
        let members = self.members();
        let attached = members.iter().filter(|member| member.queue.is_some());
        check_new_members(&attached.map(|it| it.address.clone()).collect::<Vec<_>>(), addresses)?;
        let mut new: Vec<MemberState> = Vec::new();
        for address in addresses {
            let visit = Visit::new(&self.settings, address);
            // A place that this volume has labelled and emptied, or labelled and never used, keeps its id.
            let id = self.membership.new_id(visit.holds(self.volume()));
            if new.iter().any(|other| other.id == id) {
                return Err(Error::Refused(format!(
                    "{address} has the label of another new member; empty it"
                )));
            }
            new.push(self.vacancy(visit, id)?);
        }
        self.placement().check_sites(&new.iter().collect::<Vec<_>>()).map(|()| new)
    }

    /// A member that is yet to be made at an empty place, whose room is known.
    fn vacancy(&self, visit: Visit, id: MemberId) -> Result<MemberState> {
        let record = visit.new_record(&self.settings, self.roots.identity(id), &[Name::Root])?;
        let mut member = MemberState::new(record, visit.queue, self.clock().steady());
        if let Ok(probe) = visit.probe {
            (member.site, member.space) = (probe.site, probe.space);
        }
        Ok(member)
    }

    fn enrol(&self, new: &[MemberState]) -> Result<()> {
        let new: Vec<_> = new.iter().collect();
        self.format(&new)?;
        new.iter().for_each(|&member| self.membership.insert(member.clone()));
        // A root may list them by now, so those that fail leave as any other member does.
        self.check_online(&new).inspect_err(|_| {
            new.iter()
                .for_each(|it| self.membership.set_role(it, Role::Leaving { replacement: None }));
        })
    }
}

pub(super) fn check_new_members(present: &[Address], new: &[Address]) -> Result<()> {
    if present.len() + new.len() > MAX_MEMBERS {
        return Err(Error::Refused(format!("a volume has at most {MAX_MEMBERS} members")));
    }
    for (at, address) in new.iter().enumerate() {
        match present
            .iter()
            .chain(&new[..at])
            .find(|other| other.contains(address) || address.contains(other))
        {
            Some(other) if other == address => {
                return Err(Error::Refused(format!("{address} is already a member")));
            }
            Some(other) => {
                return Err(Error::Refused(format!(
                    "{address} and {other} lie inside one another; members must be apart"
                )));
            }
            None => {}
        }
    }
    Ok(())
}
