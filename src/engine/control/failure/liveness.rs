//! One path's record of replies and losses, from which the detector argues.

use super::rate_limit::{self, LossPattern};
use crate::base::units::Time;
use crate::config::Policy;

/// How many of the latest replies, and of the latest losses, are kept: no proof asks for more.
pub const REMEMBERED: usize = 4;
/// Without bursts, the fewest losses in a row that make a path dead, as one loss is no evidence.
const FEWEST_LOSSES: usize = 2;

/// The send times of the latest few probes of one kind, newest first.
#[derive(Clone, Copy, Debug, Default)]
struct SendTimes([Option<Time>; REMEMBERED]);

impl SendTimes {
    fn add(&mut self, sent: Time) {
        let oldest = &mut self.0[REMEMBERED - 1];
        *oldest = Some(sent).max(*oldest);
        self.sort();
    }

    /// Tells whether it was there.
    fn remove(&mut self, sent: Time) -> bool {
        let Some(entry) = self.0.iter_mut().find(|entry| **entry == Some(sent)) else { return false };
        *entry = None;
        self.sort();
        true
    }

    fn sort(&mut self) {
        self.0.sort_unstable_by(|a, b| b.cmp(a));
    }

    fn newest(&self) -> Option<Time> {
        self.0[0]
    }

    fn count_since(&self, time: Time) -> usize {
        self.0.iter().filter(|sent| **sent >= Some(time)).count()
    }
}

/// All times are those at which probes were sent, which is the order that matters here.
#[derive(Debug, Default)]
pub struct Liveness {
    losses_in_a_row: u32,
    /// Those of them that were samples rather than a burst's.
    lost_samples_in_a_row: u32,
    /// The first of those losses.
    silent_since: Time,
    /// The first answered probe since the last lost one.
    answering_since: Option<Time>,
    lost: SendTimes,
    answered: SendTimes,
    pub(super) pattern: LossPattern,
}

impl Liveness {
    pub fn losses_in_a_row(&self) -> u32 {
        self.losses_in_a_row
    }

    pub(super) fn lost_samples_in_a_row(&self) -> u32 {
        self.lost_samples_in_a_row
    }

    /// Whether a probe has been lost since the last reply.
    pub fn is_silent(&self) -> bool {
        self.losses_in_a_row > 0
    }

    pub fn is_answering(&self) -> bool {
        !self.is_silent() && self.answered.newest().is_some()
    }

    /// Whether it is silent, and has lost a probe that was sent at `time` or later.
    pub fn has_lost_since(&self, time: Time) -> bool {
        self.is_silent() && self.lost.count_since(time) > 0
    }

    /// A first loss and its whole burst; without bursts, the thesis's half window.
    pub fn is_dead(&self, policy: &Policy) -> bool {
        let half_window = policy.window.div_ceil(2).max(FEWEST_LOSSES) as u32;
        let needed = if policy.fast_failover { policy.burst + 1 } else { half_window };
        self.losses_in_a_row >= needed
    }

    pub fn record_loss(&mut self, sent: Time, is_sample: bool) {
        self.pattern.add(true);
        self.lost.add(sent);
        self.answering_since = None;
        let is_overtaken_by_reply = self.answered.newest() > Some(sent);
        if is_overtaken_by_reply {
            return;
        }
        if !self.is_silent() {
            self.silent_since = sent;
        }
        self.losses_in_a_row = self.losses_in_a_row.saturating_add(1);
        self.lost_samples_in_a_row = self.lost_samples_in_a_row.saturating_add(is_sample.into());
    }

    pub fn record_reply(&mut self, sent: Time) {
        let was_counted_lost = self.lost.remove(sent);
        if was_counted_lost {
            self.pattern.take_back_newest_loss();
        } else {
            self.pattern.add(false);
        }
        self.losses_in_a_row = 0;
        self.lost_samples_in_a_row = 0;
        self.answered.add(sent);
        self.answering_since.get_or_insert(sent);
    }

    /// How many of this path's latest replies were to probes sent since `other` fell silent.
    pub(super) fn replies_during_silence_of(&self, other: &Self) -> usize {
        self.answered.count_since(other.silent_since)
    }

    /// Whether this path carried probes while `silent` lost them. The fault is then in that path:
    /// not in the target, nor in its rate limiter, nor in an outage of both that ended here first
    /// (safety rule 7).
    pub(super) fn confirms_failure_of(&self, silent: &Self, policy: &Policy) -> bool {
        if self.pattern.looks_rate_limited() {
            return rate_limit::rules_out_chance(self, silent);
        }
        let Some(answering_since) = self.answering_since else { return false };
        let replies_needed = if policy.fast_failover { REMEMBERED.min(policy.burst as usize) } else { 1 };
        // The loss that started the burst was sent before any of the burst's replies.
        let losses_needed = (replies_needed - 1).max(1);
        let replies = self.answered.count_since(answering_since.max(silent.silent_since));
        let losses = silent.lost.count_since(answering_since);
        replies >= replies_needed && losses >= losses_needed
    }
}
