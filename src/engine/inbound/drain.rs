//! Follows a link that is drained in both directions, until its traffic has gone.

use std::time::Duration;

use super::loads::LinkTraffic;
use crate::base::units::{BitRate, Time};

/// Probes, the BGP session and scans of the link's own address never leave.
const BACKGROUND: BitRate = BitRate(100e3);
/// On a busy link they are more: this part of what it carried before counts as nothing.
const NEGLIGIBLE: f64 = 0.01;

#[derive(Debug)]
pub struct Drain {
    pub since: Time,
    /// In either direction.
    tolerated: BitRate,
    pub is_empty: bool,
    is_overdue: bool,
}

/// What is news about a drain.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Progress {
    Emptied,
    Overdue,
}

impl Drain {
    pub fn begin(now: Time, traffic: Option<LinkTraffic>) -> Self {
        let before = traffic.map_or(0.0, |traffic| traffic.outbound.0.max(traffic.inbound.unwrap_or_default().0));
        let tolerated = BitRate(BACKGROUND.0.max(before * NEGLIGIBLE));
        Self { since: now, tolerated, is_empty: false, is_overdue: false }
    }

    /// A link that is quiet, but still gets a prefix, is not empty: traffic may come at any moment.
    pub fn update(
        &mut self,
        now: Time,
        traffic: Option<LinkTraffic>,
        is_announced: bool,
        patience: Duration,
    ) -> Option<Progress> {
        let is_quiet = |traffic: LinkTraffic| {
            traffic.outbound <= self.tolerated && traffic.inbound.is_some_and(|inbound| inbound <= self.tolerated)
        };
        let is_empty = !is_announced && traffic.is_some_and(is_quiet);
        let was_empty = std::mem::replace(&mut self.is_empty, is_empty);
        if is_empty {
            self.is_overdue = false;
            return (!was_empty).then_some(Progress::Emptied);
        }
        let is_news = !self.is_overdue && now >= self.since + patience;
        self.is_overdue |= is_news;
        is_news.then_some(Progress::Overdue)
    }
}
