//! Probes on the wire: their packets, and the raw sockets that send and receive them.

mod direct;
mod filter;
pub mod finder;
mod ordinary;
pub mod packet;
pub mod ping;
mod receiver;
mod sender;
#[cfg(test)]
mod tests;
mod wire;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use direct::Envelope;
use ordinary::{OrdinarySender, Origin};
use packet::{DAY, Format, Transport};
use receiver::{Packet, Receiver};
use sender::Sender;
use tracing::warn;
use wire::{Arrival, Seen, Sightings};

use crate::base::clock::{Clock, wall};
use crate::base::units::{Family, LinkId, PerFamily, Time};
use crate::config::{Config, Dscp, TargetMethod};
use crate::engine::control::Probe;
use crate::engine::verify::{CheckProbe, Via};
use crate::engine::{Event, ProbeEvent, ProbeOptions};
use crate::net::kernel::{DeletionWatch, Exit, LinkProblem};
use crate::net::stamp;

/// How long a look at the deletion watch holds. Each look is a system call.
const CHECK_LIFETIME: Duration = Duration::from_micros(200);

pub struct Prober {
    config: Arc<Config>,
    format: Format,
    check_format: Format,
    contest_format: Format,
    ordinary: OrdinarySender,
    pub stamp: stamp::sender::Sender,
    /// Where STAMP's replies are awaited, by link.
    stamp_ports: PerFamily<Vec<u16>>,
    clock: Clock,
    /// Replies may come back by any link, so these serve all.
    receivers: Vec<Receiver>,
    sightings: Sightings,
    check_sightings: Sightings,
    contest_sightings: Sightings,
    /// By link.
    senders: Vec<PerFamily<Option<Sender>>>,
    /// Holding these keeps other programs off the source ports of TCP probes.
    _ports: Vec<socket2::Socket>,
    packet: Vec<u8>,
    deletion_watch: Option<Arc<DeletionWatch>>,
    /// When it was last found intact.
    found_intact_at: Option<Instant>,
}

impl Prober {
    pub fn open(config: Arc<Config>, clock: Clock) -> anyhow::Result<Self> {
        let mut format = Format::new(&config.probe, rand::random());
        format.links = config.links.len();
        let mut receivers = Vec::new();
        let mut ports = Vec::new();
        let mut stamp_ports = PerFamily::<Vec<u16>>::default();
        for family in families(&config) {
            for transport in transports(&config, family) {
                if transport == Transport::Udp {
                    for _ in &config.links {
                        let (receiver, port) =
                            Receiver::open_udp(family, clock).context("cannot open a socket for STAMP")?;
                        receivers.push(receiver);
                        stamp_ports[family].push(port);
                    }
                    continue;
                }
                let receiver = Receiver::open(family, transport, &format, clock);
                receivers.push(receiver.map_err(|error| match error.kind() {
                    io::ErrorKind::PermissionDenied => {
                        anyhow::anyhow!("cannot open a raw socket: routepilot needs CAP_NET_RAW")
                    }
                    _ => anyhow::anyhow!("cannot open a raw {family} socket: {error}"),
                })?);
                if transport == Transport::Tcp {
                    let (sockets, numbers) = sender::reserve_ports(family, config.links.len())
                        .context("cannot reserve ports for TCP probes")?;
                    ports.extend(sockets);
                    format.source_ports[family] = numbers;
                }
            }
            match Receiver::open_wire(family, &format, &stamp_ports[family], clock) {
                Ok(receiver) => receivers.push(receiver),
                Err(error) => warn!(
                    "cannot open a packet socket for {family}: {error}; a strict reverse-path filter will hide replies. \
                     Add AF_PACKET to the unit's RestrictAddressFamilies"
                ),
            }
        }
        let senders = config.links.iter().map(|_| PerFamily::default()).collect();
        Ok(Self {
            config,
            check_format: format.for_checks(),
            contest_format: format.for_contests(),
            format,
            ordinary: OrdinarySender::default(),
            stamp: Default::default(),
            stamp_ports,
            clock,
            receivers,
            sightings: Sightings::new(),
            check_sightings: Sightings::new(),
            contest_sightings: Sightings::new(),
            senders,
            _ports: ports,
            packet: Vec::new(),
            deletion_watch: None,
            found_intact_at: None,
        })
    }

