//! The scenarios by which moves are judged: each matrix with no failure, and the critical failures.
//!
//! Each has a routing of its own, so a move costs only what it changes there.

use super::Problem;
use super::score::{Scenario, Score};
use crate::tools::plan::network::graph::{EdgeId, Weight};
use crate::tools::plan::network::routing::Routing;

/// How many failures one audit may add. Those that are critical together often have one cause.
const NEW_FAILURES: usize = 4;

struct State<'a> {
    scenario: Scenario,
    routing: Routing<'a>,
    score: Score,
    /// It has ruled out a move since the last audit.
    has_objected: bool,
}

pub struct Watch<'a> {
    problem: &'a Problem<'a>,
    /// By edge.
    weights: Vec<Weight>,
    /// One for each matrix, then the failures. Of those, the latest to object is first.
    states: Vec<State<'a>>,
    max_failures: usize,
}

impl<'a> Watch<'a> {
    pub fn new(problem: &'a Problem<'a>, weights: Vec<Weight>, max_failures: usize) -> Self {
        let states = problem.cases.iter().enumerate().map(|(matrix, case)| {
            State::new(problem, Scenario { matrix, failure: None }, Routing::new(case, &weights))
        });
        Self { problem, states: states.collect(), weights, max_failures }
    }

    pub fn weights(&self) -> &[Weight] {
        &self.weights
    }

    pub fn score(&self) -> Score {
        self.states.iter().fold(Score::default(), |score, state| score.and(state.score))
    }

    /// The routings in which a move should relieve a link: those that count most in the score.
    pub fn troubled(&self) -> impl Iterator<Item = &Routing<'a>> {
        let worst = self.score().failed();
        let is_troubled = move |state: &&State<'a>| {
            state.scenario.failure.is_none()
                || state.score.excess > 0.0
                || (worst > 0.0 && state.score.failed() == worst)
        };
        self.states.iter().filter(is_troubled).map(|state| &state.routing)
    }

    /// Keeps `changes` if their score `is_taken`, and tells whether it did. A score that is not taken
    /// ends the trial early, so a worse one must not be taken either.
    pub fn attempt(&mut self, changes: &[(EdgeId, Weight)], is_taken: impl Fn(Score) -> bool) -> bool {
        let mut total = Score::default();
        let mut done = Vec::with_capacity(self.states.len());
        let mut objector = None;
        for (place, state) in self.states.iter_mut().enumerate() {
            let up = changes.iter().filter(|(edge, _)| state.routing.lengths()[*edge].is_finite());
            let lengths: Vec<_> = up.map(|&(edge, weight)| (edge, f64::from(weight))).collect();
            let undo = state.routing.change(&lengths);
            let score = if undo.moved_traffic() {
                Score::of(self.problem, state.scenario, &state.routing)
            } else {
                state.score
            };
            done.push((undo, score));
            total = total.and(score);
            if !is_taken(total) {
                objector = Some(place);
                break;
            }
        }
        for (state, (undo, score)) in self.states.iter_mut().zip(done) {
            match objector {
                Some(_) => state.routing.undo(undo),
                None => state.score = score,
            }
        }
        let Some(place) = objector else {
            for &(edge, weight) in changes {
                self.weights[edge] = weight;
            }
            return true;
        };
        self.states[place].has_objected = true;
        let matrices = self.problem.cases.len();
        if place > matrices {
            self.states[matrices..=place].rotate_right(1);
        }
        false
    }

    /// As [`Self::attempt`], with all of `weights`.
    pub fn attempt_all(&mut self, weights: &[Weight], is_taken: impl Fn(Score) -> bool) -> bool {
        let all = (0..).map(EdgeId).zip(weights.iter().copied());
        let changes: Vec<_> = all.filter(|&(edge, weight)| self.weights[edge] != weight).collect();
        self.attempt(&changes, is_taken)
    }

    /// Forgets the failures that have played no part since the last call, and are not `critical`.
    pub fn forget_idle(&mut self, critical: &[Scenario]) {
        self.states.retain_mut(|state| {
            let has_objected = std::mem::take(&mut state.has_objected);
            state.scenario.failure.is_none() || has_objected || critical.contains(&state.scenario)
        });
    }

    /// Starts to watch the first few of `critical` that it does not yet. If there is no room, they take
    /// the places of those that have been silent longest.
    pub fn add(&mut self, critical: &[Scenario]) {
        let matrices = self.problem.cases.len();
        let is_new = |scenario: &&Scenario| self.states.iter().all(|state| state.scenario != **scenario);
        let wanted = critical.iter().take(self.max_failures);
        let new: Vec<_> = wanted.filter(is_new).take(NEW_FAILURES).copied().collect();
        self.states.truncate(matrices + self.max_failures - new.len());
        for &scenario in new.iter().rev() {
            let mut routing = self.states[scenario.matrix].routing.clone();
            if let Some(place) = scenario.failure {
                self.problem.guards[scenario.matrix].failure(place).apply(&mut routing);
            }
            self.states.insert(matrices, State::new(self.problem, scenario, routing));
        }
        for state in &mut self.states {
            state.routing.sum_afresh();
            state.score = Score::of(self.problem, state.scenario, &state.routing);
        }
    }
}

impl<'a> State<'a> {
    fn new(problem: &Problem<'_>, scenario: Scenario, routing: Routing<'a>) -> Self {
        Self { scenario, score: Score::of(problem, scenario, &routing), routing, has_objected: false }
    }
}
