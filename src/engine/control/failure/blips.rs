//! How long recent blips have lasted, and so how long a silence must be to count as an outage.

use std::time::Duration;

use crate::base::units::Time;

/// A longer silence is an outage, whatever has been learned: calls and sessions begin to suffer.
pub const LONGEST_BLIP: Duration = Duration::from_secs(2);
/// The next blip may be longer than those seen so far, so a silence must last this many times as long.
pub const MARGIN: u32 = 2;
/// Lengths are rounded up to these milliseconds. With the margin, the last reaches [`LONGEST_BLIP`].
const LENGTHS: [u64; 5] = [250, 350, 500, 700, 1_000];
/// Long enough to span the handovers of a radio link, and short enough to forget a mended one.
const HALF_LIFE: Duration = Duration::from_secs(900);
/// What one blip adds at most, so that it is remembered for two half-lives.
const FULL_WEIGHT: f32 = 4.0;
/// At a large site some path always has a blip, so it takes one for every so many destinations.
const ONE_DESTINATION_IN: f32 = 100.0;

/// Of one link, or of one destination.
#[derive(Clone, Copy, Debug, Default)]
pub struct Blips {
    /// For each of [`LENGTHS`], the weight of the blips that reached it, as of `updated`.
    weights: [f32; LENGTHS.len()],
    updated: Time,
}

impl Blips {
    /// `destinations` is how many could have had this blip.
    pub fn record(&mut self, now: Time, length: Duration, destinations: usize) {
        let weight = FULL_WEIGHT.min(ONE_DESTINATION_IN / destinations as f32);
        let fading = self.fading(now);
        let mut shorter = Duration::ZERO;
        for (sum, millis) in self.weights.iter_mut().zip(LENGTHS) {
            *sum *= fading;
            if length > shorter {
                *sum += weight;
            }
            shorter = Duration::from_millis(millis);
        }
        self.updated = now;
    }

    fn fading(&self, now: Time) -> f32 {
        0.5_f32.powf((now - self.updated).div_duration_f32(HALF_LIFE))
    }

    /// A silence shorter than this may be one more blip.
    pub fn patience(&self, now: Time) -> Duration {
        let fading = self.fading(now);
        let longest = self.weights.iter().rposition(|weight| weight * fading >= 1.0);
        longest.map_or(Duration::ZERO, |place| Duration::from_millis(LENGTHS[place]) * MARGIN)
    }
}
