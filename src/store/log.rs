//! The data log: the segment being filled, and the full ones on their way to the members.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock};

use super::Span;
use crate::member::SegmentId;
use crate::pool::{Error, Pool, Result, Segment};
use crate::system::Notify;

/// Writers wait while more segments than this are full and not yet sealed.
const BACKLOG: usize = 2;

pub struct Log {
    pool: Arc<Pool>,
    inner: Mutex<Inner>,
    pub full: Arc<Notify>,
}

#[derive(Default)]
struct Inner {
    open: Option<Open>,
    closed: BTreeMap<SegmentId, Arc<Buffer>>,
    /// The segments that were closed since the last cut.
    unreported: Vec<SegmentId>,
    /// Memory of sealed segments. Fresh pages cost more than the copy into them.
    spare: Vec<Vec<u8>>,
}

struct Open {
    buffer: Arc<Buffer>,
    capacity: usize,
    /// How much of it the journal has.
    reported: usize,
}

pub struct Buffer {
    id: SegmentId,
    bytes: RwLock<Vec<u8>>,
    /// True once it needs no sealing. Held while it is being sealed.
    done: Mutex<bool>,
}

/// What the log has gained since the last cut.
pub struct Cut {
    pub closed: Vec<SegmentId>,
    /// New bytes of the open segment, and their offset.
    pub tail: Option<(SegmentId, u32, Vec<u8>)>,
}

/// Bytes that stay readable, whatever happens to their segment.
pub enum Pinned {
    InMemory(Arc<Buffer>, Span),
    Sealed(Arc<Segment>, Span),
}

impl Pinned {
    /// `out` must be as long as the span.
    pub fn read(&self, pool: &Pool, out: &mut [u8]) -> Result<()> {
        match self {
            Self::Sealed(segment, span) => pool.io.read(segment, span.offset as usize, out),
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
    fn new(id: SegmentId, bytes: Vec<u8>) -> Arc<Self> {
        Arc::new(Self { id, bytes: RwLock::new(bytes), done: Mutex::new(false) })
    }
}

impl Log {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self { pool, inner: Mutex::default(), full: Arc::default() }
    }

    pub fn append(&self, bytes: &[u8]) -> Span {
        let mut guard = self.inner.lock();
        let inner = &mut *guard;
        let open = inner.open.get_or_insert_with(|| {
            let (capacity, mut memory) =
                (self.pool.placement().segment_bytes(), inner.spare.pop().unwrap_or_default());
            memory.clear();
            memory.reserve_exact(capacity);
            Open { buffer: Buffer::new(self.pool.catalog.new_id(), memory), capacity, reported: 0 }
        });
        let mut memory = open.buffer.bytes.write();
        let (offset, length) = (memory.len(), bytes.len().min(open.capacity - memory.len()));
        memory.extend_from_slice(&bytes[..length]);
        let span = Span { segment: open.buffer.id, offset: offset as u32, length: length as u32 };
        drop(memory);
        if offset + length == open.capacity {
            inner.close();
            self.full.notify();
        }
        span
    }

    /// Takes back a segment that the journal holds.
    pub fn restore(&self, id: SegmentId, bytes: Vec<u8>) {
        self.inner.lock().closed.insert(id, Buffer::new(id, bytes));
    }

    /// Forgets everything, and takes over all that `other` holds.
    pub fn replace_with(&self, other: &Self) {
        *self.inner.lock() = std::mem::take(&mut *other.inner.lock());
    }

    /// If more than `longest_tail` bytes are new, it closes the segment instead of copying them.
    pub fn cut(&self, longest_tail: usize) -> Cut {
        let mut inner = self.inner.lock();
        let mut tail = None;
        if let Some(open) = &mut inner.open {
            let memory = open.buffer.bytes.read();
            let new = &memory[open.reported..];
            if new.len() <= longest_tail {
                tail =
                    (!new.is_empty()).then(|| (open.buffer.id, open.reported as u32, new.to_vec()));
                open.reported = memory.len();
            } else {
                drop(memory);
                inner.close();
            }
        }
        Cut { closed: std::mem::take(&mut inner.unreported), tail }
    }

    /// Closes the open segment too, and returns all that are not yet sealed.
    pub fn close_all(&self) -> Vec<SegmentId> {
        self.inner.lock().close();
        self.closed()
    }

    /// Makes the next cut report all that the segments from `first` on hold, for a new journal.
    /// `reported` are the closed ones that earlier cuts have had.
    pub fn rewind(&self, first: SegmentId, mut reported: Vec<SegmentId>) {
        let mut inner = self.inner.lock();
        reported.append(&mut inner.unreported);
        reported.retain(|&id| id >= first);
        inner.unreported = reported;
        inner.open.iter_mut().for_each(|open| open.reported = 0);
    }

    pub fn pin(&self, span: Span) -> Result<Pinned> {
        let inner = self.inner.lock();
        let open =
            inner.open.as_ref().map(|open| &open.buffer).filter(|buffer| buffer.id == span.segment);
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
        let inner = self.inner.lock();
        let buffers = inner.closed.values().chain(inner.open.as_ref().map(|open| &open.buffer));
        buffers.map(|buffer| buffer.bytes.read().len() as u64).sum()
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
            let Some(&oldest) = inner.closed.keys().next().filter(|_| inner.closed.len() > BACKLOG)
            else {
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
            self.pool.catalog.install(self.pool.io.write(buffer.id, &buffer.bytes.read())?);
            self.inner.lock().closed.remove(&buffer.id);
            *done = true;
        }
        Ok(())
    }

    /// Keeps a sealed buffer's memory for the next segment, unless a reader still has it.
    fn recycle(&self, buffer: Arc<Buffer>) {
        if let Some(buffer) = Arc::into_inner(buffer) {
            let mut inner = self.inner.lock();
            if inner.spare.len() + inner.closed.len() <= BACKLOG {
                inner.spare.push(buffer.bytes.into_inner());
            }
        }
    }
}

impl Inner {
    fn close(&mut self) {
        if let Some(Open { buffer, .. }) = self.open.take() {
            self.unreported.push(buffer.id);
            self.closed.insert(buffer.id, buffer);
        }
    }
}
