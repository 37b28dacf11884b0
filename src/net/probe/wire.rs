//! Replies as they arrive on an interface, before the host's own filters.
//!
//! A strict reverse-path filter drops a reply that comes by another link than the best route's, so that
//! link would read as down. A packet socket sees the reply all the same. The raw sockets are still needed:
//! only they get a reply after NAT has been undone and fragments have been joined.

use std::io;
use std::net::{IpAddr, SocketAddr};

use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice, UdpSlice};
use socket2::{Domain, SockFilter, Socket, Type};

use super::packet::Transport;
use crate::base::units::Family;

/// Receives on every interface. Closing it blocks for some milliseconds.
pub fn open(family: Family, filter: &[SockFilter]) -> io::Result<Socket> {
    let ether_type = if family == Family::V4 { libc::ETH_P_IP } else { libc::ETH_P_IPV6 };
    let protocol = i32::from((ether_type as u16).to_be());
    let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(protocol.into()))?;
    socket.attach_filter(filter)?;
    Ok(socket)
}

/// A packet in the form that a raw or UDP socket gives it.
pub struct Arrival<'a> {
    pub transport: Transport,
    pub from: SocketAddr,
    pub bytes: &'a [u8],
    /// The index of the interface that it came by. Only a packet socket tells.
    pub interface: Option<u32>,
}

impl<'a> Arrival<'a> {
    /// `packet` starts with its IP header, and may end in a frame's padding. None for a fragment.
    pub fn read(family: Family, packet: &'a [u8]) -> Option<Self> {
        let (protocol, source, body, raw) = match family {
            Family::V4 => {
                let header =
                    Ipv4HeaderSlice::from_slice(packet).ok().filter(|header| !header.is_fragmenting_payload())?;
                let whole = packet.get(..header.total_len().into())?;
                (header.protocol(), IpAddr::from(header.source()), whole.get(header.slice().len()..)?, whole)
            }
            Family::V6 => {
                let header = Ipv6HeaderSlice::from_slice(packet).ok()?;
                let body = packet[header.slice().len()..].get(..header.payload_length().into())?;
                (header.next_header(), IpAddr::from(header.source()), body, body)
            }
        };
        let known = [Transport::Icmp, Transport::Tcp, Transport::Udp];
        let transport = known.into_iter().find(|transport| transport.protocol(family) == protocol)?;
        if transport != Transport::Udp {
            return Some(Self { transport, from: SocketAddr::new(source, 0), bytes: raw, interface: None });
        }
        let datagram = UdpSlice::from_slice(body).ok()?;
        let from = SocketAddr::new(source, datagram.source_port());
        Some(Self { transport, from, bytes: datagram.payload(), interface: None })
    }
}

/// Where a reply was seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seen {
    OnWire,
    AfterFilters,
}
