//! Random requests over a synthetic market, answered by several searches and compared (Jacquet, sections
//! 5.4 and 6.5).

mod compare;
mod inet;
mod results;
mod topology;

use std::ops::RangeInclusive;

use anyhow::Context;
use rand::seq::index;
use rand::{RngExt, SeedableRng};

pub use self::results::Results;
pub use self::topology::{Terms, Topology};
use super::amounts::Bandwidth;
use super::graph::Node;
use super::market::Market;
use super::request::{Bounds, Request};
use super::search::{Planner, Search};
use crate::engine::control::Random;

/// Each kind of draw has a generator of its own, so that changing one setting leaves the others' draws alone.
#[derive(Clone, Copy)]
enum Draws {
    Graph,
    Offers,
    Ends,
    Bandwidth,
}

impl Draws {
    fn from(self, seed: u32) -> Random {
        Random::seed_from_u64(u64::from(seed) << 8 | self as u64)
    }
}

pub struct Experiment {
    pub seed: u32,
    pub requests: u32,
    /// What a request needs and then reserves for good, drawn evenly.
    pub bandwidth: RangeInclusive<u32>,
    /// Of every request, but for its bandwidth.
    pub bounds: Bounds,
}

impl Experiment {
    /// Each search meets the same requests, and keeps its own reservations.
    pub fn run(&self, market: &Market, searches: &[Search<'_>], progress: &dyn Fn(u32)) -> anyhow::Result<Results> {
        let mut planners: Vec<_> = searches.iter().map(|search| Planner::new(market, *search)).collect();
        let mut results = Results::new(self, market, searches);
        for (number, request) in (1..).zip(self.draw_requests(market, searches)) {
            let mut answers = Vec::new();
            for planner in &mut planners {
                let answer = planner.find(&request);
                let answer = answer.with_context(|| format!("request {number}, {} to {}", request.from, request.to))?;
                if let Some(balanced) = answer.paths.iter().min_by_key(|path| path.totals.norm()) {
                    planner.reserve(balanced, request.bounds.min_bandwidth);
                }
                answers.push(answer);
            }
            results.add(&answers);
            progress(number);
        }
        Ok(results)
    }

    /// As in the thesis, where there are alliances a request's ends are not in the same one.
    pub fn draw_requests(&self, market: &Market, searches: &[Search<'_>]) -> Vec<Request> {
        /// In case one alliance holds nearly every AS.
        const ATTEMPTS: usize = 100;
        let allied = |ends: &[Node; 2]| {
            let together = |search: &Search<'_>| matches!(search, Search::Acqa(_, all, _) if all.node_of(ends[0]) == all.node_of(ends[1]));
            searches.iter().any(together)
        };
        let (mut places, mut widths) = (Draws::Ends.from(self.seed), Draws::Bandwidth.from(self.seed));
        let mut pair = || {
            let drawn = index::sample(&mut places, market.size(), 2);
            [0, 1].map(|end| Node::new(drawn.index(end)))
        };
        let request = |_| {
            let apart = (0..ATTEMPTS).map(|_| pair()).find(|ends| !allied(ends));
            let [from, to] = apart.unwrap_or_else(&mut pair).map(|node| market.asn(node));
            let min_bandwidth = Bandwidth::new(widths.random_range(self.bandwidth.clone()).into());
            Request { from, to, bounds: Bounds { min_bandwidth, ..self.bounds }, along: None }
        };
        (0..self.requests).map(request).collect()
    }
}
