//! A run of rows of one segment, gathered from whichever shards have them, block by block.
//!
//! A healthy read takes just the blocks that it needs. One that fails or is late is raced by reads
//! of other shards and a decode, and whichever way has the blocks first wins.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::SegmentIo;
use super::ahead::Runs;
use super::forgery::{self, Audit};
use super::lateness::{self, LatencyNorm};
use crate::code::{BLOCK, ShardIndex};
use crate::member::queue::{Class, Queue, Ticket};
use crate::member::shard::{FRAME, frame_offset};
use crate::member::{self, Member};
use crate::pool::membership::Members;
use crate::pool::segment::{Segment, ShardSet};
use crate::system::{Buffer, Notify};

pub struct Rows<'a> {
    io: &'a SegmentIo,
    segment: &'a Segment,
    members: Arc<Members>,
    class: Class,
    rows: Range<u64>,
    /// By shard index. A block is handed out only where its row has it as `good`.
    frames: Vec<Buffer>,
    states: Vec<Row>,
    /// What readahead has brought. It is enough unless it fails its checksums.
    arrived: Runs,
    reads: Vec<Read>,
    /// Told when any of those ends.
    done: Option<Arc<Notify>>,
    /// Shards that gave an error which may pass, as opposed to being absent or wrong.
    pub unsure: ShardSet,
    pub fetched_bytes: u64,
}

#[derive(Clone, Copy, Default)]
struct Row {
    wanted: ShardSet,
    /// The blocks that have passed their checksum, or were decoded from such.
    good: ShardSet,
    /// The latter.
    decoded: ShardSet,
    /// The blocks that have been asked for.
    tried: ShardSet,
    /// Those of them that are on their way, and not late.
    expected: ShardSet,
}

/// One that is under way.
struct Read {
    index: ShardIndex,
    rows: Range<u64>,
    queue: Queue,
    /// Its frames, and how many bytes of them the shard had.
    ticket: Ticket<(Buffer, usize)>,
    late_at: Duration,
}

impl Row {
    /// Whether the wanted blocks are among `blocks`, or can be decoded from them.
    fn is_met_by(self, blocks: ShardSet, k: usize) -> bool {
        (self.wanted - blocks).is_empty() || blocks.len() >= k
    }
}

impl<'a> Rows<'a> {
    pub fn new(io: &'a SegmentIo, segment: &'a Segment, rows: Range<u64>, class: Class) -> Self {
        Self {
            io,
            segment,
            members: io.membership.snapshot(),
            class,
            frames: segment.code().indexes().map(|_| Buffer::default()).collect(),
            states: vec![Row::default(); (rows.end - rows.start) as usize],
            rows,
            arrived: Runs::new(),
            reads: Vec::new(),
            done: None,
            unsure: ShardSet::default(),
            fetched_bytes: 0,
        }
    }

    pub(super) fn after(mut self, arrived: Runs) -> Self {
        self.arrived = arrived;
        self
    }

    pub fn block(&self, index: ShardIndex, row: u64) -> Option<&[u8]> {
        let at = self.slot(row);
        let is_good = self.states[at].good.contains(index);
        is_good.then(|| &self.frames[index.get()][at * FRAME..][..BLOCK])
    }

    /// Reads and verifies all rows of these shards, however long that takes. It decodes nothing.
    pub fn load(&mut self, shards: ShardSet) {
        shards.iter().for_each(|index| self.read(index, self.rows.clone(), false));
        while !self.reads.is_empty() {
            self.wait();
        }
    }

    /// Gets these blocks, wherever their row has them or k others.
    pub fn gather(&mut self, blocks: impl Iterator<Item = (ShardIndex, u64)>) {
        let mut wanted = ShardSet::default();
        for (index, row) in blocks {
            let at = self.slot(row);
            self.states[at].wanted.insert(index);
            wanted.insert(index);
        }
        for index in (wanted - self.segment.missing() - self.segment.suspect()).iter() {
            if self.arrived.is_empty() || self.has_arrived(index) {
                let rows = self.hull(|row| row.wanted.contains(index));
                self.read(index, rows, self.arrived.is_empty());
            }
        }
        self.race();
        self.retry_row_by_row();
        self.decode();
    }

    /// If the segment is encrypted, reads every shard and puts forged blocks right. One that cannot be
    /// put right no longer counts as good.
    pub fn authenticate(&mut self) {
        let Ok(Some(cipher)) = self.io.cipher(self.segment) else { return };
        let indexes = self.segment.code().indexes().collect::<ShardSet>();
        // Decoded blocks are only as good as those that they came from.
        self.mark(&self.rows.clone(), |row| row.good = row.good - std::mem::take(&mut row.decoded));
        self.load(indexes);
        for (at, row) in self.rows.clone().enumerate() {
            let blocks: Vec<_> = indexes.iter().map(|index| self.block(index, row)).collect();
            let Audit { truth, forged } =
                forgery::audit(&cipher, self.segment.layout(), row, &blocks);
            for index in forged.iter() {
                self.io.read_failed(self.segment, index, forgery::forged());
            }
            self.states[at].good = self.states[at].good - forged;
            for (index, block) in indexes.iter().zip(truth.into_iter().flatten()) {
                self.allocate(index);
                self.frames[index.get()][at * FRAME..][..BLOCK].copy_from_slice(&block);
                self.states[at].good.insert(index);
            }
        }
    }

