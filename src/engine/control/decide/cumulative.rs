//! The `cumulative` policy: a CUSUM test of the active path against each alternative.

use crate::base::units::{Millis, Share};
use crate::config::Policy;
use crate::engine::control::measure::window::Quality;

/// The evidence that one alternative is better than the active path.
#[derive(Clone, Copy, Debug, Default)]
pub struct CumulativeSum {
    /// Samples wait here for one of the other path, so that each is used once.
    active: Option<Millis>,
    own: Option<Millis>,
    sum: f64,
}

impl CumulativeSum {
    pub fn add_active(&mut self, rtt: Millis) {
        self.active = Some(rtt);
    }

    pub fn add_own(&mut self, rtt: Millis) {
        self.own = Some(rtt);
    }

    /// `favour` is how much slower this path may be, and still be the active one's equal.
    /// `proven_loss` is what traffic left it for.
    pub fn update(&mut self, active: &Quality, own: &Quality, favour: Millis, proven_loss: Share, policy: &Policy) {
        let (Some(active_rtt), Some(own_rtt)) = (self.active, self.own) else { return };
        self.active = None;
        self.own = None;
        let clip = Millis::from(policy.cumulative_clip).0;
        let lead = if active_rtt == own_rtt { 0.0 } else { active_rtt.0 - own_rtt.0 };
        let difference = (lead + favour.0).clamp(-clip, clip);
        // Noise alone would reach any fixed threshold soon enough. With an allowance of σ/2 and a
        // threshold of 10 σ, which the default margin gives, it takes over 100,000 samples.
        let noise = policy.noise_margin * deviation(active, own, clip);
        let allowance = Millis::from(policy.cumulative_allowance).0.max(noise / 8.0);
        // Clipping makes a loss cheap, so a path known to be lossier must also make up for its penalty.
        let lossier = own.is_lossier_than(active, policy.noise_margin / 2.0);
        let known_loss = if lossier { own.loss.credible().0.max(proven_loss.0) } else { proven_loss.0 };
        let extra_loss = (known_loss - active.loss.observed().0).max(0.0);
        let allowance = allowance + Millis::from(policy.loss_penalty).0 * extra_loss * 100.0;
        let threshold = Millis::from(policy.cumulative_threshold).0.max(noise * 2.5);
        // Bounded, so that evidence gathered during a hold time fades soon after it stops being true.
        self.sum = (self.sum + (difference - allowance) / threshold).clamp(0.0, 2.0);
    }

    /// The sum as a multiple of its threshold.
    pub fn progress(&self) -> f64 {
        self.sum
    }
}

/// The standard deviation that a clipped difference would have between equal paths: from the jitter
/// and the loss that both have. What only one of them has is no noise, but a difference.
fn deviation(a: &Quality, b: &Quality, clip: f64) -> f64 {
    let scatter = a.scatter.0.min(b.scatter.0);
    let loss = a.loss.observed().0.min(b.loss.observed().0);
    (2.0 * (scatter.powi(2) + loss * clip.powi(2))).sqrt().min(clip)
}
