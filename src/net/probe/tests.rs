use etherparse::icmpv4::{DestUnreachableHeader, TimestampMessage};
use etherparse::{IcmpEchoHeader, Icmpv4Header, Icmpv4Type, IpNumber, Ipv4Header, TcpHeader};
use proptest::prelude::*;

use super::receiver::Reading;
use super::*;
use crate::base::units::DestinationId;
use crate::config::tests::{MINIMAL, parse};
use crate::engine::control::{ProbeId, Reply, ReplyKind};
use crate::tools::sim::rig::answer;

const US: [u8; 4] = [100, 64, 1, 2];
const TARGET: [u8; 4] = [198, 18, 1, 1];
const METHODS: [TargetMethod; 3] = [TargetMethod::Timestamp, TargetMethod::Echo, TargetMethod::Tcp];

/// For two links, with `keys` in `[probe]`.
fn matcher(keys: &str) -> Matcher {
    let mut matcher = Matcher::new(&parse(format!("{MINIMAL}[probe]\n{keys}")).unwrap(), Time::ZERO);
    matcher.tcp_ports = PerFamily::from_fn(|_| vec![40_000, 40_001]);
    matcher
}

fn probe(method: TargetMethod) -> Probe {
    let id = ProbeId::new(u32::MAX);
    Probe { id, destination: DestinationId(0), link: LinkId(0), target: TARGET.into(), method, serial: 0 }
}

fn write(matcher: &mut Matcher, probe: &Probe, size: u16) -> Vec<u8> {
    let mut packet = Vec::new();
    let sent = Sent { id: probe.id, errand: Errand::Sample, link: Some(probe.link) };
    matcher.write(probe, sent, US.into(), size, &mut packet);
    packet
}

fn ip(protocol: IpNumber, from: [u8; 4], to: [u8; 4], body: &[u8]) -> Vec<u8> {
    [&Ipv4Header::new(body.len() as u16, 64, protocol, from, to).unwrap().to_bytes()[..], body].concat()
}

fn icmp(kind: Icmpv4Type, payload: &[u8]) -> Vec<u8> {
    ip(IpNumber::ICMP, TARGET, US, &[&Icmpv4Header::with_checksum(kind, payload).to_bytes()[..], payload].concat())
}

fn echo_of(request: &[u8]) -> (IcmpEchoHeader, &[u8]) {
    let (header, payload) = Icmpv4Header::from_slice(request).unwrap();
    let Icmpv4Type::EchoRequest(echo) = header.icmp_type else { panic!("not an echo request") };
    (echo, payload)
}

fn echo_reply(request: &[u8]) -> Vec<u8> {
    let (echo, payload) = echo_of(request);
    icmp(Icmpv4Type::EchoReply(echo), payload)
}

fn read_seen(matcher: &mut Matcher, transport: Transport, packet: &[u8], seen: Seen) -> Option<Reply> {
    let response = matcher.format.read(transport, TARGET.into(), packet)?;
    match matcher.claim(Time::ZERO, &response, seen, None)? {
        Packet::Reply(reply)
        | Packet::ContestReply(reply)
        | Packet::HealthReply(reply)
        | Packet::CheckReply { reply, .. } => Some(reply),
    }
}

fn read(matcher: &mut Matcher, transport: Transport, packet: &[u8]) -> Option<Reply> {
    read_seen(matcher, transport, packet, Seen::AfterFilters)
}

#[test]
fn an_echo_reply_is_ours_only_with_our_identifier_our_payload_and_a_right_checksum() {
    let mut matcher = matcher("");
    let probe = probe(TargetMethod::Echo);
    let request = write(&mut matcher, &probe, 56);
    let (echo, payload) = echo_of(&request);
    assert_eq!(payload.len(), 56);
    let mut read = |packet: &[u8]| read(&mut matcher, Transport::Icmp, packet);
    let mut reply = echo_reply(&request);
    assert_eq!(read(&reply), Some(answer(&probe)));
    // Another program's pings: with our very identifier, and with another.
    assert_eq!(read(&icmp(Icmpv4Type::EchoReply(echo), &[7; 56])), None);
    assert_eq!(read(&icmp(Icmpv4Type::EchoReply(IcmpEchoHeader { id: echo.id ^ 1, ..echo }), payload)), None);
    reply[60] ^= 1;
    assert_eq!(read(&reply), None);
}

#[test]
fn a_receive_timestamp_with_its_high_bit_or_copied_from_ours_is_distrusted() {
    let mut matcher = matcher("");
    let request = write(&mut matcher, &probe(TargetMethod::Timestamp), 56);
    let (stamps, name) = request.split_at(TimestampMessage::LEN);
    let Icmpv4Type::TimestampRequest(sent) = Icmpv4Header::from_slice(stamps).unwrap().0.icmp_type else { panic!() };
    for (receive_timestamp, expected) in
        [(5_020, Some(Duration::from_millis(5_020))), (1 << 31 | 5_020, None), (5_000, None)]
    {
        let stamps = TimestampMessage { originate_timestamp: 5_000, receive_timestamp, ..sent.clone() };
        // Linux leaves the payload out, and the BSDs send it back.
        for payload in [&[], name] {
            let reply = read(&mut matcher, Transport::Icmp, &icmp(Icmpv4Type::TimestampReply(stamps.clone()), payload));
            assert_eq!(reply.unwrap().kind, ReplyKind::Answer { far_time: expected });
        }
    }
}

