//! What the IGP and BGP together do with the traffic under a set of weights.

mod destination;
mod flow;
mod forwarding;
mod ibgp;
mod paths;
#[cfg(test)]
mod tests;
mod tree;

use std::collections::BTreeMap;
use std::mem::replace;

use anyhow::ensure;
use destination::{Destination, Pending};
use flow::Flow;
pub use forwarding::{Anomalies, Forwarding, MAX_EXITS_PER_PREFIX};
pub use ibgp::{Ibgp, MAX_REFLECTORS, Reflector};
pub use paths::Paths;
use paths::{Altered, Repair};
pub use tree::Tree;

use super::case::{Aggregate, Case, Demand};
use super::graph::{EdgeId, NodeId, Rate, Weight};

/// Keeps the paths and the flow toward each target, so that a change reroutes only what it touches.
#[derive(Clone)]
pub struct Routing<'a> {
    pub case: &'a Case,
    /// By edge: its weight, or infinity while it is down.
    lengths: Vec<f64>,
    /// The nodes that traffic or an iBGP session is addressed to.
    roots: Vec<NodeId>,
    /// Both are by node, and are kept only for the roots.
    paths: Vec<Paths>,
    destinations: Vec<Option<Destination>>,
    /// By aggregate.
    flows: Vec<(Flow, Anomalies)>,
    loads: Vec<Rate>,
    repair: Repair,
    pending: Pending,
}

/// What a change replaced, in that order.
#[derive(Default)]
pub struct Undo {
    lengths: Vec<(EdgeId, f64)>,
    /// Each of these two starts with the root that it belongs to.
    distances: Vec<(NodeId, NodeId, f64)>,
    shares: Vec<(NodeId, EdgeId, Rate)>,
    flows: Vec<(usize, (Flow, Anomalies))>,
    loads: Vec<Rate>,
}

impl Undo {
    /// If not, the loads and the anomalies are as they were.
    pub fn moved_traffic(&self) -> bool {
        !self.shares.is_empty() || !self.flows.is_empty()
    }
}

impl<'a> Routing<'a> {
    pub fn new(case: &'a Case, weights: &[Weight]) -> Self {
        let graph = &case.graph;
        let demands = case.by_destination();
        let lengths: Vec<_> = weights.iter().copied().map(f64::from).collect();
        let borders = graph.edges.iter().filter(|edge| edge.to.is_none()).map(|exit| exit.from);
        let mut roots: Vec<_> = demands.iter().map(|(node, _)| *node).chain(borders).collect();
        roots.extend(case.ibgp.reflectors());
        roots.sort_unstable();
        roots.dedup();
        let mut paths = vec![Paths::default(); graph.nodes.len()];
        for &root in &roots {
            paths[root] = Paths::toward(graph, root, &lengths);
        }
        let nodes: Vec<_> = graph.node_ids().collect();
        let mut pending = Pending::new(graph);
        let mut destinations = vec![None; nodes.len()];
        for (node, sources) in demands {
            let destination = destinations[node].insert(Destination::new(graph, node, &sources));
            destination.reroute(graph, &lengths, &paths[node], &nodes, &mut pending, |_, _, _| ());
        }
        let mut routing = Self {
            case,
            roots,
            paths,
            destinations,
            flows: Vec::new(),
            loads: vec![0.0; lengths.len()],
            lengths,
            repair: Repair::default(),
            pending,
        };
        routing.flows = case.aggregates.iter().map(|aggregate| routing.route(aggregate)).collect();
        routing.sum_afresh();
        routing
    }

    /// About how many bytes one for `case` takes.
    pub fn size(case: &Case) -> usize {
        let nodes = case.graph.nodes.len();
        let inside = nodes * (2 * nodes + case.graph.edges.len()) * size_of::<Rate>();
        inside + case.aggregates.len() * 2 * nodes * size_of::<(EdgeId, Rate)>()
    }

    /// By edge.
    pub fn loads(&self) -> &[Rate] {
        &self.loads
    }

    /// By edge: the traffic between routers that is addressed to `root`, if there is any.
    pub fn loads_toward(&self, root: NodeId) -> Option<&[Rate]> {
        self.destinations[root].as_ref().map(|destination| &destination.loads[..])
    }

    pub fn lengths(&self) -> &[f64] {
        &self.lengths
    }

    pub fn roots(&self) -> &[NodeId] {
        &self.roots
    }

    /// `root` is one of [`Self::roots`].
    pub fn paths(&self, root: NodeId) -> &Paths {
        &self.paths[root]
    }

