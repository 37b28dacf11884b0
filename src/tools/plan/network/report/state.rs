//! The main figures of one demand matrix under one set of weights.

use serde::Serialize;

use super::failure::Failure;
use crate::tools::plan::network::failure::Aftermath;
use crate::tools::plan::network::objective::max_utilization;
use crate::tools::plan::network::routing::Routing;

#[derive(Clone, Serialize)]
pub struct State {
    pub objective: f64,
    pub max_utilization: f64,
    deflections: usize,
    loops: usize,
    /// Null if the failures were not tried.
    pub worst_failure: Option<Failure>,
}

impl State {
    /// `survey` is empty if the failures were not tried.
    pub fn of(routing: &Routing<'_>, objective: f64, survey: &[Aftermath]) -> Self {
        let graph = &routing.case.graph;
        let anomalies = routing.anomalies();
        Self {
            objective,
            max_utilization: max_utilization(graph, routing.loads()),
            deflections: anomalies.deflections,
            loops: anomalies.loops,
            worst_failure: Failure::ranked(graph, survey).into_iter().next(),
        }
    }

    /// The highest utilisation after any failure.
    pub fn failed_utilization(&self) -> Option<f64> {
        self.worst_failure.as_ref().map(|failure| failure.max_utilization)
    }

    /// Each figure at its worst in any of `states`, of which there is at least one.
    pub fn worst(states: &[Self]) -> Self {
        let failures = states.iter().filter_map(|state| state.worst_failure.as_ref());
        Self {
            max_utilization: states.iter().map(|state| state.max_utilization).fold(0.0, f64::max),
            worst_failure: failures.rev().max_by(|a, b| a.max_utilization.total_cmp(&b.max_utilization)).cloned(),
            ..states[Self::busiest(states)].clone()
        }
    }

    /// The place of the first with the highest objective.
    pub fn busiest(states: &[Self]) -> usize {
        let places = (0..states.len()).rev();
        places.max_by(|&a, &b| states[a].objective.total_cmp(&states[b].objective)).unwrap_or(0)
    }
}
