//! Makes the next version of the tree: the changed nodes and their ancestors, in new segments.
//!
//! The same pass moves the nodes out of segments that are mostly dead, very small or damaged, and
//! leaves out the nodes that are lost.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::{Node, Pins, Pointer, Tree, Version};
use crate::code::BLOCK;
use crate::member::SegmentId;
use crate::member::shard::Layout;
use crate::pool::{Blocks, Result, Segment, SegmentClass};
use crate::store::Span;
use crate::store::memtable::Change;

/// Small segments are merged once there are more than this many, to keep the root small.
const MOST_SMALL: usize = 16;

/// The most rows by which a segment is made longer, so that no twins share one.
const MOST_PADDING: usize = 8;

struct Rewrite<'a> {
    tree: &'a Tree,
    version: Version,
    victims: BTreeSet<SegmentId>,
    makes_twins: bool,
    blocks: Blocks,
    open: Option<(SegmentId, Vec<u8>)>,
    /// The nodes in that which have twins.
    twins: Vec<Pointer>,
    written: Vec<Arc<Segment>>,
    segment_bytes: usize,
}

impl Tree {
    /// Returns the new version, and the durable segments that it adds. `changes` are in order.
    pub fn apply(
        &self,
        old: &Version,
        changes: &[Change<'_>],
        pins: &Pins,
    ) -> Result<(Version, Vec<Arc<Segment>>)> {
        let victims = self.victims(old, changes.len(), pins);
        if changes.is_empty() && victims.is_empty() && !self.needs_rewrite(old) {
            return Ok((old.clone(), Vec::new()));
        }
        let segment_bytes = self.pool.placement().working_bytes() / 2;
        let mut rewrite = Rewrite {
            tree: self,
            version: old.clone(),
            victims,
            makes_twins: self.makes_twins(),
            blocks: self.pool.members().scheme().blocks(),
            open: None,
            twins: Vec::new(),
            written: Vec::new(),
            segment_bytes,
        };
        let top = old.top.map_or_else(|| Ok(Arc::new(Node::new(0))), |top| self.node(top, None))?;
        old.top.into_iter().for_each(|top| rewrite.release(top.span));
        let mut level = Node::new(top.level());
        rewrite.merge(&top, changes, &mut level)?;
        if !rewrite.version.lost.is_empty() {
            let what = "a branch above a lost node cannot be read".into();
            return Err(self.pool.members().unavailable(what));
        }
        while level.count() > usize::from(!level.is_leaf()) {
            let mut above = Node::new(level.level().saturating_add(1));
            rewrite.flush(&mut level, &mut above, true)?;
            level = above;
        }
        rewrite.version.top = (level.count() == 1).then(|| level.pointer(0)).transpose()?;
        rewrite.seal()?;
        rewrite.version.live.retain(|_, live| *live > 0);
        Ok((rewrite.version, rewrite.written))
    }

    /// Whether a checkpoint with no changes would still make the tree safer, or free a good part of its space.
    pub fn wants_compaction(&self, version: &Version, pins: &Pins) -> bool {
        let garbage = |id: &SegmentId| self.length(*id).saturating_sub(version.live[id] as usize);
        self.needs_rewrite(version)
            || version.live.keys().any(|&id| self.is_damaged(id))
            || self.victims(version, 0, pins).iter().map(garbage).sum::<usize>()
                > self.pool.placement().working_bytes() / 64
    }

    /// A top with a twin has no branch without one below it.
    fn needs_rewrite(&self, version: &Version) -> bool {
        let lacks_twin = version.top.is_some_and(|top| top.twin.is_none()) && self.makes_twins();
        lacks_twin || !version.lost.is_empty()
    }

    fn makes_twins(&self) -> bool {
        self.pool.members().scheme().has_classes()
    }

    fn is_damaged(&self, id: SegmentId) -> bool {
        self.pool.catalog.get(id).is_some_and(|segment| segment.is_unrecoverable())
    }

    /// The segments whose nodes all move in a rewrite with this many changes.
    fn victims(&self, version: &Version, changes: usize, pins: &Pins) -> BTreeSet<SegmentId> {
        let (usual, small) =
            (self.pool.placement().working_bytes() / 2, self.pool.placement().working_bytes() / 16);
        let placement = self.pool.placement();
        let room = (placement.room_to_compact() as f64 / placement.metadata_weight()) as usize;
        let (whole, pinned) = (version.live_bytes() as usize, version.pinned_bytes(pins) as usize);
        // Nodes that move out of a pinned segment are then stored twice.
        let segments = version.live.iter().map(|(&id, &live)| (live as usize, id));
        let (mut shared, mut segments): (Vec<_>, Vec<_>) =
            segments.partition(|&(_, id)| pins.contains_key(&id) && !self.is_damaged(id));
        // Half of the last reserve may go too, unless something else has taken it.
        let most = if room > 0 { room + usual } else { 0 };
        // Changed nodes leave garbage, and there must always be room to write the whole tree again.
        // Where this rewrite could use that room up, it writes the whole tree now, or what fits.
        let garbage = whole.min(changes.saturating_mul(2 * self.limits.node_bytes));
        let tight = room < whole + pinned + garbage + usual;
        if tight && whole - pinned + garbage.min(pinned) <= most {
            return segments.into_iter().map(|(_, id)| id).collect();
        }
        // While members are away, moving nodes puts them on fewer.
        let degraded =
            !self.pool.members().takes_whole_segments() && version.live.len() < 16 * MOST_SMALL;
        let crowded = segments.iter().filter(|&&(live, _)| live < small).count() > MOST_SMALL;

        segments.retain(|&(live, id)| match (tight, degraded) {
            _ if self.is_damaged(id) => true,
            (true, _) => live * 10 < self.length(id) * 9,
            (false, true) => live < self.length(id) / 8,
            (false, false) => live * 3 < self.length(id) * 2 || (crowded && live < small),
        });
        // Only the smallest of those are merged, so that no node is copied often.
        shared.retain(|&(live, _)| live < small);
        if shared.len() > 2 * MOST_SMALL && !tight && !degraded {
            shared.sort();
            segments.extend(&shared[..MOST_SMALL]);
        }
        segments.sort();
        let mut left = if tight { most.saturating_sub(garbage) } else { usual };
        segments
            .into_iter()
            .map_while(|(live, id)| left.checked_sub(live).map(|rest| (left = rest, id).1))
            .collect()
    }

    /// Without what may be padding, which moving its nodes would only write again.
    fn length(&self, id: SegmentId) -> usize {
        let Some(segment) = self.pool.catalog.get(id) else { return 0 };
        let rows = if self.makes_twins() && segment.code().data() > 1 { MOST_PADDING } else { 0 };
        segment.length().saturating_sub(rows * segment.code().data() * BLOCK)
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
        if node.count() == 0 {
            self.merge(&Node::new(run.level()), changes, &mut run)?;
        }
        for at in 0..node.count() {
            let count = node
                .key(at + 1)
                .map_or(changes.len(), |next| changes.partition_point(|change| change.0 < next));
            let own;
            (own, changes) = changes.split_at(count);
            let starved = run.count() > 0 && run.bytes().len() < self.tree.limits.node_bytes / 4;
            let child = match own {
                // Moving it is optional: a node that cannot be read stays where it is.
                [] => (starved || self.must_move(node, at))
                    .then(|| self.tree.child(&self.version, node, at, None).ok())
                    .flatten(),
                _ => Some(self.tree.child(&self.version, node, at, None)?),
            };
            if let Some(child) = child {
                self.release(node.pointer(at)?.span);
                self.merge(&child, own, &mut run)?;
            } else {
                self.flush(&mut run, out, false)?;
                out.extend(node, at..at + 1);
            }
        }
        self.flush(&mut run, out, false)
    }

    /// Whether this child, or some node below it, cannot stay as it is.
    fn must_move(&self, parent: &Node, at: usize) -> bool {
        let Ok(Pointer { span, twin }) = parent.pointer(at) else { return false };
        let below = |child: Arc<Node>| (0..child.count()).any(|at| self.must_move(&child, at));
        let is_branch = parent.level() > 1;
        self.victims.contains(&span.segment)
            || self.version.lost.contains(&span)
            || (is_branch && self.makes_twins && twin.is_none())
            || (is_branch
                && !(self.victims.is_empty() && self.version.lost.is_empty())
                && self.tree.child(&self.version, parent, at, None).is_ok_and(below))
    }

    /// Writes `run` out as nodes, empties it, and adds their entries to `parent`. It may be a
    /// whole level of the tree.
    fn flush(&mut self, run: &mut Node, parent: &mut Node, is_level: bool) -> Result<()> {
        let nodes =
            std::mem::replace(run, Node::new(run.level())).split(self.tree.limits.node_bytes);
        let is_top = is_level && nodes.len() == 1;
        for node in nodes {
            if self
                .open
                .as_ref()
                .is_some_and(|(_, bytes)| bytes.len() + node.bytes().len() > self.segment_bytes)
            {
                self.seal()?;
            }
            let (id, bytes) =
                self.open.get_or_insert_with(|| (self.tree.pool.catalog.new_id(), Vec::new()));
            let (offset, length) = (bytes.len(), node.bytes().len());
            bytes.extend_from_slice(node.bytes());
            let twin = (self.makes_twins && (is_top || !node.is_leaf())).then(|| {
                bytes.resize(self.blocks.capacity(self.blocks.holding(bytes.len() - 1) + 1), 0);
                bytes.extend_from_slice(node.bytes());
                length as u32
            });
            let span =
                Span { segment: *id, offset: offset as u32, length: (bytes.len() - offset) as u32 };
            *self.version.live.entry(span.segment).or_default() += span.length;
            parent.push((node.key(0).unwrap_or_default(), &Pointer { span, twin }.encode()));
            self.twins.extend(twin.map(|_| Pointer { span, twin }));
            self.tree.remember(None, span, Arc::new(node));
        }
        Ok(())
    }

    fn seal(&mut self) -> Result<()> {
        let Some((id, mut bytes)) = self.open.take() else { return Ok(()) };
        let (pool, twins) = (&self.tree.pool, std::mem::take(&mut self.twins));
        let coded = |length| self.blocks.coded(0..length).end;
        let code = pool.placement().choose(SegmentClass::Metadata, coded(bytes.len()), id.0).code;
        let mut lengths = (bytes.len()..).step_by(code.data() * BLOCK).take(MOST_PADDING);
        let parts_all = |&length: &usize| {
            twins.iter().all(|&it| is_apart(it, self.blocks, Layout::new(code, coded(length))))
        };
        bytes.resize(lengths.find(parts_all).unwrap_or(bytes.len()), 0);
        self.written.push(pool.io.write_nodes(id, &bytes)?);
        Ok(())
    }

    fn release(&mut self, span: Span) {
        if self.version.lost.contains(&span) {
            Arc::make_mut(&mut self.version.lost).remove(&span);
            return;
        }
        self.version
            .live
            .entry(span.segment)
            .and_modify(|live| *live = live.saturating_sub(span.length));
        self.tree.forget(span);
    }
}

/// Whether no row has a part of both copies.
fn is_apart(pointer: Pointer, blocks: Blocks, layout: Layout) -> bool {
    let numbers = |copy: Range<usize>| blocks.holding(copy.start)..=blocks.holding(copy.end - 1);
    let mut rows = BTreeSet::new();
    pointer.copies().flat_map(numbers).all(|block| rows.insert(layout.locate(block * BLOCK).1))
}
