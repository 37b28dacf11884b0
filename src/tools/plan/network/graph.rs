//! Routers, the directed edges between them, and the exits that leave them.

use std::ops::{Index, IndexMut};

/// Traffic or capacity. The files choose the unit, and nothing converts it.
pub type Rate = f64;
/// An IGP metric.
pub type Weight = u32;

/// Declares a position in a list, which indexes lists directly.
macro_rules! position {
    ($name:ident) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u32);

        position!($name, [T]);
        position!($name, Vec<T>);
    };
    ($name:ident, $list:ty) => {
        impl<T> Index<$name> for $list {
            type Output = T;
            fn index(&self, id: $name) -> &T {
                &self[id.0 as usize]
            }
        }

        impl<T> IndexMut<$name> for $list {
            fn index_mut(&mut self, id: $name) -> &mut T {
                &mut self[id.0 as usize]
            }
        }
    };
}
position!(NodeId);
position!(EdgeId);

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub label: String,
    pub place: (f64, f64),
}

/// One direction of a link.
#[derive(Clone, Debug, PartialEq)]
pub struct Edge {
    pub label: String,
    pub from: NodeId,
    /// None for an exit, which ends in another AS.
    pub to: Option<NodeId>,
    /// Zero for an exit, so that a router prefers its own (Balon, 6.4.6).
    pub weight: Weight,
    /// Infinite for an exit of unknown capacity.
    pub capacity: Rate,
    pub neighbor_as: Option<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Graph {
    pub nodes: Vec<Node>,
    /// Those between routers, then the exits.
    pub edges: Vec<Edge>,
    /// By node: each edge between routers, with its other end.
    outgoing: Vec<Vec<(EdgeId, NodeId)>>,
    incoming: Vec<Vec<(EdgeId, NodeId)>>,
}

impl Graph {
    pub fn new(nodes: Vec<Node>, edges: Vec<Edge>) -> Self {
        let (mut outgoing, mut incoming) = (vec![Vec::new(); nodes.len()], vec![Vec::new(); nodes.len()]);
        for (id, edge) in (0..).map(EdgeId).zip(&edges) {
            if let Some(to) = edge.to {
                outgoing[edge.from].push((id, to));
                incoming[to].push((id, edge.from));
            }
        }
        Self { nodes, edges, outgoing, incoming }
    }

    pub fn node_ids(&self) -> impl DoubleEndedIterator<Item = NodeId> + Clone + use<> {
        (0..self.nodes.len() as u32).map(NodeId)
    }

    pub fn edge_ids(&self) -> impl Iterator<Item = EdgeId> + Clone + use<> {
        (0..self.edges.len() as u32).map(EdgeId)
    }

    /// The edges between routers, each with its two ends.
    pub fn internal(&self) -> impl Iterator<Item = (EdgeId, NodeId, NodeId)> + Clone {
        self.edge_ids().zip(&self.edges).map_while(|(id, edge)| Some((id, edge.from, edge.to?)))
    }

    pub fn outgoing(&self, node: NodeId) -> &[(EdgeId, NodeId)] {
        &self.outgoing[node]
    }

    pub fn incoming(&self, node: NodeId) -> &[(EdgeId, NodeId)] {
        &self.incoming[node]
    }

    /// By edge, as the file gives them.
    pub fn weights(&self) -> Vec<Weight> {
        self.edges.iter().map(|edge| edge.weight).collect()
    }

    pub fn name(&self, node: NodeId) -> &str {
        &self.nodes[node].label
    }

    pub fn labels(&self, edges: impl IntoIterator<Item = EdgeId>) -> Vec<String> {
        edges.into_iter().map(|edge| self.edges[edge].label.clone()).collect()
    }
}
