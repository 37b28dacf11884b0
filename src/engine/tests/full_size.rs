//! A move for a gain needs a path that carries full-size packets.

use super::*;
use crate::config::TargetMethod;

const REFUSED: Failure = Failure::MtuBlackHole { was_moved: false };

fn hole_on(hole: LinkId, link: LinkId) -> Passage {
    if link == hole { Passage::Dropped } else { Passage::Carried }
}

/// BGP prefers a, and b is faster.
fn site(passage: fn(&CheckProbe, LinkId, u16) -> Passage) -> Site {
    site_with("", passage)
}

fn site_with(more: &str, passage: fn(&CheckProbe, LinkId, u16) -> Passage) -> Site {
    let mut site = Site::new("", more);
    site.passage = passage;
    site.watch(follows_overrides, "203.0.113.1");
    site.learn_both(PREFIX);
    site
}

fn assert_steered_once(site: &Site) {
    assert_eq!((site.next_hop().as_deref(), site.updates.len()), (Some(VIA_B), 1));
    assert_eq!(site.reasons(), ["better-path"]);
}

#[test]
fn a_sound_path_costs_one_large_probe_before_the_move_and_one_every_twenty_seconds() {
    let mut site = site(|_, _, _| Passage::Carried);
    site.run(210);
    assert_steered_once(&site);
    assert_eq!(site.large_checks, [(B, 1_500); 11]);
}

#[test]
fn no_move_to_a_black_hole_is_made_or_reported_and_it_is_tried_ever_more_rarely() {
    let mut site = site(|_, link, _| hole_on(B, link));
    site.run(200);
    assert_eq!((site.updates.len(), site.reasons().len()), (0, 0));
    assert_eq!(site.undone(), [30, 60, 120].map(|seconds| (REFUSED, Duration::from_secs(seconds))));
    site.passage = |_, _, _| Passage::Carried;
    site.run(120);
    assert_steered_once(&site);
}

#[test]
fn a_path_that_says_too_big_is_no_black_hole_unless_it_drops_what_it_announced() {
    let mut honest =
        site(|_, link, length| if link == B && length > 1_400 { Passage::TooBig(1_400) } else { Passage::Carried });
    honest.run(15);
    assert_steered_once(&honest);
    assert_eq!(honest.large_checks, [(B, 1_500), (B, 1_400)]);

    let mut holed = site(|_, link, length| if length > 1_400 { Passage::TooBig(1_400) } else { hole_on(B, link) });
    holed.run(15);
    assert_eq!((holed.updates.len(), holed.undone().len()), (0, 1));
}

#[test]
fn ever_smaller_mtus_do_not_keep_a_round_going() {
    let mut site = site(|_, _, length| Passage::TooBig(length - 1));
    site.run(15);
    assert_steered_once(&site);
    assert!(site.large_checks.len() < 50, "{}", site.large_checks.len());
}

#[test]
fn a_target_that_drops_large_probes_on_every_link_is_no_evidence() {
    let mut site = site(|_, _, _| Passage::Dropped);
    site.run(300);
    assert_steered_once(&site);
    assert_eq!(site.undone(), []);
    // Two rounds of two methods: before the move, and once after it.
    assert_eq!(site.large_checks.len(), 4 * 13);
}

#[test]
fn a_target_that_answers_no_echo_is_checked_by_its_own_method() {
    let mut site =
        site(|probe, link, _| if probe.method == TargetMethod::Echo { Passage::Dropped } else { hole_on(B, link) });
    site.run(15);
    assert_eq!((site.updates.len(), site.undone().len()), (0, 1));
}

#[test]
fn a_failover_takes_a_black_hole_over_a_dead_path_without_a_check() {
    let mut site = site(|_, link, _| hole_on(B, link));
    site.run(15);
    let checked = site.large_checks.len();
    site.rtts[0] = DEAD;
    site.run(5);
    assert_eq!((site.next_hop().as_deref(), site.reasons()), (Some(VIA_B), vec!["path-down"]));
    site.run(60);
    assert_eq!((site.next_hop().as_deref(), site.large_checks.len()), (Some(VIA_B), checked));
}

#[test]
fn a_pin_or_a_drain_overrules_the_hold() {
    let pin = Event::Pins([(PREFIX.parse().unwrap(), B)].into());
    for order in [pin, Event::Drained([A].into_iter().collect())] {
        let mut site = site(|_, link, _| hole_on(B, link));
        site.run(10);
        site.give(order);
        site.run(12);
        assert_eq!(site.next_hop().as_deref(), Some(VIA_B));
        site.run(100);
        assert_eq!((site.updates.len(), site.undone().len()), (1, 1));
    }
}

#[test]
fn a_hole_that_appears_after_the_move_undoes_it() {
    let mut site = site(|_, _, _| Passage::Carried);
    site.run(30);
    site.passage = |_, link, _| hole_on(B, link);
    site.run(22);
    assert_eq!((site.held(), site.reasons()), (None, vec!["better-path", "move-undone"]));
    assert_eq!(site.undone()[0].0, Failure::MtuBlackHole { was_moved: true });
}

#[test]
fn traffic_does_not_return_to_bgps_choice_through_a_hole_unless_its_own_route_goes() {
    let mut site = site(|_, link, _| hole_on(A, link));
    site.run(30);
    site.rtts = [10, 200, 90];
    site.run(200);
    assert_steered_once(&site);
    assert!(site.undone().len() >= 2 && site.undone().iter().all(|(failure, _)| *failure == REFUSED));
    assert!(site.engine.view().destination(FIRST).hold(A).is_some());
    site.unlearn(PREFIX, VIA_B);
    assert_eq!((site.held(), site.engine.view().destination(FIRST).measured().wanted()), (None, Some(A)));
}

#[test]
fn a_refused_move_leaves_steered_traffic_where_it_is() {
    let third = "[[link]]\nname = \"c\"\ninterface = \"wan-c\"\ngateway = \"100.64.3.1\"\n";
    let mut site = site_with(third, |_, link, _| hole_on(LinkId(2), link));
    site.learn(PREFIX, path("100.64.3.1", &[65_003; 3], &[]));
    site.rtts = [140, 80, 145];
    site.run(30);
    // Were the traffic handed back to BGP, it would stay on a.
    site.rtts = [80, 80, 10];
    site.run(100);
    assert_steered_once(&site);
    assert_eq!(site.undone()[0].0, REFUSED);
}

#[test]
fn a_class_is_not_marked_for_a_black_hole() {
    let class = "classes = [\"voice\"]\n[[class]]\nname = \"voice\"\ndscp = \"EF\"\n";
    let mut site = site_with(class, |_, link, _| hole_on(B, link));
    site.run(25);
    assert_eq!((site.class_routes.len(), site.reasons().len(), site.undone().len()), (0, 0, 2));
}

#[test]
fn a_mass_move_waits_for_room_under_the_cap_and_none_of_it_goes_unchecked() {
    let destination = |n| format!("[[destination]]\nprefix = \"198.18.{n}.0/24\"\ntargets = \"198.18.{n}.1\"\n");
    let more = (2..=30).map(destination).collect::<String>() + "[probe]\nmax-rate = 160\n";
    let mut site = site_with(&more, |_, link, _| hole_on(B, link));
    for n in 2..=30 {
        site.learn_both(&format!("198.18.{n}.0/24"));
    }
    site.run(35);
    assert_eq!((site.updates.len(), site.undone().len()), (0, 30));
}
