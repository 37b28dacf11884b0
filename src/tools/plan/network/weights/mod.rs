//! The search for link weights (Balon, algorithm 7.1): simulated annealing, in rounds.
//!
//! Every move is judged by what the IGP and BGP would do after it. The course of the search follows
//! from the seed alone; the clock can only end it.

mod moves;
mod score;
#[cfg(test)]
mod tests;

use std::time::Instant;

use rand::{RngExt, SeedableRng};
use score::Score;

use super::Progress;
use super::case::Case;
use super::figure::Figure;
use super::graph::{EdgeId, Weight};
use super::objective::Goal;
use super::optimum::PRECISION;
use super::routing::Routing;
use crate::base::input::values::keywords;
use crate::engine::control::Random;

/// The length of the first round, in moves an edge. It is short, so that a large network has good
/// weights before its time is up. The rounds then double to the longest.
const ROUND: (usize, usize) = (5, 320);
/// Shorter rounds take only moves that gain, as there is no time in them to mend others.
const FIRST_HEATED: usize = 20;
/// Rounds of full length without a gain, after which the search ends.
const PATIENCE: usize = 12;
/// The rounds take turns in starting at these temperatures: the share by which a move may worsen the
/// score and still be taken about one time in three. Each cools to a fixed part of its start.
const HEATS: [f64; 3] = [0.0003, 0.003, 0.02];
const COOLING: f64 = 0.02;
/// Moves times targets times edges. BGP makes an aggregate as much work as several destinations.
const USUAL_WORK: usize = 800_000_000;
const AGGREGATE_WORK: usize = 6;
/// The share of the time that is kept for taking back needless changes.
const TIDYING: f64 = 0.08;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub goal: Goal,
    /// The share of the objective that one deflection is worth.
    pub deflection_penalty: f64,
    /// Deflections between exits to one neighbour AS cost nothing (7.6.4).
    pub allow_same_as: bool,
    pub max_changes: usize,
    pub max_weight: Weight,
    pub max_moves: u64,
    pub deadline: Instant,
    pub seed: u64,
    /// No weights can do better than this.
    pub floor: f64,
}

keywords! {
    /// Why the search ended.
    pub enum Ending {
        Optimal = "optimal",
        NoGain = "no-gain",
        MoveLimit = "move-limit",
        TimeLimit = "time-limit",
    }
}

pub struct Found {
    /// By edge. They have a loop only if the file's have one and no way out was found.
    pub weights: Vec<Weight>,
    pub moves: u64,
    pub ending: Ending,
}

/// A number of moves that takes seconds, whatever the size of the network.
pub fn usual_moves(case: &Case) -> u64 {
    let targets = case.by_destination().len() + AGGREGATE_WORK * case.aggregates.len();
    (USUAL_WORK / (targets * case.graph.edges.len()).max(1)) as u64
}

pub fn search(case: &Case, settings: Settings, progress: Progress<'_>) -> Found {
    let original = case.graph.weights();
    let routing = Routing::new(case, &original);
    let score = Score::of(&routing, &settings);
    let now = Instant::now();
    let mut search = Search {
        random: Random::seed_from_u64(settings.seed),
        best: (score, original.clone()),
        weights: original.clone(),
        last_move: now + settings.deadline.saturating_duration_since(now).mul_f64(1.0 - TIDYING),
        moves: 0,
        settings,
        original,
        routing,
        score,
    };
    let ending = search.anneal(progress);
    let ending = if search.tidy() { ending } else { Ending::TimeLimit };
    Found { weights: search.weights, moves: search.moves, ending }
}

struct Search<'a> {
    settings: Settings,
    original: Vec<Weight>,
    weights: Vec<Weight>,
    routing: Routing<'a>,
    score: Score,
    best: (Score, Vec<Weight>),
    random: Random,
    moves: u64,
    last_move: Instant,
}

