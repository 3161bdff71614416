//! A B+tree that is never changed in place. Its nodes are spans of segments, so metadata is coded,
//! verified, repaired and moved like any other data.

mod cursor;
mod lost;
pub(super) mod node;
mod pointer;
mod rewrite;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::{Limits, Span};
use crate::member::SegmentId;
use crate::pool::{Error, Pool, Result, Segment};
pub use cursor::Cursor;
pub use lost::LostKeys;
use node::Node;
pub use pointer::Pointer;

pub struct Tree {
    pool: Arc<Pool>,
    limits: Limits,
    cache: Mutex<Cache>,
    /// The last node that could not be read.
    failure: Mutex<Option<Pointer>>,
}

/// The tree as of one checkpoint.
#[derive(Clone, Default)]
pub struct Version {
    pub top: Option<Pointer>,
    /// The bytes of its nodes in each segment.
    pub live: BTreeMap<SegmentId, u32>,
    /// Nodes that are given up. They read as empty, until the next version leaves them out.
    pub lost: Arc<BTreeSet<Span>>,
}

/// The segments that hold nodes of snapshots, and of how many.
pub type Pins = BTreeMap<SegmentId, u32>;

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
    missed: RefCell<Option<(u64, Pointer, Arc<Segment>)>>,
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

    /// Those that it shares with snapshots, and that writing it again would not free.
    pub fn pinned_bytes(&self, pins: &Pins) -> u64 {
        self.live.iter().filter(|it| pins.contains_key(it.0)).map(|it| u64::from(*it.1)).sum()
    }
}

impl Tree {
    pub fn new(pool: Arc<Pool>, limits: Limits) -> Self {
        let cache = Mutex::new(Cache { nodes: LruCache::unbounded(), bytes: 0, history: 0 });
        Self { pool, limits, cache, failure: Mutex::default() }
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
        while !node.is_leaf() && node.count() > 0 {
            node = self.child(version, &node, node.route(key), fetched)?;
        }
        node.entry(node.rank(key))
            .filter(|entry| entry.0 == key)
            .map(|entry| decode(entry.1))
            .transpose()
    }

    /// Reads the node that a call has missed, from the members. `None` if it has missed none, and
    /// the error says which node cannot be read.
    pub fn fetch_missed(&self, fetched: &mut Fetched) -> Option<std::result::Result<(), Pointer>> {
        let (history, pointer, segment) = fetched.missed.take()?;
        let node = self.read(history, pointer, &segment);
        let outcome = if node.is_ok() { Ok(()) } else { Err(pointer) };
        fetched.nodes.insert((history, pointer.span), node);
        Some(outcome)
    }

    pub fn take_failure(&self) -> Option<Pointer> {
        self.failure.lock().take()
    }

    /// Empties the cache. Segment ids repeat from one history to another.
    pub fn forget_all(&self) {
        let mut cache = self.cache.lock();
        *cache = Cache { nodes: LruCache::unbounded(), bytes: 0, history: cache.history + 1 };
    }

    fn child(
        &self,
        version: &Version,
        parent: &Node,
        at: usize,
        fetched: Option<&Fetched>,
    ) -> Result<Arc<Node>> {
        let pointer = parent.pointer(at)?;
        if version.lost.contains(&pointer.span) {
            return Ok(Arc::new(Node::new(parent.level() - 1)));
        }
        let child = self.node(pointer, fetched)?;
        if child.level().checked_add(1) != Some(parent.level()) {
            return Err(Error::corrupt("a node at the wrong depth"));
        }
        Ok(child)
    }

    /// With `fetched`, the caller holds a lock, and no member is called.
    fn node(
        &self,
        pointer @ Pointer { span, .. }: Pointer,
        fetched: Option<&Fetched>,
    ) -> Result<Arc<Node>> {
        let mut cache = self.cache.lock();
        if let Some(node) = cache.nodes.get(&span) {
            return Ok(node.clone());
        }
        let history = cache.history;
        drop(cache);
        if let Some(node) = fetched.and_then(|fetched| fetched.nodes.get(&(history, span))) {
            return node.clone();
        }
        let segment = self.segment_of(pointer)?;
        let Some(fetched) = fetched else { return self.read(history, pointer, &segment) };
        fetched.missed.borrow_mut().get_or_insert((history, pointer, segment));
        Err(Error::NotInMemory)
    }

    fn segment_of(&self, Pointer { span, .. }: Pointer) -> Result<Arc<Segment>> {
        let segment = self.pool.catalog.get(span.segment);
        let segment = segment.filter(|segment| span.end() as usize <= segment.length());
        segment.ok_or_else(|| Error::corrupt("a node outside its segment"))
    }

    fn read(&self, history: u64, pointer: Pointer, segment: &Segment) -> Result<Arc<Node>> {
        let mut read = Err(Error::NotInMemory);
        for copy in pointer.copies() {
            read = read.or_else(|_| {
                let mut bytes = vec![0; copy.len()];
                self.pool.io.read(segment, copy.start, &mut bytes).map(|()| bytes)
            });
        }
        let node =
            Arc::new(Node::parse(read.inspect_err(|_| *self.failure.lock() = Some(pointer))?)?);
        self.remember(Some(history), pointer.span, node.clone());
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
