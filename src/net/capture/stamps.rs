//! Turns the kernel's stamps, which are wall-clock time, into the engine's time.

use std::time::Duration;

use crate::base::units::Time;

/// Both clocks are slewed alike, so their difference changes by more than this only at a step.
const STEP: Duration = Duration::from_millis(1);
/// An older packet is of no use, if its stamp is true at all.
const MAX_AGE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Stamps {
    /// Both clocks at one moment. It is kept until a step, so that reading them adds no noise to RTTs.
    anchor: Option<(Time, Duration)>,
    /// The time of the latest packet.
    latest: Time,
}

impl Stamps {
    /// `wall` was read between `before` and `after`. Tells whether that clock has stepped.
    pub fn compare_clocks(&mut self, before: Time, wall: Duration, after: Time) -> bool {
        // The thread was kept waiting between the readings.
        if after - before > STEP / 4 {
            return false;
        }
        let (time, then) = *self.anchor.get_or_insert((after, wall));
        let has_stepped = wall.abs_diff(then + (after - time)) >= STEP;
        if has_stepped {
            self.anchor = Some((after, wall));
        }
        has_stepped
    }

    /// Never before the previous packet's. `None` for a stamp that cannot be true of a packet read at `now`.
    pub fn time_of(&mut self, stamp: Duration, now: Time) -> Option<Time> {
        let (time, wall) = self.anchor?;
        let at = Time::ZERO + (time.elapsed() + stamp).checked_sub(wall)?;
        let is_plausible = at <= now + STEP && now - at < MAX_AGE;
        is_plausible.then(|| {
            self.latest = at.max(self.latest);
            self.latest
        })
    }
}
