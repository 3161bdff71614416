//! Brings segments to where they belong: off members that are leaving, into the volume's code,
//! and onto new members. The new shards are always durable and recorded before the old ones go.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::rebalance::Balance;
use super::targets::{self, Target};
use super::{Job, Task};
use crate::member::queue::Class;
use crate::member::shard::Layout;
use crate::member::{self, Member, Name, SegmentId};
use crate::pool::{Error, MemberState, Pool, Result, Role, Segment, SegmentClass};

/// A step ends after this long, so that its moves are recorded and other jobs get a turn.
const STEP: Duration = Duration::from_secs(2);

/// On a large volume it lasts this many times as long as its planning, if that is longer.
const PLANNING_FACTOR: u32 = 20;

struct Planned {
    segment: SegmentId,
    what: Move,
    /// What it writes.
    bytes: u64,
}

enum Move {
    Recode,
    /// Copy the sound shards off members that are leaving. Repair sees to the others.
    Evacuate,
    /// The targets hold only for the record that they were chosen for.
    Copy(Weak<Segment>, Vec<Target>),
}

/// Whether `move_step` may have work to do.
pub fn moves_pending(pool: &Pool) -> bool {
    let placement = pool.placement();
    pool.roots.jobs().rebalance
        || pool.members().iter().any(|member| member.role != Role::Active)
        || pool.catalog.any(|segment| placement.is_misfit(segment))
}

