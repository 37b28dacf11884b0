//! What the history holds for one period: the figures of each destination, and those of the site.
//!
//! These types are a stored format, written by postcard, which goes by the order of the fields. A
//! change to them needs a new format version.
//!
//! A *weight* is the bits that a destination was sent. Without a source of volumes every destination
//! counts as 1 bit/s, which is nothing beside any traffic that is measured.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::base::units::Millis;
use crate::telemetry::snapshot::Mean;

/// Delays are stored in steps of 10 µs, which takes two bytes up to 163 ms.
const STEPS_IN_A_MILLISECOND: f64 = 100.0;
/// The spread runs from this quantile to its opposite.
const SPREAD_QUANTILE: f64 = 0.1;
/// To rank gains of different kinds, 1 % of loss counts as 10 ms. An outage is all lost.
const DELAY_OF_TOTAL_LOSS: Millis = Millis(1_000.0);

/// Stands for a link's name: in a batch as a place in its list, and in the file as a row of `link`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LinkKey(pub u32);

/// A median and its spread, each as the distance from the one before.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Delays([u32; 3]);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PathFigures {
    pub link: LinkKey,
    /// Scheduled probes alone. Extra ones are sent when things look bad, and would bias the loss.
    pub sent: u32,
    pub lost: u32,
    pub down_ms: u32,
    pub delays: Option<Delays>,
    /// Zero where the traffic is not known.
    pub kilobits: u64,
}

/// What one choice of link spared the traffic over another, times the weight. It may be negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Savings {
    pub outage: f32,
    pub loss: f32,
    /// In milliseconds.
    pub delay: f32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DestinationFigures {
    pub prefix: IpNet,
    pub observed_ms: u32,
    pub weight: f32,
    pub paths: Vec<PathFigures>,
    /// The link in use against BGP's choice.
    pub saved: Option<Savings>,
    /// The wanted link against the one in use.
    pub forgone: Option<Savings>,
}

/// Means are over the destinations, by weight, but for the load.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LinkFigures {
    pub link: LinkKey,
    /// The weight that it carried, and that for which it had the best path.
    pub carried: f64,
    pub best: f64,
    pub down: Mean,
    /// Of paths that were not down.
    pub loss: Mean,
    /// Milliseconds behind the destination's fastest link. Unlike a mean RTT, it does not favour a
    /// link that reaches only the near destinations.
    pub lag: Mean,
    /// Outbound, in bit/s, by seconds.
    pub load: Mean,
    pub bill: Option<Bill>,
}

/// Where a link with a commit stood in its billing month.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bill {
    pub billed_bps: u64,
    pub commit_bps: u64,
    /// Per Mbit/s over the commit.
    pub price: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SiteFigures {
    pub observed_s: f64,
    /// The part of that time in enforce mode, and the part with measured traffic.
    pub enforcing_s: f64,
    pub with_traffic_s: f64,
    pub weight: f64,
    pub saved: Savings,
    pub forgone: Savings,
    pub links: Vec<LinkFigures>,
}

impl Delays {
    /// From delays in milliseconds, each with its weight.
    pub fn of(points: &mut [(f64, f64)]) -> Option<Self> {
        points.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let total: f64 = points.iter().map(|(_, weight)| weight).sum();
        let quantile = |share: f64| {
            let mut below = 0.0;
            let (delay, _) = points.iter().find(|(_, weight)| {
                below += weight;
                below >= share * total
            })?;
            Some((delay * STEPS_IN_A_MILLISECOND).round() as u32)
        };
        let low = quantile(SPREAD_QUANTILE)?;
        let median = quantile(0.5)?;
        let high = quantile(1.0 - SPREAD_QUANTILE)?;
        Some(Self([low, median.saturating_sub(low), high.saturating_sub(median)]))
    }

    /// The low end of the spread, the median and the high end, in milliseconds.
    pub fn milliseconds(self) -> [f64; 3] {
        let [low, to_median, to_high] = self.0.map(f64::from);
        [low, low + to_median, low + to_median + to_high].map(|steps| steps / STEPS_IN_A_MILLISECOND)
    }
}

