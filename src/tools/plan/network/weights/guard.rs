//! The promise that the worst single failure is no worse under the new weights than under the old.

use crate::tools::plan::network::failure::{Aftermath, Failure, rounded};
use crate::tools::plan::network::objective::max_utilization;
use crate::tools::plan::network::routing::Routing;

/// A failure that loses more traffic than before, or has a new loop, weighs on the search like one that
/// is this share over its limit.
const HARM: f64 = 0.2;

/// For one demand matrix.
pub struct Guard {
    /// Under the file's weights, in the order of [`Failure::all`].
    before: Vec<Aftermath>,
    /// Links have a limit of their own. They fail most often, and must not hide behind a router whose
    /// failure is worse still.
    worst_link: f64,
    worst: f64,
}

impl Guard {
    pub fn new(before: &[Aftermath]) -> Self {
        let links = before.iter().filter(|aftermath| matches!(aftermath.failure, Failure::Link(..)));
        Self {
            before: before.to_vec(),
            worst_link: links.map(Aftermath::max_utilization).fold(0.0, f64::max),
            worst: before.iter().map(Aftermath::max_utilization).fold(0.0, f64::max),
        }
    }

    pub fn failure_count(&self) -> usize {
        self.before.len()
    }

    pub fn failure(&self, place: usize) -> Failure {
        self.before[place].failure
    }

    /// The highest utilisation that the failure at `place` may leave.
    pub fn limit(&self, place: usize) -> f64 {
        let limit = if matches!(self.failure(place), Failure::Link(..)) { self.worst_link } else { self.worst };
        limit.max(f64::MIN_POSITIVE)
    }

    /// The first of a whole survey that breaks the promise.
    pub fn first_breach<'s>(&self, survey: &'s [Aftermath]) -> Option<&'s Aftermath> {
        let breach = survey.iter().enumerate().find(|&(place, after)| {
            after.max_utilization() > self.limit(place) || self.is_harmful(place, after.lost_to_prefixes, after.loops)
        });
        breach.map(|(_, after)| after)
    }

    /// How far `routing`, which has had the failure at `place`, is from keeping the promise. Zero if it does.
    pub fn excess(&self, place: usize, routing: &Routing<'_>) -> f64 {
        let graph = &routing.case.graph;
        let limit = self.limit(place);
        let mut excess = 0.0;
        if rounded(max_utilization(graph, routing.loads())) > limit {
            let shares = graph.edges.iter().zip(routing.loads()).map(|(edge, load)| load / edge.capacity / limit);
            excess = shares.filter(|share| *share > 1.0).map(f64::ln).sum::<f64>().max(f64::EPSILON);
        }
        let lost = rounded(routing.lost_to_prefixes(self.failure(place).node()));
        if self.is_harmful(place, lost, routing.anomalies().loops) {
            excess += HARM;
        }
        excess
    }

    /// Lost traffic loads no link, so by utilisation alone a loop would look like a gain.
    fn is_harmful(&self, place: usize, lost_to_prefixes: f64, loops: usize) -> bool {
        lost_to_prefixes > self.before[place].lost_to_prefixes || loops > self.before[place].loops
    }
}
