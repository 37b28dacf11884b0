//! When a path is probed (Fonte, "Intelligent Route Control for Inter-domain Routing", eq. 3.2).

use std::time::Duration;

use rand::RngExt;

use crate::base::units::Time;
use crate::config::{Policy, Sampling};
use crate::engine::control::Random;

/// Yields a slot's instants one by one, in order, without storing them.
#[derive(Debug, Default)]
pub struct Schedule {
    last: Time,
    slot_end: Time,
    left: u32,
}

impl Schedule {
    /// Joins a slot at a random point, so that no two paths have their slots in phase.
    pub fn start(now: Time, policy: &Policy, stretch: f64, random: &mut Random) -> Self {
        let remaining: f64 = random.random();
        let left = match policy.sampling {
            Sampling::Poisson => (0..policy.probes_per_slot).filter(|_| random.random_bool(remaining)).count() as u32,
            Sampling::Periodic => (remaining * f64::from(policy.probes_per_slot)).ceil() as u32,
        };
        Self { last: now, slot_end: now + policy.slot.mul_f64(stretch * remaining), left }
    }

    /// `stretch` lengthens the slots when the probe cap cannot afford the policy's rate.
    pub fn next(&mut self, policy: &Policy, stretch: f64, random: &mut Random) -> Time {
        if self.left == 0 {
            self.last = self.slot_end;
            self.slot_end = self.slot_end + policy.slot.mul_f64(stretch);
            self.left = policy.probes_per_slot;
        }
        let remaining = self.slot_end - self.last;
        let gap: Duration = match policy.sampling {
            // The earliest of `left` uniform instants in what remains of the slot.
            Sampling::Poisson => remaining.mul_f64(1.0 - random.random::<f64>().powf(f64::from(self.left).recip())),
            Sampling::Periodic => remaining / self.left,
        };
        self.left -= 1;
        self.last = self.last + gap;
        self.last
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    fn seconds(schedule: &mut Schedule, policy: &Policy, count: usize) -> Vec<f64> {
        let mut random = Random::seed_from_u64(1);
        (0..count).map(|_| schedule.next(policy, 1.0, &mut random).elapsed().as_secs_f64()).collect()
    }

    #[test]
    fn each_slot_holds_its_probes_spread_uniformly() {
        let times = seconds(&mut Schedule::default(), &Policy::default(), 8_000);
        let mut per_second = [0; 8];
        for (n, time) in times.iter().enumerate() {
            assert_eq!((time / 8.0) as usize, n / 8);
            per_second[*time as usize % 8] += 1;
        }
        assert!(times.is_sorted());
        assert!(per_second.iter().all(|count| (900..1_100).contains(count)), "{per_second:?}");
    }

    #[test]
    fn periodic_sampling_keeps_equal_gaps() {
        let policy = Policy { sampling: Sampling::Periodic, ..Policy::default() };
        let times = seconds(&mut Schedule::default(), &policy, 40);
        assert!(times.windows(2).all(|pair| (pair[1] - pair[0] - 1.0).abs() < 1e-6));
    }

    #[test]
    fn slots_of_different_paths_are_out_of_phase() {
        let mut random = Random::seed_from_u64(2);
        let mut ends = [0; 8];
        for _ in 0..800 {
            let schedule = Schedule::start(Time::ZERO, &Policy::default(), 1.0, &mut random);
            ends[schedule.slot_end.elapsed().as_secs() as usize] += 1;
        }
        assert!(ends.iter().all(|count| (60..140).contains(count)), "{ends:?}");
    }
}
