//! What the IGP and BGP together do with the traffic under a set of weights.

mod flow;
mod forwarding;
mod ibgp;
#[cfg(test)]
mod tests;
mod tree;

use std::collections::BTreeMap;
use std::mem::replace;

use anyhow::ensure;
use flow::Flow;
pub use forwarding::{Anomalies, Forwarding, MAX_EXITS_PER_PREFIX};
pub use ibgp::{Ibgp, MAX_REFLECTORS, Reflector};
pub use tree::Tree;

use super::case::{Aggregate, Case, Demand, Target};
use super::graph::{EdgeId, NodeId, Rate, Weight};

/// Keeps the paths and the flow toward each target, so that a change reroutes only what it touches.
pub struct Routing<'a> {
    pub case: &'a Case,
    /// By edge: its weight, or infinity while it is down.
    lengths: Vec<f64>,
    /// The nodes that traffic or an iBGP session is addressed to. Only their trees are kept.
    roots: Vec<NodeId>,
    trees: Vec<Tree>,
    destinations: Vec<(NodeId, Vec<(NodeId, Rate)>)>,
    /// One for each destination, then one for each aggregate.
    flows: Vec<(Flow, Anomalies)>,
    loads: Vec<Rate>,
}

/// What a change replaced.
pub struct Undo {
    lengths: Vec<(EdgeId, f64)>,
    trees: Vec<(NodeId, Tree)>,
    flows: Vec<(usize, (Flow, Anomalies))>,
    loads: Vec<Rate>,
}

impl<'a> Routing<'a> {
    pub fn new(case: &'a Case, weights: &[Weight]) -> Self {
        let (graph, destinations) = (&case.graph, case.by_destination());
        let lengths: Vec<_> = weights.iter().copied().map(f64::from).collect();
        let borders = graph.edges.iter().filter(|edge| edge.to.is_none()).map(|exit| exit.from);
        let mut roots: Vec<_> = destinations.iter().map(|(node, _)| *node).chain(borders).collect();
        roots.extend(case.ibgp.reflectors());
        roots.sort_unstable();
        roots.dedup();
        let mut trees = vec![Tree::default(); graph.nodes.len()];
        for &root in roots.iter() {
            trees[root] = Tree::toward(graph, Target::Node(root), &lengths);
        }
        let count = destinations.len() + case.aggregates.len();
        let mut routing = Self { case, lengths, roots, trees, destinations, flows: Vec::new(), loads: Vec::new() };
        routing.flows = (0..count).map(|place| routing.route(place)).collect();
        routing.loads = routing.sum();
        routing
    }

    /// By edge.
    pub fn loads(&self) -> &[Rate] {
        &self.loads
    }

    pub fn lengths(&self) -> &[f64] {
        &self.lengths
    }

    pub fn roots(&self) -> &[NodeId] {
        &self.roots
    }

    /// `root` is one of [`Self::roots`].
    pub fn tree(&self, root: NodeId) -> &Tree {
        &self.trees[root]
    }

    pub fn forwarding<'e>(&'e self, exits: &'e [EdgeId]) -> Forwarding<'e> {
        Forwarding::new(self.case, exits, &self.lengths, &self.trees)
    }

    pub fn anomalies(&self) -> Anomalies {
        self.flows[self.destinations.len()..].iter().fold(Anomalies::default(), |sum, (_, some)| sum + *some)
    }

    /// The traffic that does not arrive, apart from that from and to a router that has `failed`.
    pub fn lost(&self, failed: Option<NodeId>) -> Rate {
        let is_spared = |place: &usize| self.destinations.get(*place).is_none_or(|(to, _)| Some(*to) != failed);
        let dropped = (0..self.flows.len()).filter(is_spared).flat_map(|place| &self.flows[place].0.dropped);
        dropped.filter(|(node, _)| Some(*node) != failed).fold(0.0, |sum, (_, rate)| sum + rate)
    }

