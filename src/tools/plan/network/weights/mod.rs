//! The search for link weights (Balon, algorithm 7.1): simulated annealing, in rounds.
//!
//! Every move is judged by what the IGP and BGP would do after it. Several walks run side by side, and
//! after each round they share the best weights. The course of the search follows from the seed and the
//! number of walks alone; the clock can only end it.

mod audit;
mod guard;
mod moves;
mod schedule;
mod score;
#[cfg(test)]
mod tests;
mod tidy;
mod walk;
mod watch;

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use audit::Audit;
pub use guard::Guard;
use rand::{RngExt, SeedableRng};
use schedule::{Round, Schedule};
use walk::Walk;

use super::case::Case;
use super::figure::Figure;
use super::graph::{EdgeId, Graph, Weight};
use super::objective::Goal;
use super::optimum::PRECISION;
use super::routing::Routing;
use super::{Progress, parallel};
use crate::base::input::values::keywords;
use crate::engine::control::Random;

/// After a round that gains less than this share, the search counts as stuck.
const WORTHWHILE: f64 = 0.005;
/// The search ends after this many moves without a gain, times the cube of the number of edges. So it
/// gives up within seconds on ten routers, and uses all its time on thirty.
const PATIENCE: u64 = 40;
/// The share of the time that is kept for taking back needless changes.
const TIDYING: f64 = 0.08;
/// Other weights can make an audit this much slower than the first.
const AUDIT_MARGIN: f64 = 1.3;
/// For the routings of all walks together. On a large network there are fewer walks, which watch fewer failures.
const MAX_BYTES: usize = 2 << 30;
/// How many failures a walk watches at once: where memory is short, and at most.
const WATCHED: (usize, usize) = (4, 32);

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub goal: Goal,
    /// From 0 to 1: the share of the worst failure in the objective. The rest is the state with no failure.
    pub failure_weight: f64,
    /// The share of the objective that one deflection is worth.
    pub deflection_penalty: f64,
    /// Deflections between exits to one neighbour AS cost nothing (7.6.4).
    pub allow_same_as: bool,
    pub max_changes: usize,
    pub max_weight: Weight,
    /// Of all walks together.
    pub max_moves: u64,
    /// Each has a thread.
    pub walks: usize,
    pub deadline: Instant,
    pub seed: u64,
    /// With no failure, no weights can do better than this.
    pub floor: f64,
}

pub struct Problem<'a> {
    /// One for each demand matrix, and at least one. They differ in nothing else.
    pub cases: &'a [Case],
    /// One for each case, or none if failures are ignored.
    pub guards: &'a [Guard],
    pub settings: Settings,
}

impl Problem<'_> {
    fn graph(&self) -> &Graph {
        &self.cases[0].graph
    }

    /// The edges whose weight is not the file's.
    fn changed(&self, weights: &[Weight]) -> Vec<EdgeId> {
        self.graph().edge_ids().filter(|&edge| weights[edge] != self.graph().edges[edge].weight).collect()
    }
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
    /// By edge. They have a loop only if the file's have one and no way out was found. They break a guard
    /// only if that was the price of ending such a loop.
    pub weights: Vec<Weight>,
    pub moves: u64,
    pub walks: usize,
    pub ending: Ending,
}

impl Found {
    /// The file's own weights, when there is no time to search.
    pub fn unchanged(graph: &Graph) -> Self {
        Self { weights: graph.weights(), moves: 0, walks: 0, ending: Ending::TimeLimit }
    }
}

