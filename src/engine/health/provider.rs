//! What is known of one provider in one family, between inquiries.

use std::time::Duration;

use super::verdict::{Direction, Verdict};
use super::witnesses::{MAX_WITNESSES, Witnesses};
use crate::base::units::{Family, LinkId, Time};

/// Assumed until a witness has answered: across an ocean.
const UNKNOWN_RTT: Duration = Duration::from_millis(250);
/// A reply is waited for half as long again as the slowest witness takes, and this, up to the limit.
const TIMEOUT_MARGIN: Duration = Duration::from_millis(80);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(1);
/// An outage within this many recovery times of the last one's end doubles the next wait, up to 16 times.
const FLAP_MEMORY: u32 = 10;
const MAX_DOUBLINGS: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outage {
    pub direction: Direction,
    pub since: Time,
    /// The provider has been sound from then on, but not yet for long enough.
    pub sound_since: Option<Time>,
}

impl Outage {
    pub fn fails_outbound(self) -> bool {
        self.direction != Direction::Inbound
    }
}

/// A provider's outage has begun, changed its direction, or ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutageNews {
    pub link: LinkId,
    pub family: Family,
    /// `None`: it has ended.
    pub direction: Option<Direction>,
}

#[derive(Debug, Default)]
pub struct Provider {
    pub witnesses: Witnesses,
    pub outage: Option<Outage>,
    /// When a probe from its own address was last answered, and one from the site's.
    pub own_reply: Option<Time>,
    pub site_reply: Option<Time>,
    /// When a reply to any of those last arrived by it.
    pub arrival: Option<Time>,
    /// The last inquiry did not find it sound, and nothing has been answered by it since.
    pub is_in_doubt: bool,
    /// Routine probes from its own address that were lost in a row: in all, and by witness.
    pub losses_in_a_row: u32,
    pub is_missing: [bool; MAX_WITNESSES],
    pub next_routine_probe: Time,
    pub turn: usize,
    rtts: [Option<Duration>; MAX_WITNESSES],
    last_outage_ended: Option<Time>,
    doublings: u32,
}

impl Provider {
    pub fn set_witnesses(&mut self, witnesses: Witnesses) {
        if witnesses != self.witnesses {
            self.witnesses = witnesses;
            self.is_missing = Default::default();
            self.rtts = Default::default();
        }
    }

    pub fn note_rtt(&mut self, witness: usize, rtt: Duration) {
        self.rtts[witness] = Some(rtt);
    }

    pub fn timeout(&self) -> Duration {
        let slowest = self.rtts.into_iter().flatten().max().unwrap_or(UNKNOWN_RTT);
        (slowest * 3 / 2 + TIMEOUT_MARGIN).min(LONGEST_TIMEOUT)
    }

    /// `recovery_time` is how long a provider must stay sound for its first outage to end.
    pub fn on_verdict(&mut self, now: Time, verdict: Verdict, recovery_time: Duration) {
        self.is_in_doubt = !matches!(verdict, Verdict::Sound | Verdict::Failed(Direction::Inbound));
        match (verdict, &mut self.outage) {
            (Verdict::Failed(direction), Some(outage)) => *outage = Outage { direction, sound_since: None, ..*outage },
            (Verdict::Failed(direction), None) => {
                let is_flapping = self.last_outage_ended.is_some_and(|ended| now - ended < recovery_time * FLAP_MEMORY);
                self.doublings = if is_flapping { MAX_DOUBLINGS.min(self.doublings + 1) } else { 0 };
                self.outage = Some(Outage { direction, since: now, sound_since: None });
            }
            (Verdict::Unclear, Some(outage)) => outage.sound_since = None,
            (Verdict::Sound, Some(outage)) => {
                if now - *outage.sound_since.get_or_insert(now) >= recovery_time * (1 << self.doublings) {
                    self.end_outage(now);
                }
            }
            (_, None) => {}
        }
    }

    pub fn end_outage(&mut self, now: Time) {
        if self.outage.take().is_some() {
            self.last_outage_ended = Some(now);
        }
    }
}
