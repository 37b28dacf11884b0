//! The links' inbound load, as means over windows that begin once the Internet has settled.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::base::units::{BitRate, LinkId, Share, Time};

/// What a link has carried since the last reading.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LinkTraffic {
    pub link: LinkId,
    /// `None` where only flows tell the load.
    pub inbound: Option<BitRate>,
    pub outbound: BitRate,
    /// The inbound rate up to which this month's bill does not rise. `None` without a commit, or if
    /// inbound traffic is not billed.
    pub paid: Option<BitRate>,
}

/// The inbound rate of each link that is measured.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Loads(BTreeMap<LinkId, BitRate>);

impl Loads {
    pub fn of(&self, link: LinkId) -> Option<BitRate> {
        self.0.get(&link).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (LinkId, BitRate)> {
        self.0.iter().map(|(link, rate)| (*link, *rate))
    }

    pub fn total(&self) -> BitRate {
        BitRate(self.0.values().map(|rate| rate.0).sum())
    }

    /// Steps are judged by this, as the total rises and falls through the day.
    pub fn share(&self, link: LinkId) -> Share {
        Share(self.of(link).unwrap_or_default().0 / self.total().0.max(1.0))
    }
}

#[derive(Debug, Default)]
pub struct LoadWindow {
    latest: Vec<LinkTraffic>,
    /// The last whole window, unless an announcement has changed since.
    settled: Option<Loads>,
    starts_at: Time,
    /// The sum of each link's readings in this window, and their number.
    sums: BTreeMap<LinkId, (f64, u32)>,
}

impl LoadWindow {
    /// Gives the window that these readings complete.
    pub fn add(&mut self, now: Time, readings: Vec<LinkTraffic>, settle_time: Duration) -> Option<Loads> {
        self.latest = readings;
        if now <= self.starts_at {
            return None;
        }
        for reading in &self.latest {
            let Some(rate) = reading.inbound else { continue };
            let (sum, count) = self.sums.entry(reading.link).or_default();
            *sum += rate.0;
            *count += 1;
        }
        if now < self.starts_at + settle_time / 2 {
            return None;
        }
        let sums = std::mem::take(&mut self.sums).into_iter();
        self.settled = Some(Loads(sums.map(|(link, (sum, count))| (link, BitRate(sum / f64::from(count)))).collect()));
        self.starts_at = now;
        self.settled.clone()
    }

    /// An announcement has changed.
    pub fn unsettle(&mut self, now: Time, settle_time: Duration) {
        self.settled = None;
        self.sums.clear();
        self.starts_at = now + settle_time / 2;
    }

    /// The last window, or while there is none, the last reading.
    pub fn present(&self) -> Loads {
        let latest =
            || Loads(self.latest.iter().filter_map(|reading| Some((reading.link, reading.inbound?))).collect());
        self.settled.clone().unwrap_or_else(latest)
    }

    pub fn latest(&self, link: LinkId) -> Option<LinkTraffic> {
        self.latest.iter().copied().find(|reading| reading.link == link)
    }
}
