//! Becomes the volume's writer, and stops being it: at the mount, or at any later time.

use std::sync::atomic::Ordering::Relaxed;

use super::checkpoint::Turn;
use super::{Limits, Schema, Store};
use crate::member::Access;
use crate::pool::{Depth, Error, Opened, Position, RecoveryPoint, Result};

/// Where the store stands in the volume's history.
#[derive(Clone)]
pub(super) enum Standing {
    Writer,
    /// It accepts no more changes, and is saving those that it has.
    Stopping,
    /// It was asked to write and cannot yet. It shows the newest state that it has found so far,
    /// and moves on by itself if members bring a newer one.
    Waiting {
        at: Position,
        obstacle: Error,
    },
    /// It was asked only to read, and what it shows does not change.
    Reader {
        at: Position,
    },
}

impl Store {
    /// Returns the store and what the user should be told. Nothing is written to any member until
    /// the volume has proved readable. If it then cannot be written, it stays open for reading.
    pub fn open(opened: Opened, limits: Limits, schema: Schema) -> Result<(Self, Vec<String>)> {
        let Opened { pool, contents, journal, mut warnings, point, doubt } = opened;
        let store = Self::create(pool, limits, schema).read_from(&contents, journal, true)?;
        let at = point.position();
        let doubt =
            doubt.map(|doubt| Error::InDoubt(doubt.into())).or_else(|| store.improvisation());
        if doubt.is_some() || store.pool.roots.access() == Access::Read {
            store.pool.prober.probe(Depth::Quick);
        }
        if store.pool.roots.access() == Access::Read {
            warnings.extend(doubt.map(|doubt| format!("read-only, and {doubt}")));
            *store.standing.lock() = Standing::Reader { at };
            return Ok((store, warnings));
        }
        match doubt.map_or_else(|| store.take_over(&point), Err) {
            Ok(()) => {}
            Err(Error::Overtaken) => return Err(Error::Overtaken),
            Err(obstacle) => *store.standing.lock() = Standing::Waiting { at, obstacle },
        }
        Ok((store, warnings))
    }

    /// Whether it accepts changes, as far as its members do.
    pub fn is_writer(&self) -> bool {
        matches!(*self.standing.lock(), Standing::Writer)
    }

    /// Whether a newer state may still take the place of the one that it shows.
    pub fn is_provisional(&self) -> bool {
        matches!(*self.standing.lock(), Standing::Waiting { .. })
    }

    /// Why it cannot write, if it is asked to and has not yet been able to.
    pub fn waiting_for(&self) -> Option<Error> {
        let asked = self.pool.roots.access() == Access::Write;
        match &*self.standing.lock() {
            Standing::Waiting { obstacle, .. } if asked => Some(obstacle.clone()),
            _ => None,
        }
    }

    /// Tries to become the writer. If members have brought a newer state, it calls `on_reload`
    /// once it shows that, and before it accepts any change.
    pub fn start_writing(&self, on_reload: impl FnOnce()) -> Result<()> {
        let _one_at_a_time = self.changing_over.lock();
        let before = self.standing.lock().clone();
        let (mut at, may_reload) = match before {
            Standing::Writer | Standing::Stopping => return Ok(()),
            Standing::Waiting { at, .. } => (at, true),
            Standing::Reader { at } => (at, false),
        };
        let access = self.pool.roots.access();
        if access == Access::Read {
            self.pool.set_access(Access::Write);
        }
        let result = self.pool.reopen().and_then(|opened| {
            let Opened { pool, contents, journal, point, doubt, .. } = opened;
            if let Some(doubt) = doubt {
                return Err(Error::InDoubt(doubt.into()));
            } else if point.position() == at && self.improvisation().is_none() {
                self.pool.adopt_members(&pool);
            } else if point.position() < at {
                let what = "the members that had the newest state are gone".into();
                return Err(Error::InDoubt(pool.members().unavailable(what).into()));
            } else if may_reload {
                let newer = Self::create(pool.clone(), self.limits, self.schema);
                let newer = newer.read_from(&contents, journal, false);
                let newer = newer.map_err(|error| self.improvisation().unwrap_or(error))?;
                self.pool.adopt_members(&pool);
                self.replace_with(&newer);
                at = point.position();
                on_reload();
            } else {
                let newer = "the volume has a newer state than this mount shows; mount it again";
                return Err(self.improvisation().unwrap_or(Error::Refused(newer.into())));
            }
            self.take_over(&point)
        });
        *self.standing.lock() = match (&result, may_reload) {
            (Ok(()), _) => Standing::Writer,
            (Err(obstacle), true) => Standing::Waiting { at, obstacle: obstacle.clone() },
            (Err(_), false) => before,
        };
        if result.is_err() && access == Access::Read {
            self.pool.set_access(Access::Read);
        }
        result
    }