#[test]
fn an_open_and_a_closed_port_both_answer_whether_or_not_they_acknowledge_data() {
    let mut matcher = matcher("");
    let probe = probe(TargetMethod::Tcp);
    for size in [56, 1_000] {
        let request = write(&mut matcher, &probe, size);
        let (syn, data) = TcpHeader::from_slice(&request).unwrap();
        for (is_syn, rst, taken, expected) in [
            (true, false, 0, Some(answer(&probe))),
            (false, true, data.len(), Some(answer(&probe))),
            (false, true, 7, None),
            (false, false, 0, None),
        ] {
            let acknowledgment_number = syn.sequence_number.wrapping_add(1 + taken as u32);
            let bare = TcpHeader::new(443, syn.source_port, 1, 0);
            let reply = TcpHeader { ack: true, syn: is_syn, rst, acknowledgment_number, ..bare };
            assert_eq!(read(&mut matcher, Transport::Tcp, &ip(IpNumber::TCP, TARGET, US, &reply.to_bytes())), expected);
        }
    }
}

#[test]
fn an_icmp_error_names_the_probe_that_it_quotes_and_too_big_shortens_the_next() {
    for method in METHODS {
        let mut matcher = matcher("");
        let probe = probe(method);
        let protocol = Transport::of(method).protocol(Family::V4);
        let quoted = ip(protocol, US, TARGET, &write(&mut matcher, &probe, 1_472));
        let too_big = |next_hop_mtu| DestUnreachableHeader::FragmentationNeeded { next_hop_mtu };
        for (header, kind, size) in [
            (DestUnreachableHeader::Host, ReplyKind::Undeliverable, 1_464),
            (too_big(1_400), ReplyKind::TooBig, 1_372),
            (too_big(1_450), ReplyKind::TooBig, 1_372),
            (too_big(0), ReplyKind::TooBig, 548),
        ] {
            let error = icmp(Icmpv4Type::DestinationUnreachable(header), &quoted[..28]);
            assert_eq!(read(&mut matcher, Transport::Icmp, &error), Some(Reply { kind, ..answer(&probe) }));
            assert_eq!(matcher.fit(1_472, LinkId(0), 1_492, probe.target), size);
        }
        assert_eq!(matcher.fit(1_472, LinkId(1), 1_500, probe.target), 1_472);
        matcher.advance(Time::ZERO + Duration::from_secs(600), 1);
        assert_eq!(matcher.fit(1_472, LinkId(0), 1_500, probe.target), 1_472);
    }
}

#[test]
fn a_size_above_the_usual_makes_every_method_as_long_and_every_payload_names_the_program() {
    let is_named = |packet: &Vec<u8>| packet.windows(10).any(|bytes| bytes == b"routepilot");
    let large = METHODS.map(|method| write(&mut matcher(""), &probe(method), 1_400));
    assert!(large.iter().all(|packet| packet.len() == 1_408 && is_named(packet)));
    let usual = METHODS.map(|method| write(&mut matcher(""), &probe(method), 56));
    assert_eq!(usual.map(|packet| (packet.len(), is_named(&packet))), [(30, true), (64, true), (20, false)]);
    assert_eq!(write(&mut matcher("method = \"timestamp\""), &probe(TargetMethod::Timestamp), 56).len(), 20);
    assert_eq!(write(&mut matcher("size = 0"), &probe(TargetMethod::Echo), 0).len(), 8);
}

#[test]
fn probes_that_share_a_number_are_told_apart_until_they_are_too_old() {
    let mut matcher = matcher("");
    let first = Probe { id: ProbeId::new(1), ..probe(TargetMethod::Echo) };
    let reply = echo_reply(&write(&mut matcher, &first, 8));
    let other = Probe { id: ProbeId::new(2), target: [198, 18, 2, 1].into(), ..first };
    for _ in 0..70_000 {
        write(&mut matcher, &other, 8);
    }
    matcher.advance(Time::ZERO + Duration::from_secs(10), 2);
    assert_eq!(read(&mut matcher, Transport::Icmp, &reply), Some(answer(&first)));
    matcher.advance(Time::ZERO + Duration::from_secs(12), 2);
    assert_eq!(read(&mut matcher, Transport::Icmp, &reply), None);
}

#[test]
fn stamp_moves_to_new_ports_and_still_reads_the_last_ones() {
    let clock = Clock::start();
    let mut ports = StampPorts::open(vec![Family::V4], 2, clock).unwrap();
    let first = ports.numbers(Family::V4);
    let later = clock.now() + Duration::from_secs(60);
    assert!(!ports.is_due(clock.now()) && ports.is_due(later));
    ports.renew(later).unwrap();
    assert!(!first.contains(&ports.of(LinkId(1), Family::V4).unwrap()));
    assert_eq!(ports.numbers(Family::V4)[2..], first);
    ports.renew(later).unwrap();
    assert_eq!(ports.receivers().count(), 4);
}

