//! Notices members that go away, fail or return, and finds out which shards they hold.

use std::collections::HashSet;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Error, Pool, Result, Role, Seat, Segment, ShardSet, State};
use crate::code::ShardIndex;
use crate::member::{self, Access, Contents, Home, Identity, Member, Name, Probe};

/// A member that fails writes waits twice as long each time, up to this, for its next chance.
const LONGEST_PENALTY: Duration = Duration::from_secs(60);

impl Pool {
    /// Probes every member. With `thorough`, it lists them all, not just those that have changed.
    pub fn look(&self, thorough: bool) {
        self.settings.each(self.seats(), |seat| self.look_at(&seat, thorough));
        self.take_stock(thorough);
        self.set_squeezed_aside();
        if self.adjust_ballast() {
            self.measure();
        }
    }

    pub fn look_at(&self, seat: &Seat, thorough: bool) {
        let Some(member) = seat.member.as_deref() else { return };
        let _one_at_a_time = seat.looking.lock();
        seat.seen.lock().needs_survey |= thorough;
        if let Err(error) = member.probe().and_then(|probe| self.judge(seat, member, probe)) {
            self.set_unreachable(seat, &error);
        }
        if matches!(seat.state(), State::Offline | State::Foreign) {
            member.detach();
        }
    }

    fn judge(&self, seat: &Seat, member: &dyn Member, probe: Probe) -> member::Result<()> {
        let Probe { contents, site, space, owner, disturbed } = probe;
        let recorded = seat.seen.lock().home.clone();
        let (moved, mut displaced) = (site.home != recorded, false);
        let (state, reason) = match contents {
            Contents::Vacant if site.is_at(&recorded) => {
                let mut seen = seat.seen.lock();
                (seen.site, seen.space) = (site, space);
                (State::Lost, "its contents are gone".into())
            }
            Contents::Vacant if site.is_beneath(&recorded) => (
                State::Offline,
                format!("no disk is mounted at {}", recorded.mount_point.display()),
            ),
            Contents::Vacant => {
                displaced = true;
                (State::Offline, "its place is empty, and is not on the disk that it was on".into())
            }
            Contents::Foreign(entry) => (State::Foreign, format!("it holds {entry}")),
            Contents::Member { identity, .. } if identity.volume != self.volume => {
                (State::Foreign, "it belongs to another volume".into())
            }
            Contents::Member { identity, .. } if identity.member != seat.id => {
                (State::Foreign, "another member is in its place".into())
            }
            Contents::Member { label: None, .. } if self.epoch().is_some() => {
                (State::Lost, "its label is gone".into())
            }
            // The disk may have left between the two halves of the probe. To record the one that
            // was under it would make its empty place look like a deleted directory.
            Contents::Member { identity, .. } if moved && !is_at(member, identity, &site.home)? => {
                (State::Offline, "its disk is coming or going".into())
            }
            Contents::Member { label, .. } => {
                {
                    let mut seen = seat.seen.lock();
                    (seen.home, seen.new_disk) = (site.home.clone(), false);
                    (seen.site, seen.space, seen.owner) = (site, space, owner);
                    seen.needs_survey |= disturbed || moved;
                }
                if moved {
                    self.revise();
                }
                let claimed =
                    self.epoch().is_none() || label.map(|label| label.epoch) == self.epoch();
                return self.keep(seat, member, claimed && !disturbed);
            }
        };
        self.set_state(seat, state, reason);
        seat.seen.lock().displaced = displaced;
        Ok(())
    }

    /// Brings a member that is in its place online, or keeps it there.
    fn keep(&self, seat: &Seat, member: &dyn Member, settled: bool) -> member::Result<()> {
        let state = seat.state();
        let joining = !settled || !state.is_readable();
        if joining {
            // What it brings back may be just what a damaged row was missing.
            self.catalog.all().iter().for_each(|segment| segment.hopeless.store(false, Relaxed));
            member.attach(self.identity(seat.id), self.access())?;
            seat.seen.lock().ballast_wanted = None;
        }
        if std::mem::take(&mut seat.seen.lock().needs_survey) || joining {
            self.survey(seat, member)?;
        }
        match self.label(seat.id) {
            _ if self.access() == Access::Write && seat.site().read_only => {
                seat.seen.lock().full = false;
                let reason = io::Error::from_raw_os_error(libc::EROFS).to_string();
                self.set_state(seat, State::Failing, reason);
            }
            // Only the next attempt to write can show that it has recovered.
            None if state == State::Failing && self.access() == Access::Write => {}
            None => self.set_state(seat, State::Online, String::new()),
            Some(_) if seat.is_full() && self.is_squeezed(seat) => {}
            Some(label)
                if joining || (state == State::Failing && self.has_served_penalty(seat)) =>
            {
                match member.claim(&label) {
                    Ok(()) => {
                        self.set_state(seat, State::Online, String::new());
                        // It may lack the newest root, or part of the journal.
                        self.revise();
                    }
                    Err(error) => self.write_failed(seat, error),
                }
            }
            Some(_) => {}
        }
        Ok(())
    }

