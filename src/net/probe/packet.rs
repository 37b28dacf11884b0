//! Writing probes and recognising what comes back.
//!
//! Every probe carries a [`Token`] of 32 bits: as ICMP's identifier and sequence number, or as TCP's
//! sequence number.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use etherparse::icmpv4::{DestUnreachableHeader, TimestampMessage};
use etherparse::{
    IcmpEchoHeader, Icmpv4Header, Icmpv4Type, Icmpv6Header, Icmpv6Type, IpNumber, Ipv4Header, Ipv6Header, TcpHeader,
    UdpHeader,
};

use crate::base::units::Family;
use crate::config::{Method, Probing, TargetMethod};
use crate::engine::control::ReplyKind;
use crate::net::PROGRAM_NAME;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Icmp,
    Tcp,
    Udp,
}

impl Transport {
    pub fn of(method: TargetMethod) -> Self {
        match method {
            TargetMethod::Stamp => Self::Udp,
            TargetMethod::Timestamp | TargetMethod::Echo => Self::Icmp,
            TargetMethod::Tcp => Self::Tcp,
        }
    }

    pub fn protocol(self, family: Family) -> IpNumber {
        match (self, family) {
            (Self::Icmp, Family::V4) => IpNumber::ICMP,
            (Self::Icmp, Family::V6) => IpNumber::IPV6_ICMP,
            (Self::Tcp, _) => IpNumber::TCP,
            (Self::Udp, _) => IpNumber::UDP,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Token {
    pub identifier: u16,
    pub number: u16,
}

impl Token {
    pub fn from_bits(bits: u32) -> Self {
        Self { identifier: (bits >> 16) as u16, number: bits as u16 }
    }

    pub fn bits(self) -> u32 {
        u32::from(self.identifier) << 16 | u32::from(self.number)
    }
}

/// An ICMP or TCP probe.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub method: TargetMethod,
    /// Its port is 0 unless the method is TCP.
    pub source: SocketAddr,
    pub target: IpAddr,
    pub token: Token,
    /// As `probe.size`: the packet is as long as an echo request with this many bytes of payload.
    pub size: u16,
}

/// A packet that may concern one of our probes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Response {
    /// An error that quotes a STAMP probe has none.
    pub token: Token,
    /// Who answered; for an ICMP error, whom the quoted probe was for.
    pub target: IpAddr,
    /// The probe's source port, or 0 for ICMP.
    pub port: u16,
    pub method: TargetMethod,
    pub kind: ReplyKind,
    /// What a "too big" announces.
    pub mtu: Option<u16>,
    /// The probe ran out of hops.
    pub has_expired: bool,
}

#[derive(Clone, Debug)]
pub struct Format {
    /// An echo request's payload starts with these random bytes, which another program's replies lack.
    cookie: Vec<u8>,
    tcp_port: u16,
    /// RFC 792 gives a timestamp request no payload. Linux and the BSDs answer one that has some, but
    /// the name is added only where an echo can take over from a host that does not.
    names_timestamps: bool,
}

/// Bytes. Enough that no other program's payload begins so by chance.
const COOKIE: usize = 8;
/// Of an echo request, and as it happens of UDP too.
const ECHO_HEADER: usize = 8;
const TIMESTAMP_REPLY: u8 = 14;
/// Of the field that a timestamp request leaves for the target to fill in.
const RECEIVE_TIMESTAMP_END: usize = 16;
/// ICMP timestamps count from midnight.
pub const DAY: Duration = Duration::from_secs(86_400);

/// The size of the probes that are `length` bytes long with their IP header.
pub fn size_within(length: u16, family: Family) -> u16 {
    let ip_header = if family == Family::V4 { Ipv4Header::MIN_LEN } else { Ipv6Header::LEN };
    length.saturating_sub((ip_header + ECHO_HEADER) as u16)
}

/// An announced MTU, but no less than every host must take (RFC 791 and RFC 8200). Old routers announce 0.
fn plausible_mtu(announced: u32, family: Family) -> u16 {
    let least = if family == Family::V4 { 576 } else { 1_280 };
    u16::try_from(announced).unwrap_or(u16::MAX).max(least)
}

/// `payload` behind its UDP header.
pub fn write_udp(from: SocketAddr, to: SocketAddr, payload: &[u8], out: &mut Vec<u8>) {
    let length = (UdpHeader::LEN + payload.len()) as u16;
    let mut header = UdpHeader { source_port: from.port(), destination_port: to.port(), length, checksum: 0 };
    header.checksum = match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            header.calc_checksum_ipv4_raw(from.octets(), to.octets(), payload).unwrap_or(0)
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            header.calc_checksum_ipv6_raw(from.octets(), to.octets(), payload).unwrap_or(0)
        }
        _ => 0,
    };
    out.clear();
    out.extend(header.to_bytes().iter().chain(payload));
}

