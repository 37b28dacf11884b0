//! Markov clustering (MCL): let a random walk spread, favour its likelier ends, and repeat until each
//! node's walk ends at an attractor.

use anyhow::ensure;
use petgraph::unionfind::UnionFind;

use crate::tools::plan::offers::graph::{Graph, Node};

/// Only a walk's likeliest ends are kept, which bounds time and memory on graphs with hubs.
const MAX_ENDS: usize = 64;
const NEGLIGIBLE: f64 = 1e-4;
const MAX_ROUNDS: usize = 100;
const MAX_ASES: usize = 100_000;
/// The first round follows every walk of two links.
const MAX_FIRST_ROUND: u64 = 2_000_000_000;

/// Where a walk from one node ends, and how likely that is.
type Walk = Vec<(usize, f64)>;

/// Connected clusters, largest first. A higher `inflation` gives smaller ones.
pub fn clusters(graph: &Graph, inflation: f64) -> anyhow::Result<Vec<Vec<Node>>> {
    let first_round: u64 = graph.nodes().map(|node| u64::from(graph.degree(node)).pow(2)).sum();
    ensure!(
        graph.size() <= MAX_ASES && first_round <= MAX_FIRST_ROUND,
        "Markov clustering is limited to {MAX_ASES} ASes and {MAX_FIRST_ROUND} walks of two links; \
         use --build-alliances bfs or dfs"
    );
    let one_step = |node: Node| {
        let chance = 1.0 / f64::from(graph.degree(node) + 1);
        graph.neighbours(node).chain([node]).map(|end| (end.index(), chance)).collect()
    };
    let mut walks: Vec<Walk> = graph.nodes().map(one_step).collect();
    let mut chances = vec![0.0; graph.size()];
    for _ in 0..MAX_ROUNDS {
        walks = walks.iter().map(|walk| inflate(expand(walk, &walks, &mut chances), inflation)).collect();
        if walks.iter().all(is_even) {
            break;
        }
    }
    let mut attracted = UnionFind::new(graph.size());
    for (node, walk) in walks.iter().enumerate() {
        // A node that two clusters attract joins one, and does not merge them.
        if let Some((attractor, _)) = walk.iter().min_by(|a, b| likelier(a, b)) {
            attracted.union(node, *attractor);
        }
    }
    Ok(graph.pieces(|a, b| attracted.equiv(a.index(), b.index())))
}

fn likelier(a: &(usize, f64), b: &(usize, f64)) -> std::cmp::Ordering {
    b.1.total_cmp(&a.1).then(a.0.cmp(&b.0))
}

/// The walk, continued from each of its ends. `chances` is all zeros before and after.
fn expand(walk: &Walk, walks: &[Walk], chances: &mut [f64]) -> Walk {
    let mut ends = Vec::new();
    for &(middle, first) in walk {
        for &(end, second) in &walks[middle] {
            if chances[end] == 0.0 {
                ends.push(end);
            }
            chances[end] += first * second;
        }
    }
    ends.into_iter().map(|end| (end, std::mem::take(&mut chances[end]))).collect()
}

fn inflate(mut walk: Walk, inflation: f64) -> Walk {
    if walk.len() > MAX_ENDS {
        walk.select_nth_unstable_by(MAX_ENDS, likelier);
        walk.truncate(MAX_ENDS);
        walk.shrink_to_fit();
    }
    let likeliest = walk.iter().map(|(_, chance)| *chance).fold(0.0, f64::max);
    for (_, chance) in walk.iter_mut() {
        *chance = (*chance / likeliest).powf(inflation);
    }
    walk.retain(|(_, chance)| *chance > NEGLIGIBLE);
    let total: f64 = walk.iter().map(|(_, chance)| chance).sum();
    for (_, chance) in walk.iter_mut() {
        *chance /= total;
    }
    walk
}

/// Inflation changes nothing once all ends are equally likely.
fn is_even(walk: &Walk) -> bool {
    walk.iter().all(|(_, chance)| (chance * walk.len() as f64 - 1.0).abs() < NEGLIGIBLE)
}
