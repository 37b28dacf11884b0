//! For each exit, the least that the rest of a path can come to: in delay, in cost and in ASes, each on
//! its own, and with loops allowed. No real path does better, so pruning by these loses none.

use std::collections::VecDeque;

use super::scope::Scope;
use crate::tools::plan::offers::amounts::{Cost, Delay};
use crate::tools::plan::offers::graph::Node;
use crate::tools::plan::offers::market::{Border, Crossing, Market};
use crate::tools::plan::offers::request::Totals;

/// More ASes than any bound admits.
const NEVER: u8 = u8::MAX;

/// All by entry.
pub struct Estimates<'a> {
    market: &'a Market,
    /// Whether a path of few enough ASes could come in here.
    in_reach: Vec<bool>,
    ases: Vec<u8>,
    /// Empty where offers have no prices.
    delays: Vec<u64>,
    costs: Vec<u64>,
}

impl<'a> Estimates<'a> {
    pub fn new(scope: &Scope<'a>, max_ases: u8) -> Self {
        let market = scope.market;
        let ases = fewest_ases(market, scope.target, |border| scope.is_entry(border));
        let before = fewest_ases(market, scope.source, |border| scope.is_exit(border));
        let fits = |entry: Border, exit: Border| before[exit.index()].saturating_add(ases[entry.index()]) <= max_ases;
        let in_reach: Vec<bool> =
            market.borders().map(|entry| market.far(entry).is_some_and(|exit| fits(entry, exit))).collect();
        let (mut delays, mut costs) = (Vec::new(), Vec::new());
        if scope.is_priced() {
            delays = least_sums(scope, &in_reach, max_ases, |crossing| crossing.delay.0);
            costs = least_sums(scope, &in_reach, max_ases, |crossing| crossing.cost.0);
        }
        Self { market, in_reach, ases, delays, costs }
    }

    /// For an exit of the scope. `None` if no feasible path leaves by it.
    pub fn after(&self, exit: Border) -> Option<Totals> {
        let Some(entry) = self.market.far(exit).map(Border::index) else { return Some(Totals::NOTHING) };
        let [delay, cost] = [&self.delays, &self.costs].map(|sums| sums.get(entry).copied().unwrap_or(0));
        let rest = Totals { delay: Delay(delay), cost: Cost(cost), ases: self.ases[entry], ..Totals::NOTHING };
        (self.in_reach[entry] && delay != u64::MAX).then_some(rest)
    }

    /// Whether links lead from `entry` to the target, by however many ASes.
    pub fn leads_on(&self, entry: Border) -> bool {
        self.ases[entry.index()] != NEVER
    }
}

/// By `open` border: the fewest ASes from `start` to it, its own included, without turning back on a link.
/// Offers are not looked at, so this takes a step a link.
fn fewest_ases(market: &Market, start: Node, open: impl Fn(Border) -> bool) -> Vec<u8> {
    let mut ases = vec![NEVER; market.borders().len()];
    // The first arrival in an AS reaches all its borders but the one that it came by, which the next reaches.
    let mut first_arrival = vec![None; market.size()];
    let mut queue = VecDeque::from([(market.local(start), 1_u8)]);
    while let Some((arrival, count)) = queue.pop_front() {
        let mut reach = |border: Border| {
            if ases[border.index()] == NEVER && open(border) {
                ases[border.index()] = count;
                queue.extend(market.far(border).map(|far| (far, (count + 1).min(NEVER - 1))));
            }
        };
        let node = market.owner(arrival);
        match first_arrival[node.index()] {
            Some(first) => reach(first),
            None => {
                for border in market.borders_of(node).filter(|border| *border != arrival) {
                    reach(border);
                }
            }
        }
        first_arrival[node.index()].get_or_insert(arrival);
    }
    ases
}

/// By entry: Bellman and Ford's algorithm, backward from the target's hosts, one round for each AS that a
/// path may have after its first.
///
/// An AS with n neighbours has n² crossings, but its few best exits already give every entry a low sum.
/// An exit that is no better than the worst of those sums can improve none, and is passed over.
fn least_sums(scope: &Scope<'_>, in_reach: &[bool], max_ases: u8, amount: impl Fn(&Crossing) -> u64) -> Vec<u64> {
    let market = scope.market;
    // Nothing improves on zero, which keeps the search out of the other borders.
    let mut sums: Vec<u64> = in_reach.iter().map(|in_reach| if *in_reach { u64::MAX } else { 0 }).collect();
    let mut worst = vec![u64::MAX; market.size()];
    let mut exits = vec![(0_u64, market.local(scope.target))];
    let (mut improved, mut is_improved) = (Vec::new(), vec![false; sums.len()]);
    for _ in 1..max_ases {
        exits.sort_unstable_by_key(|(sum, _)| *sum);
        for (sum, exit) in exits.drain(..) {
            let node = market.owner(exit);
            if sum >= worst[node.index()] {
                continue;
            }
            for crossing in market.crossings(exit) {
                let (entry, through) = (crossing.to, sum.saturating_add(amount(crossing)));
                if through < sums[entry.index()] && scope.is_wide_enough(crossing.offer) {
                    sums[entry.index()] = through;
                    if !std::mem::replace(&mut is_improved[entry.index()], true) {
                        improved.push(entry);
                    }
                }
            }
            // With few offers among many borders, looking at them all would cost more than it saves.
            if market.borders_of(node).len() <= 4 * market.crossings(exit).len() {
                worst[node.index()] = market.borders_of(node).map(|border| sums[border.index()]).max().unwrap_or(0);
            }
        }
        for entry in improved.drain(..) {
            is_improved[entry.index()] = false;
            let exit = market.far(entry).map(|exit| (sums[entry.index()], exit));
            exits.extend(exit.filter(|(sum, exit)| *sum < worst[market.owner(*exit).index()]));
        }
    }
    sums
}
