//! The changes that are not yet in the tree.

use std::collections::BTreeMap;
use std::ops::Bound;

/// What an entry costs in memory beside its key and value.
const OVERHEAD: usize = 96;

#[derive(Clone, Default)]
pub struct Memtable {
    entries: BTreeMap<Box<[u8]>, Entry>,
    bytes: usize,
}

#[derive(Clone)]
pub struct Entry {
    /// `None` hides what the layers below have.
    value: Option<Box<[u8]>>,
    /// The layers below lack this key, so deleting it need leave no trace.
    fresh: bool,
}

pub type Change<'a> = (&'a [u8], Option<&'a [u8]>);

impl Memtable {
    pub const EMPTY: Self = Self { entries: BTreeMap::new(), bytes: 0 };

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// `Some(None)` if the key is deleted.
    pub fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.entries.get(key).map(|entry| entry.value.as_deref())
    }

    pub fn from<'a>(&'a self, start: &[u8]) -> impl Iterator<Item = Change<'a>> + use<'a> {
        let entries = self.entries.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
        entries.map(|(key, entry)| (&**key, entry.value.as_deref()))
    }

    /// Sets or deletes a key, and returns what `restore` needs to undo that.
    /// With `absent`, the caller knows that the key has no value now.
    pub fn set(&mut self, key: &[u8], value: Option<&[u8]>, absent: bool) -> Option<Entry> {
        let fresh = self.entries.get(key).map_or(absent, |old| old.fresh);
        self.restore(
            key,
            (value.is_some() || !fresh).then(|| Entry { value: value.map(Box::from), fresh }),
        )
    }

    pub fn restore(&mut self, key: &[u8], entry: Option<Entry>) -> Option<Entry> {
        let size = |entry: &Option<Entry>| {
            entry.as_ref().map_or(0, |entry| {
                OVERHEAD + key.len() + entry.value.as_ref().map_or(0, |value| value.len())
            })
        };
        self.bytes += size(&entry);
        let old = match entry {
            Some(entry) => self.entries.insert(key.into(), entry),
            None => self.entries.remove(key),
        };
        self.bytes -= size(&old);
        old
    }

    /// Lays newer changes over these.
    pub fn absorb(&mut self, newer: Self) {
        if self.is_empty() {
            *self = newer;
        } else {
            newer
                .entries
                .into_iter()
                .for_each(|(key, entry)| drop(self.restore(&key, Some(entry))));
        }
    }
}
