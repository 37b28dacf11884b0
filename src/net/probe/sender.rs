//! The sockets by which one link's probes of one family leave.

use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg, setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

use super::direct::DirectSender;
use super::filter;
use super::packet::Transport;
use crate::base::units::Family;
use crate::config::{Dscp, Probing};
use crate::net::kernel::Exit;
use crate::net::sys;

/// Room for the probes that wait for a gateway's address to resolve, and for a mass check.
pub const BUFFER_BYTES: usize = 8 << 20;
/// Of TCP probes, for one link: more than are under way to one target at a time.
const PORTS_PER_LINK: usize = 32;
/// For all links in one family. Each takes a file descriptor, of which a process often gets 1,024.
const MAX_PORTS: usize = 128;

pub struct Sender {
    exit: Exit,
    dscp: Dscp,
    sockets: Vec<(Transport, Socket)>,
    /// Opened when it is first needed, which for most links is never.
    direct: Option<DirectSender>,
}

/// What a probe's IP header is to say.
#[derive(Clone, Copy)]
pub struct IpFields {
    /// It need not be the exit's.
    pub source: IpAddr,
    pub target: IpAddr,
    /// These take the place of the usual ones.
    pub dscp: Option<Dscp>,
    pub hop_limit: Option<u8>,
}

pub fn raw_socket(family: Family, transport: Transport) -> io::Result<Socket> {
    let (domain, icmp) =
        if family == Family::V4 { (Domain::IPV4, Protocol::ICMPV4) } else { (Domain::IPV6, Protocol::ICMPV6) };
    let protocol = match transport {
        Transport::Icmp => icmp,
        Transport::Tcp => Protocol::TCP,
        Transport::Udp => Protocol::UDP,
    };
    Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))
}

/// A socket of any address, on a port that the kernel picks.
pub fn on_any_port(family: Family, kind: Type) -> io::Result<(Socket, u16)> {
    let any = SocketAddr::new(
        if family == Family::V4 { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() },
        0,
    );
    let socket = Socket::new(Domain::for_address(any), kind, None)?;
    socket.bind(&any.into())?;
    let port = socket.local_addr()?.as_socket().map_or(0, |address| address.port());
    Ok((socket, port))
}

/// Bound but not listening, so the kernel resets each half-open connection that a probe makes.
pub fn reserve_ports(family: Family, links: usize) -> io::Result<(Vec<Socket>, Vec<u16>)> {
    (0..MAX_PORTS.min(links * PORTS_PER_LINK)).map(|_| on_any_port(family, Type::STREAM)).collect()
}

impl Sender {
    pub fn open(
        exit: Exit,
        mark: u32,
        settings: &Probing,
        transports: impl Iterator<Item = Transport>,
    ) -> io::Result<Self> {
        let family = Family::of(exit.source);
        let open = |transport| {
            let socket = raw_socket(family, transport)?;
            socket.attach_filter(&filter::NOTHING)?;
            sys::forbid_fragments(&socket, family)?;
            if (family, transport) == (Family::V4, Transport::Icmp) {
                sys::refuse_all_icmp(&socket)?;
            }
            socket.set_mark(mark)?;
            // The mark picks the gateway. The device holds even if someone deletes our rule.
            socket.bind_device_by_index_v4(Some(exit.interface))?;
            socket.bind(&SocketAddr::new(exit.source, 0).into())?;
            let traffic_class = settings.dscp.octet().into();
            if family == Family::V4 { socket.set_tos_v4(traffic_class) } else { socket.set_tclass_v6(traffic_class) }?;
            // Refused in a user namespace, where the default size has to do.
            let _ = setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES);
            Ok((transport, socket))
        };
        Ok(Self { exit, dscp: settings.dscp, direct: None, sockets: transports.map(open).collect::<io::Result<_>>()? })
    }

    pub fn exit(&self) -> Exit {
        self.exit
    }

    pub fn direct(&mut self, mark: u32) -> io::Result<&DirectSender> {
        let opened = self.direct.take().map_or_else(|| DirectSender::open(self.exit, mark), Ok)?;
        Ok(self.direct.insert(opened))
    }

    pub fn send(&self, transport: Transport, packet: &[u8], fields: IpFields) -> io::Result<()> {
        let IpFields { source, target, dscp, hop_limit } = fields;
        let (_, socket) = self.sockets.iter().find(|(kind, _)| *kind == transport).ok_or(io::ErrorKind::Unsupported)?;
        let to = SocketAddr::new(target, 0);
        if dscp.is_none() && hop_limit.is_none() && source == self.exit.source {
            return socket.send_to(packet, &to.into()).map(drop);
        }
        let octet = dscp.unwrap_or(self.dscp).octet();
        let wide = octet.into();
        let interface = self.exit.interface.get();
        let hops = hop_limit.map_or(0, libc::c_int::from);
        let from_v4;
        let from_v6;
        let settings = match source {
            IpAddr::V4(source) => {
                let ipi_spec_dst = libc::in_addr { s_addr: u32::from_ne_bytes(source.octets()) };
                let ipi_addr = libc::in_addr { s_addr: 0 };
                from_v4 = libc::in_pktinfo { ipi_ifindex: interface.cast_signed(), ipi_spec_dst, ipi_addr };
                [
                    ControlMessage::Ipv4Tos(&octet),
                    ControlMessage::Ipv4PacketInfo(&from_v4),
                    ControlMessage::Ipv4Ttl(&hops),
                ]
            }
            IpAddr::V6(source) => {
                let ipi6_addr = libc::in6_addr { s6_addr: source.octets() };
                from_v6 = libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: interface };
                [
                    ControlMessage::Ipv6TClass(&wide),
                    ControlMessage::Ipv6PacketInfo(&from_v6),
                    ControlMessage::Ipv6HopLimit(&hops),
                ]
            }
        };
        let settings = &settings[..settings.len() - usize::from(hop_limit.is_none())];
        let to = SockaddrStorage::from(to);
        Ok(sendmsg(socket.as_raw_fd(), &[IoSlice::new(packet)], settings, MsgFlags::empty(), Some(&to)).map(drop)?)
    }
}
