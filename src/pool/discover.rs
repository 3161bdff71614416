//! Finds a volume's members and its newest root, starting from the addresses that were named.

use std::collections::BTreeMap;

use super::error::{Error, Result};
use super::record::{MemberRecord, Root, StoredRoot};
use super::settings::Settings;
use crate::member::queue::{Class, Queue, Queued};
use crate::member::{
    self, Address, Contents, Identity, Member, MemberId, Name, Page, Probe, SegmentId, Site,
    VolumeId,
};

/// An address, and what was found there.
pub struct Visit {
    pub address: Address,
    pub queue: member::Result<Queue>,
    pub probe: member::Result<Probe>,
    /// `None` unless it holds a member of the volume.
    pub root: Option<member::Result<Root>>,
    named: bool,
}

pub struct Discovery {
    pub root: Root,
    /// Each member's record, brought up to date, and the place that stands for it.
    pub members: Vec<(MemberRecord, Option<Visit>)>,
    pub warnings: Vec<String>,
}

impl Visit {
    pub fn new(settings: &Settings, address: &Address) -> Self {
        let queue = (settings.connect)(address);
        let probe = queue.clone().and_then(|queue| queue.with(Class::Journal).probe());
        Self { address: address.clone(), queue, probe, root: None, named: true }
    }

    fn io(&self) -> Option<Queued> {
        Some(self.queue.as_ref().ok()?.with(Class::Journal))
    }

    /// Why it cannot be used, if another process has its lock.
    fn locked(&self) -> Option<Error> {
        let Some(Err(error @ member::Error::Busy(_))) = &self.root else { return None };
        Some(Error::member(&self.address, error.clone()))
    }

    fn volume(&self) -> Option<VolumeId> {
        match self.probe.as_ref().ok()?.contents {
            Contents::Member { identity, .. } => Some(identity.volume),
            _ => None,
        }
    }

    pub fn holds(&self, volume: VolumeId) -> Option<MemberId> {
        match self.probe.as_ref().ok()?.contents {
            Contents::Member { identity, .. } if identity.volume == volume => Some(identity.member),
            _ => None,
        }
    }

    /// Its site, if it is missing or empty.
    pub fn vacancy(&self) -> Option<&Site> {
        self.probe.as_ref().ok().filter(|it| it.contents == Contents::Vacant).map(|it| &it.site)
    }

    /// Whether it is the very directory that `record` stands for, under whatever path.
    pub fn is_home_of(&self, record: &MemberRecord) -> bool {
        record.home.location.is_some()
            && self.probe.as_ref().is_ok_and(|probe| probe.site.is_at(&record.home))
    }

    /// Whether it holds a member that `root` records somewhere else, and so may be a copy of it.
    /// A disk that is mounted at a new place is no copy, unless a clone is still at the old one.
    fn may_be_copy(&self, settings: &Settings, root: &Root) -> bool {
        let held = root.members.iter().find(|record| self.holds(root.volume) == Some(record.id));
        let is_renamed = |record: &MemberRecord| {
            let former = || Visit::new(settings, &record.address);
            let has_left = |it: Visit| it.probe.is_ok() && it.holds(root.volume) != Some(record.id);
            !record.detached && self.is_home_of(record) && has_left(former())
        };
        held.is_some_and(|record| record.address != self.address && !is_renamed(record))
    }

    pub fn describe(&self) -> String {
        let seen = match self.probe.as_ref().map(|probe| &probe.contents) {
            Ok(Contents::Vacant) => "missing or empty".into(),
            Ok(Contents::Foreign(entry)) => format!("holds {entry}"),
            Ok(Contents::Member { identity, .. }) => {
                format!("holds member {} of volume {}", identity.member.0, identity.volume)
            }
            Err(error) => error.to_string(),
        };
        format!("{}: {seen}", self.address)
    }

    /// The member that this place is labelled as, if it holds at most `leftovers` beside the label.
    pub fn unused(&self, settings: &Settings, leftovers: &[Name]) -> Option<Identity> {
        let Contents::Member { identity, .. } = self.probe.as_ref().ok()?.contents else {
            return None;
        };
        let member = self.io()?;
        let page =
            member.attach(identity, settings.access).and_then(|()| member.list(SegmentId(0)));
        let is_unused =
            |page: Page| page.next.is_none() && page.names.iter().all(|it| leftovers.contains(it));
        page.is_ok_and(is_unused).then_some(identity)
    }

    /// The record of a member that is to be made here.
    pub fn new_record(
        &self,
        settings: &Settings,
        identity: Identity,
        leftovers: &[Name],
    ) -> Result<MemberRecord> {
        let probe = self.probe.clone().map_err(|error| Error::member(&self.address, error))?;
        // Another volume's member is not even opened, since that may write to it.
        let is_begun = || {
            self.holds(identity.volume).is_some()
                && self.unused(settings, leftovers) == Some(identity)
        };
        if probe.contents != Contents::Vacant && !is_begun() {
            return Err(Error::Refused(format!(
                "{}; a new member must be empty, so it is left alone",
                self.describe()
            )));
        }
        let record = MemberRecord::new(identity.member, self.address.clone());
        Ok(MemberRecord { home: probe.site.home, ..record })
    }

