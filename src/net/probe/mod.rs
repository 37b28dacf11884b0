//! Probes on the wire: their packets, and the raw sockets that send and receive them.

pub mod diagnosis;
mod direct;
mod filter;
pub mod finder;
mod identifiers;
mod ledger;
mod matcher;
mod ordinary;
pub mod packet;
mod path_mtus;
pub mod ping;
mod receiver;
mod sender;
mod stamp_ports;
#[cfg(test)]
mod tests;
pub mod trains;
mod wire;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use diagnosis::FlowReply;
use direct::Envelope;
use identifiers::Identifiers;
use ledger::{Errand, Sent};
use matcher::Matcher;
use ordinary::{OrdinarySender, Origin};
use packet::{Transport, size_within};
use receiver::{Packet, Receiver, Timing};
use sender::{IpFields, Sender};
use stamp_ports::StampPorts;
use tracing::warn;
use wire::{Arrival, Seen};

use crate::base::clock::Clock;
use crate::base::units::{DestinationId, Family, LinkId, LinkSet, PerFamily, Time};
use crate::config::{Config, Dscp, Probing, TargetMethod};
use crate::engine::control::Probe;
use crate::engine::diagnosis::Way;
use crate::engine::health::{HealthProbe, Source};
use crate::engine::verify::{CheckProbe, Via};
use crate::engine::{Event, ProbeEvent, ProbeOptions};
use crate::net::kernel::nat::ProbeFlows;
use crate::net::kernel::{DeletionWatch, Exit, LinkProblem};
use crate::net::stamp;
use crate::net::stamp::train::StampTrain;
use crate::net::sys::Inbox;

/// How long a look at the deletion watch holds. Each look is a system call.
const CHECK_LIFETIME: Duration = Duration::from_micros(200);
/// The reply to the largest probe, behind the longest IP header.
const MAX_REPLY_BYTES: usize = Probing::MAX_SIZE as usize + 8 + 60;

pub struct Prober {
    config: Arc<Config>,
    matcher: Matcher,
    ordinary: OrdinarySender,
    pub stamp: stamp::sender::Sender,
    stamp_ports: StampPorts,
    /// The last train, if it was of STAMP probes.
    stamp_train: Option<StampTrain>,
    clock: Clock,
    /// Replies may come back by any link, so these serve all.
    receivers: Vec<Receiver>,
    inbox: Inbox,
    /// By link.
    senders: Vec<PerFamily<Option<Sender>>>,
    /// Holding these keeps other programs off the source ports of TCP probes.
    _ports: Vec<socket2::Socket>,
    flows: Arc<ProbeFlows>,
    packet: Vec<u8>,
    /// Of one turn of the loop.
    flow_replies: Vec<FlowReply>,
    deletion_watch: Option<Arc<DeletionWatch>>,
    /// When it was last found intact.
    found_intact_at: Option<Instant>,
}

impl Prober {
    pub fn open(config: Arc<Config>, clock: Clock) -> anyhow::Result<Self> {
        let mut matcher = Matcher::new(&config, clock.now());
        let first_identifier = matcher.identifiers.first();
        let with_peers = families(&config).filter(|_| !config.peers.is_empty()).collect();
        let stamp_ports =
            StampPorts::open(with_peers, config.links.len(), clock).context("cannot open a socket for STAMP")?;
        let open_raw = |family, transport| {
            Receiver::open(family, transport, first_identifier, clock).map_err(|error| match error.kind() {
                io::ErrorKind::PermissionDenied => {
                    anyhow::anyhow!("cannot open a raw socket: routepilot needs CAP_NET_RAW")
                }
                _ => anyhow::anyhow!("cannot open a raw {family} socket: {error}"),
            })
        };
        let mut receivers = Vec::new();
        let mut ports = Vec::new();
        for family in families(&config) {
            // Errors come by ICMP whatever the method.
            receivers.push(open_raw(family, Transport::Icmp)?);
            if transports(&config, family).any(|transport| transport == Transport::Tcp) {
                receivers.push(open_raw(family, Transport::Tcp)?);
                let (sockets, numbers) =
                    sender::reserve_ports(family, config.links.len()).context("cannot reserve ports for TCP probes")?;
                ports.extend(sockets);
                matcher.tcp_ports[family] = numbers;
            }
            match Receiver::open_wire(family, first_identifier, &stamp_ports.numbers(family), clock) {
                // It is read first, as it alone tells by which link a reply has come.
                Ok(receiver) => receivers.insert(0, receiver),
                Err(error) => warn!(
                    "cannot open a packet socket for {family}: {error}; a strict reverse-path filter will hide replies. \
                     Add AF_PACKET to the unit's RestrictAddressFamilies"
                ),
            }
        }
        let flows =
            ProbeFlows { first_identifier, identifiers: Identifiers::COUNT, tcp_ports: matcher.tcp_ports.clone() };
        let senders = config.links.iter().map(|_| PerFamily::default()).collect();
        Ok(Self {
            config,
            matcher,
            ordinary: OrdinarySender::default(),
            stamp: Default::default(),
            stamp_ports,
            stamp_train: None,
            clock,
            receivers,
            inbox: Inbox::new(MAX_REPLY_BYTES),
            senders,
            _ports: ports,
            flows: Arc::new(flows),
            packet: Vec::new(),
            flow_replies: Vec::new(),
            deletion_watch: None,
            found_intact_at: None,
        })
    }

