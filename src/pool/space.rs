//! How much room the members have, and where new shards go.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::placement::{Bin, Spread};
use super::{Pool, Role, Seat, State};
use crate::code::{Code, ShardIndex};
use crate::member::shard::MAX_SEGMENT;
use crate::member::{MemberId, Site};

/// A full shard is a whole number of these, and so of periods of the code.
const SHARD_STEP: u64 = 1 << 20;

/// What a member without a known limit is taken to have free.
const UNLIMITED: u64 = 1 << 50;

impl Pool {
    /// The size of a full segment. It is smaller on small members, to keep the reserve small.
    pub fn segment_bytes(&self) -> usize {
        let data = self.code().data();
        self.settings.segment_bytes.unwrap_or_else(|| self.shard_bytes(data) as usize * data)
    }

    fn shard_bytes(&self, data: usize) -> u64 {
        let seats = self.seats();
        let totals = seats
            .iter()
            .filter_map(|seat| Some(seat.space()?.total / neighbours(&seats, &seat.site())));
        let largest = u64::from(MAX_SEGMENT) / data as u64;
        (totals.min().unwrap_or(UNLIMITED) / 128).clamp(SHARD_STEP, largest) / SHARD_STEP
            * SHARD_STEP
    }

    /// What each member keeps free, so that a full volume can still take a journal, a checkpoint
    /// and one compacted segment.
    fn reserve(&self) -> u64 {
        3 * self.segment_bytes().div_ceil(self.code().data()) as u64
    }

    /// The bytes of segments that can be written without touching the reserve.
    pub fn room(&self) -> u64 {
        self.room_on(&self.takers(), self.reserve())
    }

    /// The same for work that frees space, which may use most of the reserve.
    pub fn room_to_compact(&self) -> u64 {
        self.room_on(&self.takers(), self.reserve() / 3)
    }

    fn room_on(&self, seats: &[Arc<Seat>], reserve: u64) -> u64 {
        let code = self.code();
        if seats.len() < code.data() {
            return 0;
        }
        let bins = bins(seats, |seat| spare(seats, seat, reserve) as f64);
        Spread::new(code, &bins).height() as u64 * code.data() as u64
    }

    /// Whether something else has filled this member while the others still have room. It then
    /// steps aside, so that it does not stop the volume. Our own writes never go this far.
    pub(super) fn is_squeezed(&self, seat: &Seat) -> bool {
        let floor = if seat.is_full() { self.reserve() } else { self.reserve() / 8 };
        if seat.space().is_none_or(|space| space.free >= floor) {
            return false;
        }
        let mut others = self.takers();
        others.retain(|other| {
            other.id != seat.id
                && other.space().is_none_or(|space| space.free >= self.reserve() / 8)
        });
        self.room_on(&others, self.reserve()) > 0
    }

    /// Asks the members again how much they have free.
    pub fn measure(&self) {
        self.settings.each(self.takers(), |seat| self.look_at(&seat, false));
    }

    /// The members that take new shards.
    pub fn takers(&self) -> Vec<Arc<Seat>> {
        self.seats().into_iter().filter(|seat| seat.takes_shards()).collect()
    }

    /// A member for each shard index. Where too few take writes, absent ones fill the places and
    /// get their shards later.
    pub(super) fn place(&self, code: Code, turn: u64) -> Vec<Arc<Seat>> {
        let (takers, reserve) = (self.takers(), self.reserve());
        // The small terms keep the choice sensible inside the reserve.
        let weight = |seat: &Seat| {
            (spare(&takers, seat, reserve) + spare(&takers, seat, 0) / 1024 + 1) as f64
        };
        let picked = Spread::new(code, &bins(&takers, weight)).pick(turn);
        let mut seats: Vec<_> = picked.into_iter().map(|bin| takers[bin].clone()).collect();
        let mut rest = self.seats();
        rest.retain(|seat| seats.iter().all(|picked| picked.id != seat.id));
        rest.sort_by_key(|seat| (seat.state() != State::Online, seat.role() != Role::Active));
        seats.extend(rest.into_iter().take(code.shards() - seats.len()));
        // Rotating gives every member data shards, and so a part in reads.
        let shift = turn as usize % seats.len().max(1);
        seats.rotate_left(shift);
        seats
    }

