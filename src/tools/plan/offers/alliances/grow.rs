//! Alliances grown from the ASes of highest degree: stretched by a depth-first walk, compact by a
//! breadth-first one (Jacquet, algorithms 6 and 7).

use std::cmp::Reverse;

use petgraph::visit::{Bfs, Dfs, NodeFiltered, Walker};

use crate::tools::plan::offers::graph::{Graph, Node};

pub fn depth_first(graph: &Graph, count: usize, size: usize) -> Vec<Vec<Node>> {
    grow(graph, count, |root, is_free| {
        let free = NodeFiltered::from_fn(graph.petgraph(), is_free);
        Dfs::new(&free, root).iter(&free).take(size).collect()
    })
}

pub fn breadth_first(graph: &Graph, count: usize, size: usize) -> Vec<Vec<Node>> {
    grow(graph, count, |root, is_free| {
        let free = NodeFiltered::from_fn(graph.petgraph(), is_free);
        Bfs::new(&free, root).iter(&free).take(size).collect()
    })
}

/// No walk passes through another root or an earlier alliance.
fn grow(graph: &Graph, count: usize, walk: impl Fn(Node, &dyn Fn(Node) -> bool) -> Vec<Node>) -> Vec<Vec<Node>> {
    let mut roots: Vec<Node> = graph.nodes().collect();
    roots.sort_by_key(|node| Reverse(graph.degree(*node)));
    roots.truncate(count);
    let mut taken = vec![false; graph.size()];
    for root in roots.iter() {
        taken[root.index()] = true;
    }
    let around = |root| {
        let members = walk(root, &|node| node == root || !taken[node.index()]);
        for member in members.iter() {
            taken[member.index()] = true;
        }
        members
    };
    roots.into_iter().map(around).collect()
}
