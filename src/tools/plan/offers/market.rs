//! All offers, indexed for searching.

use std::collections::{HashMap, HashSet};
use std::fmt;

use serde::{Serialize, Serializer};

use super::amounts::{Asn, Bandwidth, Cost, Delay};
use super::graph::{Graph, Node};

/// About half a gigabyte, once indexed.
pub const MAX_OFFERS: usize = 5_000_000;

/// One side of an offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum End {
    /// The seller's own hosts.
    Local,
    Neighbour(Asn),
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local => f.write_str("local"),
            Self::Neighbour(asn) => asn.0.fmt(f),
        }
    }
}

impl Serialize for End {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Local => serializer.collect_str(self),
            Self::Neighbour(asn) => asn.serialize(serializer),
        }
    }
}

/// What one AS sells between two different ends, in both directions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Offer {
    pub seller: Asn,
    pub ends: [End; 2],
    pub delay: Delay,
    pub cost: Cost,
    pub bandwidth: Bandwidth,
}

/// A position in the market's list of offers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct OfferId(u32);

impl OfferId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// One AS's side of a link, or its own hosts. An AS's borders are numbered in a row, its hosts first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Border(u32);

impl Border {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// An offer, seen from one of its two borders.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Crossing {
    pub to: Border,
    pub delay: Delay,
    pub cost: Cost,
    pub offer: OfferId,
}

pub struct Market {
    offers: Vec<Offer>,
    /// Every AS that an offer names, in order.
    ases: Vec<Asn>,
    /// Two ASes are neighbours when each has an offer that ends at the other.
    graph: Graph,
    /// By border: its AS, and the other side of its link.
    borders: Vec<(Node, Option<Border>)>,
    /// By AS, and one more.
    first_border: Vec<u32>,
    crossings: Vec<Crossing>,
    /// By border, and one more.
    first_crossing: Vec<u32>,
    unmatched: Vec<OfferId>,
}

impl Market {
    pub fn new(offers: Vec<Offer>) -> Self {
        let named: HashSet<(Asn, End)> =
            offers.iter().flat_map(|offer| offer.ends.map(|end| (offer.seller, end))).collect();
        let mut sides = Vec::new();
        for &(seller, end) in &named {
            sides.push((seller, End::Local));
            if let End::Neighbour(neighbour) = end {
                let mutual = named.contains(&(neighbour, End::Neighbour(seller)));
                sides.push(if mutual { (seller, end) } else { (neighbour, End::Local) });
            }
        }
        sides.sort_unstable();
        sides.dedup();
        let ids: HashMap<(Asn, End), Border> = sides.iter().copied().zip((0..).map(Border)).collect();

        let (mut ases, mut first_border, mut borders) = (Vec::new(), Vec::new(), Vec::new());
        for &(seller, end) in &sides {
            let far = match end {
                End::Neighbour(neighbour) => Some(ids[&(neighbour, End::Neighbour(seller))]),
                End::Local => {
                    ases.push(seller);
                    first_border.push(borders.len() as u32);
                    None
                }
            };
            borders.push((Node::new(ases.len() - 1), far));
        }
        first_border.push(borders.len() as u32);
        let links = borders.iter().filter_map(|(owner, far)| Some((*owner, borders[(*far)?.index()].0)));
        let graph = Graph::new(ases.len(), links);

        let (mut matched, mut unmatched) = (Vec::with_capacity(offers.len()), Vec::new());
        for (id, offer) in (0..).map(OfferId).zip(&offers) {
            match offer.ends.map(|end| ids.get(&(offer.seller, end))) {
                [Some(a), Some(b)] => matched.push((id, [*a, *b])),
                _ => unmatched.push(id),
            }
        }
        let (crossings, first_crossing) = by_border(&offers, &matched, borders.len());
        Self { offers, ases, graph, borders, first_border, crossings, first_crossing, unmatched }
    }

    pub fn offers(&self) -> &[Offer] {
        &self.offers
    }

    pub fn offer(&self, id: OfferId) -> &Offer {
        &self.offers[id.index()]
    }

    /// Offers that no path can take, because they end at a neighbour that has none back.
    pub fn unmatched(&self) -> &[OfferId] {
        &self.unmatched
    }

    /// How many ASes the offers name.
    pub fn size(&self) -> usize {
        self.ases.len()
    }

    pub fn knows(&self, asn: Asn) -> bool {
        self.node(asn).is_some()
    }

    pub(super) fn graph(&self) -> &Graph {
        &self.graph
    }

    pub(super) fn node(&self, asn: Asn) -> Option<Node> {
        self.ases.binary_search(&asn).ok().map(Node::new)
    }

    pub(super) fn asn(&self, node: Node) -> Asn {
        self.ases[node.index()]
    }

    pub(super) fn borders(&self) -> impl ExactSizeIterator<Item = Border> + use<> {
        (0..self.borders.len() as u32).map(Border)
    }

    pub(super) fn borders_of(&self, node: Node) -> impl ExactSizeIterator<Item = Border> + use<> {
        (self.first_border[node.index()]..self.first_border[node.index() + 1]).map(Border)
    }

    pub(super) fn local(&self, node: Node) -> Border {
        Border(self.first_border[node.index()])
    }

    pub(super) fn owner(&self, border: Border) -> Node {
        self.borders[border.index()].0
    }

    /// The neighbour's side of the link; `None` for an AS's own hosts.
    pub(super) fn far(&self, border: Border) -> Option<Border> {
        self.borders[border.index()].1
    }

    pub(super) fn crossings(&self, border: Border) -> &[Crossing] {
        &self.crossings[self.first_crossing[border.index()] as usize..self.first_crossing[border.index() + 1] as usize]
    }
}

/// Each border's crossings side by side, and where they start.
fn by_border(offers: &[Offer], matched: &[(OfferId, [Border; 2])], borders: usize) -> (Vec<Crossing>, Vec<u32>) {
    let mut first = vec![0; borders + 1];
    for border in matched.iter().flat_map(|(_, ends)| ends) {
        first[border.index() + 1] += 1;
    }
    for border in 0..borders {
        first[border + 1] += first[border];
    }
    let (mut crossings, mut next) = (vec![Crossing::default(); 2 * matched.len()], first.clone());
    for &(offer, [a, b]) in matched {
        let Offer { delay, cost, .. } = offers[offer.index()];
        for (from, to) in [(a, b), (b, a)] {
            crossings[next[from.index()] as usize] = Crossing { to, delay, cost, offer };
            next[from.index()] += 1;
        }
    }
    // So that the order of the file's rows settles no tie.
    for row in first.windows(2) {
        crossings[row[0] as usize..row[1] as usize].sort_unstable();
    }
    (crossings, first)
}
