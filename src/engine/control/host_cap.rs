//! The cap on the probes that losses and traces cause to any one host, over all links and destinations.
//!
//! The schedule is the operator's choice and is not counted, so the usual probe costs no look-up.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use super::measure::sent_probes::Purpose;
use crate::base::units::Time;

/// In any one second. It leaves room for the bursts of a few classes beside one loss test.
pub const MAX_PER_HOST: u32 = 60;
/// Probes that can wait stop at half the cap, so that they never hold up a failover.
const MAX_UNHURRIED: u32 = MAX_PER_HOST / 2;
const SECOND: Duration = Duration::from_secs(1);

/// It holds one second's probes, which `probe.max-rate` bounds.
#[derive(Debug, Default)]
pub struct HostCap {
    recent: VecDeque<(Time, IpAddr)>,
    counts: BTreeMap<IpAddr, u32>,
}

impl HostCap {
    /// Tells whether the probe may be sent, and if so counts it.
    pub fn take(&mut self, now: Time, host: IpAddr, purpose: Purpose) -> bool {
        let limit = match purpose {
            Purpose::Scheduled | Purpose::TargetCheck(_) => return true,
            Purpose::LossTest { .. } => MAX_UNHURRIED,
            Purpose::Burst | Purpose::BurstTargetCheck(_) | Purpose::BlipCheck => MAX_PER_HOST,
        };
        self.take_under(limit, now, host, 1)
    }

    /// The same for `probes` that can wait: all of them, or none.
    pub fn take_unhurried(&mut self, now: Time, host: IpAddr, probes: u32) -> bool {
        self.take_under(MAX_UNHURRIED, now, host, probes)
    }

    fn take_under(&mut self, limit: u32, now: Time, host: IpAddr, probes: u32) -> bool {
        self.forget_old(now);
        let count = self.counts.get(&host).copied().unwrap_or(0) + probes;
        if count > limit {
            return false;
        }
        self.counts.insert(host, count);
        self.recent.extend(std::iter::repeat_n((now, host), probes as usize));
        true
    }

    fn forget_old(&mut self, now: Time) {
        while let Some((_, host)) = self.recent.pop_front_if(|(sent, _)| *sent + SECOND <= now) {
            match self.counts.get_mut(&host) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(self.counts.remove(&host)),
            }
        }
    }
}
