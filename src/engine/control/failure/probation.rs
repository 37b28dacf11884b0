//! How long a path that has come back must stay up before traffic moves to it by choice.

use super::blips::LONGEST_BLIP;
use crate::base::units::Time;
use crate::config::Policy;

/// An outage within this many recovery times of the last probation's end shows a flapping path.
const FLAP_MEMORY: u32 = 10;
/// Probation stops doubling at 16 recovery times, so that a mended path is not shunned for hours.
const MAX_DOUBLINGS: u32 = 4;

#[derive(Debug, Default)]
pub struct Probation {
    /// Until then only a failover brings traffic here.
    until: Time,
    /// The same after a blip, which must not count toward flapping.
    blip_over_at: Time,
    /// Outages that each followed soon after the one before.
    outages: u32,
    /// The path's route went while other links kept theirs.
    route_withdrawn: bool,
}

impl Probation {
    pub fn until(&self) -> Time {
        self.until.max(self.blip_over_at)
    }

    pub fn is_over(&self, now: Time) -> bool {
        now >= self.until()
    }

    /// Lasts the recovery time, doubled for each outage that follows soon after another.
    pub fn start_after_outage(&mut self, now: Time, policy: &Policy) {
        let is_flapping = now < self.until + policy.recovery_time * FLAP_MEMORY;
        let doublings = if is_flapping { self.outages.min(MAX_DOUBLINGS) } else { 0 };
        self.outages = doublings + 1;
        self.until = now + policy.recovery_time * (1 << doublings);
    }

    /// Lasts only long enough to see that the blip is over, and is no relapse.
    pub fn start_after_blip(&mut self, now: Time, policy: &Policy) {
        self.blip_over_at = now + policy.recovery_time.min(LONGEST_BLIP);
    }

    pub fn on_route_withdrawn(&mut self) {
        self.route_withdrawn = true;
    }

    /// A route that comes back waits one slot.
    pub fn on_route_offered(&mut self, now: Time, policy: &Policy) {
        if self.route_withdrawn {
            self.route_withdrawn = false;
            self.until = self.until.max(now + policy.slot);
        }
    }
}
