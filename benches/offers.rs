//! The search for paths across ASes: beside two kinds of brute force on the same sub-graphs, and as whole
//! requests.

use std::collections::HashMap;
use std::hash::RandomState;
use std::io::Cursor;
use std::time::{Duration, Instant};

use petgraph::algo::all_simple_paths;
use petgraph::graph::{NodeIndex, UnGraph};
use routepilot::internals::offers::{
    AllianceOffers, Alliances, Asn, Bandwidth, Bounds, BruteForce, End, Experiment, Market, Offer, Planner, Reach,
    Recipe, Request, Search, Terms, Topology, Totals, front_of, read_offers, write_offers,
};

const SEED: u32 = 1;

fn main() -> anyhow::Result<()> {
    let (small, large) = (market(2000)?, market(9204)?);
    println!(
        "On SANP's sub-graphs, with no bound but on ASes: a request's means, and each peer's ratio to the search\n"
    );
    println!(
        " ASes  max-ases  radius  alpha  requests   paths     search       listing all paths       walking the offers"
    );
    // The thesis's settings first. Brute force soon needs so long that there must be fewer requests.
    for alpha in [10, 25, 50, 75] {
        beside_brute_force(&small, 8, Reach { alpha, ..Reach::default() }, 200)?;
    }
    beside_brute_force(&small, 8, Reach { radius: 2, ..Reach::default() }, 200)?;
    beside_brute_force(&small, 8, Reach { radius: 8, alpha: 1000, ..Reach::default() }, 30)?;
    beside_brute_force(&small, 12, Reach::default(), 30)?;
    beside_brute_force(&large, 8, Reach::default(), 30)?;
    whole_requests(&small, &requests(&small, 8, 200))
}

fn market(ases: usize) -> anyhow::Result<Market> {
    let terms = Terms { bargains: None, capacity: Bandwidth::new(1000.0) };
    Ok(Market::new(Topology::generate(ases, SEED).offers(terms, SEED)?))
}

fn requests(market: &Market, max_ases: u8, count: u32) -> Vec<Request> {
    let bounds = Bounds { max_ases, ..Bounds::default() };
    Experiment { seed: SEED, requests: count, bandwidth: 0..=0, bounds }.draw_requests(market, &[])
}

fn timed<T>(work: impl FnOnce() -> T) -> (Duration, T) {
    let start = Instant::now();
    let result = work();
    (start.elapsed(), result)
}

fn millis(time: Duration) -> String {
    format!("{:.2} ms", time.as_secs_f64() * 1e3)
}

/// All three get the offers of SANP's sub-graph and index them, untimed. Their fronts must be equal.
fn beside_brute_force(market: &Market, max_ases: u8, reach: Reach, count: u32) -> anyhow::Result<()> {
    let sanp = Planner::new(market, Search::Sanp(reach));
    let (mut times, mut paths) = ([Duration::ZERO; 3], 0);
    for request in &requests(market, max_ases, count) {
        let subgraph = Market::new(sanp.offers_in_reach(request)?);
        let planner = Planner::new(&subgraph, Search::Exact);
        let (listing, walking) = (Listing::new(subgraph.offers()), BruteForce::new(subgraph.offers()));
        let (searched, answer) = timed(|| planner.find(request));
        let (listed, by_listing) = timed(|| listing.front(request));
        let (walked, (by_walking, feasible)) = timed(|| walking.front(request));
        let front: Vec<Totals> = answer?.paths.iter().map(|path| path.totals).collect();
        assert!(front == by_listing && front == by_walking, "the fronts differ for {request:?}");
        for (sum, time) in times.iter_mut().zip([searched, listed, walked]) {
            *sum += time;
        }
        paths += feasible;
    }
    let (Reach { radius, alpha, .. }, paths) = (reach, paths / u64::from(count));
    print!(
        "{:>5} {max_ases:>9} {radius:>7} {alpha:>6} {count:>9} {paths:>7} {:>10}",
        market.size(),
        millis(times[0] / count)
    );
    for peer in &times[1..] {
        print!(" {:>14} {:>8.1}x", millis(*peer / count), peer.div_duration_f64(times[0]));
    }
    println!();
    Ok(())
}

