//! Safety rule 11: every move is checked, and a bad one is undone.

use super::*;

const LAN: &str = "203.0.113.1";

/// A site whose kernel is asked, with an address on its LAN. BGP prefers a, and b is faster.
fn checked(kernel: Kernel) -> Site {
    let mut site = Site::new("", "");
    site.watch(kernel, LAN);
    site.learn_both(PREFIX);
    site
}

/// Runs until a move is undone, and gives the cause and how long the override had stood.
fn until_undone(site: &mut Site) -> (Failure, Duration) {
    let before = site.undone().len();
    let start = site.now;
    while site.undone().len() == before {
        assert!(site.now - start < Duration::from_secs(4_000), "nothing was undone");
        site.run_for(Duration::from_millis(50));
    }
    assert_eq!(site.held(), None);
    let [announced, withdrawn] = *site.updates.last_chunk().unwrap();
    (site.undone()[before].0, withdrawn - announced)
}

#[test]
fn a_move_that_works_stays_and_costs_few_probes() {
    let mut site = checked(follows_overrides);
    site.run(600);
    assert_eq!((site.next_hop().as_deref(), site.updates.len()), (Some(VIA_B), 1));
    assert!(site.engine.view().destination(FIRST).is_installed());
    assert!((10..40).contains(&site.checks), "{}", site.checks);
}

#[test]
fn an_override_that_the_router_does_not_install_is_withdrawn() {
    let mut site = checked(|_| by(A));
    let (failure, stood) = until_undone(&mut site);
    assert_eq!(failure, Failure::Outranked);
    assert!((3.0..4.0).contains(&stood.as_secs_f64()), "{stood:?}");
    assert_eq!(site.reasons(), ["better-path", "move-undone"]);
}

#[test]
fn an_override_that_discards_or_diverts_traffic_is_withdrawn_at_once() {
    let discards: Kernel = |steered| steered.map_or(by(A), |_| Forwarding::Discarded);
    let diverts: Kernel = |steered| steered.map_or(by(A), |_| Forwarding::Elsewhere(None));
    for (kernel, expected) in [(discards, Failure::Discarded), (diverts, Failure::Diverted)] {
        let (failure, stood) = until_undone(&mut checked(kernel));
        assert_eq!(failure, expected);
        assert!(stood < Duration::from_millis(500), "{stood:?}");
    }
}

#[test]
fn the_hold_doubles_up_to_an_hour_and_a_reload_ends_it() {
    let mut site = checked(|_| by(A));
    for _ in 0..9 {
        until_undone(&mut site);
    }
    let holds: Vec<u64> = site.undone().iter().map(|(_, hold)| hold.as_secs()).collect();
    assert_eq!(holds, [30, 60, 120, 240, 480, 960, 1_920, 3_600, 3_600]);
    site.kernel = follows_overrides;
    site.run(60);
    assert_eq!(site.held(), None);
    site.reload(|text| text);
    site.run(20);
    assert_eq!(site.next_hop().as_deref(), Some(VIA_B));
}

#[test]
fn a_hold_ends_when_the_path_that_it_fell_back_on_dies() {
    let mut site = checked(|_| by(A));
    until_undone(&mut site);
    site.kernel = follows_overrides;
    site.rtts[0] = DEAD;
    site.run(5);
    assert_eq!(site.next_hop().as_deref(), Some(VIA_B));
}

#[test]
fn a_move_that_cuts_off_the_sites_own_addresses_is_undone_though_the_kernel_cannot_be_asked() {
    let mut site = checked(|_| Forwarding::Unknown);
    site.drops = |source, link| source.is_some() && link == B;
    let (failure, stood) = until_undone(&mut site);
    assert_eq!(failure, Failure::NoAnswer { source: LAN.parse().ok() });
    assert!(stood < Duration::from_millis(1_200), "{stood:?}");
}

