//! A batch of changes that happens whole or not at all, in memory and after a crash.

use serde::{Deserialize, Serialize};

use super::key::LOST;
use super::memtable::Entry;
use super::tree::Fetched;
use super::{Author, Key, Span, State, Store, View};
use crate::member::{SegmentId, envelope};
use crate::pool::{Error, Result};

/// One change, as the journal stores it.
#[derive(Serialize, Deserialize)]
pub(super) enum Op<'a> {
    Put(&'a [u8], &'a [u8]),
    Insert(&'a [u8], &'a [u8]),
    Delete(&'a [u8]),
    Link(&'a [u8], Span),
    Unlink(&'a [u8], Span),
}

pub struct Txn<'a> {
    store: &'a Store,
    state: &'a mut State,
    /// `None` on a state that is not yet shared.
    fetched: Option<&'a Fetched>,
    undo: Vec<(Box<[u8]>, Option<Entry>)>,
    usage: Vec<(SegmentId, i64)>,
}

impl Store {
    /// Runs `write` alone, and undoes its changes if it fails. They are durable after the next commit.
    /// As in [`Store::read`], it may run more than once.
    pub fn write<T, E: From<Error>>(
        &self,
        write: impl FnMut(&mut Txn<'_>) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        self.throttle()?;
        self.transact(true, write)
    }

    pub(super) fn transact<T, E: From<Error>>(
        &self,
        may_salvage: bool,
        mut write: impl FnMut(&mut Txn<'_>) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let mut fetched = Fetched::default();
        loop {
            let mut state = self.state.write();
            if !self.is_writer() {
                return Err(Error::ReadOnly.into());
            }
            let mark = state.pending.len();
            let mut txn = Txn::new(self, &mut state, Some(&fetched));
            let result = write(&mut txn);
            if result.is_ok() && !fetched.has_missed() {
                txn.keep();
                return result;
            }
            txn.undo(mark);
            drop(state);
            if !self.fetch_missed(&mut fetched, may_salvage) {
                return result;
            }
        }
    }

    /// Does again what a journal record holds.
    pub(super) fn replay(&self, state: &mut State, mut ops: &[u8]) -> Result<()> {
        while !ops.is_empty() {
            let (op, rest) = postcard::take_from_bytes(ops).map_err(Error::corrupt)?;
            let mut txn = Txn::new(self, state, None);
            txn.apply(&op);
            txn.keep();
            ops = rest;
        }
        Ok(())
    }
}

impl<'a> Txn<'a> {
    pub(super) fn new(
        store: &'a Store,
        state: &'a mut State,
        fetched: Option<&'a Fetched>,
    ) -> Self {
        Self { store, state, fetched, undo: Vec::new(), usage: Vec::new() }
    }

    /// Sees this transaction's own changes.
    pub fn view(&self) -> View<'_> {
        View::new(&self.store.tree, &self.store.log, self.state, self.fetched)
    }

    pub fn put(&mut self, key: &[u8], value: &impl Serialize) {
        self.record(&Op::Put(key, &envelope::encode(value)));
    }

    /// Like `put`, for a key that has no value. If it is soon deleted, the tree never hears of it.
    pub fn insert(&mut self, key: &[u8], value: &impl Serialize) {
        self.record(&Op::Insert(key, &envelope::encode(value)));
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.record(&Op::Delete(key));
    }

    /// Adds to the data log as much of `bytes` as one segment takes. They live only while linked.
    pub fn append(&mut self, author: Author, bytes: &[u8]) -> Span {
        let span = self.store.log.append(author, bytes);
        self.state.usage.adjust(span.segment, 0);
        span
    }

    /// Makes `span` the value of a key that has none. No other key may be linked to the same bytes.
    pub fn link(&mut self, key: &[u8], span: Span) {
        self.record(&Op::Link(key, span));
    }

    /// Deletes a key that is linked to `span`.
    pub fn unlink(&mut self, key: &[u8], span: Span) {
        self.record(&Op::Unlink(key, span));
    }

    fn record(&mut self, op: &Op<'_>) {
        self.apply(op);
        self.state.pending.extend(envelope::encode(op));
    }

    fn apply(&mut self, op: &Op<'_>) {
        match *op {
            Op::Put(key, value) => self.set(key, Some(value), false),
            Op::Insert(key, value) => self.set(key, Some(value), true),
            Op::Delete(key) => self.set(key, None, false),
            Op::Link(key, span) => {
                self.set(key, Some(&envelope::encode(&span)), true);
                self.set(
                    &Key::owner(span.segment, span.offset, key),
                    Some(&envelope::encode(&key)),
                    true,
                );
                self.usage.push((span.segment, span.length.into()));
            }
            Op::Unlink(key, span) => {
                self.set(key, None, false);
                self.set(&Key::owner(span.segment, span.offset, key), None, false);
                self.usage.push((span.segment, -i64::from(span.length)));
            }
        }
    }

    fn set(&mut self, key: &[u8], value: Option<&[u8]>, absent: bool) {
        let old = self.state.recent.set(key, value, absent);
        self.undo.push((key.into(), old));
    }

    /// `mark` is how many bytes were pending before it.
    fn undo(self, mark: usize) {
        for (key, entry) in self.undo.into_iter().rev() {
            self.state.recent.restore(&key, entry);
        }
        self.state.pending.truncate(mark);
    }

    fn keep(self) {
        // Summed first, so that bytes which are unlinked and linked again do not count as freed.
        for changes in self.usage.chunk_by(|a, b| a.0 == b.0).filter(|it| it[0].0 != LOST) {
            self.state.usage.adjust(changes[0].0, changes.iter().map(|change| change.1).sum());
        }
    }
}
