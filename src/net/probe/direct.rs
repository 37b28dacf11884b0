//! Sends a probe by way of a given neighbour, such as one member of an exchange.
//!
//! A socket that brings its own IP header is routed by the address that it is sent to, whatever the
//! header says. The link's table leads to that address directly if it is on the link, and otherwise
//! by the gateway. So no member needs a rule or a route of its own.

use std::io;
use std::net::{IpAddr, SocketAddr};

use etherparse::{Icmpv6Header, IpNumber, Ipv4Header, Ipv6Header};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

use super::packet::Transport;
use super::sender::BUFFER_BYTES;
use crate::base::units::Family;
use crate::config::Dscp;
use crate::net::kernel::Exit;
use crate::net::sys;

/// What Linux gives its own packets.
const HOP_LIMIT: u8 = 64;

pub struct DirectSender {
    socket: Socket,
    source: IpAddr,
}

/// A probe from its ICMP, TCP or UDP header on, and what its IP header is to say.
pub struct Envelope<'a> {
    pub target: IpAddr,
    pub transport: Transport,
    pub dscp: Dscp,
    pub hop_limit: Option<u8>,
    pub body: &'a mut [u8],
}

impl DirectSender {
    pub fn open(exit: Exit, mark: u32) -> io::Result<Self> {
        let source = SocketAddr::new(exit.source, 0);
        let socket =
            Socket::new(Domain::for_address(source), Type::RAW.nonblocking(), Some(Protocol::from(libc::IPPROTO_RAW)))?;
        sys::forbid_fragments(&socket, Family::of(exit.source))?;
        socket.set_mark(mark)?;
        socket.bind_device_by_index_v4(Some(exit.interface))?;
        // Probes that wait for one dead member's address must not crowd out the others'.
        let _ = setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES);
        Ok(Self { socket, source: exit.source })
    }

    pub fn send(&self, envelope: Envelope<'_>, next_hop: IpAddr) -> io::Result<()> {
        self.send_wrapped(&self.wrap(envelope)?, next_hop)
    }

    /// The whole packet.
    pub fn wrap(&self, mut envelope: Envelope<'_>) -> io::Result<Vec<u8>> {
        let header = ip_header(self.source, &mut envelope).ok_or(io::ErrorKind::InvalidInput)?;
        Ok([&header[..], envelope.body].concat())
    }

    pub fn send_wrapped(&self, packet: &[u8], next_hop: IpAddr) -> io::Result<()> {
        self.socket.send_to(packet, &SocketAddr::new(next_hop, 0).into()).map(drop)
    }
}

/// Also fills in the checksum of ICMPv6, which the kernel leaves to such a socket.
fn ip_header(source: IpAddr, envelope: &mut Envelope<'_>) -> Option<Vec<u8>> {
    let length = u16::try_from(envelope.body.len()).ok()?;
    let protocol = envelope.transport.protocol(Family::of(source));
    let hop_limit = envelope.hop_limit.unwrap_or(HOP_LIMIT);
    match (source, envelope.target) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            // The kernel fills in the identification and the checksum.
            let mut header = Ipv4Header::new(length, hop_limit, protocol, from.octets(), to.octets()).ok()?;
            header.dscp = envelope.dscp.0.try_into().ok()?;
            Some(header.to_bytes().to_vec())
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            if protocol == IpNumber::IPV6_ICMP {
                let (mut icmp, payload) = Icmpv6Header::from_slice(envelope.body).ok()?;
                icmp.update_checksum(from.octets(), to.octets(), payload).ok()?;
                envelope.body[..icmp.header_len()].copy_from_slice(&icmp.to_bytes());
            }
            let header = Ipv6Header {
                traffic_class: envelope.dscp.octet(),
                payload_length: length,
                next_header: protocol,
                hop_limit,
                source: from.octets(),
                destination: to.octets(),
                ..Ipv6Header::default()
            };
            Some(header.to_bytes().to_vec())
        }
        _ => None,
    }
}