/// `request` must be an echo request. The checksum of ICMPv6 is filled in when it is sent.
pub fn turn_into_echo_reply(family: Family, request: &mut [u8]) {
    if family == Family::V6 {
        request[0] = etherparse::icmpv6::TYPE_ECHO_REPLY;
        return;
    }
    request[..4].copy_from_slice(&[etherparse::icmpv4::TYPE_ECHO_REPLY, 0, 0, 0]);
    let checksum = etherparse::checksum::Sum16BitWords::new().add_slice(request).ones_complement();
    request[2..4].copy_from_slice(&checksum.to_ne_bytes());
}

/// Makes `out` a packet of `length` bytes. Gives the place of its header, and its payload: `lead`, the
/// program's name and zeros, as far as they fit.
fn lay_out<'a>(out: &'a mut Vec<u8>, header: usize, lead: &[u8], length: usize) -> (&'a mut [u8], &'a [u8]) {
    out.clear();
    out.resize(header, 0);
    out.extend_from_slice(lead);
    out.extend_from_slice(PROGRAM_NAME);
    out.resize(length.max(header), 0);
    let (header, payload) = out.split_at_mut(header);
    (header, payload)
}

impl Format {
    pub fn new(settings: &Probing, entropy: u64) -> Self {
        Self {
            cookie: entropy.to_be_bytes()[..COOKIE.min(settings.size.into())].to_vec(),
            tcp_port: settings.tcp_port,
            names_timestamps: settings.method == Method::Auto,
        }
    }

    /// The packet from its ICMP or TCP header on.
    pub fn write(&self, request: &Request, time_of_day: Duration, out: &mut Vec<u8>) {
        let Token { identifier: id, number: seq } = request.token;
        let length = ECHO_HEADER + usize::from(request.size);
        // Some firewalls drop the other methods' packets when they carry data, so that must be asked for.
        let padded_length = (request.size > Probing::USUAL_SIZE).then_some(length);
        match (request.method, request.target) {
            (TargetMethod::Tcp, _) => {
                let (header, payload) = lay_out(out, TcpHeader::MIN_LEN, &[], padded_length.unwrap_or(0));
                header.copy_from_slice(&self.syn(request, payload).to_bytes());
            }
            (TargetMethod::Timestamp, IpAddr::V4(_)) => {
                let name = if self.names_timestamps { PROGRAM_NAME.len() } else { 0 };
                let length = padded_length.unwrap_or(TimestampMessage::LEN + name);
                let (header, payload) = lay_out(out, TimestampMessage::LEN, &[], length);
                let originate_timestamp = time_of_day.as_millis() as u32;
                let stamps =
                    TimestampMessage { id, seq, originate_timestamp, receive_timestamp: 0, transmit_timestamp: 0 };
                let kind = Icmpv4Type::TimestampRequest(stamps);
                header.copy_from_slice(&Icmpv4Header::with_checksum(kind, payload).to_bytes());
            }
            (_, IpAddr::V4(_)) => {
                let (header, payload) = lay_out(out, ECHO_HEADER, &self.cookie, length);
                let kind = Icmpv4Type::EchoRequest(IcmpEchoHeader { id, seq });
                header.copy_from_slice(&Icmpv4Header::with_checksum(kind, payload).to_bytes());
            }
            (_, IpAddr::V6(_)) => {
                let (header, _) = lay_out(out, ECHO_HEADER, &self.cookie, length);
                // The kernel fills in the checksum of ICMPv6.
                let kind = Icmpv6Type::EchoRequest(IcmpEchoHeader { id, seq });
                header.copy_from_slice(&Icmpv6Header::new(kind).to_bytes());
            }
        }
    }

