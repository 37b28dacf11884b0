//! Where the traffic toward one target goes.

use smallvec::SmallVec;

use crate::tools::plan::network::graph::{EdgeId, Graph, NodeId, Rate};

pub type Hops = SmallVec<[EdgeId; 4]>;

#[derive(Clone, Debug, Default)]
pub struct Flow {
    pub loads: Vec<(EdgeId, Rate)>,
    /// By the router at which it ends without arriving.
    pub dropped: Vec<(NodeId, Rate)>,
}

impl Flow {
    /// Passes traffic on from router to router, evenly over the edges that `next_hops` adds. In `order`,
    /// each router comes before its next hops. Traffic arrives at `end`, or by an exit.
    pub fn spread(
        graph: &Graph,
        sources: &[(NodeId, Rate)],
        end: Option<NodeId>,
        order: impl Iterator<Item = NodeId>,
        next_hops: impl Fn(NodeId, &mut Hops),
    ) -> Self {
        let mut waiting = vec![0.0; graph.nodes.len()];
        for &(node, rate) in sources {
            waiting[node] += rate;
        }
        let (mut loads, mut hops) = (Vec::with_capacity(3 * sources.len() / 2), Hops::new());
        for node in order {
            if waiting[node] == 0.0 {
                continue;
            }
            hops.clear();
            next_hops(node, &mut hops);
            if hops.is_empty() {
                continue;
            }
            let share = std::mem::take(&mut waiting[node]) / hops.len() as f64;
            for &edge in &hops {
                loads.push((edge, share));
                if let Some(next) = graph.edges[edge].to {
                    waiting[next] += share;
                }
            }
        }
        let dropped = graph.node_ids().zip(waiting).filter(|&(node, rate)| rate > 0.0 && Some(node) != end);
        Self { loads, dropped: dropped.collect() }
    }

    pub fn add_to(&self, loads: &mut [Rate]) {
        for &(edge, rate) in &self.loads {
            loads[edge] += rate;
        }
    }

    /// Rounding never leaves a load below zero.
    pub fn take_from(&self, loads: &mut [Rate]) {
        for &(edge, rate) in &self.loads {
            loads[edge] = (loads[edge] - rate).max(0.0);
        }
    }
}