    /// From now on, no probe is sent while its rule or route may be missing.
    pub fn watch_for_deletions(&mut self, deletion_watch: Arc<DeletionWatch>) {
        self.deletion_watch = Some(deletion_watch);
    }

    /// A link that changed sends nothing until it is attached again. On failure nothing has changed.
    /// Tells whether there are new sockets, so that replies to the old ones will never be read.
    pub fn reconfigure(&mut self, config: Arc<Config>) -> anyhow::Result<bool> {
        let sockets = |config| {
            Vec::from_iter(families(config).map(|family| (family, Vec::from_iter(transports(config, family)))))
        };
        let has_other_links = config.links.len() != self.config.links.len();
        if has_other_links || config.probe != self.config.probe || sockets(&config) != sockets(&self.config) {
            *self = Self { deletion_watch: self.deletion_watch.clone(), ..Self::open(config, self.clock)? };
            return Ok(true);
        }
        for (index, senders) in self.senders.iter_mut().enumerate() {
            if !self.config.links[index].leads_as(&config.links[index]) {
                *senders = PerFamily::default();
            }
        }
        self.config = config;
        Ok(false)
    }

    pub fn exit(&self, link: LinkId, family: Family) -> Option<Exit> {
        self.senders[link.index()][family].as_ref().map(Sender::exit)
    }

    /// Points a link's probes at `exit`, or stops them.
    pub fn attach(&mut self, link: LinkId, family: Family, exit: Option<Exit>) -> Result<(), LinkProblem> {
        let sender = &mut self.senders[link.index()][family];
        if sender.as_ref().map(Sender::exit) != exit {
            *sender = None;
            if let Some(exit) = exit {
                let opened = Sender::open(
                    exit,
                    self.config.kernel.mark_of(link),
                    &self.config.probe,
                    transports(&self.config, family),
                );
                *sender = Some(
                    opened.map_err(|error| LinkProblem::NoSocket { source: exit.source, cause: error.to_string() })?,
                );
            }
        }
        Ok(())
    }

    /// For each link by which any address of this family can be probed now.
    pub fn ways(&self, family: Family) -> Vec<ping::Way> {
        let senders = LinkId::all(self.senders.len()).zip(&self.senders);
        senders
            .filter(|(link, _)| !self.config.links[link.index()].is_exchange())
            .filter_map(|(link, by)| {
                let Exit { source, vrf, .. } = by[family].as_ref()?.exit();
                Some(ping::Way { source, vrf, mark: self.config.kernel.mark_of(link) })
            })
            .collect()
    }

    /// Whether the rules, routes and addresses that probes need are known to be in place.
    fn probe_routes_intact(&mut self) -> bool {
        if self.found_intact_at.is_none_or(|at| at.elapsed() > CHECK_LIFETIME) {
            self.found_intact_at =
                self.deletion_watch.as_ref().is_none_or(|deletion_watch| deletion_watch.is_intact()).then(Instant::now);
        }
        self.found_intact_at.is_some()
    }

