//! Packet trains. All of a train's packets are written before the first is sent, so that they leave back to back.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use super::Prober;
use super::diagnosis::{Flow, FlowReply};
use super::direct::Envelope;
use super::packet::{self, Request, Token, Transport, size_within};
use crate::base::clock::wall;
use crate::base::units::{Millis, Time};
use crate::config::{Peer, TargetMethod};
use crate::engine::control::ReplyKind;
use crate::engine::diagnosis::capacity::{Filler, Train};
use crate::engine::diagnosis::{Aim, Way};
use crate::net::stamp::train::StampTrain;

/// Ethernet's. Longer packets seldom get far.
const LONGEST_PACKET: u16 = 1_500;
/// A timestamp reply has 40 bytes with its IP header, unless it brings the request's padding back.
const LONGEST_SHORT_REPLY: usize = 200;

/// What came back for a packet of an echo train.
pub enum TrainReply {
    /// With when it arrived, if that is known.
    Echo(u16, Option<Time>),
    LongReplyToFiller,
}

impl Flow {
    pub fn read_for_train(&self, aim: &Aim, reply: &FlowReply) -> Option<TrainReply> {
        let (number, _) = self.read(aim, reply)?;
        match (reply.response.kind, reply.response.method) {
            (ReplyKind::Answer { .. }, TargetMethod::Echo) => Some(TrainReply::Echo(number, reply.timing.arrived)),
            (ReplyKind::Answer { .. }, _) if reply.length > LONGEST_SHORT_REPLY => Some(TrainReply::LongReplyToFiller),
            _ => None,
        }
    }
}

impl Prober {
    /// A router may have refused one of the flow's packets as too long.
    pub fn note_path_mtu(&mut self, aim: &Aim, flow: &Flow, reply: &FlowReply) {
        if let Some(mtu) = reply.response.mtu.filter(|_| flow.read(aim, reply).is_some()) {
            self.matcher.path_mtus.lower(reply.timing.read, flow.way.link, aim.target, mtu);
        }
    }

    /// The longest packet that fits the link and what is known of the path, with its IP header.
    pub fn train_packet_size(&self, aim: &Aim, way: Way) -> u16 {
        let link_mtu = self.exit(way.link, aim.family()).map(|exit| exit.mtu);
        link_mtu.into_iter().chain(self.matcher.path_mtus.get(way.link, aim.target)).fold(LONGEST_PACKET, u16::min)
    }

    /// By STAMP if there is a `peer`. Tells when each packet was sent.
    pub fn send_train(
        &mut self,
        aim: &Aim,
        flow: &Flow,
        peer: Option<&Arc<Peer>>,
        train: Train,
        packet_size: u16,
    ) -> io::Result<Vec<Time>> {
        let Way { link, next_hop } = flow.way;
        let source = self.exit_of(flow)?.source;
        let size = size_within(packet_size, aim.family());
        self.stamp_train = None;
        let mut bodies = Vec::new();
        if let Some(peer) = peer {
            let port = self.stamp_ports.of(link, aim.family()).ok_or(io::ErrorKind::Unsupported)?;
            let to = SocketAddr::new(aim.target, peer.port);
            let stamps = self.stamp_train.insert(StampTrain::new(to, Arc::clone(peer), train.length));
            for payload in stamps.requests(train.first_number, size) {
                packet::write_udp(SocketAddr::new(source, port), to, &payload, &mut self.packet);
                bodies.push(self.packet.clone());
            }
        } else {
            bodies.extend((0..train.length).map(|place| self.write_echo_or_filler(aim, flow, train, place, size)));
        }

        // With a header of our own, filler has the same IPv6 flow label as the echoes, and so the same queue.
        let sender = self.senders[link.index()][aim.family()].as_mut().ok_or(io::ErrorKind::NotConnected)?;
        let direct = sender.direct(self.config.kernel.mark_of(link))?;
        let transport = if peer.is_some() { Transport::Udp } else { Transport::Icmp };
        let wrap = |body: &mut Vec<u8>| {
            direct.wrap(Envelope { target: aim.target, transport, dscp: aim.dscp, hop_limit: None, body })
        };
        let packets = bodies.iter_mut().map(wrap).collect::<io::Result<Vec<_>>>()?;
        let next_hop = next_hop.filter(|hop| !self.config.links[link.index()].gateways.contains(hop));
        if let Some(stamps) = &mut self.stamp_train {
            stamps.begin(wall());
        }
        let mut departures = Vec::with_capacity(packets.len());
        for packet in &packets {
            departures.push(self.clock.now());
            match direct.send_wrapped(packet, next_hop.unwrap_or(aim.target)) {
                // This host's own queue may be the bottleneck's, and overflows like any other.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {}
                outcome => outcome?,
            }
        }
        Ok(departures)
    }

    fn write_echo_or_filler(&self, aim: &Aim, flow: &Flow, train: Train, place: usize, size: u16) -> Vec<u8> {
        let filler = train.filler.filter(|_| place != 0 && place != train.length - 1);
        let request = Request {
            method: if filler == Some(Filler::TimestampRequest) { TargetMethod::Timestamp } else { TargetMethod::Echo },
            source: SocketAddr::new(flow.source, 0),
            target: aim.target,
            token: Token { identifier: flow.identifier, number: train.first_number.wrapping_add(place as u16) },
            size,
        };
        let mut body = Vec::new();
        self.matcher.format.write_as_one_flow(&request, &mut body);
        if filler == Some(Filler::EchoReply) {
            packet::turn_into_echo_reply(aim.family(), &mut body);
        }
        body
    }

    /// By place in the last STAMP train: when its packets arrived, from when its sending began.
    pub fn stamp_train_arrivals(&self) -> impl Iterator<Item = (usize, Millis)> {
        self.stamp_train.iter().flat_map(StampTrain::arrivals)
    }
}
