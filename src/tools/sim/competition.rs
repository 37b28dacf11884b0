//! `[competition]`: many sites, each with a real controller, over links whose delay and loss follow
//! the load that the controllers put on them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};

use super::internet::{Internet, Route, Shape};
use super::rig::Rig;
use super::{Experiment, Observation};
use crate::base::input::document::{Parsed, Value};
use crate::base::units::{LinkId, Millis, Time};
use crate::config::{Policy, Probing};
use crate::engine::control::Random;

/// Loads are constant within a step.
const STEP: Duration = Duration::from_millis(250);
/// An aggregate holds this many calls on average, each of this mean length, Pareto with this shape.
const CALLS: f64 = 20.0;
const MEAN_CALL: Duration = Duration::from_secs(60);
const PARETO_SHAPE: f64 = 1.5;
/// The bound that the thesis holds all traffic to.
const BOUND: Millis = Millis(300.0);

pub struct Competition {
    shape: Shape,
    loads: Vec<f64>,
    warm_up: Duration,
    duration: Duration,
    /// How long an egress link takes to send a packet.
    service_time: Duration,
    /// The longest wait in a queue.
    buffer: Duration,
    /// `None` is plain BGP.
    variants: Vec<Option<Arc<Policy>>>,
}

/// Calls that arrive as a Poisson process and last a Pareto time.
struct Aggregate {
    ends: BinaryHeap<Reverse<Time>>,
    next_call: Time,
}

/// A hop under its present load.
#[derive(Clone, Copy, Default)]
struct Queue {
    /// The mean time in it: eq. 5.14.
    wait: Millis,
    saturated: bool,
    /// The share of packets that get through.
    delivery: f64,
}

fn exponential(random: &mut Random) -> f64 {
    -(1.0 - random.random::<f64>()).ln()
}

impl Aggregate {
    /// In its steady state: what remains of a Pareto call has a heavier tail than a whole one.
    fn start(random: &mut Random) -> Self {
        let shortest = MEAN_CALL.as_secs_f64() * (PARETO_SHAPE - 1.0) / PARETO_SHAPE;
        let mut remainder = || match random.random::<f64>() * PARETO_SHAPE {
            tail if tail > 1.0 => shortest * random.random::<f64>(),
            tail => shortest * tail.max(1e-3).powf(-1.0 / (PARETO_SHAPE - 1.0)),
        };
        let ends = (0..CALLS as usize).map(|_| Reverse(Time::ZERO + Duration::from_secs_f64(remainder()))).collect();
        Self { ends, next_call: Time::ZERO }
    }

    /// The rate now, as a multiple of the mean.
    fn level(&mut self, now: Time, random: &mut Random) -> f64 {
        while self.next_call <= now {
            let length = (PARETO_SHAPE - 1.0) / PARETO_SHAPE * (exponential(random) / PARETO_SHAPE).exp();
            self.ends.push(Reverse(self.next_call + MEAN_CALL.mul_f64(length)));
            self.next_call = self.next_call + MEAN_CALL.mul_f64(exponential(random) / CALLS);
        }
        while self.ends.peek().is_some_and(|end| end.0 <= now) {
            self.ends.pop();
        }
        self.ends.len() as f64 / CALLS
    }
}

impl Competition {
    pub fn read(value: Value<'_>, policies: Vec<Arc<Policy>>) -> Parsed<Self> {
        let table = value.section(&[
            "ases",
            "sites",
            "links",
            "destinations",
            "width",
            "loads",
            "warm-up",
            "duration",
            "service-time",
            "buffer",
        ])?;
        let count = |key, highest, default: usize| {
            Ok(table.optional(key, |v| v.integer(1..=highest))?.unwrap_or(default.min(highest)))
        };
        let span = |key, longest, default| {
            let range = Duration::from_micros(1)..=Duration::from_secs(longest);
            Ok(table.optional(key, |v| v.duration(range))?.unwrap_or(Duration::from_millis(default)))
        };
        let ases = count("ases", 1_000, 100)?;
        let shape = Shape {
            ases,
            sites: count("sites", 100, 12)?,
            links: count("links", ases.min(8), 3)?,
            destinations: count("destinations", ases, 25)?,
            width: span("width", 1, 15)?.into(),
        };
        Ok(Self {
            shape,
            loads: table.require("loads", "loads = [0.45, 0.9]")?.list(16, |v| v.number(0.01..=2.0))?,
            warm_up: span("warm-up", 86_400, 300_000)?,
            duration: span("duration", 86_400, 1_000_000)?,
            service_time: span("service-time", 1, 4)?,
            buffer: span("buffer", 10, 250)?,
            variants: [None].into_iter().chain(policies.into_iter().map(Some)).collect(),
        })
    }

    /// In units of an egress link's. A core link is a quarter larger than its share of the traffic
    /// would be at a load of 1, with each site spreading it evenly, and never below an egress link.
    fn capacities(&self, internet: &Internet) -> Vec<f64> {
        let flow = self.shape.links as f64 / self.shape.destinations as f64;
        let mut shares = vec![0.0; internet.hops.len()];
        for hop in internet.routes.iter().flatten().flatten().flatten() {
            shares[*hop] += flow / self.shape.links as f64;
        }
        for hop in internet.background.iter().flatten() {
            shares[*hop] += flow;
        }
        internet
            .hops
            .iter()
            .zip(shares)
            .map(|(hop, share)| if hop.is_egress { 1.0 } else { (1.25 * share).max(1.0) })
            .collect()
    }

