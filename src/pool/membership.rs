//! Changes who the members are and which code they hold. These only state the goal, or refuse it;
//! the repair layer then moves the shards.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::discover::Visit;
use super::root::{MemberRecord, Rot};
use super::{Error, Pool, Result, Role, Seat, Segment};
use crate::code::Code;
use crate::member::shard::Layout;
use crate::member::{Access, Address, MemberId, Name, Site};

/// Every member gets every root, so their number is bounded.
const MAX_MEMBERS: usize = 256;

impl Pool {
    /// Adding a member that is still leaving takes its removal back. Repeating an addition whose
    /// shards are still moving is not an error.
    pub fn add(&self, addresses: &[Address]) -> Result<()> {
        let resumes = self.chores.lock().rebalance;
        let (mut known, mut new) = (Vec::new(), Vec::new());
        for address in addresses {
            match self.seat_at(address) {
                Ok(seat) if seat.role() != Role::Active => known.push(seat),
                Ok(seat) if resumes && seat.takes_shards() => {}
                _ => new.push(address.clone()),
            }
        }
        self.enrol(&self.prepare(&new)?)?;
        known.iter().for_each(|seat| seat.seen.lock().role = Role::Active);
        self.chores.lock().rebalance = true;
        self.revise();
        Ok(())
    }

    /// Repeating a replacement that is under way is not an error. A mount that cannot write for
    /// want of a member may still be told where that is, or that it has a new disk.
    pub fn replace(&self, pairs: &[(Address, Address)]) -> Result<()> {
        if self.access() == Access::Read {
            return Err(Error::ReadOnly);
        }
        let (mut leaving, mut arriving) = (Vec::<Arc<Seat>>::new(), Vec::new());
        let (mut in_place, mut renamed) = (Vec::new(), Vec::new());
        for (at, (old, new)) in pairs.iter().enumerate() {
            let seat = self.seat_at(old)?;
            let heir = self.seat_at(new).ok().map(|heir| heir.id);
            if pairs[..at].iter().any(|(other, _)| other == old) {
                return Err(Error::Refused(format!("{old} is named twice")));
            } else if old == new && seat.member.is_some() {
                // One that is online has its new disk already, and at most needs its repair.
                in_place.extend(Some(seat).filter(|seat| !seat.state().is_readable()));
            } else if heir.is_none()
                && let Some(seat) = self.renamed_to(&seat, new)
            {
                renamed.push(seat);
            } else if heir.is_none() || seat.role() != (Role::Leaving { heir }) {
                leaving.push(seat);
                arriving.push(new.clone());
            }
        }
        let heirs = if arriving.is_empty() { Vec::new() } else { self.prepare(&arriving)? };
        let new_disk =
            |seat: &Arc<Seat>| self.vacant_seat(Visit::new(&self.settings, &seat.address), seat.id);
        let new_disks = in_place.iter().map(new_disk).collect::<Result<Vec<_>>>()?;
        self.check_room(leaving.iter().zip(&heirs).chain(in_place.iter().zip(&new_disks)))?;
        self.enrol(&heirs)?;
        for (old, heir) in leaving.iter().zip(heirs) {
            old.seen.lock().role = Role::Leaving { heir: Some(heir.id) };
        }
        // On the user's word, the empty place at the member's address is its new disk.
        for (seat, disk) in in_place.iter().zip(new_disks) {
            let mut seen = seat.seen.lock();
            (seen.home, seen.new_disk, seen.rot) = (disk.record().home, true, Rot::default());
            drop(seen);
            self.look_at(seat, true);
        }
        for seat in renamed {
            self.named.lock().push(seat.address.clone());
            self.roster.write().seats.insert(seat.id, seat.clone());
            self.look_at(&seat, true);
        }
        self.revise();
        Ok(())
    }

    /// The same member at another address, if it has left its own and its very directory is there.
    fn renamed_to(&self, seat: &Seat, address: &Address) -> Option<Arc<Seat>> {
        let (visit, record) = (Visit::new(&self.settings, address), seat.record());
        if seat.state().is_readable()
            || visit.holds(self.volume) != Some(seat.id)
            || !visit.is_home_of(&record)
        {
            return None;
        }
        let record = MemberRecord { address: address.clone(), detached: false, ..record };
        let renamed = Seat::new(record, visit.member.ok(), String::new(), self.clock().steady());
        renamed.seen.lock().in_root = seat.is_in_root();
        Some(Arc::new(renamed))
    }

    pub fn remove(&self, address: &Address) -> Result<()> {
        self.check_claimed()?;
        let seat = self.seat_at(address)?;
        let mut rest = self.takers();
        rest.retain(|other| other.id != seat.id);
        self.check_fit(self.code(), &rest, &format!("without {address}"))?;
        seat.seen.lock().role = Role::Leaving { heir: None };
        self.revise();
        Ok(())
    }

    pub fn reshape(&self, code: Code) -> Result<()> {
        self.check_claimed()?;
        if let Some(absent) = self.seats().iter().find(|seat| !seat.takes_shards()) {
            return Err(Error::Refused(format!(
                "reshaping needs every member online and staying; mend or remove {} first",
                absent.address
            )));
        }
        self.check_fit(code, &self.takers(), "with these members")?;
        self.roster.write().code = code;
        self.chores.lock().rebalance = true;
        self.revise();
        Ok(())
    }