#[test]
fn arrival_uses_the_kernels_stamp_unless_the_wall_clock_was_stepped() {
    let ms = Duration::from_millis;
    let reading = |now, wall| Reading { now: Time::ZERO + ms(now), wall: ms(wall) };
    assert_eq!(
        reading(4_000, 904_000).arrival(reading(1_000, 901_000), Some(ms(901_030))),
        Some(Time::ZERO + ms(1_030))
    );
    for stepped in [1_001_050, 801_050] {
        assert_eq!(reading(1_050, stepped).arrival(reading(1_000, 901_000), Some(ms(901_030))), None);
    }
}

#[test]
fn links_differ_in_icmp_identifier_and_tcp_port() {
    let mut matcher = matcher("");
    for (method, field) in [(TargetMethod::Echo, 4..6), (TargetMethod::Timestamp, 4..6), (TargetMethod::Tcp, 0..2)] {
        let [first, second] =
            [0, 1].map(|link| write(&mut matcher, &Probe { link: LinkId(link), ..probe(method) }, 56));
        assert_ne!(first[field.clone()], second[field], "{method:?}");
    }
}

#[test]
fn a_reply_counts_once_wherever_it_is_seen_first() {
    let mut matcher = matcher("");
    let probe = probe(TargetMethod::Echo);
    for order in [[Seen::OnWire, Seen::AfterFilters], [Seen::AfterFilters, Seen::OnWire]] {
        let reply = echo_reply(&write(&mut matcher, &probe, 56));
        assert_eq!(order.map(|seen| read_seen(&mut matcher, Transport::Icmp, &reply, seen).is_some()), [true, false]);
    }
    let mut check = Vec::new();
    matcher.write(&probe, Sent { id: probe.id, errand: Errand::Check, link: None }, US.into(), 56, &mut check);
    let counts = |seen| read_seen(&mut matcher, Transport::Icmp, &echo_reply(&check), seen).is_some();
    assert_eq!([Seen::OnWire, Seen::AfterFilters].map(counts), [false, true]);
}

#[test]
fn a_packet_from_the_wire_loses_its_padding_and_is_refused_when_cut_short() {
    let mut datagram = Vec::new();
    let reflector = SocketAddr::new(TARGET.into(), 862);
    packet::write_udp(reflector, SocketAddr::new(US.into(), 40_000), b"reply", &mut datagram);
    let packet = ip(IpNumber::UDP, TARGET, US, &datagram);
    let padded = [&packet[..], &[0; 13]].concat();
    let arrival = Arrival::read(Family::V4, &padded).unwrap();
    assert_eq!((arrival.from, arrival.bytes), (reflector, &b"reply"[..]));
    for length in 0..packet.len() {
        assert!(Arrival::read(Family::V4, &packet[..length]).is_none());
    }
}

proptest! {
    #![proptest_config(crate::base::testing::seeded(2_000))]

    #[test]
    fn no_packet_causes_a_panic_or_passes_for_ours(kind in 0..135_u8, rest in prop::collection::vec(any::<u8>(), 0..90)) {
        let body = [&[kind][..], &rest].concat();
        let v6: IpAddr = "2001:db8::1".parse().unwrap();
        let mut matcher = matcher("");
        write(&mut matcher, &probe(TargetMethod::Echo), 56);
        for transport in [Transport::Icmp, Transport::Tcp] {
            prop_assert_eq!(read(&mut matcher, transport, &body), None);
            prop_assert_eq!(read(&mut matcher, transport, &ip(IpNumber::ICMP, TARGET, US, &body)), None);
            let response = matcher.format.read(transport, v6, &body);
            prop_assert!(response.and_then(|found| matcher.claim(Time::ZERO, &found, Seen::AfterFilters, None)).is_none());
        }
    }
}

#[test]
fn the_probes_of_one_flow_share_a_right_checksum_and_filler_has_one_too() {
    let format = matcher("").format;
    let is_right = |packet: &[u8]| etherparse::checksum::Sum16BitWords::new().add_slice(packet).ones_complement() == 0;
    for method in [TargetMethod::Timestamp, TargetMethod::Echo] {
        let packets = [0, 1, 0x1234, u16::MAX].map(|number| {
            let token = packet::Token { identifier: 7, number };
            let request = packet::Request { method, source: (US, 0).into(), target: TARGET.into(), token, size: 56 };
            let mut packet = Vec::new();
            format.write_as_one_flow(&request, &mut packet);
            assert_eq!(packet[6..8], number.to_be_bytes());
            packet
        });
        assert!(packets.iter().all(|packet| is_right(packet) && packet[..6] == packets[0][..6]), "{packets:?}");
        let [.., mut filler] = packets;
        packet::turn_into_echo_reply(Family::V4, &mut filler);
        assert!(filler[0] == 0 && is_right(&filler));
    }
}