    /// It must follow a look at all the members. By older figures, the first to be found full would
    /// seem to be the only one.
    pub(super) fn set_squeezed_aside(&self) {
        if self.is_read_only() {
            return;
        }
        for seat in self.seats().iter().filter(|seat| seat.state() == State::Online) {
            if self.is_squeezed(seat) {
                seat.seen.lock().full = true;
                self.set_state(seat, State::Failing, member::Error::Full.to_string());
            }
        }
    }

    fn has_served_penalty(&self, seat: &Seat) -> bool {
        let served =
            seat.seen.lock().penalty.is_none_or(|(at, wait)| self.clock().steady() >= at + wait);
        served || self.check_writable().is_err()
    }

    /// Compares a member's listing with the catalog.
    fn survey(&self, seat: &Seat, member: &dyn Member) -> member::Result<()> {
        // What is read before the listing cannot be newer than the listing.
        let expected = self.catalog.all().into_iter().filter_map(|segment| {
            let index = segment.index_on(seat.id)?;
            Some((segment.missing().contains(index), index, segment))
        });
        let expected: Vec<_> = expected.collect();
        let names: HashSet<Name> = member.list()?.into_iter().collect();
        for (was_missing, index, segment) in expected {
            let missing = !names.contains(&segment.name(index));
            if missing != was_missing && segment.set_missing(index, missing) {
                self.upset();
            }
        }
        let mut names: Vec<_> = names.into_iter().collect();
        names.sort();
        self.take_back(seat, member, &names);
        if !self.is_read_only() {
            self.catalog.note_strays(seat.id, names.into_iter());
        }
        Ok(())
    }

    /// Uses a member's old copies of shards that were moved off it, where nothing else would do.
    fn take_back(&self, seat: &Seat, member: &dyn Member, names: &[Name]) {
        let reach = self.reach();
        for (segment, index) in names.iter().filter_map(|&name| self.catalog.shard(name)) {
            let is_short =
                |gone: ShardSet| gone.contains(index) && gone.len() > segment.code().parity();
            if segment.index_on(seat.id).is_some() || !is_short(reach.lacking(&segment)) {
                continue;
            }
            // Holding one keeps the shard from deletion while it is read.
            let record = || self.relocate(&segment, &[(index, seat.id)]);
            let (_held, on_trust) = (record(), is_short(reach.absent(&segment)));
            if !on_trust && let Err(error) = segment.read_shard(index, member, |_| ()) {
                log::warn!("{}: an old copy is of no use: {error}", seat.address);
                continue;
            }
            // It may have been moved because it was bad. While it is suspect, the newer copy stays.
            let taken_back = record();
            taken_back.set_suspect(index, on_trust);
            taken_back.hopeless.store(false, Relaxed);
            if !self.catalog.replace(&segment, taken_back) {
                seat.seen.lock().needs_survey = true;
            }
        }
    }

    /// Makes the lost members again, empty. It does nothing while too many are gone to fill them,
    /// so that directories which were only moved aside can be put back.
    pub fn remake_lost(&self) -> Vec<Error> {
        let lost = self
            .seats()
            .into_iter()
            .filter(|seat| seat.state() == State::Lost && seat.role() == Role::Active);
        let refilled = self.check_claimed().is_ok()
            && (self.check_readable().is_ok() || self.health().unreadable == 0);
        let results = lost.map(|seat| {
            let remade = self.remake(&seat, refilled);
            self.look_at(&seat, true);
            remade
        });
        results.filter_map(Result::err).collect()
    }

    /// Restores a label, and if `from_nothing` also the place that holds it.
    pub(super) fn remake(&self, seat: &Seat, from_nothing: bool) -> Result<()> {
        let (Some(member), Some(label)) = (seat.member.as_deref(), self.label(seat.id)) else {
            return Ok(());
        };
        let _one_at_a_time = seat.looking.lock();
        let home = seat.seen.lock().home.clone();
        let owner = self.seats().iter().find_map(|seat| seat.seen.lock().owner);
        let remade = member.probe().and_then(|probe| match probe.contents {
            Contents::Member { identity, label: None } if identity == label.identity => {
                member.attach(identity, Access::Write).and_then(|()| member.claim(&label))
            }
            Contents::Vacant if from_nothing && probe.site.is_at(&home) => {
                member.format(&label, &probe.site.home, owner)
            }
            _ => Ok(()),
        });
        remade.map_err(|error| Error::member(&seat.address, error))
    }

