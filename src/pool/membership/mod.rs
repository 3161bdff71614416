//! Who the members are, and where each stands. It does no I/O: it is told what has happened.
//!
//! Whoever reports on a member passes the state that they acted on. If the member has been given
//! another disk since, the report is about the old one and is dropped.

mod member;
mod snapshot;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::RwLock;

use super::record::{MemberRecord, Role, Root, Rot};
use super::scheme::Format;
use super::settings::Settings;
use crate::code::Code;
use crate::member::queue::Dispatcher;
use crate::member::{Error, MemberId, Owner, Result, Site, Space};
use member::Backoff;
pub use member::{MemberState, Part, Standing, State, Stock};
pub use snapshot::Members;

/// A member that fails writes waits twice as long each time for its next chance, within these bounds.
const BACKOFF: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));

/// One that misses deadlines holds up the whole volume each time, so it waits up to this long.
const LONGEST_AFTER_HANGING: Duration = Duration::from_secs(600);

pub struct Membership {
    current: RwLock<Arc<Members>>,
    dispatcher: Arc<Dispatcher>,
    revision: AtomicU64,
    returns: AtomicU64,
    generation: AtomicU64,
}

/// Shards that are on their way, until this is dropped.
pub struct Incoming<'a> {
    membership: &'a Membership,
    holders: Vec<Arc<MemberState>>,
    bytes: u64,
}

impl Drop for Incoming<'_> {
    fn drop(&mut self) {
        for holder in &self.holders {
            self.membership.change(holder, |member| {
                member.incoming = member.incoming.saturating_sub(self.bytes);
                member.arrived += self.bytes;
            });
        }
    }
}

impl Membership {
    pub(super) fn new(settings: &Settings, root: &Root, members: Vec<MemberState>) -> Self {
        let mut list: Vec<_> = members.into_iter().map(Arc::new).collect();
        list.sort_by_key(|member| member.id);
        let members =
            Members { code: root.code, scheme: root.scheme, list, next_id: root.next_member };
        let (revision, returns, generation) = Default::default();
        let (current, dispatcher) = (RwLock::new(members.into()), settings.dispatcher.clone());
        Self { current, dispatcher, revision, returns, generation }
    }

    pub fn snapshot(&self) -> Arc<Members> {
        self.current.read().clone()
    }

    pub fn get(&self, id: MemberId) -> Option<Arc<MemberState>> {
        self.current.read().get(id).cloned()
    }

