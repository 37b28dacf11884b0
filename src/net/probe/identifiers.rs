//! The ICMP identifier of each probe, which a NAT or a firewall takes for its flow.
//!
//! A flow that never ended would pass a NAT that opens no new ones, and would keep a wrong translation
//! for ever. So each target's identifier changes from time to time. The targets take turns, as every
//! change costs each tracker of connections on the way an entry until the old one expires.
//!
//! Each link has identifiers of its own. Connection tracking would otherwise take the probes of links
//! that share a source for one flow, and give them all the first link's NAT address.

use std::net::IpAddr;
use std::time::Duration;

use super::ledger::scatter;
use crate::base::units::{LinkId, Time};

/// Soon enough that a full NAT is left in seconds. Linux keeps an entry for 30 s, so a path has four.
const SHORTEST_LIFETIME: Duration = Duration::from_secs(10);
/// With many targets an identifier lasts longer. The 3,000 entries that Linux then keeps beyond one a
/// path are a twentieth of its usual table.
const MAX_NEW_FLOWS_A_SECOND: f64 = 100.0;
/// An identifier returns after this many lifetimes, when its entries have long expired.
const GENERATIONS: u16 = 32;
const FOR_SAMPLES: u16 = GENERATIONS * LinkId::LIMIT as u16;
/// So many that a check seldom meets the entry of an earlier one toward the same target.
const FOR_CHECKS: u16 = 1_024;
/// Each way of a trace or a train has one. So many outlast a NAT's entries, and those that are in use.
pub const FOR_DIAGNOSIS: u16 = 1_024;

pub struct Identifiers {
    /// Drawn at the start. The others follow it, and wrap around.
    first: u16,
    /// The lifetimes that have passed, as of `updated`.
    age: f64,
    updated: Time,
    checks: u16,
    diagnoses: u16,
}

impl Identifiers {
    /// Few enough that the sockets' filters keep out nearly all other pings.
    pub const COUNT: u16 = FOR_SAMPLES + FOR_CHECKS + FOR_DIAGNOSIS;

    pub fn new(first: u16, now: Time) -> Self {
        Self { first, age: 0.0, updated: now, checks: 0, diagnoses: 0 }
    }

    pub fn first(&self) -> u16 {
        self.first
    }

    /// `flows` is the number of targets times that of links.
    pub fn advance(&mut self, now: Time, flows: usize) {
        let lifetime = SHORTEST_LIFETIME.as_secs_f64().max(flows as f64 / MAX_NEW_FLOWS_A_SECOND);
        self.age += (now - self.updated).as_secs_f64() / lifetime;
        self.updated = now;
    }

    pub fn for_sample(&self, link: LinkId, target: IpAddr) -> u16 {
        let head_start = f64::from(scatter(target, 0)) / f64::from(u32::MAX);
        let generation = ((self.age + head_start) as u64 % u64::from(GENERATIONS)) as u16;
        self.first.wrapping_add(generation * LinkId::LIMIT as u16 + u16::from(link.0))
    }

    /// Each is a new flow, or a check after a move would be given the NAT address of one before it.
    pub fn for_check(&mut self) -> u16 {
        self.checks = (self.checks + 1) % FOR_CHECKS;
        self.first.wrapping_add(FOR_SAMPLES + self.checks)
    }

    pub fn for_diagnosis(&mut self) -> u16 {
        self.diagnoses = (self.diagnoses + 1) % FOR_DIAGNOSIS;
        Self::first_for_diagnosis(self.first).wrapping_add(self.diagnoses)
    }

    pub fn is_for_diagnosis(&self, identifier: u16) -> bool {
        identifier.wrapping_sub(Self::first_for_diagnosis(self.first)) < FOR_DIAGNOSIS
    }

    pub fn first_for_diagnosis(first: u16) -> u16 {
        first.wrapping_add(FOR_SAMPLES + FOR_CHECKS)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::net::Ipv4Addr;

    use super::*;

    /// For each of so many seconds, the flows that begin in it among `targets` on two links.
    fn new_flows(targets: u32, seconds: u64) -> Vec<usize> {
        let mut identifiers = Identifiers::new(u16::MAX - 40, Time::ZERO);
        let mut known = BTreeSet::new();
        let mut counts = Vec::new();
        for second in 0..=seconds {
            identifiers.advance(Time::ZERO + Duration::from_secs(second), 2 * targets as usize);
            let before = known.len();
            for target in (0..targets).map(|n| IpAddr::from(Ipv4Addr::from(0x0a00_0001 + (n << 8)))) {
                known.extend([0, 1].map(|link| (target, identifiers.for_sample(LinkId(link), target))));
            }
            counts.push(known.len() - before);
        }
        assert_eq!(counts.remove(0), 2 * targets as usize);
        counts
    }

    #[test]
    fn each_path_of_a_small_site_is_a_new_flow_every_ten_seconds() {
        let counts = new_flows(3, 300);
        assert!(counts.chunks(10).all(|period| period.iter().sum::<usize>() == 6), "{counts:?}");
    }

    #[test]
    fn a_large_site_begins_a_hundred_flows_a_second_and_never_all_at_once() {
        let counts = new_flows(10_000, 30);
        assert!((2_700..=3_300).contains(&counts.iter().sum::<usize>()), "{counts:?}");
        assert!(counts.iter().all(|count| *count < 200), "{counts:?}");
    }
}
