//! Reads every node, to find those that are lost and the keys that they held.

use std::ops::Range;
use std::sync::Arc;

use super::{Node, Pointer, Tree, Version};
use crate::pool::{Evidence, Result};

/// Greater than any key, since those start with a letter.
const END: &[u8] = &[u8::MAX];

/// The ranges in which keys may have been lost.
#[derive(Default)]
pub struct LostKeys(Vec<Range<Vec<u8>>>);

struct Search<'a> {
    tree: &'a Tree,
    old: &'a Version,
    evidence: Evidence,
    version: Version,
    keys: LostKeys,
}

impl LostKeys {
    /// How many nodes held them.
    pub fn nodes(&self) -> usize {
        self.0.len()
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.between(key, key)
    }

    /// Whether any from `first` to `last` may be lost.
    pub fn between(&self, first: &[u8], last: &[u8]) -> bool {
        self.after(first).is_some_and(|range| *range.start <= *last)
    }

    pub fn under(&self, prefix: &[u8]) -> bool {
        self.after(prefix).is_some_and(|it| *it.start <= *prefix || it.start.starts_with(prefix))
    }

    pub fn add(&mut self, keys: Vec<Vec<u8>>) {
        let new = keys.into_iter().filter(|key| !self.contains(key));
        let new: Vec<_> = new.map(|key| key.clone()..[key, vec![0]].concat()).collect();
        self.0.extend(new);
        self.0.sort_by(|a, b| a.start.cmp(&b.start));
    }

    /// The first range that ends after `key`.
    fn after(&self, key: &[u8]) -> Option<&Range<Vec<u8>>> {
        self.0.get(self.0.partition_point(|range| *range.end <= *key))
    }
}

impl Tree {
    /// The same version with its lost nodes taken for empty. It fails if some node cannot be read
    /// and may not be lost, and if the top is lost: that would leave nothing.
    pub fn find_lost(&self, old: &Version, evidence: Evidence) -> Result<(Version, LostKeys)> {
        let mut version = Version { lost: Arc::default(), ..old.clone() };
        version.live.values_mut().for_each(|live| *live = 0);
        let mut search = Search { tree: self, old, evidence, version, keys: LostKeys::default() };
        if let Some(top) = old.top {
            search.visit(top, &*self.node(top, None)?, END)?;
        }
        Ok((search.version, search.keys))
    }

    pub fn is_lost(&self, pointer: Pointer, evidence: Evidence) -> bool {
        let Ok(segment) = self.segment_of(pointer) else { return false };
        pointer.copies().all(|bytes| self.pool.io.is_lost(&segment, bytes, evidence))
    }
}

impl Search<'_> {
    /// `end` is the first key past the node.
    fn visit(&mut self, Pointer { span, .. }: Pointer, node: &Node, end: &[u8]) -> Result<()> {
        let live = self.version.live.entry(span.segment).or_default();
        *live = live.saturating_add(span.length);
        for at in (0..node.count()).filter(|_| !node.is_leaf()) {
            let (pointer, end) = (node.pointer(at)?, node.key(at + 1).unwrap_or(end));
            match self.tree.child(self.old, node, at, None) {
                Ok(child) if child.count() == 0 => {
                    Arc::make_mut(&mut self.version.lost).extend([pointer.span])
                }
                Ok(child) => self.visit(pointer, &child, end)?,
                Err(_) if self.tree.is_lost(pointer, self.evidence) => {
                    Arc::make_mut(&mut self.version.lost).insert(pointer.span);
                    self.keys.0.push(node.key(at).unwrap_or_default().to_vec()..end.to_vec());
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
impl Tree {
    /// Each node from this one down, with the keys of a leaf.
    pub fn nodes(&self, pointer: Pointer) -> Vec<(Pointer, Vec<Vec<u8>>)> {
        let node = self.node(pointer, None).unwrap();
        let entries = 0..node.count();
        if node.is_leaf() {
            return vec![(pointer, entries.map(|at| node.key(at).unwrap().to_vec()).collect())];
        }
        let below = entries.flat_map(|at| self.nodes(node.pointer(at).unwrap()));
        [(pointer, Vec::new())].into_iter().chain(below).collect()
    }
}
