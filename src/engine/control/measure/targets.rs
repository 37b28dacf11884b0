//! Which host to probe, and how.
//!
//! Links compare only on one host and method, the *reference*. The others are tried by occasional
//! *target checks*, so that one can take over when the reference falls silent.

use std::net::IpAddr;
use std::time::Duration;

use crate::base::units::{LinkId, LinkSet, Time};
use crate::config::TargetMethod;

/// Unanswered probes after which a host is tried by the next method. Fewer could be mere loss.
const MISSES_PER_METHOD: u32 = 4;

/// A host, by its position, and a method.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProbeTarget {
    host: u8,
    pub method: TargetMethod,
}

/// Another target or method that answers on a path where the reference does not.
#[derive(Clone, Copy, Debug)]
pub struct FallbackTarget {
    pub target: ProbeTarget,
    /// When the second of its answered probes was sent. Later ones must not move this, or the
    /// reference's losses, which take a timeout to show, might never catch up.
    pub confirmed: Option<Time>,
}

#[derive(Debug)]
struct Host {
    address: IpAddr,
    /// Which of the methods it is being checked by.
    method_index: usize,
    misses: u32,
    missed_on: LinkSet,
    /// Of the last reply by this method.
    rtt: Option<Duration>,
    /// The links whose latest check by this method was answered.
    answers_on: LinkSet,
}

#[derive(Debug)]
pub struct Targets {
    hosts: Vec<Host>,
    /// The best first.
    methods: &'static [TargetMethod],
    pub reference: Option<ProbeTarget>,
    turn: usize,
    stamp_turn: u8,
}

impl Host {
    fn switch_method(&mut self, method_index: usize) {
        *self = Self::new(self.address, method_index);
    }

    fn new(address: IpAddr, method_index: usize) -> Self {
        Self {
            address,
            method_index,
            misses: 0,
            missed_on: LinkSet::default(),
            rtt: None,
            answers_on: LinkSet::default(),
        }
    }
}

impl Targets {
    pub fn new(addresses: &[IpAddr], methods: &'static [TargetMethod]) -> Self {
        let hosts = addresses.iter().map(|address| Host::new(*address, 0)).collect();
        Self { hosts, methods, reference: None, turn: 0, stamp_turn: 0 }
    }

    pub fn address(&self, target: ProbeTarget) -> IpAddr {
        self.hosts[usize::from(target.host)].address
    }

    pub fn first_address(&self) -> Option<IpAddr> {
        self.hosts.first().map(|host| host.address)
    }

    /// Whether a probe that was planned earlier still means the same host and a permitted method.
    pub fn knows(&self, target: ProbeTarget, address: Option<IpAddr>) -> bool {
        let host = self.hosts.get(usize::from(target.host));
        host.is_some_and(|host| address.is_none_or(|address| address == host.address))
            && self.methods.contains(&target.method)
    }

    /// Takes new hosts or methods. The reference stays if it is among them.
    pub fn replace(&mut self, addresses: &[IpAddr], methods: &'static [TargetMethod]) {
        if self.methods == methods && self.hosts.iter().map(|host| &host.address).eq(addresses) {
            return;
        }
        let reference = self.reference.filter(|old| methods.contains(&old.method)).and_then(|old| {
            let host = addresses.iter().position(|address| *address == self.address(old))?;
            Some(ProbeTarget { host: host as u8, ..old })
        });
        *self = Self { reference, ..Self::new(addresses, methods) };
    }

    pub fn last_rtt(&self, target: ProbeTarget) -> Option<Duration> {
        self.hosts[usize::from(target.host)].rtt
    }

    /// Starts over from the best method.
    pub fn forget(&mut self) {
        self.reference = None;
        for host in &mut self.hosts {
            host.switch_method(0);
        }
    }

    fn target(&self, host: usize) -> ProbeTarget {
        ProbeTarget { host: host as u8, method: self.methods[self.hosts[host].method_index] }
    }

    fn is_reference_host(&self, host: usize) -> bool {
        self.reference.is_some_and(|reference| usize::from(reference.host) == host)
    }

