//! One member, as it was last seen.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::member::queue::{Class, Queue, Queued};
use crate::member::{self, Address, Home, MemberId, Owner, Site, Space};
use crate::pool::record::{MemberRecord, Role, Rot};

/// What users are told of a member's [`Standing`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Online,
    /// It can be read, but it is full, read-only or fails writes.
    Failing,
    /// Its place is there and its contents are not. It will be made again.
    Lost,
    /// Its place is not there, or does not answer. It may return.
    Offline,
    /// Something else is in its place.
    Foreign,
}

/// Where a member stands. Only a probe leads to `Online`; a call that fails leads away from it.
/// Only a person leads to `Released`, and away from it.
#[derive(Clone, Debug, PartialEq)]
pub enum Standing {
    Unprobed,
    Online,
    /// It refuses or fails writes.
    Failing(member::Error),
    /// This part of it is gone.
    Lost(Part),
    /// It cannot be reached, for this reason.
    Absent(String),
    /// Its place is empty, and on a disk that is not its own.
    Displaced,
    /// A person has taken it offline.
    Released,
    /// A call has missed this deadline.
    Hung(Duration),
    /// Another process has had its lock since before this mount.
    Locked(String),
    Foreign(String),
    /// Another mount has taken it from this one.
    Taken(member::Error),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Part {
    Label,
    Contents,
}

#[derive(Clone)]
pub struct MemberState {
    pub id: MemberId,
    pub address: Address,
    pub role: Role,
    /// It holds the data shards of metadata and nothing else, and has no vote in a quorum.
    pub fast: bool,
    /// When it last became, or stopped being, readable.
    pub since: Duration,
    pub site: Site,
    pub space: Option<Space>,
    /// Damaged shards and failed calls, over its whole life.
    pub errors: u64,
    /// `None` while it is detached, or its address cannot be used.
    pub(in crate::pool) queue: Option<Queue>,
    pub(in crate::pool) standing: Standing,
    pub(in crate::pool) owner: Option<Owner>,
    pub(in crate::pool) home: Home,
    /// A person has said that the empty place at `home` is its new disk, and no root says so yet.
    pub(in crate::pool) new_disk: bool,
    pub(in crate::pool) detached: bool,
    pub(in crate::pool) stock: Stock,
    pub(super) rot: Rot,
    /// It was out when a person accepted a rollback, and has not been online since.
    pub(super) given_up: bool,
    pub(super) backoff: Option<Backoff>,
    /// Counts the signs that its objects may differ from the catalog.
    pub(in crate::pool) doubts: u64,
    /// That count when its last whole listing began.
    pub(in crate::pool) listed: Option<u64>,
    /// The bytes of new shards that `space` may not count yet: on their way, and just arrived.
    pub(super) incoming: u64,
    pub(super) arrived: u64,
}

/// What the catalog has on a member.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Stock {
    /// No segment counts on it for a sound shard.
    pub empty: bool,
    /// The bytes that repair has yet to write there.
    pub owed: u64,
}

/// When a member last failed, and how long it then has to wait for another chance.
#[derive(Clone, Copy)]
pub struct Backoff {
    pub failed_at: Duration,
    pub wait: Duration,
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

impl Standing {
    pub fn state(&self) -> State {
        match self {
            Self::Online => State::Online,
            Self::Failing(_) => State::Failing,
            Self::Lost(_) => State::Lost,
            Self::Unprobed
            | Self::Absent(_)
            | Self::Displaced
            | Self::Released
            | Self::Hung(_)
            | Self::Locked(_) => State::Offline,
            Self::Foreign(_) | Self::Taken(_) => State::Foreign,
        }
    }

    fn reason(&self) -> Option<String> {
        Some(match self {
            Self::Unprobed | Self::Online => return None,
            Self::Failing(error) | Self::Taken(error) => error.to_string(),
            Self::Lost(Part::Label) => "its label is gone".into(),
            Self::Lost(Part::Contents) => "its contents are gone".into(),
            Self::Absent(reason) | Self::Foreign(reason) => reason.clone(),
            Self::Displaced => "its place is empty, and is not on the disk that it was on".into(),
            Self::Released => "taken offline, until `mendfs online`".into(),
            Self::Hung(deadline) => member::Error::Overdue(*deadline).to_string(),
            Self::Locked(holder) => format!("still locked by {holder}"),
        })
    }
}

impl MemberState {
    /// Without a queue, the error says why.
    pub(in crate::pool) fn new(
        record: MemberRecord,
        queue: member::Result<Queue>,
        now: Duration,
    ) -> Self {
        let MemberRecord { id, address, home, detached, role, errors, rot, fast } = record;
        let standing = match &queue {
            Ok(_) => Standing::Unprobed,
            Err(error) => Standing::Absent(error.to_string()),
        };
        Self {
            id,
            address,
            role,
            fast,
            since: now,
            site: Site::default(),
            space: None,
            errors,
            queue: queue.ok(),
            standing,
            owner: None,
            home,
            new_disk: false,
            detached,
            stock: Stock::default(),
            rot,
            given_up: false,
            backoff: None,
            doubts: 0,
            listed: None,
            incoming: 0,
            arrived: 0,
        }
    }

