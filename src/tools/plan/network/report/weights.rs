//! `routepilot plan weights`.

use std::fmt;

use serde::Serialize;

use super::exits::Exits;
use super::{Distance, Failure, Figure, Headline, Links, State};
use crate::base::table::{Table, or_dash};
use crate::base::units::Share;
use crate::tools::plan::network::graph::Weight;
use crate::tools::plan::network::objective::Goal;
use crate::tools::plan::network::optimum::Bounds;
use crate::tools::plan::network::routing::Routing;
use crate::tools::plan::network::weights::{Ending, Found};

/// With several matrices, each figure is the worst of any, and `links` are those of the busiest.
#[derive(Serialize)]
pub struct Reweighting {
    #[serde(flatten)]
    headline: Headline,
    #[serde(flatten)]
    distance: Distance,
    /// The share by which the objective fell. Null if it was zero.
    gain: Option<f64>,
    worst_failure: Option<Failure>,
    /// Under the file's weights.
    before: State,
    /// What a search that was blind to BGP took the result to be.
    expected: Option<State>,
    matrices: Vec<Matrix>,
    #[serde(skip)]
    busiest: usize,
    moves: u64,
    threads: usize,
    stopped: String,
    #[serde(skip)]
    ending: Ending,
    changes: Vec<Change>,
    links: Links,
    #[serde(flatten)]
    exits: Exits,
}

#[derive(Serialize)]
pub struct Matrix {
    /// The name of its file. Null if all traffic is in the site files.
    pub demands: Option<String>,
    #[serde(flatten)]
    pub after: State,
    pub before: State,
    pub expected: Option<State>,
}

#[derive(Serialize)]
struct Change {
    link: String,
    before: Weight,
    after: Weight,
    #[serde(skip)]
    place: usize,
}

impl Reweighting {
    /// `busiest` is the routing of that matrix under the weights found.
    pub fn of(busiest: &Routing<'_>, goal: Goal, found: &Found, bounds: Option<Bounds>, matrices: Vec<Matrix>) -> Self {
        let graph = &busiest.case.graph;
        let states = |state: fn(&Matrix) -> Option<&State>| Vec::from_iter(matrices.iter().filter_map(state).cloned());
        let each_after = states(|matrix| Some(&matrix.after));
        let after = State::worst(&each_after);
        let before = State::worst(&states(|matrix| Some(&matrix.before)));
        let expected = states(|matrix| matrix.expected.as_ref());
        let changes =
            graph.edges.iter().zip(&found.weights).enumerate().filter(|(_, (edge, new))| edge.weight != **new);
        let changes = changes.map(|(place, (edge, new))| Change {
            link: edge.label.clone(),
            before: edge.weight,
            after: *new,
            place,
        });
        Self {
            headline: Headline { max_utilization: after.max_utilization, ..Headline::of(graph, goal, busiest.loads()) },
            distance: Distance::of(after.objective, bounds),
            gain: (before.objective > 0.0).then(|| 1.0 - after.objective / before.objective),
            worst_failure: after.worst_failure,
            before,
            expected: (!expected.is_empty()).then(|| State::worst(&expected)),
            busiest: State::busiest(&each_after),
            matrices,
            moves: found.moves,
            threads: found.walks,
            stopped: found.ending.to_string(),
            ending: found.ending,
            changes: changes.collect(),
            links: Links::of(graph, Some(&found.weights), busiest.loads()),
            exits: Exits::of(busiest),
        }
    }

    pub fn faults(&self) -> Vec<String> {
        self.exits.faults()
    }

    fn states(&self) -> Table {
        // The first column is only for several matrices.
        let first = usize::from(self.matrices.len() == 1);
        let mut table = Table::new(&["DEMANDS", "WEIGHTS", "OBJECTIVE", "MAX UTILISATION", "WORST FAILURE"][first..]);
        for matrix in &self.matrices {
            let demands = or_dash(matrix.demands.as_ref());
            for (weights, state) in [
                ("the file's", Some(&matrix.before)),
                ("new, as expected without BGP", matrix.expected.as_ref()),
                ("new", Some(&matrix.after)),
            ] {
                let Some(state) = state else { continue };
                let failed = or_dash(state.failed_utilization().map(Share));
                let cells: [&dyn fmt::Display; 5] =
                    [&demands, &weights, &Figure(state.objective), &Share(state.max_utilization), &failed];
                table.row(&cells[first..]);
            }
        }
        table
    }

    fn write_failures(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(worst) = &self.worst_failure else {
            return writeln!(f, "There was no time to try every failure.");
        };
        writeln!(f, "Worst single failure: {}", worst.outcome())?;
        if self.matrices.iter().any(|matrix| matrix.after.failed_utilization() > matrix.before.failed_utilization()) {
            writeln!(f, "The search ignored failures, and the worst one is worse than under the file's weights.")?;
        }
        Ok(())
    }
}

impl fmt::Display for Reweighting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let links = self.links.table(&["WEIGHT", "WAS"], |place, link| {
            let change = self.changes.iter().find(|change| change.place == place);
            vec![or_dash(link.weight), change.map_or_else(String::new, |change| change.before.to_string())]
        });
        write!(f, "{links}{}\n{}", self.exits, self.states())?;
        if self.matrices.len() > 1 {
            writeln!(
                f,
                "The loads of the links are those of {}.",
                or_dash(self.matrices[self.busiest].demands.as_ref())
            )?;
        }
        write!(f, "\n{}{}", self.headline, self.distance)?;
        if let Some(gain) = self.gain.filter(|gain| *gain != 0.0) {
            let way = if gain > 0.0 { "lower" } else { "higher" };
            writeln!(f, "The objective is {} {way} than under the file's weights.", Share(gain.abs()))?;
        }
        self.write_failures(f)?;
        if self.changes.is_empty() && self.ending == Ending::TimeLimit {
            writeln!(f, "No better weights were found in the time. Allow more with --time-limit.")?;
        }
        let reason = match self.ending {
            Ending::Optimal => "it could see nothing better",
            Ending::NoGain => "it had stopped gaining",
            Ending::MoveLimit => "it was at its limit of moves",
            Ending::TimeLimit => "its time was up",
        };
        writeln!(
            f,
            "Weights changed: {}. The search ended after {} moves, as {reason}. Threads: {}.",
            self.changes.len(),
            self.moves,
            self.threads
        )
    }
}
