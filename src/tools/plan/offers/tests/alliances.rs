//! How alliances are formed, and what they sell.

use super::*;
use crate::base::testing::seeded;
use crate::tools::plan::offers::alliances::{Alliance, Alliances, Recipe};
use crate::tools::plan::offers::graph::Node;
use crate::tools::plan::offers::internals::{BruteForce, front_of};
use crate::tools::plan::offers::search::{AllianceOffers, Reach};

fn allied(market: &Market, groups: &[Vec<u32>]) -> Alliances {
    let members = |group: &Vec<u32>| group.iter().filter_map(|asn| market.node(Asn(*asn))).collect();
    Alliances::new(
        market,
        groups.iter().map(|group| Alliance { name: String::new(), members: members(group) }).collect(),
    )
}

fn built(market: &Market, recipe: Recipe) -> Vec<Vec<u32>> {
    let members = |alliance: &Alliance| alliance.members.iter().map(|member| market.asn(*member).0).collect();
    Alliances::build(market, recipe).unwrap().list().iter().map(members).collect()
}

#[test]
fn depth_first_stretches_where_breadth_first_stays_near_its_root() {
    // Three arms of three ASes from AS1.
    let market = mesh(&[(1, 10), (10, 11), (11, 12), (1, 20), (20, 21), (21, 22), (1, 30), (30, 31), (31, 32)]);
    assert_eq!(built(&market, Recipe::BreadthFirst { count: 1, size: 4 }), [[1, 10, 20, 30]]);
    let stretched = built(&market, Recipe::DepthFirst { count: 1, size: 4 });
    assert!([10, 20, 30].iter().any(|&arm| stretched == [[1, arm, arm + 1, arm + 2]]), "{stretched:?}");
}

#[test]
fn an_alliance_grows_through_neither_another_root_nor_an_earlier_alliance() {
    let market = mesh(&[(1, 2), (1, 3), (1, 4), (1, 5), (2, 5), (2, 6), (6, 7)]);
    for recipe in [Recipe::DepthFirst { count: 2, size: 9 }, Recipe::BreadthFirst { count: 2, size: 9 }] {
        assert_eq!(built(&market, recipe), [vec![1, 3, 4, 5], vec![2, 6, 7]]);
    }
}

#[test]
fn markov_clustering_parts_cliques_at_their_bridges_and_keeps_the_largest() {
    let clique = |ases: std::ops::RangeInclusive<u32>| {
        let last = *ases.end();
        ases.flat_map(move |a| (a + 1..=last).map(move |b| (a, b)))
    };
    let links: Vec<_> =
        clique(1..=4).chain(clique(11..=16)).chain(clique(21..=25)).chain([(4, 11), (16, 21)]).collect();
    let clusters = [vec![11, 12, 13, 14, 15, 16], vec![21, 22, 23, 24, 25], vec![1, 2, 3, 4]];
    assert_eq!(built(&mesh(&links), Recipe::default()), clusters);
    assert_eq!(built(&mesh(&links), Recipe::Markov { count: 2, inflation: 2.0 }), clusters[..2]);
    assert_eq!(built(&mesh(&links), Recipe::Markov { count: 9, inflation: 1.1 }).len(), 1);
}

/// From 2 to 3: directly at (20, 20), by 4 at (6, 6), or by 5 at (1, 10).
const THREE_CHAINS: &str = "1,local,2,0,0,9  6,3,local,0,0,9  2,1,3,20,20,9  3,2,6,0,0,9  2,local,3,20,20,9
    2,1,4,0,0,9  4,2,3,6,6,5  3,4,6,0,0,9    2,1,5,0,0,9  5,2,3,1,10,9  3,5,6,0,0,9";

#[test]
fn an_alliance_sells_its_shortest_chain_or_that_of_least_norm_among_those_wide_enough() {
    let market = market(THREE_CHAINS);
    let alliances = allied(&market, &[vec![2, 3, 4, 5]]);
    let paths = |rule, width| {
        let bounds = Bounds { min_bandwidth: Bandwidth::new(width), ..Bounds::default() };
        as_paths(&market, Search::Acqa(Reach::default(), &alliances, rule), &Request { bounds, ..request(1, 6) })
    };
    assert_eq!(paths(AllianceOffers::Shortest, 0.0), [[1, 2, 3, 6]]);
    assert_eq!(paths(AllianceOffers::Norm, 0.0), [[1, 2, 4, 3, 6]]);
    assert_eq!(paths(AllianceOffers::Norm, 6.0), [[1, 2, 5, 3, 6]]);
}

#[test]
fn between_two_members_of_one_alliance_every_chain_counts() {
    let market = market(THREE_CHAINS);
    let alliances = allied(&market, &[(1..=6).collect()]);
    let search = Search::Acqa(Reach::default(), &alliances, AllianceOffers::Shortest);
    assert_eq!(as_paths(&market, search, &request(1, 6)), [[1, 2, 5, 3, 6], [1, 2, 4, 3, 6]]);
}

