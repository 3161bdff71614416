//! How much room the members have, and where new shards go. It is arithmetic on one snapshot.

mod ballast;
mod classes;
mod siting;
mod spread;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::membership::{MemberState, Members, State};
use super::record::{MemberRecord, Role};
use super::scheme::{Format, Scheme};
use crate::code::{Code, ShardIndex};
use crate::member::shard::MAX_SEGMENT;
use crate::member::{self, Address, MemberId, Site, Space};
pub use classes::Chosen;
use spread::{Bin, Spread};

/// A full shard is a whole number of these, and so of periods of the code.
const SHARD_STEP: u64 = 1 << 20;

/// What a member without a known limit is taken to have free.
pub const UNLIMITED: u64 = 1 << 50;

/// In shards: enough for a full volume to take a journal, a checkpoint and one compacted segment.
pub const RESERVE: u64 = 3;

/// However small the segments of data are made, the journal, the tree and the reserve get this.
const LEAST_SHARD: u64 = if cfg!(test) { 1024 } else { SHARD_STEP };

/// Members that fill up before the volume does keep this part of their size for metadata.
const METADATA_SHARE: u64 = 256;

pub struct Placement {
    members: Arc<Members>,
    code: Code,
    /// The size of a full segment's shards.
    shard_bytes: u64,
}

impl Placement {
    pub fn of(members: Arc<Members>) -> Self {
        let (code, all) = (members.code(), members.all());
        // Shards are smaller on small members, to keep the reserve small.
        let suited = || {
            let totals =
                members.voters().filter_map(|it| Some(it.space?.total / neighbours(all, it)));
            let largest = u64::from(MAX_SEGMENT) / code.data() as u64;
            (totals.min().unwrap_or(UNLIMITED) / 128).clamp(SHARD_STEP, largest) / SHARD_STEP
                * SHARD_STEP
        };
        let shard = |bytes: u32| u64::from(bytes).div_ceil(code.data() as u64).max(LEAST_SHARD);
        let shard_bytes = members.scheme().segment_bytes.map_or_else(suited, shard);
        Self { shard_bytes, code, members }
    }

    /// For a new volume on empty disks of these sizes.
    pub fn imagined(code: Code, follows_members: bool, sizes: &[u64]) -> Self {
        let member = |(number, &total): (u32, &u64)| {
            let record = MemberRecord::new(MemberId(number), Address::Directory("".into()));
            let mut member = MemberState::new(record, Err(member::Error::Missing), Duration::ZERO);
            member.site = Site { device: number.into(), ..Site::default() };
            member.space = Some(Space { total, free: total, ballast: None });
            member
        };
        let scheme = Scheme { format: Format::Classes, follows_members, ..Scheme::default() };
        Self::of(Members::imagined(code, scheme, (1..).zip(sizes).map(member).collect()).into())
    }

    /// The size of a full segment.
    pub fn segment_bytes(&self) -> usize {
        let coded = self.members.scheme().segment_bytes.map(u64::from);
        self.payload(coded.unwrap_or(self.working_bytes() as u64)) as usize
    }

    /// The same for sizing the journal and the tree, which a small `segment_bytes` does not shrink.
    pub fn working_bytes(&self) -> usize {
        (self.shard_bytes as usize * self.code.data()).min(MAX_SEGMENT as usize)
    }

    /// The bytes of segments that can be written without touching the reserve, or the room that
    /// repair needs to make the lost members whole.
    pub fn room(&self) -> u64 {
        self.payload(self.room_counting(&[State::Lost]))
    }

    /// The same, if the members that are away are to catch up too.
    pub fn room_for_all(&self) -> u64 {
        let coded = self.room_counting(&[State::Lost, State::Offline, State::Foreign]);
        self.room().min(self.payload(coded))
    }

    /// The room for work that frees space, which may use most of the reserve.
    pub fn room_to_compact(&self) -> u64 {
        let takers = self.members.takers();
        self.payload(self.room_on(&takers, |member| self.spare(&takers, member, 1)))
    }

