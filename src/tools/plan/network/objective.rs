//! What a loading of the whole network costs: the objectives of Balon's tables 4.3 and 5.1.

use super::graph::{Edge, Graph, Rate};
use super::{Progress, residual};
use crate::base::input::values::keywords;
use crate::engine::control::balance::objective::Curve;

/// The parameters of Balon's simulations (4.4).
const BLANCHY_PATH_LENGTH: f64 = 3.0;
const DEGRANDE_BALANCE: f64 = 1_000.0;

keywords! {
    /// Lower is better in each.
    pub enum Objective {
        Fortz = "fortz",
        Mira = "mira",
        Blanchy = "blanchy",
        MeanDelay = "mean-delay",
        WeightedMeanDelay = "weighted-mean-delay",
        InverseCapacity = "inv-cap",
        MaxUtilization = "max-utilization",
        Degrande = "degrande",
        MinHop = "min-hop",
        NonLinearFortz = "non-linear-fortz",
    }
}

impl Objective {
    /// The cost of one link, if the objective is a sum of those.
    pub fn curve(self) -> Option<Curve> {
        match self {
            Self::Fortz => Some(Curve::Fortz),
            Self::NonLinearFortz => Some(Curve::NonLinearFortz),
            Self::MeanDelay => Some(Curve::MeanDelay),
            Self::WeightedMeanDelay => Some(Curve::WeightedMeanDelay),
            Self::InverseCapacity => Some(Curve::InverseCapacity),
            Self::MinHop => Some(Curve::MinHop),
            Self::Mira | Self::Blanchy | Self::MaxUtilization | Self::Degrande => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Goal {
    pub objective: Objective,
    /// How much an exit counts beside an edge between routers: the α of Balon's 6.4.3.
    pub exit_importance: f64,
}

impl Goal {
    pub fn importance(self, edge: &Edge) -> f64 {
        match edge.to {
            Some(_) => 1.0,
            None if edge.capacity.is_finite() => self.exit_importance,
            None => 0.0,
        }
    }

    /// The importance, load and capacity of each edge that counts.
    pub fn counted(self, graph: &Graph, loads: &[Rate]) -> impl Iterator<Item = (f64, Rate, Rate)> + Clone {
        let edges =
            graph.edges.iter().zip(loads).map(move |(edge, load)| (self.importance(edge), *load, edge.capacity));
        edges.filter(|(importance, ..)| *importance > 0.0)
    }

    /// `loads` are by edge.
    pub fn cost(self, graph: &Graph, loads: &[Rate]) -> f64 {
        self.cost_with(graph, loads, &|_| ())
    }

    pub fn cost_with(self, graph: &Graph, loads: &[Rate], progress: Progress<'_>) -> f64 {
        let sum = |term: &dyn Fn(Rate, Rate) -> f64| {
            let terms =
                self.counted(graph, loads).map(|(importance, load, capacity)| importance * term(load, capacity));
            terms.fold(0.0, |sum, term| sum + term)
        };
        let utilizations = || sum(&|load, capacity| load / capacity);
        let peak =
            || self.counted(graph, loads).map(|(share, load, capacity)| share * load / capacity).fold(0.0, f64::max);
        match (self.objective.curve(), self.objective) {
            (Some(curve), _) => sum(&|load, capacity| curve.cost(load, capacity)),
            (None, Objective::Mira) => 0.0 - residual::total_max_flow(graph, loads, progress),
            (None, Objective::Degrande) => DEGRANDE_BALANCE * peak() + utilizations(),
            (None, Objective::Blanchy) => {
                let mean = utilizations() / sum(&|_, _| 1.0);
                sum(&|load, capacity| {
                    (load / capacity - mean).powi(2) + BLANCHY_PATH_LENGTH * (load / capacity).powi(2)
                })
            }
            (None, _) => peak(),
        }
    }

    /// Whether the cost can be had in seconds.
    pub fn is_affordable(self, graph: &Graph) -> bool {
        self.objective != Objective::Mira || residual::is_affordable(graph)
    }
}

/// Of every edge and exit, whatever its importance.
pub fn max_utilization(graph: &Graph, loads: &[Rate]) -> f64 {
    graph.edges.iter().zip(loads).map(|(edge, load)| load / edge.capacity).fold(0.0, f64::max)
}
