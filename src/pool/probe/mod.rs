//! Probes the members, each on its own, so that one which hangs holds up no news of the others.

mod buckets;
mod judge;
mod reconcile;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::catalog::Catalog;
use super::error::{Error, Result};
use super::groups::Group;
use super::io::SegmentIo;
use super::membership::{MemberState, Membership, Standing, State, Stock};
use super::placement::Placement;
use super::record::Role;
use super::roots::Roots;
use super::settings::Settings;
use crate::member::queue::Class;
use crate::member::{self, Access, Contents, Epoch, Member, MemberId, SegmentId};
use crate::system::Threads;
use buckets::{Cadence, is_quota_in_doubt};

/// With more segments than this, the members are listed in the background.
pub const LISTED_AT_ONCE: usize = crate::member::PAGE_NAMES / if cfg!(test) { 1 } else { 16 };

/// Each member has at most one probe under way.
static THREADS: LazyLock<Threads> = LazyLock::new(|| Threads::new("probe", 1024));

#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// A member is listed only if there is a sign that it has changed. In a large volume that is
    /// left to [`Prober::list_some`].
    Quick,
    /// Every member is listed.
    Full,
}

pub struct Prober {
    settings: Settings,
    membership: Arc<Membership>,
    catalog: Arc<Catalog>,
    roots: Arc<Roots>,
    io: Arc<SegmentIo>,
    lanes: Mutex<BTreeMap<MemberId, Arc<Lane>>>,
    taking_stock: Mutex<()>,
    stopped: AtomicBool,
}

/// The probes of one member. Those who ask while one is under way share the next.
#[derive(Default)]
struct Lane {
    counts: Mutex<Counts>,
    finished: Condvar,
    /// Held for a probe, and for anything else that attaches the member.
    turn: Mutex<Memory>,
}

#[derive(Default)]
struct Counts {
    asked: u64,
    answered: u64,
    running: bool,
    cadence: Option<Cadence>,
}

/// What one probe of a member leaves for the next.
#[derive(Default)]
struct Memory {
    /// The listing that is under way: the count of doubts when it began, and its next page.
    listing: Option<(u64, SegmentId)>,
    /// The next page of the listing that goes on although nothing seems to have changed.
    patrol: SegmentId,
    /// This mount's, when it last joined.
    epoch: Option<Epoch>,
    /// What its last claim has said.
    subfolders: bool,
    /// The ballast that it was last told to hold, since it was attached.
    ballast: Option<u64>,
}

impl Prober {
    pub(super) fn new(
        settings: &Settings,
        membership: Arc<Membership>,
        catalog: Arc<Catalog>,
        roots: Arc<Roots>,
        io: Arc<SegmentIo>,
    ) -> Self {
        let (settings, lanes, taking_stock) =
            (settings.clone(), Mutex::default(), Mutex::default());
        Self {
            settings,
            membership,
            catalog,
            roots,
            io,
            lanes,
            taking_stock,
            stopped: false.into(),
        }
    }

    /// Returns once every member has answered or missed its deadline.
    pub fn probe(self: &Arc<Self>, depth: Depth) {
        self.probe_all(depth, Duration::MAX);
    }

    /// Quick probes. Those that take longer than `patience` go on in the background.
    pub fn probe_within(self: &Arc<Self>, patience: Duration) {
        self.probe_all(Depth::Quick, patience);
    }

    /// The same for a caller that comes all the time. Most of its calls leave buckets out.
    pub fn probe_due(self: &Arc<Self>, patience: Duration) {
        let members = self.membership.snapshot();
        let due: Vec<_> = members.iter().filter(|it| self.is_due(&members, it)).cloned().collect();
        self.probe_each(&due, Depth::Quick, patience);
        self.draw_conclusions();
    }

    fn probe_all(self: &Arc<Self>, depth: Depth, patience: Duration) {
        self.probe_each(self.membership.snapshot().all(), depth, patience);
        self.draw_conclusions();
    }

    fn draw_conclusions(&self) {
        self.take_stock();
        self.set_squeezed_aside();
        self.tell_needs();
    }

