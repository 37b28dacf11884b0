mod alliances;
mod exactness;
mod experiment;
mod files;
mod obstacles;
mod subgraphs;

use std::io::Cursor;

use proptest::prelude::*;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::amounts::{Asn, Bandwidth, Cost, Delay};
use super::files::offers;
use super::market::{End, Market, Offer};
use super::request::{Bounds, Path, Request, Totals};
use super::search::{Planner, Search};
use crate::engine::control::Random;

/// From rows of CSV, parted by white space.
fn market(rows: &str) -> Market {
    let rows = rows.split_whitespace().collect::<Vec<_>>().join("\n");
    Market::new(offers::read("o.csv", Cursor::new(format!("as,from,to,delay,cost,bandwidth\n{rows}"))).unwrap())
}

/// Every AS on these links offers everything, at a delay and cost of 1.
pub(super) fn mesh(links: &[(u32, u32)]) -> Market {
    let mut sides: Vec<_> = links.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).collect();
    sides.sort_unstable();
    let mut rows = String::new();
    for (seller, from) in &sides {
        rows += &format!(" {seller},local,{from},1,1,10");
        for (_, to) in sides.iter().filter(|(other, to)| other == seller && to > from) {
            rows += &format!(" {seller},{from},{to},1,1,10");
        }
    }
    market(&rows)
}

fn request(from: u32, to: u32) -> Request {
    Request { from: Asn(from), to: Asn(to), bounds: Bounds::default(), along: None }
}

fn numbers(ases: &[Asn]) -> Vec<u32> {
    ases.iter().map(|asn| asn.0).collect()
}

fn as_paths(market: &Market, search: Search<'_>, request: &Request) -> Vec<Vec<u32>> {
    Planner::new(market, search).find(request).unwrap().paths.iter().map(|path| numbers(&path.ases(market))).collect()
}

fn totals(paths: &[Path]) -> Vec<Totals> {
    paths.iter().map(|path| path.totals).collect()
}

/// A small market and a request to it.
#[derive(Debug)]
struct Case {
    offers: Vec<Offer>,
    request: Request,
    seed: u64,
}

/// Offers are missing or come in pairs, and amounts are few, so that loops pay and ties and sums at a bound
/// are common.
fn cases() -> impl Strategy<Value = Case> {
    const AMOUNTS: [&[f64]; 4] =
        [&[0.0, 1.0], &[0.0, 0.1, 0.2, 0.3, 0.7], &[0.0, 1.0, 2.0, 40.0, 90.0], &[1.0, 2.0, 3.0, 5.0, 8.0, 13.0, 21.0]];
    (4..=9_u32, 0.3..0.8, 0.35..1.0, 0..AMOUNTS.len(), any::<u64>()).prop_map(|(size, linked, offered, kind, seed)| {
        let random = &mut Random::seed_from_u64(seed);
        let pairs = (1..=size).flat_map(|a| (a + 1..=size).map(move |b| (a, b)));
        // Few requests should be settled by a direct link.
        let links: Vec<_> =
            pairs.filter(|pair| random.random_bool(if *pair == (1, size) { 0.1 } else { linked })).collect();
        let amount = |random: &mut Random| *AMOUNTS[kind].choose(random).unwrap();
        let offer = |seller, ends, random: &mut Random| Offer {
            seller: Asn(seller),
            ends,
            delay: Delay::new(amount(random)),
            cost: Cost::new(amount(random)),
            bandwidth: Bandwidth::new(random.random_range(1..=6).into()),
        };
        let mut offers = Vec::new();
        for seller in 1..=size {
            let neighbours = (1..=size).filter(|other| links.contains(&(seller.min(*other), seller.max(*other))));
            let ends: Vec<_> = [End::Local].into_iter().chain(neighbours.map(|asn| End::Neighbour(Asn(asn)))).collect();
            for (a, b) in (0..ends.len()).flat_map(|a| (0..a).map(move |b| (a, b))) {
                for chance in [offered, 0.1] {
                    offers.extend(random.random_bool(chance).then(|| offer(seller, [ends[a], ends[b]], random)));
                }
            }
        }
        // So that both ends are known, whatever else is missing.
        offers.extend([1, size].map(|seller| offer(seller, [End::Local, End::Neighbour(Asn(99))], random)));
        let mut limit = || random.random_bool(0.3).then(|| (0..4).map(|_| amount(random)).sum::<f64>());
        let bounds = Bounds {
            max_delay: limit().map_or(Delay::UNLIMITED, Delay::new),
            max_cost: limit().map_or(Cost::UNLIMITED, Cost::new),
            min_bandwidth: Bandwidth::new(*[0.0, 0.0, 0.0, 2.0, 3.0].choose(random).unwrap()),
            max_ases: *[2, 3, 4, 5, 5, 6, 6, 7, 8, 8, 8, 9].choose(random).unwrap(),
        };
        Case { offers, request: Request { bounds, ..request(1, size) }, seed }
    })
}

/// Holds `path` against the rows themselves.
fn assert_real_and_feasible(market: &Market, request: &Request, path: &Path) {
    let (offers, ases) = (path.offers.iter().map(|id| market.offer(*id)), path.ases(market));
    assert_eq!((ases[0], ases[ases.len() - 1]), (request.from, request.to));
    let ends: Vec<End> =
        [End::Local].into_iter().chain(ases.iter().copied().map(End::Neighbour)).chain([End::Local]).collect();
    for (place, offer) in offers.clone().enumerate() {
        assert!(!ases[..place].contains(&offer.seller), "{ases:?} loops");
        assert!(offer.ends.contains(&ends[place]) && offer.ends.contains(&ends[place + 2]), "{offer:?} in {ases:?}");
    }
    let sum = Totals {
        delay: offers.clone().fold(Delay::default(), |sum, offer| sum + offer.delay),
        cost: offers.clone().fold(Cost::default(), |sum, offer| sum + offer.cost),
        bandwidth: offers.map(|offer| offer.bandwidth).min().unwrap(),
        ases: ases.len() as u8,
    };
    assert_eq!(path.totals, sum);
    let Bounds { max_delay, max_cost, min_bandwidth, max_ases } = request.bounds;
    assert!(sum.delay <= max_delay && sum.cost <= max_cost && sum.bandwidth >= min_bandwidth && sum.ases <= max_ases);
}
