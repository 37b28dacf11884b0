//! From files to a checked case.

mod layout;
mod repetita;
mod rows;
mod site;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use anyhow::ensure;
pub use repetita::{GraphFile, MAX_WEIGHT};
pub use rows::Source;
pub use site::VERSION;

use super::case::Case;
use super::graph::{Node, NodeId, Rate};
use super::routing::Routing;
use crate::base::input::document::{Document, suggest};

/// Within these, the square of a capacity and the sum of all demands are ordinary numbers.
const MIN_CAPACITY: Rate = 1e-9;
const MAX_RATE: Rate = 1e18;
/// How many unreachable demands are named.
const SHOWN: usize = 10;

/// Every demand is multiplied by `scale`.
pub fn read(
    graph: &Source,
    demands: Option<&Source>,
    sites: &[Document],
    scale: f64,
) -> anyhow::Result<(Case, GraphFile)> {
    let (graph, file) = repetita::graph(graph)?;
    let names = Names::of(&graph.nodes);
    let listed = demands.map(|source| repetita::demands(source, &names)).transpose()?.unwrap_or_default();
    let (listed, lines): (Vec<_>, Vec<_>) = listed.into_iter().unzip();
    let mut site = site::Site::new(Case::new(graph, listed), &names);
    for document in sites {
        document.read(|value| site.add(value))?;
    }
    let mut case = site.finish()?;
    case.demands.iter_mut().for_each(|demand| demand.rate *= scale);
    case.aggregates.iter_mut().flat_map(|aggregate| &mut aggregate.sources).for_each(|(_, rate)| *rate *= scale);
    check_reachable(&case, demands.map_or("", |source| &source.name), &lines)?;
    Ok((case, file))
}

/// `lines` are those of the demands in `file`.
fn check_reachable(case: &Case, file: &str, lines: &[usize]) -> anyhow::Result<()> {
    let graph = &case.graph;
    let routing = Routing::new(case, &graph.weights());
    let mut complaints = Vec::new();
    for (demand, line) in case.demands.iter().zip(lines) {
        if demand.uses_the_network() && !routing.tree(demand.to).is_reached_from(demand.from) {
            let (label, from, to) = (&demand.label, graph.name(demand.from), graph.name(demand.to));
            complaints
                .push(format!("{file}:{line}: demand `{label}` is unreachable: no path leads from {from} to {to}"));
        }
    }
    for aggregate in &case.aggregates {
        let forwarding = routing.forwarding(&aggregate.exits);
        for &(node, _) in aggregate.sources.iter().filter(|(node, _)| !forwarding.has_route(*node)) {
            let is_linked =
                aggregate.exits.iter().any(|&exit| routing.tree(graph.edges[exit].from).is_reached_from(node));
            let cause = if is_linked { "no iBGP session brings it a route by" } else { "no path leads to" };
            let (prefix, exits) = (aggregate.prefixes[0], graph.labels(aggregate.exits.iter().copied()).join(" or "));
            complaints.push(format!("prefix {prefix} is unreachable from {}: {cause} exit {exits}", graph.name(node)));
        }
    }
    if complaints.len() > SHOWN {
        let more = complaints.drain(SHOWN..).count();
        complaints.push(format!("and {more} more"));
    }
    ensure!(complaints.is_empty(), "{}", complaints.join("\n"));
    Ok(())
}

/// Finds nodes by what people call them. An error is help for the user.
struct Names {
    labels: Vec<String>,
    /// None for a label that several nodes have.
    nodes: HashMap<String, Option<NodeId>>,
}

impl Names {
    fn of(nodes: &[Node]) -> Self {
        let mut found = HashMap::new();
        for (id, node) in (0..).map(NodeId).zip(nodes) {
            found.entry(node.label.clone()).and_modify(|shared| *shared = None).or_insert(Some(id));
        }
        Self { labels: nodes.iter().map(|node| node.label.clone()).collect(), nodes: found }
    }

    fn by_number(&self, text: &str) -> Result<NodeId, String> {
        let node = text.parse().ok().filter(|number| (*number as usize) < self.labels.len()).map(NodeId);
        node.ok_or_else(|| format!("the graph's nodes are numbered 0 to {}", self.labels.len() - 1))
    }

    /// By label, or else by number.
    fn find(&self, text: &str) -> Result<NodeId, String> {
        match self.nodes.get(text) {
            Some(node) => node.ok_or_else(|| "several nodes have that label, so give its number".to_owned()),
            None if text.parse::<i64>().is_ok() => self.by_number(text),
            None => Err(suggest(&crate::base::input::text::excerpt(text), self.labels.iter().map(String::as_str))),
        }
    }
}