    /// Lists one more page of each member that is to be listed. False if there is none.
    pub fn list_some(&self) -> bool {
        let members = self.members_that(MemberState::is_to_be_listed);
        let pages = self.settings.each(members, |member| {
            self.in_turn(&member, |memory| self.reconcile_next(&member, memory))
        });
        !pages.is_empty()
    }

    /// Returns once the listings that are due now are complete.
    pub fn finish_listings(&self) {
        let members = self.members_that(MemberState::is_to_be_listed);
        self.settings.each(members, |member| self.finish_listing(member.id));
    }

    /// Lists one page of each member, for changes that leave no sign.
    pub fn patrol(&self) {
        self.settings.each(self.membership.snapshot().all().to_vec(), |member| {
            self.in_turn(&member, |memory| {
                memory.patrol = self.reconcile(&member, memory.patrol)?.unwrap_or_default();
                Ok(())
            })
        });
    }

    /// Asks the members that take shards how much they have free.
    pub fn measure(self: &Arc<Self>) {
        let members = self.members_that(MemberState::takes_shards);
        self.probe_each(&members, Depth::Quick, Duration::MAX);
        self.set_squeezed_aside();
    }

    pub fn probe_one(self: &Arc<Self>, id: MemberId, depth: Depth) {
        self.probe_each(self.membership.get(id).as_slice(), depth, Duration::MAX);
    }

    /// Makes the lost members again: their labels, and with `from_nothing` also their places.
    pub fn remake_lost(self: &Arc<Self>, from_nothing: bool) -> Vec<Error> {
        let members = self.membership.snapshot();
        let lost: Vec<_> = members.iter().filter(|it| it.state() == State::Lost).cloned().collect();
        let remade = lost.iter().map(|it| self.remake(it, from_nothing && it.role == Role::Active));
        let errors = remade.filter_map(Result::err).collect();
        self.probe_each(&lost, Depth::Full, Duration::MAX);
        errors
    }

    /// Restores a label, and with `from_nothing` also the place that holds it.
    pub(super) fn remake(&self, member: &MemberState, from_nothing: bool) -> Result<()> {
        let (Some(io), Some(label)) = (member.io(Class::Journal), self.roots.label(member.id))
        else {
            return Ok(());
        };
        let owner = self.membership.snapshot().iter().find_map(|member| member.owner);
        let remake = || match io.probe()? {
            member::Probe { contents: Contents::Member { identity, label: None }, .. }
                if identity == label.identity =>
            {
                io.attach(identity, Access::Write).and_then(|()| io.claim(&label))
            }
            member::Probe { contents: Contents::Vacant, site, .. }
                if from_nothing && site.is_at(&member.home) =>
            {
                io.format(&label, &site.home, owner)
            }
            _ => Ok(()),
        };
        self.between_probes(member.id, remake)
            .map_err(|error| Error::member(&member.address, error))
    }

    pub(super) fn between_probes<T>(&self, id: MemberId, work: impl FnOnce() -> T) -> T {
        let lane = self.lane(id);
        let _turn = lane.turn.lock();
        work()
    }

    /// No later probe attaches a member again.
    pub(super) fn stop(&self) {
        self.stopped.store(true, SeqCst);
    }

    /// The member has another queue now, and a probe through the old one must not hold it up.
    pub(super) fn forget(&self, id: MemberId) {
        self.lanes.lock().remove(&id);
    }

    /// `None` if the member cannot be read, or has failed.
    fn in_turn<T>(
        &self,
        member: &MemberState,
        work: impl FnOnce(&mut Memory) -> member::Result<T>,
    ) -> Option<T> {
        let lane = self.lane(member.id);
        let mut memory = lane.turn.lock();
        let now = self.membership.get(member.id)?;
        if self.stopped.load(SeqCst) || !now.is_same(member) || !now.state().is_readable() {
            return None;
        }
        let done = work(&mut memory).map_err(|error| self.membership.unreachable(member, error));
        MutexGuard::unlock_fair(memory);
        done.ok()
    }

    /// Probes go on between its pages.
    fn finish_listing(&self, id: MemberId) {
        let Some(member) = self.membership.get(id) else { return };
        let is_due = || self.membership.get(id).is_some_and(|now| now.listed < Some(member.doubts));
        while is_due() && self.in_turn(&member, |it| self.reconcile_next(&member, it)).is_some() {}
    }

