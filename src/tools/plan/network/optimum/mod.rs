//! The multi-commodity optimum: the best that any routing could do that splits traffic at will.
//!
//! Each edge has a price, the slope of a smooth form of the objective. Traffic is shifted from dear
//! paths to cheap ones until all that are used cost the same. Any prices prove a lower bound by
//! duality, and any routing an upper one, so the answer is sound wherever the work stops.

#[cfg(test)]
mod tests;

use std::time::Instant;

use super::Progress;
use super::case::{Case, Commodity};
use super::figure::Figure;
use super::graph::{EdgeId, Graph, Rate};
use super::objective::{Goal, Objective};
use super::routing::Tree;

/// Bounds that are within this share of each other are taken for the optimum.
pub const PRECISION: f64 = 1e-4;
/// Sweeps times the pairs and the edges that each looks at. It bounds the time without a clock.
const MAX_WORK: usize = 30_000_000;
const SWEEPS: (usize, usize) = (10, 2_000);
/// The search for how much to shift may be this coarse, as the next sweep takes up the rest.
const SHIFT_PRECISION: f64 = 0.01;
const HALVINGS: usize = 40;

#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// No routing does better.
    pub lower: f64,
    /// One routing does this well.
    pub upper: f64,
    /// The deadline ended the work.
    pub cut_short: bool,
}

impl Bounds {
    pub fn optimum(self) -> Option<f64> {
        (self.upper <= self.lower * (1.0 + PRECISION)).then_some(self.upper)
    }

    /// For the worse of two demand matrices, if each may be routed in its own way.
    pub fn worse(self, other: Self) -> Self {
        Self {
            lower: self.lower.max(other.lower),
            upper: self.upper.max(other.upper),
            cut_short: self.cut_short || other.cut_short,
        }
    }
}

/// The paths of one source, each with its traffic.
type Paths = Vec<(Vec<EdgeId>, Rate)>;

/// None for an objective that is neither the highest utilisation nor a sum over links.
pub fn bounds(case: &Case, goal: Goal, deadline: Option<Instant>, progress: Progress<'_>) -> Option<Bounds> {
    if goal.objective.curve().is_none() && goal.objective != Objective::MaxUtilization {
        return None;
    }
    let (graph, commodities) = (&case.graph, case.commodities());
    let mut paths: Vec<Vec<Paths>> = commodities.iter().map(|one| vec![Vec::new(); one.sources.len()]).collect();
    let work: usize = commodities.iter().map(|one| 4 * one.sources.len() + graph.edges.len()).sum();
    let mut market = Market { graph, goal, loads: vec![0.0; graph.edges.len()], sharpness: 4.0, peak: f64::INFINITY };
    let mut bounds = Bounds { lower: 0.0, upper: f64::INFINITY, cut_short: false };
    for _ in 0..(MAX_WORK / work.max(1)).clamp(SWEEPS.0, SWEEPS.1) {
        for (commodity, paths) in commodities.iter().zip(&mut paths) {
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Some(Bounds { cut_short: true, ..bounds });
            }
            market.balance(commodity, paths);
        }
        let cost = goal.cost(graph, &market.loads);
        market.peak = cost.max(f64::MIN_POSITIVE);
        let (lower, imbalance) = market.proof(&commodities);
        (bounds.lower, bounds.upper) = (bounds.lower.max(lower), bounds.upper.min(cost));
        progress(format_args!("the optimum is between {} and {}", Figure(bounds.lower), Figure(bounds.upper)));
        if bounds.optimum().is_some() {
            break;
        }
        // Once most of the gap is due to the smoothing, there must be less of that.
        if imbalance < 0.3 * (cost - lower) {
            market.sharpness *= 1.5;
        }
    }
    Some(Bounds { lower: bounds.lower.min(bounds.upper), ..bounds })
}

struct Market<'a> {
    graph: &'a Graph,
    goal: Goal,
    loads: Vec<Rate>,
    /// How closely the smooth objective follows the corners of the real one.
    sharpness: f64,
    /// The cost after the last sweep.
    peak: f64,
}