    /// Whether shard `index` may go to `seat` without crowding a host or a device.
    pub fn keeps_apart(
        &self,
        code: Code,
        holders: &[MemberId],
        index: ShardIndex,
        seat: &Seat,
    ) -> bool {
        let others = holders.iter().enumerate().filter(|&(at, _)| at != index.get());
        let sites: Vec<_> =
            others.filter_map(|(_, &member)| Some(self.seat(member)?.site())).collect();
        Spread::new(code, &bins(&self.takers(), |_| 1.0)).allows(&sites, &seat.site())
    }

    /// The bytes that a member can still take without touching the reserve.
    pub fn spare_bytes(&self, seat: &Seat) -> u64 {
        spare(&self.seats(), seat, self.reserve())
    }

    /// The bytes of current shards on each member.
    pub fn stored_bytes(&self) -> BTreeMap<MemberId, u64> {
        let mut stored = BTreeMap::new();
        for segment in self.catalog.all() {
            segment.placement().for_each(|(_, member)| {
                *stored.entry(member).or_default() += segment.layout().shard_bytes()
            });
        }
        stored
    }

    /// How `seats` would hold `code` if the volume's shards could be laid out afresh.
    pub fn ideal_spread(&self, code: Code, seats: &[Arc<Seat>]) -> Spread {
        let (stored, reserve) = (self.stored_bytes(), self.reserve());
        let mut ours: HashMap<(String, u64), u64> = HashMap::new();
        for seat in self.seats().iter().filter(|seat| seat.state().is_readable()) {
            *ours.entry(device(&seat.site())).or_default() += stored.get(&seat.id).unwrap_or(&0);
        }
        let capacity = |seat: &Seat| {
            (spare(seats, seat, reserve) + ours.get(&device(&seat.site())).unwrap_or(&0) + 1) as f64
        };
        Spread::new(code, &bins(seats, capacity))
    }

    /// Says so if one device or host holds more members than the volume can lose.
    pub fn crowding(&self) -> Option<String> {
        let (takers, code) = (self.takers(), self.code());
        let crowd = takers
            .iter()
            .map(|seat| (neighbours(&takers, &seat.site()), seat))
            .max_by_key(|&(count, _)| count);
        let (count, seat) = crowd.filter(|(_, seat)| seat.space().is_some())?;
        let others = vec![seat.site(); code.parity()];
        (count as usize > code.parity() && Spread::new(code, &bins(&takers, |_| 1.0)).allows(&others, &seat.site())).then(|| {
            format!(
                "{count} members share the device that holds {}, and the volume survives the loss of {}: if that device fails, the data is lost",
                seat.address,
                code.parity()
            )
        })
    }
}

fn device(site: &Site) -> (String, u64) {
    (site.host.clone(), site.device)
}

/// How many of `seats` are on this device; at least one.
fn neighbours(seats: &[Arc<Seat>], site: &Site) -> u64 {
    let shares = |seat: &&Arc<Seat>| {
        let seen = seat.seen.lock();
        seen.site.device == site.device && seen.site.host == site.host
    };
    seats.iter().filter(shares).count().max(1) as u64
}

/// The free bytes of a member's device, less the reserve of each member there.
fn spare(seats: &[Arc<Seat>], seat: &Seat, reserve: u64) -> u64 {
    let free = seat.space().map_or(UNLIMITED, |space| space.free.min(UNLIMITED));
    free.saturating_sub(reserve * neighbours(seats, &seat.site()))
}

fn bins(seats: &[Arc<Seat>], bytes: impl Fn(&Seat) -> f64) -> Vec<Bin> {
    seats.iter().map(|seat| Bin { site: seat.site(), bytes: bytes(seat) }).collect()
}
