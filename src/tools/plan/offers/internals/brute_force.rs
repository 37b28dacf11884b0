//! A walk along every chain of offers that visits no AS twice. It shares no index or pruning with the search.

use std::collections::HashMap;

use crate::tools::plan::offers::amounts::Asn;
use crate::tools::plan::offers::market::{End, Offer};
use crate::tools::plan::offers::request::{Request, Totals};

/// An offer in one direction.
struct Way {
    offer: usize,
    totals: Totals,
    /// The next AS and the entry to it, or `None` for the seller's own hosts.
    next: Option<(usize, usize)>,
}

pub struct BruteForce {
    ases: HashMap<Asn, usize>,
    entries: HashMap<(Asn, End), usize>,
    /// By entry.
    ways: Vec<Vec<Way>>,
}

struct Walk<'a, F> {
    ways: &'a [Vec<Way>],
    request: &'a Request,
    target: usize,
    visited: Vec<bool>,
    offers: Vec<usize>,
    found: F,
}

impl BruteForce {
    pub fn new(offers: &[Offer]) -> Self {
        let (mut ases, mut entries) = (HashMap::new(), HashMap::new());
        for (seller, end) in offers.iter().flat_map(|offer| offer.ends.map(|end| (offer.seller, end))) {
            let (next_as, next_entry) = (ases.len(), entries.len());
            ases.entry(seller).or_insert(next_as);
            entries.entry((seller, end)).or_insert(next_entry);
        }
        let mut ways: Vec<Vec<Way>> = entries.iter().map(|_| Vec::new()).collect();
        for (offer, &Offer { seller, ends: [a, b], delay, cost, bandwidth }) in offers.iter().enumerate() {
            for (from, to) in [(a, b), (b, a)] {
                let next = match to {
                    End::Local => None,
                    End::Neighbour(asn) => match entries.get(&(asn, End::Neighbour(seller))) {
                        Some(entry) => Some((ases[&asn], *entry)),
                        None => continue,
                    },
                };
                ways[entries[&(seller, from)]].push(Way {
                    offer,
                    totals: Totals { delay, cost, bandwidth, ases: 1 },
                    next,
                });
            }
        }
        Self { ases, entries, ways }
    }

    /// Tells `found` of every feasible path: its totals, and the positions of its offers.
    pub fn each_path(&self, request: &Request, found: impl FnMut(Totals, &[usize])) {
        let Some(start) = self.entries.get(&(request.from, End::Local)) else { return };
        let Some(&target) = self.ases.get(&request.to) else { return };
        let visited = vec![false; self.ases.len()];
        let mut walk = Walk { ways: &self.ways, request, target, visited, offers: Vec::new(), found };
        walk.cross(self.ases[&request.from], *start, &Totals::NOTHING);
    }

    /// Fastest first, and the number of feasible paths.
    pub fn front(&self, request: &Request) -> (Vec<Totals>, u64) {
        let mut all = Vec::new();
        self.each_path(request, |totals, _| all.push(totals));
        let count = all.len() as u64;
        (front_of(all), count)
    }
}

/// Fastest first. Of paths that tie, the widest and then the shortest.
pub fn front_of(paths: impl IntoIterator<Item = Totals>) -> Vec<Totals> {
    let spares = |a: &Totals, b: &Totals| {
        let is_tie = (a.delay, a.cost) == (b.delay, b.cost);
        if is_tie { (a.bandwidth, b.ases) >= (b.bandwidth, a.ases) } else { a.delay <= b.delay && a.cost <= b.cost }
    };
    let mut front = Vec::new();
    for path in paths {
        if !front.iter().any(|known| spares(known, &path)) {
            front.retain(|known| !spares(&path, known));
            front.push(path);
        }
    }
    front.sort_unstable_by_key(|totals| totals.delay);
    front
}

impl<F: FnMut(Totals, &[usize])> Walk<'_, F> {
    fn cross(&mut self, here: usize, entry: usize, before: &Totals) {
        self.visited[here] = true;
        let (bounds, arrived) = (&self.request.bounds, here == self.target);
        for way in &self.ways[entry] {
            // The last AS that there is room for can only be the target.
            let is_open = |(next, _): (usize, usize)| {
                !self.visited[next] && (next == self.target || before.ases + 2 < bounds.max_ases)
            };
            if way.next.map_or(!arrived, |next| arrived || !is_open(next)) {
                continue;
            }
            let totals = before.then(&way.totals);
            if bounds.admit(&totals) {
                self.offers.push(way.offer);
                match way.next {
                    Some((next, entry)) => self.cross(next, entry, &totals),
                    None => (self.found)(totals, &self.offers),
                }
                self.offers.pop();
            }
        }
        self.visited[here] = false;
    }
}
