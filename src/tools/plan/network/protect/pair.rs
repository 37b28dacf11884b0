//! Two paths that have as little in common as the graph allows (Suurballe's method).
//!
//! The shortest path may cut across every way round it, although two disjoint paths exist. So a second
//! path may also run backward along the first, which takes those edges out of both.

use crate::tools::plan::network::graph::{EdgeId, Graph, NodeId};

/// More than any two paths weigh, and more than any number of shared routers.
const SHARED_NODE: i128 = 1 << 50;
const SHARED_EDGE: i128 = 1 << 70;

/// Each router is split in two, so that passing it can have a cost.
#[derive(Clone, Copy)]
struct Step {
    from: usize,
    to: usize,
    cost: i128,
    /// An edge, and whether the step uses it once more or once less.
    edge: Option<(EdgeId, i8)>,
}

/// Shorter first. `shortest` must be the shortest path between `ends` over the edges that are `usable`.
pub fn disjoint(
    graph: &Graph,
    ends: (NodeId, NodeId),
    shortest: &[EdgeId],
    usable: impl Fn(EdgeId) -> bool,
) -> Option<[Vec<EdgeId>; 2]> {
    let (entry, exit) = (|node: NodeId| 2 * node.0 as usize, |node: NodeId| 2 * node.0 as usize + 1);
    let mut steps = Vec::new();
    for node in graph.node_ids() {
        let is_passed = shortest.iter().any(|&edge| graph.edges[edge].from == node);
        steps.push(Step {
            from: entry(node),
            to: exit(node),
            cost: if is_passed { SHARED_NODE } else { 0 },
            edge: None,
        });
        steps.extend(is_passed.then_some(Step { from: exit(node), to: entry(node), cost: 0, edge: None }));
    }
    let mut uses = vec![0; graph.edges.len()];
    for &edge in shortest.iter() {
        uses[edge] = 1;
    }
    for (id, from, to) in graph.internal().filter(|(id, ..)| usable(*id)) {
        let (from, to, weight) = (exit(from), entry(to), i128::from(graph.edges[id].weight));
        steps.push(Step { from, to, cost: weight + i128::from(uses[id]) * SHARED_EDGE, edge: Some((id, 1)) });
        steps.extend((uses[id] > 0).then_some(Step { from: to, to: from, cost: -weight, edge: Some((id, -1)) }));
    }
    let arrivals = cheapest_arrivals(&steps, 2 * graph.nodes.len(), exit(ends.0));
    let back = std::iter::successors(arrivals[entry(ends.1)], |step| arrivals[step.from]).take(arrivals.len());
    for (edge, change) in back.filter_map(|step| step.edge) {
        uses[edge] += change;
    }

    let mut walk = || {
        let (mut path, mut at) = (Vec::new(), ends.0);
        while at != ends.1 {
            let &(edge, next) = graph.outgoing(at).iter().find(|(edge, _)| uses[*edge] > 0)?;
            uses[edge] -= 1;
            path.push(edge);
            at = next;
        }
        Some(path)
    };
    let mut pair = [walk()?, walk()?];
    pair.sort_by_key(|path| path.iter().map(|&edge| u64::from(graph.edges[edge].weight)).sum::<u64>());
    Some(pair)
}

/// The last step of the cheapest way to each place (Bellman and Ford, as some steps cost less than nothing).
fn cheapest_arrivals(steps: &[Step], places: usize, start: usize) -> Vec<Option<Step>> {
    let (mut costs, mut arrivals) = (vec![None; places], vec![None; places]);
    costs[start] = Some(0);
    for _ in 0..places {
        let mut changed = false;
        for step in steps {
            if let Some(cost) = costs[step.from].map(|cost| cost + step.cost)
                && costs[step.to].is_none_or(|known| cost < known)
            {
                (costs[step.to], arrivals[step.to], changed) = (Some(cost), Some(*step), true);
            }
        }
        if !changed {
            break;
        }
    }
    arrivals
}