/// Brute force as the thesis words it: list the simple paths between the two ASes, and then weigh each.
/// It holds one offer for two ends, as the generated markets do.
struct Listing {
    graph: UnGraph<Asn, ()>,
    nodes: HashMap<Asn, NodeIndex>,
    offers: HashMap<(Asn, End, End), Totals>,
}

impl Listing {
    fn new(all: &[Offer]) -> Self {
        let (mut graph, mut nodes, mut offers) = (UnGraph::default(), HashMap::new(), HashMap::new());
        let mut links = Vec::new();
        for &Offer { seller, ends: [a, b], delay, cost, bandwidth } in all {
            let totals = Totals { delay, cost, bandwidth, ases: 1 };
            offers.extend([((seller, a, b), totals), ((seller, b, a), totals)]);
            for end in [a, b] {
                if let End::Neighbour(neighbour) = end {
                    links.push([seller.min(neighbour), seller.max(neighbour)]);
                }
            }
        }
        links.sort_unstable();
        links.dedup();
        for link in links {
            let [a, b] = link.map(|asn| *nodes.entry(asn).or_insert_with(|| graph.add_node(asn)));
            graph.add_edge(a, b, ());
        }
        Self { graph, nodes, offers }
    }

    fn front(&self, request: &Request) -> Vec<Totals> {
        let (from, to, between) = (self.nodes[&request.from], self.nodes[&request.to], request.bounds.max_ases - 2);
        let weigh = |path: Vec<NodeIndex>| {
            let end = |place: usize| path.get(place).map_or(End::Local, |node| End::Neighbour(self.graph[*node]));
            let offer =
                |place: usize| &self.offers[&(self.graph[path[place]], end(place.wrapping_sub(1)), end(place + 1))];
            (0..path.len()).fold(Totals::NOTHING, |totals, place| totals.then(offer(place)))
        };
        front_of(all_simple_paths::<_, _, RandomState>(&self.graph, from, to, 0, Some(between.into())).map(weigh))
    }
}

/// All that `routepilot plan offers` does: read the file, form alliances if it needs them, and search.
fn whole_requests(market: &Market, requests: &[Request]) -> anyhow::Result<()> {
    let mut file = Vec::new();
    write_offers(market.offers(), &mut file)?;
    let (reading, market) = timed(|| read_offers("the offers", Cursor::new(file)).map(Market::new));
    let market = market?;
    let (forming, alliances) = timed(|| Alliances::build(&market, Recipe::default()));
    let alliances = alliances?;
    println!("\n{} requests on {} ASes and {} offers", requests.len(), market.size(), market.offers().len());
    println!("Reading the file takes {}, and Markov clustering {}\n", millis(reading), millis(forming));
    println!("{:<6} {:>10} {:>10} {:>22} {:>11}", "", "median", "slowest", "slowest, with set-up", "of reading");
    for (search, set_up) in [
        (Search::Exact, reading),
        (Search::Sanp(Reach::default()), reading),
        (Search::Acqa(Reach::default(), &alliances, AllianceOffers::Norm), reading + forming),
    ] {
        let mut times = Vec::new();
        for request in requests {
            let (time, answer) = timed(|| Planner::new(&market, search).find(request));
            answer?;
            times.push(time);
        }
        times.sort();
        let (median, slowest) = (times[times.len() / 2], times[times.len() - 1]);
        let (whole, ratio) = (millis(set_up + slowest), (set_up + slowest).div_duration_f64(reading));
        println!("{:<6} {:>10} {:>10} {whole:>22} {ratio:>10.1}x", search.kind(), millis(median), millis(slowest));
    }
    Ok(())
}
