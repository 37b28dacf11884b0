//! What a spread of load over links costs (Balon, 4.3). Every cost is convex in a link's load.

use crate::base::units::BitRate;
use crate::config::Objective;

/// Fortz and Thorup's cost of a further bit, each from a utilisation upward.
const FORTZ_SLOPES: [(f64, f64); 6] =
    [(0.0, 1.0), (1.0 / 3.0, 3.0), (2.0 / 3.0, 10.0), (0.9, 70.0), (1.0, 500.0), (1.1, 5_000.0)];
/// Queueing delay has a pole at full load. From this utilisation on it follows its tangent, so that
/// overloads can still be compared.
pub const DELAY_KNEE: f64 = 0.99;

/// A link's load against its capacity.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fill {
    pub load: BitRate,
    pub capacity: BitRate,
}

impl Fill {
    /// Over 1 for an overloaded link, and finite even for one without capacity.
    pub fn utilization(self) -> f64 {
        self.part(self.load.0)
    }

    /// The utilisation that `rate` accounts for.
    pub fn part(self, rate: f64) -> f64 {
        rate / self.divisor()
    }

    /// With `rate` more load, or less if it is negative.
    pub fn plus(self, rate: f64) -> Self {
        Self { load: BitRate(self.load.0 + rate), ..self }
    }

    fn divisor(self) -> f64 {
        self.capacity.0.max(1.0)
    }
}

/// The cost of one link, for the objectives that are sums over links (Balon, tables 4.3 and 5.1).
///
/// Load and capacity may be in any one unit, as the planners compute in that of their files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Curve {
    Fortz,
    NonLinearFortz,
    MeanDelay,
    WeightedMeanDelay,
    InverseCapacity,
    MinHop,
}

impl Curve {
    pub fn cost(self, load: f64, capacity: f64) -> f64 {
        let utilization = load / capacity;
        match self {
            Self::Fortz => fortz(utilization) * capacity,
            Self::NonLinearFortz => queue_length(utilization) * capacity,
            Self::MeanDelay => (1.0 + queue_length(utilization)) / capacity,
            Self::WeightedMeanDelay => queue_length(utilization),
            Self::InverseCapacity => utilization,
            Self::MinHop => load,
        }
    }

    /// The derivative of the cost by load.
    pub fn slope(self, load: f64, capacity: f64) -> f64 {
        let utilization = load / capacity;
        match self {
            Self::Fortz => FORTZ_SLOPES.iter().rfind(|(from, _)| utilization >= *from).map_or(1.0, |(_, slope)| *slope),
            Self::NonLinearFortz => queue_slope(utilization),
            Self::MeanDelay => queue_slope(utilization) / (capacity * capacity),
            Self::WeightedMeanDelay => queue_slope(utilization) / capacity,
            Self::InverseCapacity => 1.0 / capacity,
            Self::MinHop => 1.0,
        }
    }

    /// The utilisations at which the slope jumps.
    pub fn kinks(self) -> impl Iterator<Item = f64> {
        FORTZ_SLOPES.into_iter().filter(move |_| self == Self::Fortz).map(|(from, _)| from)
    }
}

impl Objective {
    /// The figure to minimise. Its unit depends on the objective.
    pub fn cost(self, links: impl IntoIterator<Item = Fill>) -> f64 {
        let links = links.into_iter();
        match self.curve() {
            Some(curve) => links.map(|link| curve.cost(link.load.0, link.divisor())).sum(),
            None => links.map(Fill::utilization).fold(0.0, f64::max),
        }
    }

    /// Rises with load, so that moving a little traffic to a link of lower pressure lowers the cost
    /// of the two. For the objectives that are sums, it is the derivative by load.
    pub fn pressure(self, link: Fill) -> f64 {
        self.curve().map_or_else(|| link.utilization(), |curve| curve.slope(link.load.0, link.divisor()))
    }

    fn curve(self) -> Option<Curve> {
        match self {
            Self::MaxUtilization => None,
            Self::Fortz => Some(Curve::Fortz),
            // The daemon cares for the mean over packets, not over links.
            Self::MeanDelay => Some(Curve::WeightedMeanDelay),
        }
    }
}

fn fortz(utilization: f64) -> f64 {
    let mut cost = 0.0;
    let mut previous = 0.0;
    for (from, slope) in FORTZ_SLOPES {
        cost += (slope - previous) * (utilization - from).max(0.0);
        previous = slope;
    }
    cost
}

/// By Little's law, the sum of these is proportional to the mean delay of a packet: Balon's WMeanDelay.
fn queue_length(utilization: f64) -> f64 {
    let curved = utilization.min(DELAY_KNEE);
    curved / (1.0 - curved) + (utilization - curved) * queue_slope(curved)
}

fn queue_slope(utilization: f64) -> f64 {
    (1.0 - utilization.min(DELAY_KNEE)).powi(-2)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(load: f64) -> Fill {
        Fill { load: BitRate(load), capacity: BitRate(900.0) }
    }

    #[test]
    fn costs_match_values_worked_from_the_formulas() {
        let links = [fill(450.0), fill(810.0)];
        assert_eq!(Objective::MaxUtilization.cost(links), 0.9);
        assert!((Objective::Fortz.cost(links) - (750.0 + 3_300.0)).abs() < 1e-6);
        assert!((Objective::MeanDelay.cost(links) - (1.0 + 9.0)).abs() < 1e-9);
    }

    #[test]
    fn pressure_is_the_slope_of_a_summed_cost_also_in_overload() {
        for objective in [Objective::Fortz, Objective::MeanDelay] {
            for load in [10.0, 400.0, 700.0, 850.0, 950.0, 2_000.0] {
                let slope = (objective.cost([fill(load + 1e-3)]) - objective.cost([fill(load)])) / 1e-3;
                assert!((slope / objective.pressure(fill(load)) - 1.0).abs() < 1e-3, "{objective} at {load}");
            }
        }
    }

    #[test]
    fn every_curve_has_its_formula_and_its_slope_also_below_a_capacity_of_one() {
        for (curve, cost) in [
            (Curve::Fortz, 0.5 * (1.0 / 3.0 + 3.0 * (0.6 - 1.0 / 3.0))),
            (Curve::NonLinearFortz, 0.3 / 0.4),
            (Curve::MeanDelay, 1.0 / 0.2),
            (Curve::WeightedMeanDelay, 0.3 / 0.2),
            (Curve::InverseCapacity, 0.6),
            (Curve::MinHop, 0.3),
        ] {
            assert!((curve.cost(0.3, 0.5) - cost).abs() < 1e-12, "{curve:?}");
            for load in [0.1, 0.3, 0.48, 0.9] {
                let slope = (curve.cost(load + 1e-7, 0.5) - curve.cost(load, 0.5)) / 1e-7;
                assert!((slope / curve.slope(load, 0.5) - 1.0).abs() < 1e-3, "{curve:?} at {load}");
            }
        }
    }
}