    /// As [`Self::write`], but all ICMP probes of one identifier get the same checksum, which some load
    /// balancers take for a port (Augustin et al., Paris traceroute). An echo must be of the usual size or more.
    pub fn write_as_one_flow(&self, request: &Request, out: &mut Vec<u8>) {
        if request.method == TargetMethod::Tcp {
            return self.write(request, Duration::ZERO, out);
        }
        self.write(&Request { token: Token { number: 0, ..request.token }, ..*request }, Duration::ZERO, out);
        // The number and its complement, in a word that was zero, leave the sum as it is.
        let number = request.token.number;
        let spare = if request.method == TargetMethod::Timestamp { RECEIVE_TIMESTAMP_END } else { out.len() & !1 };
        out[ECHO_HEADER - 2..ECHO_HEADER].copy_from_slice(&number.to_be_bytes());
        out[spare - 2..spare].copy_from_slice(&(!number).to_be_bytes());
    }

    /// It has no options, by which the capture tells it from a real connection.
    fn syn(&self, request: &Request, payload: &[u8]) -> TcpHeader {
        let mut header = TcpHeader::new(request.source.port(), self.tcp_port, request.token.bits(), 64_240);
        header.syn = true;
        header.checksum = match (request.source.ip(), request.target) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                header.calc_checksum_ipv4_raw(from.octets(), to.octets(), payload).unwrap_or(0)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                header.calc_checksum_ipv6_raw(from.octets(), to.octets(), payload).unwrap_or(0)
            }
            _ => 0,
        };
        header
    }

    /// `packet` is as a raw socket gives it: with its IP header only for IPv4.
    pub fn read(&self, transport: Transport, from: IpAddr, packet: &[u8]) -> Option<Response> {
        let family = Family::of(from);
        let body = if family == Family::V4 { Ipv4Header::from_slice(packet).ok()?.1 } else { packet };
        match (transport, family) {
            (Transport::Icmp, Family::V4) => self.read_icmp_v4(from, body),
            (Transport::Icmp, Family::V6) => self.read_icmp_v6(from, body),
            (Transport::Udp, _) => None,
            (Transport::Tcp, _) => self.read_tcp(from, body),
        }
    }

    fn read_tcp(&self, from: IpAddr, body: &[u8]) -> Option<Response> {
        let (header, _) = TcpHeader::from_slice(body).ok()?;
        // An open port and a closed one both prove the path.
        let is_answer = header.source_port == self.tcp_port && header.ack && (header.syn || header.rst);
        let token = Token::from_bits(header.acknowledgment_number.wrapping_sub(1));
        is_answer.then_some(Response { port: header.destination_port, ..answer(token, from, TargetMethod::Tcp) })
    }

    fn read_icmp_v4(&self, from: IpAddr, body: &[u8]) -> Option<Response> {
        // A raw socket gets IPv4 packets before the kernel has checked them.
        if etherparse::checksum::Sum16BitWords::new().add_slice(body).ones_complement() != 0 {
            return None;
        }
        // The BSDs send a timestamp request's payload back, which the parser would refuse.
        let body = if body.first() == Some(&TIMESTAMP_REPLY) { body.get(..TimestampMessage::LEN)? } else { body };
        let (header, rest) = Icmpv4Header::from_slice(body).ok()?;
        let mtu = match header.icmp_type {
            Icmpv4Type::EchoReply(echo) => return self.echo_reply(from, echo, rest),
            Icmpv4Type::TimestampReply(stamps) => return Some(timestamp_reply(from, &stamps)),
            Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::FragmentationNeeded { next_hop_mtu }) => {
                Some(next_hop_mtu.into())
            }
            Icmpv4Type::DestinationUnreachable(_) | Icmpv4Type::TimeExceeded(_) | Icmpv4Type::ParameterProblem(_) => {
                None
            }
            _ => return None,
        };
        let (quoted, probe) = Ipv4Header::from_slice(rest).ok()?;
        let has_expired = matches!(header.icmp_type, Icmpv4Type::TimeExceeded(_));
        Some(Response { has_expired, ..error(quoted.protocol, quoted.destination.into(), probe, mtu)? })
    }

    fn read_icmp_v6(&self, from: IpAddr, body: &[u8]) -> Option<Response> {
        let (header, rest) = Icmpv6Header::from_slice(body).ok()?;
        let mtu = match header.icmp_type {
            Icmpv6Type::EchoReply(echo) => return self.echo_reply(from, echo, rest),
            Icmpv6Type::PacketTooBig { mtu } => Some(mtu),
            Icmpv6Type::DestinationUnreachable(_) | Icmpv6Type::TimeExceeded(_) | Icmpv6Type::ParameterProblem(_) => {
                None
            }
            _ => return None,
        };
        let (quoted, probe) = Ipv6Header::from_slice(rest).ok()?;
        let has_expired = matches!(header.icmp_type, Icmpv6Type::TimeExceeded(_));
        Some(Response { has_expired, ..error(quoted.next_header, quoted.destination.into(), probe, mtu)? })
    }

    fn echo_reply(&self, from: IpAddr, echo: IcmpEchoHeader, payload: &[u8]) -> Option<Response> {
        let token = Token { identifier: echo.id, number: echo.seq };
        // Only the start, as some hosts cut a long payload short.
        payload.starts_with(&self.cookie).then_some(answer(token, from, TargetMethod::Echo))
    }
}

