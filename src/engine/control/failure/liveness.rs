//! One path's record of replies and losses, from which the detector argues.

use std::time::Duration;

use crate::base::units::Time;
use crate::config::Policy;
use crate::engine::control::measure::spells::{REMEMBERED, SendTimes, starts_spell};

/// Without bursts, the fewest losses in a row that make a path dead, as one loss is no evidence.
const FEWEST_LOSSES: usize = 2;
/// A path that loses 2 % seldom has more spells than this in 64 probes.
const USUAL_SPELLS: u32 = 3;
/// A spell of loss on the alternative during the silence suggests a cause that both paths share. Each
/// calls for this many more replies, which a target that limits its rate does not keep up with.
const REPLIES_PER_SHARED_SPELL: u32 = 4;
/// However lossy the alternative, chance does not give it this many replies and the silent path none.
const MOST_REPLIES_NEEDED: u32 = 17;

/// Running totals, of which only differences mean anything.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    replies: u32,
    spells: u32,
}

/// All times are those at which probes were sent, which is the order that matters here.
#[derive(Debug, Default)]
pub struct Liveness {
    losses_in_a_row: u32,
    /// Those of them that were not a burst's, which a target that limits its rate drops together.
    lost_singly_in_a_row: u32,
    /// The first of those losses.
    silent_since: Time,
    /// The first answered probe since the last lost one.
    answering_since: Option<Time>,
    lost: SendTimes,
    answered: SendTimes,
    /// One bit for each of the last 64 probes, set where a spell of loss began, newest lowest.
    spell_starts: u64,
    totals: Totals,
}

impl Liveness {
    pub fn losses_in_a_row(&self) -> u32 {
        self.losses_in_a_row
    }

    pub(super) fn lost_singly_in_a_row(&self) -> u32 {
        self.lost_singly_in_a_row
    }

    /// When the first of the losses in a row was sent.
    pub fn silent_since(&self) -> Option<Time> {
        self.is_silent().then_some(self.silent_since)
    }

    /// From the first of the losses in a row to the last.
    pub fn silence(&self) -> Duration {
        self.lost.newest().zip(self.silent_since()).map_or(Duration::ZERO, |(last, first)| last - first)
    }

    /// The separate spells of loss in the last 64 probes. An outage makes only one.
    fn recent_spells(&self) -> u32 {
        self.spell_starts.count_ones()
    }

    /// Those of them that are more than a sound path has.
    pub(super) fn unusual_spells(&self) -> u32 {
        self.recent_spells().saturating_sub(USUAL_SPELLS)
    }

    pub fn totals(&self) -> Totals {
        self.totals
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

    pub fn record_loss(&mut self, sent: Time, was_sent_singly: bool) {
        let starts_spell = starts_spell(sent, self.lost.newest(), &self.answered);
        self.spell_starts = self.spell_starts << 1 | u64::from(starts_spell);
        self.totals.spells = self.totals.spells.wrapping_add(starts_spell.into());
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
        self.lost_singly_in_a_row = self.lost_singly_in_a_row.saturating_add(was_sent_singly.into());
    }

    pub fn record_reply(&mut self, sent: Time) {
        let was_counted_lost = self.lost.remove(sent);
        if was_counted_lost {
            // Clears the newest bit that is set.
            self.spell_starts &= self.spell_starts.wrapping_sub(1);
        } else {
            self.spell_starts <<= 1;
        }
        self.losses_in_a_row = 0;
        self.lost_singly_in_a_row = 0;
        self.totals.replies = self.totals.replies.wrapping_add(1);
        self.answered.add(sent);
        self.answering_since.get_or_insert(sent);
    }

    /// Whether this path carried probes while `silent` lost them. The fault is then in that path:
    /// not in the target, nor in its rate limiter, nor in an outage of both that ended here first
    /// (safety rule 7). The more this path loses itself, the longer that must go on.
    ///
    /// `before` are this path's totals from when the silence was noticed.
    pub(super) fn confirms_failure_of(&self, silent: &Self, before: Totals, policy: &Policy) -> bool {
        let Some(answering_since) = self.answering_since else { return false };
        let fewest_replies = if policy.fast_failover { REMEMBERED.min(policy.burst as usize) } else { 1 };
        let Some(earliest_reply) = self.answered.nth_newest(fewest_replies) else { return false };
        // The loss that started the burst was sent before any of the burst's replies.
        let losses_needed = (fewest_replies - 1).max(1);
        let losses = silent.lost.count_since(answering_since.min(earliest_reply));
        if earliest_reply < silent.silent_since || losses < losses_needed {
            return false;
        }
        let shared_spells = self.totals.spells.saturating_sub(before.spells).min(MOST_REPLIES_NEEDED);
        let replies_needed = self.recent_spells() + self.unusual_spells() + REPLIES_PER_SHARED_SPELL * shared_spells;
        let replies_needed = replies_needed.min(MOST_REPLIES_NEEDED);
        let latest_replies = self.answered.count_since(silent.silent_since) as u32;
        let replies = self.totals.replies.saturating_sub(before.replies).max(latest_replies);
        // Each reply beyond one burst's must be matched by a loss.
        replies >= replies_needed && silent.lost_singly_in_a_row + REMEMBERED as u32 >= replies_needed
    }
}
