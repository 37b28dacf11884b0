//! Sends extra probes where the doubt is, and pays for them from an account that backs off.

use std::ops::Range;
use std::time::Duration;

use rand::RngExt;

use crate::base::units::{LinkId, Time};
use crate::engine::control::measure::sent_probes::Purpose;
use crate::engine::control::measure::targets::ProbeTarget;
use crate::engine::control::scheduler::Timer;
use crate::engine::control::shared::Context;

/// Extra probes come this many times as often as one path's samples: ten times, on each of two paths.
const SPEED_UP: u32 = 20;
/// However fast the policy's own probes are, as the target is someone else's host.
const SHORTEST_MEAN_GAP: Duration = Duration::from_millis(50);
/// Each gap is this part of the mean, at random, so as not to keep step with periodic loss.
const GAP: Range<f64> = 0.5..1.5;
/// What one spell of doubt buys. A path that loses 2 % has its next spell by then, 19 times in 20.
const PROBES_PER_SPELL: f64 = 300.0;
/// Spent probes are forgiven slowly, so that equal paths get few extra ones in the long run.
const HALF_LIFE: Duration = Duration::from_secs(1_200);
/// How long a path that others' trouble has made suspect is probed for a first loss. One that loses 2 %
/// shows it by then, 6 times in 7.
const SUSPICION_LASTS: Duration = Duration::from_secs(10);

/// What extra probes are to find out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Question {
    /// Whether the silence on this link is a blip.
    IsBlip(LinkId),
    /// Whether the active path loses more than the alternative. The next probe goes to `target`.
    IsLossier { active: LinkId, alternative: LinkId, target: ProbeTarget },
}

#[derive(Debug, Default)]
pub struct ExtraProbes {
    is_running: bool,
    /// Probes of loss tests, as of `spent_at`.
    spent: f64,
    spent_at: Time,
    suspected_until: Time,
    /// Counts the probes of loss tests, so that the targets can take turns.
    turn: u8,
}

impl ExtraProbes {
    pub fn is_running(&self) -> bool {
        self.is_running
    }

    pub fn turn(&self) -> usize {
        self.turn.into()
    }

    fn spent(&self, now: Time) -> f64 {
        self.spent * 0.5_f64.powf((now - self.spent_at).div_duration_f64(HALF_LIFE))
    }

    pub fn on_suspicion(&mut self, now: Time) {
        self.suspected_until = now + SUSPICION_LASTS;
    }

    /// Whether a loss test is worth more probes than have been spent lately. `doubt` is in spells,
    /// and `None` for a test that is not open. A suspicion counts as one.
    pub fn is_worthwhile(&self, doubt: Option<f64>, now: Time) -> bool {
        let suspicion = (now < self.suspected_until).then_some(1.0);
        doubt.or(suspicion).is_some_and(|doubt| doubt * PROBES_PER_SPELL > self.spent(now))
    }

    /// The first probe waits for a gap, like the others.
    pub fn start(&mut self, stretch: f64, cx: &mut Context<'_>) {
        let mean_gap = (cx.policy.mean_gap() / SPEED_UP).max(SHORTEST_MEAN_GAP);
        let gap = mean_gap.mul_f64(stretch * cx.random.random_range(GAP));
        self.is_running = true;
        cx.scheduler.set_timer(cx.now + gap, Timer::ExtraProbe(cx.destination));
    }

    /// Sends one probe, or stops if there is no question left or the probe cap has no room.
    pub fn on_timer(&mut self, question: Option<Question>, stretch: f64, cx: &mut Context<'_>) {
        let was_running = std::mem::take(&mut self.is_running);
        if !was_running || !cx.scheduler.has_room_for_extra_probes() {
            return;
        }
        match question {
            None => return,
            Some(Question::IsBlip(link)) => cx.scheduler.queue_probe(cx.destination, link, Purpose::BlipCheck),
            Some(Question::IsLossier { active, alternative, target }) => {
                // By lot: in any fixed order, a target that limits its rate would favour one path.
                let link = if cx.random.random_bool(0.5) { active } else { alternative };
                cx.scheduler.queue_probe(cx.destination, link, Purpose::LossTest { alternative, target });
                self.turn = self.turn.wrapping_add(1);
                self.spent = self.spent(cx.now) + 1.0;
                self.spent_at = cx.now;
            }
        }
        self.start(stretch, cx);
    }
}
