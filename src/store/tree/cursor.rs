//! Walks the tree's entries in order, reading no node that lies past a prefix.

use std::sync::Arc;

use super::node::{Entry, Node};
use super::{Fetched, Pointer, Tree, Version};
use crate::pool::Result;
use crate::store::Key;

pub struct Cursor<'a> {
    tree: &'a Tree,
    fetched: Option<&'a Fetched>,
    version: &'a Version,
    /// The top node, until it has been read.
    top: Option<Pointer>,
    start: Vec<u8>,
    prefix: Key,
    /// From the top down: each node, and its next entry.
    path: Vec<(Arc<Node>, usize)>,
}

impl<'a> Cursor<'a> {
    pub fn new(
        tree: &'a Tree,
        version: &'a Version,
        start: &[u8],
        prefix: Key,
        fetched: Option<&'a Fetched>,
    ) -> Self {
        Self {
            tree,
            fetched,
            version,
            top: version.top,
            start: start.to_vec(),
            prefix,
            path: Vec::new(),
        }
    }

    pub fn peek(&mut self) -> Result<Option<Entry<'_>>> {
        if let Some(top) = self.top {
            self.enter(self.tree.node(top, self.fetched)?);
            self.top = None;
        }
        while let Some((node, at)) = self.path.last() {
            match node.key(*at) {
                None => {
                    self.path.pop();
                    self.advance();
                }
                Some(key) if key > &self.prefix[..] && !key.starts_with(&self.prefix) => {
                    self.path.clear()
                }
                Some(_) if node.is_leaf() => break,
                Some(_) => self.enter(self.tree.child(self.version, node, *at, self.fetched)?),
            }
        }
        Ok(self.path.last().and_then(|(leaf, at)| leaf.entry(*at)))
    }

    pub fn advance(&mut self) {
        if let Some((_, at)) = self.path.last_mut() {
            *at += 1;
        }
    }

    fn enter(&mut self, node: Arc<Node>) {
        let at = if node.is_leaf() { node.rank(&self.start) } else { node.route(&self.start) };
        self.path.push((node, at));
    }
}
