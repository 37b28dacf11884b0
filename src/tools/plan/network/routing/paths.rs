//! The distance from every router to one router under whole weights, kept up to date as they change.
//!
//! A repair visits only the routers whose distance can differ, as in Ramalingam and Reps's algorithm.

use std::cmp::Reverse;

use super::flow::Hops;
use super::tree::{Queue, Tree};
use crate::tools::plan::network::case::Target;
use crate::tools::plan::network::graph::{Graph, NodeId};

/// By node. Sums of whole weights are exact, so distances are compared with `==`.
#[derive(Clone, Debug, Default)]
pub struct Paths(Vec<f64>);

/// An edge between routers that has a new length.
pub struct Altered {
    pub from: NodeId,
    pub to: NodeId,
    pub before: f64,
    pub after: f64,
}

/// What the latest repair did. It is used again and again, to save allocations.
#[derive(Clone, Default)]
pub struct Repair {
    /// The routers whose next hops may be different. Some are there twice.
    pub touched: Vec<NodeId>,
    /// The distances that were overwritten, in that order.
    pub replaced: Vec<(NodeId, f64)>,
    queue: Queue,
}

impl Paths {
    /// `lengths` are by edge. One that is infinite is down.
    pub fn toward(graph: &Graph, root: NodeId, lengths: &[f64]) -> Self {
        let tree = Tree::toward(graph, Target::Node(root), lengths);
        Self(graph.node_ids().map(|node| tree.distance(node)).collect())
    }

    /// Infinite where there is no path.
    pub fn distance(&self, node: NodeId) -> f64 {
        self.0[node]
    }

    pub fn is_reached_from(&self, node: NodeId) -> bool {
        self.0[node].is_finite()
    }

    /// Whether an edge of this `length` is on a shortest path, or would make a shorter one.
    pub fn is_shortest(&self, from: NodeId, length: f64, to: NodeId) -> bool {
        let distance = length + self.0[to];
        distance <= self.0[from] && distance < f64::INFINITY
    }

    /// Adds the edges to other routers that start a shortest path from `node`.
    pub fn add_next_hops(&self, graph: &Graph, lengths: &[f64], node: NodeId, hops: &mut Hops) {
        for &(edge, to) in graph.outgoing(node) {
            if self.is_shortest(node, lengths[edge], to) {
                hops.push(edge);
            }
        }
    }

    /// Follows a change that `lengths` already has. Tells whether any distance or next hop can differ.
    pub fn repair(&mut self, graph: &Graph, lengths: &[f64], altered: &[Altered], repair: &mut Repair) -> bool {
        repair.touched.clear();
        repair.replaced.clear();
        for edge in altered {
            if self.is_shortest(edge.from, edge.before.min(edge.after), edge.to) {
                repair.touched.push(edge.from);
            }
        }
        if repair.touched.is_empty() {
            return false;
        }
        let tails = repair.touched.len();
        self.forget_broken(graph, lengths, repair);
        for place in 0..repair.replaced.len() {
            self.reconnect(graph, lengths, repair.replaced[place].0, repair);
        }
        for place in 0..tails {
            self.reconnect(graph, lengths, repair.touched[place], repair);
        }
        self.spread_gains(graph, lengths, repair);
        true
    }

    /// Forgets the distance of each router that has no path of that length left.
    fn forget_broken(&mut self, graph: &Graph, lengths: &[f64], repair: &mut Repair) {
        let mut checked = 0;
        while let Some(&node) = repair.touched.get(checked) {
            checked += 1;
            let has_path = || graph.outgoing(node).iter().any(|&(edge, to)| self.is_shortest(node, lengths[edge], to));
            if !self.is_reached_from(node) || has_path() {
                continue;
            }
            for &(edge, from) in graph.incoming(node) {
                if self.is_shortest(from, lengths[edge], node) {
                    repair.touched.push(from);
                }
            }
            repair.replaced.push((node, self.0[node]));
            self.0[node] = f64::INFINITY;
        }
    }

    fn reconnect(&mut self, graph: &Graph, lengths: &[f64], node: NodeId, repair: &mut Repair) {
        let ways = graph.outgoing(node).iter().map(|&(edge, to)| lengths[edge] + self.0[to]);
        self.offer(node, ways.fold(f64::INFINITY, f64::min), repair);
    }

    fn spread_gains(&mut self, graph: &Graph, lengths: &[f64], repair: &mut Repair) {
        while let Some(Reverse((bits, node))) = repair.queue.pop() {
            if bits != self.0[node].to_bits() {
                continue;
            }
            for &(edge, from) in graph.incoming(node) {
                if self.is_shortest(from, lengths[edge], node) {
                    repair.touched.push(from);
                    self.offer(from, lengths[edge] + self.0[node], repair);
                }
            }
        }
    }

    fn offer(&mut self, node: NodeId, distance: f64, repair: &mut Repair) {
        if distance < self.0[node] {
            repair.replaced.push((node, self.0[node]));
            repair.queue.push(Reverse((distance.to_bits(), node)));
            self.0[node] = distance;
        }
    }

    pub fn restore(&mut self, node: NodeId, distance: f64) {
        self.0[node] = distance;
    }
}
