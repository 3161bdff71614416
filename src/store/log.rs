//! The data log: the segments being filled, and the full ones on their way to the members.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock};

use super::Span;
use super::lanes::{Author, Lane, Lanes};
use crate::member::SegmentId;
use crate::pool::{Error, Level, Pool, Readahead, Result, Segment};
use crate::system::Notify;
use crate::system::memory::prefer_huge_pages;

/// Writers wait while more segments than this are closed and not yet sealed, and the log holds one
/// more than this many full ones.
const BACKLOG: usize = 2;

/// The most segments that are open, and how many full ones they may amount to.
const MOST_OPEN: usize = 17;
const OPEN_BUDGET: usize = 2;

pub struct Log {
    pool: Arc<Pool>,
    inner: Mutex<Inner>,
    pub full: Arc<Notify>,
}

#[derive(Default)]
struct Inner {
    open: BTreeMap<Lane, Open>,
    lanes: Lanes,
    /// The size of a full segment, when the last one was opened.
    segment_bytes: usize,
    closed: BTreeMap<SegmentId, Arc<Buffer>>,
    /// The segments that were closed since the last cut.
    unreported: Vec<SegmentId>,
    /// Memory of sealed segments. Fresh pages cost more than the copy into them. But it takes its
    /// whole size at once, which several open segments cannot afford.
    spare: Vec<Vec<u8>>,
}

struct Open {
    buffer: Arc<Buffer>,
    capacity: usize,
    length: usize,
    /// How much of it the journal has.
    reported: usize,
}

pub struct Buffer {
    id: SegmentId,
    bytes: RwLock<Vec<u8>>,
    /// It is compressed at least at this level, whatever the volume is set to.
    level: Option<Level>,
    /// True once it needs no sealing. Held while it is being sealed.
    done: Mutex<bool>,
}

/// What the log has gained since the last cut.
pub struct Cut {
    pub closed: Vec<SegmentId>,
    /// New bytes of the shared open segment, and their offset.
    pub tail: Option<(SegmentId, u32, Vec<u8>)>,
}

/// Bytes that stay readable, whatever happens to their segment.
pub enum Pinned {
    InMemory(Arc<Buffer>, Span),
    Sealed(Arc<Segment>, Span),
}

impl Pinned {
    /// `out` must be as long as the span.
    pub fn read(&self, pool: &Pool, ahead: &[Arc<Readahead>], out: &mut [u8]) -> Result<()> {
        match self {
            Self::Sealed(segment, span) => {
                pool.io.read_after(ahead, segment, span.offset as usize, out)
            }
            Self::InMemory(buffer, span) => {
                let bytes = buffer.bytes.read();
                let source = bytes
                    .get(span.offset as usize..span.end() as usize)
                    .filter(|source| source.len() == out.len());
                out.copy_from_slice(
                    source.ok_or_else(|| Error::corrupt("a reference past the end of the log"))?,
                );
                Ok(())
            }
        }
    }
}

impl Buffer {
    fn new(id: SegmentId, bytes: Vec<u8>, level: Option<Level>) -> Arc<Self> {
        Arc::new(Self { id, bytes: RwLock::new(bytes), level, done: Mutex::new(false) })
    }
}