impl Market<'_> {
    /// With `extra` more load.
    fn price(&self, id: EdgeId, extra: Rate) -> f64 {
        let edge = &self.graph.edges[id];
        let (importance, load, capacity) =
            (self.goal.importance(edge), (self.loads[id] + extra).max(0.0), edge.capacity);
        if importance == 0.0 {
            return 0.0;
        }
        let slope = match self.goal.objective.curve() {
            Some(curve) if curve.kinks().next().is_some() => {
                let reach = 0.25 * capacity / self.sharpness;
                let (low, high) = ((load - reach).max(0.0), load + reach);
                (curve.cost(high, capacity) - curve.cost(low, capacity)) / (high - low)
            }
            Some(curve) => curve.slope(load, capacity),
            None => (self.sharpness * (importance * load / capacity / self.peak - 1.0)).min(200.0).exp() / capacity,
        };
        importance * slope
    }

    fn prices(&self) -> Vec<f64> {
        self.graph.edge_ids().map(|edge| self.price(edge, 0.0)).collect()
    }

    fn add(&mut self, path: &[EdgeId], rate: Rate) {
        for &edge in path.iter() {
            self.loads[edge] = (self.loads[edge] + rate).max(0.0);
        }
    }

    /// Moves each source's traffic toward its cheapest path.
    fn balance(&mut self, commodity: &Commodity<'_>, paths: &mut [Paths]) {
        let tree = Tree::toward(self.graph, commodity.target, &self.prices());
        for (&(source, rate), paths) in commodity.sources.iter().zip(paths) {
            let Some(cheapest) = tree.path(self.graph, source) else { continue };
            if paths.is_empty() {
                self.add(&cheapest, rate);
                paths.push((cheapest, rate));
                continue;
            }
            let known = paths.iter().position(|(path, _)| *path == cheapest);
            let mut gathered = known.map_or(0.0, |place| paths.swap_remove(place).1);
            for (path, carried) in paths.iter_mut() {
                let shifted = self.shift(path, &cheapest, *carried);
                *carried -= shifted;
                gathered += shifted;
            }
            paths.push((cheapest, gathered));
            paths.retain(|(_, carried)| *carried > 0.0);
        }
    }

    /// Moves traffic, `most` at most, until the two paths cost the same, and tells how much.
    fn shift(&mut self, from: &[EdgeId], to: &[EdgeId], most: Rate) -> Rate {
        let only = |these: &[EdgeId], those: &[EdgeId]| -> Vec<_> {
            these.iter().copied().filter(|edge| !those.contains(edge)).collect()
        };
        let (from, to) = (only(from, to), only(to, from));
        let cost = |path: &[EdgeId], extra| path.iter().map(|&edge| self.price(edge, extra)).sum::<f64>();
        let pays = |rate: Rate| cost(&to, rate) < cost(&from, -rate);
        if !pays(0.0) {
            return 0.0;
        }
        let (mut low, mut high) = (if pays(most) { most } else { 0.0 }, most);
        for _ in 0..HALVINGS {
            if high - low <= SHIFT_PRECISION * low {
                break;
            }
            let middle = low.midpoint(high);
            *if pays(middle) { &mut low } else { &mut high } = middle;
        }
        self.add(&from, -low);
        self.add(&to, low);
        low
    }

    /// The lower bound that the present prices prove, and how much of the gap to it is due to traffic
    /// that is not yet on its cheapest paths.
    fn proof(&self, commodities: &[Commodity<'_>]) -> (f64, f64) {
        let prices = self.prices();
        let cheapest = |commodity: &Commodity<'_>| {
            let tree = Tree::toward(self.graph, commodity.target, &prices);
            commodity.sources.iter().map(|&(source, rate)| rate * tree.distance(source)).sum::<f64>()
        };
        let least: f64 = commodities.iter().map(cheapest).sum();
        let paid: f64 = prices.iter().zip(&self.loads).map(|(price, load)| price * load).sum();
        let edges = self.graph.edges.iter().zip(&self.loads).zip(&prices);
        let edges = edges.map(|((edge, load), price)| (self.goal.importance(edge), edge.capacity, *load, *price));
        let edges = edges.filter(|(importance, ..)| *importance > 0.0);
        match self.goal.objective.curve() {
            Some(curve) => {
                // Cost less payment is least where the slope equals the price: here, or at a kink.
                let least_net = |(importance, capacity, load, price): (f64, Rate, Rate, f64)| {
                    let loads = curve.kinks().map(|share| share * capacity).chain([load]);
                    loads
                        .map(|load| importance * curve.cost(load, capacity) - price * load)
                        .fold(f64::INFINITY, f64::min)
                };
                (least + edges.map(least_net).sum::<f64>(), paid - least)
            }
            None => {
                let worth: f64 = edges.map(|(importance, capacity, _, price)| price * capacity / importance).sum();
                (least / worth, (paid - least) / worth)
            }
        }
    }
}
