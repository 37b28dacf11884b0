//! The paths of one demand (Balon, 9.3.2): the shortest primary that has room, and the backups that add
//! least to the reservations.

use super::ledger::{FailureId, Ledger};
use super::{Backup, Paths, Refusal, Repair, Settings, pair};
use crate::tools::plan::network::case::Demand;
use crate::tools::plan::network::failure::Failure;
use crate::tools::plan::network::graph::{EdgeId, Graph, NodeId, Rate};
use crate::tools::plan::network::routing::Tree;

// An edge of a backup costs the share of the demand that it must newly reserve, from 0 to 1. Beside that:
/// Of two backups that reserve the same, the shorter wins.
const HOP: f64 = 1e-5;
/// More than any path costs, and more than any number of shared routers.
const SHARED_NODE: f64 = 2e3;
const SHARED_LINK: f64 = 4e6;
/// Lets a demand fill an edge exactly, although sums are rounded.
const ROUNDING: f64 = 1e-12;

pub struct Placer<'a> {
    graph: &'a Graph,
    settings: Settings,
    failures: Vec<Failure>,
    /// The failure of each edge's link, and of each node.
    link_failures: Vec<FailureId>,
    node_failures: Vec<FailureId>,
    pub ledger: Ledger,
}

impl<'a> Placer<'a> {
    pub fn new(graph: &'a Graph, settings: Settings) -> Self {
        let failures = Failure::all(graph);
        let (mut link_failures, mut node_failures) = (vec![FailureId(0); graph.edges.len()], Vec::new());
        for (id, failure) in (0..).map(FailureId).zip(&failures) {
            match *failure {
                Failure::Link(one, other) => {
                    link_failures[one] = id;
                    if let Some(other) = other {
                        link_failures[other] = id;
                    }
                }
                Failure::Exit(exit) => link_failures[exit] = id,
                Failure::Node(_) => node_failures.push(id),
            }
        }
        let ledger = Ledger::new(settings.sharing, graph.edges.len(), failures.len());
        Self { graph, settings, failures, link_failures, node_failures, ledger }
    }

    /// Books the demand whole, or not at all.
    pub fn place(&mut self, demand: &Demand) -> Result<Paths, Refusal> {
        let length =
            |edge| if self.has_room(edge, demand.rate) { self.graph.edges[edge].weight.into() } else { f64::INFINITY };
        let primary = self.shortest(demand.from, &[demand.to], length).ok_or(Refusal::Primary)?;
        let outcome = match self.settings.repair {
            Repair::Local => self.protect_locally(primary, demand.rate),
            Repair::EndToEnd => self.protect_end_to_end(self.untrapped(primary, demand), demand),
        };
        match outcome {
            Some(_) => self.ledger.commit(),
            None => self.ledger.roll_back(),
        }
        let (primary, backups) = outcome.ok_or(Refusal::Backup)?;
        let risks = self.risks(&primary).into_iter().map(|id| self.failures[id.0]);
        let exposed = risks.filter(|risk| !backups.iter().any(|backup| backup.protects.contains(risk))).collect();
        Ok(Paths { primary, backups, exposed })
    }

    fn protect_locally(&mut self, primary: Vec<EdgeId>, rate: Rate) -> Option<(Vec<EdgeId>, Vec<Backup>)> {
        self.ledger.add_primary(&primary, rate);
        let nodes: Vec<_> = primary.iter().map(|&edge| self.head(edge)).collect();
        let mut backups = Vec::new();
        for (hop, &edge) in primary.iter().enumerate() {
            // The router cannot tell whether the link or its neighbour has failed, and switches either way.
            let triggers = [self.link_failures[edge], self.node_failures[nodes[hop]]];
            let [link, node] = triggers;
            let from = self.graph.edges[edge].from;
            let detour = |avoided: FailureId, merges: &[NodeId], cost: &dyn Fn(EdgeId) -> f64| {
                self.shortest(from, merges, |edge| if self.is_down(edge, avoided) { f64::INFINITY } else { cost(edge) })
            };
            let cost = |edge| {
                let counted = if self.is_down(edge, node) { &triggers[..1] } else { &triggers };
                self.backup_cost(edge, counted, rate, false)
            };
            let Some(path) = detour(node, &nodes[hop + 1..], &cost).or_else(|| detour(link, &nodes[hop..], &cost))
            else {
                // With no way round at all, a demand is better carried unprotected than not.
                if detour(link, &nodes[hop..], &|_| 1.0).is_some() {
                    return None;
                }
                continue;
            };
            let merge = nodes.iter().position(|&node| path.last().is_some_and(|&last| self.head(last) == node))?;
            let alive = path.iter().take_while(|&&edge| !self.is_down(edge, node)).count();
            self.ledger.add_backup(&path, &[(link, &path), (node, &path[..alive])], &primary[hop..=merge], rate);
            let protected = if alive == path.len() { &triggers } else { &triggers[..1] };
            backups.push(Backup { protects: protected.iter().map(|id| self.failures[id.0]).collect(), path });
        }
        Some((primary, backups))
    }