    /// Reads further shards until each row is met, or nothing is left to try.
    fn race(&mut self) {
        let k = self.segment.code().data();
        while !self.is_met() {
            for index in self.by_preference() {
                let is_short = |row: Row| !row.is_met_by(row.good | row.expected, k);
                self.read(
                    index,
                    self.hull(|row| is_short(row) && !row.tried.contains(index)),
                    false,
                );
            }
            if self.reads.is_empty() || self.is_met() {
                return;
            }
            self.wait();
        }
    }

    fn is_met(&self) -> bool {
        self.states.iter().all(|row| row.is_met_by(row.good, self.segment.code().data()))
    }

    /// One bad sector fails a whole read.
    fn retry_row_by_row(&mut self) {
        let k = self.segment.code().data();
        for (at, row) in self.rows.clone().enumerate() {
            for index in (self.unsure - self.states[at].good).iter() {
                if !self.states[at].is_met_by(self.states[at].good, k) {
                    self.states[at].tried.remove(index);
                    self.read(index, row..row + 1, false);
                    self.race();
                }
            }
        }
    }

    /// Shards that are known to be bad come last: they may be good in these rows.
    fn by_preference(&self) -> Vec<ShardIndex> {
        let (lacking, norm) = (self.members.lacking(self.segment), self.norm());
        let mut order: Vec<_> = self.segment.code().indexes().collect();
        order.sort_by_cached_key(|&index| {
            let is_slow = self.queue(index).is_some_and(|queue| norm.is_slow(queue));
            (lacking.contains(index), !self.has_arrived(index), is_slow)
        });
        order
    }

    /// Asks for those of `rows` that have not been tried on this shard.
    fn read(&mut self, index: ShardIndex, rows: Range<u64>, may_pass: bool) {
        let is_tried = |this: &Self, row| this.states[this.slot(row)].tried.contains(index);
        let mut next = rows.start;
        while let Some(start) = (next..rows.end).find(|&row| !is_tried(self, row)) {
            next = (start..rows.end).find(|&row| is_tried(self, row)).unwrap_or(rows.end);
            self.read_run(index, start..next, may_pass);
        }
    }

    /// With `may_pass`, a slow member is asked only while it has no other read. That keeps its
    /// latency known, and costs it no more than it can do.
    fn read_run(&mut self, index: ShardIndex, rows: Range<u64>, may_pass: bool) {
        let (slots, name) = (self.slots(&rows), self.segment.name(index));
        let Some(queue) = self.queue(index).cloned() else {
            self.unsure.insert(index);
            return self.mark(&rows, |row| row.tried.insert(index));
        };
        let (offset, length) = (frame_offset(rows.start), slots.len() * FRAME);
        self.allocate(index);
        let frames = &mut self.frames[index.get()][slots.start * FRAME..][..length];
        // Held bytes may be older than a repair, so only a fresh read can show damage.
        if self.arrived.iter().any(|run| run.0 == index && run.1.read_held(offset, frames)) {
            if self.verify(index, rows.clone(), length).is_ok() {
                return self.mark(&rows, |row| row.tried.insert(index));
            }
            self.mark(&rows, |row| row.good.remove(index));
        }
        let frames = &mut self.frames[index.get()][slots.start * FRAME..][..length];
        if queue.read_cached(name, offset, frames) {
            self.mark(&rows, |row| row.tried.insert(index));
            return self.accept(index, rows, length);
        }
        let norm = self.norm();
        let slow = norm.is_slow(&queue) && !self.has_arrived(index);
        if may_pass && slow && queue.running_for(Class::Foreground).is_some() {
            return;
        }
        self.mark(&rows, |row| row.tried.insert(index));
        if !slow {
            self.mark(&rows, |row| row.expected.insert(index));
        }

        let (faults, id, via) = (self.io.faults.clone(), self.segment.member(index), queue.id());
        let mut frames = Buffer::new(length);
        let call = move |member: &dyn Member| match member.read(name, offset, &mut frames) {
            Ok(filled) => Ok((frames, filled)),
            Err(error) => {
                if matches!(error, member::Error::Io(_)) && faults.is_current(id, via) {
                    faults.sector_failed(id, name, error.clone());
                }
                Err(error)
            }
        };
        let late_at = self.now() + norm.time_allowed();
        let ticket =
            queue.submit_notifying(self.class, self.done.get_or_insert_default().clone(), call);
        self.reads.push(Read { index, rows, queue, ticket, late_at });
    }

    /// Returns once a read has ended or become late, or a little time has passed.
    fn wait(&mut self) {
        let dispatcher = &self.io.settings.dispatcher;
        if !self.take_answers() {
            let now = self.now();
            let next = self.reads.iter().map(|read| read.late_at).filter(|&at| at > now).min();
            let time = next.map_or(dispatcher.tick(), |at| dispatcher.tick().min(at - now));
            dispatcher.clock().wait(self.done.get_or_insert_default(), time);
            self.reads.iter().for_each(|read| read.queue.enforce_deadline());
            self.take_answers();
        }
    }

