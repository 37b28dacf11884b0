//! The switching policies (Fonte, 3.6.2.3): given the active path and its alternatives, is there a
//! move to propose?

use super::bounds::{Violation, violation};
use super::cumulative::CumulativeSum;
use super::loss_test::{LossProof, LossRecord};
use super::rank::{self, Figures, PerPath};
use super::reason::Reason;
use super::sociable::{self, Variability};
use crate::base::units::{BitRate, LinkId, Millis, Price, Share};
use crate::config::{Policy, Rank, Switch};
use crate::engine::control::measure::window::Quality;

/// Narrows an RTT of seconds to a few microseconds, finer than any report shows.
const BISECTIONS: usize = 20;

/// What the policies that look beyond the window remember of a path.
#[derive(Clone, Copy, Debug, Default)]
pub struct PolicyMemory {
    pub cusum: CumulativeSum,
    pub variability: Variability,
    pub loss: LossRecord,
}

#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub link: LinkId,
    pub quality: Quality,
    pub memory: PolicyMemory,
    pub spare: Option<BitRate>,
    pub price: Price,
    /// The delay that its link is forgiven.
    pub bias: Millis,
}

/// Paths compared as one set, so that the order in which they are listed cannot matter.
pub struct Comparison<'a> {
    paths: &'a [Candidate],
    figures: PerPath<Figures>,
    pub costs: PerPath<f64>,
    policy: &'a Policy,
}

impl<'a> Comparison<'a> {
    pub fn new(paths: &'a [Candidate], policy: &'a Policy) -> Self {
        let mut figures = Figures::of_all(paths.iter().map(|path| &path.quality), policy);
        let dearest = Price(paths.iter().map(|path| path.price.0).fold(0.0, f64::max));
        let largest_bias = paths.iter().map(|path| path.bias.0).fold(0.0, f64::max);
        for (figures, path) in figures.iter_mut().zip(paths) {
            // The others are slowed instead, as ranking needs positive figures. Bounds see the real ones.
            let handicap = largest_bias - path.bias.0;
            figures.rtt.0 += handicap;
            figures.forward.0 += handicap / 2.0;
            // No price makes up for a broken bound, even under a policy that ignores bounds.
            let loses_discount = path.price < dearest && violation(&path.quality, policy).is_some();
            figures.loss = Share(figures.loss.0.max(path.memory.loss.proven_loss().0));
            figures.spare = path.spare;
            figures.price = if loses_discount { dearest } else { path.price };
        }
        Self { paths, costs: rank::costs(&figures, policy), figures, policy }
    }

    fn is_feasible(&self, path: usize) -> bool {
        self.policy.switch == Switch::ChooseBest || violation(&self.paths[path].quality, self.policy).is_none()
    }

    /// Positions in the list, best first: feasible before infeasible, then by cost, then by link.
    pub fn order(&self) -> PerPath<usize> {
        let mut keys: PerPath<_> = (0..self.paths.len()).map(|path| (!self.is_feasible(path), path)).collect();
        keys.sort_by(|(a_breaks, a), (b_breaks, b)| {
            let by_cost = self.costs[*a].total_cmp(&self.costs[*b]);
            a_breaks.cmp(b_breaks).then(by_cost).then(self.paths[*a].link.cmp(&self.paths[*b].link))
        });
        keys.into_iter().map(|(_, path)| path).collect()
    }