    /// Makes a new member, and fails unless it is then online.
    pub(super) fn format(&self, seat: &Seat) -> Result<()> {
        self.remake(seat, true)?;
        self.look_at(seat, true);
        if seat.state() == State::Online { Ok(()) } else { Err(Error::Refused(seat.describe())) }
    }

    /// Runs a write on a member if it is online. A failure takes it out of service.
    pub fn write_to<T>(
        &self,
        seat: &Seat,
        write: impl FnOnce(&dyn Member) -> member::Result<T>,
    ) -> Option<T> {
        write(seat.online()?).map_err(|error| self.write_failed(seat, error)).ok()
    }

    pub fn write_failed(&self, seat: &Seat, error: member::Error) {
        let now = self.clock().steady();
        {
            let mut seen = seat.seen.lock();
            let recent = seen.penalty.filter(|&(at, wait)| now < at + wait + LONGEST_PENALTY);
            let wait = recent.map_or(Duration::ZERO, |(_, wait)| {
                (wait * 2).clamp(Duration::from_secs(1), LONGEST_PENALTY)
            });
            (seen.penalty, seen.full, seen.needs_survey) =
                (Some((now, wait)), error == member::Error::Full, true);
            seen.errors +=
                u64::from(matches!(error, member::Error::Io(_) | member::Error::Damaged(_)));
        }
        self.set_failed(seat, &error, State::Failing);
    }

    /// Takes note of a shard that could not be read, so that reads avoid it and repair rewrites it.
    pub fn read_failed(&self, segment: &Segment, index: ShardIndex, error: member::Error) {
        let Some(seat) = self.seat(segment.member(index)) else { return };
        match error {
            member::Error::Missing => {
                seat.seen.lock().needs_survey = true;
                if segment.set_missing(index, true) {
                    self.upset();
                }
            }
            member::Error::Damaged(_) | member::Error::Io(_) | member::Error::Full => {
                if segment.set_suspect(index, true) {
                    log::warn!("{}: {}: {error}", seat.address, segment.name(index));
                    let mut seen = seat.seen.lock();
                    seen.errors += 1;
                    seen.rot.count();
                    drop(seen);
                    self.catalog.touch(segment.id());
                    self.upset();
                }
            }
            _ => self.set_unreachable(&seat, &error),
        }
    }

    /// Takes note of a shard that has been written again.
    pub fn rewritten(&self, segment: &Segment, index: ShardIndex) {
        segment.set_missing(index, false);
        if segment.set_suspect(index, false) | (segment.lacking_since.swap(0, Relaxed) != 0) {
            self.catalog.touch(segment.id());
        }
    }

    pub(super) fn set_unreachable(&self, seat: &Seat, error: &member::Error) {
        self.set_failed(seat, error, State::Offline);
    }

    fn set_failed(&self, seat: &Seat, error: &member::Error, otherwise: State) {
        use member::Error::{Busy, Damaged, Fenced, Full, Io, Missing, Refused, Unreachable};
        let state = match error {
            Unreachable(_) | Refused(_) => State::Offline,
            Fenced | Busy(_) => State::Foreign,
            Missing | Damaged(_) | Full | Io(_) => otherwise,
        };
        seat.seen.lock().taken = state == State::Foreign;
        self.set_state(seat, state, error.to_string());
    }

    fn set_state(&self, seat: &Seat, state: State, reason: String) {
        let mut seen = seat.seen.lock();
        let old = std::mem::replace(&mut seen.state, state);
        let first_look = old == State::Offline && seen.reason.is_empty();
        (seen.reason, seen.taken) = (reason, seen.taken && state == State::Foreign);
        seen.displaced = false;
        seen.stock.empty &= state != State::Online;
        seen.given_up &= state != State::Online;
        if old.is_readable() != state.is_readable() {
            seen.since = self.clock().steady();
        }
        drop(seen);
        if old == state {
            return;
        }
        self.upset();
        self.revise();
        match state {
            State::Online if first_look => {}
            State::Online => log::info!("{} is online", seat.address),
            _ if first_look => {}
            _ => log::warn!("{}", seat.describe()),
        }
    }
}

fn is_at(member: &dyn Member, expected: Identity, home: &Home) -> member::Result<bool> {
    let Probe { contents, site, .. } = member.probe()?;
    let is_there = matches!(contents, Contents::Member { identity, .. } if identity == expected);
    Ok(is_there && site.home == *home)
}
