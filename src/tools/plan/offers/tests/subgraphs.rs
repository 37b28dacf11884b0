//! Which ASes and links SANP searches.

use std::collections::BTreeSet;

use super::*;
use crate::tools::plan::offers::search::{LimitBy, Links, Reach};

fn sellers(market: &Market, reach: Reach, request: &Request) -> Vec<u32> {
    let offers = Planner::new(market, Search::Sanp(reach)).offers_in_reach(request).unwrap();
    offers.iter().map(|offer| offer.seller.0).collect::<BTreeSet<_>>().into_iter().collect()
}

/// The path 1 2 3, a ring 2 4 5 6 7 hanging from it, and a stub 8.
const RING: [(u32, u32); 8] = [(1, 2), (2, 3), (2, 4), (4, 5), (5, 6), (6, 7), (7, 2), (2, 8)];

#[test]
fn a_neighbourhood_reaches_as_far_as_the_radius_and_leaves_out_stubs() {
    let market = mesh(&RING);
    let searched = |radius| {
        let search = Search::Sanp(Reach { radius, ..Reach::default() });
        Planner::new(&market, search).find(&request(1, 3)).unwrap().ases_searched
    };
    assert_eq!([searched(1), searched(2)], [5, 7]);
}

#[test]
fn a_full_subgraph_keeps_the_highest_degree_or_the_most_edges() {
    // Beside the path 1 2, AS3 and AS4 touch both its ends. AS5 and AS6 touch one, and have stubs.
    let market =
        mesh(&[(1, 2), (1, 3), (2, 3), (1, 4), (2, 4), (1, 5), (1, 6), (5, 6), (5, 10), (5, 11), (6, 12), (6, 13)]);
    let kept = |limit_by| sellers(&market, Reach { alpha: 2, limit_by, ..Reach::default() }, &request(1, 2));
    assert_eq!((kept(LimitBy::Degree), kept(LimitBy::Edges)), (vec![1, 2, 5, 6], vec![1, 2, 3, 4]));
}

#[test]
fn a_link_between_two_neighbourhoods_is_used_unless_they_are_only_merged() {
    // AS4 neighbours the path 1 2 3 at its start alone, and AS5 at its end.
    let market = market(
        "1,local,2,9,9,9  2,1,3,9,9,9  3,2,local,9,9,9    1,local,4,1,1,9  4,1,5,1,1,9  5,4,3,1,1,9  3,5,local,1,1,9",
    );
    let paths = |links| as_paths(&market, Search::Sanp(Reach { links, ..Reach::default() }), &request(1, 3));
    assert_eq!((paths(Links::All), paths(Links::Merged)), (vec![vec![1, 4, 5, 3]], vec![vec![1, 2, 3]]));
}

#[test]
fn a_given_path_replaces_the_shortest_and_may_be_copied_from_a_router() {
    let market = mesh(&RING);
    let along = |ases: &[u32]| Request { along: Some(ases.iter().copied().map(Asn).collect()), ..request(1, 5) };
    let narrow = Search::Sanp(Reach { alpha: 1, ..Reach::default() });
    assert_eq!(as_paths(&market, narrow, &request(1, 5)), [[1, 2, 4, 5]]);
    for given in [&[1, 2, 7, 6, 5][..], &[2, 7, 7, 7, 6, 5], &[2, 7, 6]] {
        assert_eq!(as_paths(&market, narrow, &along(given)), [[1, 2, 7, 6, 5]]);
    }
    for (given, expected) in [
        (&[2, 6][..], "goes from AS2 to AS6, but they do not each have an offer"),
        (&[2, 4, 2, 7, 6], "visits AS2 twice"),
        (&[2, 44], "has AS44, which no offer names"),
    ] {
        let error = Planner::new(&market, narrow).find(&along(given)).err().unwrap().to_string();
        assert!(error.contains(expected), "{error}");
    }
}
