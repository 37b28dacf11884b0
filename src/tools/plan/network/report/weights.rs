//! `routepilot plan weights`.

use std::fmt;

use serde::Serialize;

use super::exits::Exits;
use super::{Distance, Figure, Headline, Links};
use crate::base::table::{Table, or_dash};
use crate::base::units::Share;
use crate::tools::plan::network::graph::Weight;
use crate::tools::plan::network::objective::{Goal, max_utilization};
use crate::tools::plan::network::optimum::Bounds;
use crate::tools::plan::network::routing::Routing;
use crate::tools::plan::network::weights::{Ending, Found};

#[derive(Serialize)]
pub struct Reweighting {
    #[serde(flatten)]
    headline: Headline,
    #[serde(flatten)]
    distance: Distance,
    /// Under the file's weights.
    before: State,
    /// What a search that was blind to BGP took the result to be.
    expected: Option<State>,
    moves: u64,
    stopped: String,
    #[serde(skip)]
    ending: Ending,
    changes: Vec<Change>,
    links: Links,
    #[serde(flatten)]
    exits: Exits,
}

#[derive(Serialize)]
pub struct State {
    objective: f64,
    max_utilization: f64,
    deflections: usize,
    loops: usize,
}

#[derive(Serialize)]
struct Change {
    link: String,
    before: Weight,
    after: Weight,
    #[serde(skip)]
    place: usize,
}

impl State {
    pub fn of(routing: &Routing<'_>, goal: Goal) -> Self {
        let (graph, loads, anomalies) = (&routing.case.graph, routing.loads(), routing.anomalies());
        Self {
            objective: goal.cost(graph, loads),
            max_utilization: max_utilization(graph, loads),
            deflections: anomalies.deflections,
            loops: anomalies.loops,
        }
    }
}

impl Reweighting {
    /// `after` is the routing under the weights found.
    pub fn of(
        after: &Routing<'_>,
        goal: Goal,
        found: &Found,
        bounds: Option<Bounds>,
        before: State,
        expected: Option<State>,
    ) -> Self {
        let graph = &after.case.graph;
        let headline = Headline::of(graph, goal, after.loads());
        let changes =
            graph.edges.iter().zip(&found.weights).enumerate().filter(|(_, (edge, new))| edge.weight != **new);
        let changes = changes.map(|(place, (edge, new))| Change {
            link: edge.label.clone(),
            before: edge.weight,
            after: *new,
            place,
        });
        Self {
            distance: Distance::of(headline.objective, bounds),
            headline,
            before,
            expected,
            moves: found.moves,
            stopped: found.ending.to_string(),
            ending: found.ending,
            changes: changes.collect(),
            links: Links::of(graph, Some(&found.weights), after.loads()),
            exits: Exits::of(after),
        }
    }

    pub fn faults(&self) -> Vec<String> {
        self.exits.faults()
    }
}

impl fmt::Display for Reweighting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let links = self.links.table(&["WEIGHT", "WAS"], |place, link| {
            let change = self.changes.iter().find(|change| change.place == place);
            vec![or_dash(link.weight), change.map_or_else(String::new, |change| change.before.to_string())]
        });
        let mut states = Table::new(&["WEIGHTS", "OBJECTIVE", "MAX UTILISATION"]);
        let mut row =
            |name: &str, objective, utilization| states.row(&[&name, &Figure(objective), &Share(utilization)]);
        row("the file's", self.before.objective, self.before.max_utilization);
        if let Some(expected) = &self.expected {
            row("new, as expected without BGP", expected.objective, expected.max_utilization);
        }
        row("new", self.headline.objective, self.headline.max_utilization);
        write!(f, "{links}{}\n{states}\n{}{}", self.exits, self.headline, self.distance)?;
        let reason = match self.ending {
            Ending::Optimal => "it could see nothing better",
            Ending::NoGain => "it had stopped gaining",
            Ending::MoveLimit => "it was at its limit of moves",
            Ending::TimeLimit => "its time was up",
        };
        writeln!(
            f,
            "Weights changed: {}. The search ended after {} moves, as {reason}.",
            self.changes.len(),
            self.moves
        )
    }
}
