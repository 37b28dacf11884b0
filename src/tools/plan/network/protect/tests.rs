use proptest::prelude::*;

use super::*;
use crate::base::testing::seeded;
use crate::tools::plan::network::case::Priority;
use crate::tools::plan::network::graph::{Graph, NodeId};
use crate::tools::plan::network::routing::Tree;
use crate::tools::plan::network::samples::{Bgp, case, edge, random};

fn planned(case: &Case, repair: Repair, sharing: Sharing) -> Protection<'_> {
    plan(case, Settings { repair, sharing, ignore_capacity: false, seed: 1 }, &|_| ())
}

/// The edges that a demand's packets cross while `failure` lasts, and whether they arrive. It looks at the
/// paths alone, as routers would, and not at the planner's accounts.
fn journey(graph: &Graph, repair: Repair, paths: &Paths, failure: Failure) -> (Vec<EdgeId>, bool) {
    let is_up = |edge: &EdgeId| !failure.takes_down(graph, *edge);
    let mut way = paths.primary.clone();
    if let Some(broken) = way.iter().position(|edge| !is_up(edge)) {
        let starts_there = |backup: &&Backup| graph.edges[backup.path[0]].from == graph.edges[way[broken]].from;
        let backup = match repair {
            Repair::Local => paths.backups.iter().find(starts_there),
            Repair::EndToEnd => paths.backups.first().filter(|backup| backup.path.iter().all(is_up)),
        };
        if let Some(Backup { path, .. }) = backup {
            let leaves = way.iter().position(|&edge| graph.edges[edge].from == graph.edges[path[0]].from).unwrap();
            let joins =
                way.iter().position(|&edge| graph.edges[edge].to == graph.edges[path[path.len() - 1]].to).unwrap();
            way.splice(leaves..=joins, path.iter().copied());
        }
    }
    assert!(way.windows(2).all(|pair| graph.edges[pair[0]].to == Some(graph.edges[pair[1]].from)));
    (way.iter().copied().take_while(is_up).collect(), way.iter().all(is_up))
}

fn is_cut_by(graph: &Graph, demand: &Demand, failure: Failure) -> bool {
    let length = |edge| if failure.takes_down(graph, edge) { f64::INFINITY } else { 1.0 };
    !Tree::toward_any(graph, &[demand.to], length).is_reached_from(demand.from)
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn no_failure_of_a_link_or_a_node_exceeds_a_reservation(
        seed: u64,
        repair in prop::sample::select(vec![Repair::Local, Repair::EndToEnd]),
        sharing in prop::sample::select(vec![Sharing::None, Sharing::BackupBackup, Sharing::PrimaryBackup]),
        ignore_capacity: bool,
    ) {
        let mut case = random(seed, Bgp::None);
        let rule = |level, node| Priority { level, labels: None, from: Some(vec![NodeId(node)]), to: None };
        case.priorities = vec![rule(0, 1), rule(3, 2)];
        let (graph, protection) = (&case.graph, plan(&case, Settings { repair, sharing, ignore_capacity, seed }, &|_| ()));
        let carried: Vec<_> = protection.requests.iter().filter_map(|one| Some((one, one.outcome.as_ref().ok()?))).collect();
        prop_assert!(!ignore_capacity || carried.len() == case.demands.len());
        for edge in graph.edge_ids() {
            prop_assert!(ignore_capacity || protection.reserved[edge] <= graph.edges[edge].capacity + 1e-9);
            let primary: Rate = carried.iter().filter(|(_, paths)| paths.primary.contains(&edge)).map(|(one, _)| one.demand.rate).sum();
            prop_assert!((protection.primary[edge] - primary).abs() < 1e-9);
        }
        let mut peaks = protection.primary.clone();
        for failure in Failure::all(graph) {
            // Each level must do with its own reservation and those above, as the rest may be preempted.
            let (mut loads, mut reserved) = (vec![0.0; graph.edges.len()], vec![0.0; graph.edges.len()]);
            for (level, more) in &protection.by_level {
                for (Request { demand, .. }, paths) in carried.iter().filter(|(one, _)| one.level == *level) {
                    let (crossed, arrives) = journey(graph, repair, paths, failure);
                    for &edge in crossed.iter() {
                        loads[edge] += demand.rate;
                    }
                    let is_an_end = [demand.from, demand.to].map(Failure::Node).contains(&failure);
                    prop_assert_eq!(arrives, !is_an_end && !paths.exposed.contains(&failure));
                    prop_assert!(arrives || !ignore_capacity || is_cut_by(graph, demand, failure), "{failure:?} {paths:?}");
                }
                for (sum, more) in reserved.iter_mut().zip(more) {
                    *sum += more;
                }
                prop_assert!(loads.iter().zip(&reserved).all(|(load, reserved)| *load <= reserved + 1e-9), "{failure:?}");
            }
            prop_assert!(loads.iter().zip(&protection.reserved).all(|(load, reserved)| *load <= reserved + 1e-9));
            for (peak, load) in peaks.iter_mut().zip(loads) {
                *peak = peak.max(load);
            }
        }
        // Nor is anything reserved on an edge that nothing ever crosses.
        prop_assert!(peaks.iter().zip(&protection.reserved).all(|(peak, reserved)| *peak > 0.0 || *reserved < 1e-9));
    }
}