    /// The hosts in turn. With `other_methods`, also the reference's own host, by another method.
    pub fn next_to_check(&mut self, other_methods: bool) -> Option<ProbeTarget> {
        for _ in 0..self.hosts.len() {
            let host = self.turn;
            self.turn = (host + 1) % self.hosts.len();
            if self.is_reference_host(host) && !(other_methods && self.methods.len() > 1) {
                continue;
            }
            if self.reference == Some(self.target(host)) {
                let next = (self.hosts[host].method_index + 1) % self.methods.len();
                self.hosts[host].switch_method(next);
            }
            return Some(self.target(host));
        }
        None
    }

    /// Whether a peer is being measured by some method other than STAMP.
    pub fn has_fallen_back(&self) -> bool {
        self.methods.first() == Some(&TargetMethod::Stamp)
            && self.reference.is_some_and(|reference| reference.method != TargetMethod::Stamp)
    }

    /// Looks for the reflector of a peer that has none at present, on each host in turn.
    pub fn next_stamp_to_check(&mut self) -> Option<ProbeTarget> {
        if !self.has_fallen_back() {
            return None;
        }
        self.stamp_turn = self.stamp_turn.wrapping_add(1);
        let host = usize::from(self.stamp_turn) % self.hosts.len();
        Some(ProbeTarget { host: host as u8, method: TargetMethod::Stamp })
    }

    /// What a burst tries before it calls a path dead: the likeliest other host, and an echo in
    /// case the provider filters only timestamp requests or STAMP.
    pub fn to_check_in_burst(&self) -> impl Iterator<Item = ProbeTarget> + use<> {
        let others = (0..self.hosts.len()).filter(|host| !self.is_reference_host(*host));
        let standby = others.min_by_key(|host| (self.hosts[*host].rtt.is_none(), self.hosts[*host].misses));
        let by_echo = self
            .reference
            .filter(|reference| matches!(reference.method, TargetMethod::Timestamp | TargetMethod::Stamp))
            .filter(|_| self.methods.contains(&TargetMethod::Echo))
            .map(|reference| ProbeTarget { method: TargetMethod::Echo, ..reference });
        standby.map(|host| self.target(host)).into_iter().chain(by_echo)
    }

    /// One of the reference and the other hosts that answer by all of `links`. `turn` picks it.
    pub fn one_that_answers_on(&self, links: LinkSet, turn: usize) -> Option<ProbeTarget> {
        let reference = self.reference?;
        // Only STAMP tells loss on the way out from loss on the way back.
        let may_spread = reference.method != TargetMethod::Stamp;
        let answers = |host: &usize| !self.is_reference_host(*host) && self.hosts[*host].answers_on.covers(links);
        let others = (0..self.hosts.len()).filter(|host| may_spread && answers(host));
        let place = turn % (others.clone().count() + 1);
        Some(others.map(|host| self.target(host)).nth(place).unwrap_or(reference))
    }

    /// How many hosts take turns at being checked.
    pub fn other_hosts(&self) -> usize {
        self.hosts.len().saturating_sub(1)
    }

    pub fn record_reply(&mut self, target: ProbeTarget, link: LinkId, rtt: Duration) {
        let host = &mut self.hosts[usize::from(target.host)];
        let method_index = self.methods.iter().position(|method| *method == target.method).unwrap_or(0);
        let answered_on = if method_index == host.method_index { host.answers_on } else { LinkSet::default() };
        host.switch_method(method_index);
        host.rtt = Some(rtt);
        host.answers_on = answered_on;
        host.answers_on.set(link, true);
    }

    /// Falls back once the method has failed on all of `links`; one dead link says nothing of it.
    pub fn record_miss(&mut self, target: ProbeTarget, link: LinkId, links: LinkSet) {
        let host = &mut self.hosts[usize::from(target.host)];
        if self.methods[host.method_index] != target.method {
            return;
        }
        host.misses = host.misses.saturating_add(1);
        host.missed_on.set(link, true);
        host.answers_on.set(link, false);
        if host.misses >= MISSES_PER_METHOD && host.missed_on.covers(links) {
            host.switch_method((host.method_index + 1) % self.methods.len());
        }
    }
}
