//! Sampling rates, and the ways in which a record states one (RFC 3954, RFC 5477 and RFC 7014).

use super::record::Element::*;
use super::record::{Element, Record};
use crate::config::MAX_SAMPLING;

// The values of selectorAlgorithm (RFC 5477, section 8.2.1). Those of flowSelectorAlgorithm agree.
const BY_COUNT: u64 = 1;
const BY_TIME: u64 = 2;
const N_OUT_OF_N: u64 = 3;
const BY_PROBABILITY: u64 = 4;
const BY_PROPERTY: u64 = 5;
const BY_HASH: std::ops::RangeInclusive<u64> = 6..=8;

/// The packets that each sampled one stands for; at least one.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Rate(f64);

impl Rate {
    pub const UNSAMPLED: Self = Self(1.0);

    /// `None` for numbers that are no rate, such as the zero of an exporter that states none.
    pub fn new(taken: u64, among: u64) -> Option<Self> {
        (1..=among).contains(&taken).then(|| Self(among as f64 / taken as f64))
    }

    pub fn one_in(among: u64) -> Option<Self> {
        Self::new(1, among)
    }

    fn with_probability(probability: f64) -> Option<Self> {
        (probability > 0.0 && probability <= 1.0).then(|| Self(1.0 / probability))
    }

    /// Of two samplers in a row.
    pub fn then(self, next: Self) -> Self {
        Self(self.0 * next.0)
    }

    /// The limit itself is a one with its bytes the wrong way round.
    pub fn is_plausible(self) -> bool {
        self.0 < f64::from(MAX_SAMPLING)
    }

    pub fn factor(self) -> f64 {
        self.0
    }

    pub fn scale(self, bytes: u64) -> u64 {
        (bytes as f64 * self.0).round() as u64
    }
}

/// Whether the record describes a selector that picks packets by their fields, and so leaves none out of a flow.
pub fn is_filter(record: &Record<'_>) -> bool {
    record.number(Algorithm) == Some(BY_PROPERTY)
}

/// The rate that the record itself states.
///
/// The algorithm says which fields count. Where it does not, the first rate that is not one does, as a
/// template may have room for several kinds and fill the unused ones with a one.
pub fn stated(record: &Record<'_>) -> Option<Rate> {
    if !record.may_state_rate() {
        return None;
    }
    let systematic = |taken: Element, skipped: Element| {
        let (taken, skipped) = record.pair(taken, skipped)?;
        Rate::new(taken, taken.saturating_add(skipped))
    };
    let by_count = systematic(PacketInterval, PacketSpace);
    let by_time = systematic(TimeInterval, TimeSpace);
    let of_population = record.pair(SampleSize, Population).and_then(|(size, among)| Rate::new(size, among));
    let by_probability = record.float(Probability).and_then(Rate::with_probability);
    let by_hash = hash_range(record);
    let by_algorithm = match record.number(Algorithm) {
        Some(BY_COUNT) => by_count,
        Some(BY_TIME) => by_time,
        Some(N_OUT_OF_N) => of_population,
        Some(BY_PROBABILITY) => by_probability,
        Some(algorithm) if BY_HASH.contains(&algorithm) => by_hash,
        _ => None,
    };
    let one_in = |element| record.number(element).and_then(Rate::one_in);
    // Without a space, the interval can only be meant as v9's one in N. A one there says nothing.
    let lone_interval = one_in(PacketInterval).filter(|rate| by_count.is_none() && *rate > Rate::UNSAMPLED);
    let all =
        [one_in(OneIn), one_in(RandomOneIn), by_count, of_population, by_time, by_probability, by_hash, lone_interval];
    let mut rates = all.into_iter().flatten();
    by_algorithm.or_else(|| rates.clone().find(|rate| *rate > Rate::UNSAMPLED)).or_else(|| rates.next())
}

/// The part of a hash function's range that is selected (RFC 5477, section 8.3).
fn hash_range(record: &Record<'_>) -> Option<Rate> {
    let size = |low, high| record.pair(low, high).and_then(|(low, high)| high.checked_sub(low));
    Rate::new(size(SelectedLow, SelectedHigh)?.saturating_add(1), size(HashLow, HashHigh)?.saturating_add(1))
}

/// The rate that follows from a selector's statistics (RFC 5476, section 6.5.3).
pub fn attained(record: &Record<'_>) -> Option<Rate> {
    Rate::new(record.number(PacketsSelected)?, record.number(PacketsObserved)?)
}
