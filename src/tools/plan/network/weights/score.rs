//! How good a set of weights is.

use super::Problem;
use crate::tools::plan::network::objective::{Goal, Objective};
use crate::tools::plan::network::routing::Routing;

/// The highest utilisation says nothing of most moves, so the search follows norms of all. The broad one
/// makes room everywhere, and the sharp one looks at little but the fullest links.
const BROAD: i32 = 8;
const SHARP: i32 = 48;
/// Scores that differ by less differ only by the order of their sums.
const ROUNDING: f64 = 1e-10;

/// One demand matrix, with one failure or with none. Both are places in their lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scenario {
    pub matrix: usize,
    pub failure: Option<usize>,
}

/// How a walk weighs a score at present.
#[derive(Clone, Copy, Debug)]
pub struct Lens {
    /// The share that each unit of excess adds.
    pub strictness: f64,
    /// From 0 for the broad norm to 1 for the sharp one.
    pub sharpness: f64,
}

/// An objective that is smooth already is its own norms.
#[derive(Clone, Copy, Debug, Default)]
struct Cost {
    objective: f64,
    broad: f64,
    sharp: f64,
}

impl Cost {
    fn of(routing: &Routing<'_>, goal: Goal, weight: f64) -> Self {
        let graph = &routing.case.graph;
        let loads = routing.loads();
        let objective = if weight > 0.0 { weight * goal.cost(graph, loads) } else { 0.0 };
        if objective == 0.0 || !matches!(goal.objective, Objective::MaxUtilization | Objective::Degrande) {
            return Self { objective, broad: objective, sharp: objective };
        }
        let peak = Goal { objective: Objective::MaxUtilization, ..goal }.cost(graph, loads);
        let shares = goal.counted(graph, loads).map(|(importance, load, capacity)| importance * load / capacity / peak);
        Self { objective, broad: objective * norm(shares.clone(), BROAD), sharp: objective * norm(shares, SHARP) }
    }

    /// The norms also see progress in the better of the two.
    fn joined(self, other: Self) -> Self {
        let join = |one: f64, other: f64, power| {
            let high = one.max(other);
            if one.min(other) > 0.0 { high * norm([one / high, other / high].into_iter(), power) } else { high }
        };
        Self {
            objective: self.objective.max(other.objective),
            broad: join(self.broad, other.broad, BROAD),
            sharp: join(self.sharp, other.sharp, SHARP),
        }
    }

    fn worse(self, other: Self) -> Self {
        Self {
            objective: self.objective.max(other.objective),
            broad: self.broad.max(other.broad),
            sharp: self.sharp.max(other.sharp),
        }
    }

    fn smooth(self, sharpness: f64) -> f64 {
        (1.0 - sharpness) * self.broad + sharpness * self.sharp
    }
}

/// `shares` are at most 1, so that no power overflows.
fn norm(shares: impl Iterator<Item = f64>, power: i32) -> f64 {
    // Smaller ones add nothing, and their powers are slow to compute.
    const NEGLIGIBLE: f64 = 0.01;
    let powers = shares.map(|share| share.max(NEGLIGIBLE).powi(power));
    powers.sum::<f64>().powf(1.0 / f64::from(power))
}

/// The score of some scenarios. Adding a further one never makes it better.
#[derive(Clone, Copy, Debug, Default)]
pub struct Score {
    /// Loops, unsettled prefixes and lost traffic, with no failure. No gain in the objective makes up for one.
    pub faults: usize,
    /// How far the failures are from what the guard allows.
    pub excess: f64,
    /// The share that deflections add.
    penalty: f64,
    /// Each is multiplied by its weight.
    normal: Cost,
    failed: Cost,
}

impl Score {
    /// `routing` is that of `scenario`.
    pub fn of(problem: &Problem<'_>, scenario: Scenario, routing: &Routing<'_>) -> Self {
        let settings = &problem.settings;
        let weighted = |weight| Cost::of(routing, settings.goal, weight);
        if let Some(place) = scenario.failure {
            let excess = problem.guards[scenario.matrix].excess(place, routing);
            return Self { excess, failed: weighted(settings.failure_weight), ..Self::default() };
        }
        let anomalies = routing.anomalies();
        let deflections = if settings.allow_same_as { anomalies.deflections_across_as } else { anomalies.deflections };
        Self {
            faults: anomalies.loops + anomalies.unsettled + usize::from(routing.lost_to_prefixes(None) > 0.0),
            penalty: deflections as f64 * settings.deflection_penalty,
            normal: weighted(1.0 - settings.failure_weight),
            ..Self::default()
        }
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            faults: self.faults.max(other.faults),
            excess: self.excess + other.excess,
            penalty: self.penalty.max(other.penalty),
            normal: self.normal.joined(other.normal),
            // Not a norm: that would depend on how many failures are being watched.
            failed: self.failed.worse(other.failed),
        }
    }

    /// The part of the objective that is due to the worst failure.
    pub fn failed(self) -> f64 {
        self.failed.objective
    }

    pub fn objective(self) -> f64 {
        self.normal.objective + self.failed.objective
    }

    /// The objective with the penalty for deflections.
    pub fn value(self) -> f64 {
        self.penalized(self.objective())
    }

    /// What a walk follows: the faults, and then a smooth form of the value with the price of the excess.
    pub fn guide(self, lens: Lens) -> (usize, f64) {
        let smooth = self.normal.smooth(lens.sharpness) + self.failed.smooth(lens.sharpness);
        (self.faults, self.penalized(smooth) * (1.0 + lens.strictness * self.excess))
    }

    fn penalized(self, cost: f64) -> f64 {
        // Deflections must also count where there is no traffic yet.
        if self.penalty == 0.0 { cost } else { cost.max(ROUNDING.powi(4)) * (1.0 + self.penalty) }
    }

    pub fn is_sound(self) -> bool {
        self.faults == 0 && self.excess == 0.0
    }

    /// By fewer faults, by less excess, or by more than `share` of the value.
    pub fn gains_on(self, other: Self, share: f64) -> bool {
        let margin = 1.0 + share + ROUNDING;
        if self.faults != other.faults {
            self.faults < other.faults
        } else if self.excess * margin < other.excess || other.excess * margin < self.excess {
            self.excess < other.excess
        } else {
            self.value() * margin < other.value()
        }
    }

    pub fn is_better_than(self, other: Self) -> bool {
        let lens = Lens { strictness: 0.0, sharpness: 0.5 };
        let is_smoother = self.guide(lens).1 * (1.0 + ROUNDING) < other.guide(lens).1;
        self.gains_on(other, 0.0) || (!other.gains_on(self, 0.0) && is_smoother)
    }
}
