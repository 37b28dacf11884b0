//! One thread's walk through the weights, by simulated annealing.
//!
//! Moves are judged by the watched failures only, and may break the guard for a while at a price. Now and
//! then the best weights are audited on every failure. Only those that pass can become the result.

use std::time::Instant;

use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use super::audit::Audit;
use super::schedule::Round;
use super::score::{Lens, Score};
use super::watch::Watch;
use super::{Guard, Problem, moves};
use crate::engine::control::Random;
use crate::tools::plan::network::graph::{EdgeId, Weight};

/// A round cools to this part of its first temperature.
const COOLING: f64 = 0.02;
/// An audit costs about as much as this many moves for each scenario, so they are at least as far apart.
const MOVES_PER_SCENARIO: u64 = 2;
/// A long round has no more audits than this, as the critical failures are known by then.
const AUDITS_PER_ROUND: u64 = 12;
/// The bounds of the price of breaking the guard. It doubles while the walk is outside, and falls inside.
const STRICTNESS: (f64, f64) = (0.25, 64.0);
/// A weight from before a round is kept only if it gains this share, so that idle changes do not pile up.
const WORTH_KEEPING: f64 = 1e-5;

pub struct Walk<'a> {
    problem: &'a Problem<'a>,
    pub watch: Watch<'a>,
    pub best: Audit,
    /// Better than `best` as far as the watched failures tell.
    candidate: Option<(Score, Vec<Weight>)>,
    strictness: f64,
    random: Random,
}

impl<'a> Walk<'a> {
    pub fn new(problem: &'a Problem<'a>, start: Audit, max_failures: usize, seed: u64) -> Self {
        let watch = Watch::new(problem, start.weights.clone(), max_failures);
        Self { problem, watch, best: start, candidate: None, strictness: 1.0, random: Random::seed_from_u64(seed) }
    }

    /// `best` is the best of all walks. Tells how many moves it made.
    pub fn run(&mut self, best: &Audit, round: Round, moved: &dyn Fn()) -> u64 {
        self.best = best.clone();
        self.watch.add(&best.critical);
        if round.is_fresh {
            self.watch.attempt_all(&self.problem.graph().weights(), |_| true);
        } else {
            self.join(&best.weights, round.end);
        }
        let scenarios: usize = self.problem.guards.iter().map(Guard::failure_count).sum();
        let audits = (round.moves / (MOVES_PER_SCENARIO * scenarios as u64).max(1)).clamp(1, AUDITS_PER_ROUND);
        let mut done = 0;
        for audit in 1..=audits {
            while done < round.moves * audit / audits && Instant::now() < round.end {
                let progress = done as f64 / round.moves as f64;
                self.step(round.heat * COOLING.powf(progress), progress.powi(2));
                done += 1;
                moved();
            }
            self.review();
            if Instant::now() >= round.end {
                break;
            }
        }
        done
    }

    /// Goes to `best`, unless it is somewhere more promising, and keeps those of its own weights that
    /// help there too. That way the walks add up their gains.
    fn join(&mut self, best: &[Weight], end: Instant) {
        let lens = Lens { strictness: self.strictness, sharpness: 0.5 };
        let own = self.watch.weights().to_vec();
        let here = self.watch.score().guide(lens);
        if !self.watch.attempt_all(best, |score| score.guide(lens) < here) {
            return;
        }
        let differing = self.problem.changed(&own).into_iter().filter(|&edge| own[edge] != best[edge]);
        for edge in differing.take_while(|_| Instant::now() < end) {
            let mut changes = vec![(edge, own[edge])];
            self.keep_to_change_limit(&mut changes);
            let (faults, guide) = self.watch.score().guide(lens);
            self.watch.attempt(&changes, |score| score.guide(lens) < (faults, guide * (1.0 - WORTH_KEEPING)));
        }
    }

    fn step(&mut self, temperature: f64, sharpness: f64) {
        let Some(routing) = self.watch.troubled().choose(&mut self.random) else { return };
        let mut changes = moves::propose(routing, self.problem.settings.max_weight, &mut self.random);
        self.keep_to_change_limit(&mut changes);
        let allowance = (-temperature * (1.0 - self.random.random::<f64>()).ln()).exp();
        let lens = Lens { strictness: self.strictness, sharpness };
        let (faults, guide) = self.watch.score().guide(lens);
        let record = self.candidate.as_ref().map_or(self.best.score, |(score, _)| *score);
        let is_taken = |new: Score| new.gains_on(record, 0.0) || new.guide(lens) < (faults, guide * allowance);
        if self.watch.attempt(&changes, is_taken) && self.watch.score().is_better_than(record) {
            self.candidate = Some((self.watch.score(), self.watch.weights().to_vec()));
        }
    }

    /// At the limit, a new change takes the place of an earlier one.
    fn keep_to_change_limit(&mut self, changes: &mut Vec<(EdgeId, Weight)>) {
        let limit = self.problem.settings.max_changes;
        let edges = &self.problem.graph().edges;
        if limit >= edges.len() {
            return;
        }
        changes.truncate(limit);
        let mut earlier = self.problem.changed(self.watch.weights());
        earlier.retain(|edge| changes.iter().all(|(other, _)| other != edge));
        let new = changes.iter().filter(|&&(edge, weight)| weight != edges[edge].weight).count();
        while earlier.len() + new > limit {
            let edge = earlier.swap_remove(self.random.random_range(0..earlier.len()));
            changes.push((edge, edges[edge].weight));
        }
    }

    /// Audits the candidate, or else the present weights, and watches the failures that it finds critical.
    fn review(&mut self) {
        let factor = if self.watch.score().excess > 0.0 { 2.0 } else { 0.7 };
        self.strictness = (self.strictness * factor).clamp(STRICTNESS.0, STRICTNESS.1);
        let weights = self.candidate.take().map_or_else(|| self.watch.weights().to_vec(), |(_, weights)| weights);
        let Some(audit) = Audit::of(self.problem, weights, 1) else { return };
        self.watch.forget_idle(&audit.critical);
        self.watch.add(&audit.critical);
        if audit.score.is_better_than(self.best.score) {
            self.best = audit;
        }
    }
}
