use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use netgauze_bgp_pkt::BgpMessage;
use netgauze_bgp_pkt::wire::deserializer::BgpParsingContext;
use netgauze_parse_utils::reader::SliceReader;
use netgauze_parse_utils::traits::ParseFromWithOneInput;
use proptest::prelude::*;

use super::*;
use crate::base::units::{LinkId, PerFamily};
use crate::engine::routes::{Attributes, Capabilities, Nlri, Preference, Update, marker};
use crate::engine::steering::{RouteChange, SteeredPath};

const BOTH: PerFamily<bool> = PerFamily([true; 2]);
const NEITHER: PerFamily<bool> = PerFamily([false; 2]);
pub const ADD_PATH: Capabilities = Capabilities {
    families: BOTH,
    receives_paths: BOTH,
    sends_paths: NEITHER,
    extended_next_hop: false,
    extended_messages: false,
};
pub const EXTENDED: Capabilities = Capabilities { extended_next_hop: true, extended_messages: true, ..ADD_PATH };
pub const PLAIN: Capabilities = Capabilities { receives_paths: NEITHER, ..ADD_PATH };

const ORIGIN: &[u8] = &[0x40, 1, 1, 0];
const AS_PATH: &[u8] = &[0x40, 2, 10, 2, 2, 0, 0, 0xfd, 0xe9, 0xfa, 0x56, 0xea, 0];
const NEXT_HOP: &[u8] = &[0x40, 3, 4, 100, 64, 1, 1];
/// 198.18.1.0/24 with path identifier 7.
const NLRI: &[u8] = &[0, 0, 0, 7, 24, 198, 18, 1];

/// A path with these AS numbers, and any further attributes as they are on the wire.
pub fn path(next_hop: &str, as_path: &[u32], more: &[u8]) -> Attributes {
    let numbers: Vec<u8> = as_path.iter().flat_map(|asn| asn.to_be_bytes()).collect();
    let carried = [ORIGIN, &[0x40, 2, numbers.len() as u8 + 2, 2, as_path.len() as u8], &numbers, more].concat();
    Attributes {
        next_hop: next_hop.parse().unwrap(),
        link_local: None,
        local_pref: 100,
        med: None,
        originator: None,
        carried: carried.into(),
    }
}

fn receive(attributes: &[&[u8]], nlri: &[u8]) -> Result<Update, Notification> {
    Update::parse(&announce::update(&[], &attributes.concat(), nlri)[HEADER..], &ADD_PATH)
}

fn read_back(message: &[u8]) -> Update {
    Update::parse(&message[HEADER..], &PLAIN).unwrap()
}

/// What an independent implementation makes of a message, which it must accept strictly.
fn oracle(message: &[u8]) -> String {
    let mut context = BgpParsingContext::new(true, HashMap::new(), HashMap::new(), true, true, true, true);
    serde_json::to_string(&BgpMessage::parse(&mut SliceReader::new(message), &mut context).unwrap()).unwrap()
}

fn prefix(text: &str) -> IpNet {
    text.parse().unwrap()
}

#[test]
fn reads_a_route_with_its_path_identifier() {
    let update = receive(&[ORIGIN, AS_PATH, NEXT_HOP, &[0x40, 5, 4, 0, 0, 0, 150]], NLRI).unwrap();
    let [(attributes, prefixes)] = &update.announced[..] else { panic!("{update:?}") };
    assert_eq!(prefixes, &[Nlri { prefix: prefix("198.18.1.0/24"), path_id: 7 }]);
    assert_eq!(attributes.as_path().collect::<Vec<_>>(), [65_001, 4_200_000_000]);
    assert_eq!((attributes.next_hop, attributes.local_pref), (IpAddr::from([100, 64, 1, 1]), 150));
}

#[test]
fn reads_a_global_and_a_link_local_next_hop() {
    let [global, local] = ["2001:db8:f1::1", "fe80::1"].map(|text| text.parse::<std::net::Ipv6Addr>().unwrap());
    let reach = [
        &[0x80, 14, 48, 0, 2, 1, 32][..],
        &global.octets(),
        &local.octets(),
        &[0, 0, 0, 0, 1, 48, 0x20, 1, 0xd, 0xb8, 0, 1],
    ];
    let update = receive(&[&reach.concat(), ORIGIN, AS_PATH], &[]).unwrap();
    let (attributes, prefixes) = &update.announced[0];
    assert_eq!((attributes.next_hop, attributes.link_local), (global.into(), Some(local)));
    assert_eq!(prefixes[0].prefix, prefix("2001:db8:1::/48"));
}

