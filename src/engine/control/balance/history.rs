//! The site's total load over the last week, which is the forecast for the rest of the billing month.

use std::collections::VecDeque;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::meter::{INTERVALS_A_DAY, Interval, pieces};
use crate::base::units::{BitRate, Share};

/// A whole week, so that weekdays and weekends have their true weights.
const KEPT: usize = 7 * INTERVALS_A_DAY;

/// It outlasts the end of a month. Time that was not observed is left out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "VecDeque<u64>", into = "VecDeque<u64>")]
pub struct LoadHistory {
    /// Five-minute averages in bit/s, the newest last; and the same, rising.
    averages: VecDeque<u64>,
    sorted: Vec<u64>,
    open: Option<Interval>,
}

impl From<VecDeque<u64>> for LoadHistory {
    fn from(averages: VecDeque<u64>) -> Self {
        let mut history = Self::default();
        for average in averages {
            history.push(average);
        }
        history
    }
}

impl From<LoadHistory> for VecDeque<u64> {
    fn from(history: LoadHistory) -> Self {
        history.averages
    }
}

impl LoadHistory {
    /// All links together carried `total` on average during the `span` that ended at `wall`.
    pub fn record(&mut self, wall: Timestamp, span: Duration, total: BitRate) {
        for (number, millis) in pieces(wall, span) {
            if let Some(ended) = self.open.take_if(|open| open.number != number) {
                self.push(ended.average());
            }
            self.open.get_or_insert(Interval::new(number)).add(millis, total);
        }
    }

    fn push(&mut self, average: u64) {
        if self.averages.len() == KEPT
            && let Some(oldest) = self.averages.pop_front()
        {
            self.sorted.remove(self.sorted.partition_point(|other| *other < oldest));
        }
        self.averages.push_back(average);
        self.sorted.insert(self.sorted.partition_point(|other| *other < average), average);
    }

    pub(super) fn highest(&self) -> BitRate {
        BitRate(self.sorted.last().map_or(0.0, |average| *average as f64))
    }

    /// The part of the time that the total is expected to be over `rate`.
    pub(super) fn time_over(&self, rate: BitRate) -> Share {
        let within = self.sorted.partition_point(|average| *average as f64 <= rate.0);
        Share((self.sorted.len() - within) as f64 / self.sorted.len().max(1) as f64)
    }
}
