//! One mount's hold on a member: the claim, the lease, and the check that acknowledges a write.
//!
//! The lease only keeps a second mount from evicting a live one. Safety rests on the head being
//! changed by compare-and-swap alone; docs/s3.md has the argument.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::ballast::Ballast;
use super::head::{Head, LEASE, Lease, Version, Writer};
use super::process::Process;
use super::store::{Store, Tag};
use super::swap;
use crate::member::{Access, Epoch, Error, Identity, Label, Result};

/// Leaves time for one renewal to fail.
const RENEW_EVERY: Duration = Duration::from_secs(8);

/// Leaves time to answer a knock. A volume's probes come sooner, and then this costs nothing.
const LOOK_EVERY: Duration = Duration::from_secs(10);

const HEARTBEAT: Duration = Duration::from_millis(500);

/// The writer gives a timed lease up sooner than others do, since the store tells time in whole seconds.
const TRUSTED: Duration = LEASE.saturating_sub(Duration::from_secs(4));

/// A swap misses only when the head has changed under it, so this many in a row mean a broken store.
const SWAPS: usize = 4;

pub struct Session {
    pub folder: Store,
    pub ballast: Arc<Ballast>,
    pub identity: Identity,
    pub access: Access,
    writer: Writer,
    state: Mutex<State>,
    /// Held across a swap, so that our own changes do not race.
    turn: Mutex<()>,
    /// Dropping this ends the thread that renews the lease.
    heartbeat: OnceLock<mpsc::Sender<()>>,
}

struct State {
    /// The version that showed no live writer at `attach`. Only that one may be taken over.
    vacated: Option<Tag>,
    /// The last version seen. A stale one costs a request, and never safety.
    known: Version,
    /// When the store was last asked for it.
    looked: Instant,
    claim: Option<Claim>,
    fenced: bool,
}

#[derive(Clone, Copy)]
struct Claim {
    epoch: Epoch,
    lease: Lease,
    renewed: Instant,
}

impl Session {
    pub fn new(
        folder: Store,
        ballast: Arc<Ballast>,
        identity: Identity,
        access: Access,
        found: Version,
    ) -> Self {
        let writer = Writer { session: fastrand::u64(..), process: Process::current() };
        let state = Mutex::new(State {
            vacated: found.tag.clone(),
            known: found,
            looked: Instant::now(),
            claim: None,
            fenced: false,
        });
        Self {
            folder,
            ballast,
            identity,
            access,
            writer,
            state,
            turn: Mutex::new(()),
            heartbeat: OnceLock::new(),
        }
    }

    /// What the store holds now.
    pub fn look(&self) -> Result<Version> {
        let known = {
            let mut state = self.state.lock();
            state.looked = Instant::now();
            state.known.clone()
        };
        let now = known.reload(&self.folder, self.identity)?;
        let mut state = self.state.lock();
        if state.known.tag == known.tag {
            state.known = now.clone();
        }
        Ok(now)
    }

    pub fn wrote(&self, version: &Version) -> bool {
        version.writer() == Some(&self.writer)
    }

    /// [`Error::Fenced`] for good once `version` shows that this session has been superseded.
    pub fn check_successor(&self, version: &Version) -> Result<()> {
        let mut state = self.state.lock();
        let newer = state
            .claim
            .zip(version.label())
            .is_some_and(|(ours, theirs)| theirs.epoch >= ours.epoch);
        state.fenced |= newer && !self.wrote(version);
        if state.fenced { Err(Error::Fenced) } else { Ok(()) }
    }

    pub fn claim(self: &Arc<Self>, label: &Label) -> Result<()> {
        let _turn = self.take_turn()?;
        let (vacated, first) = {
            let state = self.state.lock();
            (state.vacated.clone(), state.claim.is_none())
        };
        // The first release can mount a volume without subfolders, and it never knocks.
        let lease = if label.subfolders { Lease::Standing } else { Lease::Timed };
        let started = Instant::now();
        let stored = self.swap(|old| {
            let moved = !self.wrote(old) && old.tag != vacated;
            match old.label() {
                Some(theirs)
                    if theirs.epoch > label.epoch || (moved && theirs.epoch == label.epoch) =>
                {
                    Err(Error::Fenced)
                }
                Some(theirs) if moved => Err(Error::Busy(theirs.holder.clone())),
                _ => Ok(Head {
                    label: label.clone(),
                    writer: Some(self.writer.clone()),
                    root: old.root().cloned(),
                    salt: 0,
                    lease,
                }),
            }
        })?;
        if first {
            self.test_conditions(&stored, vacated.is_none())?;
        }
        self.state.lock().claim = Some(Claim { epoch: label.epoch, lease, renewed: started });
        if first {
            self.ballast.lend();
            self.start_heartbeat()?;
        }
        Ok(())
    }

    pub fn set_root(&self, root: Option<Vec<u8>>) -> Result<()> {
        self.change(|head| head.root = root.clone()).inspect(|()| self.ballast.end_journal())
    }

