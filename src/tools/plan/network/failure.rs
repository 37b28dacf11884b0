//! Single failures, and what is left after each once routing has converged.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use super::graph::{EdgeId, Graph, NodeId, Rate};
use super::routing::{Routing, Undo};
use super::{Progress, parallel};

/// Figures are rounded to so many digits, so that the order of a sum does not make one of two equal
/// failures the worse.
const DIGITS: f64 = 12.0;
/// For the copies of a routing that a survey's threads work on.
const SURVEY_BYTES: usize = 1 << 30;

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

    pub fn apply(self, routing: &mut Routing<'_>) -> Undo {
        let graph = &routing.case.graph;
        let down = graph.edge_ids().filter(|&edge| self.takes_down(graph, edge));
        let undo = routing.change(&down.map(|edge| (edge, f64::INFINITY)).collect::<Vec<_>>());
        routing.sum_afresh();
        undo
    }

    pub fn node(self) -> Option<NodeId> {
        if let Self::Node(node) = self { Some(node) } else { None }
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

#[derive(Clone, Copy, Debug)]
pub struct Aftermath {
    pub failure: Failure,
    /// The fullest edge, and its utilisation.
    pub fullest: Option<(EdgeId, f64)>,
    /// Traffic between routers that still work, or to prefixes, that no longer arrives.
    pub lost: Rate,
    /// The part of `lost` that is addressed to prefixes.
    pub lost_to_prefixes: Rate,
    pub loops: usize,
}

impl Aftermath {
    /// `routing` has had the failure.
    fn of(routing: &Routing<'_>, failure: Failure) -> Self {
        let graph = &routing.case.graph;
        let utilizations = graph.edge_ids().map(|edge| (edge, routing.loads()[edge] / graph.edges[edge].capacity));
        let fullest = utilizations.filter(|(_, share)| *share > 0.0).max_by(|a, b| a.1.total_cmp(&b.1));
        Self {
            failure,
            fullest: fullest.map(|(edge, share)| (edge, rounded(share))),
            lost: rounded(routing.lost(failure.node())),
            lost_to_prefixes: rounded(routing.lost_to_prefixes(failure.node())),
            loops: routing.anomalies().loops,
        }
    }

    pub fn max_utilization(&self) -> f64 {
        self.fullest.map_or(0.0, |(_, utilization)| utilization)
    }
}

pub fn rounded(figure: f64) -> f64 {
    let scale = 10_f64.powf(DIGITS - 1.0 - figure.log10().floor());
    if scale.is_normal() { (figure * scale).round() / scale } else { figure }
}

/// Every failure's aftermath, found on all cores. None if the deadline came first.
pub fn survey(routing: &Routing<'_>, deadline: Option<Instant>, progress: Progress<'_>) -> Option<Vec<Aftermath>> {
    try_all(routing, parallel::cores(), deadline, |place, failure, failed| {
        progress(format_args!("trying failure {}", place + 1));
        Aftermath::of(failed, failure)
    })
}

/// What `look` makes of the routing after each failure, in the order of [`Failure::all`]. It is also told
/// the failure's place there. None if the deadline came first.
pub fn try_all<T: Send>(
    routing: &Routing<'_>,
    threads: usize,
    deadline: Option<Instant>,
    look: impl Fn(usize, Failure, &Routing<'_>) -> T + Sync,
) -> Option<Vec<T>> {
    let failures = Failure::all(&routing.case.graph);
    let threads = threads.min(SURVEY_BYTES / Routing::size(routing.case)).max(1);
    let next = AtomicUsize::new(0);
    let parts = parallel::map(0..threads, |_| {
        let mut routing = routing.clone();
        let mut part = Vec::new();
        while deadline.is_none_or(|deadline| Instant::now() < deadline) {
            let place = next.fetch_add(1, Ordering::Relaxed);
            let Some(&failure) = failures.get(place) else { break };
            let undo = failure.apply(&mut routing);
            part.push((place, look(place, failure, &routing)));
            routing.undo(undo);
        }
        part
    });
    let mut seen: Vec<_> = parts.into_iter().flatten().collect();
    seen.sort_unstable_by_key(|(place, _)| *place);
    (seen.len() == failures.len()).then(|| seen.into_iter().map(|(_, result)| result).collect())
}
