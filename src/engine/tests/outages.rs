//! A provider that fails as a whole, while its link and its BGP session stay up.

use super::*;
use crate::engine::health::Direction;

const DEFAULT: &str = "0.0.0.0/0";
const SITE_SOURCE: &str = "[probe]\nsource = \"203.0.113.1\"\n";
const LAST_DESTINATION: u8 = 8;

/// Eight destinations and default routes, all by a, which is the faster. The router is on this host.
fn site(more: &str) -> Site {
    let table = |n| format!("[[destination]]\nprefix = \"198.18.{n}.0/24\"\ntargets = [\"198.18.{n}.1\"]\n");
    let mut site = Site::new("", &((2..=LAST_DESTINATION).map(table).collect::<String>() + more));
    site.rtts = [20, 25, 90];
    site.set_routing(SiteRouting { has_router: true, ..SiteRouting::default() });
    site.learn_both(DEFAULT);
    for n in 1..=LAST_DESTINATION {
        site.learn_both(&format!("198.18.{n}.0/24"));
    }
    site.run(15);
    site
}

/// No destination, but targets on link a.
fn site_with_targets() -> Site {
    let links = &MINIMAL[..MINIMAL.find("[[destination]]").unwrap()];
    let named = links.replacen("[[link]]\n", "[[link]]\ntargets = [\"198.18.1.1\", \"198.18.2.1\"]\n", 1);
    let mut site = Site::of(&format!("mode = \"enforce\"\n{named}"));
    site.rtts = [20, 25, 90];
    site.learn_both(DEFAULT);
    site
}

impl Site {
    fn direction(&self, link: LinkId) -> Option<Direction> {
        self.engine.view().outage(link, Family::V4).map(|outage| outage.direction)
    }

    fn default_route(&self) -> Option<LinkId> {
        self.steered_to(DEFAULT.parse().unwrap())
    }

    fn time_until(&mut self, condition: impl Fn(&Self) -> bool) -> Duration {
        let start = self.now;
        while !condition(self) {
            assert!(self.now - start < Duration::from_secs(200), "{:?}", self.notices);
            self.run_for(Duration::from_millis(50));
        }
        self.now - start
    }

    fn has_had_outage(&self) -> bool {
        self.notices.iter().any(|notice| matches!(notice, Notice::Outage(_)))
    }
}

#[test]
fn a_two_way_outage_moves_every_destination_and_all_other_traffic() {
    let mut site = site(SITE_SOURCE);
    assert_eq!(site.engine.view().destination(FIRST).returns_by(), Some(A));
    site.rtts[0] = DEAD;
    site.drops_inbound = Some(A);
    assert!(site.time_until(|site| site.default_route() == Some(B)) < Duration::from_secs(3));
    assert_eq!((site.direction(A), site.direction(B)), (Some(Direction::Both), None));
    assert_eq!(site.detour_routes, [DetourRoute { family: Family::V4, from: A, to: B }]);
    let all = usize::from(LAST_DESTINATION) + 1;
    assert!(site.time_until(|site| site.announced.len() == all) < Duration::from_secs(7));

    site.way_back = B;
    site.run(60);
    assert_eq!((site.announced.len(), site.engine.view().destination(FIRST).returns_by()), (all, Some(B)));
    assert_eq!([A, B].map(|link| site.engine.view().links_up().contains(link)), [false, true]);
}

#[test]
fn an_outage_in_one_direction_is_told_as_such() {
    let mut outbound = site(SITE_SOURCE);
    outbound.rtts[0] = DEAD;
    outbound.run(5);
    assert_eq!((outbound.direction(A), outbound.default_route()), (Some(Direction::Outbound), Some(B)));

    let mut inbound = site(SITE_SOURCE);
    inbound.way_back = B;
    inbound.drops_inbound = Some(A);
    inbound.run(15);
    assert_eq!((inbound.direction(A), inbound.announced.len()), (Some(Direction::Inbound), 0));
    assert_eq!(inbound.detour_routes, []);
}

