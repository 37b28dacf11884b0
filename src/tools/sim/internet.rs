//! A random Internet of ASes, with stub sites and their paths (Fonte, section 4.6.1).

use std::collections::{BTreeMap, VecDeque};

use rand::RngExt;
use rand::seq::{IndexedRandom, index};

use crate::base::units::Millis;
use crate::engine::control::Random;

/// Each AS joins this many earlier ones, for the thesis's three links to an AS.
const DEGREE: usize = 3;
/// Waxman's β. His α scales all chances alike, so it drops out when the number of links is fixed.
const BETA: f64 = 0.2;

/// One direction of a link.
#[derive(Clone, Copy, Debug)]
pub struct Hop {
    pub propagation: Millis,
    /// From a site to one of its providers.
    pub is_egress: bool,
}

/// Positions in [`Internet::hops`].
pub type Route = Vec<usize>;

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub ases: usize,
    pub sites: usize,
    pub links: usize,
    pub destinations: usize,
    /// The delay along one side of the square in which the ASes lie.
    pub width: Millis,
}

#[derive(Debug)]
pub struct Internet {
    pub hops: Vec<Hop>,
    /// By site, destination and egress link.
    pub routes: Vec<Vec<Vec<Route>>>,
    /// Three from each AS to others.
    pub background: Vec<Route>,
}

struct Builder {
    places: Vec<(f64, f64)>,
    neighbours: Vec<Vec<usize>>,
    hop_of: BTreeMap<(usize, usize), usize>,
    hops: Vec<Hop>,
    shape: Shape,
}

impl Internet {
    pub fn generate(shape: Shape, random: &mut Random) -> Self {
        let places = (0..shape.ases + shape.sites).map(|_| (random.random(), random.random())).collect();
        let mut builder = Builder {
            places,
            neighbours: vec![Vec::new(); shape.ases],
            hop_of: BTreeMap::new(),
            hops: Vec::new(),
            shape,
        };
        for node in 1..shape.ases {
            for other in builder.attach(node, DEGREE, random) {
                builder.neighbours[node].push(other);
                builder.neighbours[other].push(node);
            }
        }
        let destinations = index::sample(random, shape.ases, shape.destinations).into_vec();
        let mut routes = Vec::new();
        for site in shape.ases..shape.ases + shape.sites {
            let providers = builder.attach(site, shape.links, random);
            let mut by_link = |to: &usize| {
                providers.iter().map(|via| [vec![builder.hop(site, *via)], builder.route(*via, *to)].concat()).collect()
            };
            routes.push(destinations.iter().map(&mut by_link).collect());
        }
        let background =
            (0..3 * shape.ases).map(|n| builder.route(n / 3, random.random_range(0..shape.ases))).collect();
        Self { hops: builder.hops, routes, background }
    }
}

impl Builder {
    fn distance(&self, a: usize, b: usize) -> f64 {
        (self.places[a].0 - self.places[b].0).hypot(self.places[a].1 - self.places[b].1)
    }

    /// Up to `count` earlier ASes for `node` to join, the nearer the likelier.
    fn attach(&self, node: usize, count: usize, random: &mut Random) -> Vec<usize> {
        let mut open: Vec<usize> = (0..node.min(self.shape.ases)).collect();
        let chance = |other: &usize| (-self.distance(node, *other) / (BETA * std::f64::consts::SQRT_2)).exp();
        let mut pick = || {
            let chosen = *open.choose_weighted(random, chance).ok()?;
            open.retain(|other| *other != chosen);
            Some(chosen)
        };
        (0..count).map_while(|_| pick()).collect()
    }

    fn hop(&mut self, from: usize, to: usize) -> usize {
        let hop = Hop {
            propagation: Millis(self.distance(from, to) * self.shape.width.0),
            is_egress: from >= self.shape.ases,
        };
        *self.hop_of.entry((from, to)).or_insert_with(|| {
            self.hops.push(hop);
            self.hops.len() - 1
        })
    }

    /// The shortest AS path, as BGP takes it.
    fn route(&mut self, from: usize, to: usize) -> Route {
        let mut next = vec![None; self.shape.ases];
        next[to] = Some(to);
        let mut frontier = VecDeque::from([to]);
        while let Some(node) = frontier.pop_front() {
            for other in &self.neighbours[node] {
                if next[*other].is_none() {
                    next[*other] = Some(node);
                    frontier.push_back(*other);
                }
            }
        }
        let nodes: Vec<usize> = std::iter::successors(Some(from), |node| next[*node].filter(|_| *node != to)).collect();
        nodes.windows(2).map(|pair| self.hop(pair[0], pair[1])).collect()
    }
}
