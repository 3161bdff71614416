//! Makes the next version of the tree: the changed nodes and their ancestors, in new segments.
//!
//! The same pass moves the nodes out of segments that are mostly dead or very small.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Node, Tree, Version};
use crate::member::{SegmentId, envelope};
use crate::pool::{Result, Segment};
use crate::store::Span;
use crate::store::memtable::Change;

/// Small segments are merged once there are more than this many, to keep the root small.
const MOST_SMALL: usize = 16;

struct Rewrite<'a> {
    tree: &'a Tree,
    version: Version,
    victims: BTreeSet<SegmentId>,
    open: Option<(SegmentId, Vec<u8>)>,
    written: Vec<Arc<Segment>>,
    segment_bytes: usize,
}

impl Tree {
    /// Returns the new version, and the durable segments that it adds. `changes` are in order.
    pub fn apply(
        &self,
        old: &Version,
        changes: &[Change<'_>],
    ) -> Result<(Version, Vec<Arc<Segment>>)> {
        let victims = self.victims(old, changes.len());
        if changes.is_empty() && victims.is_empty() {
            return Ok((old.clone(), Vec::new()));
        }
        let segment_bytes = self.pool.placement().segment_bytes() / 2;
        let mut rewrite = Rewrite {
            tree: self,
            version: old.clone(),
            victims,
            open: None,
            written: Vec::new(),
            segment_bytes,
        };
        let top = old.top.map_or_else(|| Ok(Arc::new(Node::new(0))), |top| self.node(top, None))?;
        old.top.into_iter().for_each(|top| rewrite.release(top));
        let mut level = Node::new(top.level());
        rewrite.merge(&top, changes, &mut level)?;
        while level.count() > usize::from(!level.is_leaf()) {
            let mut above = Node::new(level.level().saturating_add(1));
            rewrite.flush(&mut level, &mut above)?;
            level = above;
        }
        rewrite.version.top = (level.count() == 1).then(|| level.pointer(0)).transpose()?;
        rewrite.seal()?;
        rewrite.version.live.retain(|_, live| *live > 0);
        Ok((rewrite.version, rewrite.written))
    }

    /// Whether a checkpoint with no changes would still free a good part of the tree's space.
    pub fn wants_compaction(&self, version: &Version) -> bool {
        let garbage = |id: &SegmentId| self.length(*id).saturating_sub(version.live[id] as usize);
        self.victims(version, 0).iter().map(garbage).sum::<usize>()
            > self.pool.placement().segment_bytes() / 64
    }

    /// The segments whose nodes all move in a rewrite with this many changes.
    fn victims(&self, version: &Version, changes: usize) -> BTreeSet<SegmentId> {
        let (usual, small) =
            (self.pool.placement().segment_bytes() / 2, self.pool.placement().segment_bytes() / 16);
        let (room, whole) =
            (self.pool.placement().room_to_compact() as usize, version.live_bytes() as usize);
        // Half of the last reserve may go too, unless something else has taken it.
        let most = if room > 0 { room + usual } else { 0 };
        // Changed nodes leave garbage, and there must always be room to write the whole tree again.
        // Where this rewrite could use that room up, it writes the whole tree now, or what fits.
        let garbage = whole.min(changes.saturating_mul(2 * self.limits.node_bytes));
        let tight = room < whole + garbage + usual;
        if tight && whole <= most {
            return version.live.keys().copied().collect();
        }
        // While members are away, moving nodes puts them on fewer.
        let degraded =
            !self.pool.members().takes_whole_segments() && version.live.len() < 16 * MOST_SMALL;
        let crowded =
            version.live.values().filter(|&&live| (live as usize) < small).count() > MOST_SMALL;

        let mut segments: Vec<_> =
            version.live.iter().map(|(&id, &live)| (live as usize, id)).collect();
        segments.retain(|&(live, id)| match (tight, degraded) {
            (true, _) => live * 10 < self.length(id) * 9,
            (false, true) => live < self.length(id) / 8,
            (false, false) => live * 3 < self.length(id) * 2 || (crowded && live < small),
        });
        segments.sort();
        let mut left = if tight { most.saturating_sub(garbage) } else { usual };
        segments
            .into_iter()
            .map_while(|(live, id)| left.checked_sub(live).map(|rest| (left = rest, id).1))
            .collect()
    }

    fn length(&self, id: SegmentId) -> usize {
        self.pool.catalog.get(id).map_or(0, |segment| segment.layout().length())
    }
}

impl Rewrite<'_> {
    /// Adds to `out` the entries that `node` has after `changes`.
    fn merge(&mut self, node: &Node, changes: &[Change<'_>], out: &mut Node) -> Result<()> {
        if !node.is_leaf() {
            return self.merge_branch(node, changes, out);
        }
        let mut next = 0;
        for &(key, value) in changes {
            let at = node.rank(key).max(next);
            out.extend(node, next..at);
            next = at + usize::from(node.key(at) == Some(key));
            value.into_iter().for_each(|value| out.push((key, value)));
        }
        out.extend(node, next..node.count());
        Ok(())
    }

    fn merge_branch(
        &mut self,
        node: &Node,
        mut changes: &[Change<'_>],
        out: &mut Node,
    ) -> Result<()> {
        // The entries of neighbouring children that are rewritten are pooled and cut afresh, which
        // splits the full ones and joins the empty ones.
        let mut run = Node::new(node.level() - 1);
        for at in 0..node.count() {
            let count = node
                .key(at + 1)
                .map_or(changes.len(), |next| changes.partition_point(|change| change.0 < next));
            let own;
            (own, changes) = changes.split_at(count);
            let starved = run.count() > 0 && run.bytes().len() < self.tree.limits.node_bytes / 4;
            let child = match own {
                // Moving it is optional: a node that cannot be read stays where it is.
                [] => (starved || self.holds_victim(node, at))
                    .then(|| self.tree.child(node, at, None).ok())
                    .flatten(),
                _ => Some(self.tree.child(node, at, None)?),
            };
            if let Some(child) = child {
                self.release(node.pointer(at)?);
                self.merge(&child, own, &mut run)?;
            } else {
                self.flush(&mut run, out)?;
                out.extend(node, at..at + 1);
            }
        }
        self.flush(&mut run, out)
    }

    fn holds_victim(&self, parent: &Node, at: usize) -> bool {
        let below = |child: Arc<Node>| (0..child.count()).any(|at| self.holds_victim(&child, at));
        !self.victims.is_empty()
            && (parent.pointer(at).is_ok_and(|span| self.victims.contains(&span.segment))
                || (parent.level() > 1 && self.tree.child(parent, at, None).is_ok_and(below)))
    }

    /// Writes `run` out as nodes, empties it, and adds their entries to `parent`.
    fn flush(&mut self, run: &mut Node, parent: &mut Node) -> Result<()> {
        for node in
            std::mem::replace(run, Node::new(run.level())).split(self.tree.limits.node_bytes)
        {
            if self
                .open
                .as_ref()
                .is_some_and(|(_, bytes)| bytes.len() + node.bytes().len() > self.segment_bytes)
            {
                self.seal()?;
            }
            let (id, bytes) =
                self.open.get_or_insert_with(|| (self.tree.pool.catalog.new_id(), Vec::new()));
            let span = Span {
                segment: *id,
                offset: bytes.len() as u32,
                length: node.bytes().len() as u32,
            };
            bytes.extend_from_slice(node.bytes());
            *self.version.live.entry(span.segment).or_default() += span.length;
            parent.push((node.key(0).unwrap_or_default(), &envelope::encode(&span)));
            self.tree.remember(None, span, Arc::new(node));
        }
        Ok(())
    }

    fn seal(&mut self) -> Result<()> {
        if let Some((id, bytes)) = self.open.take() {
            self.written.push(self.tree.pool.io.write(id, &bytes)?);
        }
        Ok(())
    }

    fn release(&mut self, span: Span) {
        self.version
            .live
            .entry(span.segment)
            .and_modify(|live| *live = live.saturating_sub(span.length));
        self.tree.forget(span);
    }
}
