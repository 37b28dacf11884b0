//! Safety rules 12 and 13: traffic and paths that are not ours to use.

use super::*;
use crate::engine::routes::site::{MAIN_TABLE, Route, Table, Target, Tunnel};
use crate::engine::steering::Unusable;

fn community(asn: u16, value: u16) -> Vec<u8> {
    [&[0xc0, 8, 4][..], &asn.to_be_bytes(), &value.to_be_bytes()].concat()
}

#[test]
fn a_marked_path_is_no_candidate_and_loses_its_override_at_once() {
    let by_b = |more: &[u8]| path(VIA_B, &[65_002, 65_002], more);
    let marked = [
        (by_b(&community(65_535, 0)), "graceful-shutdown"),
        (by_b(&community(65_535, 666)), "blackhole"),
        (by_b(&community(65_535, 6)), "llgr-stale"),
        (by_b(&[0xc0, 16, 8, 0x43, 0, 0, 0, 0, 0, 0, 2]), "rpki-invalid"),
        (with_local_pref(0, by_b(&[])), "low-local-pref"),
        (with_local_pref(49, by_b(&[])), "low-local-pref"),
        (by_b(&community(65_002, 9)), "community"),
        (by_b(&[0xc0, 32, 12, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0, 3]), "community"),
    ];
    for (path, word) in marked {
        let floor = if path.local_pref == 49 { "min-local-pref = 50" } else { "" };
        let mut site = steered(&format!("unusable-communities = [\"65002:9\", \"(1, 2, 3)\"]\n{floor}"));
        site.learn(PREFIX, path);
        assert_eq!(site.held(), None, "{word}");
        site.rtts[0] = DEAD;
        site.run(30);
        assert_eq!(site.held(), None, "{word}");
        assert_eq!(site.engine.view().destination(FIRST).unusable(B).map(Unusable::code), Some(word));
        assert_eq!(site.reasons(), ["better-path", "path-unusable"]);
    }
}

#[test]
fn a_valid_or_unknown_rpki_state_and_other_communities_are_no_marks() {
    let state = |state| vec![0xc0, 16, 8, 0x43, 0, 0, 0, 0, 0, 0, state];
    for more in [state(0), state(1), community(65_002, 666), community(0, 65_535)] {
        let mut site = steered("");
        site.learn(PREFIX, path(VIA_B, &[65_002, 65_002], &more));
        assert_eq!(site.next_hop().as_deref(), Some(VIA_B));
    }
}

#[test]
fn traffic_leaves_a_path_that_is_shutting_down_even_if_the_router_stays() {
    let mut site = Site::new("", "");
    site.rtts = [30, 80, 90];
    site.learn_both(PREFIX);
    site.run(20);
    site.learn(PREFIX, path(VIA_A, &[65_001], &community(65_535, 0)));
    site.run(5);
    assert_eq!((site.next_hop().as_deref(), site.reasons()), (Some(VIA_B), vec!["path-unusable"]));
}

#[test]
fn a_prefix_whose_best_path_asks_for_a_black_hole_is_not_led_around_it() {
    let mut site = steered("");
    site.learn(PREFIX, path(VIA_A, &[65_001], &community(65_535, 666)));
    site.run(20);
    assert_eq!((site.held(), site.obstacle()), (None, Some("unusable")));
}

#[test]
fn a_prefix_that_the_site_originates_is_left_alone_whatever_else_offers_it() {
    for own in [PREFIX, "198.18.0.0/16"] {
        let mut site = Site::new("more-specifics = true", "");
        site.learn(own, with_local_pref(150, path(VIA_A, &[65_001, 65_000], &[])));
        site.learn_both("0.0.0.0/0");
        site.learn(own, Attributes::local("203.0.113.1".parse().unwrap(), 100));
        site.run(20);
        assert_eq!((site.updates.len(), site.obstacle()), (0, Some("own-prefix")));
    }
}

#[test]
fn a_more_specific_goes_when_the_operator_adds_a_route_beneath_it() {
    let mut site = Site::new("more-specifics = true", "");
    site.learn_both("0.0.0.0/0");
    site.run(20);
    assert!(site.held().is_some());
    let mut main = Table::default();
    let to_vpn = Route { is_routers: false, metric: 0, is_selective: false, target: Target::Elsewhere(None) };
    main.insert("198.18.0.0/16".parse().unwrap(), to_vpn);
    site.set_routing(SiteRouting { tables: [(MAIN_TABLE, main)].into(), ..SiteRouting::default() });
    assert_eq!((site.held(), site.obstacle()), (None, Some("operator-policy")));
}

#[test]
fn a_tunnel_is_never_routed_into_itself_unless_its_far_end_has_a_route_of_its_own() {
    for (route_length, is_steered) in [(24, false), (32, true)] {
        let mut site = Site::new("", "");
        let tunnel =
            Tunnel { far_end: "198.18.1.200".parse().unwrap(), route_length, barred: [B].into_iter().collect() };
        site.set_routing(SiteRouting { tunnels: vec![tunnel], ..SiteRouting::default() });
        site.learn_both(PREFIX);
        site.run(20);
        assert_eq!(site.held().is_some(), is_steered);
    }
}

#[test]
fn one_edges_copy_of_the_others_path_is_no_foreign_exit() {
    let second = RouterId(1);
    let mut site = Site::new("", "[[bgp.router]]\naddress = \"203.0.113.9\"");
    site.event(second, RouterEvent::Identified([9, 9, 9, 9].into()));
    site.connect(second, ADD_PATH);
    site.learn(PREFIX, path(VIA_A, &[65_001], &[]));
    site.learn_from(second, PREFIX, path(VIA_B, &[65_002], &[]));
    let mut copy = path("10.0.5.2", &[65_002], &[]);
    copy.originator = Some([9, 9, 9, 9].into());
    site.learn(PREFIX, copy.clone());
    site.run(20);
    assert_eq!(site.next_hop().as_deref(), Some(VIA_B));
    copy.originator = Some([8, 8, 8, 8].into());
    site.learn(PREFIX, copy);
    assert_eq!((site.held(), site.obstacle()), (None, Some("foreign-exit")));
}

#[test]
fn an_override_that_the_router_turns_into_a_dead_route_is_held_down_and_not_taken_for_the_operators() {
    let mut site = Site::new("more-specifics = true", "");
    site.watch(|steered| if steered.is_some() { Forwarding::Discarded } else { by(A) }, "203.0.113.1");
    site.learn_both("0.0.0.0/0");
    for _ in 0..600 {
        if site.held().is_none() {
            site.run_for(Duration::from_millis(50));
        }
    }
    let mut main = Table::default();
    let dead = Route { metric: 32, is_selective: false, target: Target::Elsewhere(None), is_routers: true };
    main.insert(PREFIX.parse().unwrap(), dead);
    site.set_routing(SiteRouting { tables: [(MAIN_TABLE, main)].into(), ..SiteRouting::default() });
    site.run(1);
    assert_eq!((site.held(), site.obstacle(), site.undone().len()), (None, None, 1));
}
