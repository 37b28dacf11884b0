//! An Internet-like graph in the manner of the Inet generator (Jacquet, section 4.3.1): degrees from a power
//! law, and links that prefer neighbours of high and of unlike degree.

use rand::seq::IndexedRandom;

use crate::engine::control::Random;

/// The share of ASes with one neighbour.
const STUBS: f64 = 0.3;
/// The size of the Internet in November 1997, from which Inet's laws grow.
const BASE_SIZE: f64 = 3037.0;

/// Connected. Node 0 has the highest degree, and the others follow in order.
pub fn links(size: usize, random: &mut Random) -> Vec<(usize, usize)> {
    let mut builder = Builder::new(degrees(size));
    let transits = builder.degrees.partition_point(|degree| *degree > 1).max(1);
    // First a tree over the transit ASes, largest first, then the stubs, and last what is left of each degree.
    let tree: Vec<usize> = (0..transits).collect();
    for node in 1..transits {
        let parent = builder.choose(node, &tree[..node], random);
        builder.link(node, parent.unwrap_or(0));
    }
    for stub in transits..size {
        let provider = builder.choose(stub, &tree, random);
        builder.link(stub, provider.unwrap_or(0));
    }
    for node in 0..transits {
        let mut strangers = tree.clone();
        strangers.retain(|other| *other != node && !builder.neighbours[node].contains(other));
        while builder.has_room(node)
            && let Some(other) = builder.choose(node, &strangers, random)
        {
            builder.link(node, other);
            strangers.retain(|stranger| *stranger != other);
        }
    }
    let of_node = |(node, neighbours): (usize, Vec<usize>)| neighbours.into_iter().map(move |other| (node, other));
    builder.neighbours.into_iter().enumerate().flat_map(of_node).filter(|(a, b)| a < b).collect()
}

/// Highest first. The constants give about the links and the highest degree that the thesis's table 4.1
/// lists for Inet.
fn degrees(size: usize) -> Vec<usize> {
    let growth = size as f64 / BASE_SIZE;
    let exponent = 1.223 - 0.109 * growth.ln();
    let highest = 690.0 * growth.powf(0.8);
    let degree = |rank: usize| {
        let share = rank as f64 / size as f64;
        // The share of ASes above a degree falls as a power of it, but the three largest follow their rank.
        let by_share = (0.49 / share).powf(exponent.recip()).ceil().max(2.0);
        let by_rank = highest / (rank.min(3) as f64).powf(0.74);
        let degree = if rank <= 3 { by_rank } else { by_share.min(by_rank) };
        if share > 1.0 - STUBS { 1 } else { (degree.max(2.0) as usize).min(size - 1) }
    };
    (1..=size).map(degree).collect()
}

struct Builder {
    degrees: Vec<usize>,
    /// The logarithms of each node's degree, and of how many nodes have that degree.
    logarithms: Vec<(f64, f64)>,
    neighbours: Vec<Vec<usize>>,
}

impl Builder {
    fn new(degrees: Vec<usize>) -> Self {
        let of_class = |class: &[usize]| vec![((class[0] as f64).ln(), (class.len() as f64).ln()); class.len()];
        let logarithms = degrees.chunk_by(|a, b| a == b).flat_map(of_class).collect();
        Self { neighbours: vec![Vec::new(); degrees.len()], degrees, logarithms }
    }

    fn has_room(&self, node: usize) -> bool {
        self.neighbours[node].len() < self.degrees[node]
    }

    fn link(&mut self, a: usize, b: usize) {
        self.neighbours[a].push(b);
        self.neighbours[b].push(a);
    }

    fn choose(&self, node: usize, among: &[usize], random: &mut Random) -> Option<usize> {
        let weight = |other: &usize| {
            let (ours, theirs) = (self.logarithms[node], self.logarithms[*other]);
            let unlike = ((ours.0 - theirs.0).powi(2) + (ours.1 - theirs.1).powi(2)).sqrt();
            if self.has_room(*other) { unlike.max(1.0) * self.degrees[*other] as f64 } else { 0.0 }
        };
        among.choose_weighted(random, weight).ok().copied()
    }
}
