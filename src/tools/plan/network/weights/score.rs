//! How good a set of weights is.

use super::Settings;
use crate::tools::plan::network::objective::{Goal, Objective};
use crate::tools::plan::network::routing::Routing;

/// The highest utilisation says nothing of most moves, so the search follows this norm of all.
const NORM: i32 = 24;
/// Scores that differ by less differ only by the order of their sums.
const ROUNDING: f64 = 1e-10;

#[derive(Clone, Copy, Debug)]
pub struct Score {
    /// Loops, unsettled prefixes and lost traffic. No gain in the objective makes up for one.
    pub faults: usize,
    pub objective: f64,
    /// The objective with the penalty for deflections.
    pub value: f64,
    /// A form of `value` that also sees progress elsewhere than on the fullest link.
    pub guide: f64,
}

impl Score {
    pub fn of(routing: &Routing<'_>, settings: &Settings) -> Self {
        let (graph, loads, goal) = (&routing.case.graph, routing.loads(), settings.goal);
        let objective = goal.cost(graph, loads);
        let smooth = match goal.objective {
            Objective::MaxUtilization | Objective::Degrande if objective > 0.0 => {
                let peak = Goal { objective: Objective::MaxUtilization, ..goal }.cost(graph, loads);
                let shares =
                    goal.counted(graph, loads).map(|(importance, load, capacity)| importance * load / capacity / peak);
                objective * shares.map(|share| share.powi(NORM)).sum::<f64>().powf(1.0 / f64::from(NORM))
            }
            _ => objective,
        };
        let anomalies = routing.anomalies();
        let deflections = if settings.allow_same_as { anomalies.deflections_across_as } else { anomalies.deflections };
        // Deflections must also count where there is no traffic yet.
        let penalized = |cost: f64| match deflections as f64 * settings.deflection_penalty {
            0.0 => cost,
            penalty => cost.max(ROUNDING.powi(4)) * (1.0 + penalty),
        };
        let faults = anomalies.loops + anomalies.unsettled + usize::from(routing.lost(None) > 0.0);
        Self { faults, objective, value: penalized(objective), guide: penalized(smooth) }
    }

    /// By fewer faults, or by more than `share` of the value.
    pub fn gains_on(self, other: Self, share: f64) -> bool {
        (self.faults, self.value * (1.0 + share + ROUNDING)) < (other.faults, other.value)
    }

    pub fn is_better_than(self, other: Self) -> bool {
        self.gains_on(other, 0.0) || (!other.gains_on(self, 0.0) && self.guide * (1.0 + ROUNDING) < other.guide)
    }
}