    pub fn state(&self) -> State {
        self.standing.state()
    }

    /// Why it is not online.
    pub fn reason(&self) -> Option<String> {
        self.standing.reason()
    }

    pub fn describe(&self) -> String {
        let reason = self.reason().map(|reason| format!(": {reason}")).unwrap_or_default();
        format!("{} is {}{reason}", self.address, self.state().name())
    }

    /// The way to call it, whatever its state.
    pub fn io(&self, class: Class) -> Option<Queued> {
        Some(self.queue.as_ref()?.with(class))
    }

    /// The same, if it may be read.
    pub fn readable(&self, class: Class) -> Option<Queued> {
        self.io(class).filter(|_| self.state().is_readable())
    }

    /// Its queue, if it may be written to.
    pub fn online(&self) -> Option<&Queue> {
        self.queue.as_ref().filter(|_| self.standing == Standing::Online)
    }

    /// How long such a call has taken lately, or one that is under way if that is longer.
    pub fn latency(&self, class: Class) -> Option<Duration> {
        let queue = self.queue.as_ref()?;
        queue.latency(class).max(queue.running_for(class))
    }

    /// Whether new shards may go here.
    pub fn takes_shards(&self) -> bool {
        self.standing == Standing::Online && self.role == Role::Active
    }

    pub fn is_taken(&self) -> bool {
        matches!(self.standing, Standing::Taken(_))
    }

    pub fn is_hung(&self) -> bool {
        matches!(self.standing, Standing::Hung(_))
    }

    /// Whether its place is empty and on a disk that may be a new one.
    pub fn may_have_new_disk(&self) -> bool {
        self.standing == Standing::Displaced
    }

    /// How many of its shards have gone bad lately, if that is more than chance explains.
    pub fn rotting(&self) -> Option<u64> {
        self.rot.excess()
    }

    /// Whether it is out, and a person has said that it will not be missed.
    pub(in crate::pool) fn is_written_off(&self) -> bool {
        !self.state().is_readable() && self.given_up
    }

    /// Whether its own place is there, and empty.
    pub(in crate::pool) fn is_emptied(&self) -> bool {
        self.standing == Standing::Lost(Part::Contents)
    }

    /// Whether it can be read, and has yet to be compared with the catalog.
    pub(in crate::pool) fn is_to_be_listed(&self) -> bool {
        self.state().is_readable() && self.listed < Some(self.doubts)
    }

    pub(in crate::pool) fn unmeasured_bytes(&self) -> u64 {
        self.incoming + self.arrived
    }

    pub(in crate::pool) fn is_full(&self) -> bool {
        matches!(self.standing, Standing::Failing(member::Error::Full))
    }

    /// Whether it has failed lately, and must still wait for another chance.
    pub(in crate::pool) fn is_backing_off(&self, now: Duration) -> bool {
        self.backoff.is_some_and(|backoff| now < backoff.failed_at + backoff.wait)
    }

    pub(in crate::pool) fn shares_device_with(&self, other: &Self) -> bool {
        self.site.device == other.site.device && self.site.host == other.site.host
    }

    /// Whether the volume is the worse for this member being out.
    pub(in crate::pool) fn is_missed(&self) -> bool {
        !self.stock.empty && !self.given_up
    }

    pub(in crate::pool) fn record(&self) -> MemberRecord {
        let Self { id, detached, role, errors, rot, fast, .. } = *self;
        let (address, home) = (self.address.clone(), self.home.clone());
        MemberRecord { id, address, home, detached, role, errors, rot, fast }
    }

    /// Whether both are reached through one queue, or neither has any.
    pub(in crate::pool) fn is_same(&self, other: &Self) -> bool {
        self.queue.as_ref().map(Queue::id) == other.queue.as_ref().map(Queue::id)
    }
}
