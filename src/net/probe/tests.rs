use std::net::IpAddr;

use etherparse::icmpv4::{DestUnreachableHeader, TimestampMessage};
use etherparse::{Icmpv4Header, Icmpv4Type, IpNumber, Ipv4Header, TcpHeader};
use proptest::prelude::*;

use super::receiver::Reading;
use super::*;
use crate::base::units::{DestinationId, Time};
use crate::config::Probing;
use crate::engine::control::{ProbeId, Reply, ReplyKind};
use crate::tools::sim::rig::answer;

const US: [u8; 4] = [100, 64, 1, 2];
const TARGET: [u8; 4] = [198, 18, 1, 1];

fn format(entropy: u128) -> Format {
    let mut format = Format::new(&Probing::default(), entropy);
    format.source_ports = PerFamily([vec![40_000], vec![40_000]]);
    format
}

/// With the highest number, at which TCP's acknowledgement carries into the tag.
fn probe(method: TargetMethod) -> (Probe, Vec<u8>) {
    let probe = Probe {
        id: ProbeId::new(u32::MAX),
        destination: DestinationId(0),
        link: LinkId(0),
        target: TARGET.into(),
        method,
        serial: 0,
    };
    let mut packet = Vec::new();
    format(u128::MAX / 7).write(&probe, US.into(), Probing::default().size, Duration::from_secs(5), &mut packet);
    (probe, packet)
}

fn ip(protocol: IpNumber, from: [u8; 4], to: [u8; 4], body: &[u8]) -> Vec<u8> {
    [&Ipv4Header::new(body.len() as u16, 64, protocol, from, to).unwrap().to_bytes()[..], body].concat()
}

fn icmp(kind: Icmpv4Type, payload: &[u8]) -> Vec<u8> {
    ip(IpNumber::ICMP, TARGET, US, &[&Icmpv4Header::with_checksum(kind, payload).to_bytes()[..], payload].concat())
}

fn read(transport: Transport, packet: &[u8]) -> Option<Reply> {
    format(u128::MAX / 7).read(transport, TARGET.into(), packet)
}

#[test]
fn an_echo_reply_is_ours_only_with_our_tag_our_payload_and_a_right_checksum() {
    let (probe, request) = probe(TargetMethod::Echo);
    let Ok((Icmpv4Header { icmp_type: Icmpv4Type::EchoRequest(echo), .. }, payload)) =
        Icmpv4Header::from_slice(&request)
    else {
        panic!("not an echo request")
    };
    assert_eq!(payload.len(), 56);
    let mut reply = icmp(Icmpv4Type::EchoReply(echo), payload);
    assert_eq!(read(Transport::Icmp, &reply), Some(answer(&probe)));
    // Another program's pings: with our very identifier, and with another.
    assert_eq!(read(Transport::Icmp, &icmp(Icmpv4Type::EchoReply(echo), &[7; 56])), None);
    assert_eq!(
        read(
            Transport::Icmp,
            &icmp(Icmpv4Type::EchoReply(etherparse::IcmpEchoHeader { id: !echo.id, ..echo }), payload)
        ),
        None
    );
    reply[60] ^= 1;
    assert_eq!(read(Transport::Icmp, &reply), None);
}

#[test]
fn a_receive_timestamp_with_its_high_bit_or_copied_from_ours_is_distrusted() {
    let (_, request) = probe(TargetMethod::Timestamp);
    let Icmpv4Type::TimestampRequest(sent) = Icmpv4Header::from_slice(&request).unwrap().0.icmp_type else { panic!() };
    for (receive_timestamp, expected) in
        [(5_020, Some(Duration::from_millis(5_020))), (1 << 31 | 5_020, None), (5_000, None)]
    {
        let reply = icmp(Icmpv4Type::TimestampReply(TimestampMessage { receive_timestamp, ..sent.clone() }), &[]);
        assert_eq!(read(Transport::Icmp, &reply).unwrap().kind, ReplyKind::Answer { far_time: expected });
    }
}

#[test]
fn an_open_and_a_closed_port_both_answer() {
    let (probe, request) = probe(TargetMethod::Tcp);
    let syn = TcpHeader::from_slice(&request).unwrap().0;
    for (is_syn, rst, expected) in
        [(true, false, Some(answer(&probe))), (false, true, Some(answer(&probe))), (false, false, None)]
    {
        let acknowledgment_number = syn.sequence_number.wrapping_add(1);
        let reply = TcpHeader {
            ack: true,
            syn: is_syn,
            rst,
            acknowledgment_number,
            ..TcpHeader::new(443, syn.source_port, 1, 0)
        };
        assert_eq!(read(Transport::Tcp, &ip(IpNumber::TCP, TARGET, US, &reply.to_bytes())), expected);
    }
}

#[test]
fn an_icmp_error_names_the_probe_that_it_quotes() {
    for (method, protocol) in [
        (TargetMethod::Timestamp, IpNumber::ICMP),
        (TargetMethod::Echo, IpNumber::ICMP),
        (TargetMethod::Tcp, IpNumber::TCP),
    ] {
        let (probe, request) = probe(method);
        let error = icmp(
            Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::Host),
            &ip(protocol, US, TARGET, &request)[..28],
        );
        let reply = format(u128::MAX / 7).read(Transport::Icmp, [100, 64, 1, 1].into(), &error);
        assert_eq!(reply, Some(Reply { kind: ReplyKind::Undeliverable, ..answer(&probe) }));
    }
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
    let mut format = format(u128::MAX);
    format.links = 2;
    format.source_ports[Family::V4] = vec![40_000, 40_001];
    for (method, field) in [(TargetMethod::Echo, 4..6), (TargetMethod::Timestamp, 4..6), (TargetMethod::Tcp, 0..2)] {
        let [first, second] = [0, 1].map(|link| {
            let mut packet = Vec::new();
            format.write(&Probe { link: LinkId(link), ..probe(method).0 }, US.into(), 56, Duration::ZERO, &mut packet);
            packet[field.clone()].to_vec()
        });
        assert_ne!(first, second, "{method:?}");
    }
}

#[test]
fn a_reply_counts_once_wherever_it_is_seen_first() {
    let id = ProbeId::new(7);
    let mut sightings = Sightings::new();
    for [first, second] in [[Seen::OnWire, Seen::AfterFilters], [Seen::AfterFilters, Seen::OnWire]] {
        sightings.on_sent(id, true);
        assert!(sightings.counts(id, first));
        assert!(!sightings.counts(id, second));
    }
    sightings.on_sent(id, false);
    assert!(!sightings.counts(id, Seen::OnWire));
    assert!(sightings.counts(id, Seen::AfterFilters));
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
        for transport in [Transport::Icmp, Transport::Tcp] {
            prop_assert_eq!(read(transport, &body), None);
            prop_assert_eq!(read(transport, &ip(IpNumber::ICMP, TARGET, US, &body)), None);
            prop_assert_eq!(format(u128::MAX / 7).read(transport, v6, &body), None);
        }
    }
}
