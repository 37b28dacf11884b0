//! The cap on probes, and how destinations share it when they ask for more than it allows.
//!
//! Each destination's slots stretch in inverse proportion to its weight, but never shrink.

use std::time::Duration;

use super::rate::RateCap;
use crate::base::units::Time;

/// The part of the cap that the schedule may take; bursts come first in any case.
const SCHEDULED_SHARE: f64 = 0.96;
/// Probes that can wait, such as a trace's, take one part in so many at most.
const SPARE_PART: u32 = 4;
/// Sharing out reads every destination, so it is done at most this often.
const SHARE_OUT_INTERVAL: Duration = Duration::from_secs(1);
/// The search for the throttle ends by itself in a few rounds; this bounds it whatever the weights.
const MAX_ROUNDS: usize = 16;
/// Keeps a slot within what a `Duration` holds, even for a weight near zero.
const MAX_STRETCH: f64 = 1e6;

/// What a destination asks for.
#[derive(Clone, Copy, Debug)]
pub struct ProbeDemand {
    /// Probes a second.
    pub rate: f64,
    pub weight: f64,
}

#[derive(Debug)]
pub struct ProbeBudget {
    pub cap: RateCap,
    /// Of the probes that can wait. They count under `cap` as well.
    spare: RateCap,
    max_rate: u32,
    throttle: Throttle,
    /// The demands have changed since the cap was last shared out.
    outdated: bool,
    shared_at: Option<Time>,
}

impl ProbeBudget {
    pub fn new(max_rate: u32) -> Self {
        Self {
            cap: RateCap::new(max_rate),
            spare: RateCap::new(max_rate.div_ceil(SPARE_PART)),
            max_rate,
            throttle: Throttle::NONE,
            outdated: false,
            shared_at: None,
        }
    }

    pub fn set_max_rate(&mut self, max_rate: u32) {
        self.max_rate = max_rate;
        self.cap.set_limit(max_rate);
        self.spare.set_limit(self.spare_rate());
        self.outdated = true;
    }

    pub fn spare_rate(&self) -> u32 {
        self.max_rate.div_ceil(SPARE_PART)
    }

    pub fn spare_room(&mut self, now: Time) -> u32 {
        self.cap.room(now).min(self.spare.room(now))
    }

    /// No more than [`Self::spare_room`].
    pub fn take_spare(&mut self, now: Time, count: u32) {
        for _ in 0..count {
            self.cap.take(now);
            self.spare.take(now);
        }
    }

    pub fn note_changed_demand(&mut self) {
        self.outdated = true;
    }

    /// Reads `demands` only if they have changed, and it is time to.
    pub fn share_out(&mut self, now: Time, demands: impl Iterator<Item = ProbeDemand>) {
        if !self.outdated || self.shared_at.is_some_and(|at| now - at < SHARE_OUT_INTERVAL) {
            return;
        }
        self.outdated = false;
        self.shared_at = Some(now);
        let demands: Vec<ProbeDemand> = demands.collect();
        self.throttle = Throttle::to_fit(&demands, self.max_rate);
    }

    pub fn is_throttled(&self) -> bool {
        self.throttle != Throttle::NONE
    }

    /// How many times longer than configured the slots of a destination of this weight are.
    pub fn stretch(&self, weight: f64) -> f64 {
        self.throttle.stretch(weight)
    }
}

/// The weight below which a destination gets less than it asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Throttle(f64);

impl Throttle {
    const NONE: Self = Self(0.0);

    /// The lowest at which `demands` fit under `max_rate`.
    fn to_fit(demands: &[ProbeDemand], max_rate: u32) -> Self {
        let budget = SCHEDULED_SHARE * f64::from(max_rate);
        if demands.iter().map(|demand| demand.rate).sum::<f64>() <= budget {
            return Self::NONE;
        }
        // Demands that would get more than they ask are met in full, and the rest share what remains.
        let mut throttle = f64::INFINITY;
        for _ in 0..MAX_ROUNDS {
            let mut met_in_full = 0.0;
            let mut weighted_rest = 0.0;
            for demand in demands {
                if demand.weight >= throttle {
                    met_in_full += demand.rate;
                } else {
                    weighted_rest += demand.rate * demand.weight;
                }
            }
            let next = weighted_rest / (budget - met_in_full);
            if next == throttle {
                break;
            }
            throttle = next;
        }
        Self(throttle)
    }

    fn stretch(self, weight: f64) -> f64 {
        (self.0 / weight).clamp(1.0, MAX_STRETCH)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn granted(weights: &[f64], max_rate: u32) -> Vec<f64> {
        let mut budget = ProbeBudget::new(max_rate);
        budget.note_changed_demand();
        budget.share_out(Time::ZERO, weights.iter().map(|weight| ProbeDemand { rate: 100.0, weight: *weight }));
        weights.iter().map(|weight| (100.0 / budget.stretch(*weight)).round()).collect()
    }

    #[test]
    fn probes_that_can_wait_get_a_quarter_of_the_cap_and_count_under_it() {
        let mut budget = ProbeBudget::new(100);
        assert_eq!(budget.spare_room(Time::ZERO), 25);
        budget.take_spare(Time::ZERO, 20);
        assert_eq!((0..78).filter(|_| budget.cap.take(Time::ZERO)).count(), 78);
        assert_eq!(budget.spare_room(Time::ZERO), 2);
    }

    #[test]
    fn the_cap_is_shared_by_weight_and_nobody_gets_more_than_asked() {
        assert_eq!(granted(&[1.0, 3.0], 1_000), [100.0, 100.0]);
        assert_eq!(granted(&[1.0, 3.0], 100), [24.0, 72.0]);
        assert_eq!(granted(&[1.0, 3.0, 500.0], 200), [23.0, 69.0, 100.0]);
    }
}
