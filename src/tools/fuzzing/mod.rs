//! What `fuzz/` calls: an entry point and a few sound inputs for each parser that reads the network.

mod capture;
mod cooperation;
// The unit tests' writer of datagrams, of which the seeds need only a part.
#[allow(dead_code)]
#[path = "../../net/flows/tests/export.rs"]
mod export;

use std::net::{IpAddr, SocketAddr};
use std::sync::LazyLock;
use std::time::Duration;

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, Ipv4Header};
use export::*;
use ipnet::IpNet;
use rand::SeedableRng;

use crate::base::input::document::Document;
use crate::base::units::{PerFamily, Time};
use crate::config::{Config, Probing};
use crate::engine::control::Random;
use crate::engine::routes::{Attributes, Capabilities, Preference, RouterEvent, Update, marker};
use crate::net::bgp::bmp::Monitor;
use crate::net::bgp::session::{Output, Session};
use crate::net::bgp::wire::{self, Kind, Open};
use crate::net::flows::Collector;
use crate::net::probe::packet::{Format, Transport};

pub struct Target {
    pub name: &'static str,
    /// Panics on a finding. Returns how many things it accepted, which must not be zero for a seed.
    pub run: fn(&[u8]) -> usize,
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: &[Target] = &[
    Target { name: "bgp", run: bgp, seeds: bgp_seeds },
    Target { name: "bmp", run: bmp, seeds: bmp_seeds },
    Target { name: "probe", run: probe, seeds: probe_seeds },
    Target { name: "flows", run: flows, seeds: flow_seeds },
    Target { name: "capture", run: capture::frames, seeds: capture::seeds },
    Target { name: "stamp", run: cooperation::stamp, seeds: cooperation::stamp_seeds },
    Target { name: "session", run: cooperation::session, seeds: cooperation::session_seeds },
    Target { name: "sites", run: cooperation::sites, seeds: cooperation::site_seeds },
    Target { name: "coop", run: cooperation::coop, seeds: cooperation::coop_seeds },
];

/// Parts one input into several. Unlike a length, it stays right when a mutation inserts bytes.
const SEPARATOR: &[u8] = b"\xa5CUT";

fn pieces(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(input);
    std::iter::from_fn(move || {
        let bytes = rest?;
        let end = bytes.windows(SEPARATOR.len()).position(|window| window == SEPARATOR);
        rest = end.map(|end| &bytes[end + SEPARATOR.len()..]);
        Some(&bytes[..end.unwrap_or(bytes.len())])
    })
}

const ASN: u32 = 65_000;
const BOTH: PerFamily<bool> = PerFamily([true; 2]);
/// Bits of a BGP input's first byte.
const ADD_PATH: u8 = 1;
const BEFORE_OPEN: u8 = 2;
/// Each piece is a type and a body, and gets a right header.
const FRAMED: u8 = 4;

fn greeting(add_path: bool) -> Vec<u8> {
    let paths = PerFamily([add_path; 2]);
    let capabilities = Capabilities {
        families: BOTH,
        sends_paths: paths,
        receives_paths: paths,
        extended_next_hop: true,
        extended_messages: true,
    };
    let open = Open { asn: ASN, hold_time: Duration::from_secs(90), identifier: [203, 0, 113, 1].into(), capabilities };
    [open.encode(), wire::frame(Kind::Keepalive, &[])].concat()
}

fn connected() -> Session {
    static SETTINGS: LazyLock<Config> = LazyLock::new(|| {
        let file = Document::from_bytes("minimal.toml", &include_bytes!("../../../config/minimal.toml")[..]);
        file.and_then(|file| file.read(Config::read)).expect("a valid example")
    });
    let mut session = Session::new(&SETTINGS.bgp, Random::seed_from_u64(1));
    session.advance(Time::ZERO);
    session.on_connect(Time::ZERO);
    session
}

/// A byte of options, then what the router sends, one read a piece.
fn bgp(input: &[u8]) -> usize {
    let Some((&options, input)) = input.split_first() else { return 0 };
    let mut session = connected();
    let mut now = Time::ZERO;
    let mut accepted = 0;
    if options & BEFORE_OPEN == 0 {
        session.on_bytes(now, &greeting(options & ADD_PATH != 0));
    }
    for piece in pieces(input) {
        if options & FRAMED == 0 {
            session.on_bytes(now, piece);
        } else {
            session.on_bytes(now, &[&[0xff; 16][..], &shorts(&[(18 + piece.len()) as u16]), piece].concat());
        }
        now = now + Duration::from_millis(400);
        session.advance(now);
        while let Some(output) = session.next_output() {
            match output {
                Output::Send(message) => assert!(message.len() <= wire::MAX_MESSAGE),
                Output::Event(RouterEvent::Update(update)) => {
                    for (path, prefixes) in &update.announced {
                        accepted += prefixes.len();
                        for nlri in prefixes.iter().take(2) {
                            announce_again(nlri.prefix, path);
                        }
                    }
                }
                _ => {}
            }
        }
    }
    accepted
}

/// What the router sends, one read a piece.
fn bmp(input: &[u8]) -> usize {
    let mut monitor = Monitor::new(ASN, [203, 0, 113, 2].into(), 64);
    let updates = pieces(input).map_while(|piece| monitor.feed(piece).ok()).flatten();
    let mut accepted = 0;
    for (path, prefixes) in updates.flat_map(|update| update.announced) {
        for nlri in prefixes.iter().take(2) {
            announce_again(nlri.prefix, &path);
            accepted += 1;
        }
    }
    accepted
}

fn bmp_seeds() -> Vec<Vec<u8>> {
    let message = |kind: u8, rest: &[u8]| {
        let post_policy = [&[0, 0x40][..], &[0; 40]].concat();
        [&[3][..], &(48 + rest.len() as u32).to_be_bytes(), &[kind], &post_policy, rest].concat()
    };
    let open = &greeting(false)[..greeting(false).len() - 19];
    let attributes = [0x40, 1, 1, 0, 0x40, 2, 10, 2, 2, 0, 0, 0xfd, 0xe8, 0, 0, 0xfd, 0xe9, 0x40, 3, 4, 100, 64, 1, 1];
    let route =
        wire::frame(Kind::Update, &[&[0, 0, 0, attributes.len() as u8][..], &attributes, &[24, 198, 18, 1]].concat());
    vec![[message(3, &[&[0; 20], open, open].concat()), message(0, &route), message(2, &[4])].join(SEPARATOR)]
}

fn read_back(mut message: &[u8]) -> Update {
    let (kind, body) =
        wire::unframe(&mut message, &Capabilities::default()).expect("a sound header").expect("a whole message");
    assert!(kind == Kind::Update && message.is_empty());
    Update::parse(body, &Capabilities { families: BOTH, ..Capabilities::default() }).expect("a sound UPDATE")
}

/// An override of any accepted path is sound, is the same path, and is tagged (safety rule 1).
fn announce_again(prefix: IpNet, path: &Attributes) {
    assert_eq!(read_back(&wire::withdrawal(prefix)).withdrawn[0].prefix, prefix);
    for preference in [Preference::LocalPref(250), Preference::Med(5)] {
        let Some(message) = wire::announcement(prefix, path, preference, ASN) else { continue };
        assert!(message.windows(4).any(|bytes| bytes == [0xff, 0xff, 0xff, 1]), "no NO_EXPORT");
        let update = read_back(&message);
        let [(again, prefixes)] = &update.announced[..] else { panic!("{path:?} came back as {update:?}") };
        assert!(prefixes.iter().map(|nlri| nlri.prefix).eq([prefix]));
        assert!(again.has_large_community(marker(ASN)) && again.as_path().eq(path.as_path()));
        let facts = |path: &Attributes| (path.next_hop, path.origin(), path.as_path_length(), path.neighbour_as());
        assert_eq!(facts(again), facts(path));
        match preference {
            Preference::LocalPref(value) => assert_eq!((again.local_pref, again.med), (value, path.med)),
            Preference::Med(value) => assert_eq!((again.local_pref, again.med), (path.local_pref, Some(value))),
        }
    }
}

fn bgp_seeds() -> Vec<Vec<u8>> {
    let common = [0x40, 1, 1, 0, 0x40, 2, 6, 2, 1, 0, 0, 0xfd, 0xe9, 0xc0, 8, 4, 0, 1, 0, 7, 0xc0, 99, 2, 5, 6];
    let body = |attributes: &[u8], nlri: &[u8]| {
        [&shorts(&[0, (common.len() + attributes.len()) as u16])[..], &common, attributes, nlri].concat()
    };
    let mut seeds = Vec::new();
    for (options, id) in [(0, &[][..]), (ADD_PATH, &[0, 0, 0, 1])] {
        let reach = [&[0, 2, 1, 16][..], &octets("2001:db8::1"), &[0], id, &[32, 0x20, 1, 0xd, 0xb8]].concat();
        let v4 = body(&[0x40, 3, 4, 100, 64, 1, 1], &[id, &[24, 198, 18, 1]].concat());
        let v6 = body(&[&[0x80, 14, reach.len() as u8][..], &reach].concat(), &[]);
        // Within a few bytes of leaving no room for the tags.
        let long = body(&[&[0x80, 14, reach.len() as u8][..], &reach, &[0xd0, 98, 15, 150], &[0; 3_990]].concat(), &[]);
        for update in [v4, v6, long] {
            let framed = wire::frame(Kind::Update, &update);
            seeds.push([&[options | FRAMED, 2][..], &update, SEPARATOR, &[5, 0, 1, 0, 1]].concat());
            seeds.push([&[options | BEFORE_OPEN][..], &greeting(options != 0), SEPARATOR, &framed].concat());
        }
    }
    seeds
}

/// Bits of a probe reply's first byte.
const V6: u8 = 1;
const TCP: u8 = 2;
/// The rest is an ICMP message, and gets an IPv4 header and the checksum that no mutation would.
const WRAPPED: u8 = 4;

/// A byte of options, then a packet. The prober's cookie is zero.
fn probe(input: &[u8]) -> usize {
    let Some((&options, packet)) = input.split_first() else { return 0 };
    let format = Format::new(&Probing::default(), 0);
    let mut packet = packet.to_vec();
    if options & WRAPPED != 0 && packet.len() >= 4 {
        packet[2..4].fill(0);
        let checksum = Sum16BitWords::new().add_slice(&packet).ones_complement();
        packet[2..4].copy_from_slice(&checksum.to_ne_bytes());
        packet = in_ipv4(IpNumber::ICMP, &packet);
    }
    let from = if options & V6 == 0 { IpAddr::from([198, 18, 1, 1]) } else { IpAddr::from([0x20; 16]) };
    let transport = if options & TCP == 0 { Transport::Icmp } else { Transport::Tcp };
    let Some(reply) = format.read(transport, from, &packet) else { return 0 };
    assert!(reply.mtu.is_none_or(|mtu| mtu >= 576) && reply.target.is_ipv4() == from.is_ipv4());
    1
}

fn in_ipv4(protocol: IpNumber, body: &[u8]) -> Vec<u8> {
    let header = Ipv4Header { protocol, total_len: (20 + body.len()) as u16, ..Ipv4Header::default() };
    [&header.to_bytes()[..], body].concat()
}

fn probe_seeds() -> Vec<Vec<u8>> {
    let icmp = |kind: u8, rest: &[u8]| [&[kind, 0, 0, 0, 0, 0, 0, 1][..], rest].concat();
    let syn_ack = shorts(&[Probing::default().tcp_port, 40_000, 0, 0, 0, 2, 0x5012, 0, 0, 0]);
    let quoted_v6 = [&shorts(&[0x6000, 0, 8, 0x3a40])[..], &[0x20; 32], &icmp(128, &[])].concat();
    [
        (WRAPPED, icmp(0, &[0; 8])),
        (WRAPPED, icmp(14, &words(&[1, 2, 3]))),
        (WRAPPED, icmp(3, &in_ipv4(IpNumber::ICMP, &icmp(8, &[])))),
        (WRAPPED, icmp(11, &in_ipv4(IpNumber::ICMP, &icmp(13, &[])))),
        (V6, icmp(3, &quoted_v6)),
        (TCP, in_ipv4(IpNumber::TCP, &syn_ack)),
        (V6, icmp(129, &[0; 8])),
        (V6, icmp(1, &quoted_v6)),
        (V6 | TCP, syn_ack),
    ]
    .map(|(options, packet)| [vec![options], packet].concat())
    .into()
}

/// Datagrams for one collector, each after a byte that picks its sender's address and port.
fn flows(input: &[u8]) -> usize {
    let address = |last: u8| IpAddr::from([192, 0, 2, last]);
    let mut collector = Collector::new(&[address(0), address(1)], 7);
    let mut accepted = 0;
    for (&sender, datagram) in pieces(input).filter_map(<[u8]>::split_first) {
        let before = accepted;
        collector.receive(SocketAddr::new(address(sender % 3), (sender / 3).into()), datagram, |flow| {
            assert!(flow.duration <= Duration::from_secs(3_600));
            accepted += 1;
        });
        assert!(accepted - before <= datagram.len(), "more flows than bytes");
    }
    assert_eq!(collector.counters().records, accepted as u64);
    accepted
}

fn flow_seeds() -> Vec<Vec<u8>> {
    let to = [198, 18, 1, 1];
    let v4 = [(8, octets("203.0.113.1")), (12, to.into()), number(1, 4, 900), number(22, 4, 1), number(21, 4, 9)];
    let v6 = [(27, octets("2001:db8::1")), (28, octets("2001:db8::2")), number(1, 8, 900), number(48, 1, 1)];
    let rate = [number(48, 4, 1), number(305, 4, 2), number(306, 4, 98)];
    let options = |id, header: [u16; 3]| set(id, &[shorts(&header), layout(&rate)].concat());
    let data = |id, fields: &[Field]| set(id, &values(fields));
    let header = raw_header(1, 99, &ethernet(&[0x8100, 5, 0x0800], &ipv4_packet(&to, 77)));
    [
        vec![v5(0, 0, 100, &[v5_record(&to, 900, 1, 9)]); 2],
        vec![
            v9(0, 0, 0, &[template(0, 256, &v4), options(1, [300, 4, 8])]),
            v9(1, 1, 0, &[data(300, &rate), data(256, &v4)]),
        ],
        vec![
            ipfix(0, 0, 0, &[template(2, 256, &v6), options(3, [300, 3, 1])]),
            ipfix(1, 1, 0, &[data(300, &rate), data(256, &v6)]),
        ],
        vec![sflow(0, 0, &[flow_sample(100, 7, &[header, extended_switch(5), extended_router("100.64.1.1")])])],
        vec![ipfix(
            0,
            0,
            0,
            &[described(2, 256, &[number(89, 1, 64), (315, ethernet(&[0x0800], &ipv4_packet(&to, 77)))])],
        )],
    ]
    .map(|datagrams| {
        datagrams.iter().map(|datagram| [&[0], &datagram[..]].concat()).collect::<Vec<_>>().join(SEPARATOR)
    })
    .into()
}
