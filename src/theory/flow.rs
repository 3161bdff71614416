//! The information flow graph of one history of repairs, and its maximum flow.
//!
//! It knows nothing of cut types, which makes it an independent check on Theorem 1.

use std::collections::{BTreeSet, VecDeque};

use super::error::{Error, require};
use super::{Packets, Parameters};

const SOURCE: usize = 0;
const UNLIMITED: u64 = u64::MAX;

/// The paper's graph G(n, k, d, r; α, β₁, β₂), grown one stage at a time. Nodes count from 0.
#[derive(Clone, Debug)]
pub struct FlowGraph {
    parameters: Parameters,
    packets: Packets,
    /// Each node's newest Out vertex.
    outs: Vec<usize>,
    /// For each vertex, the edges that end in it.
    incoming: Vec<Vec<usize>>,
    /// Edge `e ^ 1` is the reverse of edge `e`.
    edges: Vec<Edge>,
}

#[derive(Clone, Copy, Debug)]
struct Edge {
    from: usize,
    capacity: u64,
}

impl FlowGraph {
    /// Stage 0: the source has given α packets to each of `nodes`.
    ///
    /// # Errors
    ///
    /// Unless n ≥ d + r, or beyond a million nodes.
    pub fn new(parameters: Parameters, nodes: usize, packets: Packets) -> Result<Self, Error> {
        parameters.check_nodes(nodes)?;
        let incoming = vec![Vec::new()];
        let mut graph = Self { parameters, packets, outs: Vec::new(), incoming, edges: Vec::new() };
        graph.outs = (0..nodes).map(|_| graph.vertex([(SOURCE, packets.storage.into())])).collect();
        Ok(graph)
    }

    /// Adds a stage. Each of `newcomers` is a lost node, with the nodes that help to rebuild it.
    ///
    /// # Errors
    ///
    /// Unless r different nodes each have d different helpers that survived. The graph is then
    /// unchanged.
    pub fn repair(&mut self, newcomers: &[(usize, Vec<usize>)]) -> Result<(), Error> {
        let lost: Vec<usize> = newcomers.iter().map(|(node, _)| *node).collect();
        self.check_set("a stage rebuilds r", self.parameters.lost, &lost)?;
        for (_, helpers) in newcomers {
            self.check_set("a newcomer downloads from d", self.parameters.helpers, helpers)?;
            require!(
                !helpers.iter().any(|helper| lost.contains(helper)),
                "the helpers must be survivors, but {helpers:?} has one of the lost {lost:?}"
            );
        }

        let Packets { storage, beta1, beta2, .. } = self.packets;
        let mut ins = Vec::new();
        for (_, helpers) in newcomers {
            let downloads: Vec<_> = helpers.iter().map(|&h| (self.outs[h], beta1.into())).collect();
            ins.push(self.vertex(downloads));
        }
        for (&node, &own) in lost.iter().zip(&ins) {
            let capacity = |from| if from == own { UNLIMITED } else { beta2.into() };
            let mid = self.vertex(ins.iter().map(|&from| (from, capacity(from))));
            self.outs[node] = self.vertex([(mid, storage.into())]);
        }
        Ok(())
    }

    /// The most packets that can reach a data collector who reads `nodes` now.
    ///
    /// # Errors
    ///
    /// Unless these are k different nodes.
    pub fn max_flow(&self, nodes: &[usize]) -> Result<u64, Error> {
        self.check_set("a data collector reads k", self.parameters.data, nodes)?;
        let mut residual = self.clone();
        let collector = residual.vertex(nodes.iter().map(|&node| (self.outs[node], UNLIMITED)));
        Ok(std::iter::from_fn(|| residual.augment(collector)).sum())
    }

    fn check_set(&self, rule: &str, count: usize, set: &[usize]) -> Result<(), Error> {
        let nodes = self.outs.len();
        let known: BTreeSet<_> = set.iter().filter(|&&node| node < nodes).collect();
        require!(
            set.len() == count && known.len() == count,
            "{rule} = {count} different nodes below {nodes}, not {set:?}"
        );
        Ok(())
    }

    /// Adds a vertex with an edge from each (vertex, capacity).
    fn vertex(&mut self, sources: impl IntoIterator<Item = (usize, u64)>) -> usize {
        let vertex = self.incoming.len();
        self.incoming.push(Vec::new());
        for (from, capacity) in sources {
            self.incoming[vertex].push(self.edges.len());
            self.incoming[from].push(self.edges.len() + 1);
            self.edges.extend([Edge { from, capacity }, Edge { from: vertex, capacity: 0 }]);
        }
        vertex
    }

    /// One step of Edmonds and Karp: fills a shortest path that has room, and says by how much.
    fn augment(&mut self, sink: usize) -> Option<u64> {
        let mut onward: Vec<Option<usize>> = vec![None; self.incoming.len()];
        let mut queue = VecDeque::from([sink]);
        while onward[SOURCE].is_none() {
            for &edge in &self.incoming[queue.pop_front()?] {
                let Edge { from, capacity } = self.edges[edge];
                if capacity > 0 && from != sink && onward[from].is_none() {
                    onward[from] = Some(edge);
                    queue.push_back(from);
                }
            }
        }

        let next = |&edge: &usize| onward[self.edges[edge ^ 1].from];
        let path: Vec<usize> = std::iter::successors(onward[SOURCE], next).collect();
        let room = path.iter().map(|&edge| self.edges[edge].capacity).min()?;
        for edge in path {
            self.edges[edge].capacity -= room;
            self.edges[edge ^ 1].capacity += room;
        }
        Some(room)
    }
}