    /// The bytes that a member can still take without touching the reserve.
    pub fn spare_bytes(&self, member: &MemberState) -> u64 {
        self.spare(self.members.all(), member, RESERVE)
    }

    /// Whether shard `index` may go to `member` without crowding a host or a device.
    pub fn keeps_apart(
        &self,
        code: Code,
        holders: &[MemberId],
        index: ShardIndex,
        member: &MemberState,
    ) -> bool {
        let others = holders.iter().enumerate().filter(|&(at, _)| at != index.get());
        let sites: Vec<_> =
            others.filter_map(|(_, &id)| Some(self.members.get(id)?.site.clone())).collect();
        Spread::new(code, &bins(&self.members.takers(), |_| 1.0)).allows(&sites, &member.site)
    }

    /// How `among` would hold `code` if the `stored` shards could be laid out afresh.
    pub fn ideal_spread(
        &self,
        code: Code,
        among: &[Arc<MemberState>],
        stored: &BTreeMap<MemberId, u64>,
    ) -> Spread {
        Spread::new(code, &self.emptied(among, stored))
    }

    /// The bytes of segments that they could then hold.
    pub(super) fn capacity(
        &self,
        code: Code,
        follows_members: bool,
        among: &[Arc<MemberState>],
        stored: &BTreeMap<MemberId, u64>,
    ) -> u64 {
        spread::room(code, follows_members, self.emptied(among, stored))
    }

    /// What each of `among` could hold if its device were shared out evenly.
    pub fn own_sizes(
        &self,
        among: &[Arc<MemberState>],
        stored: &BTreeMap<MemberId, u64>,
    ) -> Vec<f64> {
        let share =
            |(member, bin): (&Arc<MemberState>, Bin)| bin.bytes / neighbours(among, member) as f64;
        among.iter().zip(self.emptied(among, stored)).map(share).collect()
    }

    fn emptied(&self, among: &[Arc<MemberState>], stored: &BTreeMap<MemberId, u64>) -> Vec<Bin> {
        let device = |member: &MemberState| (member.site.host.clone(), member.site.device);
        let mut ours: HashMap<_, u64> = HashMap::new();
        for member in self.members.iter().filter(|member| member.state().is_readable()) {
            *ours.entry(device(member)).or_default() += stored.get(&member.id).unwrap_or(&0);
        }
        bins(among, |member| {
            (self.spare(among, member, RESERVE) + ours.get(&device(member)).unwrap_or(&0) + 1)
                as f64
        })
    }

    /// One of `among` for each shard index. Where they are too few, members that are away fill the
    /// places and get their shards later.
    fn place(&self, code: Code, among: &[Arc<MemberState>], turn: u64) -> Vec<Arc<MemberState>> {
        // The small terms keep the choice sensible inside the reserve.
        let weight = |member: &MemberState| {
            (self.spare(among, member, RESERVE) + self.spare(among, member, 0) / 1024 + 1) as f64
        };
        let picked = Spread::new(code, &bins(among, weight)).pick(turn);
        let mut holders: Vec<_> = picked.into_iter().map(|bin| among[bin].clone()).collect();
        let mut rest: Vec<_> = self.members.voters().cloned().collect();
        rest.retain(|member| holders.iter().all(|picked| picked.id != member.id));
        rest.sort_by_key(|member| (member.state() != State::Online, member.role != Role::Active));
        holders.extend(rest.into_iter().take(code.shards() - holders.len()));
        // Rotating gives every member data shards, and so a part in reads.
        let shift = turn as usize % holders.len().max(1);
        holders.rotate_left(shift);
        holders
    }

