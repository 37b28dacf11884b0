//! A provider with its exits, its customers and their traffic (Fonte, 5.5.2 and 5.5.3), drawn at random.

use std::f64::consts::TAU;
use std::net::Ipv4Addr;

use ipnet::IpNet;
use rand::RngExt;
use rand::seq::index;

use super::Market;
use crate::base::units::{BitRate, LinkId, Millis};
use crate::config::provider::Exit;
use crate::engine::control::Random;
use crate::tools::sim::rig::normal;

/// The exponent that the thesis fits to GÉANT's destinations.
const ZIPF: f64 = 1.5818;
/// Each customer has this many links to the provider.
pub const LINKS: usize = 2;
/// The share of the exits that has a route to a prefix.
const REACH: f64 = 0.6;
/// A day's peak over its mean.
const PEAK: f64 = 1.3;
/// Rates and delays wander with a memory of about this many steps.
const MEMORY: f64 = 8.0;
const MEAN_TRAFFIC: f64 = 100e9;

type Place = (f64, f64);

/// One customer's traffic to one prefix.
pub struct Demand {
    pub customer: usize,
    pub prefix: IpNet,
    /// The prefix's rank by volume.
    rank: usize,
    mean: f64,
    /// The link that BGP takes.
    pub plain: LinkId,
}

pub struct World {
    pub exits: Vec<Exit>,
    pub demands: Vec<Demand>,
    /// By customer and link, then by exit: the delay from the customer to the exit.
    approaches: Vec<[Vec<f64>; LINKS]>,
    /// By prefix and exit: the delay from there on.
    onward: Vec<Vec<f64>>,
}

/// What changes from step to step: standard normal series, by demand and by prefix and exit.
pub struct Weather {
    rates: Vec<f64>,
    delays: Vec<f64>,
    random: Random,
}

impl World {
    pub fn generate(market: &Market, random: &mut Random) -> Self {
        let mut places =
            |count: usize| -> Vec<Place> { (0..count).map(|_| (random.random(), random.random())).collect() };
        let (exit_places, sites, far) = (places(market.exits), places(market.customers), places(market.prefixes));
        let delay = |a: Place, b: Place| (a.0 - b.0).hypot(a.1 - b.1) * market.width.0;
        // A customer joins the provider beside the two exits that are nearest to it.
        let approach = |site: &Place| {
            let mut nearest = exit_places.clone();
            nearest.sort_by(|a, b| delay(*site, *a).total_cmp(&delay(*site, *b)));
            std::array::from_fn(|link| {
                exit_places.iter().map(|exit| delay(*site, nearest[link]) + delay(nearest[link], *exit)).collect()
            })
        };
        let approaches = sites.iter().map(approach).collect();
        let onward = far.iter().map(|far| exit_places.iter().map(|exit| delay(*exit, *far)).collect()).collect();

        let capacity = BitRate(MEAN_TRAFFIC * PEAK / market.peak_load / market.exits as f64);
        let mut exits = vec![Exit { capacity, ..Exit::default() }; market.exits];
        let weights = Vec::from_iter((1..=market.prefixes).map(|rank| (rank as f64).powf(-ZIPF)));
        let mut demands = Vec::new();
        for (rank, weight) in weights.iter().enumerate() {
            let prefix = IpNet::new_assert(Ipv4Addr::from_bits((10 << 24) + (rank << 8) as u32).into(), 24);
            // The busiest prefixes are reached by every exit and used by every customer.
            let (reaching, users) = (market.exits as f64, market.customers as f64 / (rank as f64 + 1.0).sqrt());
            let reaching = if *weight > 0.1 { market.exits } else { ((reaching * REACH).ceil() as usize).max(LINKS) };
            for exit in index::sample(random, market.exits, reaching).iter() {
                exits[exit].prefixes.push(prefix);
            }
            let users = index::sample(random, market.customers, users.ceil() as usize);
            let mean = MEAN_TRAFFIC * weight / weights.iter().sum::<f64>() / users.len() as f64;
            for customer in users {
                let plain = LinkId(random.random_range(0..LINKS as u8));
                demands.push(Demand { customer, prefix, rank, mean: mean * random.random_range(0.5..1.5), plain });
            }
        }
        // An empty list would mean that it reaches everything.
        for exit in exits.iter_mut() {
            exit.prefixes.push(IpNet::from(std::net::IpAddr::from([0; 4])));
        }
        Self { exits, demands, approaches, onward }
    }

    /// Hot potato: the nearest exit that has a route.
    pub fn nearest_exit(&self, demand: &Demand, link: usize) -> LinkId {
        let reaching = LinkId::all(self.exits.len()).filter(|exit| self.exits[exit.index()].reaches(demand.prefix));
        let distance = |exit: &LinkId| self.approaches[demand.customer][link][exit.index()];
        reaching.min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(LinkId(0))
    }

    /// But for the exit's queue.
    pub fn delay(&self, demand: &Demand, link: usize, exit: LinkId, weather: &Weather, wander: Millis) -> f64 {
        let swing = weather.delays[demand.rank * self.exits.len() + exit.index()].abs() * wander.0;
        self.approaches[demand.customer][link][exit.index()] + self.onward[demand.rank][exit.index()] + swing
    }

    /// By demand. `days` is the time since the start.
    pub fn rates(&self, days: f64, weather: &Weather, variation: f64) -> Vec<BitRate> {
        let tide = 1.0 + (PEAK - 1.0) * (TAU * days).sin();
        self.demands
            .iter()
            .zip(&weather.rates)
            .map(|(demand, swing)| BitRate(demand.mean * tide * (variation * swing).exp()))
            .collect()
    }
}

impl Weather {
    pub fn new(world: &World, mut random: Random) -> Self {
        let mut series = |count: usize| (0..count).map(|_| normal(&mut random)).collect();
        Self { rates: series(world.demands.len()), delays: series(world.onward.len() * world.exits.len()), random }
    }

    pub fn advance(&mut self) {
        let kept = 1.0 - MEMORY.recip();
        for value in self.rates.iter_mut().chain(&mut self.delays) {
            *value = kept * *value + (1.0 - kept * kept).sqrt() * normal(&mut self.random);
        }
    }
}