/// Two primaries that cannot fail together, and one way round for both.
const LADDER: &str = "a b 1 99, c d 1 99, a m 1 99, c m 1 99, m n 1 99, n b 1 99, n d 1 99";

#[test]
fn backups_for_different_failures_share_and_levels_split_as_in_table_9_2() {
    let case = case(LADDER, "a b 10, c d 5", "priority = [{ level = 2, from = 'a' }, { level = 1, demands = ['d1'] }]");
    let middle = edge(&case, "m-n");
    let shared = planned(&case, Repair::Local, Sharing::BackupBackup);
    assert_eq!([shared.reserved[middle], shared.by_level[&1][middle], shared.by_level[&2][middle]], [10.0, 5.0, 5.0]);
    assert_eq!(shared.oversubscription(), 40.0 / 15.0);
    assert_eq!(planned(&case, Repair::Local, Sharing::None).reserved[middle], 15.0);
}

#[test]
fn backup_reuses_what_the_same_failure_frees() {
    // The thin links leave the small demand one way round, over `c-d`. It is needed when `a-b` fails,
    // which is just when the large demand leaves `c-d`.
    let mut case = case("a b 1 99, b c 1 99, c d 1 99, a d 9 4, a c 9 3, d b 9 99", "a d 4, a b 3", "");
    let back = edge(&case, "c-b");
    case.graph.edges[back].capacity = 1.0;
    let reserved = |sharing| planned(&case, Repair::EndToEnd, sharing).reserved[edge(&case, "c-d")];
    assert_eq!([reserved(Sharing::BackupBackup), reserved(Sharing::PrimaryBackup)], [7.0, 4.0]);
}

#[test]
fn important_demand_gets_the_room_wherever_it_stands_in_the_file() {
    let ring = "a b 1 10, b c 1 10, c a 1 10";
    let outcomes = |site| {
        let case = case(ring, "a b 8, a b 6", site);
        let protection = planned(&case, Repair::Local, Sharing::BackupBackup);
        (
            Vec::from_iter(protection.requests.iter().map(|one| one.outcome.is_ok())),
            protection.reserved[edge(&case, "a-c")],
        )
    };
    assert_eq!(outcomes(""), (vec![true, false], 8.0));
    assert_eq!(outcomes("[[priority]]\nlevel = 0\ndemands = ['d1']"), (vec![false, true], 6.0));
}

#[test]
fn demand_without_room_for_its_backup_reserves_nothing() {
    let case = case("a b 1 10, b c 1 5, c a 1 5", "a b 8", "");
    for repair in [Repair::Local, Repair::EndToEnd] {
        let protection = planned(&case, repair, Sharing::PrimaryBackup);
        assert_eq!(protection.requests[0].outcome.as_ref().err(), Some(&Refusal::Backup));
        assert_eq!(protection.reserved, [0.0; 6]);
    }
}

#[test]
fn shortest_path_gives_way_where_it_would_block_every_backup() {
    let case = case("s a 1 9, a b 1 9, b t 1 9, a t 5 9, s b 6 9", "s t 1", "");
    let protection = planned(&case, Repair::EndToEnd, Sharing::BackupBackup);
    let paths = protection.requests[0].outcome.as_ref().unwrap();
    assert_eq!((case.graph.labels(paths.primary.clone()).join(" "), paths.exposed.len()), ("s-a a-t".to_owned(), 0));
}

#[test]
fn over_many_networks_the_schemes_rank_as_in_table_9_6() {
    let cases: Vec<_> = (0..50).map(|seed| random(seed, Bgp::None)).collect();
    let means = SCHEMES.map(|(repair, sharing)| {
        let settings = Settings { repair, sharing, ignore_capacity: true, seed: 1 };
        cases.iter().map(|case| plan(case, settings, &|_| ()).oversubscription()).sum::<f64>() / cases.len() as f64
    });
    println!("mean oversubscription: {means:.3?}");
    assert!(means.is_sorted_by(|more, less| more > less), "{means:?}");
}