impl Log {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self { pool, inner: Mutex::default(), full: Arc::default() }
    }

    pub fn append(&self, author: Author, bytes: &[u8]) -> Span {
        let inner = &mut *self.inner.lock();
        if inner.open.is_empty() {
            inner.segment_bytes = self.pool.placement().segment_bytes();
        }
        let (lane, others) =
            (inner.lanes.choose(author, bytes.len(), inner.segment_bytes), inner.open.len());
        let has_place = others < MOST_OPEN - 1 || inner.open.contains_key(&lane);
        let lane = if has_place { lane } else { Lane::Shared };
        let open = inner.open.entry(lane).or_insert_with(|| {
            inner.segment_bytes = self.pool.placement().segment_bytes();
            if inner.lanes.are_in_use() {
                inner.spare.clear();
            }
            let spare = inner.spare.pop();
            let (capacity, mut memory) = (inner.segment_bytes, spare.unwrap_or_default());
            memory.clear();
            memory.reserve_exact(capacity);
            prefer_huge_pages(&mut memory);
            let buffer = Buffer::new(self.pool.catalog.new_id(), memory, None);
            Open { buffer, capacity, length: 0, reported: 0 }
        });
        let (offset, length) = (open.length, bytes.len().min(open.capacity - open.length));
        open.buffer.bytes.write().extend_from_slice(&bytes[..length]);
        open.length += length;
        let span = Span { segment: open.buffer.id, offset: offset as u32, length: length as u32 };
        let ripe = if open.length == open.capacity { Some(lane) } else { inner.over_budget() };
        if let Some(lane) = ripe {
            inner.close(lane);
            self.full.notify();
        }
        span
    }

    /// Adds a whole segment, of which no cut hears until `report`.
    pub fn add_closed(&self, bytes: Vec<u8>, level: Option<Level>) -> SegmentId {
        let (mut inner, id) = (self.inner.lock(), self.pool.catalog.new_id());
        inner.closed.insert(id, Buffer::new(id, bytes, level));
        id
    }

    pub fn report(&self, id: SegmentId) {
        self.inner.lock().unreported.push(id);
    }

    /// Takes back a segment that the journal holds.
    pub fn restore(&self, id: SegmentId, bytes: Vec<u8>) {
        self.inner.lock().closed.insert(id, Buffer::new(id, bytes, None));
    }

    /// Forgets everything, and takes over all that `other` holds.
    pub fn replace_with(&self, other: &Self) {
        *self.inner.lock() = std::mem::take(&mut *other.inner.lock());
    }

    /// It closes the segments that files have to themselves, and the shared one if more than
    /// `longest_tail` of its bytes are new. Otherwise it copies those.
    pub fn cut(&self, longest_tail: usize) -> Cut {
        let inner = &mut *self.inner.lock();
        inner.lanes.note_commit(inner.segment_bytes);
        inner.close_if(|lane, open| {
            lane != Lane::Shared || open.length - open.reported > longest_tail
        });
        let shared = inner.open.get_mut(&Lane::Shared).filter(|open| open.length > open.reported);
        let tail = shared.map(|open| {
            let from = std::mem::replace(&mut open.reported, open.length);
            (open.buffer.id, from as u32, open.buffer.bytes.read()[from..].to_vec())
        });
        if inner.closed.len() > 1 {
            self.full.notify();
        }
        Cut { closed: std::mem::take(&mut inner.unreported), tail }
    }

    /// Closes the open segments too, and returns all that are not yet sealed.
    pub fn close_all(&self) -> Vec<SegmentId> {
        let inner = &mut *self.inner.lock();
        inner.lanes.note_commit(inner.segment_bytes);
        inner.close_if(|_, _| true);
        inner.closed.keys().copied().collect()
    }

    /// Makes the next cut report all that the segments from `first` on hold, for a new journal.
    /// `reported` are the closed ones that earlier cuts have had.
    pub fn rewind(&self, first: SegmentId, mut reported: Vec<SegmentId>) {
        let mut inner = self.inner.lock();
        reported.append(&mut inner.unreported);
        reported.retain(|&id| id >= first);
        inner.unreported = reported;
        inner.open.values_mut().for_each(|open| open.reported = 0);
    }

    pub fn pin(&self, span: Span) -> Result<Pinned> {
        if span.is_lost() {
            return Err(Error::lost("the place of these bytes"));
        }
        let inner = self.inner.lock();
        let open =
            inner.open.values().map(|open| &open.buffer).find(|buffer| buffer.id == span.segment);
        if let Some(buffer) = open.or_else(|| inner.closed.get(&span.segment)) {
            return Ok(Pinned::InMemory(buffer.clone(), span));
        }
        let segment = self.pool.catalog.get(span.segment);
        Ok(Pinned::Sealed(
            segment.ok_or_else(|| {
                Error::corrupt(format!("a reference to the unknown segment {}", span.segment))
            })?,
            span,
        ))
    }

    pub fn unsealed_bytes(&self) -> u64 {
        self.inner.lock().bytes() as u64
    }

    fn closed(&self) -> Vec<SegmentId> {
        self.inner.lock().closed.keys().copied().collect()
    }

    /// Returns once these closed segments are in the catalog. It starts with the newest, because
    /// the background threads are already at the oldest.
    pub fn seal_all(&self, ids: &[SegmentId]) -> Result<()> {
        for id in ids.iter().rev() {
            let Some(buffer) = self.inner.lock().closed.get(id).cloned() else { continue };
            self.seal(&buffer, buffer.done.lock())?;
            self.recycle(buffer);
        }
        Ok(())
    }

    pub fn drain_backlog(&self) -> Result<()> {
        loop {
            let inner = self.inner.lock();
            let Some(&oldest) = inner.closed.keys().next().filter(|_| inner.is_behind()) else {
                return Ok(());
            };
            drop(inner);
            self.seal_all(&[oldest])?;
        }
    }

    pub fn seal_full(&self) {
        for id in self.closed() {
            let Some(buffer) = self.inner.lock().closed.get(&id).cloned() else { continue };
            let Some(done) = buffer.done.try_lock() else { continue };
            match self.seal(&buffer, done) {
                Ok(()) => self.recycle(buffer),
                // The segment stays in memory, and the next commit tries again and reports.
                Err(error) => log::debug!("cannot seal segment {id}: {error}"),
            }
        }
    }

    /// Drops a closed segment that nothing refers to, if it has not been sealed yet.
    pub fn cancel(&self, id: SegmentId) {
        let buffer = self.inner.lock().closed.remove(&id);
        if let Some(buffer) = buffer {
            *buffer.done.lock() = true;
        }
    }

    /// Gives spare memory back.
    pub fn shrink(&self) {
        self.inner.lock().spare.clear();
    }

    fn seal(&self, buffer: &Buffer, mut done: MutexGuard<'_, bool>) -> Result<()> {
        if !*done {
            let bytes = buffer.bytes.read();
            self.pool.catalog.install(self.pool.io.write_data(
                buffer.id,
                &bytes,
                buffer.level,
                bytes.len(),
            )?);
            drop(bytes);
            self.inner.lock().closed.remove(&buffer.id);
            *done = true;
        }
        Ok(())
    }

    /// Keeps a sealed buffer's memory for the next segment, unless a reader still has it.
    fn recycle(&self, buffer: Arc<Buffer>) {
        if let Some(buffer) = Arc::into_inner(buffer) {
            let mut inner = self.inner.lock();
            if inner.spare.len() + inner.closed.len() <= BACKLOG && !inner.lanes.are_in_use() {
                inner.spare.push(buffer.bytes.into_inner());
            }
        }
    }
}

impl Inner {
    fn close(&mut self, lane: Lane) {
        self.close_if(|other, _| other == lane);
    }

    fn close_if(&mut self, test: impl Fn(Lane, &Open) -> bool) {
        for (_, Open { buffer, .. }) in self.open.extract_if(.., |&lane, open| test(lane, open)) {
            self.unreported.push(buffer.id);
            self.closed.insert(buffer.id, buffer);
        }
    }

    /// The longest open segment, if all of them together are too much.
    fn over_budget(&self) -> Option<Lane> {
        let longest = self.open.iter().max_by_key(|(_, open)| open.length).map(|(&lane, _)| lane);
        longest.filter(|_| self.open_bytes() > OPEN_BUDGET * self.segment_bytes)
    }

    fn is_behind(&self) -> bool {
        self.closed.len() > BACKLOG && self.bytes() >= (BACKLOG + 1) * self.segment_bytes
    }

    fn open_bytes(&self) -> usize {
        self.open.values().map(|open| open.length).sum()
    }

    fn bytes(&self) -> usize {
        let closed = self.closed.values().map(|buffer| buffer.bytes.read().len());
        closed.sum::<usize>() + self.open_bytes()
    }
}
