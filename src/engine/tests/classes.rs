//! Classes, under the same safety rules as overrides.

use std::net::Ipv4Addr;

use super::*;
use crate::base::units::Share;
use crate::config::Dscp;

/// The rest of the traffic is content with link a, while voice wants the best.
const VOICE: &str = "policy = \"easy\"\nclasses = [\"voice\"]\n[policy.easy]\nswitch = \"choose-good\"\n\
                     [[class]]\nname = \"voice\"\ndscp = \"EF\"\n";

fn steered(bgp: &str, more: &str) -> Site {
    let mut site = Site::new(bgp, more);
    site.learn_both(PREFIX);
    site.run(30);
    site
}

impl Site {
    fn marks(&self) -> Vec<String> {
        let text = |route: &ClassRoute| {
            let [first, last] =
                [route.addresses.start(), route.addresses.end()].map(|at| Ipv4Addr::from_bits(*at as u32));
            format!("{} {first}-{last} {}", route.dscp.0, self.engine.view().config().link_name(route.link))
        };
        self.class_routes.iter().map(text).collect()
    }

    fn load(&mut self, text: &str) {
        self.give(Event::Reload(Arc::new(parse(text).unwrap())));
    }
}

#[test]
fn a_class_is_marked_only_while_it_wants_another_link_than_the_rest() {
    let mut site = steered("", VOICE);
    assert_eq!((site.marks(), site.next_hop()), (vec!["46 198.18.1.0-198.18.1.255 b".to_owned()], None));
    site.rtts[0] = 400;
    site.run(40);
    assert_eq!((site.marks().len(), site.next_hop().as_deref()), (0, Some(VIA_B)));
    // The class goes back to BGP's link, which now takes a mark.
    site.rtts[0] = 5;
    site.run(120);
    assert_eq!(
        (site.marks(), site.next_hop().as_deref()),
        (vec!["46 198.18.1.0-198.18.1.255 a".to_owned()], Some(VIA_B))
    );
}

#[test]
fn a_mark_goes_at_once_with_the_route_the_session_or_the_operators_consent() {
    let faults: [fn(&mut Site); 4] = [
        |site| site.unlearn(PREFIX, VIA_B),
        |site| site.disconnect(ROUTER),
        |site| site.learn(PREFIX, with_local_pref(400, path(VIA_A, &[65_001], &[]))),
        |site| site.load(&format!("{MINIMAL}{VOICE}")),
    ];
    for fault in faults {
        let mut site = steered("", VOICE);
        assert!(site.class_routes.len() == 1);
        fault(&mut site);
        assert!(site.class_routes.is_empty());
    }
}

#[test]
fn without_evidence_a_class_follows_the_rest() {
    let mut site = steered("", VOICE);
    site.rtts = [DEAD; 3];
    site.run(10);
    assert_eq!(site.marks(), [""; 0]);
}

#[test]
fn a_mark_leaves_out_the_routes_inside_its_prefix_and_is_refused_if_they_are_too_many() {
    let mut site = steered("", VOICE);
    site.learn("198.18.1.64/26", path(VIA_A, &[65_001], &[]));
    site.run(1);
    assert_eq!(site.marks(), ["46 198.18.1.0-198.18.1.63 b", "46 198.18.1.128-198.18.1.255 b"]);
    for host in 0..=255 {
        site.learn(&format!("198.18.1.{host}/32"), path(VIA_A, &[65_001], &[]));
    }
    site.run(1);
    assert_eq!(
        (site.marks().len(), site.engine.view().destination(DestinationId(1)).obstacle()),
        (0, Some(Obstacle::TooManyInside))
    );
}

#[test]
fn marks_count_against_the_cap_on_overrides_and_follow_a_pin() {
    let site = steered("max-overrides = 0", VOICE);
    assert_eq!(
        (site.marks().len(), site.engine.view().destination(DestinationId(1)).obstacle()),
        (0, Some(Obstacle::OverrideCap))
    );
    let mut site = steered("", VOICE);
    site.give(Event::Pins([(PREFIX.parse().unwrap(), LinkId(0))].into()));
    site.run(1);
    assert_eq!(site.marks(), [""; 0]);
}

#[test]
fn a_reload_keeps_a_classs_decision_and_drops_that_of_a_class_that_is_gone() {
    let mut site = steered("", VOICE);
    site.load(&format!("mode = \"enforce\"\n{MINIMAL}{}", VOICE.replace("voice", "speech")));
    assert_eq!(site.marks().len(), 1);
    site.load(&format!("mode = \"enforce\"\n{MINIMAL}"));
    let before = site.probes.len();
    site.run(80);
    assert!(site.marks().is_empty() && site.probes.len() - before < 200, "{}", site.probes.len() - before);
}

#[test]
fn higher_classes_move_first_and_the_rest_of_the_traffic_last() {
    let classes = "classes = [\"video\", \"voice\"]\n[policy.default]\nprobes-per-slot = 80\n\
                   [[class]]\nname = \"voice\"\ndscp = \"EF\"\n[[class]]\nname = \"video\"\ndscp = \"AF41\"\n";
    let site = steered("", classes);
    let moves = site.notices.iter().filter_map(|output| match output {
        Notice::Moved(moved, _) => {
            Some((site.engine.view().destination(moved.destination).class_name(), moved.at.elapsed().as_secs() / 4))
        }
        _ => None,
    });
    let (order, windows): (Vec<_>, Vec<_>) = moves.unzip();
    assert_eq!(order, [Some("voice"), Some("video"), None]);
    assert!((0..3).all(|turn| (turn as u64..=turn as u64 + 1).contains(&windows[turn])), "{windows:?}");
}

#[test]
fn a_peers_bounds_hold_for_its_class_until_its_session_ends() {
    let text = format!("peer = \"branch\"\n{VOICE}policy = \"easy\"\n[[peer]]\nname = \"branch\"\n");
    let mut site = steered("", &text);
    assert_eq!((site.marks().len(), site.engine.view().toward("branch").count()), (0, 2));
    let level = Level {
        dscp: Dscp(46),
        max_one_way_delay: Some(Duration::from_millis(25)),
        max_loss: Share(1.0),
        max_jitter: None,
    };
    site.give(Event::PeerLevels { peer: "branch".into(), levels: vec![level] });
    site.run(10);
    assert_eq!((site.marks().len(), site.next_hop()), (1, None));
    site.give(Event::PeerLost { peer: "branch".into() });
    assert_eq!(site.engine.view().destination(DestinationId(1)).measured().policy().max_one_way_delay, None);
}