    pub fn clock(&self) -> Clock {
        self.clock
    }

    pub fn flows(&self) -> &Arc<ProbeFlows> {
        &self.flows
    }

    /// Lets time pass for identifiers and ports. `targets` is the number of those of all destinations.
    pub fn advance(&mut self, now: Time, targets: usize) {
        self.matcher.advance(now, targets);
        if self.stamp_ports.is_due(now)
            && let Err(error) = self.renew_stamp_ports(now)
        {
            warn!("cannot change the ports of STAMP probes: {error}");
        }
    }

    fn renew_stamp_ports(&mut self, now: Time) -> io::Result<()> {
        self.stamp_ports.renew(now)?;
        for receiver in &self.receivers {
            receiver.follow_ports(self.matcher.identifiers.first(), |family| self.stamp_ports.numbers(family))?;
        }
        Ok(())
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

    /// Where a probe by `link` leaves from, if it may leave now.
    fn usable_exit(&mut self, link: LinkId, family: Family) -> io::Result<Exit> {
        if !self.probe_routes_intact() {
            return Err(io::ErrorKind::Interrupted.into());
        }
        Ok(self.exit(link, family).ok_or(io::ErrorKind::NotConnected)?)
    }

    pub fn send(&mut self, probe: &Probe, options: &ProbeOptions) -> io::Result<()> {
        let &Probe { id, link, target, .. } = probe;
        let family = Family::of(target);
        let Exit { source, own_address, mtu, .. } = self.usable_exit(link, family)?;
        let source = own_address.filter(|_| options.is_from_own_address).unwrap_or(source);
        let wanted_size = options.class.as_ref().and_then(|class| class.size).unwrap_or(self.config.probe.size);
        let size = self.matcher.fit(wanted_size, link, mtu, target);
        if probe.method == TargetMethod::Stamp {
            let (peer, stream) = options.peer.as_ref().ok_or(io::ErrorKind::Unsupported)?;
            let from = SocketAddr::new(source, self.stamp_ports.of(link, family).ok_or(io::ErrorKind::Unsupported)?);
            let payload = self.stamp.write(self.clock.now(), stamp::listener::read_clock(), probe, peer, *stream, size);
            packet::write_udp(from, SocketAddr::new(target, peer.port), &payload, &mut self.packet);
        } else {
            let errand = if options.is_for_contest { Errand::Contest } else { Errand::Sample };
            self.matcher.write(probe, Sent { id, errand, link: Some(link) }, source, size, &mut self.packet);
        }
        self.send_written(probe, source, options.class.as_ref().map(|class| class.dscp), options.next_hop)
    }

    /// Sends the packet by the probe's link: by way of `next_hop`, or else of its gateway.
    fn send_written(
        &mut self,
        probe: &Probe,
        source: IpAddr,
        dscp: Option<Dscp>,
        next_hop: Option<IpAddr>,
    ) -> io::Result<()> {
        let Probe { link, target, method, .. } = *probe;
        let fields = IpFields { source, target, dscp, hop_limit: None };
        self.send_packet(Way { link, next_hop }, Transport::of(method), fields)
    }

    fn send_packet(&mut self, Way { link, next_hop }: Way, transport: Transport, fields: IpFields) -> io::Result<()> {
        let IpFields { target, dscp, hop_limit, .. } = fields;
        let sender = self.senders[link.index()][Family::of(target)].as_mut().ok_or(io::ErrorKind::NotConnected)?;
        let Some(next_hop) = next_hop.filter(|hop| !self.config.links[link.index()].gateways.contains(hop)) else {
            return sender.send(transport, &self.packet, fields);
        };
        let dscp = dscp.unwrap_or(self.config.probe.dscp);
        let envelope = Envelope { target, transport, dscp, hop_limit, body: &mut self.packet };
        sender.direct(self.config.kernel.mark_of(link))?.send(envelope, next_hop)
    }

    pub fn send_check(&mut self, check: &CheckProbe, dscp: Dscp, next_hop: Option<IpAddr>) -> io::Result<()> {
        let &CheckProbe { id, destination, target, method, via, length } = check;
        let family = Family::of(target);
        let transport = Transport::of(method);
        let probe = |link| Probe { id, destination, link, target, method, serial: id.number() as u8 };
        let sent = |link| Sent { id, errand: Errand::Check, link };
        // A check that is not about size must fit any path.
        let size = length.map_or(self.config.probe.size.min(Probing::USUAL_SIZE), |length| size_within(length, family));
        match via {
            Via::Link(link) => {
                let Exit { source, mtu, .. } = self.usable_exit(link, family)?;
                let size = size.min(size_within(mtu, family));
                self.matcher.write(&probe(link), sent(Some(link)), source, size, &mut self.packet);
                self.send_written(&probe(link), source, Some(dscp), next_hop)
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
                self.matcher.write(&probe(LinkId(0)), sent(None), written, size, &mut self.packet);
                self.ordinary.send(Origin { family, transport, source, dscp }, &self.packet, target)
            }
        }
    }

    pub fn send_health_probe(&mut self, health: &HealthProbe) -> io::Result<()> {
        let &HealthProbe { id, link, target, method, source } = health;
        let exit = self.usable_exit(link, Family::of(target))?;
        let source = match source {
            Source::Link => exit.own_address.ok_or(io::ErrorKind::AddrNotAvailable)?,
            Source::Site(address) => address,
        };
        // It is for no destination, and its packet does not depend on one.
        let probe = Probe { id, destination: DestinationId(0), link, target, method, serial: id.number() as u8 };
        let size = self.config.probe.size.min(Probing::USUAL_SIZE);
        self.matcher.write(
            &probe,
            Sent { id, errand: Errand::Health, link: Some(link) },
            source,
            size,
            &mut self.packet,
        );
        self.send_written(&probe, source, None, None)
    }

    /// Whether the kernel's stamps have failed lately, so that replies must be read as they come.
    pub fn needs_polling(&self, now: Time) -> bool {
        let is_unstamped = |receiver: &Receiver| now < receiver.unstamped_until;
        self.receivers.iter().any(is_unstamped) || self.stamp_ports.any(is_unstamped)
    }

    /// Gives `deliver` what has arrived, each with the time at which it was read.
    pub fn receive(&mut self, mut deliver: impl FnMut(Time, Event)) {
        let Self { matcher, stamp, stamp_ports, stamp_train, receivers, inbox, senders, flow_replies, .. } = self;
        let mut read_stamp = |from, bytes: &[u8]| {
            let reply = stamp.read(from, bytes);
            if let (None, Some(train)) = (reply, stamp_train.as_mut()) {
                train.read(from, bytes);
            }
            reply.map(Packet::Reply)
        };
        for receiver in stamp_ports.receivers() {
            let read = |_, arrival: Arrival<'_>, _| read_stamp(arrival.from, arrival.bytes);
            receiver.drain(inbox, read, &mut deliver);
        }
        for receiver in receivers {
            let read = |timing: Timing, Arrival { transport, from, bytes, interface }: Arrival<'_>, seen: Seen| {
                let now = timing.read;
                // STAMP counts each reply once by itself.
                if transport == Transport::Udp {
                    return read_stamp(from, bytes);
                }
                let response = matcher.format.read(transport, from.ip(), bytes)?;
                if response.method != TargetMethod::Stamp {
                    if matcher.identifiers.is_for_diagnosis(response.token.identifier) {
                        flow_replies.push(FlowReply { response, from: from.ip(), length: bytes.len(), timing });
                        return None;
                    }
                    let returned_by = interface.and_then(|index| link_on(senders, index, Family::of(from.ip())));
                    return matcher.claim(now, &response, seen, returned_by);
                }
                // An error quotes too little of a STAMP probe to tell which it was, but its port tells the link.
                let link = stamp_ports.link_of(response.port, Family::of(response.target))?;
                matcher.path_mtus.lower(now, link, response.target, response.mtu?);
                None
            };
            receiver.drain(inbox, read, &mut deliver);
        }
        if !self.probe_routes_intact() {
            deliver(self.clock.now(), Event::Probe(ProbeEvent::LocalChange));
        }
    }
}

/// The link that has this interface, unless several share it.
fn link_on(senders: &[PerFamily<Option<Sender>>], interface: u32, family: Family) -> Option<LinkId> {
    let is_on = |link: &LinkId| {
        senders[link.index()][family].as_ref().is_some_and(|sender| sender.exit().interface.get() == interface)
    };
    LinkId::all(senders.len()).filter(is_on).collect::<LinkSet>().sole()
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