#[test]
fn a_malformed_or_missing_attribute_withdraws_the_routes() {
    let cases: [(&[&[u8]], u8); 9] = [
        (&[&[0x40, 1, 1, 3], AS_PATH, NEXT_HOP], 1),
        (&[&[0xc0, 1, 1, 0], AS_PATH, NEXT_HOP], 1),
        (&[ORIGIN, &[0x40, 2, 6, 2, 2, 0, 0, 0, 1], NEXT_HOP], 2),
        (&[ORIGIN, &[0x40, 2, 6, 2, 1, 0, 0, 0, 0], NEXT_HOP], 2),
        (&[ORIGIN, NEXT_HOP], 2),
        (&[ORIGIN, AS_PATH], 3),
        (&[ORIGIN, AS_PATH, NEXT_HOP, &[0xc0, 8, 3, 1, 2, 3]], 8),
        (&[ORIGIN, AS_PATH, NEXT_HOP, &[0xc0, 32, 0]], 32),
        (&[ORIGIN, AS_PATH, NEXT_HOP, &[0x80, 4, 4, 0]], 4),
    ];
    for (attributes, culprit) in cases {
        let update = receive(attributes, NLRI).unwrap();
        assert_eq!((update.announced.len(), update.withdrawn.len(), update.malformed), (0, 1, Some(culprit)));
    }
}

#[test]
fn a_bad_aggregator_or_a_repeated_attribute_is_discarded_alone() {
    let clean = receive(&[ORIGIN, AS_PATH, NEXT_HOP], NLRI).unwrap();
    for extra in [&[0xc0, 7, 2, 0, 0][..], &[0x40, 6, 1, 0], &[0x40, 1, 1, 9], &[0x80, 99, 1, 5]] {
        assert_eq!(receive(&[ORIGIN, AS_PATH, NEXT_HOP, extra], NLRI).unwrap(), clean);
    }
}

#[test]
fn prefixes_that_cannot_be_read_end_the_session() {
    let unreach: &[u8] = &[0x80, 15, 3, 0, 2, 1];
    assert_eq!(receive(&[unreach], &[]).unwrap().end_of_rib, Some(Family::V6));
    assert_eq!(receive(&[unreach, unreach], &[]), Err(Fault::MalformedAttributeList.into()));
    assert_eq!(receive(&[&[0x40, 1, 9, 0]], &[]), Err(Fault::MalformedAttributeList.into()));
    assert_eq!(receive(&[&[0x80, 14, 5, 0, 2, 1, 0, 0]], &[]), Err(Fault::OptionalAttributeError.into()));
    assert_eq!(receive(&[ORIGIN], &[0, 0, 0, 1, 33, 1, 2, 3, 4, 5]), Err(Fault::InvalidNetworkField.into()));
}

#[test]
fn every_announcement_carries_no_export_and_the_marker() {
    // The second path has so many communities that they need the extended length.
    let crowded = [&[0xd0, 8, 1, 4][..], &[0xfd, 0xe9, 0, 7].repeat(65)].concat();
    for (to, next_hop, more) in
        [("198.18.1.0/24", "100.64.1.1", &[][..]), ("2001:db8:1::/48", "2001:db8:f1::1", &crowded)]
    {
        for preference in [Preference::LocalPref(250), Preference::Med(5)] {
            let seen = oracle(&announcement(prefix(to), &path(next_hop, &[65_001], more), preference, 65_000).unwrap());
            let marker = r#"{"global_admin":65000,"local_data1":21072,"local_data2":1}"#;
            assert!([to, next_hop, "4294967041", marker].iter().all(|part| seen.contains(part)), "{seen}");
        }
    }
    assert!(oracle(&withdrawal(prefix("2001:db8:1::/48"))).contains("2001:db8:1::/48"));
}