#[test]
fn a_site_without_destinations_fails_over_by_its_links_targets() {
    for start in 0..10 {
        let mut site = site_with_targets();
        site.run(10 + start);
        site.rtts[0] = DEAD;
        assert!(site.time_until(|site| site.default_route() == Some(B)) < Duration::from_secs(2), "{start}");
        assert_eq!(site.detour_routes, [], "the router is another box");
    }
    let mut dead_from_the_start = site_with_targets();
    dead_from_the_start.rtts[0] = DEAD;
    dead_from_the_start.run(5);
    assert_eq!(dead_from_the_start.default_route(), Some(B));
}

#[test]
fn dead_hosts_a_fault_further_on_blips_and_a_fault_of_every_link_fail_no_provider() {
    fn third_byte(probe: &Probe) -> u8 {
        if let IpAddr::V4(target) = probe.target { target.octets()[2] } else { 0 }
    }
    let mut with_targets = site_with_targets();
    with_targets.run(5);
    with_targets.loses = |probe, _| third_byte(probe) == 1;
    with_targets.run(60);
    for _ in 0..10 {
        with_targets.rtts[0] = DEAD;
        with_targets.run_for(Duration::from_millis(400));
        with_targets.rtts[0] = 20;
        with_targets.run(3);
    }
    with_targets.rtts = [DEAD; 3];
    with_targets.run(60);
    assert!(!with_targets.has_had_outage());

    let mut site = site("");
    site.loses = |probe, _| probe.link == A && third_byte(probe) != 3;
    site.run(120);
    assert!(!site.has_had_outage() && site.announced.len() == 7, "{:?}", site.notices);
}

#[test]
fn traffic_returns_once_the_provider_has_stayed_sound_and_later_after_a_relapse() {
    let mut site = site_with_targets();
    for recovery in [30, 60] {
        site.run(5);
        site.rtts[0] = DEAD;
        site.run(10);
        site.rtts[0] = 20;
        let took = site.time_until(|site| site.default_route().is_none()).as_secs();
        assert!((recovery..recovery + 13).contains(&took), "{took}");
    }
}

#[test]
fn the_detour_ends_at_once_with_its_path_and_never_leads_to_a_provider_that_fails() {
    let mut site = site_with_targets();
    site.run(5);
    site.rtts[0] = DEAD;
    site.run(5);
    site.unlearn(DEFAULT, VIA_B);
    assert_eq!(site.default_route(), None);
    site.learn_both(DEFAULT);
    assert_eq!(site.default_route(), Some(B));

    site.rtts = [20, DEAD, 90];
    assert!(site.time_until(|site| site.default_route().is_none()) < Duration::from_secs(8));
    assert_eq!(site.direction(A), None);
}

#[test]
fn an_emptied_link_is_left_like_a_failed_one_but_nothing_moves_in_observe_mode() {
    let mut site = site("");
    site.give(Event::Evacuated([A].into_iter().collect()));
    assert_eq!((site.default_route(), site.detour_routes.len()), (Some(B), 1));
    site.reload(|text| text.replace("enforce", "observe"));
    assert_eq!((site.default_route(), site.detour_routes.len()), (None, 0));
}

#[test]
fn a_sound_site_that_probes_from_its_links_addresses_sends_nothing_more() {
    let mut site = site("");
    let before = site.probes.len() as u64 - site.engine.view().probe_counters().sent;
    site.run(60);
    assert_eq!(site.probes.len() as u64 - site.engine.view().probe_counters().sent, before);
}

#[test]
fn a_detour_is_not_taken_for_the_routers_own_choice_and_status_names_its_link() {
    let mut site = site("");
    site.give(Event::Evacuated([A].into_iter().collect()));
    site.kernel = |_| by(B);
    site.run(10);
    let destination = site.engine.view().destination(FIRST);
    assert_eq!((destination.bgp_best(), destination.carrying_link()), (Some(A), Some(B)));
}
