//! The ASes and links of an experiment, and random offers across them.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::ensure;
use rand::RngExt;
use rand::seq::SliceRandom;

use super::{Draws, inet};
use crate::base::units::Share;
use crate::tools::plan::offers::amounts::{Asn, Bandwidth, Cost, Delay};
use crate::tools::plan::offers::files::caida::Relationship;
use crate::tools::plan::offers::graph::{Graph, Node};
use crate::tools::plan::offers::market::{End, MAX_OFFERS, Offer};

/// What the offers are like. The ranges are the thesis's.
#[derive(Clone, Copy)]
pub struct Terms {
    /// This share of the delays, and of the costs, is 1 to 10 and the rest 1000 to 1500. `None`: all are 1 to 50.
    pub bargains: Option<Share>,
    pub capacity: Bandwidth,
}

/// Connected, with at least two ASes: each AS's neighbours.
pub struct Topology(Vec<(Asn, Vec<Asn>)>);

impl Topology {
    /// `size` is at least two.
    pub fn generate(size: usize, seed: u32) -> Self {
        let mut random = Draws::Graph.from(seed);
        let links = inet::links(size, &mut random);
        // Ties go by AS number, which must therefore say nothing of an AS's degree.
        let mut ases: Vec<Asn> = (1..=size as u32).map(Asn).collect();
        ases.shuffle(&mut random);
        Self::largest_piece(&ases, links.into_iter().map(|(a, b)| [ases[a], ases[b]]))
    }

    /// At most `size` of the ASes: random ones, each with all its providers and theirs, so that the
    /// hierarchy stays whole. Also tells how many ASes there were.
    pub fn sample(relationships: &[Relationship], size: usize, seed: u32) -> anyhow::Result<(Self, usize)> {
        let mut providers: HashMap<Asn, BTreeSet<Asn>> = HashMap::new();
        for Relationship { ases: [provider, customer], .. } in relationships.iter().filter(|link| link.is_transit) {
            providers.entry(*customer).or_default().insert(*provider);
        }
        let all: BTreeSet<Asn> = relationships.iter().flat_map(|link| link.ases).collect();
        let mut order: Vec<Asn> = all.iter().copied().collect();
        order.shuffle(&mut Draws::Graph.from(seed));
        let (mut chosen, mut seen) = (Vec::new(), HashSet::new());
        for asn in order {
            let (mut upward, mut next) = (Vec::from_iter(seen.insert(asn).then_some(asn)), 0);
            while let Some(&customer) = upward.get(next) {
                upward
                    .extend(providers.get(&customer).into_iter().flatten().filter(|provider| seen.insert(**provider)));
                next += 1;
            }
            chosen.extend(upward.into_iter().rev());
            if chosen.len() >= size {
                break;
            }
        }
        chosen.truncate(size);
        let topology = Self::largest_piece(&chosen, relationships.iter().map(|link| link.ases));
        ensure!(topology.0.len() > 1, "no two of the {size} ASes sampled are linked; raise --ases");
        Ok((topology, all.len()))
    }

    /// Links to other ASes than `ases` are left out.
    fn largest_piece(ases: &[Asn], links: impl Iterator<Item = [Asn; 2]>) -> Self {
        let nodes: HashMap<Asn, Node> = ases.iter().copied().zip((0..).map(Node::new)).collect();
        let graph = Graph::new(ases.len(), links.filter_map(|[a, b]| Some((*nodes.get(&a)?, *nodes.get(&b)?))));
        let with_neighbours = |node: Node| {
            let neighbours: BTreeSet<Asn> = graph.neighbours(node).map(|other| ases[other.index()]).collect();
            (ases[node.index()], neighbours.into_iter().collect())
        };
        let piece = graph.pieces(|_, _| true).into_iter().take(1).flatten();
        let mut rows: Vec<(Asn, Vec<Asn>)> = piece.map(with_neighbours).collect();
        rows.sort_unstable();
        Self(rows)
    }

    /// In each AS, one offer between every two of its neighbours, and between each and its own hosts.
    pub fn offers(&self, terms: Terms, seed: u32) -> anyhow::Result<Vec<Offer>> {
        let count: usize = self.0.iter().map(|(_, neighbours)| neighbours.len() * (neighbours.len() + 1) / 2).sum();
        ensure!(
            count <= MAX_OFFERS,
            "these {} ASes would make {count} offers, over the limit of {MAX_OFFERS}; lower --ases",
            self.0.len()
        );
        let mut random = Draws::Offers.from(seed);
        let mut amount = || {
            let range = match terms.bargains {
                None => 1..=50,
                Some(share) if random.random_bool(share.0) => 1..=10,
                Some(_) => 1000..=1500,
            };
            f64::from(random.random_range::<u32, _>(range))
        };
        let mut offers = Vec::with_capacity(count);
        for (seller, neighbours) in &self.0 {
            let ends: Vec<End> =
                [End::Local].into_iter().chain(neighbours.iter().copied().map(End::Neighbour)).collect();
            for (place, from) in ends.iter().enumerate() {
                offers.extend(ends[place + 1..].iter().map(|to| Offer {
                    seller: *seller,
                    ends: [*from, *to],
                    delay: Delay::new(amount()),
                    cost: Cost::new(amount()),
                    bandwidth: terms.capacity,
                }));
            }
        }
        Ok(offers)
    }
}
