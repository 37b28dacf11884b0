use proptest::prelude::*;

use super::*;
use crate::base::testing::seeded;
use crate::tools::plan::network::failure::{Failure, survey};
use crate::tools::plan::network::samples::{Bgp, case, edge, looping, random, site};

fn routed(case: &Case) -> Routing<'_> {
    Routing::new(case, &case.graph.weights())
}

fn loads<const N: usize>(case: &Case, labels: [&str; N]) -> [Rate; N] {
    labels.map(|label| routed(case).loads()[edge(case, label)])
}

/// What each router chooses for the first aggregate, in the order of the nodes.
fn choices(case: &Case) -> Vec<String> {
    let routing = routed(case);
    let forwarding = routing.forwarding(&case.aggregates[0].exits);
    case.graph.node_ids().map(|node| case.graph.labels(forwarding.chosen(node)).join("+")).collect()
}

#[test]
fn traffic_splits_evenly_at_each_router_and_not_by_path() {
    let case = case("a b 1 9, a c 1 9, b z 2 9, c z 2 9, c d 1 9, d z 1 9", "a z 8", "");
    assert_eq!(loads(&case, ["a-b", "a-c", "c-z", "c-d", "z-b"]), [4.0, 4.0, 2.0, 2.0, 0.0]);
}

#[test]
fn parallel_links_share_the_load_and_fail_one_at_a_time() {
    let case = case("a b 1 10, a b 1 10, a b 2 10", "a b 6", "");
    let routing = routed(&case);
    assert_eq!(routing.loads(), [3.0, 0.0, 3.0, 0.0, 0.0, 0.0]);
    let aftermaths = survey(&routing, None, &|_| ()).unwrap();
    assert_eq!(aftermaths[1].failure, Failure::Link(EdgeId(2), Some(EdgeId(3))));
    let peaks: Vec<_> = aftermaths.iter().map(|one| one.fullest.map(|(_, share)| share)).collect();
    assert_eq!(peaks, [Some(0.6), Some(0.6), Some(0.3), None, None]);
}

#[test]
fn failed_router_loses_the_traffic_through_it_and_not_its_own() {
    let case = case("a b 1 10, b c 1 10", "a c 1, a b 2, b c 4", "");
    let lost: Vec<_> = survey(&routed(&case), None, &|_| ()).unwrap().iter().map(|one| one.lost).collect();
    assert_eq!(lost, [3.0, 5.0, 0.0, 1.0, 0.0]);
}

#[test]
fn multipath_gives_each_of_three_next_hops_a_third_and_its_absence_the_lowest_router_id_all() {
    let links = "s a 1 9, s b 1 9, a e 1 9, b e 1 9, s f 2 9";
    let with = |ibgp| loads(&case(links, "", &site("e f", "s = 6", ibgp)), ["s-a", "s-b", "s-f", "xe", "xf"]);
    assert_eq!(with("multipath = true"), [2.0, 2.0, 2.0, 4.0, 2.0]);
    assert_eq!(with(""), [3.0, 3.0, 0.0, 6.0, 0.0]);
    let ids = "router-ids = { a = '1.0.0.1', b = '1.0.0.2', e = '1.0.0.10', f = '1.0.0.9', s = '1.0.0.3' }";
    assert_eq!(with(ids), [0.0, 0.0, 6.0, 0.0, 6.0]);
}

const ONE_REFLECTOR: &str = "reflector = [{ node = 'r2', clients = ['r1', 'r3', 'r4'] }]";

#[test]
fn client_follows_its_reflector_past_a_nearer_exit() {
    let links = "r1 r2 1 9, r2 r3 1 9, r1 r4 1 9, r3 r4 5 9";
    let reflected = case(links, "", &site("r3 r4", "r1 = 1", ONE_REFLECTOR));
    assert_eq!(choices(&reflected), ["xr3", "xr3", "xr3", "xr4"]);
    assert_eq!(routed(&reflected).anomalies(), Anomalies::default());
    assert_eq!(choices(&case(links, "", &site("r3 r4", "r1 = 1", "")))[0], "xr4");
    let direct = format!("{ONE_REFLECTOR}\nsessions = [['r1', 'r4']]");
    assert_eq!(choices(&case(links, "", &site("r3 r4", "r1 = 1", &direct)))[0], "xr4");
}

