//! Partial paths, called labels, and the rule by which one makes another unnecessary.
//!
//! A faster and cheaper way to an exit does not always replace a worse one: it may have more ASes, or have
//! used an AS that the rest of the path needs. Comparing every visited AS would be exact but prune almost
//! nothing. So a search lets paths loop, except through *guarded* nodes, and compares those alone. If a path
//! in its result loops, it guards the repeated nodes and starts again. A result without loops is the best
//! among all that may loop, and so among those that do not (decremental state-space relaxation).

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::num::NonZeroU32;

use anyhow::ensure;

use crate::tools::plan::offers::amounts::Cost;
use crate::tools::plan::offers::graph::Node;
use crate::tools::plan::offers::market::{Border, Market};
use crate::tools::plan::offers::request::Totals;

/// The problem is NP-hard, so some files need more than any machine has. These come to about half a
/// gigabyte, and to tens of seconds.
pub const MAX_LABELS: usize = 4_000_000;
const MAX_STEPS: u64 = 1_000_000_000;
pub const ADVICE: &str =
    "tighten --max-delay, --max-cost or --max-ases, or use a smaller sub-graph or smaller alliances";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LabelId(NonZeroU32);

/// A path as far as an exit. `T` says what was bought to cross the last node.
#[derive(Clone, Copy)]
pub struct Label<T> {
    pub totals: Totals,
    pub exit: Border,
    pub bought: T,
    node: Node,
    parent: Option<LabelId>,
    /// The label that was settled at this exit before it.
    older: Option<LabelId>,
    /// The marks of the guarded nodes on it. Nodes share marks, so this only rules out.
    marks: u64,
}

pub struct Labels<T> {
    all: Vec<Label<T>>,
    /// Among equals the newest comes first, which heads for the target.
    queue: BinaryHeap<(Reverse<Totals>, LabelId)>,
    /// By exit: the last label settled there, and the least cost of them all.
    settled: Vec<(Option<LabelId>, Cost)>,
    /// By node: one bit if it is guarded.
    marks: Vec<u64>,
    guarded: Vec<Node>,
    steps: u64,
}

impl<T: Copy> Labels<T> {
    pub fn new(market: &Market) -> Self {
        Self {
            all: Vec::new(),
            queue: BinaryHeap::new(),
            settled: vec![(None, Cost::UNLIMITED); market.borders().len()],
            marks: vec![0; market.size()],
            guarded: Vec::new(),
            steps: 0,
        }
    }

    pub fn get(&self, id: LabelId) -> &Label<T> {
        &self.all[id.0.get() as usize - 1]
    }

    pub fn totals(&self, id: Option<LabelId>) -> Totals {
        id.map_or(Totals::NOTHING, |id| self.get(id).totals)
    }

    /// The label that follows `parent` across `node`. It is not yet kept.
    pub fn draft(&self, parent: Option<LabelId>, node: Node, exit: Border, totals: Totals, bought: T) -> Label<T> {
        let marks = parent.map_or(0, |parent| self.get(parent).marks) | self.marks[node.index()];
        Label { totals, exit, bought, node, parent, older: None, marks }
    }

    /// From `label` back to the start.
    pub fn trail<'a>(&'a self, label: &'a Label<T>) -> impl Iterator<Item = &'a Label<T>> + Clone {
        std::iter::successors(Some(label), |label| label.parent.map(|parent| self.get(parent)))
    }

    pub fn may_enter(&self, label: &Label<T>, node: Node) -> bool {
        label.marks & self.marks[node.index()] == 0 || self.trail(label).all(|before| before.node != node)
    }

    /// Queues `label` under `rank`, unless it is unnecessary.
    pub fn offer(&mut self, label: Label<T>, rank: Totals) {
        if !self.is_replaced(&label) {
            self.all.push(label);
            self.queue.push((Reverse(rank), LabelId(NonZeroU32::MIN.saturating_add(self.all.len() as u32 - 1))));
        }
    }

