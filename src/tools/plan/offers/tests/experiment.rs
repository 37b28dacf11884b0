//! Generated and sampled graphs, and requests that reserve.

use serde_json::Value;

use super::*;
use crate::base::units::Share;
use crate::tools::plan::offers::alliances::{Alliances, Recipe};
use crate::tools::plan::offers::experiment::{Experiment, Terms, Topology};
use crate::tools::plan::offers::files::caida::Relationship;
use crate::tools::plan::offers::search::{AllianceOffers, Reach};

const TERMS: Terms = Terms { bargains: None, capacity: Bandwidth::UNLIMITED };

fn generated(size: usize, seed: u32) -> Market {
    Market::new(Topology::generate(size, seed).offers(TERMS, seed).unwrap())
}

#[test]
fn a_generated_graph_is_connected_has_hubs_and_stubs_and_follows_its_seed() {
    let market = generated(400, 1);
    let degrees: Vec<u32> = market.graph().nodes().map(|node| market.graph().degree(node)).collect();
    assert_eq!((market.size(), market.graph().pieces(|_, _| true).len()), (400, 1));
    assert!((115..=125).contains(&degrees.iter().filter(|degree| **degree == 1).count()));
    assert!(degrees.iter().any(|degree| *degree > 100) && degrees.iter().sum::<u32>() < 4 * 400);
    assert_eq!(market.offers().len() as u32, degrees.iter().map(|degree| degree * (degree + 1) / 2).sum::<u32>());
    assert!(market.offers() == generated(400, 1).offers() && market.offers() != generated(400, 2).offers());
    assert!((2..30).all(|size| generated(size, 1).size() == size));
}

#[test]
fn bargains_are_as_common_as_asked() {
    let offers = Topology::generate(200, 1).offers(Terms { bargains: Some(Share(0.3)), ..TERMS }, 1).unwrap();
    let count = |range: std::ops::RangeInclusive<f64>| {
        offers.iter().filter(|offer| range.contains(&offer.cost.number())).count()
    };
    assert_eq!(count(1.0..=10.0) + count(1000.0..=1500.0), offers.len());
    assert!((0.27..0.33).contains(&(count(1.0..=10.0) as f64 / offers.len() as f64)));
}

#[test]
fn a_sample_has_each_of_its_ases_providers() {
    // A tree in which AS n buys from AS n/3, and an island.
    let link = |a, b, is_transit| Relationship { ases: [Asn(a), Asn(b)], is_transit };
    let links: Vec<_> =
        (3..300).map(|asn| link(asn / 3, asn, true)).chain([link(1, 2, false), link(900, 901, false)]).collect();
    let sample = |size| {
        let (topology, all) = Topology::sample(&links, size, 1).unwrap();
        (Market::new(topology.offers(TERMS, 1).unwrap()), all)
    };
    let (market, all) = sample(60);
    assert_eq!((market.size(), all, sample(1000).0.size()), (60, 301, 299));
    assert!(market.offers().iter().all(|offer| offer.seller.0 < 3 || market.knows(Asn(offer.seller.0 / 3))));
}

#[test]
fn a_hub_with_too_many_offers_is_refused_before_they_are_made() {
    let star: Vec<_> = (1..4000).map(|asn| Relationship { ases: [Asn(0), Asn(asn)], is_transit: true }).collect();
    let error = Topology::sample(&star, 4000, 1).unwrap().0.offers(TERMS, 1).unwrap_err().to_string();
    assert!(error.contains("over the limit of 5000000; lower --ases"), "{error}");
}

#[test]
fn a_reservation_narrows_an_offer_in_both_directions() {
    let market = market("1,local,2,1,1,10  1,local,2,5,5,10  2,1,local,0,0,100");
    let mut planner = Planner::new(&market, Search::Exact);
    let bounds = Bounds { min_bandwidth: Bandwidth::new(4.0), ..Bounds::default() };
    let mut bought = Vec::new();
    for (from, to) in [(1, 2), (2, 1)].repeat(3) {
        for path in planner.find(&Request { bounds, ..request(from, to) }).unwrap().paths {
            bought.push((path.totals.cost.number(), path.totals.bandwidth.number()));
            planner.reserve(&path, bounds.min_bandwidth);
        }
    }
    assert_eq!(bought, [(1.0, 10.0), (1.0, 6.0), (5.0, 10.0), (5.0, 6.0)]);
}

#[test]
fn each_search_runs_out_of_its_own_bandwidth() {
    let market = mesh(&[(1, 2)]);
    let experiment = Experiment { seed: 1, requests: 9, bandwidth: 3..=3, bounds: Bounds::default() };
    let results = experiment.run(&market, &[Search::Exact, Search::Sanp(Reach::default())], &|_| ()).unwrap();
    let results: Value = serde_json::to_value(results).unwrap();
    let comparison = &results["comparisons"][0];
    assert_eq!([&results["searches"][1]["satisfied"], &comparison["neutral"], &comparison["unsatisfied"]], [3, 3, 6]);
}

#[test]
fn no_request_stays_within_one_alliance() {
    let market = generated(60, 1);
    let alliances = Alliances::build(&market, Recipe::BreadthFirst { count: 1, size: 40 }).unwrap();
    let experiment = Experiment { seed: 1, requests: 50, bandwidth: 0..=0, bounds: Bounds::default() };
    let within = |searches: &[Search<'_>]| {
        let node = |asn| alliances.node_of(market.node(asn).unwrap());
        experiment.draw_requests(&market, searches).iter().any(|request| node(request.from) == node(request.to))
    };
    assert!(within(&[Search::Exact]) && !within(&[Search::Acqa(Reach::default(), &alliances, AllianceOffers::Norm)]));
}
