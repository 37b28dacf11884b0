//! One-off echo requests by a given link, outside the controller's schedule.

use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::time::Duration;

use futures_util::future::join_all;
use surge_ping::{Client, Config, ICMP, IcmpPacket, PingIdentifier, PingSequence};

use super::wire::Arrival;
use super::{filter, wire};
use crate::base::units::Family;
use crate::net::sys;

const TIMEOUT: Duration = Duration::from_secs(1);

/// What pins a packet to its link.
#[derive(Clone, Copy, Debug)]
pub struct Way {
    pub source: IpAddr,
    pub mark: u32,
    /// The VRF that the link is in.
    pub vrf: Option<NonZeroU32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Echo,
    /// With the router that says so.
    OutOfHops(IpAddr),
    Unreachable(IpAddr),
}

pub struct Pinger(Client);

impl Pinger {
    /// Not bound to the link's interface, since replies may return by any.
    pub fn open(way: &Way, hops: Option<u32>) -> io::Result<Self> {
        let source = SocketAddr::new(way.source, 0);
        let client = Client::new(&Config { interface_index: way.vrf, ttl: hops, ..raw(Family::of(way.source)) })?;
        // Only once the socket is in the VRF does the kernel know the addresses there.
        sys::with_socket(&client.get_socket(), |socket| {
            socket.bind(&source.into())?;
            socket.set_mark(way.mark)
        })?;
        Ok(Self(client))
    }

    /// For a neighbour on `interface`.
    pub fn on_link(family: Family, interface: NonZeroU32) -> io::Result<Self> {
        Client::new(&Config { interface_index: Some(interface), ..raw(family) }).map(Self)
    }

    /// Tries three times.
    pub async fn is_answered_by(&self, host: IpAddr) -> bool {
        for _ in 0..3 {
            if self.ping(host).await == Some(Answer::Echo) {
                return true;
            }
        }
        false
    }

    /// Those of `hosts` that do not answer.
    pub async fn silent(&self, hosts: &[IpAddr]) -> Vec<IpAddr> {
        let answers = join_all(hosts.iter().map(|host| self.is_answered_by(*host))).await;
        hosts.iter().zip(answers).filter(|(_, answered)| !answered).map(|(host, _)| *host).collect()
    }

    pub async fn ping(&self, target: IpAddr) -> Option<Answer> {
        let mut pinger = self.0.pinger(target, PingIdentifier(rand::random())).await;
        // On a raw socket an ICMP error is a success too, so the type tells which it was.
        let (packet, _) = pinger.timeout(TIMEOUT).ping(PingSequence(0), &[0; 56]).await.ok()?;
        let (kind, from): (_, IpAddr) = match packet {
            IcmpPacket::V4(reply) => (reply.get_icmp_type().0, reply.get_source().into()),
            IcmpPacket::V6(reply) => (reply.get_icmpv6_type().0, reply.get_source().into()),
        };
        Some(match (kind, target.is_ipv4()) {
            (0, true) | (129, false) => Answer::Echo,
            (11, true) | (3, false) => Answer::OutOfHops(from),
            _ => Answer::Unreachable(from),
        })
    }
}

/// Notes echo replies as they arrive on an interface, where no filter of the host has dropped them yet.
pub struct EchoWatch {
    family: Family,
    socket: socket2::Socket,
}

impl EchoWatch {
    /// Packets looked at: more than the socket's buffer holds, so only a flood is cut short.
    const LIMIT: usize = 4_096;

    pub fn open(family: Family) -> io::Result<Self> {
        Ok(Self { family, socket: wire::open(family, &filter::echo_replies_on_wire(family))? })
    }

    /// The hosts that have answered `source` since this was opened.
    pub fn senders_to(mut self, source: IpAddr) -> Vec<IpAddr> {
        let mut senders = Vec::new();
        let mut packet = [0; 2_048];
        for _ in 0..Self::LIMIT {
            let Ok(length) = self.socket.read(&mut packet) else { break };
            let packet = &packet[..length];
            if etherparse::IpSlice::from_slice(packet).is_ok_and(|ip| ip.destination_addr() == source) {
                senders.extend(Arrival::read(self.family, packet).map(|arrival| arrival.from.ip()));
            }
        }
        senders
    }
}

fn raw(family: Family) -> Config {
    let kind = if family == Family::V4 { ICMP::V4 } else { ICMP::V6 };
    Config { kind, sock_type_hint: socket2::Type::RAW, ..Config::default() }
}
