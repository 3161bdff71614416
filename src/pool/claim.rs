//! Becomes the one writer of a pool that has been opened.
//!
//! Opening does not keep other mounts out of a bucket, or out of a server whose connection broke.
//! Only the new epoch does. So what was read before it is checked again after it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::root::Root;
use super::{Error, Pool, Result, Seat, State};
use crate::member::{Address, Epoch, JournalId, MemberId, Name};

/// What a mount has read, and means to continue from.
pub struct Basis {
    /// The newest that any member had seen.
    pub(super) epoch: Epoch,
    pub(super) root: Root,
    /// The members that had a root, of any age.
    pub(super) rooted: BTreeSet<MemberId>,
    /// How many the root's journal had.
    pub(super) records: usize,
}

impl Pool {
    /// Stores a new epoch on the members. After an error, what was read is out of date.
    pub fn claim(&self, basis: &Basis) -> Result<()> {
        self.draw_epoch(basis.epoch);
        self.look(true);
        for seat in self.seats().iter().filter(|seat| seat.state() == State::Lost) {
            if let Err(error) = self.remake(seat, false) {
                log::warn!("cannot restore a label: {error}");
            }
            self.look_at(seat, true);
        }
        if self.seats().iter().any(|seat| seat.is_taken()) || self.has_moved_on(basis) {
            self.resign();
            return Err(Error::Refused(
                "another mount may have used the volume while this one was starting; try again"
                    .into(),
            ));
        }
        Ok(())
    }

    /// Fails unless so few members are beyond this mount's hold that no other could write to them.
    pub fn check_sole_writer(&self) -> Result<()> {
        self.check_writable()?;
        let is_held = |seat: &Arc<Seat>| match seat.state() {
            State::Online | State::Lost => true,
            State::Failing => !matches!(seat.address, Address::Bucket { .. }),
            State::Offline | State::Foreign => false,
        };
        let free = self.seats().iter().filter(|seat| !is_held(seat)).count();
        if free >= self.code().data() && !self.settings.accept_rollback {
            return Err(self.unavailable("another mount could write to the absent members".into()));
        }
        Ok(())
    }

    /// Stops being the writer.
    pub fn resign(&self) {
        self.epoch.store(0, Ordering::Relaxed);
    }

    /// The clock and chance keep epochs apart even between mounts that never heard of each other.
    pub(super) fn draw_epoch(&self, after: Epoch) {
        let base = after.0.max(self.clock().wall().as_nanos() as u64);
        let epoch = Epoch(base.saturating_add(self.random.lock().u64(1..1 << 24)));
        self.epoch.store(epoch.0, Ordering::Relaxed);
        // No journal is deleted before this mount's first root.
        self.catalog.retire_journals_before(JournalId { epoch, checkpoint: 0 });
    }

    /// Deletes the shards that a crash has left unrecorded, to make room for this mount's first root.
    /// With every member heard, there is no newer root that could refer to them.
    pub fn sweep_unrecorded(&self, basis: &Basis) {
        if self.seats().iter().all(|seat| seat.state().is_readable()) {
            let first = basis.root.next_segment;
            self.sweep_strays(|name| matches!(name, Name::Shard(key, _) if key.id >= first));
        }
    }

    /// True also if that cannot be ruled out.
    fn has_moved_on(&self, Basis { root, rooted, records, .. }: &Basis) -> bool {
        let mut seats = self.seats();
        seats.retain(|seat| rooted.contains(&seat.id) && seat.state().is_readable());
        let roots = self.settings.each(seats, |seat| {
            Root::decode(&seat.member.as_ref()?.read_all(Name::Root).ok()?).ok()
        });
        let (journal, doubt) = self.read_journal(root, rooted);
        let unread = roots.iter().filter(|now| now.is_none()).count();
        let unsure = doubt.is_some() || unread >= root.code.data();
        roots.iter().flatten().any(|now| now.id > root.id)
            || journal.len() > *records
            || (unsure && !self.settings.accept_rollback)
    }
}