    /// Forgets the leaving members that hold nothing any more, and returns them.
    pub fn dismiss(&self) -> Vec<Arc<Seat>> {
        let stored = self.stored_bytes();
        let mut roster = self.roster.write();
        let done = |id: &MemberId, seat: &mut Arc<Seat>| {
            seat.role() != Role::Active && !stored.contains_key(id)
        };
        let gone: Vec<_> = roster.seats.extract_if(.., done).map(|(_, seat)| seat).collect();
        if !gone.is_empty() {
            self.revise();
        }
        gone
    }

    fn seat_at(&self, address: &Address) -> Result<Arc<Seat>> {
        let seat = self.seats().into_iter().find(|seat| seat.address == *address);
        seat.ok_or_else(|| {
            Error::Refused(format!(
                "{address} is not a member of this volume; `mendfs status` lists them"
            ))
        })
    }

    /// Fails unless each heir can take all that its member holds. Heirs on one device share its room.
    fn check_room<'a>(
        &self,
        pairs: impl Iterator<Item = (&'a Arc<Seat>, &'a Arc<Seat>)>,
    ) -> Result<()> {
        let (stored, mut promised) = (self.stored_bytes(), BTreeMap::new());
        for (old, heir) in pairs {
            let Site { host, device, .. } = heir.site();
            let promised: &mut u64 = promised.entry((host, device)).or_default();
            let needed = stored.get(&old.id).copied().unwrap_or(0);
            let spare = self.spare_bytes(heir).saturating_sub(*promised);
            if needed > spare {
                return Err(Error::Refused(format!(
                    "{} has room for {}, and must take {} from {}; use a larger disk",
                    heir.address,
                    size(spare),
                    size(needed),
                    old.address
                )));
            }
            *promised += needed;
        }
        Ok(())
    }

    fn check_fit(&self, code: Code, seats: &[Arc<Seat>], when: &str) -> Result<()> {
        if seats.len() < code.shards() {
            return Err(Error::Refused(format!(
                "a {code} code needs {} members online, and {when} there are {}; add a member, or reshape to a smaller code",
                code.shards(),
                seats.len()
            )));
        }
        self.measure();
        let shard =
            |segment: &Arc<Segment>| Layout::new(code, segment.layout().length()).shard_bytes();
        let needed = self.catalog.all().iter().map(shard).sum::<u64>() * code.data() as u64;
        let room = self.ideal_spread(code, seats).height() as u64 * code.data() as u64;
        if needed > room {
            return Err(Error::Refused(format!(
                "the volume holds {}, and {when} a {code} code has room for {}; delete files or add a member",
                size(needed),
                size(room)
            )));
        }
        Ok(())
    }

    /// Checks the places for new members, and writes nothing.
    fn prepare(&self, addresses: &[Address]) -> Result<Vec<Arc<Seat>>> {
        self.check_claimed()?;
        let attached = self.seats().into_iter().filter(|seat| seat.member.is_some());
        check_new_members(
            &attached.map(|seat| seat.address.clone()).collect::<Vec<_>>(),
            addresses,
        )?;
        let prepare = |address: &Address| {
            let visit = Visit::new(&self.settings, address);
            let id = self.id_for(&visit);
            self.vacant_seat(visit, id)
        };
        let seats = addresses.iter().map(prepare).collect::<Result<Vec<_>>>()?;
        match seats
            .iter()
            .enumerate()
            .find(|(at, seat)| seats[..*at].iter().any(|other| other.id == seat.id))
        {
            Some((_, seat)) => Err(Error::Refused(format!(
                "{} has the label of another new member; empty it",
                seat.address
            ))),
            None => self.check_sites(&seats).map(|()| seats),
        }
    }

    /// A seat at an empty place, which knows its room and is not in the roster.
    fn vacant_seat(&self, visit: Visit, id: MemberId) -> Result<Arc<Seat>> {
        let record = visit.new_record(&self.settings, self.identity(id), &[Name::Root])?;
        let seat = Seat::new(record, visit.member.ok(), String::new(), self.clock().steady());
        if let Ok(probe) = visit.probe {
            let mut seen = seat.seen.lock();
            (seen.site, seen.space) = (probe.site, probe.space);
        }
        Ok(Arc::new(seat))
    }

    /// A place that this volume has labelled and emptied, or labelled and never used, keeps its id.
    fn id_for(&self, visit: &Visit) -> MemberId {
        let former = visit.holds(self.volume).filter(|&id| self.seat(id).is_none());
        let mut roster = self.roster.write();
        let id = former.unwrap_or(roster.next_member);
        roster.next_member = roster.next_member.max(MemberId(id.0.saturating_add(1)));
        id
    }

    fn enrol(&self, seats: &[Arc<Seat>]) -> Result<()> {
        seats.iter().try_for_each(|seat| self.format(seat))?;
        self.roster.write().seats.extend(seats.iter().map(|seat| (seat.id, seat.clone())));
        self.revise();
        Ok(())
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

fn size(bytes: u64) -> bytesize::ByteSize {
    bytesize::ByteSize(bytes)
}
