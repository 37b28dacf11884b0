//! The detector's special cases for a target that limits the rate of its replies.
//!
//! Such a target drops bursts on every path, so a lost burst proves nothing. Two rules follow:
//! [`forbids_extra_probes`] and [`rules_out_chance`].

use super::ActivePath;
use super::liveness::{Liveness, REMEMBERED};

/// Separate spells of loss in the last 64 probes that suggest a limiter. An outage makes only one.
const LIMITER_SPELLS: u32 = 4;
/// A silence counts as a failure once a limiter would cause it less often than this. The test is
/// made after every probe, so a larger chance would soon come true.
const MAX_CHANCE: f64 = 1e-5;

/// Which of a path's last 64 probes were lost.
#[derive(Debug, Default)]
pub struct LossPattern {
    /// One bit a probe, set for a loss, newest lowest.
    lost: u64,
    /// How many bits are in use.
    probes: u32,
}

impl LossPattern {
    pub fn add(&mut self, lost: bool) {
        self.lost = self.lost << 1 | u64::from(lost);
        self.probes = (self.probes + 1).min(u64::BITS);
    }

    pub fn take_back_newest_loss(&mut self) {
        self.lost &= self.lost.wrapping_sub(1);
    }

    /// It loses probes again and again, as every path does to a target that limits its rate.
    pub fn looks_rate_limited(&self) -> bool {
        let first_losses_of_spells = self.lost & !(self.lost >> 1);
        first_losses_of_spells.count_ones() >= LIMITER_SPELLS
    }

    fn loss_rate(&self) -> f64 {
        f64::from(self.lost.count_ones()) / f64::from(self.probes)
    }
}

/// When every other path looks rate-limited, more probes would only feed the limiter.
pub fn forbids_extra_probes(active: &ActivePath<'_>) -> bool {
    let mut others = active.paths.links().intersection(active.carrier);
    others.set(active.link, false);
    let has_others = others.iter().next().is_some();
    has_others && others.iter().all(|link| active.paths.liveness(link).pattern.looks_rate_limited())
}

/// Whether `silent` has lost more samples in a row than the loss rate of `limited` explains, while
/// that one kept answering. A burst's probes do not count, as a limiter drops them together.
pub fn rules_out_chance(limited: &Liveness, silent: &Liveness) -> bool {
    let keeps_answering = !limited.is_silent() && limited.replies_during_silence_of(silent) == REMEMBERED;
    let chance = limited.pattern.loss_rate().powf(silent.lost_samples_in_a_row().into());
    keeps_answering && chance < MAX_CHANCE
}
