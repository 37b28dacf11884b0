//! The load of every link after every single failure, and one smooth figure for the worst of them.
//!
//! The worst utilisation alone cannot guide a search: where two links share it, no single move lowers
//! it. So each link counts once for each failure, with a weight that grows exponentially with its
//! utilisation. The strain is the logarithm of the sum. The sharper the weights, the nearer it is to the worst.

use super::network::Place;
use super::objective::Fill;
use crate::base::units::{LinkId, LinkSet};

/// What one link carries.
#[derive(Clone, Debug)]
struct Column {
    normal: Fill,
    /// By failed link: what that sends here.
    spills: Vec<f64>,
    /// The weight after a failure is the product of these two. A failure that cannot strain this link has none.
    normal_weight: f64,
    spill_weights: Vec<f64>,
    /// Over all failures.
    weight: f64,
}

#[derive(Clone, Debug)]
pub struct Strain {
    up: LinkSet,
    columns: Vec<Column>,
    /// The utilisation whose weight is 1, and the exponent's growth for each unit of utilisation.
    reference: f64,
    steepness: f64,
}

impl Strain {
    /// `failures` holds the links' loads after each one's failure. Call [`Self::focus`] before using weights.
    pub fn new(up: LinkSet, normal: &[Fill], failures: &[Vec<Fill>]) -> Self {
        let column = |(link, normal): (usize, &Fill)| Column {
            normal: *normal,
            spills: failures.iter().map(|state| (state[link].load.0 - normal.load.0).max(0.0)).collect(),
            normal_weight: 0.0,
            spill_weights: vec![0.0; failures.len()],
            weight: 0.0,
        };
        Self { up, columns: normal.iter().enumerate().map(column).collect(), reference: 0.0, steepness: 0.0 }
    }

    /// From now on, a link that is emptier by one part in `sharpness` of the present worst weighs e times less.
    pub fn focus(&mut self, sharpness: f64) {
        self.reference = self.worst();
        self.steepness = sharpness / self.reference;
        for link in self.up.iter() {
            for failed in self.up.iter().filter(|failed| *failed != link) {
                self.weigh_spill(failed, link);
            }
            self.weigh_normal(link);
        }
    }

    /// The highest utilisation, with or without a failure.
    pub fn worst(&self) -> f64 {
        self.columns.iter().map(|column| column.worst().utilization()).fold(0.0, f64::max)
    }

    /// The link that has it, as it is then.
    pub fn worst_link(&self) -> Option<Fill> {
        self.columns.iter().map(Column::worst).max_by(|a, b| a.utilization().total_cmp(&b.utilization()))
    }

    pub fn normal(&self, link: LinkId) -> Fill {
        self.columns[link.index()].normal
    }

    pub fn total_weight(&self) -> f64 {
        self.columns.iter().map(|column| column.weight).sum()
    }

    /// The strain at a total weight, in units of utilisation.
    pub fn at(&self, total_weight: f64) -> f64 {
        self.reference + total_weight.ln() / self.steepness
    }

    /// The part by which a link's weights grow when it takes on `rate`.
    pub fn growth(&self, link: LinkId, rate: f64) -> f64 {
        (self.steepness * self.normal(link).part(rate)).exp_m1()
    }

    /// A link's weight over all failures.
    pub fn weight(&self, link: LinkId) -> f64 {
        self.columns[link.index()].weight
    }

    pub fn weight_after(&self, failed: LinkId, link: LinkId) -> f64 {
        let column = &self.columns[link.index()];
        column.normal_weight * column.spill_weights[failed.index()]
    }

    /// No less than the weight that goes when `rate` is taken from `place`.
    pub fn most_relief(&self, place: Place, rate: f64) -> f64 {
        let part = |link| (self.steepness * self.normal(link).part(rate)).min(1.0);
        let of_backup = place.backup.map_or(0.0, |backup| self.weight_after(place.primary, backup) * part(backup));
        self.weight(place.primary) * part(place.primary) + of_backup
    }

    /// A negative rate takes traffic away.
    pub fn add(&mut self, place: Place, rate: f64) {
        self.columns[place.primary.index()].normal.load.0 += rate;
        self.weigh_normal(place.primary);
        if let Some(backup) = place.backup {
            self.columns[backup.index()].spills[place.primary.index()] += rate;
            self.weigh_spill(place.primary, backup);
        }
    }

    fn weigh_normal(&mut self, link: LinkId) {
        let column = &mut self.columns[link.index()];
        column.normal_weight = (self.steepness * (column.normal.utilization() - self.reference)).exp();
        column.add_up();
    }

    fn weigh_spill(&mut self, failed: LinkId, link: LinkId) {
        let column = &mut self.columns[link.index()];
        let spill = column.normal.part(column.spills[failed.index()]);
        column.spill_weights[failed.index()] = (self.steepness * spill).exp();
        column.add_up();
    }
}

impl Column {
    /// Anew each time, as the difference of two weights that are far apart would be mere rounding.
    fn add_up(&mut self) {
        self.weight = self.normal_weight * self.spill_weights.iter().sum::<f64>();
    }

    fn worst(&self) -> Fill {
        self.normal.plus(self.spills.iter().copied().fold(0.0, f64::max))
    }
}
