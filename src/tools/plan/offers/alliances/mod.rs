//! Groups of ASes that sell as one.

mod grow;
mod markov;

use super::graph::{Graph, Node};
use super::market::Market;
use crate::base::input::values::keywords;

keywords! {
    pub enum Method {
        DepthFirst = "dfs",
        BreadthFirst = "bfs",
        Markov = "mcl",
    }
}

/// How to form at most `count` alliances from the graph alone (Jacquet, section 6.5.1).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Recipe {
    DepthFirst { count: usize, size: usize },
    BreadthFirst { count: usize, size: usize },
    Markov { count: usize, inflation: f64 },
}

impl Recipe {
    pub const COUNT: usize = 10;
    pub const SIZE: usize = 90;
    pub const INFLATION: f64 = 2.0;
}

impl Default for Recipe {
    fn default() -> Self {
        Self::Markov { count: Self::COUNT, inflation: Self::INFLATION }
    }
}

pub struct Alliance {
    pub name: String,
    pub(super) members: Vec<Node>,
}

pub struct Alliances {
    list: Vec<Alliance>,
    /// By AS: its alliance's first member, or itself.
    nodes: Vec<Node>,
    /// Over those nodes; the other members have no links in it.
    graph: Graph,
}

impl Alliances {
    /// No AS may be in two of `list`.
    pub(super) fn new(market: &Market, mut list: Vec<Alliance>) -> Self {
        let mut nodes: Vec<Node> = market.graph().nodes().collect();
        for alliance in &mut list {
            alliance.members.sort_unstable();
            for member in &alliance.members {
                nodes[member.index()] = alliance.members[0];
            }
        }
        let links = market.graph().links().map(|(a, b)| (nodes[a.index()], nodes[b.index()]));
        Self { graph: Graph::new(nodes.len(), links), nodes, list }
    }

    /// Each is connected, has at least two members, and is named after the one with the most neighbours.
    pub fn build(market: &Market, recipe: Recipe) -> anyhow::Result<Self> {
        let graph = market.graph();
        let groups = match recipe {
            Recipe::DepthFirst { count, size } => grow::depth_first(graph, count, size),
            Recipe::BreadthFirst { count, size } => grow::breadth_first(graph, count, size),
            Recipe::Markov { count, inflation } => {
                markov::clusters(graph, inflation)?.into_iter().take(count).collect()
            }
        };
        let named = |members: Vec<Node>| {
            let hub = members.iter().min_by_key(|member| std::cmp::Reverse(graph.degree(**member)))?;
            (members.len() > 1).then_some(Alliance { name: market.asn(*hub).to_string(), members: members.clone() })
        };
        Ok(Self::new(market, groups.into_iter().filter_map(named).collect()))
    }

    pub fn list(&self) -> &[Alliance] {
        &self.list
    }

    pub(super) fn graph(&self) -> &Graph {
        &self.graph
    }

    pub(super) fn node_of(&self, member: Node) -> Node {
        self.nodes[member.index()]
    }

    /// By AS: who sells its offers to a request whose route has these `stops`.
    ///
    /// A path crosses an alliance once, by one chain. That would leave a single path between two members,
    /// and might leave none where the route returns to an alliance. There, the members sell for themselves.
    pub(super) fn sellers(&self, stops: &[Node]) -> Vec<Node> {
        let steps_aside = |node: &Node| stops == [*node] || stops.iter().filter(|stop| *stop == node).count() > 1;
        self.graph
            .nodes()
            .zip(&self.nodes)
            .map(|(member, node)| if steps_aside(node) { member } else { *node })
            .collect()
    }
}