    /// Gives some edges new lengths.
    pub fn change(&mut self, changes: &[(EdgeId, f64)]) -> Undo {
        let graph = &self.case.graph;
        let mut stale = vec![false; graph.nodes.len()];
        let mut lengths = Vec::with_capacity(changes.len());
        for &(id, after) in changes {
            let (edge, before) = (&graph.edges[id], replace(&mut self.lengths[id], after));
            lengths.push((id, before));
            match edge.to {
                Some(to) => {
                    for &root in &self.roots {
                        stale[root] |= self.trees[root].depends_on((edge.from, to), before, after);
                    }
                }
                None => stale[edge.from] = true,
            }
        }
        let (mut trees, changed) = (Vec::new(), Vec::from_iter(changes.iter().map(|(edge, _)| *edge)));
        for &root in self.roots.iter().filter(|&&root| stale[root]) {
            let tree = self.trees[root].repaired(graph, &self.lengths, &changed);
            trees.push((root, replace(&mut self.trees[root], tree)));
        }
        // A weight cannot cut a reflector off, but a failure can.
        let is_cut = changes.iter().chain(&lengths).any(|(_, length)| length.is_infinite());
        let is_moved = |aggregate: &Aggregate| {
            is_cut || aggregate.exits.iter().chain(&aggregate.backup_exits).any(|&exit| stale[graph.edges[exit].from])
        };
        let moved = self.destinations.iter().map(|(to, _)| stale[*to]).chain(self.case.aggregates.iter().map(is_moved));
        let fresh: Vec<_> =
            moved.enumerate().filter(|(_, moved)| *moved).map(|(place, _)| (place, self.route(place))).collect();
        let flows = fresh.into_iter().map(|(place, flow)| (place, replace(&mut self.flows[place], flow))).collect();
        let loads = self.sum();
        Undo { lengths, trees, flows, loads: replace(&mut self.loads, loads) }
    }

    /// Takes back the latest change.
    pub fn undo(&mut self, undo: Undo) {
        for (edge, length) in undo.lengths.into_iter().rev() {
            self.lengths[edge] = length;
        }
        for (root, tree) in undo.trees {
            self.trees[root] = tree;
        }
        for (place, flow) in undo.flows {
            self.flows[place] = flow;
        }
        self.loads = undo.loads;
    }

    /// Summed afresh, so that no rounding error builds up over a long search.
    fn sum(&self) -> Vec<Rate> {
        let mut loads = vec![0.0; self.lengths.len()];
        for (flow, _) in &self.flows {
            flow.add_to(&mut loads);
        }
        loads
    }

    fn route(&self, place: usize) -> (Flow, Anomalies) {
        if let Some((to, sources)) = self.destinations.get(place) {
            let flow = self.trees[*to].carry(&self.case.graph, &self.lengths, Target::Node(*to), sources);
            return (flow, Anomalies::default());
        }
        let aggregate = &self.case.aggregates[place - self.destinations.len()];
        let forwarding = self.forwarding(&aggregate.exits);
        let (routed, stranded): (Vec<_>, Vec<_>) =
            aggregate.sources.iter().partition(|(node, _)| forwarding.has_route(*node));
        let (mut flow, mut anomalies) = (forwarding.carry(&routed), forwarding.anomalies());
        if !stranded.is_empty() {
            let backup = self.forwarding(&aggregate.backup_exits);
            let rest = backup.carry(&stranded);
            flow.loads.extend(rest.loads);
            flow.dropped.extend(rest.dropped);
            anomalies = anomalies + backup.anomalies();
        }
        (flow, anomalies)
    }

    /// The case as one sees it who knows nothing of BGP: a matrix between routers, in which traffic for
    /// prefixes is addressed to the border router where it leaves now.
    pub fn frozen(&self) -> anyhow::Result<Case> {
        let Case { graph, demands, priorities, .. } = self.case;
        ensure!(self.lost(None) == 0.0, "some traffic reaches no exit under these weights: see `plan evaluate`");
        let mut matrix: BTreeMap<(NodeId, NodeId), Rate> = BTreeMap::new();
        for aggregate in &self.case.aggregates {
            let forwarding = self.forwarding(&aggregate.exits);
            for &source in &aggregate.sources {
                let loads = forwarding.carry(&[source]).loads;
                for (exit, rate) in loads.into_iter().filter(|(edge, _)| graph.edges[*edge].to.is_none()) {
                    *matrix.entry((source.0, graph.edges[exit].from)).or_default() += rate;
                }
            }
        }
        let leaving = matrix.into_iter().map(|((from, to), rate)| Demand {
            label: format!("prefixes:{}:{}", graph.name(from), graph.name(to)),
            from,
            to,
            rate,
        });
        let demands = demands.iter().cloned().chain(leaving).collect();
        Ok(Case { priorities: priorities.clone(), ..Case::new(graph.clone(), demands) })
    }
}