    /// Locks the member before reading its root, so that no other mount can move it on.
    fn enter(
        &mut self,
        settings: &Settings,
        volume: VolumeId,
    ) -> Option<member::Result<StoredRoot>> {
        let (id, member) = (self.holds(volume)?, self.io()?);
        let attached = member.attach(Identity { volume, member: id }, settings.access);
        self.root = attached.clone().err().map(Err);
        let root = attached.ok().map(|()| StoredRoot::read(&member));
        // The label may have changed before the lock was ours.
        self.probe = member.probe().or(self.probe.clone());
        root
    }
}

/// Reads their roots. Any one of those may give the key to the others.
fn enter(settings: &Settings, visits: &mut [Visit], volume: VolumeId) -> Result<()> {
    let stored = settings.each(visits.iter_mut().collect(), |visit| visit.enter(settings, volume));
    let slots = stored.iter().flatten().flatten().filter_map(StoredRoot::slot);
    settings.keyring.unlock(volume, slots.collect())?;
    for (visit, stored) in visits.iter_mut().zip(stored) {
        if let Some(stored) = stored {
            visit.root = Some(StoredRoot::open(stored, volume, &settings.keyring));
        }
        if let Some(Err(error @ member::Error::Refused(_))) = &visit.root {
            return Err(Error::member(&visit.address, error.clone()));
        }
    }
    Ok(())
}

pub fn discover(settings: &Settings, named: &[Address]) -> Result<Discovery> {
    let mut visits = settings.each(named.iter().collect(), |address| Visit::new(settings, address));
    let volume = majority(&visits)?;
    let mut entered = 0;
    loop {
        check_distinct(&visits, volume)?;
        enter(settings, &mut visits[entered..], volume)?;
        entered = visits.len();

        let root = newest_root(&visits);
        check_unlocked(settings, &visits, root.as_ref().ok())?;
        let root = root?;
        if root.extras.slot.is_none() && settings.keyring.key().is_some() {
            // A member that was named has led to the others with a root that is not theirs.
            return Err(Error::Refused(
                "some of the volume's roots are encrypted and some are not; name all its members"
                    .into(),
            ));
        }
        // A copy of a volume records the original's addresses, and must never touch them.
        if visits.iter().any(|visit| visit.named && visit.may_be_copy(settings, &root)) {
            visits.retain(|visit| visit.named);
            return Ok(assign(root, visits));
        }
        let is_seen = |record: &MemberRecord| {
            let stands_for = |visit: &Visit| {
                visit.address == record.address || visit.holds(volume) == Some(record.id)
            };
            visits.iter().any(stands_for)
        };
        let unseen: Vec<_> =
            root.members.iter().filter(|record| !record.detached && !is_seen(record)).collect();
        if unseen.is_empty() {
            return Ok(assign(root, visits));
        }
        let visit =
            |record: &MemberRecord| Visit { named: false, ..Visit::new(settings, &record.address) };
        visits.extend(settings.each(unseen, visit));
    }
}

/// Fewer than k members are no use to another mount, so a few that are locked can count as absent.
/// That rests on the quorum, which a rollback waives.
fn check_unlocked(settings: &Settings, visits: &[Visit], root: Option<&Root>) -> Result<()> {
    let bearable =
        root.filter(|_| settings.pass_locked && !settings.accept_rollback).map(|root| root.code);
    let bearable = bearable.map_or(0, |code| code.parity().min(code.data() - 1));
    visits.iter().filter_map(Visit::locked).nth(bearable).map_or(Ok(()), Err)
}

/// Comes before the locks, because a second way to one member would wait for the first.
fn check_distinct(visits: &[Visit], volume: VolumeId) -> Result<()> {
    let mut places = BTreeMap::new();
    for visit in visits {
        if let Some(first) = visit.holds(volume).and_then(|id| places.insert(id, &visit.address)) {
            return Err(Error::Refused(format!(
                "{first} and {} are the same member, or copies of it; name only one",
                visit.address
            )));
        }
    }
    Ok(())
}

fn newest_root(visits: &[Visit]) -> Result<Root> {
    let roots = visits.iter().filter_map(|visit| visit.root.as_ref()?.as_ref().ok());
    roots.max_by_key(|root| root.id).cloned().ok_or_else(|| {
        let describe = |visit: &Visit| match &visit.root {
            Some(Err(error)) => format!("{}: its root cannot be read: {error}", visit.address),
            _ => visit.describe(),
        };
        Error::Unavailable {
            what: "no member has a readable root".into(),
            absent: visits.iter().map(describe).collect(),
        }
    })
}

