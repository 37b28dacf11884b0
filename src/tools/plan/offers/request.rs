//! What is asked of a search, and the paths that it finds.

use std::cmp::{Ordering, Reverse};

use super::amounts::{Asn, Bandwidth, Cost, Delay};
use super::market::{Market, OfferId};

pub const DEFAULT_MAX_ASES: u8 = 8;
/// The longest path that can be asked for.
pub const MOST_ASES: u8 = 16;

#[derive(Clone, Debug)]
pub struct Request {
    pub from: Asn,
    pub to: Asn,
    pub bounds: Bounds,
    /// The AS path that a sub-graph is built along, in place of the shortest.
    pub along: Option<Vec<Asn>>,
}

/// A path that is exactly at a bound meets it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    pub max_delay: Delay,
    pub max_cost: Cost,
    pub min_bandwidth: Bandwidth,
    pub max_ases: u8,
}

impl Bounds {
    pub const LOOSEST: Self = Self {
        max_delay: Delay::UNLIMITED,
        max_cost: Cost::UNLIMITED,
        min_bandwidth: Bandwidth::ZERO,
        max_ases: MOST_ASES,
    };

    pub fn admit(&self, totals: &Totals) -> bool {
        totals.ases <= self.max_ases
            && totals.delay <= self.max_delay
            && totals.cost <= self.max_cost
            && totals.bandwidth >= self.min_bandwidth
    }
}

impl Default for Bounds {
    fn default() -> Self {
        Self { max_ases: DEFAULT_MAX_ASES, ..Self::LOOSEST }
    }
}

/// What a path, or a part of one, comes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Totals {
    pub delay: Delay,
    pub cost: Cost,
    pub bandwidth: Bandwidth,
    pub ases: u8,
}

impl Totals {
    pub const NOTHING: Self = Self { delay: Delay(0), cost: Cost(0), bandwidth: Bandwidth::UNLIMITED, ases: 0 };

    pub fn then(&self, next: &Self) -> Self {
        Self {
            delay: self.delay + next.delay,
            cost: self.cost + next.cost,
            bandwidth: self.bandwidth.min(next.bandwidth),
            ases: self.ases.saturating_add(next.ases),
        }
    }

    /// No worse in delay and cost, and better in one.
    pub fn dominates(&self, other: &Self) -> bool {
        self.delay <= other.delay && self.cost <= other.cost && (self.delay, self.cost) != (other.delay, other.cost)
    }

    /// Whether `other` is not worth listing beside this: it is dominated, or it ties and is no wider, or
    /// ties in that too and is no shorter.
    pub fn covers(&self, other: &Self) -> bool {
        self.cost <= other.cost && self <= other
    }

    /// The square of the ℓ² norm of delay and cost.
    pub fn norm(&self) -> u128 {
        u128::from(self.delay.0).pow(2).saturating_add(u128::from(self.cost.0).pow(2))
    }
}

/// Fastest first, then cheapest, widest and shortest.
impl Ord for Totals {
    fn cmp(&self, other: &Self) -> Ordering {
        let key = |totals: &Self| (totals.delay, totals.cost, Reverse(totals.bandwidth), totals.ases);
        key(self).cmp(&key(other))
    }
}

impl PartialOrd for Totals {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub totals: Totals,
    /// One in each AS, from the first to the last.
    pub offers: Vec<OfferId>,
}

impl Path {
    pub fn ases(&self, market: &Market) -> Vec<Asn> {
        self.offers.iter().map(|id| market.offer(*id).seller).collect()
    }
}
