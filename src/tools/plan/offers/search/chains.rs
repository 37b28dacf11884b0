//! An alliance's offers. Between two of its borders it sells one chain of its members' offers.
//!
//! A large alliance has hundreds of borders and a request enters by few, so chains are worked out on demand.

use std::collections::HashMap;
use std::ops::Range;

use anyhow::ensure;
use smallvec::SmallVec;

use super::estimate::Estimates;
use super::labels::{ADVICE, Label, LabelId, Labels, MAX_LABELS};
use super::scope::Scope;
use crate::base::input::values::keywords;
use crate::tools::plan::offers::graph::Node;
use crate::tools::plan::offers::market::{Border, OfferId};
use crate::tools::plan::offers::request::Totals;

keywords! {
    /// Which chain an alliance sells, among those with enough bandwidth.
    pub enum AllianceOffers {
        /// The fewest ASes, and then the least norm.
        Shortest = "shortest",
        /// The least ℓ² norm of delay and cost.
        Norm = "l2",
    }
}

impl AllianceOffers {
    /// Least is best.
    fn rank(self, totals: &Totals) -> (u8, u128, Totals) {
        (if self == Self::Shortest { totals.ases } else { 0 }, totals.norm(), *totals)
    }
}

#[derive(Clone, Copy)]
pub struct ChainId(usize);

pub struct Chain {
    pub exit: Border,
    pub totals: Totals,
    pub offers_backward: SmallVec<[OfferId; 4]>,
}

pub struct Chains<'a> {
    scope: &'a Scope<'a>,
    estimates: &'a Estimates<'a>,
    rule: AllianceOffers,
    /// In a whole path, which has at least one AS outside any alliance that it crosses.
    max_ases: u8,
    alliances: Vec<bool>,
    all: Vec<Chain>,
    by_entry: HashMap<Border, Range<usize>>,
    labels: Labels<OfferId>,
    /// The best way so far to each exit from the alliance, and by border its place in that list.
    best: Vec<Label<OfferId>>,
    places: Vec<Option<u32>>,
}

impl<'a> Chains<'a> {
    pub fn new(scope: &'a Scope<'a>, estimates: &'a Estimates<'a>, rule: AllianceOffers, max_ases: u8) -> Self {
        Self {
            scope,
            estimates,
            rule,
            max_ases,
            alliances: scope.alliances(),
            all: Vec::new(),
            by_entry: HashMap::new(),
            labels: Labels::new(scope.market),
            best: Vec::new(),
            places: vec![None; scope.market.borders().len()],
        }
    }

    pub fn is_alliance(&self, seller: Node) -> bool {
        self.alliances[seller.index()]
    }

    pub fn get(&self, id: ChainId) -> &Chain {
        &self.all[id.0]
    }

    pub fn entering_at(
        &mut self,
        entry: Border,
    ) -> anyhow::Result<impl ExactSizeIterator<Item = ChainId> + Clone + use<>> {
        if !self.by_entry.contains_key(&entry) {
            let start = self.all.len();
            self.work_out(entry)?;
            ensure!(
                self.all.len() <= MAX_LABELS,
                "the search is over its limit of {MAX_LABELS} alliance offers; {ADVICE}"
            );
            self.by_entry.insert(entry, start..self.all.len());
        }
        Ok(self.by_entry[&entry].clone().map(ChainId))
    }

    fn work_out(&mut self, entry: Border) -> anyhow::Result<()> {
        let market = self.scope.market;
        self.labels.lift_guards();
        let mut repeated = vec![market.owner(entry)];
        // Each round but the last guards at least one more member.
        while !repeated.is_empty() {
            self.labels.restart(repeated);
            for label in self.best.drain(..) {
                self.places[label.exit.index()] = None;
            }
            self.cross(None, entry)?;
            while let Some((_, id)) = self.labels.pop() {
                if let Some(next) = market.far(self.labels.get(id).exit).filter(|_| self.labels.settle(id)) {
                    self.cross(Some(id), next)?;
                }
            }
            repeated = self.best.iter().flat_map(|label| self.labels.repeats(label)).collect();
        }
        self.all.extend(self.best.iter().map(|last| Chain {
            exit: last.exit,
            totals: last.totals,
            offers_backward: self.labels.trail(last).map(|label| label.bought).collect(),
        }));
        Ok(())
    }

    /// Tries each way across one member.
    fn cross(&mut self, parent: Option<LabelId>, entry: Border) -> anyhow::Result<()> {
        let (scope, market, before) = (self.scope, self.scope.market, self.labels.totals(parent));
        for crossing in scope.crossings(entry) {
            let totals = before.then(&scope.totals(crossing));
            let label = self.labels.draft(parent, market.owner(entry), crossing.to, totals, crossing.offer);
            if let Some(next) = market.far(label.exit).filter(|next| scope.seller(*next) == scope.seller(entry)) {
                if totals.ases + 1 < self.max_ases
                    && self.estimates.leads_on(next)
                    && self.labels.may_enter(&label, market.owner(next))
                {
                    self.labels.offer(label, totals);
                }
            } else if let Some(place) = self.places[label.exit.index()] {
                let best = &mut self.best[place as usize];
                if self.rule.rank(&totals) < self.rule.rank(&best.totals) {
                    *best = label;
                }
            } else if self.estimates.after(label.exit).is_some() {
                self.places[label.exit.index()] = Some(self.best.len() as u32);
                self.best.push(label);
            }
        }
        self.labels.spend(market.crossings(entry).len())
    }
}
