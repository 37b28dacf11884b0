//! The local search behind both re-optimisers (Amin, 3.1.3 and 3.2.2), for one state of the network.
//!
//! Each step depends only on where the traffic is, so a search that starts from part of an earlier
//! plan finds the rest of that plan. This is why steady input causes no second round of moves.

use super::objective::Fill;
use crate::base::units::{BitRate, LinkId, LinkSet, Share};
use crate::config::Objective;

/// A plan ends where all further steps together would gain no more than this part of the minimum gain.
pub const NEGLIGIBLE: f64 = 0.25;
/// Every step lowers the cost, so the search ends by itself; this bounds it whatever the input.
const STEPS_PER_ITEM: usize = 8;

/// Traffic that the search may move. Its rate is part of its link's load.
#[derive(Clone, Copy, Debug)]
pub struct Item {
    pub demand: usize,
    pub rate: BitRate,
    pub link: LinkId,
    pub allowed: LinkSet,
}

#[derive(Clone, Copy, Debug)]
pub struct Goal {
    pub objective: Objective,
    pub threshold: Share,
    pub min_gain: Share,
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub demand: usize,
    pub to: LinkId,
    from: LinkId,
    rate: BitRate,
}

impl Step {
    fn apply(&self, fills: &mut [Fill]) {
        fills[self.from.index()].load.0 -= self.rate.0;
        fills[self.to.index()].load.0 += self.rate.0;
    }
}

impl Goal {
    /// The steps worth taking, in order: none unless they gain enough together. Each lowers the
    /// cost, so the caller may stop after any of them.
    pub fn plan(self, fills: &[Fill], items: Vec<Item>) -> Vec<Step> {
        let bound = items.len() * STEPS_PER_ITEM;
        let mut search = Search::new(self, fills, items);
        let mut steps: Vec<Step> = std::iter::from_fn(|| search.step()).take(bound).collect();
        if self.gain(fills, &search.fills) <= self.min_gain.0 {
            return Vec::new();
        }
        let mut reached = fills.to_vec();
        let mut needed = 0;
        for step in &steps {
            step.apply(&mut reached);
            needed += 1;
            let rest_is_negligible = self.gain(&reached, &search.fills) <= self.min_gain.0 * NEGLIGIBLE;
            if rest_is_negligible && self.gain(fills, &reached) > self.min_gain.0 {
                break;
            }
        }
        steps.truncate(needed);
        steps
    }

    /// The links to relieve, the most pressed first: that one, and all over the threshold. The
    /// others matter because the first may be beyond help.
    fn links_to_relieve(self, fills: &[Fill]) -> impl Iterator<Item = LinkId> {
        let key = |link: LinkId| {
            let fill = fills[link.index()];
            (self.objective.pressure(fill), fill.utilization(), link)
        };
        let loaded = LinkId::all(fills.len()).filter(|link| fills[link.index()].load.0 > 0.0);
        let mut links: Vec<_> = loaded.map(key).collect();
        links.sort_by(|a, b| b.0.total_cmp(&a.0).then(b.1.total_cmp(&a.1)));
        let ranked = links.into_iter().enumerate();
        ranked.filter(move |(rank, (_, full, _))| *rank == 0 || *full > self.threshold.0).map(|(_, (.., link))| link)
    }

    /// The largest part of its load that one of those links sheds. The objective's own figure will not
    /// do: near full load, Fortz's cost and the delay swing by tens of percent on mere noise.
    fn gain(self, before: &[Fill], after: &[Fill]) -> f64 {
        let shed = |link: LinkId| 1.0 - after[link.index()].load.0 / before[link.index()].load.0;
        self.links_to_relieve(before).map(shed).fold(0.0, f64::max)
    }
}

struct Search {
    goal: Goal,
    fills: Vec<Fill>,
    /// By rising rate.
    items: Vec<Item>,
    /// For each ordered pair of links, the items on the first that may go to the second, in order.
    movable: Vec<Vec<u32>>,
}