    fn queue(&self, load: f64, capacity: f64) -> Queue {
        let wait = Millis::from(self.service_time).0 / (capacity - load).max(0.0);
        let longest = Millis::from(self.buffer).0;
        Queue { wait: Millis(wait.min(longest)), saturated: wait >= longest, delivery: (capacity / load).min(1.0) }
    }

    /// Queues count on the way out only, where routepilot has a say.
    fn probe(&self, internet: &Internet, route: &Route, queues: &[Queue], random: &mut Random) -> Option<Duration> {
        let mut rtt = 0.0;
        for hop in route {
            let queue = queues[*hop];
            if queue.delivery < 1.0 && !random.random_bool(queue.delivery) {
                return None;
            }
            // The time spent in an M/M/1 queue is exponential.
            let wait = queue.wait.0 * if queue.saturated { 1.0 } else { exponential(random) };
            rtt += 2.0 * internet.hops[*hop].propagation.0 + wait.min(Millis::from(self.buffer).0);
        }
        Some(Millis(rtt).duration())
    }

    /// Every variant meets the same traffic.
    fn observe(&self, internet: &Internet, load: f64, policy: Option<&Arc<Policy>>, seed: u64) -> Observation {
        let (mut traffic, mut chance) = (Random::seed_from_u64(seed), Random::seed_from_u64(!seed));
        let (capacities, flow) =
            (self.capacities(internet), load * self.shape.links as f64 / self.shape.destinations as f64);
        let shortest = |routes: &Vec<Route>| (0..routes.len()).min_by_key(|link| routes[*link].len()).unwrap_or(0);
        let mut exits: Vec<Vec<usize>> =
            internet.routes.iter().map(|site| site.iter().map(shortest).collect()).collect();
        let mut rigs: Vec<Rig> = exits.iter().map(|_| Rig::new(Probing::default().max_rate, chance.random())).collect();
        for (rig, (policy, exits)) in rigs.iter_mut().zip(policy.into_iter().cycle().zip(&exits)) {
            for exit in exits.iter() {
                rig.add(policy, self.shape.links, LinkId(*exit as u8));
            }
        }
        let flows = self.shape.sites * self.shape.destinations;
        let mut aggregates: Vec<_> =
            (0..flows + internet.background.len()).map(|_| Aggregate::start(&mut traffic)).collect();

        let (mut now, mut switches, mut measured, mut sums) = (Time::ZERO, 0, 0.0, [0.0; 3]);
        while now.elapsed() < self.warm_up + self.duration {
            let in_use =
                internet.routes.iter().flatten().zip(exits.iter().flatten()).map(|(routes, exit)| &routes[*exit]);
            let mut loads = vec![0.0; capacities.len()];
            for (route, aggregate) in in_use.clone().chain(&internet.background).zip(&mut aggregates) {
                let rate = flow * aggregate.level(now, &mut traffic);
                for hop in route.iter() {
                    loads[*hop] += rate;
                }
            }
            let queues: Vec<Queue> =
                loads.iter().zip(&capacities).map(|(load, capacity)| self.queue(*load, *capacity)).collect();
            let counts = now.elapsed() + STEP > self.warm_up;
            for route in in_use.filter(|_| counts) {
                let rtt: f64 =
                    route.iter().map(|hop| 2.0 * internet.hops[*hop].propagation.0 + queues[*hop].wait.0).sum();
                let delivery: f64 = route.iter().map(|hop| queues[*hop].delivery).product();
                sums = [
                    sums[0] + rtt,
                    sums[1] + 100.0 * (1.0 - delivery),
                    sums[2] + if rtt > BOUND.0 { 100.0 } else { 0.0 },
                ];
                measured += 1.0;
            }
            for ((rig, routes), exits) in rigs.iter_mut().zip(&internet.routes).zip(&mut exits) {
                rig.run(STEP, |_, probe| {
                    self.probe(internet, &routes[probe.destination.index()][probe.link.index()], &queues, &mut chance)
                });
                for moved in rig.moves.drain(..) {
                    exits[moved.destination.index()] = moved.to.map_or(0, LinkId::index);
                    switches += u32::from(counts);
                }
            }
            now = now + STEP;
        }

        let [rtt, loss, over] = sums.map(|sum| sum / measured);
        let [late, sent] = rigs
            .iter()
            .map(|rig| rig.controller.counters())
            .fold([0, 0], |[late, sent], c| [late + c.late, sent + c.sent]);
        let figures = vec![
            ("switches", switches.into()),
            ("rtt_ms", rtt),
            ("loss_pct", loss),
            ("over_300ms_pct", over),
            ("spurious_timeouts_pct", 100.0 * late as f64 / sent as f64),
        ];
        Observation {
            case: format!("load {load}"),
            variant: policy.map_or("plain BGP", |policy| &policy.name).to_owned(),
            figures,
        }
    }
}

impl Experiment for Competition {
    fn run(&self, seed: u64) -> Vec<Observation> {
        let mut random = Random::seed_from_u64(seed);
        let (internet, seed) = (&Internet::generate(self.shape, &mut random), random.random());
        let by_variant =
            |load: f64| self.variants.iter().map(move |policy| self.observe(internet, load, policy.as_ref(), seed));
        self.loads.iter().copied().flat_map(by_variant).collect()
    }
}
