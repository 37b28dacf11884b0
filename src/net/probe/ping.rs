//! One-off echo requests by a given link, outside the controller's schedule.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::time::Duration;

use futures_util::future::join_all;
use surge_ping::{Client, Config, ICMP, IcmpPacket, PingIdentifier, PingSequence};

use crate::base::units::Family;
use crate::net::sys;

const TIMEOUT: Duration = Duration::from_secs(1);

/// What pins a packet to its link.
#[derive(Clone, Copy, Debug)]
pub struct Way {
    pub source: IpAddr,
    pub mark: u32,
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
        let bind = Some(SocketAddr::new(way.source, 0).into());
        let client = Client::new(&Config { bind, ttl: hops, ..raw(Family::of(way.source)) })?;
        sys::set_mark(&client.get_socket(), way.mark)?;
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

fn raw(family: Family) -> Config {
    let kind = if family == Family::V4 { ICMP::V4 } else { ICMP::V6 };
    Config { kind, sock_type_hint: socket2::Type::RAW, ..Config::default() }
}
