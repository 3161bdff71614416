//! Compares a member's objects with the catalog, a page at a time.

use std::ops::Bound;
use std::sync::Arc;

use super::{Memory, Prober};
use crate::code::ShardIndex;
use crate::member::queue::Class;
use crate::member::{Error, Member, Name, Page, Result, SegmentId};
use crate::pool::membership::MemberState;
use crate::pool::segment::{Segment, ShardSet};

impl Prober {
    /// Goes on with the member's listing. False once that is complete.
    pub(super) fn reconcile_next(&self, member: &MemberState, memory: &mut Memory) -> Result<bool> {
        let now = self.membership.get(member.id).map_or(member.doubts, |now| now.doubts);
        let (doubts, from) = memory.listing.take().unwrap_or((now, SegmentId::default()));
        memory.listing = self.reconcile(member, from)?.map(|next| (doubts, next));
        if memory.listing.is_none() {
            self.membership.listed(member, doubts);
        }
        Ok(memory.listing.is_some())
    }

    /// Sees to one page, and returns where the next begins.
    pub(super) fn reconcile(
        &self,
        member: &MemberState,
        from: SegmentId,
    ) -> Result<Option<SegmentId>> {
        let io = member.io(Class::Background).ok_or(Error::Missing)?;
        let list = || {
            let mut page = io.list(from)?;
            page.names.sort_unstable();
            page.names.dedup();
            Ok::<_, Error>(page)
        };
        let Page { names, mut next } = list()?;
        let (mut is_expected, mut odd) = (vec![false; names.len()], Vec::new());
        let ids = (Bound::Included(from), next.map_or(Bound::Unbounded, Bound::Excluded));
        for segment in self.catalog.range(ids) {
            let Some(index) = segment.index_on(member.id) else { continue };
            let found = names.binary_search(&segment.name(index));
            found.iter().for_each(|&at| is_expected[at] = true);
            if found.is_ok() == segment.missing().contains(index) {
                odd.push((segment, index, found.is_err()));
            }
        }
        if !odd.is_empty() {
            // The catalog may have been newer than the listing. It is not newer than a second one.
            let again = list()?;
            next = next.into_iter().chain(again.next).min();
            odd.retain(|(segment, ..)| next.is_none_or(|next| segment.id() < next));
            self.correct_marks(odd, &again.names);
        }
        let others = names.into_iter().zip(is_expected).filter(|it| !it.1).map(|it| it.0);
        let others: Vec<_> = others.collect();
        self.take_back(member, &io, &others);
        if !self.roots.is_read_only() {
            self.catalog.note_strays(member.id, &others);
        }
        Ok(next)
    }

    fn correct_marks(&self, odd: Vec<(Arc<Segment>, ShardIndex, bool)>, names: &[Name]) {
        for (segment, index, missing) in odd {
            let is_confirmed = names.binary_search(&segment.name(index)).is_err() == missing;
            if is_confirmed && self.catalog.set_missing(&segment, index, missing) {
                self.membership.health_changed();
            }
        }
    }

    /// Uses a member's old copies of shards that were moved off it, where nothing else would do.
    fn take_back(&self, member: &MemberState, io: &dyn Member, names: &[Name]) {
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