    fn protect_end_to_end(&mut self, primary: Vec<EdgeId>, demand: &Demand) -> Option<(Vec<EdgeId>, Vec<Backup>)> {
        self.ledger.add_primary(&primary, demand.rate);
        let risks = self.risks(&primary);
        let freest = self.most_disjoint(&primary, demand, |_| 1.0)?;
        if self.overlap(&primary, &freest).0 == primary.len() {
            return Some((primary, Vec::new()));
        }
        let cost = |edge| self.backup_cost(edge, &risks, demand.rate, primary.contains(&edge));
        let path = self.most_disjoint(&primary, demand, cost)?;
        if self.overlap(&primary, &path).0 > self.overlap(&primary, &freest).0 {
            return None;
        }
        // A failure that breaks both paths makes nobody switch.
        let survived = risks.into_iter().filter(|&risk| !path.iter().any(|&edge| self.is_down(edge, risk)));
        let uses: Vec<_> = survived.map(|risk| (risk, &path[..])).collect();
        self.ledger.add_backup(&path, &uses, &primary, demand.rate);
        let protects = uses.iter().map(|(risk, _)| self.failures[risk.0]).collect();
        Some((primary, vec![Backup { path, protects }]))
    }

    /// The `shortest` path, unless another can have a backup that it has less in common with.
    fn untrapped(&self, shortest: Vec<EdgeId>, demand: &Demand) -> Vec<EdgeId> {
        let is_usable = |edge| self.has_room(edge, demand.rate);
        let rival = self.most_disjoint(&shortest, demand, |edge| if is_usable(edge) { 1.0 } else { f64::INFINITY });
        let overlap = rival.map_or((0, 0), |rival| self.overlap(&shortest, &rival));
        if overlap > (0, 0)
            && let Some([first, second]) = pair::disjoint(self.graph, (demand.from, demand.to), &shortest, is_usable)
            && self.overlap(&first, &second) < overlap
        {
            return first;
        }
        shortest
    }

    /// The path with the fewest links in common with `primary`, then the fewest routers, then the least cost.
    fn most_disjoint(&self, primary: &[EdgeId], demand: &Demand, cost: impl Fn(EdgeId) -> f64) -> Option<Vec<EdgeId>> {
        let risks = self.risks(primary);
        let penalty = |failure, amount| if risks.contains(&failure) { amount } else { 0.0 };
        self.shortest(demand.from, &[demand.to], |edge| {
            let (link, node) = (self.link_failures[edge], self.node_failures[self.head(edge)]);
            cost(edge) + penalty(link, SHARED_LINK) + penalty(node, SHARED_NODE)
        })
    }

    /// How many links, and how many inner routers, two paths have in common.
    fn overlap(&self, one: &[EdgeId], other: &[EdgeId]) -> (usize, usize) {
        let (mut common, others) = (self.risks(one), self.risks(other));
        common.retain(|risk| others.contains(risk));
        let nodes = common.iter().filter(|risk| matches!(self.failures[risk.0], Failure::Node(_))).count();
        (common.len() - nodes, nodes)
    }

    /// The failures that break a path and leave both its ends.
    fn risks(&self, path: &[EdgeId]) -> Vec<FailureId> {
        let inner = path.iter().skip(1).map(|&edge| self.node_failures[self.graph.edges[edge].from]);
        path.iter().map(|&edge| self.link_failures[edge]).chain(inner).collect()
    }

    fn backup_cost(&self, edge: EdgeId, triggers: &[FailureId], rate: Rate, is_freed: bool) -> f64 {
        let increase = self.ledger.increase(edge, triggers, rate, is_freed);
        if self.has_room(edge, increase) { increase / rate + HOP } else { f64::INFINITY }
    }

    fn has_room(&self, edge: EdgeId, rate: Rate) -> bool {
        self.settings.ignore_capacity
            || self.ledger.reserved(edge) + rate <= self.graph.edges[edge].capacity * (1.0 + ROUNDING)
    }

    fn is_down(&self, edge: EdgeId, failure: FailureId) -> bool {
        self.failures[failure.0].takes_down(self.graph, edge)
    }

    /// Paths hold no exits, so each of their edges has one.
    fn head(&self, edge: EdgeId) -> NodeId {
        let edge = &self.graph.edges[edge];
        edge.to.unwrap_or(edge.from)
    }

    fn shortest(&self, from: NodeId, ends: &[NodeId], length: impl Fn(EdgeId) -> f64) -> Option<Vec<EdgeId>> {
        Tree::toward_any(self.graph, ends, length).path(self.graph, from)
    }
}