/// The volume that most of the named members belong to.
fn majority(visits: &[Visit]) -> Result<VolumeId> {
    let mut counts: BTreeMap<VolumeId, usize> = BTreeMap::new();
    visits
        .iter()
        .filter_map(Visit::volume)
        .for_each(|volume| *counts.entry(volume).or_default() += 1);
    let most = counts.values().copied().max();
    let seen = || visits.iter().map(Visit::describe).collect::<Vec<_>>();
    match counts.iter().filter(|&(_, &count)| Some(count) == most).collect::<Vec<_>>()[..] {
        [(&volume, _)] => Ok(volume),
        [] if visits.iter().any(|visit| visit.probe.is_err()) => Err(Error::Refused(format!(
            "cannot tell whether a volume is at these members:\n  {}",
            seen().join("\n  ")
        ))),
        [] => Err(Error::NoVolume(seen())),
        _ => Err(Error::Refused(format!(
            "these members belong to different volumes; name those of one:\n  {}",
            seen().join("\n  ")
        ))),
    }
}

/// Matches members with places: first by the label inside, then by the recorded directory, and
/// then by the recorded address.
fn assign(root: Root, mut visits: Vec<Visit>) -> Discovery {
    let mut members: Vec<(MemberRecord, Option<Visit>)> = Vec::new();
    for record in &root.members {
        let holds = |visit: &mut Visit| visit.holds(root.volume) == Some(record.id);
        members.push((record.clone(), visits.extract_if(.., holds).next()));
    }
    // Cloned disks have one UUID, so a directory says whose it is only if no other has its location.
    let owner_of = |visit: &Visit| {
        let is_local = |address: &Address| address.directory().is_some();
        let mut owners = root.members.iter().filter(|record| visit.is_home_of(record));
        let only =
            owners.next().filter(|_| owners.next().is_none() && visit.vacancy().is_some())?;
        (!only.detached && is_local(&only.address) && is_local(&visit.address)).then_some(only.id)
    };
    for (record, place) in members.iter_mut().filter(|(_, place)| place.is_none()) {
        *place = visits.extract_if(.., |visit| owner_of(visit) == Some(record.id)).next();
    }
    for (record, place) in members.iter_mut().filter(|(_, place)| place.is_none()) {
        *place = visits.extract_if(.., |visit| visit.address == record.address).next();
    }
    // Members that have traded places leave another's address to one that is lost.
    for (record, place) in
        members.iter_mut().filter(|(record, place)| place.is_none() && !record.detached)
    {
        let former = |visit: &Visit| {
            root.members.iter().find(|other| other.address == visit.address && !other.detached)
        };
        let vacant = |visit: &Visit| visit.vacancy().is_some();
        *place = visits.extract_if(.., |visit| vacant(visit) && former(visit).is_some()).next();
        // On any other disk, the place only shows that this member's own is absent.
        let is_theirs = |visit: &&Visit| {
            let at_home =
                |former: &MemberRecord| visit.vacancy().is_some_and(|it| it.is_at(&former.home));
            former(visit).is_some_and(at_home)
        };
        if let Some(former) = place.as_ref().filter(is_theirs).and_then(former) {
            record.home = former.home.clone();
        }
    }
    for (record, place) in &mut members {
        record.detached = place.is_none();
        if let Some(visit) = place {
            record.address = visit.address.clone();
        }
    }
    complete_homes(&mut members, root.volume);
    let strangers = visits.iter().filter(|visit| visit.named);
    let warnings = strangers
        .map(|visit| match visit.holds(root.volume) {
            Some(_) => format!("{} has left this volume, and need not be named", visit.address),
            None => format!(
                "{}; it is not a member of this volume, and is left alone",
                visit.describe()
            ),
        })
        .collect();
    Discovery { root, members, warnings }
}

/// A root of the first release has only mount points. A member that is there vouches for the
/// filesystem at its own, and so for an empty place that it shares that with.
fn complete_homes(members: &mut [(MemberRecord, Option<Visit>)], volume: VolumeId) {
    let disk = |record: &MemberRecord, site: &Site| {
        let in_place = record.home.mount_point == site.home.mount_point;
        in_place.then(|| (site.host.clone(), site.device, site.home.mount_point.clone()))
    };
    let present = |(record, visit): &(MemberRecord, Option<Visit>)| {
        let visit = visit.as_ref().filter(|visit| visit.holds(volume) == Some(record.id))?;
        disk(record, &visit.probe.as_ref().ok()?.site)
    };
    let present: Vec<_> = members.iter().filter_map(present).collect();
    for (record, visit) in members.iter_mut().filter(|(record, _)| record.home.location.is_none()) {
        if let Some(site) = visit.as_ref().and_then(Visit::vacancy)
            && disk(record, site).is_some_and(|disk| present.contains(&disk))
        {
            record.home = site.home.clone();
        }
    }
}