    /// The move that the policy wants, away from the path at position `active`.
    pub fn proposal(&self, active: usize) -> Option<(LinkId, Reason)> {
        let quality = &self.paths[active].quality;
        let broken = violation(quality, self.policy).or_else(|| self.proven_violation());
        let broken = broken.filter(|_| self.policy.switch != Switch::ChooseBest);
        if broken.is_none() && self.policy.switch == Switch::ChooseGood {
            return None;
        }
        let mut order = self.order();
        if self.policy.switch == Switch::Cumulative {
            // The sums are fresher than the windows.
            order.sort_by(|a, b| {
                self.paths[*b].memory.cusum.progress().total_cmp(&self.paths[*a].memory.cusum.progress())
            });
        }
        let judge = |other: usize| match (broken, self.is_feasible(other)) {
            (Some(broken), true) if self.is_cure(broken, other, active) => Some(Reason::BoundExceeded(broken)),
            (None, false) => None,
            (Some(_), false) => self.is_clearly_better(other, active).then_some(Reason::LeastBad),
            (_, true) => self.is_clearly_better(other, active).then(|| self.advantage(other, active)),
        };
        let mut others = order.into_iter().filter(|other| *other != active);
        others.find_map(|other| Some((self.paths[other].link, judge(other)?)))
    }

    /// What shows that the active path loses more than the one at `other`.
    fn loss_proof(&self, other: usize) -> Option<LossProof> {
        self.paths[other].memory.loss.proof(self.policy)
    }

    /// The loss test has the say where there is one, and otherwise the windows.
    fn is_lossier(&self, active: usize, other: usize) -> bool {
        if self.paths[other].memory.loss.is_tested() {
            return self.loss_proof(other).is_some();
        }
        self.paths[active].quality.is_lossier_than(&self.paths[other].quality, self.policy.loss_margin())
    }

    /// A loss test may show that the active path breaks `max-loss` before its window does.
    fn proven_violation(&self) -> Option<Violation> {
        let bound = self.policy.max_loss;
        let mut proofs = (0..self.paths.len()).filter_map(|path| self.loss_proof(path));
        let proof = proofs.find(|proof| proof.active.exceeds(bound))?;
        Some(Violation::Loss { measured: proof.active.observed(), bound })
    }

    fn is_cure(&self, broken: Violation, other: usize, active: usize) -> bool {
        let is_lossier = self.is_lossier(active, other);
        broken.is_cured_by(&self.paths[active].quality, &self.paths[other].quality, is_lossier, self.policy)
    }

    /// What makes the path at `other` better.
    fn advantage(&self, other: usize, active: usize) -> Reason {
        let from = self.figures[active].price;
        let to = self.figures[other].price;
        let better = self.loss_proof(other).map_or(Reason::BetterPath, Reason::LessLoss);
        if to >= from {
            return better;
        }
        let free: PerPath<_> = self.paths.iter().map(|path| Candidate { price: Price::default(), ..*path }).collect();
        let better_anyway = Comparison::new(&free, self.policy).is_clearly_better(other, active);
        if better_anyway { better } else { Reason::Price { from, to } }
    }

    /// Whether traffic on the path at `here` would stay there, with the one at `other` on offer.
    pub fn is_content_with(&self, here: usize, other: usize) -> bool {
        match self.policy.switch {
            // Its sums would find any gain over the allowance in the end.
            Switch::Cumulative => {
                self.costs[here] - self.costs[other] <= Millis::from(self.policy.cumulative_allowance).0
            }
            _ => self.proposal(here).is_none(),
        }
    }

    /// The RTT at which the path at `other` would be clearly better, its other figures unchanged.
    pub fn rtt_needed(&self, other: usize, active: usize) -> Option<Millis> {
        let wins_at = |rtt: f64| {
            let mut paths: PerPath<Candidate> = self.paths.into();
            let quality = &mut paths[other].quality;
            *quality = Quality { rtt: Millis(rtt), ..quality.faster_by(Millis(quality.rtt.0 - rtt)) };
            Comparison::new(&paths, self.policy).proposal(active).is_some_and(|(link, _)| link == paths[other].link)
        };
        let mut wins = 0.0_f64;
        let mut loses = self.figures[other].rtt.0;
        if !wins_at(wins) {
            return None;
        }
        for _ in 0..BISECTIONS {
            let middle = wins.midpoint(loses);
            if wins_at(middle) {
                wins = middle;
            } else {
                loses = middle;
            }
        }
        Some(Millis(wins))
    }

