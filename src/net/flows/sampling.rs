//! Sampling rates, and which of those that an exporter has announced applies to a record.

use std::collections::BTreeMap;

use super::{Counters, MAX_RATES};

/// The exporter looks at `taken` packets of every `among`.
#[derive(Clone, Copy)]
pub struct Rate {
    taken: u64,
    among: u64,
}

impl Rate {
    pub const UNSAMPLED: Self = Self { taken: 1, among: 1 };

    /// `None` for numbers that are no rate, such as the zero of an exporter that states none.
    pub fn new(taken: u64, among: u64) -> Option<Self> {
        (1..=among).contains(&taken).then_some(Self { taken, among })
    }

    pub fn one_in(among: u64) -> Option<Self> {
        Self::new(1, among)
    }

    pub fn with_probability(probability: f64) -> Option<Self> {
        /// Large enough to keep the precision of the float.
        const AMONG: u64 = 1 << 60;
        Self::new((probability * AMONG as f64) as u64, AMONG)
    }

    pub fn scale(self, bytes: u64) -> u64 {
        if self.taken == 1 {
            return bytes.saturating_mul(self.among);
        }
        let [bytes, taken, among] = [bytes, self.taken, self.among].map(u128::from);
        ((bytes * among + taken / 2) / taken).try_into().unwrap_or(u64::MAX)
    }
}

/// What an announced rate is for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Sampler(u64),
    Interface(u64),
    Template(u64),
    Domain,
}

/// The rates in one stream's option records.
#[derive(Default)]
pub struct Rates {
    scoped: BTreeMap<Scope, Rate>,
    latest: Option<Rate>,
}

impl Rates {
    pub fn announce(&mut self, scope: Scope, rate: Rate, counters: &mut Counters) {
        self.latest = Some(rate);
        if self.scoped.len() < MAX_RATES || scope == Scope::Domain || self.scoped.contains_key(&scope) {
            self.scoped.insert(scope, rate);
        } else {
            counters.over_limit += 1;
        }
    }

    pub fn of(&self, scope: Scope) -> Option<Rate> {
        self.scoped.get(&scope).copied()
    }

    /// For a record that matches no narrower scope. Exporters often scope their only rate to
    /// something that their records do not name, so any rate of the stream is better than none.
    pub fn general(&self) -> Option<Rate> {
        self.of(Scope::Domain).or(self.latest)
    }
}
