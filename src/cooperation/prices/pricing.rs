//! From the load on a provider's exits to the price of each flow (Fonte, 5.4.3.1).

use std::collections::BTreeMap;

use super::egress::Plan;
use super::mix::Mix;
use super::{Flow, FlowId, MAX_FLOWS};
use crate::base::units::{BitRate, LinkId, Price, Share, Time};
use crate::config::provider::{Exit, Pricing};

/// The range of an exit's maximum price, from algorithm 5.2.
const MIN_CEILING: f64 = 0.5;
const MAX_CEILING: f64 = 1.0;
/// The factor for an exit above its target, from the same algorithm.
const INCREASE: f64 = 1.1;
/// The step down for an exit below its target, likewise.
const DECREASE: f64 = 0.1;

pub struct Pricer {
    settings: Pricing,
    exits: Vec<Exit>,
    /// Both by exit.
    mixes: Vec<Mix>,
    ceilings: Vec<Price>,
    present: BTreeMap<FlowId, Flow>,
    /// The rates summed over the observations since the demand was last taken, and their number.
    demand: (BTreeMap<FlowId, Flow>, u32),
    plan: Option<Plan>,
    adapted: Time,
    optimized: Option<Time>,
}

impl Pricer {
    pub fn new(settings: Pricing, exits: Vec<Exit>) -> Self {
        Self {
            mixes: exits.iter().map(|_| Mix::default()).collect(),
            ceilings: vec![Price(MIN_CEILING); exits.len()],
            present: BTreeMap::new(),
            demand: Default::default(),
            plan: None,
            adapted: Time::ZERO,
            optimized: None,
            settings,
            exits,
        }
    }

    /// Takes all traffic as it is now. A flow may be split over several exits.
    pub fn observe(&mut self, now: Time, flows: &[Flow]) {
        let planned = self.plan.as_ref().map_or(&[][..], |plan| &plan.flows);
        fn on(flows: &[Flow], exit: LinkId) -> impl Iterator<Item = (ipnet::IpNet, BitRate)> + Clone {
            flows.iter().filter(move |flow| flow.exit == exit).map(|flow| (flow.id.prefix, flow.rate))
        }
        self.mixes = LinkId::all(self.exits.len()).map(|exit| Mix::new(on(flows, exit), on(planned, exit))).collect();
        self.present.clear();
        for flow in flows {
            let largest = self.present.entry(flow.id).or_insert(*flow);
            if flow.rate > largest.rate {
                *largest = *flow;
            }
        }
        let (sums, count) = &mut self.demand;
        *count += 1;
        for flow in flows {
            if sums.len() < 2 * MAX_FLOWS || sums.contains_key(&flow.id) {
                let before = sums.get(&flow.id).map_or(0.0, |sum| sum.rate.0);
                sums.insert(flow.id, Flow { rate: BitRate(before + flow.rate.0), ..self.present[&flow.id] });
            }
        }
        if now - self.adapted >= self.settings.adapt_every {
            self.adapted = now;
            self.adapt();
        }
    }

    fn adapt(&mut self) {
        let Some(Share(target)) = self.target() else { return };
        for exit in LinkId::all(self.exits.len()) {
            let utilization = self.utilization(exit).0;
            let band = self.settings.target_band;
            let Price(ceiling) = &mut self.ceilings[exit.index()];
            if utilization > target * band {
                *ceiling = MAX_CEILING.min(*ceiling * INCREASE);
            } else if utilization < target / band {
                *ceiling = MIN_CEILING.max(*ceiling - DECREASE);
            }
        }
    }

    /// The mean demand since the last plan, once it is time for the next and there is traffic to plan for.
    pub fn take_demand(&mut self, now: Time) -> Option<Vec<Flow>> {
        if self.optimized.is_some_and(|at| now - at < self.settings.optimize_every) {
            return None;
        }
        let (sums, count) = std::mem::take(&mut self.demand);
        if sums.values().all(|flow| flow.rate.0 == 0.0) {
            return None;
        }
        self.optimized = Some(now);
        Some(sums.into_values().map(|sum| Flow { rate: BitRate(sum.rate.0 / f64::from(count)), ..sum }).collect())
    }

    /// It counts from the next observation.
    pub fn adopt(&mut self, plan: Plan) {
        self.plan = Some(plan);
    }

    pub fn target(&self) -> Option<Share> {
        self.plan.as_ref().map(|plan| plan.target)
    }

    pub fn utilization(&self, exit: LinkId) -> Share {
        Share(self.mixes[exit.index()].load().0 / self.exits[exit.index()].capacity.0)
    }

    pub fn imbalance(&self, exit: LinkId) -> f64 {
        self.mixes[exit.index()].imbalance(None)
    }

    /// The flow's own exit; or that of the most traffic to its prefix, or to the nearest prefix
    /// around it; or the emptiest that reaches it.
    fn exit_of(&self, id: FlowId) -> Option<LinkId> {
        let busiest = |prefix| {
            let all =
                self.present.range(FlowId { prefix, customer: None }..=FlowId { prefix, customer: Some(usize::MAX) });
            all.map(|(_, flow)| flow).max_by(|a, b| a.rate.0.total_cmp(&b.rate.0))
        };
        let known = self
            .present
            .get(&id)
            .or_else(|| std::iter::successors(Some(id.prefix), ipnet::IpNet::supernet).find_map(busiest));
        known.map(|flow| flow.exit).or_else(|| {
            let reaching = LinkId::all(self.exits.len()).filter(|exit| self.exits[exit.index()].reaches(id.prefix));
            reaching.min_by(|a, b| self.utilization(*a).0.total_cmp(&self.utilization(*b).0))
        })
    }

    /// As if its exit carried the flow already, whether it does or not. Otherwise a flow would see
    /// the other side as cheaper wherever it was. `stated` is the rate that the customer gives.
    pub fn price(&self, id: FlowId, stated: BitRate) -> Option<Price> {
        let exit = self.exit_of(id)?;
        let mix = &self.mixes[exit.index()];
        let carried = self.present.get(&id).map_or(0.0, |flow| flow.rate.0);
        let rate = carried.max(stated.0);
        let with = |rate: f64| mix.imbalance(Some((id.prefix, BitRate(rate - carried))));
        // Eq. 5.11, with the sign that its own example has: a flow that improves the mix counts for less.
        let inflated = rate * (1.0 + self.settings.inflation * (with(rate) - with(0.0))).max(0.0);
        let utilization = (mix.load().0 - carried + inflated) / self.exits[exit.index()].capacity.0;
        let (Share(low), Share(high)) = self.settings.utilization_range.clone().into_inner();
        let within = self.ceilings[exit.index()].0 * ((utilization - low) / (high - low)).max(0.0);
        Some(Price(if utilization > high { 1.0 } else { within }))
    }
}
