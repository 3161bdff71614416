//! One probe of one member: what is in its place, and whether it can be brought online.

use std::io;

use super::{LISTED_AT_ONCE, Memory, Prober};
use crate::member::queue::Class;
use crate::member::{
    Access, BALLAST_PIECE, Contents, Home, Identity, Member, MemberId, Probe, Result,
};
use crate::pool::membership::{MemberState, Part, Standing, State};
use crate::pool::placement::Placement;
use crate::pool::segment::Segment;

impl Prober {
    pub(super) fn visit(&self, id: MemberId, memory: &mut Memory) {
        let Some(member) = self.membership.get(id) else { return };
        let Some(queue) = member.queue.as_ref().filter(|_| member.standing != Standing::Released)
        else {
            return;
        };
        queue.enforce_deadline();
        let io = queue.with(Class::Journal);
        if !member.is_hung() || self.may_try_again(&member) {
            self.probe_and_judge(&member, &io, memory);
        }
        let Some(member) = self.membership.get(id).filter(|now| now.is_same(&member)) else {
            return;
        };
        match member.state() {
            State::Offline | State::Foreign => io.detach(),
            State::Online | State::Failing if member.address.is_bucket() => {
                self.adjust_bucket_ballast(&member, &io, memory)
            }
            State::Online => self.adjust_ballast(&member, &io, memory),
            State::Failing | State::Lost => {}
        }
    }

    fn probe_and_judge(&self, member: &MemberState, io: &dyn Member, memory: &mut Memory) {
        if let Err(error) = io.probe().and_then(|probe| self.judge(member, io, probe, memory)) {
            self.membership.unreachable(member, error);
        }
    }

    fn judge(
        &self,
        member: &MemberState,
        io: &dyn Member,
        Probe { contents, site, space, owner, disturbed }: Probe,
        memory: &mut Memory,
    ) -> Result<()> {
        let (ours, epoch) = (self.roots.identity(member.id), self.roots.epoch());
        let standing = match contents {
            Contents::Vacant if site.is_at(&member.home) => {
                self.membership.found_empty(member, site, space);
                return Ok(());
            }
            Contents::Vacant if site.is_beneath(&member.home) => {
                let point = member.home.mount_point.display();
                Standing::Absent(format!("no disk is mounted at {point}"))
            }
            Contents::Vacant => Standing::Displaced,
            Contents::Foreign(entry) => Standing::Foreign(format!("it holds {entry}")),
            Contents::Member { identity, .. } if identity.volume != ours.volume => {
                Standing::Foreign("it belongs to another volume".into())
            }
            Contents::Member { identity, .. } if identity != ours => {
                Standing::Foreign("another member is in its place".into())
            }
            Contents::Member { label: None, .. } if epoch.is_some() => Standing::Lost(Part::Label),
            Contents::Member { label: Some(label), .. }
                if epoch.is_some_and(|ours| !label.epoch.is_plausible(ours)) =>
            {
                Standing::Foreign("its label has an impossible epoch".into())
            }
            // The disk may have left between the two halves of the probe. To record the one that
            // was under it would make its empty place look like a deleted directory.
            Contents::Member { .. }
                if site.home != member.home && !is_at(io, ours, &site.home)? =>
            {
                Standing::Absent("its disk is coming or going".into())
            }
            Contents::Member { label, .. } => {
                self.membership.found(member, site, space, owner);
                let claimed = epoch.is_none() || label.map(|label| label.epoch) == epoch;
                let now = self.membership.get(member.id).filter(|now| now.is_same(member));
                return now.map_or(Ok(()), |now| self.keep(&now, io, claimed, disturbed, memory));
            }
        };
        self.membership.set_standing(member, standing);
        Ok(())
    }

