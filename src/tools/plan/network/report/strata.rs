//! `routepilot plan strata`.

use std::fmt;

use serde::Serialize;

use super::{Distance, Figure, Headline, Links};
use crate::tools::plan::network::graph::{Graph, Weight};
use crate::tools::plan::network::objective::Goal;
use crate::tools::plan::network::optimum::Bounds;
use crate::tools::plan::network::strata::Strata;

/// The table has a column for no more strata than this.
const COLUMNS: usize = 8;

#[derive(Serialize)]
pub struct Stratification {
    #[serde(flatten)]
    headline: Headline,
    #[serde(flatten)]
    distance: Distance,
    /// The objective when the routers use `metrics`.
    objective_by_metrics: f64,
    links: Links,
    strata: Vec<Stratum>,
}

/// Both are in the order of `links`.
#[derive(Serialize)]
struct Stratum {
    weights: Vec<f64>,
    metrics: Vec<Weight>,
}

impl Stratification {
    pub fn of(graph: &Graph, goal: Goal, strata: Strata, bounds: Option<Bounds>) -> Self {
        let headline = Headline::of(graph, goal, &strata.loads);
        Self {
            distance: Distance::of(headline.objective, bounds),
            headline,
            objective_by_metrics: goal.cost(graph, &strata.loads_by_metrics),
            links: Links::of(graph, None, &strata.loads),
            strata: strata
                .weights
                .into_iter()
                .zip(strata.metrics)
                .map(|(weights, metrics)| Stratum { weights, metrics })
                .collect(),
        }
    }
}

impl fmt::Display for Stratification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (count, columns) = (self.strata.len(), self.strata.len().min(COLUMNS));
        let shown: Vec<_> = (0..columns).map(|column| column * (count - 1) / (columns - 1).max(1)).collect();
        let headings: Vec<_> = shown.iter().map(|stratum| format!("#{}", stratum + 1)).collect();
        let metrics =
            |link: usize, _: &_| shown.iter().map(|&stratum| self.strata[stratum].metrics[link].to_string()).collect();
        writeln!(f, "{}", self.links.table(&headings.iter().map(String::as_str).collect::<Vec<_>>(), metrics))?;
        let rest = if columns < count { format!("; --json has all {count}") } else { String::new() };
        writeln!(f, "The numbered columns are the weights of a stratum, scaled to whole numbers{rest}.")?;
        writeln!(f, "So rounded, they give an objective of {}.", Figure(self.objective_by_metrics))?;
        write!(f, "{}{}", self.headline, self.distance)
    }
}