    fn members_that(&self, test: fn(&MemberState) -> bool) -> Vec<Arc<MemberState>> {
        self.membership.snapshot().iter().filter(|member| test(member)).cloned().collect()
    }

    fn lane(&self, id: MemberId) -> Arc<Lane> {
        self.lanes.lock().entry(id).or_default().clone()
    }

    fn probe_each(
        self: &Arc<Self>,
        members: &[Arc<MemberState>],
        depth: Depth,
        patience: Duration,
    ) {
        let until = Instant::now().checked_add(patience);
        let asked: Vec<_> = members.iter().map(|member| self.ask(member, depth)).collect();
        for (lane, number) in asked {
            let (mut counts, is_open) =
                (lane.counts.lock(), |it: &mut Counts| it.answered < number);
            match until {
                Some(until) => drop(lane.finished.wait_while_until(&mut counts, is_open, until)),
                None => lane.finished.wait_while(&mut counts, is_open),
            }
        }
        if depth == Depth::Full {
            self.settings.each(members.iter().collect(), |member| self.finish_listing(member.id));
        }
    }

    /// Returns the number of a probe that begins after now.
    fn ask(self: &Arc<Self>, member: &MemberState, depth: Depth) -> (Arc<Lane>, u64) {
        if depth == Depth::Full {
            self.membership.doubt(member);
        }
        let (id, lane) = (member.id, self.lane(member.id));
        let mut counts = lane.counts.lock();
        counts.asked += 1;
        let (number, is_running) = (counts.asked, std::mem::replace(&mut counts.running, true));
        drop(counts);
        if !is_running && self.settings.parallel {
            let (this, lane) = (self.clone(), lane.clone());
            THREADS.spawn(move || this.serve(id, &lane));
        } else if !is_running {
            self.serve(id, &lane);
        }
        (lane, number)
    }

    fn serve(&self, id: MemberId, lane: &Lane) {
        let mut counts = lane.counts.lock();
        while counts.answered < counts.asked {
            let number = counts.asked;
            let state = MutexGuard::unlocked(&mut counts, || {
                let memory = &mut lane.turn.lock();
                if !self.stopped.load(SeqCst) {
                    self.visit(id, memory);
                }
                self.membership.get(id).map(|member| member.state())
            });
            let (last, now) = (counts.cadence, self.settings.clock().steady());
            counts.cadence = state.map(|state| Cadence::after_probe(last, state, now));
            counts.answered = number;
            lane.finished.notify_all();
        }
        counts.running = false;
    }

    /// Works out what each member holds and lacks.
    fn take_stock(&self) {
        let (_one_at_a_time, members) = (self.taking_stock.lock(), self.membership.snapshot());
        let start = |it: &Arc<MemberState>| Stock { empty: it.state() != State::Online, owed: 0 };
        let mut stocks: BTreeMap<_, _> =
            members.iter().map(|it| (it.id, (it, start(it)))).collect();
        for Group { sample: segment, shard_bytes, .. } in self.catalog.groups() {
            for (index, id) in segment.placement() {
                let Some((member, stock)) = stocks.get_mut(&id) else { continue };
                stock.empty &= segment.suspect().contains(index);
                if member.state() == State::Lost || segment.missing().contains(index) {
                    stock.owed += shard_bytes;
                }
            }
        }
        stocks.into_values().for_each(|(member, stock)| self.membership.set_stock(member, stock));
    }

    /// It must follow a probe of all the members. By older figures, the first to be found full would
    /// seem to be the only one.
    fn set_squeezed_aside(&self) {
        while !self.roots.is_read_only() {
            let members = self.membership.snapshot();
            let placement = Placement::of(members.clone());
            let mut online = members.iter().filter(|member| member.state() == State::Online);
            let is_squeezed = |it| placement.is_squeezed(it) && !is_quota_in_doubt(&members, it);
            let Some(member) = online.find(|&member| is_squeezed(member)) else { return };
            self.membership.set_standing(member, Standing::Failing(member::Error::Full));
        }
    }
}
