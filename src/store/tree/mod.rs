//! A B+tree that is never changed in place. Its nodes are spans of segments, so metadata is coded,
//! verified, repaired and moved like any other data.

mod cursor;
mod node;
mod rewrite;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::{Limits, Span};
use crate::member::SegmentId;
use crate::pool::{Error, Pool, Result, Segment};
pub use cursor::Cursor;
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
    /// How often the volume has moved on to another history, in which a span means something else.
    history: u64,
}

/// The nodes that have been read for one call of the store, which the cache may be too small to
/// keep, and the one that it needs next.
#[derive(Default)]
pub struct Fetched {
    nodes: BTreeMap<(u64, Span), Result<Arc<Node>>>,
    /// With its history, and its segment so that this is not deleted meanwhile.
    missed: RefCell<Option<(u64, Span, Arc<Segment>)>>,
}

impl Fetched {
    pub fn has_missed(&self) -> bool {
        self.missed.borrow().is_some()
    }
}

impl Version {
    pub fn live_bytes(&self) -> u64 {
        self.live.values().map(|&live| u64::from(live)).sum()
    }
}

impl Tree {
    pub fn new(pool: Arc<Pool>, limits: Limits) -> Self {
        let cache = Mutex::new(Cache { nodes: LruCache::unbounded(), bytes: 0, history: 0 });
        Self { pool, limits, cache }
    }

    pub fn get<T>(
        &self,
        version: &Version,
        key: &[u8],
        fetched: Option<&Fetched>,
        decode: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        let Some(top) = version.top else { return Ok(None) };
        let mut node = self.node(top, fetched)?;
        while !node.is_leaf() {
            node = self.child(&node, node.route(key), fetched)?;
        }
        node.entry(node.rank(key))
            .filter(|entry| entry.0 == key)
            .map(|entry| decode(entry.1))
            .transpose()
    }

    /// Reads the node that a call has missed, from the members. False if it has missed none.
    pub fn fetch_missed(&self, fetched: &mut Fetched) -> bool {
        let Some((history, span, segment)) = fetched.missed.take() else { return false };
        fetched.nodes.insert((history, span), self.read(history, span, &segment));
        true
    }

    /// Empties the cache. Segment ids repeat from one history to another.
    pub fn forget_all(&self) {
        let mut cache = self.cache.lock();
        *cache = Cache { nodes: LruCache::unbounded(), bytes: 0, history: cache.history + 1 };
    }

    fn child(&self, parent: &Node, at: usize, fetched: Option<&Fetched>) -> Result<Arc<Node>> {
        let child = self.node(parent.pointer(at)?, fetched)?;
        if child.level().checked_add(1) != Some(parent.level()) {
            return Err(Error::corrupt("a node at the wrong depth"));
        }
        Ok(child)
    }

    /// With `fetched`, the caller holds a lock, and no member is called.
    fn node(&self, span: Span, fetched: Option<&Fetched>) -> Result<Arc<Node>> {
        let mut cache = self.cache.lock();
        if let Some(node) = cache.nodes.get(&span) {
            return Ok(node.clone());
        }
        let history = cache.history;
        drop(cache);
        if let Some(node) = fetched.and_then(|fetched| fetched.nodes.get(&(history, span))) {
            return node.clone();
        }
        let segment = self.pool.catalog.get(span.segment);
        let segment = segment.filter(|segment| span.end() as usize <= segment.layout().length());
        let segment = segment.ok_or_else(|| Error::corrupt("a node outside its segment"))?;
        let Some(fetched) = fetched else { return self.read(history, span, &segment) };
        fetched.missed.borrow_mut().get_or_insert((history, span, segment));
        Err(Error::NotInMemory)
    }

    fn read(&self, history: u64, span: Span, segment: &Segment) -> Result<Arc<Node>> {
        let mut bytes = vec![0; span.length as usize];
        self.pool.io.read(segment, span.offset as usize, &mut bytes)?;
        let node = Arc::new(Node::parse(bytes)?);
        self.remember(Some(history), span, node.clone());
        Ok(node)
    }

    fn remember(&self, history: Option<u64>, span: Span, node: Arc<Node>) {
        let mut cache = self.cache.lock();
        if history.is_some_and(|history| history != cache.history) {
            return;
        }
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
