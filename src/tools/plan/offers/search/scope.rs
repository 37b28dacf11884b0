//! The part of the market that one request may use.

use super::subgraph::Subgraph;
use crate::tools::plan::offers::amounts::Bandwidth;
use crate::tools::plan::offers::graph::Node;
use crate::tools::plan::offers::market::{Border, Crossing, Market, OfferId};
use crate::tools::plan::offers::request::Totals;

pub struct Scope<'a> {
    pub market: &'a Market,
    pub source: Node,
    pub target: Node,
    /// How many ASes it holds.
    pub ases: usize,
    /// By border: whether a path may leave by it.
    exits: Vec<bool>,
    /// By AS: the alliance that sells for it, or itself. Empty without alliances.
    sellers: Vec<Node>,
    /// The bandwidth left in each offer, and the least that will do. `None` counts ASes alone.
    terms: Option<(&'a [Bandwidth], Bandwidth)>,
}

impl<'a> Scope<'a> {
    /// Every offer, as if it took no time, cost nothing and were as wide as any other.
    pub fn unpriced(market: &'a Market, [source, target]: [Node; 2]) -> Self {
        let is_exit = |border| match market.far(border) {
            Some(far) => market.owner(border) != target && market.owner(far) != source,
            None => market.owner(border) == target,
        };
        let exits = market.borders().map(is_exit).collect();
        Self { market, source, target, ases: market.size(), exits, sellers: Vec::new(), terms: None }
    }

    pub fn whole(market: &'a Market, free: &'a [Bandwidth], least: Bandwidth, ends: [Node; 2]) -> Self {
        Self { terms: Some((free, least)), ..Self::unpriced(market, ends) }
    }

    /// Only the links of `subgraph`, and those inside its nodes.
    pub fn within(mut self, subgraph: &Subgraph, node_of: impl Fn(Node) -> Node) -> Self {
        self.ases = self.market.graph().nodes().filter(|node| subgraph.holds(node_of(*node))).count();
        self.keep_links(|from, to| subgraph.joins(node_of(from), node_of(to)));
        self
    }

    /// A path crosses an alliance once, so it neither returns to its first nor leaves its last.
    pub fn allied(mut self, sellers: Vec<Node>) -> Self {
        let (first, last) = (sellers[self.source.index()], sellers[self.target.index()]);
        self.keep_links(|from, to| {
            let (from, to) = (sellers[from.index()], sellers[to.index()]);
            from == to || from != last && to != first
        });
        Self { sellers, ..self }
    }

    fn keep_links(&mut self, keep: impl Fn(Node, Node) -> bool) {
        for (border, open) in self.market.borders().zip(&mut self.exits) {
            if let Some(far) = self.market.far(border) {
                *open = *open && keep(self.market.owner(border), self.market.owner(far));
            }
        }
    }

    pub fn is_exit(&self, border: Border) -> bool {
        self.exits[border.index()]
    }

    /// Whether a path may come into an AS by this border, from a neighbour.
    pub fn is_entry(&self, border: Border) -> bool {
        self.market.far(border).is_some_and(|far| self.is_exit(far))
    }

    /// Who sells the way on from `border`.
    pub fn seller(&self, border: Border) -> Node {
        let owner = self.market.owner(border);
        self.sellers.get(owner.index()).copied().unwrap_or(owner)
    }

    /// By AS: whether it stands for an alliance.
    pub fn alliances(&self) -> Vec<bool> {
        let mut alliances = vec![false; self.sellers.len()];
        for (member, seller) in self.sellers.iter().enumerate() {
            alliances[seller.index()] |= member != seller.index();
        }
        alliances
    }

    pub fn is_priced(&self) -> bool {
        self.terms.is_some()
    }

    pub fn is_wide_enough(&self, offer: OfferId) -> bool {
        self.terms.is_none_or(|(free, least)| least == Bandwidth::ZERO || free[offer.index()] >= least)
    }

    pub fn totals(&self, crossing: &Crossing) -> Totals {
        let Some((free, _)) = self.terms else { return Totals { ases: 1, ..Totals::NOTHING } };
        Totals { delay: crossing.delay, cost: crossing.cost, bandwidth: free[crossing.offer.index()], ases: 1 }
    }

    /// The offers that lead on from `entry`.
    pub fn crossings(&self, entry: Border) -> impl Iterator<Item = &'a Crossing> {
        let usable = |crossing: &&Crossing| self.is_exit(crossing.to) && self.is_wide_enough(crossing.offer);
        self.market.crossings(entry).iter().filter(usable)
    }

    pub fn offers(&self) -> Vec<OfferId> {
        let entries = self.market.borders().filter(|border| self.is_entry(*border));
        let entries = entries.chain([self.market.local(self.source)]);
        let mut offers: Vec<_> =
            entries.flat_map(|entry| self.crossings(entry)).map(|crossing| crossing.offer).collect();
        offers.sort_unstable();
        offers.dedup();
        offers
    }
}