impl PathFigures {
    /// The probes themselves are gone, so each part stands in with a quarter of its replies at each
    /// end of its spread, and half at its median.
    fn merged(link: LinkKey, parts: impl Iterator<Item = Self>) -> Self {
        let mut whole = Self { link, ..Self::default() };
        let mut points = Vec::new();
        for part in parts {
            whole.sent = whole.sent.saturating_add(part.sent);
            whole.lost = whole.lost.saturating_add(part.lost);
            whole.down_ms = whole.down_ms.saturating_add(part.down_ms);
            whole.kilobits = whole.kilobits.saturating_add(part.kilobits);
            if let Some([low, median, high]) = part.delays.map(Delays::milliseconds) {
                let replies = f64::from(part.sent.saturating_sub(part.lost).max(1));
                points.extend([(low, replies / 4.0), (median, replies / 2.0), (high, replies / 4.0)]);
            }
        }
        Self { delays: Delays::of(&mut points), ..whole }
    }

    pub fn loss(&self) -> Option<f64> {
        (self.sent > 0).then(|| (f64::from(self.lost) / f64::from(self.sent)).min(1.0))
    }
}

impl Savings {
    pub fn plus(self, other: Self) -> Self {
        Self { outage: self.outage + other.outage, loss: self.loss + other.loss, delay: self.delay + other.delay }
    }

    /// Most destinations have none, and then take no room for it.
    pub fn if_any(self) -> Option<Self> {
        (self != Self::default()).then_some(self)
    }

    /// All three kinds as milliseconds, times the weight.
    pub fn score(self) -> f64 {
        f64::from(self.delay) + f64::from(self.loss + self.outage) * DELAY_OF_TOTAL_LOSS.0
    }
}

impl DestinationFigures {
    /// `parts` are of one prefix.
    pub fn merged(parts: &[Self]) -> Option<Self> {
        let paths = || parts.iter().flat_map(|part| part.paths.iter().copied());
        let mut links: Vec<LinkKey> = paths().map(|path| path.link).collect();
        links.sort_unstable();
        links.dedup();
        let by_link = |link| PathFigures::merged(link, paths().filter(|path| path.link == link));
        Some(Self {
            prefix: parts.first()?.prefix,
            observed_ms: parts.iter().map(|part| part.observed_ms).fold(0, u32::saturating_add),
            weight: parts.iter().map(|part| part.weight).sum(),
            paths: links.into_iter().map(by_link).collect(),
            saved: parts.iter().filter_map(|part| part.saved).reduce(Savings::plus),
            forgone: parts.iter().filter_map(|part| part.forgone).reduce(Savings::plus),
        })
    }
}

impl SiteFigures {
    pub fn link(&mut self, link: LinkKey) -> &mut LinkFigures {
        let place = self.links.iter().position(|known| known.link == link).unwrap_or_else(|| {
            self.links.push(LinkFigures { link, ..LinkFigures::default() });
            self.links.len() - 1
        });
        &mut self.links[place]
    }

    pub fn add(&mut self, later: &Self) {
        self.observed_s += later.observed_s;
        self.enforcing_s += later.enforcing_s;
        self.with_traffic_s += later.with_traffic_s;
        self.weight += later.weight;
        self.saved = self.saved.plus(later.saved);
        self.forgone = self.forgone.plus(later.forgone);
        for part in &later.links {
            let link = self.link(part.link);
            link.carried += part.carried;
            link.best += part.best;
            link.down.merge(part.down, 1.0);
            link.loss.merge(part.loss, 1.0);
            link.lag.merge(part.lag, 1.0);
            link.load.merge(part.load, 1.0);
            link.bill = part.bill;
        }
    }

    /// The time that the weights stand for.
    pub fn weighed_s(&self) -> f64 {
        if self.with_traffic_s > 0.0 { self.with_traffic_s } else { self.observed_s }
    }

    pub fn share(&self, weight: f64) -> Option<f64> {
        (self.weight > 0.0).then(|| weight / self.weight)
    }
}
