//! The probes of a trace. They leave by the prober's sockets, and so by their link or not at all.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{Socket, Type};

use super::packet::{Request, Response, Token, Transport};
use super::receiver::Timing;
use super::sender::{self, IpFields};
use super::{Exit, Prober};
use crate::base::units::Family;
use crate::config::{Probing, TargetMethod};
use crate::engine::control::ReplyKind;
use crate::engine::diagnosis::trace::{Answer, HopProbe};
use crate::engine::diagnosis::{Aim, Way};

/// SYNs that reach the target take these in turn, or it would take those under way for one.
const TARGET_PORTS: usize = 8;

/// What a load balancer or a NAT takes for one flow.
pub struct Flow {
    pub(super) way: Way,
    pub(super) identifier: u16,
    pub(super) source: IpAddr,
    /// For TCP: the port of the probes to the hops, then those of the probes to the target.
    ports: Vec<(Socket, u16)>,
    /// Its place among `ports`.
    last_target_port: usize,
}

/// What came back for a probe of some [`Flow`].
#[derive(Clone, Copy, Debug)]
pub struct FlowReply {
    pub(super) response: Response,
    pub(super) from: IpAddr,
    pub(super) length: usize,
    pub timing: Timing,
}

impl Flow {
    /// The number of the probe that `reply` is for, and what it says, if it is of this flow.
    pub fn read(&self, aim: &Aim, reply: &FlowReply) -> Option<(u16, Answer)> {
        let Response { token, target, kind, has_expired, .. } = reply.response;
        let answer = match kind {
            ReplyKind::Answer { .. } => Answer::Target,
            _ if has_expired => Answer::Expired(reply.from),
            _ => Answer::Refused(reply.from),
        };
        (token.identifier == self.identifier && target == aim.target).then_some((token.number, answer))
    }

    fn port_for(&mut self, probe: &HopProbe) -> u16 {
        let mut place = 0;
        if probe.ttl.is_none() {
            self.last_target_port = self.last_target_port % TARGET_PORTS + 1;
            place = self.last_target_port;
        }
        self.ports.get(place).map_or(0, |(_, port)| *port)
    }
}

impl Prober {
    pub fn open_flow(&mut self, aim: &Aim, way: Way, is_from_own_address: bool) -> io::Result<Flow> {
        let exit = self.exit(way.link, aim.family()).ok_or(io::ErrorKind::NotConnected)?;
        let source = exit.own_address.filter(|_| is_from_own_address).unwrap_or(exit.source);
        let count = if aim.method == TargetMethod::Tcp { 1 + TARGET_PORTS } else { 0 };
        let ports = (0..count).map(|_| sender::on_any_port(aim.family(), Type::STREAM)).collect::<io::Result<_>>()?;
        Ok(Flow { way, identifier: self.matcher.identifiers.for_diagnosis(), source, ports, last_target_port: 0 })
    }

    /// Fails if the flow's replies would no longer be received.
    pub(super) fn exit_of(&mut self, flow: &Flow) -> io::Result<Exit> {
        if !self.matcher.identifiers.is_for_diagnosis(flow.identifier) {
            return Err(io::Error::other("a reload has changed the probes"));
        }
        let exit = self.usable_exit(flow.way.link, Family::of(flow.source))?;
        if !exit.has_address(flow.source) {
            return Err(io::Error::other("the link's address has changed"));
        }
        Ok(exit)
    }

    pub fn send_hop_probe(&mut self, aim: &Aim, flow: &mut Flow, probe: &HopProbe) -> io::Result<()> {
        self.exit_of(flow)?;
        let request = Request {
            method: aim.method,
            source: SocketAddr::new(flow.source, flow.port_for(probe)),
            target: aim.target,
            token: Token { identifier: flow.identifier, number: probe.number },
            size: Probing::USUAL_SIZE,
        };
        self.matcher.format.write_as_one_flow(&request, &mut self.packet);
        let fields = IpFields { source: flow.source, target: aim.target, dscp: Some(aim.dscp), hop_limit: probe.ttl };
        self.send_packet(flow.way, Transport::of(aim.method), fields)
    }

    /// What [`Self::receive`] has found since this was last called.
    pub fn take_flow_replies(&mut self) -> Vec<FlowReply> {
        let mut replies = std::mem::take(&mut self.flow_replies);
        // This host sends itself an error when a gateway does not answer, and is no hop.
        let exits = self.senders.iter().flat_map(|senders| senders.0.iter().flatten()).map(sender::Sender::exit);
        replies.retain(|reply| !exits.clone().any(|exit| exit.has_address(reply.from)));
        replies
    }
}
