//! What is said when there is no path.

use super::*;
use crate::base::testing::seeded;
use crate::tools::plan::offers::internals::BruteForce;
use crate::tools::plan::offers::obstacle::{self, Obstacle, Shortfall};

/// By 2: fast, dear and narrow. By 3: slow, cheap and narrow. By 4 and 5: wide, but worse in all else.
const THREE_WAYS: &str =
    "1,local,2,0,0,99  2,1,9,5,20,10  9,2,local,0,0,99    1,local,3,0,0,99  3,1,9,20,5,20  9,3,local,0,0,99
    1,local,4,0,0,99  4,1,5,30,30,50  5,4,9,0,0,99  9,5,local,0,0,99";

fn reason(rows: &str, [delay, cost, bandwidth]: [f64; 3], max_ases: u8) -> String {
    let (max_delay, max_cost, min_bandwidth) = (Delay::new(delay), Cost::new(cost), Bandwidth::new(bandwidth));
    let request = Request { bounds: Bounds { max_delay, max_cost, min_bandwidth, max_ases }, ..request(1, 9) };
    obstacle::find(&Planner::new(&market(rows), Search::Exact), &request).unwrap().to_string()
}

#[test]
fn names_the_bounds_in_the_way_and_no_others() {
    for (bounds, max_ases, expected) in [
        ([4.0, 99.0, 1.0], 8, "--max-delay 4 is in the way; there is a path with --max-delay 5"),
        ([99.0, 4.5, 1.0], 8, "--max-cost 4.5 is in the way; there is a path with --max-cost 5"),
        ([99.0, 99.0, 60.0], 8, "--min-bandwidth 60 is in the way; there is a path with --min-bandwidth 50"),
        ([99.0, 99.0, 0.0], 2, "--max-ases 2 is in the way; there is a path with --max-ases 3"),
        (
            [10.0, 10.0, 1.0],
            8,
            "--max-delay 10 and --max-cost 10 are in the way; there is a path with --max-delay 20, or with --max-cost 20",
        ),
        (
            [1.0, 1.0, 1.0],
            8,
            "--max-delay 1 and --max-cost 1 are all in the way; there is a path with --max-delay 5 --max-cost 20",
        ),
    ] {
        assert_eq!(reason(THREE_WAYS, bounds, max_ases), expected);
    }
}

#[test]
fn blames_no_bound_when_offers_are_missing() {
    let no_hosts = reason("1,local,2,1,1,1  2,1,9,1,1,1  9,2,7,1,1,1", [0.0; 3], 8);
    assert!(no_hosts.starts_with("no bound is in the way: AS9 has no offer from `local`"), "{no_hosts}");
    let apart = reason("1,local,2,1,1,1  2,1,local,1,1,1  9,local,8,1,1,1  8,9,local,1,1,1", [0.0; 3], 8);
    assert!(apart.starts_with("no bound is in the way: the offers searched do not join them"), "{apart}");
}

/// `bounds` with the value that is needed, or with one a hair nearer to that asked for.
fn changed(bounds: Bounds, shortfall: &Shortfall, hair: u8) -> Bounds {
    match *shortfall {
        Shortfall::MaxDelay { needed, .. } => Bounds { max_delay: Delay(needed.0 - u64::from(hair)), ..bounds },
        Shortfall::MaxCost { needed, .. } => Bounds { max_cost: Cost(needed.0 - u64::from(hair)), ..bounds },
        Shortfall::MinBandwidth { needed, .. } => {
            Bounds { min_bandwidth: Bandwidth::new(needed.number() + f64::from(hair) / 2.0), ..bounds }
        }
        Shortfall::MaxAses { needed, .. } => Bounds { max_ases: needed - hair, ..bounds },
    }
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn the_values_that_it_names_give_a_path_and_none_nearer_does(Case { offers, request, .. } in cases()) {
        let (brute_force, market) = (BruteForce::new(&offers), Market::new(offers));
        let has_path = |bounds| brute_force.front(&Request { bounds, ..request.clone() }).1 > 0;
        if has_path(request.bounds) {
            return Ok(());
        }
        let remedies = match obstacle::find(&Planner::new(&market, Search::Exact), &request).unwrap() {
            Obstacle::AnyOf(shortfalls) => shortfalls.into_iter().map(|alone| vec![alone]).collect(),
            Obstacle::AllOf(shortfalls) => vec![shortfalls],
            Obstacle::NoLocalOffer(_) | Obstacle::NotJoined => Vec::new(),
        };
        prop_assert_eq!(has_path(Bounds::LOOSEST), !remedies.is_empty());
        for remedy in remedies {
            let needed = remedy.iter().fold(request.bounds, |bounds, shortfall| changed(bounds, shortfall, 0));
            prop_assert!(has_path(needed));
            prop_assert!(remedy.iter().all(|shortfall| !has_path(changed(needed, shortfall, 1))));
        }
    }
}
