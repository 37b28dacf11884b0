//! Who neighbours whom: among ASes, or among ASes and alliances.

use petgraph::graph::{NodeIndex, UnGraph};
use petgraph::unionfind::UnionFind;

/// An AS, by its position in the order of AS numbers. An alliance goes by its first member.
pub type Node = NodeIndex;

/// A node's weight is its degree.
pub struct Graph(UnGraph<u32, ()>);

impl Graph {
    /// Repeated links count once, and a node's link to itself not at all.
    pub fn new(nodes: usize, links: impl IntoIterator<Item = (Node, Node)>) -> Self {
        let mut links: Vec<_> = links.into_iter().filter(|(a, b)| a != b).map(|(a, b)| (a.min(b), a.max(b))).collect();
        links.sort_unstable();
        links.dedup();
        let mut graph = UnGraph::with_capacity(nodes, links.len());
        for _ in 0..nodes {
            graph.add_node(0);
        }
        for (a, b) in links {
            graph.add_edge(a, b, ());
            graph[a] += 1;
            graph[b] += 1;
        }
        Self(graph)
    }

    pub fn petgraph(&self) -> &UnGraph<u32, ()> {
        &self.0
    }

    pub fn size(&self) -> usize {
        self.0.node_count()
    }

    pub fn nodes(&self) -> impl Iterator<Item = Node> + use<> {
        self.0.node_indices()
    }

    pub fn links(&self) -> impl ExactSizeIterator<Item = (Node, Node)> {
        self.0.raw_edges().iter().map(|edge| (edge.source(), edge.target()))
    }

    pub fn neighbours(&self, node: Node) -> impl Iterator<Item = Node> {
        self.0.neighbors(node)
    }

    pub fn degree(&self, node: Node) -> u32 {
        self.0[node]
    }

    /// The nodes at most `radius` links from `centre`.
    pub fn around(&self, centre: Node, radius: u8) -> Vec<Node> {
        let (mut reached, mut seen) = (vec![centre], vec![false; self.size()]);
        seen[centre.index()] = true;
        let mut rim = 0..1;
        for _ in 0..radius {
            for place in rim.clone() {
                let neighbours = self.neighbours(reached[place]);
                reached.extend(neighbours.filter(|node| !std::mem::replace(&mut seen[node.index()], true)));
            }
            rim = rim.end..reached.len();
        }
        reached
    }

    /// The connected pieces that the links which `hold` make, largest first.
    pub fn pieces(&self, hold: impl Fn(Node, Node) -> bool) -> Vec<Vec<Node>> {
        let mut joined = UnionFind::new(self.size());
        for (a, b) in self.links().filter(|(a, b)| hold(*a, *b)) {
            joined.union(a.index(), b.index());
        }
        let mut pieces = vec![Vec::new(); self.size()];
        for (node, piece) in self.nodes().zip(joined.into_labeling()) {
            pieces[piece].push(node);
        }
        pieces.retain(|piece| !piece.is_empty());
        pieces.sort_by_key(|piece| (std::cmp::Reverse(piece.len()), piece[0]));
        pieces
    }
}
