//! Each search against brute force.

use super::*;
use crate::base::testing::seeded;
use crate::tools::plan::offers::alliances::{Alliances, Recipe};
use crate::tools::plan::offers::internals::BruteForce;
use crate::tools::plan::offers::search::{AllianceOffers, LimitBy, Links, Reach};

fn reaches() -> impl Strategy<Value = Reach> {
    (1..=2_u8, 1..=3_u32, any::<[bool; 2]>()).prop_map(|(radius, alpha, [by_edges, merged])| Reach {
        radius,
        alpha,
        limit_by: if by_edges { LimitBy::Edges } else { LimitBy::Degree },
        links: if merged { Links::Merged } else { Links::All },
    })
}

fn recipes() -> impl Strategy<Value = Recipe> {
    prop_oneof![
        (1..=3_usize, 2..=5_usize).prop_map(|(count, size)| Recipe::DepthFirst { count, size }),
        (1..=3_usize, 2..=5_usize).prop_map(|(count, size)| Recipe::BreadthFirst { count, size }),
        (1.5..6.0).prop_map(|inflation| Recipe::Markov { count: 10, inflation }),
    ]
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn exact_equals_brute_force(Case { offers, request, .. } in cases()) {
        let market = Market::new(offers);
        let paths = Planner::new(&market, Search::Exact).find(&request).unwrap().paths;
        for path in paths.iter() {
            assert_real_and_feasible(&market, &request, path);
        }
        prop_assert_eq!(totals(&paths), BruteForce::new(market.offers()).front(&request).0);
    }
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn every_path_of_every_search_is_real_and_feasible(case in cases(), reach in reaches(), recipe in recipes()) {
        let (market, request) = (Market::new(case.offers), case.request);
        let alliances = Alliances::build(&market, recipe).unwrap();
        let [shortest, norm] = [AllianceOffers::Shortest, AllianceOffers::Norm].map(|rule| Search::Acqa(reach, &alliances, rule));
        for search in [Search::Exact, Search::Sanp(reach), shortest, norm] {
            let paths = Planner::new(&market, search).find(&request).unwrap().paths;
            for path in paths.iter() {
                assert_real_and_feasible(&market, &request, path);
            }
            let trade_off = |pair: &[Path]| pair[0].totals.delay < pair[1].totals.delay && pair[0].totals.cost > pair[1].totals.cost;
            prop_assert!(paths.windows(2).all(trade_off));
        }
    }

    #[test]
    fn sanp_equals_brute_force_on_its_subgraph_along_a_shortest_path(case in cases(), reach in reaches()) {
        let (market, request) = (Market::new(case.offers), case.request);
        let planner = Planner::new(&market, Search::Sanp(reach));
        let answer = planner.find(&request).unwrap();
        let subgraph = planner.offers_in_reach(&request).unwrap();
        prop_assert_eq!(totals(&answer.paths), BruteForce::new(&subgraph).front(&request).0);
        prop_assert!(answer.ases_searched <= answer.route.len() * reach.alpha as usize);

        let (unbounded, mut lengths) = (Request { bounds: Bounds::LOOSEST, ..request }, Vec::new());
        BruteForce::new(market.offers()).each_path(&unbounded, |_, offers| lengths.push(offers.len()));
        prop_assert_eq!(answer.route.len(), lengths.iter().copied().min().unwrap_or(0));
        prop_assert_eq!(planner.find(&unbounded).unwrap().paths.is_empty(), lengths.is_empty());
    }

    #[test]
    fn sanp_that_reaches_every_as_is_exact(Case { offers, request, .. } in cases()) {
        let market = Market::new(offers);
        let find = |search| totals(&Planner::new(&market, search).find(&request).unwrap().paths);
        prop_assert_eq!(find(Search::Sanp(Reach { radius: 9, ..Reach::default() })), find(Search::Exact));
    }
}

#[test]
fn a_loop_that_would_be_cheaper_is_not_taken() {
    // AS2 wants 50 from 1 to 5, but 2 for the way out to 3 and back from 4.
    let market =
        market("1,local,2,0,0,9  2,1,5,50,50,9  2,1,3,1,1,9  3,2,4,0,0,9  4,3,2,0,0,9  2,4,5,1,1,9  5,2,local,0,0,9");
    assert_eq!(as_paths(&market, Search::Exact, &request(1, 5)), [[1, 2, 5]]);
}

#[test]
fn a_worse_start_is_kept_when_the_better_one_uses_an_as_that_is_needed_later() {
    // Both starts reach the link from 4 to 5. Only AS2 leads to 7, and only from 6.
    let market = market(
        "1,local,2,1,1,9  2,1,4,1,1,9  4,2,5,1,1,9    1,local,3,5,5,9  3,1,4,5,5,9  4,3,5,5,5,9
         5,4,6,1,1,9  6,5,2,1,1,9  2,6,7,1,1,9  7,2,local,1,1,9",
    );
    assert_eq!(as_paths(&market, Search::Exact, &request(1, 7)), [[1, 3, 4, 5, 6, 2, 7]]);
}

#[test]
fn a_worse_start_is_kept_when_it_has_fewer_ases() {
    // To AS4 and from AS5, the long way is free and the short one is not. There is room for one long way.
    let market = market(
        "9,local,1,0,0,9    1,9,2,0,0,9  2,1,4,0,0,9  4,2,5,0,0,9    1,9,4,3,3,9  4,1,5,0,0,9
         5,4,6,0,0,9  6,5,7,0,0,9  7,6,local,0,0,9    5,4,7,8,8,9  7,5,local,0,0,9",
    );
    let request = Request { bounds: Bounds { max_ases: 6, ..Bounds::default() }, ..request(9, 7) };
    assert_eq!(as_paths(&market, Search::Exact, &request), [[9, 1, 4, 5, 6, 7]]);
}

#[test]
fn decimals_add_up_to_a_bound_exactly() {
    let market = market("1,local,2,0.1,123456789.1,9  2,1,local,0.2,0.2,9");
    let within = |delay: &str, cost: &str| {
        let bounds = Bounds { max_delay: delay.parse().unwrap(), max_cost: cost.parse().unwrap(), ..Bounds::default() };
        as_paths(&market, Search::Exact, &Request { bounds, ..request(1, 2) }).len()
    };
    assert_eq!(
        [within("0.3", "123456789.3"), within("0.299999999", "inf"), within("1e30", "123456789.2999")],
        [1, 0, 0]
    );
}

#[test]
fn of_paths_that_tie_the_widest_is_listed_and_then_the_shortest() {
    let rows = |width| format!("1,local,4,2,2,5  4,1,local,0,0,9  1,local,2,1,1,9  2,1,4,1,1,{width}  4,2,local,0,0,9");
    assert_eq!(as_paths(&market(&rows(6)), Search::Exact, &request(1, 4)), [[1, 2, 4]]);
    assert_eq!(as_paths(&market(&rows(5)), Search::Exact, &request(1, 4)), [[1, 4]]);
}

#[test]
fn a_search_that_outgrows_its_limit_stops_and_says_so() {
    // Every choice trades delay against cost, and no two sums are equal: 2,100² paths are on the front.
    let offers = |seller, ends: &str, unit: u32| {
        (0..2100).map(|n| format!(" {seller},{ends},{},{},9", n * unit, (2100 - n) * unit)).collect::<String>()
    };
    let market = market(&(offers(1, "local,2", 1) + &offers(2, "1,local", 2100)));
    let error = Planner::new(&market, Search::Exact).find(&request(1, 2)).err().unwrap().to_string();
    assert!(error.contains("over its limit of 4000000 partial paths; tighten"), "{error}");
}
