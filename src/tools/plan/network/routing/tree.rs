//! Shortest paths from every router to one target.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::flow::{Flow, Hops};
use crate::tools::plan::network::case::Target;
use crate::tools::plan::network::graph::{EdgeId, Graph, NodeId, Rate};

/// Sums of real lengths that differ by no more than this share are equal. It is too fine to join two
/// sums of whole weights.
const ROUNDING: f64 = 1e-13;
const UNREACHED: u32 = u32::MAX;

/// Nodes by distance. The bits of a number that is not negative sort as the number does.
type Queue = BinaryHeap<Reverse<(u64, NodeId)>>;

#[derive(Clone, Debug, Default)]
pub struct Tree {
    distances: Vec<f64>,
    /// The first edge of one shortest path.
    first: Vec<Option<EdgeId>>,
    /// Nearest first, and each node's place in that. Traffic only moves to an earlier node, so an edge
    /// too short to show in a sum cannot close a circle.
    order: Vec<NodeId>,
    ranks: Vec<u32>,
}

impl Tree {
    /// `lengths` are by edge. One that is infinite is down.
    pub fn toward(graph: &Graph, target: Target<'_>, lengths: &[f64]) -> Self {
        match target {
            Target::Node(node) => Self::toward_any(graph, &[node], |edge| lengths[edge]),
            Target::Exits(exits) => {
                let roots = exits.iter().map(|&exit| (graph.edges[exit].from, lengths[exit], Some(exit)));
                Self::grow(graph, roots, |edge| lengths[edge])
            }
        }
    }

    /// Toward the nearest of `nodes`.
    pub fn toward_any(graph: &Graph, nodes: &[NodeId], length: impl Fn(EdgeId) -> f64) -> Self {
        Self::grow(graph, nodes.iter().map(|&node| (node, 0.0, None)), length)
    }

    fn grow(
        graph: &Graph,
        roots: impl Iterator<Item = (NodeId, f64, Option<EdgeId>)>,
        length: impl Fn(EdgeId) -> f64,
    ) -> Self {
        let count = graph.nodes.len();
        let mut tree = Self {
            distances: vec![f64::INFINITY; count],
            first: vec![None; count],
            order: Vec::with_capacity(count),
            ranks: vec![UNREACHED; count],
        };
        let mut queue = Queue::with_capacity(count);
        for (node, distance, exit) in roots {
            tree.offer(&mut queue, node, distance, exit);
        }
        while let Some(Reverse((bits, node))) = queue.pop() {
            if tree.ranks[node] != UNREACHED {
                continue;
            }
            tree.ranks[node] = tree.order.len() as u32;
            tree.order.push(node);
            for &(edge, from) in graph.incoming(node) {
                if tree.ranks[from] == UNREACHED {
                    tree.offer(&mut queue, from, f64::from_bits(bits) + length(edge), Some(edge));
                }
            }
        }
        tree
    }

    /// The tree toward the same node once the `changed` edges have their new `lengths`. Only the distances
    /// that can differ are searched anew. All lengths must be whole and at least 1.
    pub fn repaired(&self, graph: &Graph, lengths: &[f64], changed: &[EdgeId]) -> Self {
        let mut tree = self.clone();
        let mut orphans = Vec::new();
        for &node in &self.order {
            let is_broken = |edge: EdgeId| {
                changed.contains(&edge) || graph.edges[edge].to.is_some_and(|to| tree.distances[to].is_infinite())
            };
            if self.first[node].is_some_and(is_broken) {
                (tree.distances[node], tree.first[node]) = (f64::INFINITY, None);
                orphans.push(node);
            }
        }
        let mut queue = Queue::new();
        for node in orphans.into_iter().chain(changed.iter().map(|&edge| graph.edges[edge].from)) {
            for &(edge, to) in graph.outgoing(node) {
                tree.offer(&mut queue, node, lengths[edge] + tree.distances[to], Some(edge));
            }
        }
        while let Some(Reverse((bits, node))) = queue.pop() {
            if bits == tree.distances[node].to_bits() {
                for &(edge, from) in graph.incoming(node) {
                    tree.offer(&mut queue, from, tree.distances[node] + lengths[edge], Some(edge));
                }
            }
        }
        tree.order.extend(graph.node_ids().filter(|&node| !self.is_reached_from(node)));
        tree.order.retain(|&node| tree.distances[node].is_finite());
        tree.order.sort_by_key(|&node| (tree.distances[node].to_bits(), node));
        tree.ranks.fill(UNREACHED);
        for (rank, &node) in (0..).zip(&tree.order) {
            tree.ranks[node] = rank;
        }
        tree
    }

    fn offer(&mut self, queue: &mut Queue, node: NodeId, distance: f64, first: Option<EdgeId>) {
        if distance < self.distances[node] {
            (self.distances[node], self.first[node]) = (distance, first);
            queue.push(Reverse((distance.to_bits(), node)));
        }
    }

    /// Infinite where there is no path.
    pub fn distance(&self, node: NodeId) -> f64 {
        self.distances[node]
    }

    pub fn is_reached_from(&self, node: NodeId) -> bool {
        self.ranks[node] != UNREACHED
    }

    /// One shortest path.
    pub fn path(&self, graph: &Graph, from: NodeId) -> Option<Vec<EdgeId>> {
        let edges = std::iter::successors(self.first[from], |&edge| self.first[graph.edges[edge].to?]);
        self.is_reached_from(from).then(|| edges.collect())
    }

    /// Adds the edges to other routers that start a shortest path from `node`.
    #[inline]
    pub fn add_next_hops(&self, graph: &Graph, lengths: &[f64], node: NodeId, hops: &mut Hops) {
        for &(edge, to) in graph.outgoing(node) {
            if self.is_shortest(node, lengths[edge] + self.distances[to]) && self.ranks[to] < self.ranks[node] {
                hops.push(edge);
            }
        }
    }

    fn is_shortest(&self, node: NodeId, distance: f64) -> bool {
        distance <= self.distances[node] * (1.0 + ROUNDING) && distance.is_finite()
    }

    /// Whether another length of the edge between these nodes could change a distance or a next hop.
    pub fn depends_on(&self, (from, to): (NodeId, NodeId), before: f64, after: f64) -> bool {
        self.is_shortest(from, before.min(after) + self.distances[to])
    }

    /// Equal-cost multipath: each router splits its traffic evenly over its next hops.
    pub fn carry(&self, graph: &Graph, lengths: &[f64], target: Target<'_>, sources: &[(NodeId, Rate)]) -> Flow {
        let (end, exits) = match target {
            Target::Node(node) => (Some(node), &[][..]),
            Target::Exits(exits) => (None, exits),
        };
        Flow::spread(graph, sources, end, self.order.iter().rev().copied(), |node, hops: &mut Hops| {
            self.add_next_hops(graph, lengths, node, hops);
            for &exit in exits {
                if graph.edges[exit].from == node && self.is_shortest(node, lengths[exit]) {
                    hops.push(exit);
                }
            }
        })
    }
}
