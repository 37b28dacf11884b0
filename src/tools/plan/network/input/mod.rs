//! From files to a checked case.

mod layout;
mod repetita;
mod rows;
mod site;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::fmt;

use anyhow::ensure;
pub use repetita::{GraphFile, MAX_WEIGHT};
pub use rows::Source;
pub use site::VERSION;

use super::case::Case;
use super::graph::{Node, NodeId, Rate};
use super::routing::Routing;
use crate::base::input::document::{Document, UnknownWord};
use crate::base::input::text::excerpt;

/// Within these, the square of a capacity and the sum of all demands are ordinary numbers.
const MIN_CAPACITY: Rate = 1e-9;
const MAX_RATE: Rate = 1e18;
/// One for each hour of a day.
pub const MAX_MATRICES: usize = 24;
/// How many unreachable demands are named.
const SHOWN: usize = 10;

/// One case for each file of `demands`, or one if there is none. The sites' traffic is in each. Every
/// demand is multiplied by `scale`.
pub fn read(
    graph: &Source,
    demands: &[Source],
    sites: &[Document],
    scale: f64,
) -> anyhow::Result<(Vec<Case>, GraphFile)> {
    let (graph, file) = repetita::graph(graph)?;
    let names = Names::of(&graph.nodes);
    let mut matrices = Vec::new();
    for source in demands {
        matrices.push((source.name.as_str(), repetita::demands(source, &names)?));
    }
    if matrices.is_empty() {
        matrices.push(("", Vec::new()));
    }
    let labels = matrices.iter().flat_map(|(_, listed)| listed).map(|(demand, _)| demand.label.as_str());
    let mut site = site::Site::new(graph, &names, labels.collect());
    for document in sites {
        document.read(|value| site.add(value))?;
    }
    let mut shared = site.finish()?;
    for (_, rate) in shared.aggregates.iter_mut().flat_map(|aggregate| &mut aggregate.sources) {
        *rate *= scale;
    }
    let mut cases = Vec::new();
    for (name, listed) in matrices {
        let (mut demands, lines): (Vec<_>, Vec<_>) = listed.into_iter().unzip();
        for demand in &mut demands {
            demand.rate *= scale;
        }
        let case = Case { demands, ..shared.clone() };
        check_reachable(&case, name, &lines)?;
        cases.push(case);
    }
    Ok((cases, file))
}

/// `lines` are those of the demands in `file`.
fn check_reachable(case: &Case, file: &str, lines: &[usize]) -> anyhow::Result<()> {
    let graph = &case.graph;
    let routing = Routing::new(case, &graph.weights());
    let mut complaints = Vec::new();
    for (demand, line) in case.demands.iter().zip(lines) {
        if demand.uses_the_network() && !routing.paths(demand.to).is_reached_from(demand.from) {
            let (label, from, to) = (&demand.label, graph.name(demand.from), graph.name(demand.to));
            complaints
                .push(format!("{file}:{line}: demand `{label}` is unreachable: no path leads from {from} to {to}"));
        }
    }
    for aggregate in &case.aggregates {
        let forwarding = routing.forwarding(&aggregate.exits);
        for &(node, _) in aggregate.sources.iter().filter(|(node, _)| !forwarding.has_route(*node)) {
            let is_linked =
                aggregate.exits.iter().any(|&exit| routing.paths(graph.edges[exit].from).is_reached_from(node));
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

/// Why a name stands for no node. It shows as help for the user.
enum UnknownNode {
    Number { highest: usize },
    Label(UnknownWord),
    SharedLabel,
}

impl fmt::Display for UnknownNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number { highest } => write!(f, "the graph's nodes are numbered 0 to {highest}"),
            Self::Label(unknown) => unknown.fmt(f),
            Self::SharedLabel => f.write_str("several nodes have that label, so give its number"),
        }
    }
}

/// Finds nodes by what people call them.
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

    fn by_number(&self, text: &str) -> Result<NodeId, UnknownNode> {
        let node = text.parse().ok().filter(|number| (*number as usize) < self.labels.len()).map(NodeId);
        node.ok_or_else(|| UnknownNode::Number { highest: self.labels.len() - 1 })
    }

    /// By label, or else by number.
    fn find(&self, text: &str) -> Result<NodeId, UnknownNode> {
        match self.nodes.get(text) {
            Some(node) => node.ok_or(UnknownNode::SharedLabel),
            None if text.parse::<i64>().is_ok() => self.by_number(text),
            None => Err(UnknownNode::Label(UnknownWord::new(&excerpt(text), self.labels.iter().map(String::as_str)))),
        }
    }
}
