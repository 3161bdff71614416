//! One mount's hold on a member: the claim, the lease, and the check that acknowledges a write.
//!
//! The lease only keeps a second mount from evicting a live one. Safety rests on the head being
//! changed by compare-and-swap alone; docs/s3.md has the argument.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::head::{Head, LEASE, Version, Writer};
use super::process::Process;
use super::store::{Store, Tag};
use crate::member::{Access, Epoch, Error, Identity, Label, Result};

/// Leaves time for one renewal to fail.
const RENEW_EVERY: Duration = Duration::from_secs(8);

/// The writer gives its lease up sooner than others do, since the store tells time in whole seconds.
const TRUSTED: Duration = LEASE.saturating_sub(Duration::from_secs(4));

/// How long a change of the head waits for the one before it.
const QUEUE: Duration = Duration::from_secs(10);

/// A swap misses only when the head has changed under it, so this many in a row mean a broken store.
const SWAPS: usize = 4;

pub struct Session {
    pub folder: Store,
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
    claim: Option<Claim>,
    fenced: bool,
}

#[derive(Clone, Copy)]
struct Claim {
    epoch: Epoch,
    renewed: Instant,
}

impl Session {
    pub fn new(folder: Store, identity: Identity, access: Access, found: Version) -> Self {
        let writer = Writer { session: fastrand::u64(..), process: Process::current() };
        let state = Mutex::new(State {
            vacated: found.tag.clone(),
            known: found,
            claim: None,
            fenced: false,
        });
        Self {
            folder,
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
        let known = self.state.lock().known.clone();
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
                }),
            }
        })?;
        if first {
            self.test_conditions(&stored, vacated.is_none())?;
        }
        self.state.lock().claim = Some(Claim { epoch: label.epoch, renewed: started });
        if first {
            self.start_heartbeat()?;
        }
        Ok(())
    }

    pub fn set_root(&self, root: Option<Vec<u8>>) -> Result<()> {
        self.change(|head| head.root = root.clone())
    }

    /// Comes before an upload, so that a mount that knows it is out leaves nothing behind.
    pub fn prepare(&self) -> Result<()> {
        let known = self.state.lock().known.clone();
        if self.trusts_lease()? && self.ours(&known).is_ok() { Ok(()) } else { self.confirm() }
    }

    /// Proves that no other mount had claimed the member when this call began.
    pub fn confirm(&self) -> Result<()> {
        if self.trusts_lease()? { self.ours(&self.look()?).map(drop) } else { self.change(|_| ()) }
    }

    /// Lets the next mount in at once. Nothing can be written afterwards.
    pub fn release(&self) -> Result<()> {
        let _turn = self.take_turn()?;
        if self.state.lock().claim.take().is_none() {
            return Ok(());
        }
        match self.swap(|old| Ok(Head { writer: None, ..self.ours(old)?.clone() })) {
            Ok(_) | Err(Error::Fenced | Error::Missing) => Ok(()),
            Err(error) => Err(error),
        }
    }

    fn claimed(&self) -> Result<Claim> {
        self.state
            .lock()
            .claim
            .ok_or_else(|| Error::Refused("this mount has not claimed it".into()))
    }

    fn trusts_lease(&self) -> Result<bool> {
        Ok(self.claimed()?.renewed.elapsed() < TRUSTED)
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
            let mut head = self.ours(old)?.clone();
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
            if let Some(tag) = self.folder.swap(Label::FILE, old.tag.as_ref(), head.encode())? {
                let new =
                    Version { tag: Some(tag), head: Some(Arc::new(head)), age: Duration::ZERO };
                self.state.lock().known = new.clone();
                return Ok(new);
            }
            old = self.look()?;
            // The write went through, its answer was lost, and the retry found it in the way.
            if old.head.as_ref().is_some_and(|head| head.salt == salt) {
                return Ok(old);
            }
        }
        Err(Error::Io("the store keeps refusing a conditional write whose condition holds".into()))
    }

    /// Tries two writes that the store must refuse. They carry the head that it has already.
    fn test_conditions(&self, stored: &Version, made_here: bool) -> Result<()> {
        let head = self.ours(stored)?;
        for wrong in [None, Some(Tag(format!("\"{:032x}\"", 0)))] {
            if self.folder.swap(Label::FILE, wrong.as_ref(), head.encode())?.is_some() {
                if made_here {
                    self.folder.delete(&[Label::FILE.into()])?;
                }
                let cause =
                    "the store ignores conditional writes, so two mounts could write at once";
                return Err(Error::Refused(format!(
                    "{cause}; use one that honours If-Match and If-None-Match"
                )));
            }
        }
        Ok(())
    }

    fn take_turn(&self) -> Result<MutexGuard<'_, ()>> {
        self.turn
            .try_lock_for(QUEUE)
            .ok_or_else(|| Error::Unreachable("an earlier request is still waiting".into()))
    }

    fn start_heartbeat(self: &Arc<Self>) -> Result<()> {
        let (alive, ended) = mpsc::channel();
        let session = Arc::downgrade(self);
        let beat = move || {
            while ended.recv_timeout(RENEW_EVERY) == Err(RecvTimeoutError::Timeout) {
                let Some(session) = session.upgrade() else { return };
                // The next probe or write meets the same failure, and reports it.
                if let Err(error) = session.change(|_| ()) {
                    log::debug!(
                        "the lease on member {} was not renewed: {error}",
                        session.identity.member.0
                    );
                }
            }
        };
        thread::Builder::new().name("lease".into()).spawn(beat)?;
        self.heartbeat.get_or_init(|| alive);
        Ok(())
    }
}