    pub fn forwarding<'e>(&'e self, exits: &'e [EdgeId]) -> Forwarding<'e> {
        Forwarding::new(self.case, exits, &self.lengths, &self.paths)
    }

    pub fn anomalies(&self) -> Anomalies {
        self.flows.iter().fold(Anomalies::default(), |sum, (_, some)| sum + *some)
    }

    /// The traffic that does not arrive, apart from that from and to a router that has `failed`.
    pub fn lost(&self, failed: Option<NodeId>) -> Rate {
        let spared = self.destinations.iter().flatten().filter(|destination| Some(destination.node) != failed);
        let cut_off = spared.map(|one| one.cut_off(&self.case.graph, &self.paths[one.node], failed));
        cut_off.fold(self.lost_to_prefixes(failed), |sum, rate| sum + rate)
    }

    /// The only part of [`Self::lost`] that weights can change.
    pub fn lost_to_prefixes(&self, failed: Option<NodeId>) -> Rate {
        let dropped = self.flows.iter().flat_map(|(flow, _)| &flow.dropped);
        dropped.filter(|(node, _)| Some(*node) != failed).fold(0.0, |sum, (_, rate)| sum + rate)
    }

    /// Gives some edges new lengths. The loads follow by differences, so each change leaves a rounding
    /// error in them until [`Self::sum_afresh`].
    pub fn change(&mut self, changes: &[(EdgeId, f64)]) -> Undo {
        let graph = &self.case.graph;
        let mut undo = Undo { loads: self.loads.clone(), ..Undo::default() };
        let mut stale = vec![false; graph.nodes.len()];
        let mut altered = Vec::with_capacity(changes.len());
        for &(id, after) in changes {
            let before = replace(&mut self.lengths[id], after);
            undo.lengths.push((id, before));
            let from = graph.edges[id].from;
            match graph.edges[id].to {
                Some(to) => altered.push(Altered { from, to, before, after }),
                None => stale[from] = true,
            }
        }
        for &root in &self.roots {
            if !self.paths[root].repair(graph, &self.lengths, &altered, &mut self.repair) {
                continue;
            }
            stale[root] = true;
            undo.distances.extend(self.repair.replaced.iter().map(|&(node, distance)| (root, node, distance)));
            let Some(destination) = &mut self.destinations[root] else { continue };
            let changed = |edge, before, after: Rate| {
                undo.shares.push((root, edge, before));
                self.loads[edge] = (self.loads[edge] + (after - before)).max(0.0);
            };
            let touched = &self.repair.touched;
            destination.reroute(graph, &self.lengths, &self.paths[root], touched, &mut self.pending, changed);
        }
        // A weight cannot cut a reflector off, but a failure can.
        let is_cut = changes.iter().chain(&undo.lengths).any(|(_, length)| length.is_infinite());
        for (place, aggregate) in self.case.aggregates.iter().enumerate() {
            let mut exits = aggregate.exits.iter().chain(&aggregate.backup_exits);
            if is_cut || exits.any(|&exit| stale[graph.edges[exit].from]) {
                let fresh = self.route(aggregate);
                fresh.0.add_to(&mut self.loads);
                let old = replace(&mut self.flows[place], fresh);
                old.0.take_from(&mut self.loads);
                undo.flows.push((place, old));
            }
        }
        undo
    }

    /// Takes back the latest change.
    pub fn undo(&mut self, undo: Undo) {
        for (edge, length) in undo.lengths.into_iter().rev() {
            self.lengths[edge] = length;
        }
        for (root, node, distance) in undo.distances.into_iter().rev() {
            self.paths[root].restore(node, distance);
        }
        for (root, edge, load) in undo.shares.into_iter().rev() {
            if let Some(destination) = &mut self.destinations[root] {
                destination.loads[edge] = load;
            }
        }
        for (place, flow) in undo.flows {
            self.flows[place] = flow;
        }
        self.loads = undo.loads;
    }

    /// Makes the loads exactly those of a new routing with these lengths.
    pub fn sum_afresh(&mut self) {
        self.loads.fill(0.0);
        for destination in self.destinations.iter().flatten() {
            for (sum, load) in self.loads.iter_mut().zip(&destination.loads) {
                *sum += load;
            }
        }
        for (flow, _) in &self.flows {
            flow.add_to(&mut self.loads);
        }
    }

    fn route(&self, aggregate: &Aggregate) -> (Flow, Anomalies) {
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