    /// True if anything has changed.
    fn take_answers(&mut self) -> bool {
        let (now, mut changed) = (self.now(), false);
        for read in std::mem::take(&mut self.reads) {
            let (index, rows, answer) = (read.index, read.rows.clone(), read.ticket.poll());
            if answer.is_some() || now >= read.late_at {
                changed |=
                    answer.is_some() || self.states[self.slot(rows.start)].expected.contains(index);
                self.mark(&rows, |row| row.expected.remove(index));
            }
            match answer {
                None => self.reads.push(read),
                Some(Ok((frames, filled))) => {
                    let start = self.slot(rows.start) * FRAME;
                    self.frames[index.get()][start..][..filled].copy_from_slice(&frames[..filled]);
                    self.accept(index, rows, filled);
                }
                Some(Err(error)) => {
                    if error != member::Error::Missing {
                        self.unsure.insert(index);
                    }
                    if self.io.faults.is_current(self.segment.member(index), read.queue.id()) {
                        self.io.read_failed(self.segment, index, error);
                    }
                    self.members = self.io.membership.snapshot();
                }
            }
        }
        changed
    }

    /// `filled` bytes of these rows have arrived.
    fn accept(&mut self, index: ShardIndex, rows: Range<u64>, filled: usize) {
        if let Err(damage) = self.verify(index, rows, filled) {
            self.io.read_failed(self.segment, index, damage);
        }
    }

    fn verify(&mut self, index: ShardIndex, rows: Range<u64>, filled: usize) -> member::Result<()> {
        let (shard, slots, mut damage) =
            (self.segment.coding.shard(index), self.slots(&rows), None);
        self.fetched_bytes += (filled / FRAME * BLOCK) as u64;
        let mut arrived = self.frames[index.get()][slots.start * FRAME..][..filled].chunks(FRAME);
        for (row, state) in rows.zip(&mut self.states[slots]) {
            match arrived.next().and_then(|frame| shard.verify(row, frame)) {
                Some(_) => state.good.insert(index),
                None => damage = damage.or_else(|| Some(shard.damage(row))),
            }
        }
        damage.map_or(Ok(()), Err)
    }

    fn decode(&mut self) {
        let (code, mut last) = (self.segment.code(), None);
        for (at, row) in self.rows.clone().enumerate() {
            let (good, unknown) =
                (self.states[at].good, self.states[at].wanted - self.states[at].good);
            if unknown.is_empty() || good.len() < code.data() {
                continue;
            }
            let solver = match last.take() {
                Some((pattern, solver)) if pattern == (good, unknown) => solver,
                _ => {
                    unknown.iter().for_each(|index| self.allocate(index));
                    let known: Vec<_> = good.iter().take(code.data()).collect();
                    code.solver(&known, &unknown.iter().collect::<Vec<_>>())
                }
            };
            let (mut known, mut found) =
                (Vec::with_capacity(code.data()), Vec::with_capacity(unknown.len()));
            for (index, frames) in code.indexes().zip(&mut self.frames) {
                if unknown.contains(index) {
                    found.push(&mut frames[at * FRAME..][..BLOCK]);
                } else if good.contains(index) && known.len() < code.data() {
                    known.push(&frames[at * FRAME..][..BLOCK]);
                }
            }
            solver.solve(row, &known, &mut found);
            (self.states[at].good, self.states[at].decoded) = (good | unknown, unknown);
            last = Some(((good, unknown), solver));
        }
    }

    fn queue(&self, index: ShardIndex) -> Option<&Queue> {
        lateness::queue(&self.members, self.segment, index)
    }

    fn norm(&self) -> LatencyNorm {
        LatencyNorm::of_reads(&self.members, self.segment)
    }

    fn has_arrived(&self, index: ShardIndex) -> bool {
        self.arrived.iter().any(|run| run.0 == index)
    }

    /// The least run that has all the rows which pass `test`.
    fn hull(&self, test: impl Fn(Row) -> bool) -> Range<u64> {
        let Some(first) = self.states.iter().position(|&row| test(row)) else { return 0..0 };
        let last = self.states.iter().rposition(|&row| test(row)).unwrap_or(first);
        self.rows.start + first as u64..self.rows.start + last as u64 + 1
    }

    fn mark(&mut self, rows: &Range<u64>, mark: impl Fn(&mut Row)) {
        let slots = self.slots(rows);
        self.states[slots].iter_mut().for_each(mark);
    }

    fn allocate(&mut self, index: ShardIndex) {
        if self.frames[index.get()].is_empty() {
            self.frames[index.get()] = Buffer::new(self.states.len() * FRAME);
        }
    }

    fn slot(&self, row: u64) -> usize {
        (row - self.rows.start) as usize
    }

    fn slots(&self, rows: &Range<u64>) -> Range<usize> {
        self.slot(rows.start)..self.slot(rows.end)
    }

    fn now(&self) -> Duration {
        self.io.settings.clock().steady()
    }
}
