//! One member's place in a volume, and what was last seen of it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::root::{MemberRecord, Role, Rot};
use crate::member::{Address, Home, Member, MemberId, Owner, Site, Space};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Online,
    /// It can be read, but it is full, read-only or fails writes.
    Failing,
    /// Its place is there and its contents are not. It will be made again.
    Lost,
    /// Its place is not there. It may return.
    Offline,
    /// Something else is in its place.
    Foreign,
}

impl State {
    pub fn is_readable(self) -> bool {
        matches!(self, Self::Online | Self::Failing)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Online => "online",
            Self::Failing => "failing",
            Self::Lost => "lost",
            Self::Offline => "offline",
            Self::Foreign => "foreign",
        }
    }
}

pub struct Seat {
    pub id: MemberId,
    pub address: Address,
    /// `None` while it is detached, or its address cannot be used.
    pub member: Option<Arc<dyn Member>>,
    pub(super) seen: Mutex<Seen>,
    /// One look at a time.
    pub(super) looking: Mutex<()>,
}

pub(super) struct Seen {
    pub state: State,
    pub reason: String,
    /// When it last became, or stopped being, readable.
    pub since: Duration,
    pub site: Site,
    pub space: Option<Space>,
    pub owner: Option<Owner>,
    pub home: Home,
    /// A person has said that the empty place at `home` is its new disk, and no root says so yet.
    pub new_disk: bool,
    /// It is offline because its place is empty, and on a disk that is not its own.
    pub displaced: bool,
    pub detached: bool,
    pub role: Role,
    pub errors: u64,
    pub rot: Rot,
    pub stock: Stock,
    /// It was out when a person accepted a rollback, and has not been online since.
    pub given_up: bool,
    /// What it was last told to hold, since it came online.
    pub ballast_wanted: Option<u64>,
    /// It is foreign because another mount has it.
    pub taken: bool,
    /// It is failing for lack of space.
    pub full: bool,
    /// When it last failed a write, and how long it then has to wait for another chance.
    pub penalty: Option<(Duration, Duration)>,
    pub needs_survey: bool,
    /// A durable root lists it.
    pub in_root: bool,
}

/// What the catalog has on a member.
#[derive(Clone, Copy, Default)]
pub(super) struct Stock {
    /// No segment counts on it for a sound shard.
    pub empty: bool,
    /// The bytes that repair has yet to write there.
    pub owed: u64,
}

impl Seat {
    pub(super) fn new(
        record: MemberRecord,
        member: Option<Arc<dyn Member>>,
        reason: String,
        now: Duration,
    ) -> Self {
        let MemberRecord { id, address, home, detached, role, errors, rot } = record;
        let seen = Seen {
            state: State::Offline,
            reason,
            since: now,
            site: Site::default(),
            space: None,
            owner: None,
            home,
            new_disk: false,
            displaced: false,
            detached,
            role,
            errors,
            rot,
            stock: Stock::default(),
            given_up: false,
            ballast_wanted: None,
            taken: false,
            full: false,
            penalty: None,
            needs_survey: true,
            in_root: false,
        };
        Self { id, address, member, seen: Mutex::new(seen), looking: Mutex::new(()) }
    }

    pub fn state(&self) -> State {
        self.seen.lock().state
    }

    /// The member, if it may be read.
    pub fn readable(&self) -> Option<&dyn Member> {
        self.member.as_deref().filter(|_| self.state().is_readable())
    }

    /// The member, if it may be written to.
    pub(super) fn online(&self) -> Option<&dyn Member> {
        self.member.as_deref().filter(|_| self.state() == State::Online)
    }

    /// Why it is not online.
    pub fn reason(&self) -> String {
        self.seen.lock().reason.clone()
    }

    pub fn since(&self) -> Duration {
        self.seen.lock().since
    }

    pub fn role(&self) -> Role {
        self.seen.lock().role
    }

    pub fn errors(&self) -> u64 {
        self.seen.lock().errors
    }

    /// How many of its shards have gone bad lately, if that is more than chance explains.
    pub fn rotting(&self) -> Option<u64> {
        self.seen.lock().rot.excess()
    }

    pub fn note_scrubbed(&self) {
        self.seen.lock().rot.age();
    }

    /// Whether its place is empty and on a disk that may be a new one.
    pub fn may_have_new_disk(&self) -> bool {
        let seen = self.seen.lock();
        seen.state == State::Offline && seen.displaced
    }

    pub fn site(&self) -> Site {
        self.seen.lock().site.clone()
    }

    pub fn space(&self) -> Option<Space> {
        self.seen.lock().space
    }

    /// Whether new shards may go here.
    pub fn takes_shards(&self) -> bool {
        let seen = self.seen.lock();
        seen.state == State::Online && seen.role == Role::Active
    }

    pub fn is_taken(&self) -> bool {
        self.seen.lock().taken
    }

    pub fn describe(&self) -> String {
        let seen = self.seen.lock();
        format!("{} is {}: {}", self.address, seen.state.name(), seen.reason)
    }

    pub(super) fn is_full(&self) -> bool {
        let seen = self.seen.lock();
        seen.state == State::Failing && seen.full
    }

    pub(super) fn is_on_device_of(&self, site: &Site) -> bool {
        let seen = self.seen.lock();
        seen.site.device == site.device && seen.site.host == site.host
    }

    /// Whether the volume is the worse for this member being out.
    pub(super) fn is_missed(&self) -> bool {
        let seen = self.seen.lock();
        !seen.stock.empty && !seen.given_up
    }

    pub(super) fn is_in_root(&self) -> bool {
        self.seen.lock().in_root
    }

    pub(super) fn set_in_root(&self) {
        self.seen.lock().in_root = true;
    }

    pub(super) fn record(&self) -> MemberRecord {
        let Seen { ref home, detached, role, errors, rot, .. } = *self.seen.lock();
        let (id, address, home) = (self.id, self.address.clone(), home.clone());
        MemberRecord { id, address, home, detached, role, errors, rot }
    }

    /// Takes over what a root says of it. What this mount has counted is not forgotten.
    pub(super) fn restore(&self, record: MemberRecord) {
        let mut seen = self.seen.lock();
        (seen.home, seen.detached, seen.role) = (record.home, record.detached, record.role);
        seen.errors = seen.errors.max(record.errors);
    }
}
