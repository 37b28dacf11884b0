//! One path's RTT and loss, drawn from a few of the far hosts that it serves.
//!
//! Only a host that has answered gets a place, so a scan of empty addresses is no loss. Each host's
//! weight is capped, and trouble must show at several (safety rule 15).

use std::net::IpAddr;
use std::time::Duration;

use super::observation::Observation;
use crate::base::units::{Millis, Share, Time};
use crate::config::Policy;
use crate::engine::control::TrafficFigures;

/// Fewer hosts than this say nothing of their prefix.
pub const FEWEST_HOSTS: usize = 3;
/// A sample of this many is enough, and takes under a kilobyte.
const MAX_HOSTS: usize = 16;
/// Whoever has one IPv6 address has a whole /64, but so has a rack of servers. It counts as this many hosts at most.
const HOSTS_PER_SUBNET: u64 = 4;
/// A host that has been idle for this long gives its place to a new one.
const REPLACEABLE_AFTER: Duration = Duration::from_secs(10);
/// By then its counts have faded to nothing.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(60);
/// A loss of 3 % reads as 1 % after six seconds.
const HALF_LIFE: Duration = Duration::from_secs(10);
/// The most that one report of one flow counts for: a flow at 2 Mbit/s reaches it.
const MAX_SEGMENTS_PER_REPORT: u32 = 50;
/// The most that one host counts for. A single loss then reads as under 1 % of them.
const MAX_SEGMENTS: f32 = 200.0;
const MAX_ATTEMPTS: f32 = 10.0;
/// Sound paths send some data again too, and meet some servers that are too busy to answer.
const USUAL_RESENT: Share = Share(0.01);
const USUAL_UNANSWERED: Share = Share(0.05);
/// A single loss counts against its host for one half-life.
const FADED_LOSS: f32 = 0.5;
/// The weights of a new RTT sample in a host's present RTT, and in its usual one.
const PRESENT_GAIN: f32 = 1.0 / 4.0;
const USUAL_GAIN: f32 = 1.0 / 128.0;

/// What counts as one far host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostKey(u64);

impl HostKey {
    /// Keys differ only among the hosts of one family.
    pub fn of(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self(address.to_bits().into()),
            IpAddr::V6(address) => {
                let subnet = (address.to_bits() >> 64) as u64;
                let place = address.to_bits() as u64 % HOSTS_PER_SUBNET;
                Self(subnet.wrapping_mul(HOSTS_PER_SUBNET) + place)
            }
        }
    }
}

/// So many failures in so many tries, both fading.
#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    tries: f32,
    failures: f32,
}

impl Tally {
    fn scaled(self, factor: f32) -> Self {
        Self { tries: self.tries * factor, failures: self.failures * factor }
    }

    fn capped(self, most: f32) -> Self {
        if self.tries > most { self.scaled(most / self.tries) } else { self }
    }

    fn plus(self, other: Self) -> Self {
        Self { tries: self.tries + other.tries, failures: self.failures + other.failures }
    }

    fn share(self) -> Share {
        Share(if self.tries > 0.0 { f64::from(self.failures / self.tries).min(1.0) } else { 0.0 })
    }
}

#[derive(Clone, Copy, Debug)]
struct Rtt {
    /// Both in milliseconds.
    present: f32,
    usual: f32,
}

#[derive(Clone, Copy, Debug)]
struct Host {
    key: HostKey,
    /// The tallies are as of then.
    seen_at: Time,
    segments: Tally,
    attempts: Tally,
    rtt: Option<Rtt>,
}

impl Host {
    fn as_of(self, now: Time) -> Self {
        let left = 0.5_f32.powf((now - self.seen_at).div_duration_f32(HALF_LIFE));
        Self { seen_at: now, segments: self.segments.scaled(left), attempts: self.attempts.scaled(left), ..self }
    }

    fn add(&mut self, now: Time, observation: &Observation) {
        *self = self.as_of(now);
        let seen = observation.seen;
        let segments = Tally { tries: seen.sent as f32, failures: seen.resent.min(seen.sent) as f32 };
        self.segments = self.segments.plus(segments.capped(MAX_SEGMENTS_PER_REPORT as f32));
        let repeats = f32::from(seen.repeated_attempts > 0);
        self.attempts = self.attempts.plus(Tally { tries: f32::from(seen.attempted) + repeats, failures: repeats });
        if let Some(samples) = seen.rtt {
            let sample = Millis::from(samples.min).0 as f32;
            let rtt = self.rtt.get_or_insert(Rtt { present: sample, usual: sample });
            rtt.present += PRESENT_GAIN * (sample - rtt.present);
            rtt.usual += USUAL_GAIN * (sample - rtt.usual);
        }
    }
}

#[derive(Debug, Default)]
pub struct Hosts(Vec<Host>);

/// What a path's hosts show together.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub figures: TrafficFigures,
    /// Several hosts lose more than is usual.
    pub is_lossy: bool,
    /// Most hosts have become slower, by enough to matter to the policy.
    pub has_slowed: bool,
}