pub fn search(problem: &Problem<'_>, progress: Progress<'_>) -> Found {
    let settings = &problem.settings;
    let start = Instant::now();
    let Some(original) = Audit::of(problem, problem.graph().weights(), settings.walks) else {
        return Found::unchanged(problem.graph());
    };
    // The tidying ends with an audit like that one. The moves end with one on each thread, which is slower.
    let audit_time = start.elapsed().mul_f64(AUDIT_MARGIN);
    let walk_audit_time = audit_time.mul_f64(settings.walks as f64);
    let now = Instant::now();
    let time = settings.deadline.saturating_duration_since(now).saturating_sub(audit_time);
    let last_move = now + time.mul_f64(1.0 - TIDYING).saturating_sub(walk_audit_time).max(time / 2);

    let mut team = Team::new(problem, original.clone());
    let mut schedule = Schedule::new(problem.graph().internal().count(), team.walks.len(), last_move);
    let ending = team.anneal(&mut schedule, last_move, progress);
    progress(format_args!("taking back needless changes"));
    let best = if team.best.score.gains_on(original.score, 0.0) { team.best } else { original };
    let (best, had_time) = tidy::tidy(problem, &mut team.walks[team.leader].watch, best, now + time);
    let ending = if had_time && !schedule.is_hurried { ending } else { Ending::TimeLimit };
    Found { weights: best.weights, moves: schedule.moves, walks: team.walks.len(), ending }
}

struct Team<'a> {
    problem: &'a Problem<'a>,
    walks: Vec<Walk<'a>>,
    best: Audit,
    /// The walk that found `best`.
    leader: usize,
}

impl<'a> Team<'a> {
    fn new(problem: &'a Problem<'a>, original: Audit) -> Self {
        let routings = MAX_BYTES / Routing::size(&problem.cases[0]);
        // One more is for the audits.
        let others = problem.cases.len() + 1;
        let count = problem.settings.walks.min(routings / (others + WATCHED.0)).max(1);
        let max_failures = (routings / count).saturating_sub(others).clamp(WATCHED.0, WATCHED.1);
        let mut random = Random::seed_from_u64(problem.settings.seed);
        let seeds: Vec<u64> = (0..count).map(|_| random.random()).collect();
        let walks = parallel::map(seeds, |seed| Walk::new(problem, original.clone(), max_failures, seed));
        Self { problem, walks, best: original, leader: 0 }
    }

    fn anneal(&mut self, schedule: &mut Schedule, last_move: Instant, progress: Progress<'_>) -> Ending {
        let settings = &self.problem.settings;
        let floor = (1.0 - settings.failure_weight) * settings.floor;
        let patience = PATIENCE * (self.problem.graph().internal().count() as u64).pow(3);
        let mut last_gain = 0;
        loop {
            let start = Instant::now();
            let before = self.best.score;
            if start >= last_move {
                return Ending::TimeLimit;
            } else if before.is_sound() && before.value() <= floor * (1.0 + 2.0 * PRECISION) {
                return Ending::Optimal;
            } else if schedule.moves >= settings.max_moves {
                return Ending::MoveLimit;
            } else if schedule.is_under_way() && schedule.moves - last_gain >= patience {
                return Ending::NoGain;
            }
            let rounds = schedule.next_round(settings.max_moves - schedule.moves);
            let moves = self.run(rounds, schedule.moves, progress);
            schedule.record(moves, start.elapsed(), self.best.score.gains_on(before, WORTHWHILE));
            if self.best.score.gains_on(before, PRECISION) {
                last_gain = schedule.moves;
            }
        }
    }

    /// One round for each walk. Tells how many moves they made.
    fn run(&mut self, rounds: Vec<Round>, moves_before: u64, progress: Progress<'_>) -> u64 {
        let best = &self.best;
        let shown = AtomicU64::new(moves_before);
        let moved = || {
            let moves = shown.fetch_add(1, Ordering::Relaxed) + 1;
            progress(format_args!("{moves} moves, best objective {}", Figure(best.score.objective())));
        };
        let moves = parallel::map(self.walks.iter_mut().zip(rounds), |(walk, round)| walk.run(best, round, &moved));
        for (place, walk) in self.walks.iter().enumerate() {
            if walk.best.score.is_better_than(self.best.score) {
                self.best = walk.best.clone();
                self.leader = place;
            }
        }
        moves.iter().sum()
    }
}