    /// Brings a member that is in its place online, or keeps it there.
    fn keep(
        &self,
        member: &MemberState,
        io: &dyn Member,
        claimed: bool,
        disturbed: bool,
        memory: &mut Memory,
    ) -> Result<()> {
        let (access, is_failing) = (self.roots.access(), member.state() == State::Failing);
        let (joining, epoch) =
            (!claimed || disturbed || !member.state().is_readable(), self.roots.epoch());
        // One that cannot be claimed joins again and again, with nothing new.
        let is_news = joining && (disturbed || !is_failing || memory.epoch != epoch);
        if is_news {
            // What it brings back may be just what a damaged row was missing.
            self.catalog.retry_unrecoverable();
            *memory = Memory { epoch, ..Memory::default() };
            self.membership.doubt(member);
        }
        if joining {
            memory.ballast = None;
            io.attach(self.roots.identity(member.id), access)?;
        }
        // A large volume does not wait for its listings, but a member that returns does.
        let returns = !member.state().is_readable() && member.standing != Standing::Unprobed;
        let count = self.catalog.count();
        let is_loaded = count > 0 || !self.roots.is_read_only();
        if is_loaded
            && (returns || (count <= LISTED_AT_ONCE && (is_news || member.is_to_be_listed())))
        {
            while self.reconcile_next(member, memory)? {}
        }
        let is_squeezed = || Placement::of(self.membership.snapshot()).is_squeezed(member);
        match self.roots.label(member.id) {
            _ if access == Access::Write && member.site.read_only => {
                let error = io::Error::from_raw_os_error(libc::EROFS).into();
                self.membership.set_standing(member, Standing::Failing(error));
            }
            // Only the next attempt to write can show that it has recovered.
            None if is_failing && access == Access::Write => {}
            None => self.membership.set_standing(member, Standing::Online),
            Some(_) if member.is_full() && is_squeezed() => {}
            Some(label)
                if joining
                    || (is_failing && self.may_try_again(member))
                    || (!is_failing && label.subfolders != memory.subfolders) =>
            {
                if self.membership.check_write(member, io.claim(&label)).is_some() {
                    memory.subfolders = label.subfolders;
                    self.membership.claimed(member);
                }
            }
            Some(_) => {}
        }
        Ok(())
    }

    /// A member that the volume needs does not wait out its backoff.
    fn may_try_again(&self, member: &MemberState) -> bool {
        let members = self.membership.snapshot();
        let would_complete = |segment: &Segment| {
            members.lacking(segment).len() == segment.code().parity() + 1
                && segment.index_on(member.id).is_some()
        };
        !member.is_backing_off(self.settings.clock().steady())
            || members.check_writable(None).is_err()
            || (member.is_hung() && self.catalog.any(would_complete))
    }

    /// This is also how a full bucket finds out that it has room again.
    fn adjust_bucket_ballast(&self, member: &MemberState, io: &dyn Member, memory: &mut Memory) {
        if !self.roots.has_written() || !(member.state() == State::Online || member.is_full()) {
            return;
        }
        let wanted = *memory.ballast.insert(self.bucket_ballast(member));
        let held = self.membership.check_write(member, io.hold_ballast(wanted));
        if held.is_some() && member.space.is_some() {
            self.probe_and_judge(member, io, memory);
        }
    }

    fn adjust_ballast(&self, member: &MemberState, io: &dyn Member, memory: &mut Memory) {
        let wanted = Placement::of(self.membership.snapshot()).ballast_for(member);
        let (Some(wanted), Some(space), false) = (wanted, member.space, self.roots.is_read_only())
        else {
            return;
        };
        // What a write has just been given is not taken back from it.
        let can_grow = space.free >= 2 * BALLAST_PIECE
            && !member.is_backing_off(self.settings.clock().steady());
        let held = space.ballast.unwrap_or(0);
        let is_told = memory.ballast.replace(wanted) == Some(wanted);
        let is_due = !is_told || held > wanted || (held < wanted && can_grow);
        if is_due && self.membership.check_write(member, io.hold_ballast(wanted)).is_some() {
            self.probe_and_judge(member, io, memory);
        }
    }
}

fn is_at(member: &dyn Member, expected: Identity, home: &Home) -> Result<bool> {
    let Probe { contents, site, .. } = member.probe()?;
    let is_there = matches!(contents, Contents::Member { identity, .. } if identity == expected);
    Ok(is_there && site.home == *home)
}
