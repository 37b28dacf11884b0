//! Takes back each change that the result does not need, as every one is work and risk for the operator.

use std::time::Instant;

use super::Problem;
use super::audit::Audit;
use super::watch::Watch;
use crate::tools::plan::network::graph::{EdgeId, Weight};

/// A pass that fails its audit is made again with more failures watched. This bounds the work.
const MAX_PASSES: usize = 40;

/// No pass goes on after `end`. Also tells whether the time was enough.
pub fn tidy(problem: &Problem<'_>, watch: &mut Watch<'_>, best: Audit, end: Instant) -> (Audit, bool) {
    let needed = best.score;
    let is_as_good = |score| !needed.gains_on(score, 0.0);
    let mut kept = best;
    // How many changes a pass may take back before its audit. It halves when an audit fails.
    let mut stride = usize::MAX;
    for pass in 0..MAX_PASSES {
        watch.attempt_all(&kept.weights, |_| true);
        let mut taken_back = 0;
        for edge in problem.changed(&kept.weights) {
            if taken_back == stride || Instant::now() >= end {
                break;
            }
            let mut ways = ways_back(problem, watch.weights(), edge);
            // The first pass keeps to the quick way, which takes back the most.
            if pass == 0 {
                ways.truncate(1);
            }
            taken_back += usize::from(ways.iter().any(|changes| watch.attempt(changes, is_as_good)));
        }
        if taken_back == 0 {
            if pass == 0 {
                continue;
            }
            return (kept, Instant::now() < end);
        }
        let Some(audit) = Audit::of(problem, watch.weights().to_vec(), problem.settings.walks) else {
            return (kept, false);
        };
        if is_as_good(audit.score) {
            kept = audit;
        } else {
            watch.add(&audit.critical);
            stride = taken_back.div_ceil(2);
        }
    }
    (kept, true)
}

/// Ways to give `edge` the file's weight: alone, and then with a changed edge beside it making up for
/// that, so that a tie between paths holds.
fn ways_back(problem: &Problem<'_>, weights: &[Weight], edge: EdgeId) -> Vec<Vec<(EdgeId, Weight)>> {
    let graph = problem.graph();
    let original = |edge: EdgeId| graph.edges[edge].weight;
    let rise = i64::from(original(edge)) - i64::from(weights[edge]);
    let Some(to) = graph.edges[edge].to.filter(|_| rise != 0) else { return Vec::new() };
    let from = graph.edges[edge].from;
    let rivals = graph.outgoing(from).iter().chain(graph.incoming(to)).map(|&(other, _)| (other, rise));
    let in_line = graph.incoming(from).iter().chain(graph.outgoing(to)).map(|&(other, _)| (other, -rise));
    let pairs = rivals.chain(in_line).filter_map(|(other, shift)| {
        let weight = Weight::try_from(i64::from(weights[other]) + shift).ok()?;
        let is_allowed = (1..=problem.settings.max_weight).contains(&weight);
        let is_changed = other != edge && weights[other] != original(other);
        (is_allowed && is_changed).then(|| vec![(edge, original(edge)), (other, weight)])
    });
    std::iter::once(vec![(edge, original(edge))]).chain(pairs).collect()
}
