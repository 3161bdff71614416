//! Looks for the newest root again, for a mount that is not the writer and wants to be.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Opened, Pool, Result, Seat, Settings};
use crate::member::{Access, Address};

impl Pool {
    /// Opens the volume as a second pool, over this one's members and under its locks.
    pub fn reopen(&self) -> Result<Opened> {
        let (seats, connect) = (self.seats(), self.settings.connect.clone());
        let new_disks: Vec<_> =
            seats.iter().filter(|seat| seat.seen.lock().new_disk).map(|it| it.record()).collect();
        let share = move |address: &Address| {
            let seat = seats.iter().filter(|seat| seat.address == *address);
            seat.filter_map(|seat| seat.member.clone()).next().map_or_else(|| connect(address), Ok)
        };
        let settings = Settings {
            connect: Arc::new(share),
            access: Access::Write,
            // It was meant for the members that were away at the start, not for any that left since.
            accept_rollback: false,
            ..self.settings.clone()
        };
        let named = self.named.lock().clone();
        Self::open_with(settings, &named, &new_disks)
    }

    /// Goes on with the members and the chores that `reopen` has found.
    pub fn adopt_members(&self, found: &Self) {
        let theirs = found.roster.read();
        let mut roster = self.roster.write();
        let adopt = |new: &Arc<Seat>| match roster.seats.get(&new.id) {
            Some(old)
                if old.address == new.address && old.member.is_some() == new.member.is_some() =>
            {
                old.restore(new.record());
                (old.id, old.clone())
            }
            _ => (new.id, new.clone()),
        };
        roster.seats = theirs.seats.values().map(adopt).collect();
        (roster.code, roster.quorum) = (theirs.code, theirs.quorum);
        roster.next_member = roster.next_member.max(theirs.next_member);
        drop(roster);
        *self.chores.lock() = *found.chores.lock();
        self.next_segment.fetch_max(found.next_segment.load(Relaxed), Relaxed);
        self.upset();
    }

    /// Takes the members' locks for another kind of use. It does not make this mount the writer.
    pub fn set_access(&self, access: Access) {
        *self.access.lock() = access;
        self.settings.each(self.seats(), |seat| {
            let _one_at_a_time = seat.looking.lock();
            let attached = seat.readable().map(|it| it.attach(self.identity(seat.id), access));
            if let Some(Err(error)) = attached {
                self.set_unreachable(&seat, &error);
            }
        });
        self.upset();
    }
}
