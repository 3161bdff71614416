//! Becomes the one writer of a pool that has been opened.
//!
//! Opening does not keep other mounts out of a bucket, or out of a server whose connection broke.
//! Only the new epoch does. So what was read before it is checked again after it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::quorum::{Answer, has_quorum};
use super::root::Root;
use super::{Error, Pool, Result, Seat, State};
use crate::member::{self, Access, Address, Contents, Epoch, JournalId, MemberId, Name};

/// What a mount has read, and means to continue from.
#[derive(Clone)]
pub struct Basis {
    /// The newest that any member had seen.
    pub(super) epoch: Epoch,
    pub(super) root: Root,
    /// The members that had a root, of any age.
    pub(super) rooted: BTreeSet<MemberId>,
    /// How many the root's journal had.
    pub(super) records: usize,
    pub(super) accept_rollback: bool,
}

/// A point in a volume's history.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Position {
    pub(super) root: JournalId,
    pub(super) records: usize,
}

impl Basis {
    pub fn position(&self) -> Position {
        Position { root: self.root.id, records: self.records }
    }
}

/// What the members say about a basis, once the epoch is stored.
struct Hearing {
    /// Why acknowledged changes could lie beyond the basis.
    doubt: Option<Error>,
    /// No later mount can go on from another root, or find more of the journal.
    complete: bool,
}

impl Pool {
    /// Stores a new epoch on the members.
    pub fn claim(&self, basis: &Basis) {
        self.draw_epoch(basis.epoch);
        self.look(true);
        for seat in self.seats().iter().filter(|seat| seat.state() == State::Lost) {
            if let Err(error) = self.remake(seat, false) {
                log::warn!("cannot restore a label: {error}");
            }
            self.look_at(seat, true);
        }
    }

    /// Fails unless this mount holds so many members which still agree with `basis` that no other
    /// has written to the rest, or can. Each try at the first root must come right after it.
    pub fn check_sole_writer(&self, basis: &Basis) -> Result<()> {
        let hearing = self.hear(basis)?;
        self.check_writable()?;
        hearing.doubt.filter(|_| !basis.accept_rollback).map_or(Ok(()), Err)
    }

    /// Deletes the shards that a crash has left behind, to make room for this mount's first root.
    /// It fails if some member could still refer to them.
    pub fn sweep_after_crash(&self, basis: &Basis) -> Result<()> {
        let hearing = self.hear(basis)?;
        if !hearing.complete && !basis.accept_rollback {
            return Err(Error::Refused(
                "it is full, and a member that is away or behind may refer to what a crash left; \
                 bring back any that are away, or mount with --accept-rollback"
                    .into(),
            ));
        }
        // Only a record proves that the root was acknowledged, and that older ones are done with.
        let is_due = |id| basis.records > 0 || id >= basis.root.next_segment;
        self.sweep_strays(|name| matches!(name, Name::Shard(key, _) if is_due(key.id)));
        Ok(())
    }

    /// Stops being the writer.
    pub fn resign(&self) {
        self.epoch.store(0, Ordering::Relaxed);
        if self.durable_revision.lock().take().is_some() {
            let attached = self.seats().into_iter().filter(|seat| !seat.record().detached);
            *self.named.lock() = attached.map(|seat| seat.address.clone()).collect();
        }
        self.upset();
    }

