//! Compares a member's objects with the catalog.

use std::collections::BTreeSet;

use super::Prober;
use crate::member::queue::Class;
use crate::member::{Error, Member, Name, Result};
use crate::pool::membership::MemberState;
use crate::pool::segment::ShardSet;

impl Prober {
    pub(super) fn reconcile(&self, member: &MemberState) -> Result<()> {
        let io = member.io(Class::Background).ok_or(Error::Missing)?;
        // What is read before the listing cannot be newer than the listing.
        let expected = self.catalog.all().into_iter().filter_map(|segment| {
            let index = segment.index_on(member.id)?;
            Some((segment.missing().contains(index), index, segment))
        });
        let expected: Vec<_> = expected.collect();
        let names: BTreeSet<Name> = io.list()?.into_iter().collect();
        for (was_missing, index, segment) in expected {
            let missing = !names.contains(&segment.name(index));
            if missing != was_missing && segment.set_missing(index, missing) {
                self.membership.health_changed();
            }
        }
        self.take_back(member, &io, &names);
        if !self.roots.is_read_only() {
            self.catalog.note_strays(member.id, names.into_iter());
        }
        Ok(())
    }

    /// Uses a member's old copies of shards that were moved off it, where nothing else would do.
    fn take_back(&self, member: &MemberState, io: &dyn Member, names: &BTreeSet<Name>) {
        let members = self.membership.snapshot();
        for (segment, index) in names.iter().filter_map(|&name| self.catalog.shard(name)) {
            let is_short =
                |gone: ShardSet| gone.contains(index) && gone.len() > segment.code().parity();
            if segment.index_on(member.id).is_some() || !is_short(members.lacking(&segment)) {
                continue;
            }
            // Holding one keeps the shard from deletion while it is read.
            let record = || self.io.relocate(&segment, &[(index, member.id)]);
            let (_held, on_trust) = (record(), is_short(members.absent(&segment)));
            if !on_trust && let Err(error) = segment.read_shard(index, io, |_| ()) {
                log::warn!("{}: an old copy is of no use: {error}", member.address);
                continue;
            }
            // It may have been moved because it was bad. While it is suspect, the newer copy stays.
            let taken_back = record();
            taken_back.set_suspect(index, on_trust);
            taken_back.set_unrecoverable(false);
            if !self.catalog.replace(&segment, taken_back) {
                self.membership.doubt(member);
            }
        }
    }
}
