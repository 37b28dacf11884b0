//! Writing probes and recognising what comes back.
//!
//! Every probe carries 32 bits: a tag drawn at start, then its [`ProbeId`]. They travel as ICMP's
//! identifier and sequence number, or as TCP's sequence number.
//!
//! Each link has a tag and source ports of its own. Connection tracking would otherwise take the probes
//! of links that share a source for one flow, and give them all the first link's NAT address.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use etherparse::icmpv4::{DestUnreachableHeader, TimestampMessage};
use etherparse::{
    IcmpEchoHeader, Icmpv4Header, Icmpv4Type, Icmpv6Header, Icmpv6Type, IpNumber, Ipv4Header, Ipv6Header, TcpHeader,
    UdpHeader,
};

use crate::base::units::{Family, LinkId, PerFamily};
use crate::config::{Probing, TargetMethod};
use crate::engine::control::{Probe, ProbeId, Reply, ReplyKind};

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

#[derive(Clone, Debug)]
pub struct Format {
    /// That of the first link. Each further link's is [`TAG_STEP`] higher.
    pub tag: u32,
    pub links: usize,
    is_for_checks: bool,
    /// An echo request's payload starts with these random bytes, which another program's replies lack.
    cookie: Vec<u8>,
    tcp_port: u16,
    /// Probes under way together take different ports, or the target would take them for one.
    pub source_ports: PerFamily<Vec<u16>>,
}

/// Bytes. Enough that no other program's payload begins so by chance.
const COOKIE: usize = 8;
/// The tags in between are those of checks and contests.
pub const TAG_STEP: u32 = 3;
/// Tags wrap around.
pub const TAG_MASK: u32 = u32::MAX >> ProbeId::BITS;
/// ICMP timestamps count from midnight.
pub const DAY: Duration = Duration::from_secs(86_400);

