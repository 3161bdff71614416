//! Becomes the one writer of a pool that has been opened.
//!
//! Opening does not keep other mounts out of a bucket, or out of a server whose connection broke.
//! Only the new epoch does. So what was read before it is checked again after it.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::quorum::{Answer, has_quorum};
use super::record::Root;
use super::{Depth, Error, Journal, MemberState, Pool, Result, State, replay};
use crate::member::queue::Class;
use crate::member::{
    self, Access, Address, Contents, Epoch, JournalId, Member, MemberId, Name, SegmentId,
};

/// What a mount has read, and means to continue from.
#[derive(Clone)]
pub struct RecoveryPoint {
    /// The newest that any member had seen.
    pub(super) epoch: Epoch,
    pub(super) root: Root,
    /// The members that had a root, of any age.
    pub(super) rooted: BTreeSet<MemberId>,
    /// How many the root's journal had.
    pub(super) records: usize,
    /// The root was acknowledged, so older ones are done with.
    pub(super) acknowledged: bool,
    pub(super) accept_rollback: bool,
}

/// A point in a volume's history.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Position {
    root: JournalId,
    records: usize,
}

impl RecoveryPoint {
    pub fn position(&self) -> Position {
        Position { root: self.root.id, records: self.records }
    }
}

impl Position {
    pub fn after(journal: &Journal) -> Self {
        Self { root: journal.id(), records: journal.records() }
    }
}

/// What the members say about a recovery point, once the epoch is stored.
struct QuorumCheck {
    /// Why acknowledged changes could lie beyond it.
    doubt: Option<Error>,
    /// No later mount can go on from another root, or find more of the journal.
    complete: bool,
}

impl Pool {
    /// Stores a new epoch on the members.
    pub fn claim(&self, point: &RecoveryPoint) {
        self.begin_epoch(point.epoch);
        self.prober.probe(Depth::Quick);
        for error in self.prober.remake_lost(false) {
            log::warn!("cannot restore a label: {error}");
        }
    }

    /// Fails unless this mount holds so many members which still agree with `point` that no other
    /// has written to the rest, or can. Each try at the first root must come right after it.
    pub fn check_sole_writer(&self, point: &RecoveryPoint) -> Result<()> {
        let check = self.check_quorum(point)?;
        self.roots.check_writable()?;
        check.doubt.filter(|_| !point.accept_rollback).map_or(Ok(()), Err)
    }

    /// Deletes the shards that a crash has left behind, to make room for this mount's first root.
    /// It fails if some member could still refer to them.
    pub fn collect_after_crash(&self, point: &RecoveryPoint) -> Result<()> {
        if !self.check_quorum(point)?.complete && !point.accept_rollback {
            return Err(Error::Refused(
                "it is full, and a member that is away or behind may refer to what a crash left; \
                 bring back any that are away, or mount with --accept-rollback"
                    .into(),
            ));
        }
        self.prober.probe(Depth::Full);
        let is_due = |id| point.acknowledged || id >= point.root.next_segment;
        self.io.collect(|name| matches!(name, Name::Shard(key, _) if is_due(key.id)));
        Ok(())
    }

    /// Stops being the writer.
    pub fn resign(&self) {
        if self.roots.has_written() {
            let members = self.members();
            let attached = members.iter().filter(|member| !member.detached);
            *self.named.lock() = attached.map(|member| member.address.clone()).collect();
        }
        self.roots.set_epoch(None);
    }

    /// Goes above the epoch that a dead mount has left on some members, where that fences this one
    /// out. No root or record may be written meanwhile.
    ///
    /// A mount that crashes while it stores its epoch leaves that on a few members, and a later one
    /// that does not hear from those may draw a smaller one. As long as this mount holds all but
    /// fewer than k members, no other can have written anything.
    pub fn outbid_dead_rival(&self) {
        let Some((ours, rival)) = self.roots.epoch().zip(self.dead_rival()) else { return };
        self.roots.set_epoch(Some(self.roots.draw_epoch(rival)));
        self.prober.probe(Depth::Quick);
        // This process may have stood still since it looked, and let another mount write.
        let members = self.members();
        let answers = self.settings.each(members.iter().collect(), |member| self.ask(member));
        let is_overtaken =
            answers.iter().any(|it| matches!(it, Answer::Root(id) if id.epoch > ours));
        if is_overtaken || !has_quorum(self.code(), &members, &answers) {
            self.roots.set_epoch(Some(ours));
            self.prober.probe(Depth::Quick);
        }
    }