    /// Comes before an upload, so that a mount that knows it is out leaves nothing behind.
    pub fn prepare(&self) -> Result<()> {
        let known = self.state.lock().known.clone();
        if self.trusts_lease()? && self.ours(&known).is_ok() { Ok(()) } else { self.confirm() }
    }

    /// Proves that no other mount had claimed the member when this call began.
    pub fn confirm(&self) -> Result<()> {
        if self.trusts_lease()? {
            if self.ours(&self.look()?)?.lease != Lease::Knocked {
                return Ok(());
            }
            // At the quota, the knock has taken its room from the ballast.
            self.ballast.forget();
        }
        self.change(|_| ())
    }

    /// Lets the next mount in at once. Nothing can be written afterwards.
    pub fn release(&self) -> Result<()> {
        let _turn = self.take_turn()?;
        if self.state.lock().claim.is_none() {
            return Ok(());
        }
        match self.swap(|old| Ok(Head { writer: None, ..self.ours(old)?.clone() })) {
            Ok(_) | Err(Error::Fenced | Error::Missing) => self.state.lock().claim = None,
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn claimed(&self) -> Result<Claim> {
        self.state
            .lock()
            .claim
            .ok_or_else(|| Error::Refused("this mount has not claimed it".into()))
    }

    fn trusts_lease(&self) -> Result<bool> {
        let claim = self.claimed()?;
        Ok(claim.lease == Lease::Standing || claim.renewed.elapsed() < TRUSTED)
    }

    fn ours<'a>(&self, version: &'a Version) -> Result<&'a Head> {
        self.check_successor(version)?;
        version.head.as_deref().filter(|_| self.wrote(version)).ok_or(Error::Missing)
    }

    /// Rewrites a head that is ours, which also renews the lease.
    fn change(&self, edit: impl Fn(&mut Head)) -> Result<()> {
        let _turn = self.take_turn()?;
        let (claim, renewed) = (self.claimed()?, Instant::now());
        self.swap(|old| {
            let mut head = Head { lease: claim.lease, ..self.ours(old)?.clone() };
            edit(&mut head);
            Ok(head)
        })?;
        self.state.lock().claim = Some(Claim { renewed, ..claim });
        Ok(())
    }

    /// Replaces the head with what `next` makes of it, and starts over if it changed meanwhile.
    fn swap(&self, next: impl Fn(&Version) -> Result<Head>) -> Result<Version> {
        let mut old = self.state.lock().known.clone();
        if !self.wrote(&old) {
            old = self.look()?;
        }
        for salt in std::iter::repeat_with(|| fastrand::u64(..)).take(SWAPS) {
            self.check_successor(&old)?;
            let head = Head { salt, ..next(&old)? };
            if let Some(new) = swap::replace(&self.folder, &self.ballast, &old, &head)? {
                self.state.lock().known = new.clone();
                return Ok(new);
            }
            old = self.look()?;
        }
        Err(Error::Io("the store keeps refusing a conditional write whose condition holds".into()))
    }

    fn test_conditions(&self, stored: &Version, made_here: bool) -> Result<()> {
        let tested = swap::test_conditions(&self.folder, &self.ballast, self.ours(stored)?);
        if made_here && matches!(tested, Err(Error::Refused(_))) {
            self.folder.delete(&[Label::FILE.into()])?;
        }
        tested
    }

    /// The change before this one may be waiting for the store to come back.
    fn take_turn(&self) -> Result<MutexGuard<'_, ()>> {
        let began = Instant::now();
        while began.elapsed() < 2 * self.folder.link().patience() {
            if let Some(turn) = self.turn.try_lock_for(HEARTBEAT) {
                return Ok(turn);
            }
        }
        Err(Error::Unreachable("an earlier request is still waiting".into()))
    }

    /// Makes a request only if one is due.
    fn keep_lease(&self) -> Result<()> {
        let state = self.state.lock();
        let Some(claim) = state.claim.filter(|_| !state.fenced) else { return Ok(()) };
        let is_knocked = state.known.is_knocked() && self.wrote(&state.known);
        let is_stale = state.looked.elapsed() >= LOOK_EVERY;
        drop(state);
        match claim.lease {
            Lease::Timed if claim.renewed.elapsed() >= RENEW_EVERY => self.change(|_| ()),
            Lease::Standing if is_knocked || is_stale => self.confirm(),
            _ => Ok(()),
        }
    }

    fn start_heartbeat(self: &Arc<Self>) -> Result<()> {
        let (alive, ended) = mpsc::channel();
        let session = Arc::downgrade(self);
        let beat = move || {
            let mut rest = HEARTBEAT;
            while ended.recv_timeout(rest) == Err(RecvTimeoutError::Timeout) {
                let Some(session) = session.upgrade() else { return };
                rest = HEARTBEAT;
                // The next probe or write meets the same failure, and reports it.
                if let Err(error) = session.keep_lease() {
                    log::debug!(
                        "the lease on member {} was not renewed: {error}",
                        session.identity.member.0
                    );
                    rest = RENEW_EVERY / 2;
                }
            }
        };
        thread::Builder::new().name("lease".into()).spawn(beat)?;
        self.heartbeat.get_or_init(|| alive);
        Ok(())
    }
}
