//! What the planners print. The JSON is a public interface: add fields, never change them.

pub mod evaluate;
mod exits;
mod failure;
pub mod protect;
mod state;
pub mod strata;
pub mod weights;

use std::fmt;

pub use failure::Failure;
use serde::Serialize;
pub use state::State;

use super::figure::Figure;
use super::graph::{Graph, Rate, Weight};
use super::objective::{Goal, max_utilization};
use super::optimum::Bounds;
use crate::base::table::{Table, or_dash};
use crate::base::units::Share;
use crate::engine::control::balance::objective::{Curve, DELAY_KNEE};

const VERSION: u32 = 1;

/// What every report starts with.
#[derive(Serialize)]
struct Headline {
    version: u32,
    objective_name: String,
    objective: f64,
    max_utilization: f64,
    /// The objective has a pole at full load, and some link is where its tangent stands in for it.
    extrapolated: bool,
}

impl Headline {
    fn of(graph: &Graph, goal: Goal, loads: &[Rate]) -> Self {
        Self::with_cost(graph, goal, loads, goal.cost(graph, loads))
    }

    fn with_cost(graph: &Graph, goal: Goal, loads: &[Rate], objective: f64) -> Self {
        Self {
            version: VERSION,
            objective_name: goal.objective.to_string(),
            objective,
            max_utilization: max_utilization(graph, loads),
            extrapolated: is_extrapolated(graph, goal, loads),
        }
    }
}

fn is_extrapolated(graph: &Graph, goal: Goal, loads: &[Rate]) -> bool {
    matches!(goal.objective.curve(), Some(Curve::MeanDelay | Curve::WeightedMeanDelay | Curve::NonLinearFortz))
        && goal.counted(graph, loads).any(|(_, load, capacity)| load > DELAY_KNEE * capacity)
}

impl fmt::Display for Headline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let note =
            if self.extrapolated { format!(" (extrapolated above {})", Share(DELAY_KNEE)) } else { String::new() };
        writeln!(f, "Objective {}: {}{note}", self.objective_name, Figure(self.objective))?;
        writeln!(f, "Maximum utilisation: {}", Share(self.max_utilization))
    }
}

#[derive(Serialize)]
struct Link {
    name: String,
    from: String,
    /// Null for an exit.
    to: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    weight: Option<Weight>,
    capacity: Option<Rate>,
    load: Rate,
    utilization: Option<f64>,
}

/// In the graph's order, then the exits.
#[derive(Serialize)]
struct Links(Vec<Link>);

impl Links {
    fn of(graph: &Graph, weights: Option<&[Weight]>, loads: &[Rate]) -> Self {
        let links = graph.edge_ids().zip(&graph.edges).map(|(id, edge)| {
            let capacity = Some(edge.capacity).filter(|capacity| capacity.is_finite());
            Link {
                name: edge.label.clone(),
                from: graph.name(edge.from).to_owned(),
                to: edge.to.map(|to| graph.name(to).to_owned()),
                weight: edge.to.and(weights).map(|weights| weights[id]),
                capacity,
                load: loads[id],
                utilization: capacity.map(|capacity| loads[id] / capacity),
            }
        });
        Self(links.collect())
    }

    /// `more` gives further cells by the link's place.
    fn table(&self, headings: &[&str], more: impl Fn(usize, &Link) -> Vec<String>) -> Table {
        let mut table = Table::new(&[&["LINK", "FROM", "TO", "CAPACITY", "LOAD", "UTILISATION"], headings].concat());
        for (place, link) in self.0.iter().enumerate() {
            let (to, more) = (link.to.as_deref().unwrap_or("(exit)"), more(place, link));
            let (capacity, utilization) = (or_dash(link.capacity.map(Figure)), or_dash(link.utilization.map(Share)));
            let cells: [&dyn fmt::Display; 6] =
                [&link.name, &link.from, &to, &capacity, &Figure(link.load), &utilization];
            table.row(&cells.into_iter().chain(more.iter().map(|cell| cell as _)).collect::<Vec<_>>());
        }
        table
    }
}

impl fmt::Display for Links {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.table(&["WEIGHT"], |_, link| vec![or_dash(link.weight)]).fmt(f)
    }
}

/// How far a result is from the best that any routing could do.
#[derive(Serialize)]
struct Distance {
    /// Null where the bound was not brought close enough to a real routing.
    optimum: Option<f64>,
    lower_bound: Option<f64>,
    /// The share by which the result is above the optimum, or else the bound.
    gap: Option<f64>,
}

impl Distance {
    fn of(cost: f64, bounds: Option<Bounds>) -> Self {
        let optimum = bounds.and_then(Bounds::optimum).map(|optimum| optimum.min(cost));
        let lower_bound = bounds.map(|bounds| bounds.lower.min(cost));
        let gap = optimum.or(lower_bound).map(|best| if cost == best { 0.0 } else { cost / best - 1.0 });
        Self { optimum, lower_bound, gap: gap.filter(|gap| gap.is_finite()) }
    }
}

impl fmt::Display for Distance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.optimum, self.lower_bound, self.gap.map(Share)) {
            (Some(optimum), _, Some(gap)) => {
                writeln!(f, "Optimum of any routing: {}. This plan is {gap} above it.", Figure(optimum))
            }
            (None, Some(bound), Some(gap)) => {
                writeln!(f, "No routing is below {}, so this plan is at most {gap} above the optimum.", Figure(bound))
            }
            _ => Ok(()),
        }
    }
}

/// The first few of a long list.
fn some_of(items: &[impl fmt::Display], most: usize) -> String {
    let shown = items.iter().take(most).map(ToString::to_string).collect::<Vec<_>>().join(" ");
    if items.len() > most { format!("{shown} and {} more", items.len() - most) } else { shown }
}
