//! Everything that a planner is given: the graph, the traffic and the iBGP layout.

use std::collections::BTreeMap;

use ipnet::IpNet;

use super::graph::{EdgeId, Graph, NodeId, Rate};
use super::routing::Ibgp;

/// RSVP-TE's least important preemption level. The most important is 0.
pub const LOWEST_LEVEL: u8 = 7;

/// Traffic from one router to another.
#[derive(Clone, Debug, PartialEq)]
pub struct Demand {
    pub label: String,
    pub from: NodeId,
    pub to: NodeId,
    pub rate: Rate,
}

/// The prefixes that have the same exits, which routing cannot tell apart (Balon, 6.4.2).
#[derive(Clone, Debug, PartialEq)]
pub struct Aggregate {
    pub prefixes: Vec<IpNet>,
    /// Those whose routes tie on LOCAL_PREF, AS path, origin and MED, in the graph's order.
    pub exits: Vec<EdgeId>,
    /// For a router that has lost its routes by all of `exits`.
    pub backup_exits: Vec<EdgeId>,
    pub sources: Vec<(NodeId, Rate)>,
}

/// Gives a preemption level to the demands that meet each of its conditions.
#[derive(Clone, Debug, PartialEq)]
pub struct Priority {
    pub level: u8,
    /// Sorted.
    pub labels: Option<Vec<String>>,
    pub from: Option<Vec<NodeId>>,
    pub to: Option<Vec<NodeId>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Case {
    pub graph: Graph,
    pub demands: Vec<Demand>,
    pub aggregates: Vec<Aggregate>,
    pub ibgp: Ibgp,
    pub priorities: Vec<Priority>,
}

#[derive(Clone, Copy, Debug)]
pub enum Target<'a> {
    Node(NodeId),
    /// Any of them will do.
    Exits(&'a [EdgeId]),
}

/// All the traffic toward one target.
pub struct Commodity<'a> {
    pub target: Target<'a>,
    pub sources: Vec<(NodeId, Rate)>,
}

impl Demand {
    pub fn uses_the_network(&self) -> bool {
        self.rate > 0.0 && self.from != self.to
    }
}

impl Case {
    /// Without prefixes.
    pub fn new(graph: Graph, demands: Vec<Demand>) -> Self {
        Self {
            ibgp: Ibgp::full_mesh(graph.nodes.len()),
            graph,
            demands,
            aggregates: Vec::new(),
            priorities: Vec::new(),
        }
    }

    /// The demands by destination, with one source for each router that sends to it.
    pub fn by_destination(&self) -> Vec<(NodeId, Vec<(NodeId, Rate)>)> {
        let mut sums: BTreeMap<NodeId, BTreeMap<NodeId, Rate>> = BTreeMap::new();
        for demand in self.demands.iter().filter(|demand| demand.uses_the_network()) {
            *sums.entry(demand.to).or_default().entry(demand.from).or_default() += demand.rate;
        }
        sums.into_iter().map(|(to, sources)| (to, sources.into_iter().collect())).collect()
    }

    /// The traffic as a planner sees it that is free to choose among a prefix's exits.
    pub fn commodities(&self) -> Vec<Commodity<'_>> {
        let inside =
            self.by_destination().into_iter().map(|(to, sources)| Commodity { target: Target::Node(to), sources });
        let leaving = self.aggregates.iter().filter(|aggregate| !aggregate.sources.is_empty());
        let leaving = leaving
            .map(|aggregate| Commodity { target: Target::Exits(&aggregate.exits), sources: aggregate.sources.clone() });
        inside.chain(leaving).collect()
    }

    /// That of the first rule that fits.
    pub fn level(&self, demand: &Demand) -> u8 {
        let fits = |nodes: &Option<Vec<NodeId>>, node| nodes.as_ref().is_none_or(|nodes| nodes.contains(&node));
        let rule = self.priorities.iter().find(|rule| {
            rule.labels.as_ref().is_none_or(|labels| labels.binary_search(&demand.label).is_ok())
                && fits(&rule.from, demand.from)
                && fits(&rule.to, demand.to)
        });
        rule.map_or(LOWEST_LEVEL, |rule| rule.level)
    }
}
