//! Telling a frame's link.

use super::super::placing::Unseen;
use super::super::taps::{Direction, Envelope, direction};
use super::*;
use crate::config::tests::{MINIMAL, parse};
use crate::net::kernel::inspect::Neighbour;

const OTHER: [u8; 6] = [2, 0, 0, 0, 0, 3];

fn on_one_interface(ways: [Way; 2]) -> Vec<Tap> {
    [A, B].into_iter().zip(ways).map(|(link, way)| Tap { link, interface: interface_of(A), way }).collect()
}

fn envelope(is_outgoing: bool, from: [u8; 6], to: [u8; 6], vlan: Option<u16>) -> Envelope {
    let source = [203, 0, 113, 9].into();
    Envelope { interface: interface_of(A).get(), is_outgoing, ends: Some((from, to)), vlan, is_pppoe: false, source }
}

#[test]
fn links_on_one_interface_are_told_by_their_gateway_and_then_by_their_source() {
    let shared = |gateway, source: [u8; 4]| Way::Shared { gateways: vec![gateway], sources: vec![source.into()] };
    let link = |ways, to| direction(&on_one_interface(ways), &envelope(true, ROUTER, to, None));
    let apart = || [shared(GATEWAY, [203, 0, 113, 9]), shared(OTHER, [192, 0, 2, 1])];
    assert_eq!([OTHER, ROUTER].map(|to| link(apart(), to)), [Some(Direction::Outbound(B)), None]);
    let by_source = [shared(GATEWAY, [192, 0, 2, 1]), shared(GATEWAY, [203, 0, 113, 9])];
    assert_eq!(link(by_source, GATEWAY), Some(Direction::Outbound(B)));
    assert_eq!(link([shared(GATEWAY, [192, 0, 2, 1]), shared(GATEWAY, [192, 0, 2, 2])], GATEWAY), None);
    let with_exchange = || [Way::Whole, shared(GATEWAY, [192, 0, 2, 1])];
    assert_eq!(
        [OTHER, GATEWAY].map(|to| link(with_exchange(), to)),
        [A, B].map(|link| Some(Direction::Outbound(link)))
    );
}

#[test]
fn a_frame_of_a_vlan_on_top_of_a_link_is_not_that_links() {
    let taps = [Tap { link: A, interface: interface_of(A), way: Way::Whole }];
    assert_eq!(direction(&taps, &envelope(true, ROUTER, GATEWAY, Some(7))), None);
}

#[test]
fn mirrored_frames_are_told_by_mac_address_and_vlan() {
    let taps = on_one_interface([
        Way::Mirror { vlan: Some(5), gateway: Some(GATEWAY), router: None },
        Way::Mirror { vlan: Some(6), gateway: None, router: Some(ROUTER) },
    ]);
    for (from, to, vlan, expected) in [
        (ROUTER, GATEWAY, 5, Some(Direction::Outbound(A))),
        (GATEWAY, ROUTER, 5, Some(Direction::Inbound)),
        (ROUTER, OTHER, 5, None),
        (ROUTER, OTHER, 6, Some(Direction::Outbound(B))),
        (OTHER, ROUTER, 6, Some(Direction::Inbound)),
        (ROUTER, GATEWAY, 7, None),
    ] {
        assert_eq!(direction(&taps, &envelope(false, from, to, Some(vlan))), expected);
    }
}

#[test]
fn a_link_whose_interface_or_gateway_is_missing_is_named_and_the_others_are_watched() {
    let config = parse(format!("{MINIMAL}[passive]").replace("wan-a", "lo").replace("wan-b", "lo")).unwrap();
    let neighbour = Neighbour { interface: 1, address: [100, 64, 2, 1].into(), mac: GATEWAY };
    let (taps, unseen) = find_taps(&config, &[], &[neighbour]);
    let way = Way::Shared { gateways: vec![GATEWAY], sources: Vec::new() };
    assert_eq!(taps, [Tap { link: B, interface: NonZeroU32::MIN, way }]);
    assert_eq!(unseen, [(A, Unseen::UnknownGateway("lo".into()))]);

    let mirror = "[[passive.mirror]]\nlink = 'b'\ninterface = 'lo'\nvlan = 5\nrouter-mac = '02-00-00-00-00-01'";
    let (taps, unseen) = find_taps(&parse(format!("{MINIMAL}{mirror}").replace("wan-a", "absent0")).unwrap(), &[], &[]);
    let way = Way::Mirror { vlan: Some(5), gateway: None, router: Some(ROUTER) };
    assert_eq!(taps, [Tap { link: B, interface: NonZeroU32::MIN, way }]);
    assert_eq!(unseen, [(A, Unseen::NoInterface("absent0".into()))]);
}
