//! Which host to probe, and how.
//!
//! Links compare only on one host and method, the *reference*. The others are tried by occasional
//! *scouts*, so that one can take over when the reference falls silent.

use std::net::IpAddr;
use std::time::Duration;

use crate::config::TargetMethod;
use crate::units::{LinkId, LinkSet};

/// Unanswered probes after which a host is tried by the next method.
const PATIENCE: u32 = 4;

/// A host, by its position, and a method.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probee {
    host: u8,
    pub method: TargetMethod,
}

#[derive(Debug)]
struct Host {
    address: IpAddr,
    /// Where on the ladder of methods its scouts are.
    rung: usize,
    misses: u32,
    missed_on: LinkSet,
    /// Of the last reply by this method.
    rtt: Option<Duration>,
}

#[derive(Debug)]
pub struct Targets {
    hosts: Vec<Host>,
    ladder: &'static [TargetMethod],
    pub reference: Option<Probee>,
    turn: usize,
    stamp_turn: u8,
}

impl Host {
    fn step_to(&mut self, rung: usize) {
        *self = Self::new(self.address, rung);
    }

    fn new(address: IpAddr, rung: usize) -> Self {
        Self { address, rung, misses: 0, missed_on: LinkSet::default(), rtt: None }
    }
}

impl Targets {
    pub fn new(addresses: &[IpAddr], ladder: &'static [TargetMethod]) -> Self {
        let hosts = addresses.iter().map(|address| Host::new(*address, 0)).collect();
        Self { hosts, ladder, reference: None, turn: 0, stamp_turn: 0 }
    }

    pub fn address(&self, probee: Probee) -> IpAddr {
        self.hosts[usize::from(probee.host)].address
    }

    /// Whether a probe that was planned earlier still means the same host and a permitted method.
    pub fn knows(&self, probee: Probee, address: Option<IpAddr>) -> bool {
        let host = self.hosts.get(usize::from(probee.host));
        host.is_some_and(|host| address.is_none_or(|address| address == host.address))
            && self.ladder.contains(&probee.method)
    }

    /// Takes new hosts or methods. The reference stays if it is among them.
    pub fn replace(&mut self, addresses: &[IpAddr], ladder: &'static [TargetMethod]) {
        if self.ladder == ladder && self.hosts.iter().map(|host| &host.address).eq(addresses) {
            return;
        }
        let reference = self.reference.filter(|old| ladder.contains(&old.method)).and_then(|old| {
            Some(Probee { host: addresses.iter().position(|address| *address == self.address(old))? as u8, ..old })
        });
        *self = Self { reference, ..Self::new(addresses, ladder) };
    }

    pub fn last_rtt(&self, probee: Probee) -> Option<Duration> {
        self.hosts[usize::from(probee.host)].rtt
    }

    /// Starts over from the best method.
    pub fn forget(&mut self) {
        self.reference = None;
        self.hosts.iter_mut().for_each(|host| host.step_to(0));
    }

    fn probee(&self, host: usize) -> Probee {
        Probee { host: host as u8, method: self.ladder[self.hosts[host].rung] }
    }

    fn is_reference_host(&self, host: usize) -> bool {
        self.reference.is_some_and(|reference| usize::from(reference.host) == host)
    }

    /// The hosts in turn. With `other_methods`, also the reference's own host, by another method.
    pub fn next_scout(&mut self, other_methods: bool) -> Option<Probee> {
        for _ in 0..self.hosts.len() {
            let host = self.turn;
            self.turn = (host + 1) % self.hosts.len();
            if self.is_reference_host(host) && !(other_methods && self.ladder.len() > 1) {
                continue;
            }
            if self.reference == Some(self.probee(host)) {
                let next = (self.hosts[host].rung + 1) % self.ladder.len();
                self.hosts[host].step_to(next);
            }
            return Some(self.probee(host));
        }
        None
    }

    /// Whether a peer is being measured by some method other than STAMP.
    pub fn has_fallen_back(&self) -> bool {
        self.ladder.first() == Some(&TargetMethod::Stamp)
            && self.reference.is_some_and(|reference| reference.method != TargetMethod::Stamp)
    }

    /// Looks for the reflector of a peer that has none at present, on each host in turn.
    pub fn stamp_scout(&mut self) -> Option<Probee> {
        self.has_fallen_back().then(|| {
            self.stamp_turn = self.stamp_turn.wrapping_add(1);
            Probee { host: (usize::from(self.stamp_turn) % self.hosts.len()) as u8, method: TargetMethod::Stamp }
        })
    }

    /// What a burst tries before it calls a path dead: the likeliest other host, and an echo in
    /// case the provider filters only timestamp requests or STAMP.
    pub fn second_opinions(&self) -> impl Iterator<Item = Probee> + use<> {
        let others = (0..self.hosts.len()).filter(|host| !self.is_reference_host(*host));
        let standby = others.min_by_key(|host| (self.hosts[*host].rtt.is_none(), self.hosts[*host].misses));
        let by_echo = self
            .reference
            .filter(|reference| matches!(reference.method, TargetMethod::Timestamp | TargetMethod::Stamp))
            .filter(|_| self.ladder.contains(&TargetMethod::Echo))
            .map(|reference| Probee { method: TargetMethod::Echo, ..reference });
        standby.map(|host| self.probee(host)).into_iter().chain(by_echo)
    }

    pub fn record_reply(&mut self, probee: Probee, rtt: Duration) {
        let host = &mut self.hosts[usize::from(probee.host)];
        host.step_to(self.ladder.iter().position(|method| *method == probee.method).unwrap_or(0));
        host.rtt = Some(rtt);
    }

    /// Falls back once the method has failed on all of `links`; one dead link says nothing of it.
    pub fn record_miss(&mut self, probee: Probee, link: LinkId, links: LinkSet) {
        let host = &mut self.hosts[usize::from(probee.host)];
        if self.ladder[host.rung] != probee.method {
            return;
        }
        host.misses = host.misses.saturating_add(1);
        host.missed_on.set(link, true);
        if host.misses >= PATIENCE && host.missed_on.covers(links) {
            host.step_to((host.rung + 1) % self.ladder.len());
        }
    }
}