/// A possible step, with what ranks it.
struct Candidate {
    item: u32,
    to: LinkId,
    saving: f64,
    target_utilization: f64,
}

impl Search {
    fn new(goal: Goal, fills: &[Fill], mut items: Vec<Item>) -> Self {
        items.retain(|item| item.rate.0 > 0.0);
        items.sort_unstable_by(|a, b| a.rate.0.total_cmp(&b.rate.0).then(a.demand.cmp(&b.demand)));
        let mut movable = vec![Vec::new(); fills.len().pow(2)];
        for (position, item) in items.iter().enumerate() {
            for pair in pairs(item, fills.len()) {
                movable[pair].push(position as u32);
            }
        }
        Self { goal, fills: fills.to_vec(), items, movable }
    }

    fn step(&mut self) -> Option<Step> {
        let best = self.goal.links_to_relieve(&self.fills).find_map(|from| self.best_off(from))?;
        let item = &mut self.items[best.item as usize];
        let step = Step { demand: item.demand, from: item.link, to: best.to, rate: item.rate };
        for pair in pairs(item, self.fills.len()) {
            let list = &mut self.movable[pair];
            list.remove(list.partition_point(|other| *other < best.item));
        }
        item.link = best.to;
        for pair in pairs(item, self.fills.len()) {
            let list = &mut self.movable[pair];
            list.insert(list.partition_point(|other| *other < best.item), best.item);
        }
        step.apply(&mut self.fills);
        Some(step)
    }

    /// The paper tries only the emptiest link, which the right prefix often cannot reach.
    fn best_off(&self, from: LinkId) -> Option<Candidate> {
        let candidates = LinkId::all(self.fills.len()).flat_map(|to| self.candidates(from, to));
        candidates
            .min_by(|a, b| b.saving.total_cmp(&a.saving).then(a.target_utilization.total_cmp(&b.target_utilization)))
    }

    /// The cost of two links is convex in the rate moved between them, so the best item is one of
    /// the two around the rate that would level them.
    fn candidates(&self, from: LinkId, to: LinkId) -> impl Iterator<Item = Candidate> {
        let objective = self.goal.objective;
        let source = self.fills[from.index()];
        let target = self.fills[to.index()];
        let downhill = objective.pressure(source) > objective.pressure(target);
        let list: &[u32] = if downhill { &self.movable[from.index() * self.fills.len() + to.index()] } else { &[] };
        let rate = |item: u32| self.items[item as usize].rate.0;
        let excess = move |rate: f64| objective.pressure(source.plus(-rate)) - objective.pressure(target.plus(rate));
        let level = list.partition_point(|item| excess(rate(*item)) > 0.0);

        list[level.saturating_sub(1)..list.len().min(level + 1)].iter().filter_map(move |&item| {
            let rate = rate(item);
            let saving_with = |target: Fill| {
                objective.cost([source, target]) - objective.cost([source.plus(-rate), target.plus(rate)])
            };
            // A move that makes the target the more pressed of the two is one that noise could
            // reverse, so it must pay off even if the target were smaller by the minimum gain.
            let smaller = Fill { capacity: BitRate(target.capacity.0 * (1.0 - self.goal.min_gain.0)), ..target };
            let rounding = objective.cost([source, target]) * 1e-12;
            let saving = saving_with(target);
            let sound = saving > rounding && (excess(rate) >= 0.0 || saving_with(smaller) > rounding);
            sound.then(|| Candidate { item, to, saving, target_utilization: target.plus(rate).utilization() })
        })
    }
}

/// The lists in [`Search::movable`] that hold `item`.
fn pairs(item: &Item, links: usize) -> impl Iterator<Item = usize> + use<> {
    let from = item.link;
    item.allowed.iter().filter(move |to| *to != from).map(move |to| from.index() * links + to.index())
}