#[test]
fn a_source_that_was_not_answered_before_the_move_undoes_nothing() {
    let mut site = checked(|_| Forwarding::Unknown);
    site.drops = |_, _| true;
    site.run(300);
    assert_eq!((site.next_hop().as_deref(), site.undone().len()), (Some(VIA_B), 0));
}

#[test]
fn silence_on_the_link_itself_is_left_to_the_failure_detector() {
    let mut site = checked(follows_overrides);
    while site.held().is_none() {
        assert!(site.now.elapsed() < Duration::from_secs(60));
        site.run_for(Duration::from_millis(20));
    }
    site.rtts[1] = DEAD;
    site.run(10);
    assert_eq!(site.reasons(), ["better-path", "path-down"]);
    assert_eq!(site.undone(), []);
}

#[test]
fn a_failover_that_fails_its_check_is_undone_only_once_there_is_a_way_back() {
    let mut site = checked(follows_overrides);
    site.rtts = [30, 80, 90];
    site.drops = |source, link| source.is_some() && link == B;
    site.run(30);
    site.rtts[0] = DEAD;
    site.run(30);
    assert_eq!(site.next_hop().as_deref(), Some(VIA_B));
    // Too slow to be chosen for its own sake.
    site.rtts[0] = 85;
    assert!(matches!(until_undone(&mut site).0, Failure::NoAnswer { .. }));
}

#[test]
fn the_kernels_word_counts_over_the_attributes() {
    let mut site = checked(|_| by(B));
    site.run(30);
    assert_eq!((site.engine.view().destination(FIRST).forwarding_link(), site.updates.len()), (Some(B), 0));
    site.rtts[1] = DEAD;
    until_undone(&mut site);
    assert_eq!(site.engine.view().destination(FIRST).forwarding_link(), Some(B));
}

#[test]
fn nothing_is_announced_for_traffic_that_the_kernel_sends_elsewhere() {
    let mut site = checked(|_| Forwarding::Elsewhere(None));
    site.run(30);
    assert_eq!((site.updates.len(), site.obstacle()), (0, Some("routed-elsewhere")));
    assert_eq!(site.reasons(), [""; 0]);
    assert_eq!(site.engine.view().destination(FIRST).forwarding_link(), None);
    site.kernel = follows_overrides;
    site.run(10);
    assert_eq!(site.next_hop().as_deref(), Some(VIA_B));
}

#[test]
fn a_tunnel_of_unknown_far_end_that_dies_of_a_move_is_held_down() {
    let mut site = checked(follows_overrides);
    site.set_routing(SiteRouting { opaque_tunnels: [B].into_iter().collect(), ..SiteRouting::default() });
    while site.held().is_none() {
        assert!(site.now.elapsed() < Duration::from_secs(60));
        site.run_for(Duration::from_millis(20));
    }
    site.rtts[1] = DEAD;
    assert_eq!(until_undone(&mut site).0, Failure::TunnelLoop);
}

#[test]
fn no_move_is_reported_while_the_kernel_sends_the_traffic_elsewhere() {
    let mut site = Site::new("", "");
    site.run(20);
    site.watch(|_| Forwarding::Elsewhere(None), "203.0.113.1");
    site.learn_both(PREFIX);
    site.run(5);
    assert_eq!((site.reasons().len(), site.obstacle()), (0, Some("routed-elsewhere")));
}

#[test]
fn a_move_that_has_stood_outlasts_one_bad_round_but_not_a_lasting_fault() {
    let mut site = checked(follows_overrides);
    site.run(30);
    site.drops = |_, link| link == B;
    let before = site.checks;
    while site.checks == before {
        assert!(site.now.elapsed() < Duration::from_secs(200));
        site.run_for(Duration::from_millis(20));
    }
    site.run_for(Duration::from_millis(800));
    site.drops = |_, _| false;
    site.run(30);
    assert_eq!((site.next_hop().as_deref(), site.undone().len()), (Some(VIA_B), 0));
    site.drops = |_, link| link == B;
    assert!(matches!(until_undone(&mut site).0, Failure::NoAnswer { .. }));
}
