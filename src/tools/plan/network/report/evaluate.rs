//! `routepilot plan evaluate`.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::exits::Exits;
use super::{Figure, Headline, Links, is_extrapolated};
use crate::base::input::values::Keyword;
use crate::base::table::Table;
use crate::base::units::Share;
use crate::engine::control::balance::objective::DELAY_KNEE;
use crate::tools::plan::network::failure::{self, Aftermath};
use crate::tools::plan::network::graph::{Graph, Rate};
use crate::tools::plan::network::objective::Goal;
use crate::tools::plan::network::routing::Routing;

#[derive(Serialize)]
pub struct Evaluation {
    #[serde(flatten)]
    headline: Headline,
    /// Null for one that was left out.
    objectives: BTreeMap<&'static str, Option<f64>>,
    #[serde(skip)]
    extrapolated: Vec<&'static str>,
    /// The one that leaves the highest utilisation.
    worst_failure: Option<Failure>,
    /// The one that cuts off the most traffic; null if none cuts off any.
    worst_loss: Option<Failure>,
    links: Links,
    #[serde(flatten)]
    exits: Exits,
    /// By the utilisation that they leave, highest first.
    failures: Vec<Failure>,
}

#[derive(Clone, Serialize)]
struct Failure {
    kind: &'static str,
    name: String,
    /// The routers of a link or an exit.
    ends: Vec<String>,
    max_utilization: f64,
    fullest_link: Option<String>,
    lost: Rate,
    loops: usize,
}

impl Failure {
    fn of(graph: &Graph, aftermath: &Aftermath) -> Self {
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
            max_utilization: aftermath.fullest.map_or(0.0, |(_, utilization)| utilization),
            fullest_link: aftermath.fullest.map(|(edge, _)| graph.edges[edge].label.clone()),
            lost: aftermath.lost,
            loops: aftermath.loops,
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.name)?;
        if self.ends.is_empty() { Ok(()) } else { write!(f, " ({})", self.ends.join(" - ")) }
    }
}

impl Evaluation {
    /// `cost` gives each objective's value, if it is wanted. That of `goal` always is.
    pub fn of(routing: &Routing<'_>, goal: Goal, cost: impl Fn(Goal) -> Option<f64>, aftermaths: &[Aftermath]) -> Self {
        let (graph, loads) = (&routing.case.graph, routing.loads());
        let goals = Keyword::WORDS.iter().map(|&(word, objective)| (word, Goal { objective, ..goal }));
        let objectives: BTreeMap<_, _> = goals.clone().map(|(word, goal)| (word, cost(goal))).collect();
        let chosen = objectives[goal.objective.word()].unwrap_or_else(|| goal.cost(graph, loads));
        let mut failures: Vec<_> = aftermaths.iter().map(|aftermath| Failure::of(graph, aftermath)).collect();
        failures.sort_by(|a, b| b.max_utilization.total_cmp(&a.max_utilization).then(b.lost.total_cmp(&a.lost)));
        let losses = failures.iter().rev().filter(|failure| failure.lost > 0.0);
        Self {
            headline: Headline::with_cost(graph, goal, loads, chosen),
            objectives,
            extrapolated: goals
                .filter(|(_, goal)| is_extrapolated(graph, *goal, loads))
                .map(|(word, _)| word)
                .collect(),
            worst_failure: failures.first().cloned(),
            worst_loss: losses.max_by(|a, b| a.lost.total_cmp(&b.lost)).cloned(),
            links: Links::of(graph, Some(&graph.weights()), loads),
            exits: Exits::of(routing),
            failures,
        }
    }
}

impl fmt::Display for Evaluation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut objectives = Table::new(&["OBJECTIVE", "VALUE"]);
        for (name, value) in &self.objectives {
            let note = self.extrapolated.contains(name).then(|| format!("extrapolated above {}", Share(DELAY_KNEE)));
            objectives.row(&[
                name,
                &value.map_or_else(|| "left out".to_owned(), |value| Figure(value).to_string()),
                &note.unwrap_or_default(),
            ]);
        }
        write!(f, "{}{}\n{objectives}\n{}", self.links, self.exits, self.headline)?;
        if let Some(worst) = &self.worst_failure {
            let link = worst.fullest_link.as_deref().unwrap_or("every link");
            writeln!(f, "Worst single failure: {worst} leaves {link} at {}", Share(worst.max_utilization))?;
        }
        if let Some(worst) = &self.worst_loss {
            let count = self.failures.iter().filter(|failure| failure.lost > 0.0).count();
            writeln!(f, "Failures that cut traffic off: {count}. The most is {}, by {worst}", Figure(worst.lost))?;
        }
        let looping: Vec<_> = self.failures.iter().filter(|failure| failure.loops > 0).collect();
        match looping.first() {
            Some(first) => writeln!(f, "Failures that leave a forwarding loop: {}, such as {first}", looping.len()),
            None => Ok(()),
        }
    }
}
