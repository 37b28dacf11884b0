//! Which weights to try next.
//!
//! A weight drawn blindly mostly changes nothing, or too much. So most moves go just far enough to make
//! or break one tie, between two paths or between two exits.

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use crate::engine::control::Random;
use crate::tools::plan::network::graph::{EdgeId, NodeId, Weight};
use crate::tools::plan::network::routing::Routing;

/// The share of the untargeted moves that are made near a full edge.
const FOCUS: f64 = 0.85;
/// Up to here a blind draw is uniform, which leaves room below the weights of a graph that has only ones.
const SMALL_WEIGHTS: f64 = 20.0;

/// New weights from 1 to `max_weight`, for different edges between routers.
pub fn propose(routing: &Routing<'_>, max_weight: Weight, random: &mut Random) -> Vec<(EdgeId, Weight)> {
    // Most moves follow the traffic between routers on a full edge, if there is any.
    let targeted = match random.random_range(0..9) {
        0..=4 => detour(routing, random),
        5 => split_upstream(routing, random),
        _ => None,
    };
    let changes = targeted.unwrap_or_else(|| untargeted(routing, random));
    changes.into_iter().map(|(edge, length)| (edge, length.round().clamp(1.0, max_weight.into()) as Weight)).collect()
}

fn untargeted(routing: &Routing<'_>, random: &mut Random) -> Vec<(EdgeId, f64)> {
    let graph = &routing.case.graph;
    let internal = graph.edges.partition_point(|edge| edge.to.is_some()) as u32;
    let any = EdgeId(random.random_range(0..internal));
    let edge = if random.random_bool(FOCUS) { near_congestion(routing, random).unwrap_or(any) } else { any };
    // In a failed state the edge may be down.
    let length = Some(routing.lengths()[edge]).filter(|length| length.is_finite());
    let length = length.unwrap_or(graph.edges[edge].weight.into());
    let aimed = match random.random_range(0..10) {
        0..=4 => path_tie(routing, edge, random),
        5 if !routing.case.aggregates.is_empty() => exit_tie(routing, edge, random),
        5 | 6 => {
            let root = routing.roots().choose(random);
            root.and_then(|&root| even_split(routing, graph.edges[edge].from, root, random))
        }
        7 | 8 => Some(vec![(edge, length + step(length, random))]),
        _ => None,
    };
    aimed.unwrap_or_else(|| vec![(edge, random.random_range(1.0..=SMALL_WEIGHTS.max(2.0 * length)))])
}

/// Up or down, by anything from 1 to about half of `length`.
fn step(length: f64, random: &mut Random) -> f64 {
    let size = (1.0 + length / 2.0).powf(random.random());
    if random.random() { size } else { -size }
}

/// The fullest of a third of the edges.
fn full_edge(routing: &Routing<'_>, random: &mut Random) -> Option<EdgeId> {
    let graph = &routing.case.graph;
    let count = graph.edges.len() as u32;
    let sample = (0..count.div_ceil(3)).map(|_| EdgeId(random.random_range(0..count)));
    let utilizations = sample.map(|edge| (edge, routing.loads()[edge] / graph.edges[edge].capacity));
    utilizations.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(edge, _)| edge)
}

/// Some of the traffic on a full edge, followed upstream to a router that has a choice.
struct Trail {
    root: NodeId,
    /// From the full edge back to the one that leaves `node`.
    edges: Vec<EdgeId>,
    node: NodeId,
}

impl Trail {
    fn pick(routing: &Routing<'_>, random: &mut Random) -> Option<Self> {
        let graph = &routing.case.graph;
        let full = full_edge(routing, random)?;
        let share = |root: &NodeId| routing.loads_toward(*root).map_or(0.0, |loads| loads[full]);
        let root = *routing.roots().choose_weighted(random, share).ok()?;
        let loads = routing.loads_toward(root)?;
        let mut trail = Self { root, edges: vec![full], node: graph.edges[full].from };
        // The traffic has no circles, so this ends at a source at the latest.
        while let Ok(&(edge, from)) = graph.incoming(trail.node).choose_weighted(random, |(edge, _)| loads[*edge]) {
            let has_choice = graph.outgoing(trail.node).len() > 2;
            if random.random_bool(if has_choice { 0.45 } else { 0.1 }) {
                break;
            }
            trail.edges.push(edge);
            trail.node = from;
        }
        Some(trail)
    }
}

