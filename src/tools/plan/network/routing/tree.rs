//! Shortest paths from every router to one target, under lengths that need not be whole.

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
pub type Queue = BinaryHeap<Reverse<(u64, NodeId)>>;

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
    fn add_next_hops(&self, graph: &Graph, lengths: &[f64], node: NodeId, hops: &mut Hops) {
        for &(edge, to) in graph.outgoing(node) {
            if self.is_shortest(node, lengths[edge] + self.distances[to]) && self.ranks[to] < self.ranks[node] {
                hops.push(edge);
            }
        }
    }

    fn is_shortest(&self, node: NodeId, distance: f64) -> bool {
        distance <= self.distances[node] * (1.0 + ROUNDING) && distance.is_finite()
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
