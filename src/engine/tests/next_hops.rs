//! IPv4 paths with an IPv6 next hop (RFC 8950).

use super::*;

const EXTENDED: Capabilities = Capabilities { extended_next_hop: true, ..ADD_PATH };

/// Link b is the faster one, and its path to the prefix has the first of its next hops.
fn site_with(listed: &[&str], agreed: Capabilities) -> Site {
    let next_hop = listed[0];
    let next_hops = format!("gateway = \"{VIA_B}\"\nnext-hop = {listed:?}");
    let config = MINIMAL.replace(&format!("gateway = \"{VIA_B}\""), &next_hops);
    let mut site = Site::of(&format!("mode = \"enforce\"\n{config}"));
    site.disconnect(ROUTER);
    site.connect(ROUTER, agreed);
    site.learn(PREFIX, path(VIA_A, &[65_001], &[]));
    let announced = vec![(path(next_hop, &[65_002, 65_002], &[]), vec![nlri(PREFIX, VIA_B)])];
    site.event(ROUTER, RouterEvent::Update(Update { announced, ..Update::default() }));
    site.run(30);
    site
}

fn obstacle(site: &Site) -> Option<&'static str> {
    site.engine.view().destination(FIRST).assessment().obstacle.map(Obstacle::code)
}

#[test]
fn an_override_repeats_the_ipv6_next_hop() {
    let site = site_with(&["2001:db8:f2::1"], EXTENDED);
    assert_eq!((site.next_hop().as_deref(), obstacle(&site)), (Some("2001:db8:f2::1"), None));
}

#[test]
fn a_router_that_has_not_agreed_to_it_gets_nothing() {
    let site = site_with(&["2001:db8:f2::1"], ADD_PATH);
    assert_eq!((site.updates.len(), obstacle(&site)), (0, Some("no-extended-next-hop")));
}

#[test]
fn a_link_local_next_hop_alone_is_never_announced() {
    let site = site_with(&["fe80::1"], EXTENDED);
    assert_eq!((site.updates.len(), obstacle(&site)), (0, Some("link-local-next-hop")));
}

#[test]
fn a_stand_in_takes_the_place_of_a_link_local_next_hop() {
    let site = site_with(&["fe80::1", "100::b"], EXTENDED);
    assert_eq!((site.next_hop().as_deref(), site.updates.len()), (Some("100::b"), 1));
}
