//! Forward delay from the receive field of timestamp replies.
//!
//! The far clock's offset is unknown but the same on every link, so differences between links are
//! true. Hosts that fill the field wrongly give themselves away: it does not keep pace with time.

use std::time::Duration;

use crate::base::units::{Millis, Time};

/// In milliseconds. The field starts again at midnight.
const DAY: f64 = 86_400_000.0;
/// The field counts whole milliseconds, so two readings may disagree by a few.
const ROUNDING: f64 = 3.0;
/// A wrong field can keep pace once by chance, but hardly this many times in a row.
const READINGS_TO_TRUST: u32 = 4;

#[derive(Debug, Default)]
pub struct FarClock {
    /// The first reading since the last implausible one; delays are given relative to it.
    origin: f64,
    /// The last reading and its RTT.
    last: Option<(f64, f64)>,
    plausible_run: u32,
}

#[derive(Debug, PartialEq)]
pub enum Reading {
    Trusted(Millis),
    Unproven,
    /// The clock jumped or the field is nonsense: earlier readings no longer compare.
    Implausible,
}

/// A difference of two times of day, taken the short way round midnight.
fn shortest(difference: f64) -> f64 {
    (difference + DAY / 2.0).rem_euclid(DAY) - DAY / 2.0
}

impl FarClock {
    /// `received` is the far host's time of day.
    pub fn read(&mut self, sent: Time, rtt: Duration, received: Duration) -> Reading {
        let reading = Millis::from(received).0 - Millis::from(sent.elapsed()).0;
        let rtt = Millis::from(rtt).0;
        // Each forward delay lies between zero and its RTT.
        let plausible = |(last, last_rtt)| shortest(reading - last).abs() <= rtt.max(last_rtt) + ROUNDING;
        let is_plausible = self.last.is_some_and(plausible);
        self.last = Some((reading, rtt));
        if !is_plausible {
            self.origin = reading;
            self.plausible_run = 0;
            return Reading::Implausible;
        }
        self.plausible_run = self.plausible_run.saturating_add(1);
        if self.plausible_run < READINGS_TO_TRUST {
            Reading::Unproven
        } else {
            Reading::Trusted(Millis(shortest(reading - self.origin)))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One probe a second; `field` gives the receive field for a send time, both in milliseconds.
    fn readings(field: impl Fn(u64) -> u64) -> Vec<Reading> {
        let mut clock = FarClock::default();
        let ms = Duration::from_millis;
        (0..12).map(|n| n * 1_000).map(|at| clock.read(Time::ZERO + ms(at), ms(90), ms(field(at)))).collect()
    }

    #[test]
    fn differences_are_true_across_the_far_midnight() {
        let forward = |at| if at % 2_000 == 0 { 20 } else { 70 };
        let readings = readings(|at| (86_395_000 + at + forward(at)) % 86_400_000);
        assert_eq!(readings[10..], [Reading::Trusted(Millis(0.0)), Reading::Trusted(Millis(50.0))]);
    }

    #[test]
    fn a_constant_or_byte_swapped_field_is_never_trusted() {
        let swapped = |at: u64| u64::from((at as u32).swap_bytes()) % 86_400_000;
        for readings in [readings(|_| 5), readings(swapped)] {
            assert!(readings.iter().all(|reading| !matches!(reading, Reading::Trusted(_))));
        }
    }
}
