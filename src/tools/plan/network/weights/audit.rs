//! Weights that have been tried on every failure, and the failures that came closest to ruling them out.

use super::Problem;
use super::score::{Scenario, Score};
use crate::tools::plan::network::failure;
use crate::tools::plan::network::graph::Weight;
use crate::tools::plan::network::objective::max_utilization;
use crate::tools::plan::network::routing::Routing;

/// A failure is critical from this share of its limit on, or of the worst one if failures are weighed.
const CRITICAL: f64 = 0.97;

#[derive(Clone)]
pub struct Audit {
    /// By edge.
    pub weights: Vec<Weight>,
    /// Of all scenarios.
    pub score: Score,
    /// The most critical first.
    pub critical: Vec<Scenario>,
}

impl Audit {
    /// None if the deadline came first.
    pub fn of(problem: &Problem<'_>, weights: Vec<Weight>, threads: usize) -> Option<Self> {
        let mut score = Score::default();
        let mut tried = Vec::new();
        for (matrix, case) in problem.cases.iter().enumerate() {
            let routing = Routing::new(case, &weights);
            score = score.and(Score::of(problem, Scenario { matrix, failure: None }, &routing));
            let Some(guard) = problem.guards.get(matrix) else { continue };
            tried.extend(failure::try_all(&routing, threads, Some(problem.settings.deadline), |place, _, failed| {
                let scenario = Scenario { matrix, failure: Some(place) };
                let of_limit = max_utilization(&case.graph, failed.loads()) / guard.limit(place);
                (scenario, Score::of(problem, scenario, failed), of_limit)
            })?);
        }
        let score = tried.iter().fold(score, |score, (_, own, _)| score.and(*own));
        let severity = |&(scenario, own, of_limit): &(Scenario, Score, f64)| {
            let of_worst = own.failed() / score.failed().max(f64::MIN_POSITIVE);
            (scenario, of_limit.max(of_worst) + own.excess)
        };
        let mut critical: Vec<_> = tried.iter().map(severity).filter(|(_, severity)| *severity >= CRITICAL).collect();
        critical.sort_by(|a, b| b.1.total_cmp(&a.1));
        Some(Self { weights, score, critical: critical.into_iter().map(|(scenario, _)| scenario).collect() })
    }
}