#[test]
fn an_override_repeats_the_attributes_but_for_a_reflectors() {
    let (med, community, originator, unknown) =
        (&[0x80, 4, 4, 0, 0, 0, 9], &[0xc0, 8, 4, 0xfd, 0xe9, 0, 7], &[0x80, 9, 4, 1, 1, 1, 1], &[0xc0, 99, 2, 5, 6]);
    let learned = receive(&[ORIGIN, AS_PATH, NEXT_HOP, med, community, originator, unknown], NLRI).unwrap();
    let sent =
        announcement(prefix("198.18.1.0/24"), &learned.announced[0].0, Preference::LocalPref(250), 65_000).unwrap();
    let expected: [&[u8]; 8] = [
        ORIGIN,
        AS_PATH,
        NEXT_HOP,
        med,
        &[0x40, 5, 4, 0, 0, 0, 250],
        &[0xc0, 8, 8, 0xfd, 0xe9, 0, 7, 0xff, 0xff, 0xff, 1],
        &[0xc0, 32, 12, 0, 0, 0xfd, 0xe8, 0, 0, 0x52, 0x50, 0, 0, 0, 1],
        &[0xe0, 99, 2, 5, 6],
    ];
    assert_eq!(sent, announce::update(&[], &expected.concat(), &NLRI[4..]));
}

#[test]
fn a_path_too_large_for_its_tags_is_not_announced() {
    let huge = [&[0xd0, 99, 0x0f, 0xc0][..], &[0; 0xfc0]].concat();
    assert_eq!(
        announcement(prefix("198.18.1.0/24"), &path("100.64.1.1", &[1], &huge), Preference::LocalPref(250), 1),
        None
    );
}