impl Summary {
    /// Whether it rests on enough hosts to speak for the prefix.
    pub fn is_broad(&self) -> bool {
        self.figures.hosts as usize >= FEWEST_HOSTS
    }
}

impl Hosts {
    pub fn contains(&self, key: HostKey) -> bool {
        self.0.iter().any(|host| host.key == key)
    }

    /// For a host that has answered, now or earlier.
    pub fn add(&mut self, now: Time, key: HostKey, observation: &Observation) {
        if !self.contains(key) {
            if self.0.len() == MAX_HOSTS {
                let Some(idle) = self.0.iter().position(|host| now - host.seen_at > REPLACEABLE_AFTER) else { return };
                self.0.swap_remove(idle);
            }
            self.0.push(Host { key, seen_at: now, segments: Tally::default(), attempts: Tally::default(), rtt: None });
        }
        if let Some(host) = self.0.iter_mut().find(|host| host.key == key) {
            host.add(now, observation);
        }
    }

    pub fn forget_idle(&mut self, now: Time) {
        self.0.retain(|host| now - host.seen_at <= FORGOTTEN_AFTER);
    }

    pub fn summary(&self, now: Time, policy: &Policy) -> Option<Summary> {
        if self.0.is_empty() {
            return None;
        }
        let hosts: Vec<Host> = self.0.iter().map(|host| host.as_of(now)).collect();
        let (resent, resends_much) = pool(hosts.iter().map(|host| host.segments), MAX_SEGMENTS, USUAL_RESENT);
        let (unanswered, fails_much) = pool(hosts.iter().map(|host| host.attempts), MAX_ATTEMPTS, USUAL_UNANSWERED);
        let rtts = hosts.iter().filter_map(|host| host.rtt);
        let has_slowed = |rtt: &Rtt| {
            let least = Millis::from(policy.min_gain).0.max(policy.min_gain_percent.0 * f64::from(rtt.usual));
            f64::from(rtt.present - rtt.usual) > least
        };
        let rtt = median(rtts.clone().map(|rtt| rtt.present.into()).collect()).map(Millis);
        Some(Summary {
            figures: TrafficFigures { hosts: hosts.len() as u32, rtt, resent, unanswered },
            is_lossy: resends_much || fails_much,
            has_slowed: 2 * rtts.clone().filter(has_slowed).count() > rtts.count(),
        })
    }
}

/// The share of failures over all hosts, and whether it is unusual both there and at several of them.
fn pool(tallies: impl Iterator<Item = Tally> + Clone, most: f32, usual: Share) -> (Share, bool) {
    let share = tallies.clone().map(|tally| tally.capped(most)).fold(Tally::default(), Tally::plus).share();
    let troubled = tallies.filter(|tally| tally.failures >= FADED_LOSS && tally.share() >= usual);
    (share, share >= usual && troubled.count() >= FEWEST_HOSTS)
}

pub fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_unstable_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::net::{Ipv4Addr, Ipv6Addr};

    use proptest::prelude::*;

    use super::*;
    use crate::base::units::LinkId;
    use crate::config::Dscp;
    use crate::engine::passive::observation::{FlowId, Seen};

    fn add(hosts: &mut Hosts, number: u32, seen: Seen) {
        let host = Ipv4Addr::from_bits(number).into();
        let observation = Observation {
            at: Time::ZERO,
            host,
            link: LinkId(0),
            flow: FlowId(0),
            dscp: Dscp(0),
            sees_replies: true,
            seen,
        };
        hosts.add(Time::ZERO, HostKey::of(host), &observation);
    }

    #[test]
    fn the_addresses_of_one_ipv6_subnet_count_as_a_few_hosts() {
        let key = |subnet: u16, last| HostKey::of(Ipv6Addr::new(0x2001, 0xdb8, 1, subnet, 0, 0, 0, last).into());
        let keys: BTreeSet<HostKey> = (0..1_000).flat_map(|last| [key(1, last), key(2, last)]).collect();
        assert_eq!(keys.len() as u64, 2 * HOSTS_PER_SUBNET);
    }

    proptest! {
        #![proptest_config(crate::base::testing::seeded(100))]

        #[test]
        fn whatever_one_host_does_it_counts_as_one(reports in prop::collection::vec(any::<(u32, u32, u32)>(), 1..200)) {
            let mut hosts = Hosts::default();
            for number in (1..10).cycle().take(90) {
                add(&mut hosts, number, Seen { attempted: true, sent: 50, ..Seen::default() });
            }
            for (sent, resent, repeated_attempts) in reports {
                add(&mut hosts, 0, Seen { sent, resent, repeated_attempts, ..Seen::default() });
            }
            let summary = hosts.summary(Time::ZERO, &Policy::default()).unwrap();
            prop_assert!(!summary.is_lossy);
            prop_assert!(summary.figures.resent <= Share(0.101) && summary.figures.unanswered <= Share(0.101));
        }

        #[test]
        fn the_table_is_bounded(numbers in prop::collection::vec(any::<u32>(), 0..100)) {
            let mut hosts = Hosts::default();
            for number in numbers {
                add(&mut hosts, number, Seen::default());
            }
            prop_assert!(hosts.0.len() <= MAX_HOSTS);
        }
    }
}
