//! A run of rows of one segment, gathered from whichever shards have them, block by block.

use std::cell::RefCell;
use std::ops::Range;

use super::{Pool, Segment, ShardSet, State};
use crate::code::{BLOCK, ShardIndex};
use crate::member::shard::{FRAME, frame_offset};
use crate::member::{self, Member};

/// A thread keeps this many bytes of buffers, because fresh ones cost more than the read itself.
const SPARE_BYTES: usize = 4 << 20;

thread_local! {
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

pub struct Rows<'a> {
    pool: &'a Pool,
    segment: &'a Segment,
    rows: Range<u64>,
    /// By shard index. A block is handed out only where `good` has it.
    frames: Vec<Vec<u8>>,
    /// By row: the blocks that have passed their checksum, or were decoded from such.
    good: Vec<ShardSet>,
    /// By row: the blocks that have been asked for.
    tried: Vec<ShardSet>,
    /// Shards that gave an error which may pass, as opposed to being absent or wrong.
    pub unsure: ShardSet,
    pub fetched_bytes: u64,
}

impl<'a> Rows<'a> {
    pub fn new(pool: &'a Pool, segment: &'a Segment, rows: Range<u64>) -> Self {
        let none = vec![ShardSet::default(); (rows.end - rows.start) as usize];
        let frames = vec![Vec::new(); segment.code().shards()];
        Self {
            pool,
            segment,
            rows,
            frames,
            good: none.clone(),
            tried: none,
            unsure: ShardSet::default(),
            fetched_bytes: 0,
        }
    }

    pub fn block(&self, index: ShardIndex, row: u64) -> Option<&[u8]> {
        let at = self.slot(row);
        self.good[at].contains(index).then(|| &self.frames[index.get()][at * FRAME..][..BLOCK])
    }

    /// Reads and verifies the part of `rows` that has not been tried on this shard.
    pub fn load(&mut self, index: ShardIndex, rows: Range<u64>) {
        let mut next = rows.start;
        while let Some(start) =
            (next..rows.end).find(|&row| !self.tried[self.slot(row)].contains(index))
        {
            next = (start..rows.end)
                .find(|&row| self.tried[self.slot(row)].contains(index))
                .unwrap_or(rows.end);
            let slots = self.slot(start)..self.slot(next);
            self.tried[slots].iter_mut().for_each(|tried| tried.insert(index));
            let seat = self.pool.seat(self.segment.member(index));
            let seat = seat.filter(|seat| !matches!(seat.state(), State::Offline | State::Foreign));
            match seat.as_ref().and_then(|seat| seat.member.as_deref()) {
                Some(member) => self.fetch(member, index, start..next),
                None => self.unsure.insert(index),
            }
        }
    }

    fn fetch(&mut self, member: &dyn Member, index: ShardIndex, rows: Range<u64>) {
        let (shard, slots) =
            (self.segment.coding.shard(index), self.slot(rows.start)..self.slot(rows.end));
        self.allocate(index);
        let frames = &mut self.frames[index.get()][slots.start * FRAME..slots.end * FRAME];
        let mut failure = None;
        match member.read(shard.name(), frame_offset(rows.start), frames) {
            Ok(filled) => {
                self.fetched_bytes += (filled / FRAME * BLOCK) as u64;
                let mut arrived = frames[..filled.min(slots.len() * FRAME)].chunks(FRAME);
                for (row, good) in rows.zip(&mut self.good[slots]) {
                    match arrived.next().and_then(|frame| shard.verify(row, frame)) {
                        Some(_) => good.insert(index),
                        None => failure = failure.or_else(|| Some(shard.damage(row))),
                    }
                }
            }
            Err(error) => {
                if error != member::Error::Missing {
                    self.unsure.insert(index);
                }
                failure = Some(error);
            }
        }
        if let Some(error) = failure {
            self.pool.read_failed(self.segment, index, error);
        }
    }

    /// Fills in the blocks of `wanted` in `rows`, where a row has k good ones on any shards.
    pub fn recover(&mut self, wanted: ShardSet, rows: Range<u64>) {
        let (code, lacking) = (self.segment.code(), self.pool.reach().lacking(self.segment));
        let is_short = |this: &Self, row: u64| {
            let good = this.good[this.slot(row)];
            good.len() < code.data() && !(wanted - good).is_empty()
        };
        // Shards that are known to be bad come last: they may be good in these rows.
        let sound = code.indexes().filter(|&index| !lacking.contains(index));
        for index in sound.chain(lacking.iter()) {
            let Some(first) = rows.clone().find(|&row| is_short(self, row)) else { break };
            let last = rows.clone().rfind(|&row| is_short(self, row)).unwrap_or(first);
            self.load(index, first..last + 1);
        }
        // One bad sector fails a whole read, so ask again for single rows.
        for row in rows.clone() {
            for index in (self.unsure - self.good[self.slot(row)]).iter() {
                if is_short(self, row) {
                    let at = self.slot(row);
                    self.tried[at] = self.tried[at] - [index].into_iter().collect();
                    self.load(index, row..row + 1);
                }
            }
        }
        self.decode(wanted, rows);
    }

    fn decode(&mut self, wanted: ShardSet, rows: Range<u64>) {
        let (code, mut last) = (self.segment.code(), None);
        wanted.iter().for_each(|index| self.allocate(index));
        for row in rows {
            let at = self.slot(row);
            let (good, unknown) = (self.good[at], wanted - self.good[at]);
            if unknown.is_empty() || good.len() < code.data() {
                continue;
            }
            let solver = match last.take() {
                Some((pattern, solver)) if pattern == good => solver,
                _ => code.solver(
                    &good.iter().take(code.data()).collect::<Vec<_>>(),
                    &unknown.iter().collect::<Vec<_>>(),
                ),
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
            self.good[at] = good | unknown;
            last = Some((good, solver));
        }
    }

    fn allocate(&mut self, index: ShardIndex) {
        let (frames, length) = (&mut self.frames[index.get()], self.good.len() * FRAME);
        if frames.is_empty() {
            *frames = SPARE.with_borrow_mut(Vec::pop).unwrap_or_default();
            frames.resize(frames.len().max(length), 0);
        }
    }

    fn slot(&self, row: u64) -> usize {
        (row - self.rows.start) as usize
    }
}

impl Drop for Rows<'_> {
    fn drop(&mut self) {
        SPARE.with_borrow_mut(|spare| {
            for frames in self.frames.drain(..).filter(|frames| !frames.is_empty()) {
                if spare.iter().map(Vec::len).sum::<usize>() + frames.len() <= SPARE_BYTES {
                    spare.push(frames);
                }
            }
        });
    }
}
