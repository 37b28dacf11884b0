//! How long to wait for a reply (Fonte, section 3.5.2.3). Both rules give centre + K × spread.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::units::Millis;
use crate::config::{Policy, TimeoutRule};

/// Before anything is known of a path, as in RFC 6298.
pub const INITIAL: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Timeout {
    /// Jacobson's smoothed RTT and deviation. They also serve while the box plot is in training.
    smoothed: Option<(f64, f64)>,
    /// The last six windows of RTTs, for the box plot.
    history: VecDeque<f64>,
    /// Third quartile and inter-quartile range, once one window has been seen.
    quartiles: Option<(f64, f64)>,
    extension: Option<Extension>,
}

/// A raised K (eq. 3.8), times the spread at that moment. The late reply also widens Jacobson's
/// deviation, and the two multiplied together would make the timeout far too long.
#[derive(Clone, Copy, Debug)]
struct Extension {
    slack: f64,
    /// Each reply takes this off, for one window.
    step: f64,
    replies_left: usize,
}

impl Timeout {
    pub fn current(&self, policy: &Policy) -> Duration {
        let Some((centre, spread, k)) = self.terms() else {
            return INITIAL.min(policy.max_timeout);
        };
        let extended = self.extension.map_or(0.0, |extension| extension.slack);
        let slack = (k * spread).max(extended).max(Millis::from(policy.timeout_margin).0);
        Millis(centre + slack).duration().min(policy.max_timeout)
    }

    /// `spurious`: the reply came after its probe had timed out.
    pub fn observe(&mut self, rtt: Duration, spurious: bool, policy: &Policy) {
        let rtt = Millis::from(rtt).0;
        self.extension = match self.terms() {
            Some((centre, spread, k)) if spurious && policy.timeout_extension => {
                let spread = spread.max(1e-3);
                let raised = ((rtt - centre) / spread).ceil();
                let step = (raised - k) * spread / policy.window as f64;
                Some(Extension { slack: raised * spread, step, replies_left: policy.window })
            }
            _ => self.extension.filter(|old| old.replies_left > 1).map(|old| Extension {
                slack: old.slack - old.step,
                replies_left: old.replies_left - 1,
                ..old
            }),
        };
        // The deviation builds on its own previous value, as in RFC 6298; eq. 3.6 is misprinted.
        self.smoothed = Some(self.smoothed.map_or((rtt, rtt / 2.0), |(mean, deviation)| {
            (0.875 * mean + 0.125 * rtt, 0.75 * deviation + 0.25 * (mean - rtt).abs())
        }));
        if policy.timeout == TimeoutRule::BoxPlot {
            self.update_quartiles(rtt, policy.window);
        }
    }

    fn terms(&self) -> Option<(f64, f64, f64)> {
        let box_plot = self.quartiles.map(|(upper, range)| (upper, range, 1.5));
        box_plot.or(self.smoothed.map(|(mean, deviation)| (mean, deviation, 4.0)))
    }

    fn update_quartiles(&mut self, rtt: f64, window: usize) {
        if self.history.len() >= 6 * window {
            self.history.pop_front();
        }
        self.history.push_back(rtt);
        if self.history.len() >= window {
            let mut sorted = Vec::from(self.history.clone());
            sorted.sort_by(f64::total_cmp);
            let [lower, median, upper] = [1, 2, 3].map(|quarter| sorted[sorted.len() * quarter / 4]);
            self.quartiles = Some((upper, (upper - lower).max(0.05 * median)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn policy(timeout: TimeoutRule, timeout_extension: bool) -> Policy {
        Policy { timeout, timeout_extension, timeout_margin: Duration::ZERO, window: 8, ..Policy::default() }
    }

    fn after(rtts: impl IntoIterator<Item = u64>, timeout: &mut Timeout, policy: &Policy) -> f64 {
        for rtt in rtts.into_iter().map(Duration::from_millis) {
            timeout.observe(rtt, rtt > timeout.current(policy), policy);
        }
        (Millis::from(timeout.current(policy)).0 * 1e3).round() / 1e3
    }

    #[test]
    fn jacobson_follows_rfc_6298() {
        let mut timeout = Timeout::default();
        let policy = policy(TimeoutRule::Jacobson, false);
        assert_eq!(after([], &mut timeout, &policy), 1_000.0);
        assert_eq!(after([100], &mut timeout, &policy), 300.0);
        assert_eq!(after([120], &mut timeout, &policy), 102.5 + 4.0 * 42.5);
    }

    #[test]
    fn box_plot_is_the_upper_fence_with_a_floor_on_its_range() {
        let policy = policy(TimeoutRule::BoxPlot, false);
        assert_eq!(after((1..=8).map(|n| n * 10), &mut Timeout::default(), &policy), 70.0 + 1.5 * 40.0);
        assert_eq!(after([100; 8], &mut Timeout::default(), &policy), 107.5);
    }

    #[test]
    fn extension_covers_a_spurious_timeout_then_decays_over_one_window() {
        let mut timeout = Timeout::default();
        let policy = policy(TimeoutRule::BoxPlot, true);
        assert_eq!(after([100; 20].into_iter().chain([200]), &mut timeout, &policy), 200.0);
        assert_eq!(after([100; 4], &mut timeout, &policy), 153.75);
        assert_eq!(after([100; 4], &mut timeout, &policy), 107.5);
        assert_eq!(after([100; 4], &mut timeout, &policy), 107.5);
    }

    #[test]
    fn extended_jacobson_stays_wide_for_longer() {
        let policy = |extended| Policy { window: 64, ..policy(TimeoutRule::Jacobson, extended) };
        let series = || [100; 60].into_iter().chain([900]).chain([100; 32]);
        assert!(after(series(), &mut Timeout::default(), &policy(false)) < 120.0);
        assert!((500.0..510.0).contains(&after(series(), &mut Timeout::default(), &policy(true))));
    }

    #[test]
    fn margin_and_maximum_bound_the_timeout() {
        assert_eq!(after([30; 99], &mut Timeout::default(), &Policy::default()), 80.0);
        assert_eq!(after([2_900], &mut Timeout::default(), &Policy::default()), 3_000.0);
    }
}
