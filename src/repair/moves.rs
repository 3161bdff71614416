//! Brings segments to where they belong: off members that are leaving, into the volume's code,
//! and onto new members. The new shards are always durable and recorded before the old ones go.

use std::sync::Arc;
use std::time::Duration;

use super::rebalance::Balance;
use super::scrub::read_shard;
use super::targets::{self, Target};
use super::{Job, Task};
use crate::member::{self, SegmentId};
use crate::pool::{Error, Pool, Result, Role, Segment, ShardSet};

/// The segments between two checkpoints.
const STEP: usize = 32;

enum Move {
    Recode,
    /// Copy the sound shards off members that are leaving. Repair sees to the others.
    Evacuate,
    Copy(Vec<Target>),
}

/// Whether `move_step` may have work to do.
pub fn moves_pending(pool: &Pool) -> bool {
    let code = pool.code();
    let rebalance = pool.chores.lock().rebalance;
    rebalance
        || pool.seats().iter().any(|seat| seat.role() != Role::Active)
        || pool.catalog.all().iter().any(|segment| segment.code() != code)
}

impl Job<'_> {
    /// Moves some segments. True once nothing is left; an error if something is, and none of it can move.
    pub fn move_step(&self) -> Result<bool> {
        // After a checkpoint no segment that was placed under the old plan is still on its way.
        (self.checkpoint)()?;
        self.pool.sweep();
        self.pool.measure();
        let moves = self.plan_moves();
        if moves.is_empty() {
            self.progress.end(Task::Move);
            return self.finish_moves().map(|()| true);
        }
        self.progress.expect(Task::Move, moves.iter().map(|(.., bytes)| bytes).sum());
        let (mut made, mut obstacle) = (0, None);
        for (id, planned, bytes) in moves {
            let Some(segment) = self.pool.catalog.get(id) else { return Ok(false) };
            self.pace.step(|| match self.make(&segment, planned) {
                Ok(()) => {
                    made += 1;
                    self.progress.advance(Task::Move, bytes);
                    bytes
                }
                Err(error) => {
                    obstacle.get_or_insert(error);
                    0
                }
            })?;
            if made == STEP || (made > 0 && matches!(obstacle, Some(Error::Full))) {
                break;
            }
        }
        match obstacle {
            Some(obstacle) if made == 0 => {
                self.progress.end(Task::Move);
                Err(obstacle)
            }
            _ => Ok(false),
        }
    }

    /// Each with the bytes that it writes.
    fn plan_moves(&self) -> Vec<(SegmentId, Move, u64)> {
        let (code, segments) = (self.pool.code(), self.pool.catalog.all());
        let needed = |segment: &Arc<Segment>| match self.leaving(segment).len() as u64 {
            _ if segment.code() != code => Some((
                segment.id(),
                Move::Recode,
                (segment.layout().length() * code.shards() / code.data()) as u64,
            )),
            0 => None,
            count => Some((segment.id(), Move::Evacuate, count * segment.layout().shard_bytes())),
        };
        let moves: Vec<_> = segments.iter().filter_map(needed).collect();
        if !moves.is_empty() || !self.pool.chores.lock().rebalance {
            return moves;
        }
        let (mut balance, reach) = (Balance::new(self.pool), self.pool.reach());
        let wanted = |segment: &Arc<Segment>| {
            let targets =
                Some(balance.plan(self.pool, segment)).filter(|targets| !targets.is_empty())?;
            let bytes = targets.len() as u64 * segment.layout().shard_bytes();
            Some((segment.id(), Move::Copy(targets), bytes))
        };
        segments
            .iter()
            .filter(|segment| reach.lacking(segment).is_empty())
            .filter_map(wanted)
            .collect()
    }

    fn leaving(&self, segment: &Segment) -> ShardSet {
        let stays = |member| self.pool.seat(member).is_some_and(|seat| seat.role() == Role::Active);
        segment.placement().filter(|&(_, member)| !stays(member)).map(|(index, _)| index).collect()
    }

    fn make(&self, segment: &Arc<Segment>, planned: Move) -> Result<()> {
        let targets = match planned {
            Move::Recode => return self.recode(segment),
            Move::Copy(targets) => targets,
            Move::Evacuate => {
                let sound = self.leaving(segment) - self.pool.reach().lacking(segment);
                if sound.is_empty() {
                    return Err(self.pool.unavailable(format!(
                        "a shard of segment {} can be neither copied nor rebuilt",
                        segment.id()
                    )));
                }
                Some(targets::choose(self.pool, segment, sound, Duration::MAX))
                    .filter(|targets| !targets.is_empty())
                    .ok_or_else(|| self.no_room())?
            }
        };
        let _protects_new_shards = self.pool.relocate(segment, &targets::moves(segment, &targets));
        targets.iter().try_for_each(|target| self.copy(segment, target))?;
        targets::record(self.pool, segment, &targets);
        Ok(())
    }

    fn copy(&self, segment: &Segment, (index, target): &Target) -> Result<()> {
        if self.pool.spare_bytes(target) < segment.layout().shard_bytes() {
            return Err(Error::Full);
        }
        let source = self
            .pool
            .seat(segment.member(*index))
            .and_then(|seat| seat.member.clone())
            .ok_or_else(|| self.no_room())?;
        let mut upload =
            self.pool.write_to(target, |member| segment.coding.shard(*index).create(member));
        let read = read_shard(segment, *index, &*source, |frames| {
            upload = upload.take().and_then(|mut upload| {
                self.pool.write_to(target, |_| upload.write(frames)).map(|()| upload)
            });
        });
        if let Err(error) = read {
            self.pool.read_failed(segment, *index, error.clone());
            return Err(Error::member(source.address(), error));
        }
        upload
            .and_then(|upload| self.pool.write_to(target, |_| upload.commit()))
            .ok_or_else(|| Error::Refused(target.describe()))
    }

    fn recode(&self, segment: &Arc<Segment>) -> Result<()> {
        self.pool.measure();
        if self.pool.takers().len() < self.pool.code().shards() {
            return Err(self.no_room());
        } else if self.pool.room_to_compact() < segment.layout().length() as u64 {
            return Err(Error::Full);
        }
        let mut bytes = vec![0; segment.layout().length()];
        self.pool.read(segment, 0, &mut bytes)?;
        let recoded = self.pool.write_segment(segment.id(), &bytes)?;
        if !recoded.suspect().is_empty() {
            return Err(self.no_room());
        }
        self.pool.catalog.replace(segment, recoded);
        Ok(())
    }

    fn no_room(&self) -> Error {
        if self.pool.takers().len() < self.pool.code().shards() {
            self.pool.unavailable("too few members take shards".into())
        } else {
            Error::Full
        }
    }

    /// Forgets the members that have left, and only then empties them.
    fn finish_moves(&self) -> Result<()> {
        if std::mem::take(&mut self.pool.chores.lock().rebalance) {
            self.pool.revise();
        }
        let gone = self.pool.dismiss();
        (self.checkpoint)()?;
        for seat in gone.iter().filter(|seat| seat.state().is_readable()) {
            let empty = |member: &Arc<dyn member::Member>| {
                member.list()?.into_iter().try_for_each(|name| member.delete(name))
            };
            if let Err(error) = seat.member.iter().try_for_each(empty) {
                log::warn!("{} has left, and still holds old shards: {error}", seat.address);
            }
        }
        Ok(())
    }
}
