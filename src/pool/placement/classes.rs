//! The code and the members of a new segment, by its class; and which old ones should be coded again.

use std::sync::Arc;

use super::spread::Widths;
use super::{Placement, RESERVE, bins, neighbours};
use crate::code::{Code, MAX_PARITY, ShardIndex};
use crate::member::shard::Layout;
use crate::pool::membership::{MemberState, State};
use crate::pool::record::Role;
use crate::pool::segment::{Segment, SegmentClass};

/// Metadata has this many more parity shards than data, as far as there are members.
const MORE_PARITY: usize = 2;

pub struct Chosen {
    pub code: Code,
    /// By shard index.
    pub holders: Vec<Arc<MemberState>>,
}

/// A code, and the members that have room for its shards.
type Fit = (Code, Vec<Arc<MemberState>>);

impl Placement {
    /// With the volume's own code.
    pub(in crate::pool) fn place_usual(&self, turn: u64) -> Chosen {
        Chosen { code: self.code, holders: self.place(self.code, &self.members.takers(), turn) }
    }

    pub fn choose(&self, class: SegmentClass, length: usize, turn: u64) -> Chosen {
        let (scheme, takers) = (self.members.scheme(), self.members.takers());
        let (fit, on_all) = match class {
            SegmentClass::Metadata if scheme.has_classes() => {
                if let Some(chosen) = self.choose_fast(length, turn) {
                    return chosen;
                }
                (self.fit_metadata(length), self.metadata_code(takers.len()))
            }
            SegmentClass::Data if scheme.follows_members && !self.keeps_places(length) => {
                (self.fit_data(length), self.widest(&takers))
            }
            _ => return self.place_usual(turn),
        };
        // Where nothing seems to fit, the members' ballast may still take it.
        let narrowest = Code::new(1, self.code.parity()).unwrap_or(self.code);
        let (code, among) = fit.unwrap_or((on_all.unwrap_or(narrowest), takers));
        Chosen { code, holders: self.place(code, &among, turn) }
    }

    /// The code of new data, while all members are there and have room.
    pub fn data_code(&self) -> Code {
        let is_settled =
            self.members.voters().all(|it| it.takes_shards() || it.role != Role::Active);
        let may_be_wider = self.members.scheme().follows_members && is_settled;
        may_be_wider.then(|| self.widest(&self.members.takers())).flatten().unwrap_or(self.code)
    }

    /// The same for metadata.
    pub fn tree_code(&self) -> Code {
        let staying = || self.members.iter().filter(|member| member.role == Role::Active);
        let (fast, all) = (staying().filter(|member| member.fast).count(), staying().count());
        let code = self.fast_code(fast, all - fast).or(self.metadata_code(all - fast));
        code.filter(|_| self.members.scheme().has_classes()).unwrap_or(self.code)
    }

    /// The bytes of data that take as much of the members as one of metadata.
    pub fn metadata_weight(&self) -> f64 {
        self.weight_of(self.tree_code())
    }

    /// What that will be after an upgrade.
    pub(in crate::pool) fn upgraded_weight(&self) -> f64 {
        self.weight_of(self.metadata_code(self.members.takers().len()).unwrap_or(self.code))
    }

    fn weight_of(&self, code: Code) -> f64 {
        let raw = |code: Code| code.shards() as f64 / code.data() as f64;
        (raw(code) / raw(self.data_code())).max(1.0)
    }

    /// Whether a segment may get another code than the volume's.
    pub fn may_narrow(&self, segment: &Segment) -> bool {
        match segment.class {
            SegmentClass::Data => self.members.scheme().follows_members,
            SegmentClass::Metadata => self.members.scheme().has_classes(),
        }
    }

    /// Whether it should be coded again. What comes of that is no misfit.
    pub fn is_misfit(&self, segment: &Segment) -> bool {
        let (code, members) = (segment.code(), &self.members);
        if !self.may_narrow(segment) {
            return code != self.code;
        } else if self.lacks_room_for_repair(segment) {
            return true;
        } else if segment.class == SegmentClass::Data {
            return code.parity() != self.code.parity();
        } else if code.parity() < self.code.parity() || !members.takes_whole_segments() {
            return code.parity() < self.code.parity();
        }
        let holders = || segment.placement().map(|(_, id)| members.get(id));
        // Whatever has room for the longest has room for this one.
        let longest = self.working_bytes();
        let best = match self.choose_fast(longest, 0) {
            Some(_)
                if !holders()
                    .take(code.data())
                    .all(|it| it.is_some_and(|it| it.fast && it.takes_shards())) =>
            {
                return true;
            }
            Some(chosen) => Some(chosen.code),
            None => self.fit_metadata(longest).map(|(code, _)| code),
        };
        // Metadata may be wider than data, and so have no spare where data has one.
        let is_stranded =
            holders().flatten().any(|it| !it.takes_shards() && it.state() != State::Lost)
                && members.takers().iter().all(|it| segment.index_on(it.id).is_some());
        best.is_some_and(|best| is_stranded || best.parity() > code.parity())
    }