    /// The greatest epoch that a dead mount has left on a member, where that fences this one out.
    ///
    /// A mount that crashes while it stores its epoch leaves that on a few members, and a later one
    /// that does not hear from those may draw a smaller one. As long as this mount holds all but
    /// fewer than k members, no other can have written anything, and it is safe to go above.
    pub fn dead_rival(&self) -> Option<Epoch> {
        let (ours, seats) = (self.epoch()?, self.seats());
        let is_beyond = |seat: &&Arc<Seat>| !matches!(seat.state(), State::Online | State::Lost);
        let quorum = self.roster.read().quorum;
        if seats.iter().filter(is_beyond).count() >= quorum.min(self.code().data()) {
            return None;
        }
        let claim_on = |seat: &Arc<Seat>| {
            let (member, _one_at_a_time) = (seat.member.as_deref()?, seat.looking.lock());
            member.attach(self.identity(seat.id), Access::Read).ok()?;
            // A copy of the volume may have been mounted, and be worth keeping.
            match Answer::of(Root::read(member, self.volume).as_ref().map(|root| root.id)) {
                Answer::Root(id) if id.epoch > ours => return None,
                Answer::Silent => return None,
                Answer::Root(_) | Answer::Blank | Answer::Damaged => {}
            }
            let Contents::Member { label, .. } = member.probe().ok()?.contents else { return None };
            Some(label?.epoch).filter(|&theirs| theirs > ours)
        };
        let taken = seats.iter().filter(|seat| seat.is_taken());
        taken.map(claim_on).collect::<Option<Vec<_>>>()?.into_iter().max()
    }

    /// Stores an epoch above `rival`. No root may be written meanwhile.
    pub fn outbid(&self, rival: Epoch) {
        self.epoch.store(self.epoch_after(rival).0, Ordering::Relaxed);
        self.look(false);
    }

    pub(super) fn draw_epoch(&self, after: Epoch) {
        let epoch = self.epoch_after(after);
        self.epoch.store(epoch.0, Ordering::Relaxed);
        // No journal is deleted before this mount's first root.
        self.catalog.retire_journals_before(JournalId { epoch, checkpoint: 0 });
    }

    /// The clock and chance keep epochs apart even between mounts that never heard of each other.
    fn epoch_after(&self, after: Epoch) -> Epoch {
        let base = after.0.max(self.clock().wall().as_nanos() as u64);
        Epoch(base.saturating_add(self.random.lock().u64(1..1 << 24)))
    }

    /// Fails if another mount has a member, or has written since.
    fn hear(&self, Basis { root, rooted, records, .. }: &Basis) -> Result<Hearing> {
        let (seats, journal) = (self.seats(), self.read_journal(root, rooted));
        let mut answers = self.settings.each(seats.iter().collect(), |seat| self.ask(seat));
        // A try that failed may have left a root of our own.
        let is_rival = |id: JournalId| id != root.id && Some(id.epoch) != self.epoch();
        let is_newer = |id: JournalId| id > root.id && is_rival(id);
        if seats.iter().any(|seat| seat.is_taken())
            || answers.iter().any(|&answer| matches!(answer, Answer::Root(id) if is_newer(id)))
            || journal.records.len() > *records
        {
            return Err(Error::Overtaken);
        }

        // A bucket that has not taken the epoch may take another mount's at any moment.
        for (seat, answer) in seats.iter().zip(&mut answers) {
            if seat.state() == State::Failing && matches!(seat.address, Address::Bucket { .. }) {
                *answer = Answer::Silent;
            }
        }
        let complete = seats.iter().zip(&answers).all(|(seat, &answer)| match answer {
            Answer::Silent => false,
            Answer::Root(id) if is_rival(id) && *records == 0 => false,
            Answer::Root(_) | Answer::Damaged => !journal.unread.contains(&seat.id),
            Answer::Blank => true,
        });
        let doubt = journal.doubt.or_else(|| {
            (!has_quorum(root.code, &answers))
                .then(|| self.unavailable("another mount could write to the absent members".into()))
        });
        Ok(Hearing { doubt, complete })
    }

    fn ask(&self, seat: &Seat) -> Answer {
        let Some(member) = seat.readable() else {
            return if seat.state() == State::Lost { Answer::Blank } else { Answer::Silent };
        };
        match Root::read(member, self.volume) {
            // A member that has just gone gives this error too.
            Err(member::Error::Missing)
                if !member.list().is_ok_and(|names| !names.contains(&Name::Root)) =>
            {
                Answer::Silent
            }
            root => Answer::of(root.as_ref().map(|root| root.id)),
        }
    }
}