#[test]
fn an_alliance_brings_in_members_that_sanp_does_not_reach() {
    let market = market(
        "1,local,2,0,0,9  2,1,3,50,50,9  3,2,local,0,0,9
         2,1,4,1,1,9  4,2,5,1,1,9  5,4,6,1,1,9  6,5,3,1,1,9  3,6,local,1,1,9",
    );
    let alliances = allied(&market, &[vec![2, 4, 5]]);
    let acqa = Search::Acqa(Reach::default(), &alliances, AllianceOffers::Norm);
    assert_eq!(as_paths(&market, Search::Sanp(Reach::default()), &request(1, 3)), [[1, 2, 3]]);
    assert_eq!(as_paths(&market, acqa, &request(1, 3)), [[1, 2, 4, 5, 6, 3]]);
}

/// ACQA's definition, checked the slow way.
struct Definition<'a> {
    offers: &'a [Offer],
    seller: &'a dyn Fn(Asn) -> Node,
    rule: AllianceOffers,
    bounds: Bounds,
}

impl Definition<'_> {
    fn rank(&self, chain: &[Offer]) -> (usize, u128, Totals) {
        let add =
            |sum: Totals, &Offer { delay, cost, bandwidth, .. }| sum.then(&Totals { delay, cost, bandwidth, ases: 1 });
        let sum = chain.iter().fold(Totals::NOTHING, add);
        (if self.rule == AllianceOffers::Shortest { chain.len() } else { 0 }, sum.norm(), sum)
    }

    /// Whether `chain`, which has come to `here` from `entry`, can go on to `exit` and outrank `sold`.
    fn can_beat(&self, sold: &[Offer], chain: &[Offer], (here, entry): (Asn, End), exit: (Asn, End)) -> bool {
        let usable = |offer: &&Offer| {
            offer.seller == here && offer.ends.contains(&entry) && offer.bandwidth >= self.bounds.min_bandwidth
        };
        let has_room = chain.len() + 1 < self.bounds.max_ases.into() && chain.iter().all(|offer| offer.seller != here);
        has_room
            && self.offers.iter().filter(usable).any(|offer| {
                let longer = [chain, &[*offer]].concat();
                match offer.ends[usize::from(offer.ends[0] == entry)] {
                    end if (here, end) == exit => self.rank(&longer) < self.rank(sold),
                    End::Neighbour(next) if (self.seller)(next) == (self.seller)(here) => {
                        self.can_beat(sold, &longer, (next, End::Neighbour(here)), exit)
                    }
                    _ => false,
                }
            })
    }

    /// Each seller is crossed once, and an alliance by its best chain.
    fn allows(&self, path: &[Offer], is_alliance: impl Fn(Node) -> bool) -> bool {
        let chains: Vec<_> = path.chunk_by(|a, b| (self.seller)(a.seller) == (self.seller)(b.seller)).collect();
        let end = |offer: Option<&Offer>| offer.map_or(End::Local, |offer| End::Neighbour(offer.seller));
        chains.iter().enumerate().all(|(place, chain)| {
            let seller = (self.seller)(chain[0].seller);
            let entry = (chain[0].seller, end(chains[..place].last().and_then(|before| before.last())));
            let exit = (chain[chain.len() - 1].seller, end(chains.get(place + 1).map(|after| &after[0])));
            chains[..place].iter().all(|before| (self.seller)(before[0].seller) != seller)
                && !(is_alliance(seller) && self.can_beat(chain, &[], entry, exit))
        })
    }
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn acqa_equals_brute_force_over_the_alliances_best_chains(case in cases(), shortest: bool) {
        let (market, request) = (Market::new(case.offers), case.request);
        let (mut random, mut groups) = (Random::seed_from_u64(!case.seed), vec![Vec::new(); 3]);
        for asn in 1..=request.to.0 {
            groups[*[0, 0, 0, 1, 2, 2].choose(&mut random).unwrap()].push(asn);
        }
        let alliances = allied(&market, &groups[..2]);
        let rule = if shortest { AllianceOffers::Shortest } else { AllianceOffers::Norm };
        let planner = Planner::new(&market, Search::Acqa(Reach::default(), &alliances, rule));
        let (answer, offers) = (planner.find(&request).unwrap(), planner.offers_in_reach(&request).unwrap());

        let mut stops: Vec<_> = answer.route.iter().map(|asn| alliances.node_of(market.node(*asn).unwrap())).collect();
        stops.dedup();
        let sellers = alliances.sellers(&stops);
        let seller = |asn| sellers[market.node(asn).unwrap().index()];
        let is_alliance = |node| sellers.iter().filter(|seller| **seller == node).count() > 1;
        let (definition, mut allowed) = (Definition { offers: &offers, seller: &seller, rule, bounds: request.bounds }, Vec::new());
        BruteForce::new(&offers).each_path(&request, |totals, places| {
            let path: Vec<Offer> = places.iter().map(|place| offers[*place]).collect();
            allowed.extend(definition.allows(&path, is_alliance).then_some(totals));
        });
        prop_assert_eq!(totals(&answer.paths), front_of(allowed));
    }
}
