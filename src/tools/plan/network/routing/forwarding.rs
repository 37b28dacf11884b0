//! How packets for a prefix travel when every router on the way follows its own BGP choice (Balon, 7.3).

use std::ops::Add;

use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;

use super::flow::{Flow, Hops};
use super::paths::Paths;
use crate::tools::plan::network::case::Case;
use crate::tools::plan::network::graph::{EdgeId, Graph, NodeId, Rate};

/// A set of a prefix's exits is one word.
pub const MAX_EXITS_PER_PREFIX: usize = 64;

/// What route reflection has done wrong.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Anomalies {
    /// Routers whose traffic for an aggregate leaves by an exit that they did not choose.
    pub deflections: usize,
    /// Those of them where that exit is not known to lead to the same neighbour AS.
    pub deflections_across_as: usize,
    /// Aggregates with a forwarding loop.
    pub loops: usize,
    /// Aggregates for which BGP has no single stable state.
    pub unsettled: usize,
}

impl Add for Anomalies {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            deflections: self.deflections + other.deflections,
            deflections_across_as: self.deflections_across_as + other.deflections_across_as,
            loops: self.loops + other.loops,
            unsettled: self.unsettled + other.unsettled,
        }
    }
}

pub struct Forwarding<'a> {
    graph: &'a Graph,
    exits: &'a [EdgeId],
    /// By node, each as bits for `exits`: those that it sends toward, and those that its packets take.
    chosen: Vec<u64>,
    taken: Vec<u64>,
    hops: Vec<Hops>,
    /// Each router before its next hops.
    order: Vec<NodeId>,
    /// The routers on a loop. They are taken to drop what reaches them.
    pub looping: Vec<NodeId>,
    pub settled: bool,
}

impl<'a> Forwarding<'a> {
    pub fn new(case: &'a Case, exits: &'a [EdgeId], lengths: &[f64], paths: &[Paths]) -> Self {
        let graph = &case.graph;
        let (mut borders, mut own) = (Vec::new(), Vec::<u64>::new());
        for (place, &exit) in exits.iter().enumerate().filter(|(_, exit)| lengths[**exit].is_finite()) {
            let node = graph.edges[exit].from;
            match borders.iter().position(|border| *border == node) {
                Some(border) if case.ibgp.multipath => own[border] |= 1 << place,
                Some(_) => {}
                None => {
                    borders.push(node);
                    own.push(1 << place);
                }
            }
        }
        let choices = case.ibgp.choose(&borders, paths);
        let (mut chosen, mut hops) = (vec![0; graph.nodes.len()], vec![Hops::new(); graph.nodes.len()]);
        for node in graph.node_ids() {
            for border in bits(choices.borders[node]) {
                chosen[node] |= own[border];
                if borders[border] == node {
                    hops[node].extend(bits(own[border]).map(|place| exits[place]));
                } else {
                    paths[borders[border]].add_next_hops(graph, lengths, node, &mut hops[node]);
                }
            }
            // A next hop toward two exits counts once (6.3).
            hops[node].sort_unstable();
            hops[node].dedup();
        }

        let (mut order, mut looping) = (upstream_first(graph, &hops), Vec::new());
        if order.len() < graph.nodes.len() {
            looping = on_loops(graph, &hops);
            for &node in looping.iter() {
                hops[node].clear();
            }
            order = upstream_first(graph, &hops);
        }
        let mut taken = vec![0; graph.nodes.len()];
        for &node in order.iter().rev() {
            let beyond = |&edge: &EdgeId| graph.edges[edge].to.map_or(chosen[node], |next| taken[next]);
            taken[node] = hops[node].iter().map(beyond).fold(0, |all, some| all | some);
        }
        Self { graph, exits, chosen, taken, hops, order, looping, settled: choices.settled }
    }

    pub fn has_route(&self, node: NodeId) -> bool {
        self.chosen[node] != 0
    }

    pub fn chosen(&self, node: NodeId) -> impl Iterator<Item = EdgeId> {
        bits(self.chosen[node]).map(|place| self.exits[place])
    }

    pub fn taken(&self, node: NodeId) -> impl Iterator<Item = EdgeId> {
        bits(self.taken[node]).map(|place| self.exits[place])
    }

    pub fn is_deflected(&self, node: NodeId) -> bool {
        self.taken[node] & !self.chosen[node] != 0
    }

    pub fn anomalies(&self) -> Anomalies {
        let neighbor = |exit: EdgeId| self.graph.edges[exit].neighbor_as;
        let crosses = |&node: &NodeId| {
            let akin = |a, b| a == b || (neighbor(a).is_some() && neighbor(a) == neighbor(b));
            self.taken(node).any(|taken| !self.chosen(node).any(|chosen| akin(taken, chosen)))
        };
        let deflected = self.graph.node_ids().filter(|&node| self.is_deflected(node));
        Anomalies {
            deflections: deflected.clone().count(),
            deflections_across_as: deflected.filter(crosses).count(),
            loops: usize::from(!self.looping.is_empty()),
            unsettled: usize::from(!self.settled),
        }
    }

    pub fn carry(&self, sources: &[(NodeId, Rate)]) -> Flow {
        let next_hops = |node: NodeId, hops: &mut Hops| hops.extend_from_slice(&self.hops[node]);
        Flow::spread(self.graph, sources, None, self.order.iter().copied(), next_hops)
    }
}

/// The places of the bits that are set.
fn bits(word: u64) -> impl Iterator<Item = usize> {
    let rests = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
    rests.take_while(|rest| *rest != 0).map(|rest| rest.trailing_zeros() as usize)
}

fn next_routers(graph: &Graph, hops: &Hops) -> impl Iterator<Item = NodeId> {
    hops.iter().filter_map(|&edge| graph.edges[edge].to)
}

/// Lacks the routers on a loop and behind one.
fn upstream_first(graph: &Graph, hops: &[Hops]) -> Vec<NodeId> {
    let mut senders = vec![0_u32; hops.len()];
    for next in hops.iter().flat_map(|hops| next_routers(graph, hops)) {
        senders[next] += 1;
    }
    let mut order: Vec<_> = graph.node_ids().filter(|&node| senders[node] == 0).collect();
    let mut done = 0;
    while let Some(&node) = order.get(done) {
        for next in next_routers(graph, &hops[node]) {
            senders[next] -= 1;
            if senders[next] == 0 {
                order.push(next);
            }
        }
        done += 1;
    }
    order
}

fn on_loops(graph: &Graph, hops: &[Hops]) -> Vec<NodeId> {
    let steps = graph.node_ids().flat_map(|node| next_routers(graph, &hops[node]).map(move |next| (node.0, next.0)));
    let circles = kosaraju_scc(&DiGraph::<(), ()>::from_edges(steps)).into_iter().filter(|part| part.len() > 1);
    let mut nodes: Vec<_> = circles.flatten().map(|node| NodeId(node.index() as u32)).collect();
    nodes.sort_unstable();
    nodes
}