    /// Whether members that are away get their shards later. Otherwise a short absence would cost
    /// space for good. It takes that all have room, as far as is known.
    fn keeps_places(&self, length: usize) -> bool {
        let is_expected = |it: &&Arc<MemberState>| it.role == Role::Active && !it.is_full();
        let expected: Vec<_> = self.members.voters().filter(is_expected).cloned().collect();
        let spare = |member: &MemberState| self.spare(&expected, member, RESERVE);
        !self.members.takes_whole_segments()
            && expected.len() == self.members.voters().count()
            && self
                .fit(&expected, length, |_| Some(self.code), spare)
                .is_some_and(|it| it.1.len() == expected.len())
    }

    /// Whether it lacks a shard that [finds no room](Self::finds_no_room).
    pub fn lacks_room_for_repair(&self, segment: &Segment) -> bool {
        self.members.lacking(segment).iter().any(|index| self.finds_no_room(segment, index))
    }

    /// Whether a shard's member is so full that the segment had better get narrower than be repaired there.
    pub fn finds_no_room(&self, segment: &Segment, index: ShardIndex) -> bool {
        let is_too_full = |member: &Arc<MemberState>| {
            member.takes_shards()
                && self.spare(self.members.all(), member, 1)
                    < self.shard_bytes + member.unmeasured_bytes()
        };
        let roomy = || self.members.takers().iter().filter(|it| self.spare_bytes(it) > 0).count();
        self.may_narrow(segment)
            && self.members.get(segment.member(index)).is_some_and(is_too_full)
            && !self.members.is_unsound(segment)
            && roomy() > self.code.parity()
    }

    /// Only compaction, and the last segments of a full volume, go into the reserve.
    fn fit_data(&self, length: usize) -> Option<Fit> {
        let (takers, widest) = (self.members.takers(), |among: &[_]| self.widest(among));
        let within =
            |reserve| self.fit(&takers, length, widest, |it| self.spare(&takers, it, reserve));
        self.fit(&takers, length, widest, |member| self.spare_for_data(&takers, member))
            .or_else(|| (0..RESERVE).rev().find_map(within))
    }

    /// It may go into the reserve, but not so far that the member would be set aside.
    fn fit_metadata(&self, length: usize) -> Option<Fit> {
        let (takers, code) = (self.members.takers(), |among: &[_]| self.metadata_code(among.len()));
        self.fit(&takers, length, code, |member| self.spare(&takers, member, 1))
    }

    /// The data shards go to fast members and all parity to the others, if there is room on both.
    fn choose_fast(&self, length: usize, turn: u64) -> Option<Chosen> {
        let fast = self.members.iter().filter(|member| member.fast && member.takes_shards());
        let fast: Vec<_> = fast.cloned().collect();
        let (takers, all) = (self.members.takers(), self.members.all());
        let on_fast = |among: &[_]| self.fast_code(among.len(), takers.len());
        let (_, mut holders) = self.fit(&fast, length, on_fast, |it| self.spare(all, it, 1))?;
        let on_slow = |among: &[_]| self.fast_code(holders.len(), among.len());
        let (code, slow) = self.fit(&takers, length, on_slow, |it| self.spare(all, it, 1))?;
        let shift = turn as usize % holders.len();
        holders.rotate_left(shift);
        holders.truncate(code.data());
        holders.extend(self.place(Code::new(1, code.parity() - 1).ok()?, &slow, turn));
        Some(Chosen { code, holders })
    }

    /// Leaves out the members that lack room for a shard, which makes the shards larger, until all have it.
    fn fit(
        &self,
        candidates: &[Arc<MemberState>],
        length: usize,
        code_on: impl Fn(&[Arc<MemberState>]) -> Option<Code>,
        spare: impl Fn(&MemberState) -> u64,
    ) -> Option<Fit> {
        let room = |member: &MemberState| {
            let beside = candidates.iter().filter(|other| other.shares_device_with(member));
            let unmeasured = beside.map(|other| other.unmeasured_bytes()).sum();
            spare(member).saturating_sub(unmeasured) / neighbours(candidates, member)
        };
        let mut among = candidates.to_vec();
        loop {
            let (code, before) = (code_on(&among)?, among.len());
            among.retain(|member| room(member) >= Layout::new(code, length).shard_bytes());
            if among.len() == before {
                return Some((code, among));
            }
        }
    }

    /// For some of the members that take shards.
    fn widest(&self, among: &[Arc<MemberState>]) -> Option<Code> {
        Widths::on(self.code, &bins(&self.members.takers(), |_| 1.0)).widest(&bins(among, |_| 1.0))
    }

    /// As wide as the volume's code, so that a spare for that is a spare for this.
    fn metadata_code(&self, members: usize) -> Option<Code> {
        let shards = members.min(self.code.shards().max(self.metadata_parity() + 1));
        let parity = self.metadata_parity().min(shards.checked_sub(1)?);
        Code::new(shards - parity, parity).ok().filter(|_| parity >= self.code.parity())
    }

    /// With all its data shards lost, it still has the parity that the volume promises.
    fn fast_code(&self, fast: usize, slow: usize) -> Option<Code> {
        let parity = self.metadata_parity().min(slow);
        let data = fast.min(parity.saturating_sub(self.code.parity()).max(1));
        Code::new(data, parity).ok().filter(|_| slow > self.code.parity())
    }

    fn metadata_parity(&self) -> usize {
        (self.code.parity() + MORE_PARITY).min(MAX_PARITY)
    }
}