    pub(super) fn begin_epoch(&self, after: Epoch) {
        let epoch = self.roots.draw_epoch(after);
        self.roots.set_epoch(Some(epoch));
        // No journal is deleted before this mount's first root.
        self.catalog.retire_journals_before(JournalId { epoch, checkpoint: 0 });
    }

    fn dead_rival(&self) -> Option<Epoch> {
        let (ours, members) = (self.roots.epoch()?, self.members());
        let beyond =
            members.all().len() - members.count(State::Online) - members.count(State::Lost);
        if beyond >= self.roots.quorum().min(members.code().data()) {
            return None;
        }
        let claim_on = |member: &Arc<MemberState>| {
            let io = member.io(Class::Journal)?;
            self.prober.between_probes(member.id, || {
                io.attach(self.roots.identity(member.id), Access::Read).ok()?;
                // A copy of the volume may have been mounted, and be worth keeping.
                match Answer::of(
                    Root::read(&io, self.volume(), &self.settings.keyring)
                        .as_ref()
                        .map(|root| root.id),
                ) {
                    Answer::Root(id) if id.epoch > ours => return None,
                    Answer::Silent => return None,
                    Answer::Root(_) | Answer::Blank | Answer::Damaged => {}
                }
                let Contents::Member { label, .. } = io.probe().ok()?.contents else { return None };
                Some(label?.epoch).filter(|&theirs| theirs > ours && theirs.is_plausible(ours))
            })
        };
        let taken = members.iter().filter(|member| member.is_taken());
        taken.map(claim_on).collect::<Option<Vec<_>>>()?.into_iter().max()
    }

    /// Fails if another mount has a member, or has written since.
    fn check_quorum(&self, point: &RecoveryPoint) -> Result<QuorumCheck> {
        let (RecoveryPoint { root, rooted, records, acknowledged, .. }, members) =
            (point, self.members());
        let journal = replay::read(&self.settings, &members, root, rooted);
        let mut answers = self.settings.each(members.iter().collect(), |member| self.ask(member));
        // A try that failed may have left a root of our own.
        let is_rival = |id: JournalId| id != root.id && Some(id.epoch) != self.roots.epoch();
        let is_newer = |id: JournalId| id > root.id && is_rival(id);
        if members.iter().any(|member| member.is_taken())
            || answers.iter().any(|&answer| matches!(answer, Answer::Root(id) if is_newer(id)))
            || journal.records.len() > *records
        {
            return Err(Error::Overtaken);
        }

        // A bucket that has not taken the epoch may take another mount's at any moment.
        for (member, answer) in members.iter().zip(&mut answers) {
            if member.state() == State::Failing && matches!(member.address, Address::Bucket { .. })
            {
                *answer = Answer::Silent;
            }
        }
        let complete = members.iter().zip(&answers).all(|(member, &answer)| match answer {
            Answer::Silent => false,
            Answer::Root(id) if is_rival(id) && !acknowledged => false,
            Answer::Root(_) | Answer::Damaged => !journal.unread.contains(&member.id),
            Answer::Blank => true,
        });
        let doubt = journal.doubt.or_else(|| {
            (!has_quorum(root.code, &members, &answers)).then(|| {
                members.unavailable("another mount could write to the absent members".into())
            })
        });
        Ok(QuorumCheck { doubt, complete })
    }

    fn ask(&self, member: &MemberState) -> Answer {
        let Some(io) = member.readable(Class::Journal) else {
            return if member.state() == State::Lost { Answer::Blank } else { Answer::Silent };
        };
        match Root::read(&io, self.volume(), &self.settings.keyring) {
            // A member that has just gone gives this error too.
            Err(member::Error::Missing)
                if !io.list(SegmentId(0)).is_ok_and(|page| !page.names.contains(&Name::Root)) =>
            {
                Answer::Silent
            }
            root => Answer::of(root.as_ref().map(|root| root.id)),
        }
    }
}
