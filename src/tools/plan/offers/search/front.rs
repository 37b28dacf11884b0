//! A set of totals in which none covers another.

use crate::tools::plan::offers::request::Totals;

/// By rising delay, and so by falling cost. Each point carries a `T`.
#[derive(Clone)]
pub struct Front<T>(Vec<(Totals, T)>);

impl<T> Front<T> {
    pub fn new() -> Self {
        Self(Vec::new())
    }

    pub fn covers(&self, totals: &Totals) -> bool {
        let no_slower = self.0.partition_point(|(known, _)| known.delay <= totals.delay);
        self.0[..no_slower].last().is_some_and(|(cheapest, _)| cheapest.covers(totals))
    }

    /// Adds a point that the front does not cover, and drops those that it covers in turn.
    pub fn add(&mut self, totals: Totals, value: T) {
        let start = self.0.partition_point(|(known, _)| known.delay < totals.delay);
        let covered = self.0[start..].partition_point(|(known, _)| known.cost >= totals.cost);
        self.0.splice(start..start + covered, [(totals, value)]);
    }

    pub fn bare(&self) -> Front<()> {
        Front(self.0.iter().map(|(totals, _)| (*totals, ())).collect())
    }

    pub fn into_points(self) -> impl Iterator<Item = (Totals, T)> {
        self.0.into_iter()
    }
}
