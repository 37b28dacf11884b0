//! The adaptive quantiser of sociable route control (Fonte, algorithm 4.1).
//!
//! The thesis gives no formula for the step. Ours is a base step plus a multiple of the standard
//! deviation of the recent medians, so controllers that disturb each other all grow less eager.
//! Levels count from the best path: with fixed levels, two near-equal paths would straddle one.

use crate::base::units::Millis;
use crate::config::Policy;

/// Exponentially weighted mean and variance of one path's medians.
#[derive(Clone, Copy, Debug, Default)]
pub struct Variability {
    mean: Option<f64>,
    variance: f64,
}

impl Variability {
    /// Remembers about four windows.
    pub fn observe(&mut self, median: Millis, policy: &Policy) {
        let Some(median) = median.finite() else { return };
        let weight = (4.0 * policy.window as f64).recip();
        let mean = self.mean.get_or_insert(median);
        let deviation = median - *mean;
        *mean += weight * deviation;
        self.variance = (1.0 - weight) * (self.variance + weight * deviation * deviation);
    }
}

/// Whether `gain` spans the relocation threshold, in steps fitted to the calmer of two paths: a
/// path that worsens alone is left promptly, while contention, which stirs both, is sat out.
pub fn spans_threshold(gain: Millis, paths: [Variability; 2], policy: &Policy) -> bool {
    let variability = paths[0].variance.min(paths[1].variance).sqrt();
    let step = Millis::from(policy.sociable_step).0 + policy.sociable_gain * variability;
    (gain.0 / step).floor() >= f64::from(policy.sociable_threshold)
}
