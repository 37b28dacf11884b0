//! The three searches. They differ in which part of the market they may use, their `Scope`; within it,
//! all find the front by the same exact method.

mod chains;
mod estimate;
mod front;
mod labels;
mod paths;
mod route;
mod scope;
mod subgraph;

use anyhow::{Context, ensure};

pub use self::chains::AllianceOffers;
use self::scope::Scope;
use self::subgraph::Subgraph;
pub use self::subgraph::{LimitBy, Links, Reach};
use super::alliances::Alliances;
use super::amounts::{Asn, Bandwidth};
use super::graph::Node;
use super::market::{Market, Offer};
use super::request::{Path, Request};
use crate::base::input::values::keywords;

keywords! {
    pub enum Kind {
        Exact = "exact",
        Sanp = "sanp",
        Acqa = "acqa",
    }
}

#[derive(Clone, Copy)]
pub enum Search<'a> {
    Exact,
    /// The Sub-graph Algorithm for finding feasible Non-dominated Paths: only the neighbourhoods along one route.
    Sanp(Reach),
    /// The same over a graph in which each alliance is one node, with one offer between two of its borders.
    Acqa(Reach, &'a Alliances, AllianceOffers),
}

impl Search<'_> {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Exact => Kind::Exact,
            Self::Sanp(_) => Kind::Sanp,
            Self::Acqa(..) => Kind::Acqa,
        }
    }

    pub fn reach(&self) -> Option<Reach> {
        match *self {
            Self::Exact => None,
            Self::Sanp(reach) | Self::Acqa(reach, ..) => Some(reach),
        }
    }
}

pub struct Answer {
    /// Feasible, none covering another, fastest first.
    pub paths: Vec<Path>,
    /// What the sub-graph was built along. Empty for `exact`, and if nothing joins the two ASes.
    pub route: Vec<Asn>,
    pub ases_searched: usize,
}

/// One search over one market, with the bandwidth that it has not yet reserved.
pub struct Planner<'a> {
    pub market: &'a Market,
    pub search: Search<'a>,
    /// By offer.
    free: Vec<Bandwidth>,
}

impl<'a> Planner<'a> {
    pub fn new(market: &'a Market, search: Search<'a>) -> Self {
        Self { market, search, free: market.offers().iter().map(|offer| offer.bandwidth).collect() }
    }

    pub fn find(&self, request: &Request) -> anyhow::Result<Answer> {
        let (scope, route) = self.scope(request)?;
        let alliance_offers = match self.search {
            Search::Acqa(.., rule) => Some(rule),
            _ => None,
        };
        Ok(Answer {
            paths: paths::find(&scope, &request.bounds, alliance_offers)?,
            route: route.iter().map(|node| self.market.asn(*node)).collect(),
            ases_searched: scope.ases,
        })
    }

    /// Both directions of an offer share its bandwidth.
    pub fn reserve(&mut self, path: &Path, bandwidth: Bandwidth) {
        for offer in &path.offers {
            self.free[offer.index()] = self.free[offer.index()] - bandwidth;
        }
    }

    /// The offers of the sub-graph that `find` searches.
    pub fn offers_in_reach(&self, request: &Request) -> anyhow::Result<Vec<Offer>> {
        Ok(self.scope(request)?.0.offers().into_iter().map(|id| *self.market.offer(id)).collect())
    }

    fn scope(&self, request: &Request) -> anyhow::Result<(Scope<'_>, Vec<Node>)> {
        let market = self.market;
        let node = |asn| market.node(asn).with_context(|| format!("no offer names {asn}"));
        let ends = [node(request.from)?, node(request.to)?];
        ensure!(request.from != request.to, "the path would start and end in {}", request.from);
        let whole = Scope::whole(market, &self.free, request.bounds.min_bandwidth, ends);
        let Some(reach) = self.search.reach() else { return Ok((whole, Vec::new())) };
        let route = match &request.along {
            Some(given) => route::given(market, ends, given)?,
            None => route::shortest(market, ends)?,
        };
        let scope = match self.search {
            Search::Acqa(_, alliances, _) => {
                let mut stops: Vec<Node> = route.iter().map(|node| alliances.node_of(*node)).collect();
                stops.dedup();
                let subgraph = Subgraph::along(alliances.graph(), &stops, reach);
                whole.within(&subgraph, |node| alliances.node_of(node)).allied(alliances.sellers(&stops))
            }
            _ => whole.within(&Subgraph::along(market.graph(), &route, reach), |node| node),
        };
        Ok((scope, route))
    }
}
