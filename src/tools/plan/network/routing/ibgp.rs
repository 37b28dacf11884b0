//! Which routes each router hears over iBGP, and which it chooses (RFC 4271, 9.1.2.2, and RFC 4456).

use super::paths::Paths;
use crate::tools::plan::network::graph::NodeId;

/// A set of clusters is one word.
pub const MAX_REFLECTORS: usize = 128;

/// What one router is to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Session {
    None,
    Peer,
    Client,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Reflector {
    pub node: NodeId,
    pub clients: Vec<NodeId>,
    /// Below [`MAX_REFLECTORS`].
    pub cluster: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Ibgp {
    /// A router uses every route that ties on IGP distance, not only the best.
    pub multipath: bool,
    /// By node.
    pub router_ids: Vec<u32>,
    reflectors: Vec<NodeId>,
    /// By node: the bit of its cluster, or zero.
    clusters: Vec<u128>,
    sessions: Vec<Vec<Session>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Route {
    /// A place in the list of border routers.
    border: usize,
    clusters: u128,
    learned: Learned,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Learned {
    Externally,
    FromClient,
    FromPeer,
}

/// The routers' choices for one prefix.
pub struct Choices {
    /// By node: a bit for each border router that it sends to.
    pub borders: Vec<u64>,
    /// False if the reflectors never agree, or if what they agree on depends on who speaks first.
    pub settled: bool,
}

impl Ibgp {
    pub fn full_mesh(nodes: usize) -> Self {
        Self::new(nodes, &[], &[])
    }

    /// The routers that are nobody's client form a full mesh. `peers` are further plain sessions.
    pub fn new(nodes: usize, reflectors: &[Reflector], peers: &[(NodeId, NodeId)]) -> Self {
        let clients = || reflectors.iter().flat_map(|one| one.clients.iter().map(|&client| (one.node, client)));
        let mut meshed = vec![true; nodes];
        for (_, client) in clients() {
            meshed[client] = false;
        }
        let session = |both| if both { Session::Peer } else { Session::None };
        let mut sessions: Vec<Vec<_>> =
            meshed.iter().map(|a| meshed.iter().map(|b| session(*a && *b)).collect()).collect();
        for (a, b) in clients().chain(peers.iter().copied()) {
            (sessions[a][b], sessions[b][a]) = (Session::Peer, Session::Peer);
        }
        for (reflector, client) in clients() {
            sessions[reflector][client] = Session::Client;
        }
        let mut clusters = vec![0; nodes];
        for reflector in reflectors.iter() {
            clusters[reflector.node] = 1 << reflector.cluster;
        }
        let reflectors = reflectors.iter().map(|reflector| reflector.node).collect();
        Self { multipath: false, router_ids: (0..nodes as u32).collect(), reflectors, clusters, sessions }
    }

    pub fn reflectors(&self) -> &[NodeId] {
        &self.reflectors
    }

    /// `borders`, at most 64, each have an external route of their own, and all of those tie.
    /// `paths` are by node, and must be there for the borders and the reflectors.
    pub fn choose(&self, borders: &[NodeId], paths: &[Paths]) -> Choices {
        let mut deciding: Vec<_> = self.reflectors.iter().copied().filter(|node| !borders.contains(node)).collect();
        let exchange = Exchange { ibgp: self, borders, speakers: [borders, &deciding].concat(), paths };
        let (best, mut settled) = exchange.converge(&deciding);
        if settled && deciding.len() > 1 {
            deciding.reverse();
            settled = exchange.converge(&deciding) == (best.clone(), true);
        }
        let used = |node| match best[node] {
            Some(Route { border, learned: Learned::Externally, .. }) => 1 << border,
            _ => exchange
                .decide(node, &best)
                .map_or(0, |(route, ties)| if self.multipath { ties } else { 1 << route.border }),
        };
        Choices { borders: (0..best.len() as u32).map(NodeId).map(used).collect(), settled }
    }
}

/// The announcements for one prefix.
struct Exchange<'a> {
    ibgp: &'a Ibgp,
    borders: &'a [NodeId],
    /// No other router has anything to announce.
    speakers: Vec<NodeId>,
    paths: &'a [Paths],
}

impl Exchange<'_> {
    /// Lets `reflectors` decide in turn until none changes its mind, and tells whether that happened.
    fn converge(&self, reflectors: &[NodeId]) -> (Vec<Option<Route>>, bool) {
        let mut best = vec![None; self.paths.len()];
        for (border, &node) in self.borders.iter().enumerate() {
            best[node] = Some(Route { border, clusters: 0, learned: Learned::Externally });
        }
        for _ in 0..4 * reflectors.len() + 4 {
            let mut changed = false;
            for &node in reflectors {
                let route = self.decide(node, &best).map(|(route, _)| route);
                changed |= std::mem::replace(&mut best[node], route) != route;
            }
            if !changed {
                return (best, true);
            }
        }
        (best, false)
    }

    /// The best route that `node` hears, and a bit for each border that it hears of at the same distance.
    fn decide(&self, node: NodeId, best: &[Option<Route>]) -> Option<(Route, u64)> {
        let ids = &self.ibgp.router_ids;
        let heard = self.speakers.iter().filter_map(|&peer| {
            let route = self.heard(node, peer, best[peer]?)?;
            let border = self.borders[route.border];
            let distance = self.paths[border].distance(node);
            distance.is_finite().then_some(((distance, ids[border], route.clusters.count_ones(), ids[peer]), route))
        });
        let (rank, route) = heard.clone().reduce(|best, other| if other.0 < best.0 { other } else { best })?;
        let ties = heard.filter(|(other, _)| other.0 == rank.0).fold(0, |ties, (_, route)| ties | 1 << route.border);
        Some((route, ties))
    }

    /// What `node` accepts from `peer`, whose best route is `route`.
    fn heard(&self, node: NodeId, peer: NodeId, route: Route) -> Option<Route> {
        let Ibgp { sessions, clusters, .. } = self.ibgp;
        let learned = match sessions[node][peer] {
            Session::None => return None,
            Session::Peer => Learned::FromPeer,
            Session::Client => Learned::FromClient,
        };
        let passed = match route.learned {
            Learned::Externally => 0,
            Learned::FromPeer if sessions[peer][node] != Session::Client => return None,
            Learned::FromPeer | Learned::FromClient => route.clusters | clusters[peer],
        };
        let accepted = peer != node && passed & clusters[node] == 0 && self.paths[peer].is_reached_from(node);
        accepted.then_some(Route { border: route.border, clusters: passed, learned })
    }
}
