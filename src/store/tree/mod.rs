//! A B+tree that is never changed in place. Its nodes are spans of segments, so metadata is coded,
//! verified, repaired and moved like any other data.

mod cursor;
mod node;
mod rewrite;

use std::collections::BTreeMap;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::{Key, Limits, Span};
use crate::member::SegmentId;
use crate::pool::{Error, Pool, Result};
use cursor::Cursor;
use node::Node;

pub struct Tree {
    pool: Arc<Pool>,
    limits: Limits,
    cache: Mutex<Cache>,
}

/// The tree as of one checkpoint.
#[derive(Clone, Default)]
pub struct Version {
    pub top: Option<Span>,
    /// The bytes of its nodes in each segment.
    pub live: BTreeMap<SegmentId, u32>,
}

struct Cache {
    nodes: LruCache<Span, Arc<Node>>,
    bytes: usize,
}

impl Version {
    pub fn live_bytes(&self) -> u64 {
        self.live.values().map(|&live| u64::from(live)).sum()
    }
}

impl Tree {
    pub fn new(pool: Arc<Pool>, limits: Limits) -> Self {
        Self { pool, limits, cache: Mutex::new(Cache { nodes: LruCache::unbounded(), bytes: 0 }) }
    }

    pub fn get<T>(
        &self,
        version: &Version,
        key: &[u8],
        decode: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        let Some(top) = version.top else { return Ok(None) };
        let mut node = self.node(top)?;
        while !node.is_leaf() {
            node = self.child(&node, node.route(key))?;
        }
        node.entry(node.rank(key))
            .filter(|entry| entry.0 == key)
            .map(|entry| decode(entry.1))
            .transpose()
    }

    pub fn cursor(&self, version: &Version, start: &[u8], prefix: Key) -> Cursor<'_> {
        Cursor::new(self, version.top, start, prefix)
    }

    /// Empties the cache. Segment ids repeat from one history to another.
    pub fn forget_all(&self) {
        *self.cache.lock() = Cache { nodes: LruCache::unbounded(), bytes: 0 };
    }

    fn child(&self, parent: &Node, at: usize) -> Result<Arc<Node>> {
        let child = self.node(parent.pointer(at)?)?;
        if child.level().checked_add(1) != Some(parent.level()) {
            return Err(Error::corrupt("a node at the wrong depth"));
        }
        Ok(child)
    }

    fn node(&self, span: Span) -> Result<Arc<Node>> {
        if let Some(node) = self.cache.lock().nodes.get(&span) {
            return Ok(node.clone());
        }
        let segment = self
            .pool
            .catalog
            .get(span.segment)
            .filter(|segment| span.end() as usize <= segment.layout().length());
        let segment = segment.ok_or_else(|| Error::corrupt("a node outside its segment"))?;
        let mut bytes = vec![0; span.length as usize];
        self.pool.read(&segment, span.offset as usize, &mut bytes)?;
        let node = Arc::new(Node::parse(bytes)?);
        self.remember(span, node.clone());
        Ok(node)
    }

    fn remember(&self, span: Span, node: Arc<Node>) {
        let mut cache = self.cache.lock();
        cache.bytes += node.memory();
        cache.bytes -= cache.nodes.put(span, node).map_or(0, |old| old.memory());
        while cache.bytes > self.limits.cache_bytes
            && let Some((_, old)) = cache.nodes.pop_lru()
        {
            cache.bytes -= old.memory();
        }
    }

    fn forget(&self, span: Span) {
        let mut cache = self.cache.lock();
        cache.bytes -= cache.nodes.pop(&span).map_or(0, |old| old.memory());
    }
}
