//! The neighbourhoods along a route, merged and cut to size (Jacquet, algorithms 2 to 5).

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::base::input::values::keywords;
use crate::tools::plan::offers::graph::{Graph, Node};

keywords! {
    /// Which node a sub-graph that is too large keeps next.
    pub enum LimitBy {
        /// The one of highest degree in the whole graph.
        Degree = "degree",
        /// The one with the most links to those already kept.
        Edges = "edges",
    }
}

keywords! {
    /// Which links among its nodes a sub-graph has.
    pub enum Links {
        All = "all",
        /// Only those within one neighbourhood, as the thesis defines the merge.
        Merged = "merged",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reach {
    /// Of each neighbourhood, in links.
    pub radius: u8,
    /// The most nodes in the sub-graph for each node of the route.
    pub alpha: u32,
    pub limit_by: LimitBy,
    pub links: Links,
}

impl Default for Reach {
    fn default() -> Self {
        Self { radius: 1, alpha: 50, limit_by: LimitBy::Degree, links: Links::All }
    }
}

/// By node: a bit for each neighbourhood that brought it in, or one bit for them all. A link belongs to the
/// sub-graph when its ends share a bit.
pub struct Subgraph(Vec<u32>);

impl Subgraph {
    /// Works from the destination back to the source, as the thesis's message travels.
    pub fn along(graph: &Graph, route: &[Node], reach: Reach) -> Self {
        let limit = route.len().saturating_mul(reach.alpha as usize);
        let mut subgraph = Self(vec![0; graph.size()]);
        for (place, centre) in route.iter().enumerate().rev() {
            for node in graph.around(*centre, reach.radius) {
                // A node with one neighbour leads nowhere.
                if graph.degree(node) > 1 || route.contains(&node) {
                    subgraph.0[node.index()] |= if reach.links == Links::Merged { 1 << place } else { 1 };
                }
            }
            if graph.nodes().filter(|node| subgraph.holds(*node)).count() > limit {
                subgraph.cut(graph, &route[place..], limit, reach.limit_by);
            }
        }
        subgraph
    }

    pub fn holds(&self, node: Node) -> bool {
        self.0[node.index()] != 0
    }

    pub fn joins(&self, a: Node, b: Node) -> bool {
        self.0[a.index()] & self.0[b.index()] != 0
    }

    /// Grows a connected part from `travelled`, and drops the rest. The lower AS number wins a tie.
    fn cut(&mut self, graph: &Graph, travelled: &[Node], limit: usize, limit_by: LimitBy) {
        let (mut kept, mut links_to_kept) = (vec![false; graph.size()], vec![0; graph.size()]);
        let mut candidates: BinaryHeap<_> = travelled.iter().map(|node| (u32::MAX, Reverse(*node))).collect();
        let mut room = limit;
        while room > 0
            && let Some((_, Reverse(node))) = candidates.pop()
        {
            if std::mem::replace(&mut kept[node.index()], true) {
                continue;
            }
            room -= 1;
            for next in graph.neighbours(node).filter(|next| !kept[next.index()] && self.joins(node, *next)) {
                links_to_kept[next.index()] += 1;
                let merit = match limit_by {
                    LimitBy::Degree => graph.degree(next),
                    LimitBy::Edges => links_to_kept[next.index()],
                };
                candidates.push((merit, Reverse(next)));
            }
        }
        for (bits, _) in self.0.iter_mut().zip(kept).filter(|(_, kept)| !kept) {
            *bits = 0;
        }
    }
}