    pub fn send(&mut self, probe: &Probe, options: &ProbeOptions) -> io::Result<()> {
        if !self.probe_routes_intact() {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let sender =
            self.senders[probe.link.index()][Family::of(probe.target)].as_ref().ok_or(io::ErrorKind::NotConnected)?;
        let source = sender.exit().source;
        let sightings = if options.is_for_contest { &mut self.contest_sightings } else { &mut self.sightings };
        sightings.on_sent(probe.id, true);
        let size = options.class.as_ref().and_then(|class| class.size).unwrap_or(self.config.probe.size);
        if probe.method == TargetMethod::Stamp {
            let (peer, stream) = options.peer.as_ref().ok_or(io::ErrorKind::Unsupported)?;
            let payload = self.stamp.write(self.clock.now(), stamp::listener::read_clock(), probe, peer, *stream, size);
            let from = SocketAddr::new(source, self.stamp_ports[Family::of(source)][probe.link.index()]);
            packet::write_udp(from, SocketAddr::new(probe.target, peer.port), &payload, &mut self.packet);
        } else {
            let format = if options.is_for_contest { &self.contest_format } else { &self.format };
            format.write(probe, source, size, time_of_day(), &mut self.packet);
        }
        self.send_written(probe, options.class.as_ref().map(|class| class.dscp), options.next_hop)
    }

    /// Sends the packet by the probe's link: by way of `next_hop`, or else of its gateway.
    fn send_written(&mut self, probe: &Probe, dscp: Option<Dscp>, next_hop: Option<IpAddr>) -> io::Result<()> {
        let Probe { link, target, method, .. } = *probe;
        let transport = Transport::of(method);
        let sender = self.senders[link.index()][Family::of(target)].as_mut().ok_or(io::ErrorKind::NotConnected)?;
        let Some(next_hop) = next_hop.filter(|hop| !self.config.links[link.index()].gateways.contains(hop)) else {
            return sender.send(transport, &self.packet, target, dscp);
        };
        let envelope =
            Envelope { target, transport, dscp: dscp.unwrap_or(self.config.probe.dscp), body: &mut self.packet };
        sender.direct(self.config.kernel.mark_of(link))?.send(envelope, next_hop)
    }

    pub fn send_check(&mut self, check: &CheckProbe, dscp: Dscp, next_hop: Option<IpAddr>) -> io::Result<()> {
        let &CheckProbe { id, destination, target, method, via } = check;
        let family = Family::of(target);
        let transport = Transport::of(method);
        let probe = |link| Probe { id, destination, link, target, method, serial: id.number() as u8 };
        let size = self.config.probe.size;
        // A check by ordinary forwarding stands for real traffic, which the host's filters do apply to.
        self.check_sightings.on_sent(id, matches!(via, Via::Link(_)));
        match via {
            Via::Link(_) if !self.probe_routes_intact() => Err(io::ErrorKind::Interrupted.into()),
            Via::Link(link) => {
                let sender = self.senders[link.index()][family].as_ref().ok_or(io::ErrorKind::NotConnected)?;
                self.check_format.write(&probe(link), sender.exit().source, size, time_of_day(), &mut self.packet);
                self.send_written(&probe(link), Some(dscp), next_hop)
            }
            Via::Ordinary(source) => {
                let written = match source {
                    Some(source) => source,
                    // TCP's checksum covers the source address.
                    None if transport == Transport::Tcp => {
                        ordinary::source_toward(SocketAddr::new(target, self.config.probe.tcp_port))?
                    }
                    None => target,
                };
                self.check_format.write(&probe(LinkId(0)), written, size, time_of_day(), &mut self.packet);
                self.ordinary.send(Origin { family, transport, source, dscp }, &self.packet, target)
            }
        }
    }

    /// Whether the kernel's stamps have failed lately, so that replies must be read as they come.
    pub fn needs_polling(&self, now: Time) -> bool {
        self.receivers.iter().any(|receiver| now < receiver.unstamped_until)
    }

    /// Gives `deliver` what has arrived, each with the time at which it was read.
    pub fn receive(&mut self, mut deliver: impl FnMut(Time, Event)) {
        for receiver in &mut self.receivers {
            let read = |Arrival { transport, from, bytes }: Arrival<'_>, seen: Seen| {
                // STAMP counts each reply once by itself.
                if transport == Transport::Udp {
                    return self.stamp.read(from, bytes).map(Packet::Reply);
                }
                if let Some(reply) = self.format.read(transport, from.ip(), bytes) {
                    return self.sightings.counts(reply.id, seen).then_some(Packet::Reply(reply));
                }
                if let Some(reply) = self.contest_format.read(transport, from.ip(), bytes) {
                    return self.contest_sightings.counts(reply.id, seen).then_some(Packet::ContestReply(reply));
                }
                let reply = self.check_format.read(transport, from.ip(), bytes)?;
                self.check_sightings.counts(reply.id, seen).then_some(Packet::CheckReply(reply))
            };
            receiver.drain(read, &mut deliver);
        }
        if !self.probe_routes_intact() {
            deliver(self.clock.now(), Event::Probe(ProbeEvent::LocalChange));
        }
    }
}

fn time_of_day() -> Duration {
    Duration::from_millis((wall().as_millis() % DAY.as_millis()) as u64)
}

fn families(config: &Config) -> impl Iterator<Item = Family> {
    Family::BOTH.into_iter().filter(|family| config.links.iter().any(|link| link.carries(*family)))
}

fn transports(config: &Config, family: Family) -> impl Iterator<Item = Transport> + use<> {
    let ladder: &[TargetMethod] = config.probe.method.ladder(family);
    [Transport::Icmp, Transport::Tcp]
        .into_iter()
        .filter(move |t| ladder.iter().any(|method| Transport::of(*method) == *t))
        .chain((!config.peers.is_empty()).then_some(Transport::Udp))
}