#[test]
fn border_router_on_the_way_deflects_to_its_own_exit() {
    let mut case = case("r1 r2 5 9, r2 r3 1 9, r1 r4 1 9, r3 r4 1 9", "", &site("r3 r4", "r1 = 1", ONE_REFLECTOR));
    assert_eq!((&*choices(&case)[0], loads(&case, ["xr3", "xr4"])), ("xr3", [0.0, 1.0]));
    assert_eq!(
        routed(&case).anomalies(),
        Anomalies { deflections: 1, deflections_across_as: 1, ..Anomalies::default() }
    );
    for edge in &mut case.graph.edges {
        edge.neighbor_as = Some(65_001);
    }
    assert_eq!(routed(&case).anomalies(), Anomalies { deflections: 1, ..Anomalies::default() });
}

#[test]
fn two_deflections_toward_each_other_are_a_loop_that_loses_the_traffic() {
    let case = looping();
    let routing = routed(&case);
    assert_eq!(routing.forwarding(&case.aggregates[0].exits).looping, [NodeId(1), NodeId(2)]);
    assert_eq!((routing.anomalies().loops, routing.lost(None)), (1, 10.0));
}

#[test]
fn reflectors_that_each_prefer_the_client_of_the_next_are_unsettled() {
    // Two have two stable states, and three have none.
    let two = "reflector = [{ node = 'a', clients = ['p'] }, { node = 'b', clients = ['q'] }]";
    let three = two.replace("}]", "}, { node = 'c', clients = ['r'] }]");
    for (links, borders, layout, unsettled) in [
        ("a p 2 9, b q 2 9, a q 1 9, b p 1 9", "p q", two, 1),
        ("a p 1 9, b q 1 9, a q 2 9, b p 2 9", "p q", two, 0),
        ("a p 2 9, b q 2 9, c r 2 9, a q 1 9, b r 1 9, c p 1 9", "p q r", &three, 1),
    ] {
        assert_eq!(routed(&case(links, "", &site(borders, "", layout))).anomalies().unsettled, unsettled, "{links}");
    }
}

#[test]
fn routes_pass_through_a_hierarchy_but_not_twice_through_one_cluster() {
    let links = "a b 1 9, b c 1 9, c d 1 9, d e 1 9";
    let tiers = "reflector = [{ node = 'b', clients = ['a'] }, { node = 'c', clients = ['b', 'd'] }, { node = 'd', clients = ['e'] }]";
    assert_eq!(choices(&case(links, "", &site("a", "", tiers))), ["xa"; 5]);
    let shared = "reflector = [{ node = 'b', clients = ['a'], cluster = 'one' }, { node = 'd', clients = ['e'], cluster = 'one' }]";
    assert_eq!(choices(&case(links, "", &site("a", "", shared))), ["xa", "xa", "xa", "", ""]);
}

#[test]
fn backup_exit_carries_traffic_only_once_the_others_are_out_of_reach() {
    let site = site("a c", "b = 5", "").replace("['xa','xc',]", "['xa']\nbackup-exits = ['xc']");
    let case = case("a b 9 10, b c 1 10", "", &site);
    assert_eq!(loads(&case, ["xa", "xc"]), [5.0, 0.0]);
    for down in ["xa", "b-a"] {
        let mut routing = routed(&case);
        routing.change(&[(edge(&case, down), f64::INFINITY)]);
        assert_eq!((routing.loads()[edge(&case, "xc")], routing.lost(None)), (5.0, 0.0), "{down}");
    }
}

