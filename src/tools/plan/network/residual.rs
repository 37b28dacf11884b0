//! How much more could be sent between routers, which is what minimum-interference routing protects.

use petgraph::algo::dinics;
use petgraph::graph::DiGraph;

use super::Progress;
use super::graph::{Graph, Rate};

/// Pairs of routers times edges.
const MAX_WORK: usize = 30_000_000;
/// Flows are found in whole steps, so that rounding cannot keep the search from ending.
const STEPS: f64 = (1u64 << 52) as f64;

pub fn is_affordable(graph: &Graph) -> bool {
    graph.nodes.len().pow(2) * graph.edges.len() <= MAX_WORK
}

/// The sum over all ordered pairs of routers of the maximum flow in the capacity that `loads` leave.
pub fn total_max_flow(graph: &Graph, loads: &[Rate], progress: Progress<'_>) -> Rate {
    let spare = graph.internal().map(|(id, from, to)| (from.0, to.0, (graph.edges[id].capacity - loads[id]).max(0.0)));
    let spare = spare.filter(|(from, to, spare)| from != to && *spare > 0.0);
    let step = spare.clone().map(|(.., spare)| spare).fold(0.0, f64::max) / STEPS;
    let network: DiGraph<(), u128> =
        DiGraph::from_edges(spare.map(|(from, to, spare)| (from, to, (spare / step).round() as u128)));
    let sources =
        network.node_indices().inspect(|from| progress(format_args!("maximum flows from router {}", from.index())));
    let pairs = sources.flat_map(|from| network.node_indices().map(move |to| (from, to)));
    pairs.filter(|(from, to)| from != to).map(|(from, to)| dinics(&network, from, to).0).sum::<u128>() as f64 * step
}