/// Gives some of the traffic on a full edge a second way, or a better one. Any edge of the old way may
/// rise for that, or any of the new way fall: each choice takes other destinations along.
fn detour(routing: &Routing<'_>, random: &mut Random) -> Option<Vec<(EdgeId, f64)>> {
    let graph = &routing.case.graph;
    let lengths = routing.lengths();
    let trail = Trail::pick(routing, random)?;
    let paths = routing.paths(trail.root);
    let leads_back = |next: NodeId| {
        graph.outgoing(next).iter().any(|&(edge, to)| to == trail.node && paths.is_shortest(next, lengths[edge], to))
    };
    let others = graph.outgoing(trail.node).iter().filter(|(edge, to)| !trail.edges.contains(edge) && !leads_back(*to));
    let &(mut other, mut next) = others.choose(random)?;
    let slack =
        Some(lengths[other] + paths.distance(next) - paths.distance(trail.node)).filter(|slack| slack.is_finite())?;
    let shift = if slack == 0.0 || random.random_bool(0.3) { slack + 1.0 } else { slack };
    while random.random_bool(0.4) {
        let onward = graph.outgoing(next).iter().filter(|&&(edge, to)| paths.is_shortest(next, lengths[edge], to));
        let Some(&hop) = onward.choose(random) else { break };
        (other, next) = hop;
    }
    let used = *trail.edges.choose(random)?;
    let fall = match random.random_range(0..5) {
        0 | 1 => 0.0,
        2 | 3 => shift,
        _ => (shift * random.random::<f64>()).round(),
    };
    let fall = if other == used { 0.0 } else { fall.min(lengths[other] - 1.0) };
    let changes = [(other, lengths[other] - fall), (used, lengths[used] + shift - fall)];
    Some(changes.into_iter().filter(|&(edge, length)| length != lengths[edge]).collect())
}

/// Makes a router upstream of a full edge split that traffic over several ways.
fn split_upstream(routing: &Routing<'_>, random: &mut Random) -> Option<Vec<(EdgeId, f64)>> {
    let trail = Trail::pick(routing, random)?;
    even_split(routing, trail.node, trail.root, random)
}

/// A full edge, or one that shares a router with it.
fn near_congestion(routing: &Routing<'_>, random: &mut Random) -> Option<EdgeId> {
    let graph = &routing.case.graph;
    let full = full_edge(routing, random)?;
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
        let paths = routing.paths(*root);
        let rival =
            others.clone().map(|&(other, next)| lengths[other] + paths.distance(next)).fold(f64::INFINITY, f64::min);
        Some(rival - paths.distance(to)).filter(|tie| tie.is_finite() && *tie >= 0.0 && *root != from)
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
    let [one, other] = exits.sample_array(random)?.map(|exit| routing.paths(graph.edges[exit].from));
    let tie = other.distance(graph.edges[edge].from) - one.distance(graph.edges[edge].to?);
    tie.is_finite().then(|| vec![(edge, tie + f64::from(random.random_range(-1..=1)))])
}

/// Makes `node` split its traffic for `root` over several edges, as Fortz and Thorup's search does.
fn even_split(routing: &Routing<'_>, node: NodeId, root: NodeId, random: &mut Random) -> Option<Vec<(EdgeId, f64)>> {
    let paths = routing.paths(root);
    let count = random.random_range(2..=3);
    let ways =
        routing.case.graph.outgoing(node).sample(random, count).map(|&(edge, next)| (edge, paths.distance(next)));
    let ways: Vec<_> = ways.filter(|(_, rest)| rest.is_finite()).collect();
    let level = ways.iter().map(|(_, rest)| rest + 1.0).fold(paths.distance(node), f64::max);
    (ways.len() > 1 && level.is_finite()).then(|| ways.into_iter().map(|(edge, rest)| (edge, level - rest)).collect())
}
