use proptest::prelude::*;

use super::Monitor;
use crate::engine::routes::Update;
use crate::net::bgp::wire::{self, Kind};

fn monitor(max_paths: usize) -> Monitor {
    Monitor::new(65_000, [203, 0, 113, 2].into(), max_paths)
}

fn message(kind: u8, flags: u8, peer: u16, rest: &[u8]) -> Vec<u8> {
    let mut header = [0; 42];
    header[1] = flags;
    header[24..26].copy_from_slice(&peer.to_be_bytes());
    [&[3][..], &(48 + rest.len() as u32).to_be_bytes(), &[kind], &header, rest].concat()
}

/// 198.18.N.0/24 with the AS path 65000 65001.
fn route(flags: u8, peer: u16, third: u8) -> Vec<u8> {
    let attributes = [0x40, 1, 1, 0, 0x40, 2, 10, 2, 2, 0, 0, 0xfd, 0xe8, 0, 0, 0xfd, 0xe9, 0x40, 3, 4, 100, 64, 1, 1];
    let body = [&[0, 0, 0, attributes.len() as u8][..], &attributes, &[24, 198, 18, third]].concat();
    message(0, flags, peer, &wire::frame(Kind::Update, &body))
}

fn peer_up(sent: u8, received: u8) -> Vec<u8> {
    let open = |offer| wire::frame(Kind::Open, &[4, 0, 1, 0, 9, 1, 1, 1, 1, 8, 2, 6, 69, 4, 0, 1, 1, offer]);
    message(3, 0, 1, &[vec![0; 20], open(sent), open(received)].concat())
}

fn extended_open(offer: u8) -> Vec<u8> {
    wire::frame(Kind::Open, &wire::tests::extended_open(&[69, 4, 0, 1, 1, offer]))
}

/// The next hop that is read from an IPv4 route of AS 65001, sent by the IPv6 peer 2001:db8:f1::9 of AS `asn`.
fn next_hop_from(asn: u32, more_attributes: &[u8], nlri: &[u8]) -> String {
    let attributes = [more_attributes, &[0x40, 1, 1, 0, 0x40, 2, 6, 2, 1, 0, 0, 0xfd, 0xe9]].concat();
    let body = [&[0, 0, 0, attributes.len() as u8][..], &attributes, nlri].concat();
    let mut bytes = message(0, 0xc0, 9, &wire::frame(Kind::Update, &body));
    bytes[16..22].copy_from_slice(&[0x20, 1, 0xd, 0xb8, 0, 0xf1]);
    bytes[32..36].copy_from_slice(&asn.to_be_bytes());
    monitor(10).feed(&bytes).unwrap()[0].announced[0].0.next_hop.to_string()
}

#[test]
fn an_ipv4_route_has_its_ipv6_next_hop_or_else_its_peers_address() {
    let nlri = [24, 198, 18, 1];
    let next_hop = "2001:db8:f1::1".parse::<std::net::Ipv6Addr>().unwrap().octets();
    let reach = [&[0x80, 14, 25, 0, 1, 1, 16][..], &next_hop, &[0], &nlri].concat();
    assert_eq!(next_hop_from(65_001, &reach, &[]), "2001:db8:f1::1");
    assert_eq!(next_hop_from(65_001, &[], &nlri), "2001:db8:f1::9");
    let route_server = 64_999;
    assert_eq!(next_hop_from(route_server, &[], &nlri), "::");
}

fn stream() -> Vec<u8> {
    [peer_up(1, 1), route(0x40, 1, 1), route(0x40, 2, 1), route(0, 1, 2), route(0x50, 1, 3), message(2, 0, 1, &[4])]
        .concat()
}

#[test]
fn each_peers_post_policy_route_is_a_path_until_the_peer_goes_down() {
    let updates = monitor(10).feed(&stream()).unwrap();
    let [first, second, down] = &updates[..] else { panic!("{updates:?}") };
    assert_eq!(first.announced[0].0.as_path().collect::<Vec<_>>(), [65_001]);
    assert_ne!(first.announced[0].1, second.announced[0].1);
    assert_eq!(down.withdrawn, first.announced[0].1);
}

#[test]
fn what_would_leave_the_view_incomplete_is_refused_by_name() {
    let cases = [
        (vec![1, 0, 0, 0, 6, 4], "version 1"),
        (vec![3, 0, 0, 0, 0, 4], "shorter than its header"),
        (vec![3, 1, 0, 0, 0, 0], "over the limit of 262144"),
        (vec![3, 0, 0, 0, 6, 5], "ended the session"),
        (route(0x60, 1, 1), "2-byte"),
        (peer_up(1, 2), "ADD-PATH"),
        (message(3, 0, 1, &[vec![0; 20], extended_open(1), extended_open(2)].concat()), "ADD-PATH"),
        ((0..=255).flat_map(|n| (0..8).flat_map(move |peer| route(0x40, peer, n))).collect(), "max-paths = 2000"),
        ((0..1_025).flat_map(|peer| route(0x40, peer, 1)).collect(), "limit of 1024 peers"),
    ];
    for (bytes, expected) in cases {
        let error = monitor(2_000).feed(&bytes).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

proptest! {
    #![proptest_config(crate::base::testing::seeded(1_000))]

    #[test]
    fn a_damaged_stream_reads_the_same_however_it_is_cut(
        edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..6),
        size in 1..100_usize,
    ) {
        let mut bytes = stream();
        for (place, byte) in edits {
            *place.get_mut(&mut bytes) = byte;
        }
        let mut piecewise = monitor(10);
        let pieces: anyhow::Result<Vec<Vec<Update>>> = bytes.chunks(size).map(|piece| piecewise.feed(piece)).collect();
        prop_assert_eq!(pieces.ok().map(|all| all.concat()), monitor(10).feed(&bytes).ok());
    }
}
