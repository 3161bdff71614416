//! How much room the members have, and where new shards go.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::placement::{Bin, Spread};
use super::seat::Stock;
use super::{Pool, Role, Seat, State};
use crate::code::{Code, ShardIndex};
use crate::member::shard::MAX_SEGMENT;
use crate::member::{MemberId, Site};

/// A full shard is a whole number of these, and so of periods of the code.
const SHARD_STEP: u64 = 1 << 20;

/// What a member without a known limit is taken to have free.
pub(super) const UNLIMITED: u64 = 1 << 50;

/// What each member keeps from a kind of write.
#[derive(Clone, Copy, Default)]
struct Reserve {
    bytes: u64,
    /// This much of it may be ballast. The rest must be free.
    in_ballast: u64,
}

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
    fn reserve(&self) -> Reserve {
        self.reserve_of(3)
    }

    fn reserve_of(&self, shards: u64) -> Reserve {
        let shard = self.full_shard_bytes();
        Reserve { bytes: shards * shard, in_ballast: shard / 2 }
    }

    pub(super) fn full_shard_bytes(&self) -> u64 {
        self.segment_bytes().div_ceil(self.code().data()) as u64
    }

    /// The bytes of segments that can be written without touching the reserve, or the room that
    /// repair needs to make the lost members whole.
    pub fn room(&self) -> u64 {
        self.room_counting(&[State::Lost])
    }

    /// The same, if the members that are away are to catch up too.
    pub fn room_for_all(&self) -> u64 {
        self.room().min(self.room_counting(&[State::Lost, State::Offline, State::Foreign]))
    }

    fn room_counting(&self, expected: &[State]) -> u64 {
        let (mut seats, reserve) = (self.takers(), self.reserve());
        if seats.len() < self.code().data() {
            return 0;
        }
        seats.extend(self.seats().into_iter().filter(|seat| {
            expected.contains(&seat.state())
                && seat.role() == Role::Active
                && seat.is_missed()
                && seat.space().is_some_and(|space| space.free >= reserve.bytes / 8)
        }));
        let owed = |site: Site| -> u64 {
            let beside = seats.iter().filter(|seat| seat.is_on_device_of(&site));
            beside.map(|seat| seat.seen.lock().stock.owed).sum()
        };
        self.room_on(&seats, |seat| spare(&seats, seat, reserve).saturating_sub(owed(seat.site())))
    }

    /// The room for work that frees space, which may use most of the reserve.
    pub fn room_to_compact(&self) -> u64 {
        let (takers, reserve) = (self.takers(), self.reserve_of(1));
        self.room_on(&takers, |seat| spare(&takers, seat, reserve))
    }

    pub(super) fn room_on(&self, seats: &[Arc<Seat>], spare: impl Fn(&Seat) -> u64) -> u64 {
        let code = self.code();
        if seats.len() < code.data() {
            return 0;
        }
        let bins = bins(seats, |seat| spare(seat) as f64);
        Spread::new(code, &bins).height() as u64 * code.data() as u64
    }

    /// Works out what each member holds and lacks. That takes a pass over the catalog, so it is
    /// left out while all is well.
    pub(super) fn take_stock(&self, anyway: bool) {
        let (mut taken_at, seats, upsets) =
            (self.stock_taken_at.lock(), self.seats(), self.upsets());
        let is_well =
            |seat: &Arc<Seat>| seat.state() == State::Online && seat.seen.lock().stock.owed == 0;
        if taken_at.replace(upsets) == Some(upsets) && seats.iter().all(is_well) && !anyway {
            return;
        }
        // A shard may be on its way to one that is online.
        let start = |state| (state, Stock { empty: state != State::Online, owed: 0 });
        let mut stocks: BTreeMap<_, _> =
            seats.iter().map(|seat| (seat.id, start(seat.state()))).collect();
        for segment in self.catalog.all() {
            for (index, member) in segment.placement() {
                let Some((state, stock)) = stocks.get_mut(&member) else { continue };
                stock.empty &= segment.suspect().contains(index);
                if *state == State::Lost || segment.missing().contains(index) {
                    stock.owed += segment.layout().shard_bytes();
                }
            }
        }
        for (seat, (_, stock)) in seats.iter().zip(stocks.into_values()) {
            seat.seen.lock().stock = stock;
        }
    }

    /// Whether something else has filled this member while the others still have room. It then
    /// steps aside, so that it does not stop the volume. Our own writes never go this far.
    pub(super) fn is_squeezed(&self, seat: &Seat) -> bool {
        let reserve = self.reserve();
        let floor = if seat.is_full() { reserve.bytes } else { reserve.bytes / 8 };
        if seat.space().is_none_or(|space| space.free >= floor) {
            return false;
        }
        let mut others = self.takers();
        others.retain(|other| {
            other.id != seat.id && other.space().is_none_or(|space| space.free >= reserve.bytes / 8)
        });
        self.room_on(&others, |seat| spare(&others, seat, reserve)) > 0
            && self.check_writable_without(Some(seat.id)).is_ok()
    }

    /// Asks the members again how much they have free.
    pub fn measure(&self) {
        self.settings.each(self.takers(), |seat| self.look_at(&seat, false));
        self.set_squeezed_aside();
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
            (spare(&takers, seat, reserve) + spare(&takers, seat, Reserve::default()) / 1024 + 1)
                as f64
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

    /// Says so if one disk holds more members than the volume can lose.
    pub(super) fn crowding(&self) -> Option<String> {
        let (takers, code) = (self.takers(), self.code());
        let sites: Vec<_> = takers.iter().map(|seat| seat.site()).collect();
        let on_drive = |site: &Site| {
            sites
                .iter()
                .filter(|it| (&it.host, it.drive) == (&site.host, site.drive))
                .collect::<Vec<_>>()
        };
        let crowds = takers.iter().zip(&sites).filter(|(seat, _)| seat.space().is_some());
        let (seat, crowd) =
            crowds.map(|(seat, site)| (seat, on_drive(site))).max_by_key(|it| it.1.len())?;
        // Placement may keep a segment from having that many shards there.
        let (spread, mut shards) = (Spread::new(code, &bins(&takers, |_| 1.0)), Vec::new());
        for &site in &crowd {
            if spread.allows(&shards, site) {
                shards.push(site.clone());
            }
        }
        (shards.len() > code.parity()).then(|| {
            format!(
                "{} members share the device that holds {}, and the volume survives the loss of {}: if that device fails, the data is lost",
                crowd.len(),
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
pub(super) fn neighbours(seats: &[Arc<Seat>], site: &Site) -> u64 {
    seats.iter().filter(|seat| seat.is_on_device_of(site)).count().max(1) as u64
}

/// The free bytes of a member's device, less the reserve of each member there.
fn spare(seats: &[Arc<Seat>], seat: &Seat, reserve: Reserve) -> u64 {
    let (free, site) = (seat.space().map_or(UNLIMITED, |it| it.free.min(UNLIMITED)), seat.site());
    let kept = |seat: &Seat| {
        let ballast = seat.space().and_then(|space| space.ballast).unwrap_or(0);
        reserve.bytes.saturating_sub(ballast.min(reserve.in_ballast))
    };
    let others = seats.iter().filter(|other| other.id != seat.id && other.is_on_device_of(&site));
    free.saturating_sub(kept(seat) + others.map(|other| kept(other)).sum::<u64>())
}

fn bins(seats: &[Arc<Seat>], bytes: impl Fn(&Seat) -> f64) -> Vec<Bin> {
    seats.iter().map(|seat| Bin { site: seat.site(), bytes: bytes(seat) }).collect()
}