impl Search<'_> {
    fn anneal(&mut self, progress: Progress<'_>) -> Ending {
        let edges = self.routing.case.graph.internal().count();
        let (mut length, mut idle) = (ROUND.0, 0);
        while idle < PATIENCE {
            let (before, moves) = (self.best.0, length * edges);
            let heat = if length < FIRST_HEATED { 0.0 } else { HEATS[(idle + 1) % HEATS.len()] };
            for done in 0..moves {
                if let Some(ending) = self.ending() {
                    return ending;
                }
                self.step(heat * COOLING.powf(done as f64 / moves as f64));
                progress(format_args!("{} moves, best objective {}", self.moves, Figure(self.best.0.objective)));
            }
            self.return_to_best();
            idle = if length < ROUND.1 || self.best.0.gains_on(before, PRECISION) { 0 } else { idle + 1 };
            length = ROUND.1.min(2 * length);
        }
        Ending::NoGain
    }

    fn ending(&self) -> Option<Ending> {
        let Score { faults, value, .. } = self.best.0;
        if faults == 0 && value <= self.settings.floor * (1.0 + 2.0 * PRECISION) {
            Some(Ending::Optimal)
        } else if self.moves >= self.settings.max_moves {
            Some(Ending::MoveLimit)
        } else {
            (Instant::now() >= self.last_move).then_some(Ending::TimeLimit)
        }
    }

    fn step(&mut self, temperature: f64) {
        self.moves += 1;
        let focus = if temperature > 0.0 { 0.5 } else { 0.85 };
        let mut changes = moves::propose(&self.routing, self.settings.max_weight, focus, &mut self.random);
        self.keep_to_change_limit(&mut changes);
        let allowance = (-temperature * (1.0 - self.random.random::<f64>()).ln()).exp();
        let current = self.score;
        let best = self.best.0;
        self.attempt(&changes, |new| {
            new.is_better_than(best) || (new.faults, new.guide) < (current.faults, current.guide * allowance)
        });
        if self.score.is_better_than(best) {
            self.best = (self.score, self.weights.clone());
        }
    }

    /// At the limit, a new change takes the place of an earlier one.
    fn keep_to_change_limit(&mut self, changes: &mut Vec<(EdgeId, Weight)>) {
        let limit = self.settings.max_changes;
        if limit >= self.weights.len() {
            return;
        }
        changes.truncate(limit);
        let mut earlier = self.changed();
        earlier.retain(|edge| changes.iter().all(|(other, _)| other != edge));
        let new = changes.iter().filter(|&&(edge, weight)| weight != self.original[edge]).count();
        while earlier.len() + new > limit {
            let edge = earlier.swap_remove(self.random.random_range(0..earlier.len()));
            changes.push((edge, self.original[edge]));
        }
    }

    fn changed(&self) -> Vec<EdgeId> {
        self.routing.case.graph.edge_ids().filter(|&edge| self.weights[edge] != self.original[edge]).collect()
    }

    /// Keeps `changes` if their score `is_taken`.
    fn attempt(&mut self, changes: &[(EdgeId, Weight)], is_taken: impl Fn(Score) -> bool) {
        let lengths: Vec<_> = changes.iter().map(|&(edge, weight)| (edge, f64::from(weight))).collect();
        let undo = self.routing.change(&lengths);
        let score = Score::of(&self.routing, &self.settings);
        if is_taken(score) {
            for &(edge, weight) in changes.iter() {
                self.weights[edge] = weight;
            }
            self.score = score;
        } else {
            self.routing.undo(undo);
        }
    }

    fn return_to_best(&mut self) {
        let best = self.routing.case.graph.edge_ids().zip(self.best.1.iter().copied());
        let changes: Vec<_> = best.filter(|&(edge, weight)| self.weights[edge] != weight).collect();
        self.attempt(&changes, |_| true);
    }

    /// Takes back each change that the result does not need, as every one is work and risk for the
    /// operator. Tells whether the time was enough.
    fn tidy(&mut self) -> bool {
        self.return_to_best();
        let (best, mut changed) = (self.best.0, self.changed());
        let all: Vec<_> = changed.iter().map(|&edge| (edge, self.original[edge])).collect();
        self.attempt(&all, |new| !best.gains_on(new, 0.0));
        loop {
            for &edge in &changed {
                if Instant::now() >= self.settings.deadline {
                    return false;
                }
                self.attempt(&[(edge, self.original[edge])], |new| !best.gains_on(new, 0.0));
            }
            if std::mem::replace(&mut changed, self.changed()).len() == changed.len() {
                return true;
            }
        }
    }
}
