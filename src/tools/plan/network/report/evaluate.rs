//! `routepilot plan evaluate`.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::exits::Exits;
use super::{Failure, Figure, Headline, Links, State, is_extrapolated};
use crate::base::input::values::Keyword;
use crate::base::table::{Table, or_dash};
use crate::base::units::Share;
use crate::engine::control::balance::objective::DELAY_KNEE;
use crate::tools::plan::network::failure::Aftermath;
use crate::tools::plan::network::objective::Goal;
use crate::tools::plan::network::routing::Routing;

/// With several matrices, `max_utilization` and `worst_failure` are the worst of any. The rest is of the busiest.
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
    matrices: Vec<Matrix>,
    #[serde(skip)]
    busiest: usize,
    links: Links,
    #[serde(flatten)]
    exits: Exits,
    /// By the utilisation that they leave, highest first.
    failures: Vec<Failure>,
}

#[derive(Serialize)]
pub struct Matrix {
    /// The name of its file. Null if all traffic is in the site files.
    pub demands: Option<String>,
    #[serde(flatten)]
    pub state: State,
}

impl Evaluation {
    /// `routing` and `survey` are those of the busiest of `matrices`. `cost` gives the value there of each
    /// objective but that of `goal`, if it is wanted.
    pub fn of(
        routing: &Routing<'_>,
        goal: Goal,
        cost: impl Fn(Goal) -> Option<f64>,
        survey: &[Aftermath],
        matrices: Vec<Matrix>,
    ) -> Self {
        let (graph, loads) = (&routing.case.graph, routing.loads());
        let goals = Keyword::WORDS.iter().map(|&(word, objective)| (word, Goal { objective, ..goal }));
        let states: Vec<_> = matrices.iter().map(|matrix| matrix.state.clone()).collect();
        let worst = State::worst(&states);
        let cost = |one: Goal| if one.objective == goal.objective { Some(worst.objective) } else { cost(one) };
        let objectives = goals.clone().map(|(word, goal)| (word, cost(goal))).collect();
        let headline = Headline::with_cost(graph, goal, loads, worst.objective);
        let failures = Failure::ranked(graph, survey);
        let losses = failures.iter().rev().filter(|failure| failure.lost > 0.0);
        Self {
            headline: Headline { max_utilization: worst.max_utilization, ..headline },
            objectives,
            extrapolated: goals
                .filter(|(_, goal)| is_extrapolated(graph, *goal, loads))
                .map(|(word, _)| word)
                .collect(),
            worst_failure: worst.worst_failure,
            worst_loss: losses.max_by(|a, b| a.lost.total_cmp(&b.lost)).cloned(),
            matrices,
            busiest: State::busiest(&states),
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
        writeln!(f, "{}{}\n{objectives}", self.links, self.exits)?;
        if self.matrices.len() > 1 {
            let mut table = Table::new(&["DEMANDS", "OBJECTIVE", "MAX UTILISATION", "WORST FAILURE"]);
            for Matrix { demands, state } in &self.matrices {
                let failed = or_dash(state.failed_utilization().map(Share));
                table.row(&[
                    &or_dash(demands.as_ref()),
                    &Figure(state.objective),
                    &Share(state.max_utilization),
                    &failed,
                ]);
            }
            let busiest = or_dash(self.matrices[self.busiest].demands.as_ref());
            writeln!(f, "{table}The loads, the objectives and the traffic cut off are those of {busiest}.\n")?;
        }
        self.headline.fmt(f)?;
        if let Some(worst) = &self.worst_failure {
            writeln!(f, "Worst single failure: {}", worst.outcome())?;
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