    fn is_clearly_better(&self, other: usize, active: usize) -> bool {
        let policy = self.policy;
        if policy.switch == Switch::Cumulative && self.paths[other].memory.cusum.progress() > 1.0 {
            return true;
        }
        // Neither the sums nor the costs have seen the loss test's extra probes.
        let looks_no_better = policy.switch == Switch::Cumulative
            || (policy.rank != Rank::Lexicographic && self.costs[other] >= self.costs[active]);
        if looks_no_better && self.loss_proof(other).is_none() {
            return false;
        }
        let mut figures = self.figures.clone();
        figures[active] = self.with_benefit_of_doubt(active, other);
        // A third path's price has no say between these two.
        let cheaper = figures[active].price.0.min(figures[other].price.0);
        for path in &mut figures {
            path.price.0 = path.price.0.max(cheaper);
        }
        let costs = rank::costs(&figures, policy);
        let gain = costs[active] - costs[other];
        let large_enough = match policy.rank {
            Rank::Cost => Millis(gain) >= policy.min_gain.into() && gain >= policy.min_gain_percent.0 * costs[active],
            // Each metric has already had to clear the minimum gain by itself.
            _ => true,
        };
        let variability = [active, other].map(|path| self.paths[path].memory.variability);
        gain > 0.0
            && large_enough
            && (policy.switch != Switch::Sociable || sociable::spans_threshold(Millis(gain), variability, policy))
    }

    /// The active path's figures, made equal to the other's wherever it trails by no more than
    /// chance. Its leads count even when small, and that asymmetry is the hysteresis.
    fn with_benefit_of_doubt(&self, active: usize, other: usize) -> Figures {
        let policy = self.policy;
        let mut own = self.figures[active];
        let theirs = self.figures[other];
        if let Some(proof) = self.loss_proof(other) {
            own.loss = Share(own.loss.0.max(theirs.loss.0 + proof.excess().0));
        }
        let own_quality = &self.paths[active].quality;
        let their_quality = &self.paths[other].quality;
        // What loss has done to a median is no further evidence beside that loss.
        let is_lossier = self.is_lossier(active, other);
        let by_loss = own_quality.rtt == Millis::LOST && !is_lossier;
        let is_loss_judged = self.paths[other].memory.loss.is_tested() || own_quality.loss.exceeds(policy.max_loss);
        let lift = if !is_lossier && is_loss_judged { own_quality.lift.0 } else { 0.0 };
        let chance = policy.noise_margin * own_quality.noise_against(their_quality).0 + lift;
        // A lexicographic order never reaches its second criterion unless small leads tie as well.
        let lead_ties = if policy.rank == Rank::Lexicographic { 0.5 } else { 0.0 };
        let delay = |own: Millis, theirs: Millis| {
            let minimum = Millis::from(policy.min_gain).0.max(policy.min_gain_percent.0 * own.0);
            let tolerance = if policy.rank == Rank::Cost { chance } else { chance.max(minimum) };
            if by_loss || (-lead_ties * tolerance..tolerance).contains(&(own.0 - theirs.0)) { theirs } else { own }
        };
        let loss_differs = if own.loss > theirs.loss {
            is_lossier
        } else {
            lead_ties == 0.0 || their_quality.is_lossier_than(own_quality, policy.loss_margin() * lead_ties)
        };
        let spare_ties = own.spare.zip(theirs.spare).is_some_and(|(own, theirs)| {
            let lead = (theirs.0 - own.0) / own.0.abs().max(theirs.0.abs()).max(1.0);
            (-lead_ties * policy.min_gain_percent.0..policy.min_gain_percent.0).contains(&lead)
        });
        let price_ties = (0.0..policy.price_margin).contains(&(own.price.0 - theirs.price.0));
        Figures {
            rtt: delay(own.rtt, theirs.rtt),
            forward: delay(own.forward, theirs.forward),
            jitter: delay(own.jitter, theirs.jitter),
            spare: if spare_ties { theirs.spare } else { own.spare },
            loss: if loss_differs { own.loss } else { theirs.loss },
            price: if price_ties { theirs.price } else { own.price },
        }
    }
}