    /// Counts losses, returns and damage: whatever may have changed the volume's health.
    pub fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    /// Passes on the result of a write. A failure takes the member out of service.
    pub fn check_write<T>(&self, member: &MemberState, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.write_failed(member, error)).ok()
    }

    pub fn write_failed(&self, member: &MemberState, error: Error) {
        let now = self.now();
        self.change(member, |member| {
            if !matches!(error, Error::Overdue(_)) {
                member.backoff = Some(next_backoff(member.backoff, now, BACKOFF));
            }
            member.doubts += 1;
            let counts = matches!(error, Error::Io(_) | Error::Damaged(_));
            member.errors = member.errors.saturating_add(counts.into());
        });
        self.failed(member, error, Standing::Failing);
    }

    /// A scrub has read all of every member that can be read.
    pub fn scrubbed(&self) {
        self.change_all(|member| {
            if member.state().is_readable() {
                member.rot.age();
            }
        });
    }

    /// Counts the changes that only a new root can record.
    pub(super) fn revision(&self) -> u64 {
        self.revision.load(SeqCst)
    }

    /// Counts the times that a member has begun to take writes.
    pub(super) fn returns(&self) -> u64 {
        self.returns.load(SeqCst)
    }

    pub(super) fn health_changed(&self) {
        self.generation.fetch_add(1, SeqCst);
    }

    /// A call that is not a write has failed, in a way that is not about one object.
    pub(super) fn unreachable(&self, member: &MemberState, error: Error) {
        self.failed(member, error, |error| Standing::Absent(error.to_string()));
    }

    pub(super) fn shard_damaged(&self, member: &MemberState) {
        self.change(member, |member| {
            member.errors = member.errors.saturating_add(1);
            member.rot.count();
        });
        self.health_changed();
    }

    /// Has the next probe compare its objects with the catalog.
    pub(super) fn doubt(&self, member: &MemberState) {
        self.change(member, |member| member.doubts += 1);
    }

    /// It has stored this mount's epoch. It may lack the newest root, or part of the journal.
    pub(super) fn claimed(&self, member: &MemberState) {
        self.returns.fetch_add(u64::from(member.state() != State::Online), SeqCst);
        self.set_standing(member, Standing::Online);
        self.revision.fetch_add(1, SeqCst);
    }

    pub(super) fn set_standing(&self, member: &MemberState, standing: Standing) {
        let (state, now) = (standing.state(), self.now());
        assert!(
            member.queue.is_some() || !state.is_readable(),
            "a member without a queue is in use"
        );
        let fails = member.state().is_readable()
            && matches!(standing, Standing::Failing(_) | Standing::Absent(_));
        let old = self.change(member, |member| {
            // A call that was under way says no more than the probe which has found the cause.
            let is_stale = fails && member.state() == State::Lost;
            if is_stale || member.standing == Standing::Released && standing != Standing::Unprobed {
                return None;
            }
            if member.state().is_readable() != state.is_readable() {
                member.since = now;
            }
            if let (Standing::Hung(deadline), false) = (&standing, member.is_hung()) {
                let bounds = ((*deadline).min(LONGEST_AFTER_HANGING), LONGEST_AFTER_HANGING);
                member.backoff = Some(next_backoff(member.backoff, now, bounds));
                member.errors = member.errors.saturating_add(1);
                member.doubts += 1;
            }
            member.stock.empty &= state != State::Online;
            member.given_up &= state != State::Online;
            Some((std::mem::replace(&mut member.standing, standing), member.describe()))
        });
        let Some((old, description)) = old.flatten().filter(|(old, _)| old.state() != state) else {
            return;
        };
        self.health_changed();
        self.revision.fetch_add(1, SeqCst);
        match state {
            _ if old == Standing::Unprobed => {}
            State::Online => log::info!("{description}"),
            _ => log::warn!("{description}"),
        }
    }

    /// A probe has found its own place, empty.
    pub(super) fn found_empty(&self, member: &MemberState, site: Site, space: Option<Space>) {
        self.change(member, |member| {
            member.site.update(site);
            member.space = space;
        });
        self.set_standing(member, Standing::Lost(Part::Contents));
    }

    /// A probe has found the member itself, at this site.
    pub(super) fn found(
        &self,
        member: &MemberState,
        site: Site,
        space: Option<Space>,
        owner: Option<Owner>,
    ) {
        let moved = self.change(member, |member| {
            let moved = std::mem::replace(&mut member.home, site.home.clone()) != site.home;
            member.site.update(site);
            (member.space, member.owner, member.new_disk) = (space, owner, false);
            (member.doubts, member.arrived) = (member.doubts + u64::from(moved), 0);
            moved
        });
        self.revision.fetch_add(u64::from(moved == Some(true)), SeqCst);
    }

    pub(super) fn set_stock(&self, member: &MemberState, stock: Stock) {
        self.change(member, |member| {
            // A shard may be on its way to one that is online.
            member.stock = Stock { empty: stock.empty && member.state() != State::Online, ..stock };
        });
    }

    /// A person has said that the members which are out now will not be missed.
    pub(super) fn give_up_absent(&self) {
        self.change_all(|member| member.given_up = member.state() != State::Online);
    }

    pub(super) fn set_role(&self, member: &MemberState, role: Role) {
        self.change(member, |member| member.role = role);
        self.revision.fetch_add(1, SeqCst);
    }

    pub(super) fn set_code(&self, code: Code, follows_members: bool) {
        self.edit(|members| {
            (members.code, members.scheme.follows_members) = (code, follows_members)
        });
        self.revision.fetch_add(1, SeqCst);
    }

    /// The format only goes forward.
    pub(super) fn advance_format(&self, format: Format) {
        if self.snapshot().scheme.format < format {
            self.edit(|members| members.scheme.format = format);
            self.revision.fetch_add(1, SeqCst);
        }
    }

    /// A listing that began at this count of doubts is complete.
    pub(super) fn listed(&self, member: &MemberState, doubts: u64) {
        self.change(member, |member| member.listed = member.listed.max(Some(doubts)));
    }

    /// Counts a shard of this size against the room of each of these members, until a probe shows it.
    pub fn expect_shards(&self, holders: Vec<Arc<MemberState>>, bytes: u64) -> Incoming<'_> {
        for holder in &holders {
            self.change(holder, |member| member.incoming += bytes);
        }
        Incoming { membership: self, holders, bytes }
    }

    /// An id for a new member: the one that it has had, unless that is in use.
    pub(super) fn new_id(&self, former: Option<MemberId>) -> MemberId {
        self.edit(|members| {
            let id = former.filter(|&id| members.get(id).is_none()).unwrap_or(members.next_id);
            members.next_id = members.next_id.max(MemberId(id.0.saturating_add(1)));
            id
        })
    }

    /// Adds a member, or puts it in place of the one with its id.
    pub(super) fn insert(&self, member: MemberState) {
        self.edit(|members| match members.position(member.id) {
            Ok(at) => members.list[at] = member.into(),
            Err(at) => members.list.insert(at, member.into()),
        });
        self.revision.fetch_add(1, SeqCst);
        self.health_changed();
    }

    /// The same, for a member that has been given a new, empty disk.
    pub(super) fn insert_new_disk(&self, old: &MemberState, new: MemberState) {
        let MemberState { role, fast, errors, since, given_up, .. } = *old;
        let (rot, new_disk) = (Rot::default(), true);
        self.insert(MemberState { role, fast, errors, since, given_up, rot, new_disk, ..new });
    }

    /// Forgets the leaving members that are not in `holders`, and returns them.
    pub(super) fn dismiss(&self, holders: &BTreeSet<MemberId>) -> Vec<Arc<MemberState>> {
        let is_done = |member: &mut Arc<MemberState>| {
            member.role != Role::Active && !holders.contains(&member.id)
        };
        let gone: Vec<_> = self.edit(|members| members.list.extract_if(.., is_done).collect());
        self.revision.fetch_add(u64::from(!gone.is_empty()), SeqCst);
        gone
    }

    /// Takes over what a newer root says. What this mount has seen and counted is not forgotten.
    pub(super) fn adopt(&self, newer: &Members) {
        self.edit(|members| {
            let adopt = |new: &Arc<MemberState>| match members.get(new.id) {
                Some(old) if old.is_same(new) && old.address == new.address => {
                    let MemberRecord { home, detached, role, errors, .. } = new.record();
                    let errors = errors.max(old.errors);
                    Arc::new(MemberState { home, detached, role, errors, ..(**old).clone() })
                }
                _ => new.clone(),
            };
            members.list = newer.iter().map(adopt).collect();
            (members.code, members.scheme) = (newer.code, newer.scheme);
            members.next_id = members.next_id.max(newer.next_id);
        });
        self.health_changed();
    }

    fn failed(&self, member: &MemberState, error: Error, otherwise: fn(Error) -> Standing) {
        let never_ours = matches!(member.standing, Standing::Unprobed | Standing::Locked(_));
        let standing = match error {
            Error::Overdue(deadline) => Standing::Hung(deadline),
            Error::Unreachable(_) | Error::Refused(_) => Standing::Absent(error.to_string()),
            Error::Busy(holder) if never_ours => Standing::Locked(holder),
            Error::Fenced | Error::Busy(_) => Standing::Taken(error),
            Error::Missing | Error::Damaged(_) | Error::Full | Error::Io(_) => otherwise(error),
        };
        self.set_standing(member, standing);
    }

    fn change<T>(
        &self,
        seen: &MemberState,
        change: impl FnOnce(&mut MemberState) -> T,
    ) -> Option<T> {
        self.edit(|members| {
            let at = members.position(seen.id).ok().filter(|&at| members.list[at].is_same(seen))?;
            Some(change(Arc::make_mut(&mut members.list[at])))
        })
    }

    fn change_all(&self, change: impl Fn(&mut MemberState)) {
        self.edit(|members| members.list.iter_mut().map(Arc::make_mut).for_each(change));
    }

    fn edit<T>(&self, edit: impl FnOnce(&mut Members) -> T) -> T {
        let mut current = self.current.write();
        // To drop a member's queue is a call to that member, so it must come after the lock.
        let _dropped_last = current.clone();
        let result = edit(Arc::make_mut(&mut current));
        drop(current);
        result
    }

    fn now(&self) -> Duration {
        self.dispatcher.clock().steady()
    }
}

/// The first failure in a while costs no wait.
fn next_backoff(
    last: Option<Backoff>,
    now: Duration,
    (least, most): (Duration, Duration),
) -> Backoff {
    let recent = last.filter(|last| now < last.failed_at + last.wait + most);
    let wait = recent.map_or(Duration::ZERO, |last| (last.wait * 2).clamp(least, most));
    Backoff { failed_at: now, wait }
}
