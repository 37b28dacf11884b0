//! The genetic egress optimiser (Fonte, algorithm 5.1). A gene is one flow's exit.
//!
//! The thesis leaves open how children are made. Ours cross two parents, mutate one gene, and then
//! try moving flows to emptier exits, without which a few hundred flows take thousands of generations.

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::Flow;
use crate::base::units::{LinkId, LinkSet, Share};
use crate::config::provider::{Exit, Goal, Pricing};
use crate::engine::control::Random;

/// Moves tried on each child.
const TRIES: usize = 256;
/// Objectives closer than this are equal, and the plan that shifts less traffic wins.
const RESOLUTION: f64 = 1e-3;

#[derive(Clone, Debug)]
pub struct Plan {
    /// The flows that it was made for, on their new exits.
    pub flows: Vec<Flow>,
    /// Of its fullest exit: the thesis's OU.
    pub target: Share,
    /// Of all traffic, what it moves.
    pub shifted: Share,
}

struct Individual {
    genes: Vec<LinkId>,
    /// Lower is better: the overload, the objective, and the traffic shifted.
    rank: [u64; 3],
    highest: f64,
}

struct Problem<'a> {
    flows: &'a [Flow],
    choices: Vec<LinkSet>,
    exits: &'a [Exit],
    goal: Goal,
}

pub fn optimize(flows: &[Flow], exits: &[Exit], settings: &Pricing, random: &mut Random) -> Plan {
    // A flow without traffic stays where it is, and the exit that a flow takes evidently reaches it.
    let choices = |flow: &Flow| {
        let reaching =
            LinkId::all(exits.len()).filter(|exit| flow.rate.0 > 0.0 && exits[exit.index()].reaches(flow.id.prefix));
        reaching.chain([flow.exit]).collect()
    };
    let problem = Problem { flows, choices: flows.iter().map(choices).collect(), exits, goal: settings.objective };
    // The present routing is one of the first parents, so no plan is worse than that.
    let mut parents = vec![problem.evaluate(flows.iter().map(|flow| flow.exit).collect())];
    let drawn = |_| problem.evaluate((0..flows.len()).map(|gene| problem.any_exit(gene, random)).collect());
    parents.extend((1..settings.population).map(drawn));
    parents.sort_by_key(|parent| parent.rank);
    for _ in (0..settings.generations).filter(|_| !flows.is_empty()) {
        let children = Vec::from_iter((0..settings.population).map(|_| problem.breed(&parents, random)));
        parents.extend(children);
        parents.sort_by_key(|individual| individual.rank);
        parents.dedup_by_key(|individual| individual.rank);
        parents.truncate(settings.population);
    }
    let best = &parents[0];
    Plan {
        flows: flows.iter().zip(&best.genes).map(|(flow, exit)| Flow { exit: *exit, ..*flow }).collect(),
        target: Share(best.highest),
        shifted: Share(best.rank[2] as f64 / flows.iter().map(|flow| flow.rate.0).sum::<f64>().max(1.0)),
    }
}

impl Problem<'_> {
    fn any_exit(&self, gene: usize, random: &mut Random) -> LinkId {
        self.choices[gene].iter().choose(random).unwrap_or(self.flows[gene].exit)
    }

    /// What flow `gene` adds to the utilisation of `exit`.
    fn share(&self, gene: usize, exit: LinkId) -> f64 {
        self.flows[gene].rate.0 / self.exits[exit.index()].capacity.0
    }

    fn utilizations(&self, genes: &[LinkId]) -> Vec<f64> {
        let mut all = vec![0.0; self.exits.len()];
        for (gene, exit) in genes.iter().enumerate() {
            all[exit.index()] += self.share(gene, *exit);
        }
        all
    }

    fn evaluate(&self, genes: Vec<LinkId>) -> Individual {
        let all = self.utilizations(&genes).into_iter();
        let (lowest, highest) = all.fold((f64::INFINITY, 0.0), |(low, high), one| (one.min(low), one.max(high)));
        let objective = if self.goal == Goal::LoadBalance { highest - lowest } else { highest };
        let moved = self.flows.iter().zip(&genes).filter(|(flow, exit)| flow.exit != **exit);
        let rank = [(highest - 1.0) / RESOLUTION, objective / RESOLUTION, moved.map(|(flow, _)| flow.rate.0).sum()];
        Individual { genes, rank: rank.map(|figure| figure.ceil() as u64), highest }
    }

    /// `parents` are in order, best first.
    fn breed(&self, parents: &[Individual], random: &mut Random) -> Individual {
        let mut pick = || &parents[random.random_range(0..parents.len()).min(random.random_range(0..parents.len()))];
        let mut genes = pick().genes.clone();
        let other = pick();
        let a = random.random_range(0..genes.len());
        let b = random.random_range(0..genes.len());
        genes[a.min(b)..a.max(b)].copy_from_slice(&other.genes[a.min(b)..a.max(b)]);
        genes[a] = self.any_exit(a, random);
        let mut levels = self.utilizations(&genes);
        for _ in 0..TRIES.min(2 * genes.len()) {
            let gene = random.random_range(0..genes.len());
            let from = genes[gene];
            levels[from.index()] -= self.share(gene, from);
            let with_it = |exit: LinkId| levels[exit.index()] + self.share(gene, exit);
            let emptiest = self.choices[gene].iter().min_by(|a, b| with_it(*a).total_cmp(&with_it(*b)));
            genes[gene] = emptiest.filter(|to| with_it(*to) < with_it(from) - RESOLUTION / 10.0).unwrap_or(from);
            levels[genes[gene].index()] += self.share(gene, genes[gene]);
        }
        self.evaluate(genes)
    }
}