fn answer(token: Token, target: IpAddr, method: TargetMethod) -> Response {
    Response {
        token,
        target,
        port: 0,
        method,
        kind: ReplyKind::Answer { far_time: None },
        mtu: None,
        has_expired: false,
    }
}

fn timestamp_reply(from: IpAddr, stamps: &TimestampMessage) -> Response {
    // RFC 792 sets the high bit for a time in other units; some hosts just copy ours.
    let far_time = Some(Duration::from_millis(stamps.receive_timestamp.into()))
        .filter(|time| *time < DAY && stamps.receive_timestamp != stamps.originate_timestamp);
    let token = Token { identifier: stamps.id, number: stamps.seq };
    Response { kind: ReplyKind::Answer { far_time }, ..answer(token, from, TargetMethod::Timestamp) }
}

/// An error quotes at least eight bytes of the probe. The token is the last four of those.
fn error(protocol: IpNumber, target: IpAddr, probe: &[u8], mtu: Option<u32>) -> Option<Response> {
    let &[first, second, _, _, a, b, c, d] = probe.first_chunk()?;
    let source_port = u16::from_be_bytes([first, second]);
    let token = Token::from_bits(u32::from_be_bytes([a, b, c, d]));
    let (method, port, token) = match (protocol, first) {
        (IpNumber::ICMP, 13) => (TargetMethod::Timestamp, 0, token),
        (IpNumber::ICMP, 8) | (IpNumber::IPV6_ICMP, 128) => (TargetMethod::Echo, 0, token),
        (IpNumber::TCP, _) => (TargetMethod::Tcp, source_port, token),
        (IpNumber::UDP, _) => (TargetMethod::Stamp, source_port, Token::default()),
        _ => return None,
    };
    let kind = if mtu.is_some() { ReplyKind::TooBig } else { ReplyKind::Undeliverable };
    let mtu = mtu.map(|mtu| plausible_mtu(mtu, Family::of(target)));
    Some(Response { token, target, port, method, kind, mtu, has_expired: false })
}
