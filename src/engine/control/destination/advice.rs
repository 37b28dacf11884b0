//! How a destination follows the advice that its traffic gives.

use std::time::Duration;

use super::Destination;
use crate::base::units::{LinkId, Time};
use crate::engine::control::decide::reason::{Move, Reason};
use crate::engine::control::decide::traffic::{TrafficAdvice, TrialResult};
use crate::engine::control::shared::Shared;

/// While its traffic is calm, a destination's slots are this many times as long.
const CALM_STRETCH: f64 = 5.0;

impl Destination {
    pub fn advice(&self) -> TrafficAdvice {
        self.choice.advice
    }

    /// How many times longer than configured its slots are, for the probe cap and for calm traffic.
    pub(super) fn schedule_stretch(&self, shared: &Shared) -> f64 {
        self.stretch(shared) * if self.advice().is_calm { CALM_STRETCH } else { 1.0 }
    }

    /// The age at which a measurement is stale. The gaps of the slow schedule are forgiven until
    /// the full one has had its time.
    pub(super) fn stale_limit(&self, now: Time, shared: &Shared) -> Duration {
        let usual = self.policy.stale_after.mul_f64(self.stretch(shared));
        let was_calm = self.advice().is_calm || self.calm_ended.is_some_and(|at| now - at < usual);
        if was_calm { usual.mul_f64(CALM_STRETCH) } else { usual }
    }

    pub(in crate::engine::control) fn advise(
        &mut self,
        advice: TrafficAdvice,
        now: Time,
        shared: &mut Shared,
    ) -> Option<Move> {
        let before = std::mem::replace(&mut self.choice.advice, advice);
        if before.is_calm != advice.is_calm {
            self.calm_ended = before.is_calm.then_some(now);
            let stretch = self.schedule_stretch(shared);
            self.schedule.restart(stretch, &mut shared.context(now, self.id, &self.policy));
        }
        let has_lost_its_ground = before.upholds_choice && !advice.upholds_choice && self.reference().is_none();
        if !has_lost_its_ground {
            return None;
        }
        self.choice.release_to_bgp(Reason::Stale, &mut self.paths, &shared.context(now, self.id, &self.policy))
    }

    pub(in crate::engine::control) fn move_for_trial(
        &mut self,
        to: LinkId,
        result: TrialResult,
        now: Time,
        shared: &mut Shared,
    ) -> Move {
        let mut cx = shared.context(now, self.id, &self.policy);
        let moved = self.choice.move_to(to, Reason::Trial(result), &mut self.paths, &mut cx);
        self.choice.advice.upholds_choice = true;
        moved
    }
}