#[test]
fn our_open_offers_a_4_byte_as_and_add_path_but_never_graceful_restart() {
    let open = Open {
        asn: 4_200_000_000,
        hold_time: Duration::from_secs(9),
        identifier: [1, 2, 3, 4].into(),
        capabilities: EXTENDED,
    };
    let seen = oracle(&open.encode());
    assert!(
        ["23456", "4200000000", "AddPath", "RouteRefresh", "Ipv6Unicast"].iter().all(|part| seen.contains(part)),
        "{seen}"
    );
    assert!(seen.contains("ExtendedMessage"), "{seen}");
    assert!(seen.contains(r#"{"address_type":"Ipv4Unicast","next_hop_afi":"IPv6"}"#), "{seen}");
    assert!(!seen.contains("GracefulRestart"));
    assert_eq!(Open::parse(&open.encode()[HEADER..]), Ok(open));
}

proptest! {
    #![proptest_config(crate::base::testing::seeded(2_000))]

    #[test]
    fn whatever_is_accepted_can_be_announced_soundly(edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4)) {
        let attributes = [ORIGIN, AS_PATH, NEXT_HOP, &[0xc0, 8, 4, 0, 1, 0, 7], &[0xc0, 99, 2, 5, 6]].concat();
        let mut body = announce::update(NLRI, &attributes, NLRI).split_off(HEADER);
        for (place, byte) in edits {*place.get_mut(&mut body) = byte;}
        let _ = Open::parse(&body);
        for (attributes, prefixes) in Update::parse(&body, &ADD_PATH).map(|update| update.announced).unwrap_or_default() {
            let again = read_back(&announcement(prefixes[0].prefix, &attributes, Preference::LocalPref(250), 65_000).unwrap());
            prop_assert!(again.announced[0].0.has_large_community(marker(65_000)));
            prop_assert!(again.announced[0].0.as_path().eq(attributes.as_path()));
        }
    }
}

#[test]
fn the_longest_path_that_the_engine_steers_to_fits_in_a_message() {
    let padded = |length: u16| {
        let unknown = [&[0xd0, 99][..], &length.to_be_bytes(), &vec![0; length.into()]].concat();
        path("2001:db8::1", &[65_001], &unknown)
    };
    let longest = (3_900..4_096).rev().map(padded).find(Attributes::fits_in_override).unwrap();
    let subject = announce::Subject { prefix: prefix("2001:db8::1/128"), path_id: Some(1) };
    let message = announcement(subject, &longest, Preference::Med(0), 65_000).unwrap();
    assert!(message.len() > MAX_MESSAGE - 8, "{}", message.len());
}

/// MP_REACH_NLRI for 198.18.1.0/24.
fn ipv4_reach(next_hop: &[u8]) -> Vec<u8> {
    let value = [&[0, 1, 1, next_hop.len() as u8], next_hop, &[0], NLRI].concat();
    [&[0x80, 14, value.len() as u8][..], &value].concat()
}

#[test]
fn reads_an_ipv4_route_with_each_form_of_ipv6_next_hop() {
    let cases: [(&[&str], &str); 5] = [
        (&["2001:db8:f1::1"], "2001:db8:f1::1"),
        (&["2001:db8:f1::1", "fe80::1"], "2001:db8:f1::1"),
        (&["::", "fe80::1"], "fe80::1"),
        (&["fe80::1"], "fe80::1"),
        (&["::ffff:100.64.1.1"], "100.64.1.1"),
    ];
    for (sent, expected) in cases {
        let octets: Vec<u8> = sent.iter().flat_map(|hop| hop.parse::<std::net::Ipv6Addr>().unwrap().octets()).collect();
        let update = receive(&[&ipv4_reach(&octets), ORIGIN, AS_PATH], &[]).unwrap();
        let (attributes, prefixes) = &update.announced[0];
        assert_eq!(attributes.next_hop.to_string(), expected);
        assert_eq!(prefixes, &[Nlri { prefix: prefix("198.18.1.0/24"), path_id: 7 }]);
    }
}

#[test]
fn a_next_hop_that_cannot_be_read_withdraws_only_its_routes() {
    for length in [0, 5, 12, 24, 48] {
        let update = receive(&[&ipv4_reach(&vec![1; length]), ORIGIN, AS_PATH], &[]).unwrap();
        assert_eq!((update.announced.len(), update.withdrawn.len(), update.malformed), (0, 1, Some(3)));
    }
}

#[test]
fn an_ipv6_next_hop_for_ipv4_is_sent_only_where_it_was_agreed() {
    let path = path("2001:db8:f2::1", &[65_002], &[]).into();
    let route = Some(SteeredPath { link: LinkId(1), path, preference: Preference::LocalPref(250) });
    let change = RouteChange { prefix: prefix("198.18.1.0/24"), path_id: None, route };
    let seen = oracle(&encode_change(&change, 65_000, &EXTENDED));
    let parts = ["MpReach", "Ipv4Unicast", "2001:db8:f2::1", "198.18.1.0/24", "4294967041"];
    assert!(parts.iter().all(|part| seen.contains(part)), "{seen}");
    assert_eq!(encode_change(&change, 65_000, &ADD_PATH), withdrawal(change.prefix));
}

#[test]
fn only_an_agreed_extended_message_is_taken_and_never_as_an_open() {
    let body = vec![0; 65_535 - HEADER];
    let update = frame(Kind::Update, &body);
    assert_eq!(unframe(&mut &update[..], &EXTENDED), Ok(Some((Kind::Update, &body[..]))));
    let too_long = Err(Fault::BadMessageLength.with(&[0xff, 0xff]));
    assert_eq!(unframe(&mut &update[..], &ADD_PATH), too_long);
    assert_eq!(unframe(&mut &frame(Kind::Open, &body)[..], &EXTENDED), too_long);
}

/// The body of an OPEN whose capabilities end in `last`, and are too long for a one-byte length.
pub fn extended_open(last: &[u8]) -> Vec<u8> {
    let unknown = [&[200, 250][..], &[0; 250]].concat();
    let list = [&unknown[..], &[65, 4, 0, 0, 0xfd, 0xe8], last].concat();
    let parameter = [&[2][..], &(list.len() as u16).to_be_bytes(), &list].concat();
    [&[4, 0xfd, 0xe8, 0, 9, 1, 1, 1, 1, 255, 255][..], &(parameter.len() as u16).to_be_bytes(), &parameter].concat()
}

#[test]
fn reads_extended_open_parameters() {
    let for_vpn_then_unicast = [5, 12, 0, 1, 0, 128, 0, 2, 0, 1, 0, 1, 0, 2];
    let open = Open::parse(&extended_open(&for_vpn_then_unicast)).unwrap();
    assert_eq!((open.asn, open.capabilities.extended_next_hop), (65_000, true));
    let for_vpn_only = [5, 6, 0, 1, 0, 128, 0, 2];
    assert!(!Open::parse(&extended_open(&for_vpn_only)).unwrap().capabilities.extended_next_hop);
}
