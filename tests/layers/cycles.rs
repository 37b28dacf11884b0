//! The rule that sibling modules form no cycle.
//!
//! A module answers for all that is inside it. A child and its parent are no siblings, so they may
//! use each other.

use std::collections::{BTreeMap, VecDeque};

use crate::Fault;
use crate::resolve::Dependency;

/// The layers, and each layer's own children. Further down, files are parts of one thing.
const DEPTH: usize = 2;

/// A module's path, with `crate` first.
type Node<'a> = &'a [String];

/// For each module, the siblings that it uses, and a place where it does.
type Graph<'a> = BTreeMap<Node<'a>, BTreeMap<Node<'a>, &'a Dependency>>;

/// Gives one fault for each step of a cycle.
pub fn check(dependencies: &[Dependency]) -> Vec<Fault> {
    let mut graph = Graph::new();
    for dependency in dependencies {
        if let Some((from, to)) = siblings(dependency) {
            graph.entry(from).or_default().entry(to).or_insert(dependency);
        }
    }
    let mut faults = Vec::new();
    for (from, used) in &graph {
        for (to, dependency) in used {
            let Some(way_back) = shortest_way(&graph, to, from) else { continue };
            let names: Vec<String> = [*from].iter().chain(&way_back).map(|node| node[1..].join("::")).collect();
            let rule = format!("modules may not form a cycle: {} ({})", names.join(" -> "), dependency.to.join("::"));
            faults.push(Fault::at(dependency, rule));
        }
    }
    faults
}

/// The two children of one module at which the paths of the user and the used part.
fn siblings(dependency: &Dependency) -> Option<(Node<'_>, Node<'_>)> {
    let Dependency { from, to, .. } = dependency;
    let fork = from.iter().zip(to).position(|(one, other)| one != other)?;
    (1..=DEPTH).contains(&fork).then(|| (&from[..=fork], &to[..=fork]))
}

/// With both ends.
fn shortest_way<'a>(graph: &Graph<'a>, start: Node<'a>, end: Node<'a>) -> Option<Vec<Node<'a>>> {
    let mut seen = vec![start];
    let mut ways = VecDeque::from([vec![start]]);
    while let Some(way) = ways.pop_front() {
        let last = way[way.len() - 1];
        if last == end {
            return Some(way);
        }
        for next in graph.get(last).into_iter().flat_map(BTreeMap::keys) {
            if !seen.contains(next) {
                seen.push(next);
                ways.push_back([&way[..], &[*next]].concat());
            }
        }
    }
    None
}
