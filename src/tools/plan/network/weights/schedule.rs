//! How long each round of the search is, how hot, and where it starts.

use std::time::{Duration, Instant};

/// Lengths of rounds, in moves an edge. The first is short, so that a large network has good weights
/// before its time is up. They double up to the usual one.
const FIRST: u64 = 5;
const USUAL: u64 = 80;
/// In a long search, a round is one part in so many of all before it.
const LONG_PARTS: u64 = 8;
/// Shorter rounds take only moves that gain, as there is no time in them to mend others.
const FIRST_HEATED: u64 = 20;
/// The walks take turns in starting at these temperatures. The last is only for a search that is stuck.
const HEATS: [f64; 3] = [0.001, 0.004, 0.02];

/// One walk's part of a round.
#[derive(Clone, Copy)]
pub struct Round {
    pub moves: u64,
    /// The share by which a move may at first worsen the score and still be taken about one time in three.
    pub heat: f64,
    /// It starts from the file's weights again, as the best ones may be in a valley that no heat leads out of.
    pub is_fresh: bool,
    /// No move is made after this.
    pub end: Instant,
}

pub struct Schedule {
    edges: u64,
    walks: u64,
    end: Instant,
    /// Of the next round, if time and moves last.
    length: u64,
    rounds: u64,
    /// Of all walks together.
    pub moves: u64,
    is_stuck: bool,
    /// The time for a move in the last round, with its part of the audits.
    pace: Duration,
    /// A round was shortened to fit the time, so the clock has shaped the search.
    pub is_hurried: bool,
}

impl Schedule {
    pub fn new(edges: usize, walks: usize, end: Instant) -> Self {
        Self {
            edges: edges as u64,
            walks: walks as u64,
            end,
            length: FIRST,
            rounds: 0,
            moves: 0,
            is_stuck: false,
            pace: Duration::ZERO,
            is_hurried: false,
        }
    }

    pub fn is_under_way(&self) -> bool {
        self.length >= USUAL
    }

    /// One for each walk, with no more than `moves_left` in all.
    pub fn next_round(&mut self, moves_left: u64) -> Vec<Round> {
        let wanted = (self.length * self.edges).min(moves_left.div_ceil(self.walks));
        // A round that the clock cuts off while it is hot is wasted.
        let time_left = self.end.saturating_duration_since(Instant::now());
        let affordable = time_left.div_duration_f64(self.pace) as u64;
        let is_short = affordable < wanted;
        self.is_hurried |= is_short;
        let moves = wanted.min(affordable.max(self.edges));
        let all = moves_left.min(moves * self.walks);
        let is_bold = self.is_stuck && !is_short;
        let heats = if is_bold { &HEATS[..] } else { &HEATS[..HEATS.len() - 1] };
        let round = |walk: u64| {
            let turn = (self.rounds + walk) as usize;
            Round {
                moves: all / self.walks + u64::from(walk < all % self.walks),
                heat: if moves < FIRST_HEATED * self.edges { 0.0 } else { heats[turn % heats.len()] },
                is_fresh: is_bold && turn.is_multiple_of(2),
                end: self.end,
            }
        };
        (0..self.walks).map(round).collect()
    }

    /// `moves` are those of all walks.
    pub fn record(&mut self, moves: u64, took: Duration, has_gained: bool) {
        self.moves += moves;
        self.rounds += 1;
        self.pace = took.div_f64((moves / self.walks).max(1) as f64);
        let so_far = self.moves / (self.walks * self.edges).max(1);
        self.length = USUAL.min(2 * self.length).max(so_far / LONG_PARTS);
        self.is_stuck = self.is_under_way() && !has_gained;
    }
}