    /// Saves everything, and from then on writes to no member. No job may be under way.
    pub fn stop_writing(&self) -> Result<()> {
        let _one_at_a_time = self.changing_over.lock();
        if self.is_writer() {
            let no_change = self.state.write();
            *self.standing.lock() = Standing::Stopping;
            drop(no_change);
            let turn = &mut *self.checkpoints.lock();
            self.settle(turn);
            let saved = self.write_checkpoint(turn);
            let Some(journal) = self.commits.lock().journal.take_if(|_| saved.is_ok()) else {
                *self.standing.lock() = Standing::Writer;
                return saved;
            };
            self.pool.io.collect_garbage();
            self.pool.resign();
            *self.standing.lock() = Standing::Reader { at: Position::after(&journal) };
        }
        self.pool.set_access(Access::Read);
        Ok(())
    }

    /// Lets in the members that a dead mount's epoch keeps out.
    pub fn outbid_dead_rival(&self) {
        if self.pool.members().iter().any(|member| member.is_taken()) {
            let _one_at_a_time = self.changing_over.lock();
            let turn = &mut *self.checkpoints.lock();
            self.settle(turn);
            let _no_record = self.commits.lock();
            self.pool.outbid_dead_rival();
        }
    }

    /// What the journal gave back may be on fewer members than it should. Nothing is built on it
    /// until a checkpoint has made it as safe as everything else.
    fn take_over(&self, point: &RecoveryPoint) -> Result<()> {
        let turn = &mut *self.checkpoints.lock();
        assert!(self.improvisation().is_none(), "a guess is about to be written");
        self.pool.members().check_reach().or_else(|_| {
            self.pool.prober.probe(Depth::Quick);
            self.pool.members().check_reach()
        })?;
        self.pool.claim(point);
        let taken = self.write_first_root(turn, point);
        if taken.is_err() {
            self.pool.io.collect_garbage();
            self.pool.resign();
        }
        taken
    }

    fn write_first_root(&self, turn: &mut Turn, point: &RecoveryPoint) -> Result<()> {
        let mut save =
            || self.pool.check_sole_writer(point).and_then(|()| self.write_checkpoint(turn));
        let collected = match save() {
            done @ (Ok(()) | Err(Error::Overtaken)) => return done,
            Err(Error::Full) => self.pool.collect_after_crash(point),
            Err(_) => Ok(()),
        };
        // A member that fails during the first try need not spoil the second.
        self.pool.prober.probe(Depth::Quick);
        match save() {
            Err(Error::Full) => collected.and(Err(Error::Full)),
            done => done,
        }
    }

    fn replace_with(&self, newer: &Self) {
        let (mut turn, mut commits) = (self.checkpoints.lock(), self.commits.lock());
        let mut state = self.state.write();
        (*turn, *commits) = Default::default();
        *state = std::mem::take(&mut *newer.state.write());
        self.log.replace_with(&newer.log);
        self.tree.forget_all();
        self.pool.catalog.replace_with(&newer.pool.catalog);
        self.stuck.store(false, Relaxed);
        self.salvages.fetch_add(1, Relaxed);
    }
}
