//! Balon's algorithm 5.1: the traffic is cut into equal strata, and each takes the paths that are
//! shortest by the slope of the objective under the load of those before it.

use anyhow::{Context, ensure};

use super::Progress;
use super::case::Case;
use super::graph::{Rate, Weight};
use super::objective::Goal;
use super::routing::Tree;

/// Strata times edges.
const MAX_WEIGHTS: usize = 5_000_000;
/// OSPF's highest metric.
const TOP_METRIC: f64 = 65_535.0;

pub struct Strata {
    /// By stratum, then by edge.
    pub weights: Vec<Vec<f64>>,
    pub loads: Vec<Rate>,
    /// The same in whole numbers, as routers take them, and the loads that those give.
    pub metrics: Vec<Vec<Weight>>,
    pub loads_by_metrics: Vec<Rate>,
}

pub fn route(case: &Case, goal: Goal, count: usize, progress: Progress<'_>) -> anyhow::Result<Strata> {
    let graph = &case.graph;
    let curve = goal.objective.curve().with_context(|| {
        format!(
            "strata need an objective that is a sum over links, which {} is not: use mean-delay, \
             weighted-mean-delay, non-linear-fortz, fortz, inv-cap or min-hop",
            goal.objective
        )
    })?;
    let most = MAX_WEIGHTS / graph.edges.len().max(1);
    ensure!(count <= most, "{count} strata are too many for {} edges: the limit is {most}", graph.edges.len());
    let mut commodities = case.commodities();
    for (_, rate) in commodities.iter_mut().flat_map(|commodity| &mut commodity.sources) {
        *rate /= count as f64;
    }
    let add_stratum = |lengths: &[f64], loads: &mut [Rate]| {
        for commodity in &commodities {
            let tree = Tree::toward(graph, commodity.target, lengths);
            tree.carry(graph, lengths, commodity.target, &commodity.sources).add_to(loads);
        }
    };

    let idle = vec![0.0; graph.edges.len()];
    let mut strata = Strata { weights: Vec::new(), loads: idle.clone(), metrics: Vec::new(), loads_by_metrics: idle };
    for stratum in 1..=count {
        progress(format_args!("stratum {stratum} of {count}"));
        let slopes = graph.edges.iter().zip(&strata.loads).map(|(edge, load)| match goal.importance(edge) {
            0.0 => 0.0,
            importance => importance * curve.slope(*load, edge.capacity),
        });
        let weights: Vec<_> = slopes.collect();
        let metrics = whole(&weights);
        add_stratum(&weights, &mut strata.loads);
        add_stratum(&metrics.iter().copied().map(f64::from).collect::<Vec<_>>(), &mut strata.loads_by_metrics);
        strata.weights.push(weights);
        strata.metrics.push(metrics);
    }
    Ok(strata)
}

fn whole(weights: &[f64]) -> Vec<Weight> {
    let top = weights.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    weights.iter().map(|weight| (weight / top * TOP_METRIC).round().max(1.0) as Weight).collect()
}