impl Job<'_> {
    /// Moves some segments. True once nothing is left; an error if something is, and none of it can move.
    pub fn move_step(&self) -> Result<bool> {
        // After a checkpoint no segment that was placed under the old plan is still on its way.
        (self.checkpoint)()?;
        // The old shards of its last step go first, but a repair may come between two batches.
        if self.pool.io.collect_some() && self.pool.io.collect_some() {
            return Ok(false);
        }
        self.pool.prober.measure();
        let (mut moves, mut time) = self.timed(Self::required_moves);
        let balancing = moves.is_empty();
        if balancing && self.pool.roots.jobs().rebalance {
            (moves, time) = self.timed(Self::balancing_moves);
        }
        let made = match self.make_some(moves, time) {
            // One whole plan is enough, however the volume has changed meanwhile.
            Ok(true) if balancing => self.finish_moves().map(|()| true),
            // The members that could take these shards are full, but others may have room.
            Err(Error::Full) => match self.timed(Self::balancing_moves) {
                (moves, _) if moves.is_empty() => Err(Error::Full),
                (moves, time) => self.make_some(moves, time).map(|_| false),
            },
            made => made.map(|_| false),
        };
        if !matches!(made, Ok(false)) {
            self.progress.end(Task::Move);
        }
        made
    }

    /// A plan, and how long the step that follows it may take.
    fn timed(&self, plan: fn(&Self) -> Vec<Planned>) -> (Vec<Planned>, Duration) {
        let started = self.pool.clock().steady();
        let moves = plan(self);
        (moves, STEP.max((self.pool.clock().steady() - started) * PLANNING_FACTOR))
    }

    /// True if it made them all, and an error only if it gets nowhere. It gives way as soon as
    /// there may be something to repair.
    fn make_some(&self, moves: Vec<Planned>, time: Duration) -> Result<bool> {
        if moves.is_empty() {
            return Ok(true);
        }
        self.progress.expect(Task::Move, moves.iter().map(|planned| planned.bytes).sum());
        let (until, generation) =
            (self.pool.clock().steady() + time, self.pool.membership.generation());
        let (mut advanced, mut obstacle) = (false, None);
        for Planned { segment, what, bytes } in moves {
            let Some(segment) = self.pool.catalog.get(segment) else { continue };
            self.throttle.step(self.cost(&segment), || match self.make(&segment, what) {
                Ok(()) => {
                    advanced = true;
                    self.progress.advance(Task::Move, bytes);
                    bytes
                }
                Err(error) => {
                    obstacle.get_or_insert(error);
                    0
                }
            })?;
            // The next checkpoint frees the old shards, and so makes room.
            let is_full = matches!(obstacle, Some(Error::Full));
            let is_over = self.pool.clock().steady() >= until
                || self.pool.membership.generation() != generation;
            if advanced && (is_full || is_over) {
                return Ok(false);
            }
        }
        match obstacle {
            Some(error) if !advanced => Err(error),
            obstacle => Ok(obstacle.is_none()),
        }
    }

    fn required_moves(&self) -> Vec<Planned> {
        let placement = self.pool.placement();
        let code = placement.data_code();
        let leaving = |segment: &Segment| self.pool.members().leaving(segment);
        let plan = |segment: Arc<Segment>, what: Move| {
            let bytes = match what {
                Move::Recode => Layout::new(code, segment.layout().length()).raw_bytes(),
                _ => segment.layout().shard_bytes() * leaving(&segment).len() as u64,
            };
            Planned { segment: segment.id(), what, bytes }
        };
        let catalog = &self.pool.catalog;
        let recoded = catalog.select(|it| placement.is_misfit(it)).map(|it| plan(it, Move::Recode));
        let evacuated = catalog.select(|it| !leaving(it).is_empty() && !placement.is_misfit(it));
        recoded.chain(evacuated.map(|it| plan(it, Move::Evacuate))).collect()
    }

    fn balancing_moves(&self) -> Vec<Planned> {
        let (mut balance, members) = (Balance::new(self.pool), self.pool.members());
        let may_move =
            |it: &Segment| it.class == SegmentClass::Data && members.lacking(it).is_empty();
        let mut moves = Vec::new();
        for segment in self.pool.catalog.select(may_move) {
            let targets = balance.plan(&segment);
            if !targets.is_empty() {
                let bytes = targets.len() as u64 * segment.layout().shard_bytes();
                let what = Move::Copy(Arc::downgrade(&segment), targets);
                moves.push(Planned { segment: segment.id(), what, bytes });
            }
        }
        // Such a plan is made again and again, and tiny moves would keep an idle volume writing.
        let least = (self.pool.placement().segment_bytes() / 16) as u64;
        if self.leaves_some_out() && moves.iter().map(|it| it.bytes).sum::<u64>() < least {
            moves.clear();
        }
        moves
    }

    /// Balancing cannot include members that are away, or segments that lack shards.
    fn leaves_some_out(&self) -> bool {
        self.pool.health().lacking > 0 || self.pool.members().iter().any(|it| !it.takes_shards())
    }

    fn make(&self, segment: &Arc<Segment>, what: Move) -> Result<()> {
        let targets = match what {
            Move::Recode => return self.recode(segment),
            Move::Copy(planned, targets) if planned.ptr_eq(&Arc::downgrade(segment)) => targets,
            // Compaction has written it again since, on members that had room.
            Move::Copy(..) => return Ok(()),
            Move::Evacuate if self.must_narrow(segment) => return self.recode(segment),
            Move::Evacuate => {
                let members = self.pool.members();
                let sound = members.leaving(segment) - members.lacking(segment);
                if sound.is_empty() {
                    return Err(members.unavailable(format!(
                        "a shard of segment {} can be neither copied nor rebuilt",
                        segment.id()
                    )));
                }
                Some(targets::choose(self.pool, segment, sound, Duration::MAX))
                    .filter(|targets| !targets.is_empty())
                    .ok_or_else(|| self.no_room())?
            }
        };
        let _protects_new_shards =
            self.pool.io.relocate(segment, &targets::moves(segment, &targets));
        targets.iter().try_for_each(|target| self.copy(segment, target))?;
        targets::record(self.pool, segment, &targets);
        Ok(())
    }

    /// Whether a shard of a member that is being removed has no other member to go to.
    fn must_narrow(&self, segment: &Segment) -> bool {
        let members = self.pool.members();
        let unplaced =
            targets::unplaced(self.pool, segment, members.leaving(segment), Duration::MAX);
        let has_no_replacement = |index| {
            // A replacement that has a shard of it already cannot take another.
            segment.index_on(targets::usual(&members, segment.member(index))).is_some()
        };
        self.pool.placement().may_narrow(segment) && unplaced.iter().any(has_no_replacement)
    }

    fn copy(&self, segment: &Segment, (index, target): &Target) -> Result<()> {
        let (pool, shard) = (self.pool, segment.coding.shard(*index));
        let refused =
            || Error::Refused(pool.membership.get(target.id).as_ref().unwrap_or(target).describe());
        let now =
            pool.membership.get(target.id).filter(|it| it.takes_shards()).ok_or_else(refused)?;
        if pool.placement().spare_bytes(&now) < segment.layout().shard_bytes() {
            return Err(Error::Full);
        }
        let source = pool.membership.get(segment.member(*index));
        let source =
            source.and_then(|it| it.io(Class::Background)).ok_or_else(|| self.no_room())?;
        let mut upload = shard.create(&now.io(Class::Background).ok_or_else(refused)?);
        let read = segment.read_shard(*index, &source, |frames| {
            if let Err(error) = upload.as_mut().map_or(Ok(()), |upload| upload.write(frames)) {
                upload = Err(error);
            }
        });
        if let Err(error) = read {
            pool.io.read_failed(segment, *index, error.clone());
            return Err(Error::member(source.address(), error));
        }
        pool.membership.check_write(&now, upload.and_then(|it| it.commit())).ok_or_else(refused)
    }

    fn recode(&self, segment: &Arc<Segment>) -> Result<()> {
        self.pool.prober.measure();
        if !self.pool.members().takes_whole_segments() {
            return Err(self.no_room());
        } else if self.pool.placement().room_to_compact() < segment.layout().length() as u64 {
            return Err(Error::Full);
        }
        let recoded = self.pool.io.recode(segment)?;
        if !recoded.suspect().is_empty() {
            return Err(self.no_room());
        }
        self.pool.catalog.replace(segment, recoded);
        Ok(())
    }

    fn no_room(&self) -> Error {
        if !self.pool.members().takes_whole_segments() {
            self.pool.members().unavailable("too few members take shards".into())
        } else {
            Error::Full
        }
    }

    /// Forgets the members that have left, and only then empties them. Each keeps its root, which
    /// leads a mount that still names it on to the others, and away from any stale member.
    fn finish_moves(&self) -> Result<()> {
        let gone = self.pool.dismiss(|| {
            if !self.leaves_some_out() {
                self.pool.roots.set_rebalance(false);
            }
            (self.checkpoint)()
        })?;
        for member in gone {
            if let Err(error) = empty(&member) {
                log::warn!("{} has left, and still holds old shards: {error}", member.address);
            }
            member.io(Class::Background).iter().for_each(Member::detach);
        }
        Ok(())
    }
}

fn empty(member: &MemberState) -> member::Result<()> {
    let Some(io) = member.readable(Class::Background) else { return Ok(()) };
    io.list_all(&mut |names| {
        names.into_iter().filter(|&name| name != Name::Root).try_for_each(|name| io.delete(name))
    })?;
    let has_ballast = member.space.is_some_and(|space| space.ballast.is_some());
    if has_ballast || member.address.is_bucket() { io.hold_ballast(0) } else { Ok(()) }
}

#[cfg(test)]
impl Job<'_> {
    /// Plans, lets something happen, and follows the plan. Returns how many segments that had.
    pub fn balance_after(&self, meanwhile: impl FnOnce()) -> Result<usize> {
        let moves = self.balancing_moves();
        let count = moves.len();
        meanwhile();
        self.make_some(moves, STEP).map(|_| count)
    }
}
