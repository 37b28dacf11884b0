//! Where each router stands in a drawing.

use rand::{RngExt, SeedableRng};

use crate::engine::control::Random;
use crate::tools::plan::network::graph::{Graph, NodeId};

pub type Point = (f64, f64);

const ROUNDS: usize = 150;

/// Places within `size`, by node. The graph's own are kept as far as leaves the routers apart. If it has
/// none, links act as springs from a start that `seed` draws.
pub fn places(graph: &Graph, size: Point, seed: u64) -> Vec<Point> {
    let mut random = Random::seed_from_u64(seed);
    let room = (size.0 * size.1 / graph.nodes.len() as f64).sqrt();
    let mut places: Vec<_> = graph.nodes.iter().map(|node| (node.place.0, -node.place.1)).collect();
    if places.iter().all(|place| *place == places[0]) {
        places.fill_with(|| (random.random_range(0.0..size.0), random.random_range(0.0..size.1)));
        for round in 0..ROUNDS {
            let mut forces = repulsion(&places, |distance| room * room / distance);
            for (_, from, to) in graph.internal() {
                let (x, y) = (places[to].0 - places[from].0, places[to].1 - places[from].1);
                let pull = x.hypot(y) / room;
                forces[from] = (forces[from].0 + x * pull, forces[from].1 + y * pull);
                forces[to] = (forces[to].0 - x * pull, forces[to].1 - y * pull);
            }
            nudge(&mut places, &forces, room * (1.0 - round as f64 / ROUNDS as f64));
        }
    } else {
        place_the_unknown(graph, &mut places);
    }
    fit(&mut places, size);
    // Routers in one town need a direction to part in.
    for place in places.iter_mut() {
        *place = (place.0 + random.random::<f64>(), place.1 + random.random::<f64>());
    }
    for _ in 0..ROUNDS {
        let forces = repulsion(&places, |distance| (0.8 * room - distance).max(0.0) / 4.0);
        nudge(&mut places, &forces, room / 20.0);
    }
    fit(&mut places, size);
    places
}

/// Published topologies have 0, 0 for routers whose town is not known. Those go beside their neighbours.
fn place_the_unknown(graph: &Graph, places: &mut [Point]) {
    let mut unknown: Vec<_> = graph.node_ids().filter(|&node| places[node] == (0.0, 0.0)).collect();
    if unknown.len() < 2 {
        return;
    }
    for _ in 0..unknown.len() {
        let neighbors =
            |node| graph.outgoing(node).iter().map(|(_, other)| *other).filter(|other| !unknown.contains(other));
        let Some(place) = unknown.iter().position(|&node| neighbors(node).next().is_some()) else { return };
        let (node, count) = (unknown[place], neighbors(unknown[place]).count() as f64);
        let add = |sum: Point, other: NodeId| (sum.0 + places[other].0 / count, sum.1 + places[other].1 / count);
        places[node] = neighbors(node).fold((0.0, 0.0), add);
        unknown.swap_remove(place);
    }
}

fn repulsion(places: &[Point], strength: impl Fn(f64) -> f64) -> Vec<Point> {
    let push = |at: &Point, sum: Point, other: &Point| {
        let (x, y) = (at.0 - other.0, at.1 - other.1);
        let distance = (x * x + y * y).sqrt().max(1e-3);
        let scale = strength(distance) / distance;
        (sum.0 + x * scale, sum.1 + y * scale)
    };
    places.iter().map(|at| places.iter().fold((0.0, 0.0), |sum, other| push(at, sum, other))).collect()
}

fn nudge(places: &mut [Point], forces: &[Point], farthest: f64) {
    for (place, force) in places.iter_mut().zip(forces) {
        let scale = farthest / force.0.hypot(force.1).max(farthest);
        *place = (place.0 + force.0 * scale, place.1 + force.1 * scale);
    }
}

/// Centres the places and scales them to fill `size`, stretching neither way by more than a map would.
fn fit(places: &mut [Point], size: Point) {
    let extent = |axis: fn(&Point) -> f64| {
        let (low, high) =
            places.iter().map(axis).fold((f64::MAX, f64::MIN), |(low, high), at| (low.min(at), high.max(at)));
        (low.midpoint(high), (high - low).max(1e-9))
    };
    let ((middle_x, width), (middle_y, height)) = (extent(|place| place.0), extent(|place| place.1));
    let (across, down) = (size.0 / width, size.1 / height);
    let (across, down) = (across.min(1.6 * down), down.min(1.6 * across));
    for place in places {
        *place = (size.0 / 2.0 + (place.0 - middle_x) * across, size.1 / 2.0 + (place.1 - middle_y) * down);
    }
}