fn join(id: u16, seq: u16) -> u32 {
    u32::from(id) << 16 | u32::from(seq)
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

impl Format {
    pub fn new(settings: &Probing, entropy: u128) -> Self {
        Self {
            tag: entropy as u32 >> ProbeId::BITS,
            links: 1,
            is_for_checks: false,
            cookie: entropy.to_be_bytes()[..COOKIE.min(settings.size.into())].to_vec(),
            tcp_port: settings.tcp_port,
            source_ports: PerFamily::default(),
        }
    }

    /// The same but for the tags, so that a check can never pass for a sample.
    pub fn for_checks(&self) -> Self {
        Self { tag: (self.tag + 1) & TAG_MASK, is_for_checks: true, ..self.clone() }
    }

    fn tag_of(&self, probe: &Probe) -> u32 {
        // A check after a move must not be given the NAT address of one before it, so checks take turns.
        let place =
            if self.is_for_checks { probe.id.number() % LinkId::LIMIT as u32 } else { probe.link.index() as u32 };
        (self.tag + TAG_STEP * place) & TAG_MASK
    }

    fn has_tag(&self, tag: u32) -> bool {
        let count = if self.is_for_checks { LinkId::LIMIT } else { self.links };
        let offset = tag.wrapping_sub(self.tag) & TAG_MASK;
        offset.is_multiple_of(TAG_STEP) && offset / TAG_STEP < count as u32
    }

    /// Likewise for the probes that compare the members of an exchange.
    pub fn for_contests(&self) -> Self {
        Self { tag: (self.tag + 2) & TAG_MASK, ..self.clone() }
    }

    /// The packet from its ICMP or TCP header on. `size` is that of an echo request's payload.
    pub fn write(&self, probe: &Probe, source: IpAddr, size: u16, time_of_day: Duration, out: &mut Vec<u8>) {
        let token = self.tag_of(probe) << ProbeId::BITS | probe.id.number();
        let (id, seq) = ((token >> 16) as u16, token as u16);
        out.clear();
        match (probe.method, probe.target) {
            (TargetMethod::Tcp, _) => out.extend(self.syn(probe, source, token).to_bytes()),
            (TargetMethod::Timestamp, IpAddr::V4(_)) => {
                let originate_timestamp = time_of_day.as_millis() as u32;
                let request =
                    TimestampMessage { id, seq, originate_timestamp, receive_timestamp: 0, transmit_timestamp: 0 };
                out.extend(Icmpv4Header::with_checksum(Icmpv4Type::TimestampRequest(request), &[]).to_bytes());
            }
            (_, target) => {
                let (echo, header) = (IcmpEchoHeader { id, seq }, Icmpv4Header::MIN_LEN);
                out.resize(header, 0);
                out.extend(&self.cookie);
                out.resize(header + usize::from(size), 0);
                let (header, payload) = out.split_at_mut(header);
                if target.is_ipv4() {
                    header.copy_from_slice(
                        &Icmpv4Header::with_checksum(Icmpv4Type::EchoRequest(echo), payload).to_bytes(),
                    );
                } else {
                    // The kernel fills in the checksum of ICMPv6.
                    header.copy_from_slice(&Icmpv6Header::new(Icmpv6Type::EchoRequest(echo)).to_bytes());
                }
            }
        }
    }

    fn syn(&self, probe: &Probe, source: IpAddr, token: u32) -> TcpHeader {
        let ports = &self.source_ports[Family::of(source)];
        let share = (ports.len() / self.links).max(1);
        let port =
            ports.get(probe.link.index() * share + usize::from(probe.serial) % share).copied().unwrap_or_default();
        let mut header = TcpHeader::new(port, self.tcp_port, token, 64_240);
        header.syn = true;
        header.checksum = match (source, probe.target) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                header.calc_checksum_ipv4_raw(from.octets(), to.octets(), &[]).unwrap_or(0)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                header.calc_checksum_ipv6_raw(from.octets(), to.octets(), &[]).unwrap_or(0)
            }
            _ => 0,
        };
        header
    }

    /// `packet` is as a raw socket gives it: with its IP header only for IPv4.
    pub fn read(&self, transport: Transport, from: IpAddr, packet: &[u8]) -> Option<Reply> {
        let family = Family::of(from);
        let body = if family == Family::V4 { Ipv4Header::from_slice(packet).ok()?.1 } else { packet };
        match (transport, family) {
            (Transport::Icmp, Family::V4) => self.read_icmp_v4(from, body),
            (Transport::Icmp, Family::V6) => self.read_icmp_v6(from, body),
            (Transport::Udp, _) => None,
            (Transport::Tcp, _) => {
                let (header, _) = TcpHeader::from_slice(body).ok()?;
                let ours =
                    header.source_port == self.tcp_port && self.source_ports[family].contains(&header.destination_port);
                // An open port and a closed one both prove the path.
                let answer = (ours && header.ack && (header.syn || header.rst))
                    .then_some(ReplyKind::Answer { far_time: None })?;
                self.reply(header.acknowledgment_number.wrapping_sub(1), from, TargetMethod::Tcp, answer)
            }
        }
    }

    fn read_icmp_v4(&self, from: IpAddr, body: &[u8]) -> Option<Reply> {
        let (header, rest) = Icmpv4Header::from_slice(body).ok()?;
        // A raw socket gets IPv4 packets before the kernel has checked them.
        if etherparse::checksum::Sum16BitWords::new().add_slice(body).ones_complement() != 0 {
            return None;
        }
        let kind = match header.icmp_type {
            Icmpv4Type::EchoReply(echo) => return self.echo_reply(from, echo, rest),
            Icmpv4Type::TimestampReply(stamps) => {
                // RFC 792 sets the high bit for a time in other units; some hosts just copy ours.
                let far_time = Some(Duration::from_millis(stamps.receive_timestamp.into()))
                    .filter(|time| *time < DAY && stamps.receive_timestamp != stamps.originate_timestamp);
                return self.reply(
                    join(stamps.id, stamps.seq),
                    from,
                    TargetMethod::Timestamp,
                    ReplyKind::Answer { far_time },
                );
            }
            Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::FragmentationNeeded { .. }) => ReplyKind::TooBig,
            Icmpv4Type::DestinationUnreachable(_) | Icmpv4Type::TimeExceeded(_) | Icmpv4Type::ParameterProblem(_) => {
                ReplyKind::Undeliverable
            }
            _ => return None,
        };
        let (quoted, probe) = Ipv4Header::from_slice(rest).ok()?;
        self.error(quoted.protocol, quoted.destination.into(), probe, kind)
    }

    fn read_icmp_v6(&self, from: IpAddr, body: &[u8]) -> Option<Reply> {
        let (header, rest) = Icmpv6Header::from_slice(body).ok()?;
        let kind = match header.icmp_type {
            Icmpv6Type::EchoReply(echo) => return self.echo_reply(from, echo, rest),
            Icmpv6Type::PacketTooBig { .. } => ReplyKind::TooBig,
            Icmpv6Type::DestinationUnreachable(_) | Icmpv6Type::TimeExceeded(_) | Icmpv6Type::ParameterProblem(_) => {
                ReplyKind::Undeliverable
            }
            _ => return None,
        };
        let (quoted, probe) = Ipv6Header::from_slice(rest).ok()?;
        self.error(quoted.next_header, quoted.destination.into(), probe, kind)
    }

    fn echo_reply(&self, from: IpAddr, echo: IcmpEchoHeader, payload: &[u8]) -> Option<Reply> {
        // Only the start, as some hosts cut a long payload short.
        let ours = payload.starts_with(&self.cookie);
        self.reply(join(echo.id, echo.seq), from, TargetMethod::Echo, ReplyKind::Answer { far_time: None })
            .filter(|_| ours)
    }

    /// An error quotes at least eight bytes of the probe. Our 32 bits are the last four in each kind.
    fn error(&self, protocol: IpNumber, target: IpAddr, probe: &[u8], kind: ReplyKind) -> Option<Reply> {
        let &[first, _, _, _, a, b, c, d] = probe.first_chunk()?;
        let method = match (protocol, first) {
            (IpNumber::ICMP, 13) => TargetMethod::Timestamp,
            (IpNumber::ICMP, 8) | (IpNumber::IPV6_ICMP, 128) => TargetMethod::Echo,
            (IpNumber::TCP, _) => TargetMethod::Tcp,
            _ => return None,
        };
        self.reply(u32::from_be_bytes([a, b, c, d]), target, method, kind)
    }

    fn reply(&self, token: u32, target: IpAddr, method: TargetMethod, kind: ReplyKind) -> Option<Reply> {
        self.has_tag(token >> ProbeId::BITS).then_some(Reply { id: ProbeId::new(token), target, method, kind })
    }
}
