//! Joins each reply to its probe: writes the probes, and remembers what it takes to know their replies.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use etherparse::TcpHeader;

use super::identifiers::Identifiers;
use super::ledger::{Errand, Ledger, Sent};
use super::packet::{DAY, Format, Request, Response, size_within};
use super::path_mtus::PathMtus;
use super::receiver::Packet;
use super::wire::Seen;
use crate::base::clock::wall;
use crate::base::units::{Family, LinkId, PerFamily, Time};
use crate::config::{Config, TargetMethod};
use crate::engine::control::{Probe, Reply};

pub struct Matcher {
    pub format: Format,
    pub identifiers: Identifiers,
    pub path_mtus: PathMtus,
    /// Probes under way together take different ports, or the target would take them for one.
    pub tcp_ports: PerFamily<Vec<u16>>,
    ledger: Ledger,
    links: usize,
}

impl Matcher {
    pub fn new(config: &Config, now: Time) -> Self {
        Self {
            format: Format::new(&config.probe, rand::random()),
            identifiers: Identifiers::new(rand::random(), now),
            path_mtus: PathMtus::default(),
            tcp_ports: PerFamily::default(),
            ledger: Ledger::new(rand::random()),
            links: config.links.len(),
        }
    }

    pub fn advance(&mut self, now: Time, targets: usize) {
        self.identifiers.advance(now, targets * self.links);
        self.ledger.advance(now);
        self.path_mtus.advance(now);
    }

    /// `size`, or less where that would not fit the link or what is known of the path.
    pub fn fit(&self, size: u16, link: LinkId, link_mtu: u16, target: IpAddr) -> u16 {
        let mtu = link_mtu.min(self.path_mtus.get(link, target).unwrap_or(link_mtu));
        size.min(size_within(mtu, Family::of(target)))
    }

    /// Writes an ICMP or TCP probe to `out`.
    pub fn write(&mut self, probe: &Probe, sent: Sent, source: IpAddr, size: u16, out: &mut Vec<u8>) {
        let &Probe { link, target, method, .. } = probe;
        let identifier = match sent.errand {
            Errand::Sample | Errand::Contest => self.identifiers.for_sample(link, target),
            Errand::Check | Errand::Health => self.identifiers.for_check(),
        };
        let port = if method == TargetMethod::Tcp { self.tcp_port(probe) } else { 0 };
        let token = self.ledger.add(sent, target, identifier, port);
        let request = Request { method, source: SocketAddr::new(source, port), target, token, size };
        self.format.write(&request, time_of_day(), out);
        if method == TargetMethod::Tcp {
            self.ledger.note_syn_payload((out.len() - TcpHeader::MIN_LEN) as u16);
        }
    }

    /// Each link has its own share, for the same reason as it has its own identifiers.
    fn tcp_port(&self, probe: &Probe) -> u16 {
        let ports = &self.tcp_ports[Family::of(probe.target)];
        let share = (ports.len() / self.links).max(1);
        ports.get(probe.link.index() * share + usize::from(probe.serial) % share).copied().unwrap_or_default()
    }

    /// `None` if the response is to no probe of ours, or has counted already. It came by `returned_by`.
    pub fn claim(&mut self, now: Time, response: &Response, seen: Seen, returned_by: Option<LinkId>) -> Option<Packet> {
        let Sent { id, errand, link } = self.ledger.claim(response, seen)?;
        let &Response { target, method, kind, mtu, .. } = response;
        if let Some((link, mtu)) = link.zip(mtu) {
            self.path_mtus.lower(now, link, target, mtu);
        }
        let reply = Reply { id, target, method, kind, returned_by };
        Some(match errand {
            Errand::Sample => Packet::Reply(reply),
            Errand::Contest => Packet::ContestReply(reply),
            Errand::Health => Packet::HealthReply(reply),
            Errand::Check => Packet::CheckReply { reply, mtu },
        })
    }
}

fn time_of_day() -> Duration {
    let now = wall();
    Duration::new(now.as_secs() % DAY.as_secs(), now.subsec_nanos())
}