#[test]
fn change_reroutes_only_the_destinations_whose_next_hops_differ() {
    let case = case("a b 1 9, b c 1 9, a c 5 9", "a c 1, c a 1, a b 1", "");
    let rerouted = |label, length| {
        let shares = routed(&case).change(&[(edge(&case, label), length)]).shares;
        std::collections::BTreeSet::from_iter(shares.iter().map(|(root, ..)| *root)).len()
    };
    assert_eq!([rerouted("a-c", 3.0), rerouted("a-c", 2.0), rerouted("a-b", 2.0), rerouted("a-b", 7.0)], [0, 1, 0, 2]);
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn changes_give_what_routing_afresh_gives_and_can_be_undone(
        seed: u64,
        steps in prop::collection::vec((prop::collection::vec((0..999_u32, 1..7_u32), 1..4), any::<bool>()), 1..12),
    ) {
        let case = random(seed, Bgp::Reflected);
        let (mut routing, mut weights) = (routed(&case), case.graph.weights());
        for (changes, is_kept) in steps {
            let changes = changes.iter().map(|(edge, weight)| (EdgeId(edge % case.graph.internal().count() as u32), *weight));
            let undo = routing.change(&Vec::from_iter(changes.clone().map(|(edge, weight)| (edge, weight.into()))));
            if is_kept {
                for (edge, weight) in changes {
                    weights[edge] = weight;
                }
            } else {
                routing.undo(undo);
            }
            let fresh = Routing::new(&case, &weights);
            prop_assert!(routing.loads().iter().zip(fresh.loads()).all(|(kept, fresh)| (kept - fresh).abs() < 1e-9));
            routing.sum_afresh();
            prop_assert_eq!((routing.loads(), routing.anomalies()), (fresh.loads(), fresh.anomalies()));
        }
    }

    #[test]
    fn weights_changed_after_a_failure_give_what_the_failure_gives_after_the_change(
        seed: u64,
        changes in prop::collection::vec((0..999_u32, 1..7_u32), 1..5),
    ) {
        let case = random(seed, Bgp::Reflected);
        let mut weights = case.graph.weights();
        for (edge, weight) in changes {
            weights[EdgeId(edge % case.graph.internal().count() as u32)] = weight;
        }
        let (old, new) = (routed(&case), Routing::new(&case, &weights));
        for failure in Failure::all(&case.graph) {
            let (mut early, mut late) = (old.clone(), new.clone());
            failure.apply(&mut early);
            failure.apply(&mut late);
            let differing = case.graph.edge_ids().filter(|&edge| early.lengths()[edge] != late.lengths()[edge]);
            early.change(&differing.map(|edge| (edge, late.lengths()[edge])).collect::<Vec<_>>());
            early.sum_afresh();
            prop_assert_eq!((early.loads(), early.lost(None)), (late.loads(), late.lost(None)));
            for &root in late.roots() {
                let fresh = Paths::toward(&case.graph, root, late.lengths());
                prop_assert!(case.graph.node_ids().all(|node| early.paths(root).distance(node) == fresh.distance(node)));
            }
        }
    }

    #[test]
    fn failure_is_a_weight_too_high_to_use(seed: u64) {
        let case = random(seed, Bgp::Reflected);
        for failure in Failure::all(&case.graph).into_iter().filter(|failure| matches!(failure, Failure::Link(..))) {
            let (mut routing, mut weights) = (routed(&case), case.graph.weights());
            let down: Vec<_> = case.graph.edge_ids().filter(|&edge| failure.takes_down(&case.graph, edge)).collect();
            routing.change(&Vec::from_iter(down.iter().map(|&edge| (edge, f64::INFINITY))));
            routing.sum_afresh();
            for &edge in down.iter() {
                weights[edge] = 1_000;
            }
            let costly = Routing::new(&case, &weights);
            let is_bridge = costly.roots().iter().any(|&root| case.graph.node_ids().any(|node| costly.paths(root).distance(node) >= 1e3));
            prop_assert!(down.iter().all(|&edge| routing.loads()[edge] == 0.0));
            prop_assert!(is_bridge || routing.loads() == costly.loads());
        }
    }

    #[test]
    fn full_mesh_delivers_everything_by_the_nearest_exit_without_deflection(seed: u64) {
        let case = random(seed, Bgp::FullMesh);
        let (graph, routing, aggregate) = (&case.graph, routed(&case), &case.aggregates[0]);
        prop_assert_eq!((routing.anomalies(), routing.lost(None)), (Anomalies::default(), 0.0));
        let distance = |from, to| routing.paths(to).distance(from);
        let nearest = |from| aggregate.exits.iter().map(|&exit| distance(from, graph.edges[exit].from)).fold(f64::MAX, f64::min);
        let inside: f64 = case.demands.iter().map(|demand| demand.rate * distance(demand.from, demand.to)).sum();
        let leaving: f64 = aggregate.sources.iter().map(|&(from, rate)| rate * nearest(from)).sum();
        let travelled: f64 = routing.loads().iter().zip(routing.lengths()).map(|(load, length)| load * length).sum();
        prop_assert!((travelled - inside - leaving).abs() < 1e-9);
        let left: f64 = aggregate.exits.iter().map(|&exit| routing.loads()[exit]).sum();
        prop_assert!((left - aggregate.sources.iter().map(|(_, rate)| rate).sum::<f64>()).abs() < 1e-9);
    }
}
