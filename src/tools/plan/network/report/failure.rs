//! One failure, and what it leaves.

use std::fmt;

use serde::Serialize;

use crate::base::units::Share;
use crate::tools::plan::network::failure::{self, Aftermath};
use crate::tools::plan::network::graph::{Graph, Rate};

#[derive(Clone, Serialize)]
pub struct Failure {
    kind: &'static str,
    name: String,
    /// The routers of a link or an exit.
    ends: Vec<String>,
    pub max_utilization: f64,
    fullest_link: Option<String>,
    pub lost: Rate,
    pub loops: usize,
}

impl Failure {
    pub fn of(graph: &Graph, aftermath: &Aftermath) -> Self {
        let ends = match aftermath.failure {
            failure::Failure::Link(edge, _) | failure::Failure::Exit(edge) => {
                [Some(graph.edges[edge].from), graph.edges[edge].to]
            }
            failure::Failure::Node(_) => [None; 2],
        };
        Self {
            kind: aftermath.failure.kind(),
            name: aftermath.failure.name(graph).to_owned(),
            ends: ends.into_iter().flatten().map(|node| graph.name(node).to_owned()).collect(),
            max_utilization: aftermath.max_utilization(),
            fullest_link: aftermath.fullest.map(|(edge, _)| graph.edges[edge].label.clone()),
            lost: aftermath.lost,
            loops: aftermath.loops,
        }
    }

    /// By the utilisation that they leave, highest first.
    pub fn ranked(graph: &Graph, survey: &[Aftermath]) -> Vec<Self> {
        let mut failures: Vec<_> = survey.iter().map(|aftermath| Self::of(graph, aftermath)).collect();
        failures.sort_by(|a, b| b.max_utilization.total_cmp(&a.max_utilization).then(b.lost.total_cmp(&a.lost)));
        failures
    }

    /// As in "link a-b (a - b) leaves a-c at 120%".
    pub fn outcome(&self) -> String {
        let link = self.fullest_link.as_deref().unwrap_or("every link");
        format!("{self} leaves {link} at {}", Share(self.max_utilization))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.name)?;
        if self.ends.is_empty() { Ok(()) } else { write!(f, " ({})", self.ends.join(" - ")) }
    }
}
