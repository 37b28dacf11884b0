//! Extra samples after a loss, on the active path and its alternatives, to learn sooner whether it is lossy.
//!
//! They only fill the windows faster. No state of the detector depends on them.

use std::ops::Range;

use rand::RngExt;
use tracing::debug;

use crate::base::units::{LinkId, LinkSet};
use crate::engine::control::measure::sent_probes::Purpose;
use crate::engine::control::scheduler::Timer;
use crate::engine::control::shared::Context;

/// As many samples as a slot holds by default.
const ROUNDS: u32 = 8;
/// The first round waits the usual gap between samples divided by this, so that the burst goes first.
const FIRST_GAP_DIVISOR: u32 = 4;
/// Later rounds wait this part of the usual gap, drawn at random so as not to keep step with periodic loss.
const GAP: Range<f64> = 0.1..0.4;

#[derive(Clone, Copy, Debug)]
struct Series {
    suspect: LinkId,
    alternatives: LinkSet,
    rounds_sent: u32,
}

#[derive(Debug, Default)]
pub struct FollowUps(Option<Series>);

impl FollowUps {
    pub fn is_running(&self) -> bool {
        self.0.is_some()
    }

    /// With no alternative there is nothing to compare, and none are sent.
    pub fn start(&mut self, suspect: LinkId, alternatives: LinkSet, cx: &mut Context<'_>) {
        if alternatives == LinkSet::default() {
            return;
        }
        debug!(destination = cx.destination.0, link = suspect.0, "taking {ROUNDS} extra samples to measure the loss");
        self.0 = Some(Series { suspect, alternatives, rounds_sent: 0 });
        cx.scheduler.set_timer(cx.now + cx.policy.mean_gap() / FIRST_GAP_DIVISOR, Timer::FollowUp(cx.destination));
    }

    /// Sends a round, unless the suspect path is no longer the `live_active` one.
    pub fn on_timer(&mut self, live_active: Option<LinkId>, stretch: f64, cx: &mut Context<'_>) {
        let Some(mut series) = self.0.take() else { return };
        if live_active != Some(series.suspect) {
            return;
        }
        // Taking turns, or a target that limits its rate would always drop the same path's probe.
        let suspect_goes_first = series.rounds_sent % 2 == 0;
        if suspect_goes_first {
            cx.scheduler.queue_probe(cx.destination, series.suspect, Purpose::FollowUp);
        }
        for link in series.alternatives.iter() {
            cx.scheduler.queue_probe(cx.destination, link, Purpose::FollowUp);
        }
        if !suspect_goes_first {
            cx.scheduler.queue_probe(cx.destination, series.suspect, Purpose::FollowUp);
        }
        series.rounds_sent += 1;
        if series.rounds_sent < ROUNDS {
            self.0 = Some(series);
            let gap = cx.policy.mean_gap().mul_f64(stretch * cx.random.random_range(GAP));
            cx.scheduler.set_timer(cx.now + gap, Timer::FollowUp(cx.destination));
        }
    }
}
