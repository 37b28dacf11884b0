//! The traffic toward one router, kept up to date as its paths change.

use std::collections::BinaryHeap;

use super::paths::Paths;
use crate::tools::plan::network::graph::{EdgeId, Graph, NodeId, Rate};

#[derive(Clone)]
pub struct Destination {
    pub node: NodeId,
    /// By node: the traffic that enters there.
    sources: Vec<Rate>,
    /// By edge.
    pub loads: Vec<Rate>,
}

/// The routers that must split their traffic anew, farthest first. It is empty between uses.
#[derive(Clone)]
pub struct Pending {
    /// The bits of a number that is not negative sort as the number does.
    queue: BinaryHeap<(u64, NodeId)>,
    is_queued: Vec<bool>,
}

impl Pending {
    pub fn new(graph: &Graph) -> Self {
        Self { queue: BinaryHeap::new(), is_queued: vec![false; graph.nodes.len()] }
    }

    fn push(&mut self, node: NodeId, paths: &Paths) {
        if !std::mem::replace(&mut self.is_queued[node], true) {
            self.queue.push((paths.distance(node).to_bits(), node));
        }
    }

    fn pop(&mut self) -> Option<NodeId> {
        let (_, node) = self.queue.pop()?;
        self.is_queued[node] = false;
        Some(node)
    }
}

impl Destination {
    /// Nothing is carried until the first [`Self::reroute`].
    pub fn new(graph: &Graph, node: NodeId, demands: &[(NodeId, Rate)]) -> Self {
        let mut sources = vec![0.0; graph.nodes.len()];
        for &(source, rate) in demands {
            sources[source] += rate;
        }
        Self { node, sources, loads: vec![0.0; graph.edges.len()] }
    }

    /// Splits the traffic evenly over the next hops of the `touched` routers, and of those downstream
    /// whose traffic changes by that. `changed` is told of each edge, with its old load and its new.
    pub fn reroute(
        &mut self,
        graph: &Graph,
        lengths: &[f64],
        paths: &Paths,
        touched: &[NodeId],
        pending: &mut Pending,
        mut changed: impl FnMut(EdgeId, Rate, Rate),
    ) {
        let is_next_hop = |node, &(edge, to): &(EdgeId, NodeId)| paths.is_shortest(node, lengths[edge], to);
        for &node in touched {
            if graph.outgoing(node).iter().any(|hop| is_next_hop(node, hop) != (self.loads[hop.0] > 0.0)) {
                pending.push(node, paths);
            }
        }
        while let Some(node) = pending.pop() {
            let arriving = graph.incoming(node).iter().map(|&(edge, _)| self.loads[edge]);
            let traffic = arriving.fold(self.sources[node], |sum, load| sum + load);
            let next_hops = graph.outgoing(node).iter().filter(|hop| is_next_hop(node, hop)).count();
            for hop @ &(edge, to) in graph.outgoing(node) {
                let load = if is_next_hop(node, hop) { traffic / next_hops as f64 } else { 0.0 };
                if load != self.loads[edge] {
                    changed(edge, self.loads[edge], load);
                    self.loads[edge] = load;
                    pending.push(to, paths);
                }
            }
        }
    }

    /// The traffic that has no path, apart from that of a router that has `failed`.
    pub fn cut_off(&self, graph: &Graph, paths: &Paths, failed: Option<NodeId>) -> Rate {
        let stranded = graph.node_ids().filter(|&node| !paths.is_reached_from(node) && Some(node) != failed);
        stranded.fold(0.0, |sum, node| sum + self.sources[node])
    }
}