    /// Whether something else has filled this member while the others still have room. It then
    /// steps aside, so that it does not stop the volume. Our own writes never go this far.
    pub(super) fn is_squeezed(&self, member: &MemberState) -> bool {
        let floor = if member.is_full() { RESERVE * self.shard_bytes } else { self.least_free() };
        if member.space.is_none_or(|space| space.free >= floor) {
            return false;
        }
        let mut others = self.members.takers();
        others.retain(|other| {
            other.id != member.id && other.space.is_none_or(|space| space.free >= self.least_free())
        });
        self.room_on(&others, |other| self.spare(&others, other, RESERVE)) > 0
            && self.members.check_writable(Some(member.id)).is_ok()
    }

    fn payload(&self, coded: u64) -> u64 {
        self.members.scheme().blocks().fitting(coded)
    }

    fn least_free(&self) -> u64 {
        RESERVE * self.shard_bytes / 8
    }

    fn room_counting(&self, expected: &[State]) -> u64 {
        let mut counted = self.members.takers();
        if counted.len() < self.code.data() {
            return 0;
        }
        let is_expected = |member: &&Arc<MemberState>| {
            expected.contains(&member.state())
                && member.role == Role::Active
                && member.is_missed()
                && member.space.is_some_and(|space| space.free >= self.least_free())
        };
        counted.extend(self.members.voters().filter(is_expected).cloned());
        let takers = self.members.takers();
        let spare = |member: &MemberState| self.spare_for_data(&counted, member);
        let usual = || spread::room(self.code, false, bins(&counted, |it| spare(it) as f64));
        match (self.members.scheme().follows_members, self.members.takes_whole_segments()) {
            (true, true) => self.room_on(&takers, spare),
            (true, false) => self.room_on(&takers, spare).max(usual()),
            (false, _) => usual(),
        }
    }

    /// What is spare, less what repair has yet to write there and what is kept for metadata.
    fn spare_for_data(&self, among: &[Arc<MemberState>], member: &MemberState) -> u64 {
        let beside = among.iter().filter(|other| other.shares_device_with(member));
        let owed: u64 = beside.map(|other| other.stock.owed).sum();
        self.spare(among, member, RESERVE).saturating_sub(owed + self.kept_for_metadata(member))
    }

    fn kept_for_metadata(&self, member: &MemberState) -> u64 {
        let total = |member: &MemberState| member.space.map_or(UNLIMITED, |space| space.total);
        let kept = total(member) / METADATA_SHARE;
        let larger =
            self.members.voters().filter(|it| total(it) > total(member).saturating_add(kept));
        let fills_early =
            self.members.scheme().follows_members && larger.count() > self.code.parity();
        if fills_early { kept } else { 0 }
    }

    fn room_on(&self, members: &[Arc<MemberState>], spare: impl Fn(&MemberState) -> u64) -> u64 {
        if members.len() < self.code.data() {
            return 0;
        }
        let narrows = self.members.scheme().follows_members && members.len() > self.code.parity();
        spread::room(self.code, narrows, bins(members, |member| spare(member) as f64))
    }

    /// The free bytes of a member's device, less a reserve of `shards` for each of `among` that is
    /// there. Half a shard of that may be ballast.
    fn spare(&self, among: &[Arc<MemberState>], member: &MemberState, shards: u64) -> u64 {
        let kept = |member: &MemberState| {
            let ballast = member.space.and_then(|space| space.ballast).unwrap_or(0);
            (shards * self.shard_bytes).saturating_sub(ballast.min(self.shard_bytes / 2))
        };
        let others = among.iter().filter(|it| it.id != member.id && it.shares_device_with(member));
        let free = member.space.map_or(UNLIMITED, |space| space.free.min(UNLIMITED));
        free.saturating_sub(kept(member) + others.map(|other| kept(other)).sum::<u64>())
    }
}

/// How many of `among` are on this member's device; at least one.
fn neighbours(among: &[Arc<MemberState>], member: &MemberState) -> u64 {
    among.iter().filter(|other| other.shares_device_with(member)).count().max(1) as u64
}

fn bins(members: &[Arc<MemberState>], bytes: impl Fn(&MemberState) -> f64) -> Vec<Bin> {
    members.iter().map(|member| Bin { site: member.site.clone(), bytes: bytes(member) }).collect()
}
