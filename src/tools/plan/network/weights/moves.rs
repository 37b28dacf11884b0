//! Which weights to try next.
//!
//! A weight drawn blindly mostly changes nothing, or too much. So most moves go just far enough to make
//! or break one tie, between two paths or between two exits.

use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::engine::control::Random;
use crate::tools::plan::network::graph::{EdgeId, NodeId, Weight};
use crate::tools::plan::network::routing::Routing;

/// Up to here a blind draw is uniform, which leaves room below the weights of a graph that has only ones.
const SMALL_WEIGHTS: f64 = 20.0;

/// New weights from 1 to `max_weight`, for different edges between routers. `focus` is the share of
/// moves that are made near a full edge.
pub fn propose(routing: &Routing<'_>, max_weight: Weight, focus: f64, random: &mut Random) -> Vec<(EdgeId, Weight)> {
    let graph = &routing.case.graph;
    let internal = graph.edges.partition_point(|edge| edge.to.is_some()) as u32;
    let any = EdgeId(random.random_range(0..internal));
    let edge = if random.random_bool(focus) { near_congestion(routing, random).unwrap_or(any) } else { any };
    let length = routing.lengths()[edge];
    let aimed = match random.random_range(0..10) {
        0..=4 => path_tie(routing, edge, random),
        5 if !routing.case.aggregates.is_empty() => exit_tie(routing, edge, random),
        5 | 6 => even_split(routing, graph.edges[edge].from, random),
        7 | 8 => Some(vec![(edge, length + step(length, random))]),
        _ => None,
    };
    let changes = aimed.unwrap_or_else(|| vec![(edge, random.random_range(1.0..=SMALL_WEIGHTS.max(2.0 * length)))]);
    changes.into_iter().map(|(edge, length)| (edge, length.round().clamp(1.0, max_weight.into()) as Weight)).collect()
}

/// Up or down, by anything from 1 to about half of `length`.
fn step(length: f64, random: &mut Random) -> f64 {
    let size = (1.0 + length / 2.0).powf(random.random());
    if random.random() { size } else { -size }
}

/// A full edge, or one that shares a router with it.
fn near_congestion(routing: &Routing<'_>, random: &mut Random) -> Option<EdgeId> {
    let graph = &routing.case.graph;
    let utilization = |edge: &EdgeId| routing.loads()[*edge] / graph.edges[*edge].capacity;
    let count = graph.edges.len() as u32;
    let sample = (0..count.div_ceil(3)).map(|_| EdgeId(random.random_range(0..count)));
    let full = sample.max_by(|a, b| utilization(a).total_cmp(&utilization(b)))?;
    let (from, to) = (graph.edges[full].from, graph.edges[full].to);
    let beside = match (random.random_range(0..6), to) {
        (0 | 1, Some(_)) => return Some(full),
        (2, Some(to)) => graph.outgoing(to),
        (3, Some(to)) => graph.incoming(to),
        (4, _) => graph.outgoing(from),
        _ => graph.incoming(from),
    };
    beside.choose(random).map(|(edge, _)| *edge)
}

/// Makes `edge` as good a way to some target as the best other from its router, or just better or worse.
fn path_tie(routing: &Routing<'_>, edge: EdgeId, random: &mut Random) -> Option<Vec<(EdgeId, f64)>> {
    let (graph, lengths) = (&routing.case.graph, routing.lengths());
    let (from, to) = (graph.edges[edge].from, graph.edges[edge].to?);
    let others = graph.outgoing(from).iter().filter(|(other, _)| *other != edge);
    let tie = |root: &NodeId| {
        let tree = routing.tree(*root);
        let rival =
            others.clone().map(|&(other, next)| lengths[other] + tree.distance(next)).fold(f64::INFINITY, f64::min);
        Some(rival - tree.distance(to)).filter(|tie| tie.is_finite() && *tie >= 0.0 && *root != from)
    };
    // The nearest of a few disturbs the other targets least.
    let ties = (0..3).filter_map(|_| tie(routing.roots().choose(random)?));
    let tie = ties.min_by(|a, b| (a - lengths[edge]).abs().total_cmp(&(b - lengths[edge]).abs()))?;
    let is_beside = tie == lengths[edge] || random.random_bool(0.3);
    Some(vec![(edge, tie + if is_beside { *[-1.0, 1.0].choose(random)? } else { 0.0 })])
}

/// Makes one exit, by way of `edge`, as near as another is now, or just nearer or farther.
fn exit_tie(routing: &Routing<'_>, edge: EdgeId, random: &mut Random) -> Option<Vec<(EdgeId, f64)>> {
    let graph = &routing.case.graph;
    let exits = &routing.case.aggregates.choose(random)?.exits;
    let [one, other] = exits.sample_array(random)?.map(|exit| routing.tree(graph.edges[exit].from));
    let tie = other.distance(graph.edges[edge].from) - one.distance(graph.edges[edge].to?);
    tie.is_finite().then(|| vec![(edge, tie + f64::from(random.random_range(-1..=1)))])
}

/// Makes `node` split its traffic for some target over several edges, as Fortz and Thorup's search does.
fn even_split(routing: &Routing<'_>, node: NodeId, random: &mut Random) -> Option<Vec<(EdgeId, f64)>> {
    let tree = routing.tree(*routing.roots().choose(random)?);
    let count = random.random_range(2..=3);
    let ways = routing.case.graph.outgoing(node).sample(random, count).map(|&(edge, next)| (edge, tree.distance(next)));
    let ways: Vec<_> = ways.filter(|(_, rest)| rest.is_finite()).collect();
    let level = ways.iter().map(|(_, rest)| rest + 1.0).fold(tree.distance(node), f64::max);
    (ways.len() > 1).then(|| ways.into_iter().map(|(edge, rest)| (edge, level - rest)).collect())
}
