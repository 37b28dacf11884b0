//! A path's sliding window, and the figures drawn from it.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::one_way::{OneWay, OneWayMedians};
use super::sent_probes::ProbeId;
use crate::base::units::{Millis, Share};
use crate::config::Policy;

/// Loss breaks its bound only when it is less likely than this to be bad luck, as it is judged after every probe.
const MAX_CHANCE: f64 = 1e-3;

/// Milliseconds, stored small: a site has a window for every link of every destination.
#[derive(Clone, Copy, Debug)]
struct Sample {
    probe: ProbeId,
    /// Infinite for a loss.
    rtt: f32,
    /// NaN without a trusted timestamp.
    forward: f32,
}

#[derive(Debug, Default)]
pub struct Window {
    samples: VecDeque<Sample>,
    /// Loss is rare and needs a longer memory than delay: one bit a probe, newest lowest.
    lost: u128,
    probes: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LossCount {
    pub lost: u32,
    pub probes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quality {
    /// The median, with a loss as infinity.
    pub rtt: Millis,
    /// How far those losses raise it over the median of the replies. At worst it is the slowest reply.
    pub lift: Millis,
    /// The standard deviation of the samples, but for spikes and level shifts.
    pub scatter: Millis,
    pub samples: usize,
    /// The mean difference between successive replies.
    pub jitter: Millis,
    /// Forward delay plus an offset that all of a destination's paths share.
    pub forward: Option<Millis>,
    /// Only while the destination is steered by one-way delay.
    pub one_way: Option<OneWay>,
    pub loss: LossCount,
    /// One bit for each of those probes, set for a loss, newest lowest.
    pub losses: u128,
}

impl Sample {
    fn new(probe: ProbeId, rtt: Millis, forward: Option<Millis>) -> Self {
        Self { probe, rtt: rtt.0 as f32, forward: forward.map_or(f32::NAN, |delay| delay.0 as f32) }
    }
}

impl Window {
    pub fn len(&self) -> usize {
        self.samples.len()
    }

    pub fn loss(&self) -> LossCount {
        LossCount { lost: self.lost.count_ones(), probes: self.probes }
    }

    pub fn latest_reply(&self) -> Option<Millis> {
        let latest = self.samples.iter().rfind(|sample| sample.rtt.is_finite())?;
        Some(Millis(latest.rtt.into()))
    }

    pub fn push(&mut self, probe: ProbeId, rtt: Millis, forward: Option<Millis>, policy: &Policy) {
        while self.samples.len() >= policy.window {
            self.samples.pop_front();
        }
        self.samples.push_back(Sample::new(probe, rtt, forward));
        self.lost = (self.lost << 1 | u128::from(rtt == Millis::LOST)) & u128::MAX >> (128 - policy.loss_window);
        self.probes = policy.loss_window.min(self.probes + 1);
    }

    /// Turns the loss recorded for `probe` into the slow reply that it really was.
    pub fn amend(&mut self, probe: ProbeId, rtt: Millis, forward: Option<Millis>) {
        if let Some((age, sample)) = self.samples.iter_mut().rev().enumerate().find(|(_, s)| s.probe == probe) {
            *sample = Sample::new(probe, rtt, forward);
            self.lost &= !(1 << age);
        }
    }

    /// Takes out the loss recorded for `probe`, as if that had never been sent.
    pub fn retract(&mut self, probe: ProbeId) {
        let Some(age) = self.samples.iter().rev().position(|sample| sample.probe == probe) else { return };
        self.samples.remove(self.samples.len() - 1 - age);
        let newer = (1 << age) - 1;
        self.lost = self.lost & newer | self.lost >> 1 & !newer;
        self.probes -= u32::from(age < self.probes as usize);
    }

    pub fn forget_forward_delays(&mut self) {
        for sample in &mut self.samples {
            sample.forward = f32::NAN;
        }
    }

    /// `None` until there are enough samples for a verdict.
    pub fn quality(&self, policy: &Policy) -> Option<Quality> {
        if self.samples.len() < policy.min_samples {
            return None;
        }
        let rtts = self.samples.iter().map(|sample| sample.rtt);
        let (jitter, scatter) = spread(rtts.clone().filter(|rtt| rtt.is_finite()));
        let mut forwards: Values = self.samples.iter().map(|s| s.forward).filter(|f| !f.is_nan()).collect();
        let mut rtts: Values = rtts.collect();
        let rtt = median(&mut rtts)?;
        rtts.retain(|rtt| rtt.is_finite());
        let is_lifted = rtts.len() < self.samples.len() && rtt != Millis::LOST;
        Some(Quality {
            rtt,
            lift: if is_lifted { Millis(rtt.0 - median(&mut rtts)?.0) } else { Millis(0.0) },
            scatter,
            samples: self.samples.len(),
            jitter,
            one_way: None,
            forward: if forwards.len() >= policy.min_samples { median(&mut forwards) } else { None },
            loss: self.loss(),
            losses: self.lost,
        })
    }

    /// `None` without a sample that tells the two directions apart.
    pub fn one_way_medians(&self) -> Option<OneWayMedians> {
        let stamped = self.samples.iter().filter(|sample| !sample.forward.is_nan());
        let mut forwards: Values = stamped.clone().map(|sample| sample.forward).collect();
        let (jitter, scatter) = spread(forwards.iter().copied());
        let forward = median(&mut forwards)?;
        let quarter = (forwards.len() - 1) / 4;
        let quartiles = [quarter, forwards.len() - 1 - quarter].map(|place| Millis(forwards[place].into()));
        let back = median(&mut stamped.map(|sample| sample.rtt - sample.forward).collect())?;
        Some(OneWayMedians { forward, quartiles, back, jitter, scatter })
    }
}

/// The jitter and the scatter of a series of delays.
fn spread(delays: impl Iterator<Item = f32> + Clone) -> (Millis, Millis) {
    let mut steps: Values = delays.clone().zip(delays.skip(1)).map(|(a, b)| (a - b).abs()).collect();
    let jitter = steps.iter().sum::<f32>() / steps.len().max(1) as f32;
    // Successive differences ignore a level shift, and their median ignores a spike. For normal
    // noise that median is 0.954 σ.
    (Millis(jitter.into()), Millis(median(&mut steps).unwrap_or_default().0 / 0.954))
}

impl Quality {
    /// Whether this path loses more than `other` by so many standard errors. Only as many probes
    /// count as both have, or a bad spell that they shared would tell against the shorter memory.
    pub fn is_lossier_than(&self, other: &Self, errors: f64) -> bool {
        let probes = self.loss.probes.min(other.loss.probes);
        let latest = |quality: &Self| LossCount {
            lost: quality.losses.checked_shl(128 - probes).map_or(0, u128::count_ones),
            probes,
        };
        latest(self).above(latest(other), errors)
    }

    /// The standard error of the difference between two medians.
    pub fn noise_against(&self, other: &Self) -> Millis {
        // A median of n normal samples errs by 1.253 σ / √n.
        let error = |quality: &Self| 1.253 * quality.scatter.0 / (quality.samples as f64).sqrt();
        Millis(error(self).hypot(error(other)))
    }
}

type Values = SmallVec<[f32; 32]>;

/// Infinite only when more than half the values are.
fn median(values: &mut Values) -> Option<Millis> {
    values.sort_unstable_by(f32::total_cmp);
    let upper = *values.get(values.len() / 2)?;
    let lower = values[(values.len() - 1) / 2];
    Some(Millis(if upper.is_finite() { f64::midpoint(lower.into(), upper.into()) } else { lower.into() }))
}

impl LossCount {
    pub fn observed(self) -> Share {
        Share(f64::from(self.lost) / f64::from(self.probes.max(1)))
    }

    /// The rate that ranking uses: the first loss is no evidence.
    pub fn credible(self) -> Share {
        Self { lost: self.lost.saturating_sub(1), ..self }.observed()
    }

    /// Whether a path that truly loses `bound` would show this many less than once in a thousand.
    pub fn exceeds(self, bound: Share) -> bool {
        if self.lost < 2 || self.observed() <= bound {
            return false;
        }
        let n = f64::from(self.probes);
        let p = bound.0;
        // The binomial probabilities of exactly k losses, and of fewer.
        let mut term = (1.0 - p).powf(n);
        let mut fewer = 0.0;
        for k in (0..self.lost).map(f64::from) {
            fewer += term;
            term *= (n - k) / (k + 1.0) * p / (1.0 - p);
        }
        1.0 - fewer < MAX_CHANCE
    }

    /// Whether this rate is over `other` by at least `errors` standard errors.
    fn above(self, other: Self, errors: f64) -> bool {
        let pooled = Self { lost: self.lost + other.lost, probes: self.probes + other.probes }.observed().0;
        let sizes = f64::from(self.probes.max(1)).recip() + f64::from(other.probes.max(1)).recip();
        self.lost >= 2 && self.observed().0 - other.observed().0 > errors * (pooled * (1.0 - pooled) * sizes).sqrt()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOST: f64 = f64::INFINITY;

    fn window(rtts: &[f64]) -> Window {
        let mut window = Window::default();
        for (n, rtt) in (0..).zip(rtts) {
            window.push(ProbeId::new(n), Millis(*rtt), None, &Policy::default());
        }
        window
    }

    fn quality(rtts: &[f64]) -> Quality {
        window(rtts).quality(&Policy::default()).unwrap()
    }

    #[test]
    fn gives_no_verdict_before_the_minimum_of_samples() {
        assert_eq!(window(&[10.0; 5]).quality(&Policy::default()), None);
        assert_eq!(quality(&[10.0; 6]).rtt, Millis(10.0));
    }

    #[test]
    fn a_loss_counts_as_infinity_in_the_median() {
        let lossy = quality(&[10.0, 20.0, 30.0, 40.0, LOST, LOST]);
        assert_eq!((lossy.rtt, lossy.lift), (Millis(35.0), Millis(10.0)));
        assert_eq!(quality(&[10.0, 20.0, 30.0, LOST, LOST, LOST, LOST]).rtt, Millis::LOST);
    }

    #[test]
    fn jitter_is_the_mean_step_between_replies() {
        assert_eq!(quality(&[10.0, 14.0, LOST, 12.0, 12.0, 18.0]).jitter, Millis(3.0));
    }

    #[test]
    fn loss_is_remembered_longer_than_delay_but_not_for_ever() {
        let series = |clean| [&[LOST, LOST][..], &vec![10.0; clean]].concat();
        assert_eq!(quality(&series(98)).loss, LossCount { lost: 2, probes: 100 });
        assert_eq!(quality(&series(128)).loss, LossCount { lost: 0, probes: 128 });
    }

    #[test]
    fn a_late_reply_replaces_its_loss() {
        let mut window = window(&[10.0, LOST, 10.0, LOST]);
        window.amend(ProbeId::new(1), Millis(500.0), None);
        assert_eq!((window.len(), window.lost), (4, 0b0001));
    }

    #[test]
    fn a_retracted_loss_leaves_the_other_samples_in_their_order() {
        let mut retracted = window(&[LOST, 10.0, LOST, 20.0, LOST]);
        retracted.retract(ProbeId::new(2));
        assert_eq!((retracted.len(), retracted.lost, retracted.probes), (4, 0b1001, 4));
    }

    #[test]
    fn one_lost_probe_is_no_evidence() {
        let one = LossCount { lost: 1, probes: 2 };
        let clean = LossCount { lost: 0, probes: 128 };
        assert_eq!(one.credible(), Share(0.0));
        assert!(!one.exceeds(Share(0.0)) && !one.above(clean, 3.0));
    }

    #[test]
    fn loss_exceeds_a_bound_by_the_binomial_tail() {
        let count = |lost| LossCount { lost, probes: 16 };
        // P(X ≥ 4) is 0.0070 and P(X ≥ 5) is 0.00086.
        assert!(!count(4).exceeds(Share(0.05)) && count(5).exceeds(Share(0.05)));
        assert!(count(2).exceeds(Share(0.0)) && !count(16).exceeds(Share(1.0)));
    }
}
