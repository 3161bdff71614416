//! Reads keys through the changes in memory and the tree below them.

use std::iter;

use serde::de::DeserializeOwned;

use super::log::Log;
use super::memtable::Memtable;
use super::tree::{Cursor, Fetched, Tree, Version};
use super::{Key, Pinned, Span, State};
use crate::member::{SegmentId, envelope};
use crate::pool::{Error, Result};

#[derive(Clone, Copy)]
pub struct View<'a> {
    tree: &'a Tree,
    log: &'a Log,
    version: &'a Version,
    /// The newer first.
    changes: [&'a Memtable; 2],
    /// `None` where no lock is held, and nodes are read from the members as they are needed.
    fetched: Option<&'a Fetched>,
}

fn decode<T: DeserializeOwned>(value: &[u8]) -> Result<T> {
    envelope::decode(value).map_err(Error::corrupt)
}

impl<'a> View<'a> {
    pub(super) fn new(
        tree: &'a Tree,
        log: &'a Log,
        state: &'a State,
        fetched: Option<&'a Fetched>,
    ) -> Self {
        Self { tree, log, version: &state.tree, changes: [&state.recent, &state.frozen], fetched }
    }

    pub(super) fn of_version(tree: &'a Tree, log: &'a Log, version: &'a Version) -> Self {
        static UNCHANGED: Memtable = Memtable::EMPTY;
        Self { tree, log, version, changes: [&UNCHANGED; 2], fetched: None }
    }

    /// Fails if some node was not in memory, so that the result will be dropped and the closure run
    /// again. A closure that goes on after an error must ask before any effect outside the store.
    pub fn check_whole(&self) -> Result<()> {
        if self.fetched.is_some_and(Fetched::has_missed) { Err(Error::NotInMemory) } else { Ok(()) }
    }

    pub fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        match self.changes.iter().find_map(|memtable| memtable.get(key)) {
            Some(value) => value.map(decode).transpose(),
            None => self.tree.get(self.version, key, self.fetched, decode),
        }
    }

    /// The keys from `start` on that begin with `prefix`, in order and without it, and their values.
    pub fn scan<T: DeserializeOwned>(
        &self,
        prefix: Key,
        start: &[u8],
    ) -> impl Iterator<Item = Result<(Vec<u8>, T)>> + use<'a, T> {
        let mut layers = self.changes.map(|memtable| memtable.from(start).peekable());
        let mut cursor =
            Some(Cursor::new(self.tree, self.version, start, prefix.clone(), self.fetched));
        let mut step = move || {
            let Some(tree) = &mut cursor else { return Ok(None) };
            loop {
                let stored = tree.peek()?;
                let least = layers
                    .iter_mut()
                    .filter_map(|layer| Some(layer.peek()?.0))
                    .chain(stored.map(|(key, _)| key))
                    .min();
                let Some(key) = least.filter(|key| key.starts_with(&prefix)) else {
                    cursor = None;
                    return Ok(None);
                };
                let [recent, frozen] = layers
                    .each_mut()
                    .map(|layer| layer.next_if(|change| change.0 == key).map(|change| change.1));
                let stored = stored.filter(|entry| entry.0 == key).map(|entry| entry.1);
                let found = recent
                    .or(frozen)
                    .unwrap_or(stored)
                    .map(|value| Ok((key[prefix.len()..].to_vec(), decode(value)?)));
                if stored.is_some() {
                    tree.advance();
                }
                if found.is_some() {
                    return found.transpose();
                }
            }
        };
        iter::from_fn(move || step().transpose())
    }

    /// Holds on to a span's bytes, so that they can be read after this view has ended.
    pub fn pin(&self, span: Span) -> Result<Pinned> {
        self.log.pin(span)
    }

    /// The keys that are linked to bytes of a segment.
    pub fn owners(&self, segment: SegmentId) -> impl Iterator<Item = Result<Vec<u8>>> + use<'a> {
        let prefix = Key::owners(segment);
        self.scan(prefix.clone(), &prefix).map(|entry| Ok(entry?.1))
    }
}
