//! Single failures, and what is left after each once routing has converged.

use std::collections::{HashMap, VecDeque};

use super::Progress;
use super::graph::{EdgeId, Graph, NodeId, Rate};
use super::routing::Routing;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// Both directions go down together.
    Link(EdgeId, Option<EdgeId>),
    Exit(EdgeId),
    Node(NodeId),
}

impl Failure {
    /// Of parallel edges, the first in one direction and the first in the other are one link, and so on.
    pub fn all(graph: &Graph) -> Vec<Self> {
        let mut failures = Vec::new();
        let mut one_way: HashMap<(NodeId, NodeId), VecDeque<(usize, EdgeId)>> = HashMap::new();
        for (edge, from, to) in graph.internal() {
            if let Some((place, opposite)) = one_way.get_mut(&(to, from)).and_then(VecDeque::pop_front) {
                failures[place] = Self::Link(opposite, Some(edge));
            } else {
                one_way.entry((from, to)).or_default().push_back((failures.len(), edge));
                failures.push(Self::Link(edge, None));
            }
        }
        failures.extend(graph.edge_ids().filter(|&edge| graph.edges[edge].to.is_none()).map(Self::Exit));
        failures.extend(graph.node_ids().map(Self::Node));
        failures
    }

    pub fn takes_down(self, graph: &Graph, edge: EdgeId) -> bool {
        match self {
            Self::Link(one, other) => edge == one || Some(edge) == other,
            Self::Exit(exit) => edge == exit,
            Self::Node(node) => graph.edges[edge].from == node || graph.edges[edge].to == Some(node),
        }
    }

    pub fn kind(self) -> &'static str {
        match self {
            Self::Link(..) => "link",
            Self::Exit(_) => "exit",
            Self::Node(_) => "node",
        }
    }

    /// A link goes by the label of its first edge.
    pub fn name(self, graph: &Graph) -> &str {
        match self {
            Self::Link(edge, _) | Self::Exit(edge) => &graph.edges[edge].label,
            Self::Node(node) => graph.name(node),
        }
    }
}

pub struct Aftermath {
    pub failure: Failure,
    /// The fullest edge, and its utilisation.
    pub fullest: Option<(EdgeId, f64)>,
    /// Traffic between routers that still work, or to prefixes, that no longer arrives.
    pub lost: Rate,
    pub loops: usize,
}

/// Tries each failure in turn, and leaves `routing` as it was.
pub fn survey(routing: &mut Routing<'_>, progress: Progress<'_>) -> Vec<Aftermath> {
    let graph = &routing.case.graph;
    let failures = Failure::all(graph);
    let mut aftermaths = Vec::new();
    for &failure in &failures {
        progress(format_args!("failure {} of {}", aftermaths.len() + 1, failures.len()));
        let down = graph.edge_ids().filter(|&edge| failure.takes_down(graph, edge));
        let undo = routing.change(&down.map(|edge| (edge, f64::INFINITY)).collect::<Vec<_>>());
        let utilizations = graph.edge_ids().map(|edge| (edge, routing.loads()[edge] / graph.edges[edge].capacity));
        aftermaths.push(Aftermath {
            failure,
            fullest: utilizations.filter(|(_, share)| *share > 0.0).max_by(|a, b| a.1.total_cmp(&b.1)),
            lost: routing.lost(if let Failure::Node(node) = failure { Some(node) } else { None }),
            loops: routing.anomalies().loops,
        });
        routing.undo(undo);
    }
    aftermaths
}