    /// The queued label of least rank.
    pub fn pop(&mut self) -> Option<(Totals, LabelId)> {
        self.queue.pop().map(|(Reverse(rank), id)| (rank, id))
    }

    /// Whether the label is still needed. If so, later ones are compared with it.
    pub fn settle(&mut self, id: LabelId) -> bool {
        let label = *self.get(id);
        if self.is_replaced(&label) {
            return false;
        }
        let (newest, cheapest) = &mut self.settled[label.exit.index()];
        self.all[id.0.get() as usize - 1].older = newest.replace(id);
        *cheapest = label.totals.cost.min(*cheapest);
        true
    }

    fn is_replaced(&mut self, label: &Label<T>) -> bool {
        let (mut next, cheapest) = self.settled[label.exit.index()];
        if label.totals.cost < cheapest {
            return false;
        }
        while let Some(id) = next {
            self.steps += 1;
            if self.replaces(self.get(id), label) {
                return true;
            }
            next = self.get(id).older;
        }
        false
    }

    /// Whether every way to finish `worse` also finishes `better`, with a result that covers it.
    fn replaces(&self, better: &Label<T>, worse: &Label<T>) -> bool {
        let on_worse = |node| self.trail(worse).any(|label| label.node == node);
        let guarded = || self.trail(better).map(|label| label.node).filter(|node| self.marks[node.index()] != 0);
        better.totals.ases <= worse.totals.ases
            && better.totals.covers(&worse.totals)
            && better.marks & !worse.marks == 0
            && (better.marks == 0 || guarded().all(on_worse))
    }

    /// The nodes that `label` visits twice.
    pub fn repeats(&self, label: &Label<T>) -> Vec<Node> {
        let again = |later: &&Label<T>| self.trail(later).skip(1).any(|earlier| earlier.node == later.node);
        self.trail(label).filter(again).map(|label| label.node).collect()
    }

    /// Forgets all labels, and guards `nodes` too.
    pub fn restart(&mut self, nodes: impl IntoIterator<Item = Node>) {
        self.queue.clear();
        for label in self.all.drain(..) {
            self.settled[label.exit.index()] = (None, Cost::UNLIMITED);
        }
        for node in nodes {
            if self.marks[node.index()] == 0 {
                self.marks[node.index()] = 1 << (self.guarded.len() % 64);
                self.guarded.push(node);
            }
        }
    }

    pub fn lift_guards(&mut self) {
        for node in self.guarded.drain(..) {
            self.marks[node.index()] = 0;
        }
    }

    /// Accounts for looking at `offers`, and fails once the search has outgrown its limits.
    pub fn spend(&mut self, offers: usize) -> anyhow::Result<()> {
        // Taking a label from a large queue costs as much as many comparisons.
        self.steps += 50 + offers as u64;
        ensure!(self.all.len() <= MAX_LABELS, "the search is over its limit of {MAX_LABELS} partial paths; {ADVICE}");
        ensure!(self.steps <= MAX_STEPS, "the search is over its limit of {MAX_STEPS} steps; {ADVICE}");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tools::plan::offers::tests::mesh;

    #[test]
    fn guarded_nodes_that_share_a_mark_are_told_apart() {
        let market = mesh(&(1..70).map(|asn| (asn - 1, asn)).collect::<Vec<_>>());
        let mut labels = Labels::new(&market);
        labels.restart(market.graph().nodes());
        let (first, alike, exit) = (Node::new(0), Node::new(64), market.local(Node::new(69)));
        let mut is_needed = |node, cost| {
            let totals = Totals { cost: Cost(cost), ..Totals::NOTHING };
            let label = labels.draft(None, node, exit, totals, ());
            assert_eq!([first, alike].map(|next| labels.may_enter(&label, next)), [node != first, node != alike]);
            labels.offer(label, totals);
            labels.pop().is_some_and(|(_, id)| labels.settle(id))
        };
        assert_eq!([is_needed(first, 1), is_needed(first, 2), is_needed(alike, 2)], [true, false, true]);
    }
}
