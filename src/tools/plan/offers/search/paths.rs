//! The exact front within a scope: a best-first search that drops a partial path once another replaces
//! it, or once the best that it could become is out of bounds or covered by a finished one.

use super::chains::{AllianceOffers, ChainId, Chains};
use super::estimate::Estimates;
use super::front::Front;
use super::labels::{Label, LabelId, Labels};
use super::scope::Scope;
use crate::tools::plan::offers::graph::Node;
use crate::tools::plan::offers::market::{Border, OfferId};
use crate::tools::plan::offers::request::{Bounds, Path, Totals};

#[derive(Clone, Copy)]
enum Bought {
    Offer(OfferId),
    Chain(ChainId),
}

pub fn find(scope: &Scope<'_>, bounds: &Bounds, rule: Option<AllianceOffers>) -> anyhow::Result<Vec<Path>> {
    let estimates = &Estimates::new(scope, bounds.max_ases);
    let mut chains = rule.map(|rule| Chains::new(scope, estimates, rule, bounds.max_ases));
    let mut round = Round { scope, bounds, estimates, labels: Labels::new(scope.market), finished: Front::new() };
    let mut real = Front::new();
    // Each round but the last guards at least one more node.
    loop {
        let repeated = round.run(&mut real, &mut chains)?;
        if repeated.is_empty() {
            return Ok(real.into_points().map(|(totals, offers)| Path { totals, offers }).collect());
        }
        round.labels.restart(repeated);
    }
}

struct Round<'a> {
    scope: &'a Scope<'a>,
    bounds: &'a Bounds,
    estimates: &'a Estimates<'a>,
    labels: Labels<Bought>,
    /// Paths that have reached the target, with loops or without.
    finished: Front<()>,
}

impl Round<'_> {
    /// Adds the paths without loops to `real`, and returns the nodes that the others repeat.
    fn run(&mut self, real: &mut Front<Vec<OfferId>>, chains: &mut Option<Chains<'_>>) -> anyhow::Result<Vec<Node>> {
        let market = self.scope.market;
        let mut repeated = Vec::new();
        self.finished = real.bare();
        self.cross(None, market.local(self.scope.source), chains)?;
        while let Some((hope, id)) = self.labels.pop() {
            self.labels.spend(0)?;
            if self.finished.covers(&hope) || !self.labels.settle(id) {
                continue;
            }
            let label = self.labels.get(id);
            if let Some(entry) = market.far(label.exit) {
                self.cross(Some(id), entry, chains)?;
                continue;
            }
            self.finished.add(label.totals, ());
            let repeats = self.labels.repeats(label);
            if repeats.is_empty() {
                real.add(label.totals, self.offers(label, chains.as_ref()));
            }
            repeated.extend(repeats);
        }
        Ok(repeated)
    }

    /// Tries each way across the AS or alliance that `entry` leads into.
    fn cross(&mut self, parent: Option<LabelId>, entry: Border, chains: &mut Option<Chains<'_>>) -> anyhow::Result<()> {
        let (scope, before) = (self.scope, self.labels.totals(parent));
        let seller = scope.seller(entry);
        if let Some(chains) = chains.as_mut().filter(|chains| chains.is_alliance(seller)) {
            let ids = chains.entering_at(entry)?;
            for id in ids.clone() {
                let chain = chains.get(id);
                self.consider(parent, seller, chain.exit, before.then(&chain.totals), Bought::Chain(id));
            }
            return self.labels.spend(ids.len());
        }
        for crossing in scope.crossings(entry) {
            let totals = before.then(&scope.totals(crossing));
            self.consider(parent, seller, crossing.to, totals, Bought::Offer(crossing.offer));
        }
        self.labels.spend(scope.market.crossings(entry).len())
    }

    fn consider(&mut self, parent: Option<LabelId>, seller: Node, exit: Border, totals: Totals, bought: Bought) {
        let Some(hope) = self.estimates.after(exit).map(|rest| totals.then(&rest)) else { return };
        if !self.bounds.admit(&hope) || self.finished.covers(&hope) {
            return;
        }
        let label = self.labels.draft(parent, seller, exit, totals, bought);
        if self.scope.market.far(exit).is_none_or(|entry| self.labels.may_enter(&label, self.scope.seller(entry))) {
            self.labels.offer(label, hope);
        }
    }

    fn offers(&self, last: &Label<Bought>, chains: Option<&Chains<'_>>) -> Vec<OfferId> {
        let mut offers = Vec::new();
        for label in self.labels.trail(last) {
            match label.bought {
                Bought::Offer(offer) => offers.push(offer),
                Bought::Chain(id) => offers.extend(chains.iter().flat_map(|chains| &chains.get(id).offers_backward)),
            }
        }
        offers.reverse();
        offers
    }
}
