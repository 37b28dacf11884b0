//! `[coop]`: a provider that engineers its exits, and customers whose controllers undo that, unless
//! they heed its prices (Fonte, 5.5.4). The optimiser, the prices and the controllers are the real ones.

mod world;

use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use world::{LINKS, Weather, World};

use super::rig::normal;
use super::{Experiment, Observation};
use crate::base::input::document::{Parsed, Value};
use crate::base::units::{BitRate, DestinationId, LinkId, LinkSet, Millis, Share, Time};
use crate::config::provider::{Goal, Pricing};
use crate::config::{Policy, Probing};
use crate::cooperation::prices::pricing::Pricer;
use crate::cooperation::prices::{Flow, FlowId, egress};
use crate::engine::control::{Controller, Offer, Quote, Random, Spec};

const DAY: Duration = Duration::from_secs(86_400);
/// Loads and prices hold for this long, as in the thesis.
const STEP: Duration = Duration::from_secs(900);
const STEPS_A_DAY: u32 = 96;
/// The optimum is sought for one step in this many.
const SAMPLED: u32 = 8;
/// An exit's queue (eq. 5.14): the time to send a packet, and the longest wait. Then a sample's noise.
const SERVICE: f64 = 4.0;
const BUFFER: f64 = 250.0;
const NOISE: f64 = 1.0;

pub struct Market {
    exits: usize,
    customers: usize,
    prefixes: usize,
    /// After a first one to settle in.
    days: u32,
    /// The day's highest traffic, over all exits' capacity.
    peak_load: f64,
    /// The standard deviations of a flow's rate, and of the delay beyond an exit.
    variation: Share,
    wander: Millis,
    /// The delay along one side of the square in which everything lies.
    width: Millis,
    pricing: Pricing,
    /// `None`: the customers leave it to BGP.
    variants: Vec<Option<Arc<Policy>>>,
}

/// The least utilisation that could carry the traffic, which is the same for every variant.
struct Optima {
    by_step: Vec<f64>,
    by_day: Vec<f64>,
}

#[derive(Default)]
struct Totals {
    ratio: f64,
    daily_ratio: f64,
    delay: f64,
    switches: f64,
    imbalance: f64,
    shifted: f64,
}

fn highest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(0.0, f64::max)
}

impl Market {
    pub fn read(value: Value<'_>, policies: Vec<Arc<Policy>>) -> Parsed<Self> {
        let table = value.section(&[
            "exits",
            "customers",
            "prefixes",
            "days",
            "peak-load",
            "variation",
            "wander",
            "width",
            "pricing",
        ])?;
        let count = |key, range, default: usize| Ok(table.optional(key, |v| v.integer(range))?.unwrap_or(default));
        let delay = |key, default| {
            Ok(table
                .optional(key, |v| v.duration(Duration::ZERO..=Duration::from_secs(1)))?
                .map_or(Millis(default), Millis::from))
        };
        if let Some(policy) = policies.iter().find(|policy| !(STEP / 16..=STEP).contains(&policy.mean_gap())) {
            let message = format!("policy {} does not probe 1 to 16 times in a quarter of an hour", policy.name);
            return Err(value.problem(message, "give it slot = \"15min\", which is this experiment's step"));
        }
        Ok(Self {
            exits: count("exits", LINKS..=LinkId::LIMIT, 8)?,
            customers: count("customers", 1..=100, 16)?,
            prefixes: count("prefixes", 1..=1_000, 296)?,
            days: count("days", 1..=60, 14)? as u32,
            peak_load: table.optional("peak-load", |v| v.number(0.01..=2.0))?.unwrap_or(0.8),
            variation: table.optional("variation", Value::share)?.unwrap_or(Share(0.1)),
            wander: delay("wander", 10.0)?,
            width: delay("width", 50.0)?,
            pricing: table.optional("pricing", Pricing::read)?.unwrap_or_default(),
            variants: [None].into_iter().chain(policies.into_iter().map(Some)).collect(),
        })
    }

    fn rates(&self, world: &World, step: u32, weather: &mut Weather) -> Vec<BitRate> {
        weather.advance();
        world.rates((STEP * step).div_duration_f64(DAY), weather, self.variation.0)
    }

    /// Every link reaches every exit, so the optimum does not depend on which link a customer takes.
    fn optima(&self, world: &World, seed: u64) -> Optima {
        let (mut weather, mut random) =
            (Weather::new(world, Random::seed_from_u64(seed)), Random::seed_from_u64(!seed));
        let flow = |demand| flow_of(demand, 0, world.nearest_exit(demand, 0), BitRate(0.0));
        let mut flows = Vec::from_iter(world.demands.iter().map(flow));
        let settings = Pricing { objective: Goal::MaxUtilization, ..self.pricing.clone() };
        let mut optimum = |rates: &[BitRate]| {
            for (flow, rate) in flows.iter_mut().zip(rates) {
                flow.rate = *rate;
            }
            let plan = egress::optimize(&flows, &world.exits, &settings, &mut random);
            flows = plan.flows;
            plan.target.0
        };
        let (mut by_step, mut by_day) = (Vec::new(), Vec::new());
        for day in 0..=self.days {
            let mut means = vec![BitRate(0.0); world.demands.len()];
            for step in day * STEPS_A_DAY..(day + 1) * STEPS_A_DAY {
                let rates = self.rates(world, step, &mut weather);
                for (mean, rate) in means.iter_mut().zip(&rates) {
                    mean.0 += rate.0 / f64::from(STEPS_A_DAY);
                }
                by_step.extend(step.is_multiple_of(SAMPLED).then(|| optimum(&rates)));
            }
            by_day.push(optimum(&means));
        }
        Optima { by_step, by_day }
    }

    fn observe(&self, world: &World, optima: &Optima, policy: Option<&Arc<Policy>>, seed: u64) -> Observation {
        let (mut weather, mut random) =
            (Weather::new(world, Random::seed_from_u64(seed)), Random::seed_from_u64(!seed));
        let mut customers = policy.map(|policy| controller(world, policy, random.random()));
        let mut pricer = Pricer::new(self.pricing.clone(), world.exits.clone());
        let mut links = Vec::from_iter(world.demands.iter().map(|demand| demand.plain.index()));
        // By demand and link.
        let mut exits: Vec<[LinkId; LINKS]> =
            world.demands.iter().map(|demand| std::array::from_fn(|link| world.nearest_exit(demand, link))).collect();
        let (mut totals, mut day_loads, mut plans) = (Totals::default(), vec![0.0; self.exits], 0.0_f64);
        for step in 0..(self.days + 1) * STEPS_A_DAY {
            let (now, rates) = (Time::ZERO + STEP * step, self.rates(world, step, &mut weather));
            let counts = f64::from(u8::from(step >= STEPS_A_DAY));
            let flows = world.demands.iter().enumerate().flat_map(|(n, demand)| {
                let rate = |link| if link == links[n] { rates[n] } else { BitRate(0.0) };
                std::array::from_fn::<_, LINKS, _>(|link| flow_of(demand, link, exits[n][link], rate(link)))
            });
            let flows = Vec::from_iter(flows);
            pricer.observe(now, &flows);
            let levels = Vec::from_iter(LinkId::all(self.exits).map(|exit| pricer.utilization(exit).0));
            let delay = |n: usize, link: usize| {
                let exit = exits[n][link];
                let queue = (SERVICE / (1.0 - levels[exit.index()]).max(0.0)).min(BUFFER);
                world.delay(&world.demands[n], link, exit, &weather, self.wander) + queue
            };

            let weighted: f64 = rates.iter().enumerate().map(|(n, rate)| rate.0 * delay(n, links[n])).sum();
            totals.delay += counts * weighted / rates.iter().map(|rate| rate.0).sum::<f64>();
            totals.imbalance +=
                counts * LinkId::all(self.exits).map(|exit| pricer.imbalance(exit)).sum::<f64>() / self.exits as f64;
            if step.is_multiple_of(SAMPLED) {
                totals.ratio += counts * f64::from(SAMPLED) * highest(levels.iter().copied())
                    / optima.by_step[(step / SAMPLED) as usize];
            }
            for (sum, level) in day_loads.iter_mut().zip(&levels) {
                *sum += level;
            }
            if (step + 1).is_multiple_of(STEPS_A_DAY) {
                let fullest = highest(std::mem::replace(&mut day_loads, vec![0.0; self.exits]));
                totals.daily_ratio += counts * fullest / optima.by_day[(step / STEPS_A_DAY) as usize];
            }

            if let Some((controller, policy)) = customers.as_mut().zip(policy) {
                for (place, flow) in flows.iter().enumerate().filter(|_| policy.heeds_prices()) {
                    let quote = pricer
                        .price(flow.id, rates[place / LINKS])
                        .map(|price| Quote { price, expires: now + 2 * STEP });
                    controller.set_quote(DestinationId((place / LINKS) as u32), LinkId((place % LINKS) as u8), quote);
                }
                let moments = (0..).map(|sample| now + policy.mean_gap() * sample).take_while(|at| *at < now + STEP);
                for at in moments {
                    for (id, link) in
                        DestinationId::all(links.len()).flat_map(|id| LinkId::all(LINKS).map(move |link| (id, link)))
                    {
                        controller.observe(
                            at,
                            id,
                            link,
                            Millis(delay(id.index(), link.index()) + NOISE * normal(&mut random).abs()),
                        );
                    }
                    controller.advance(at);
                }
                while let Some(moved) = controller.next_move() {
                    links[moved.destination.index()] = moved.to.map_or(0, LinkId::index);
                    totals.switches += counts;
                }
            }
            if let Some(demand) = pricer.take_demand(now) {
                let plan = egress::optimize(&demand, &world.exits, &self.pricing, &mut random);
                let planned = std::collections::BTreeMap::from_iter(plan.flows.iter().map(|flow| (flow.id, flow.exit)));
                for (exit, flow) in exits.as_flattened_mut().iter_mut().zip(&flows) {
                    *exit = planned[&flow.id];
                }
                (totals.shifted, plans) = (totals.shifted + counts * plan.shifted.0, plans + counts);
                pricer.adopt(plan);
            }
        }
        let steps = f64::from(self.days * STEPS_A_DAY);
        let figures = vec![
            ("daily_ratio", totals.daily_ratio / steps),
            ("momentary_ratio", totals.ratio / steps),
            ("delay_ms", totals.delay / steps),
            ("switches_a_day", totals.switches / f64::from(self.days)),
            ("rerouted_pct", 100.0 * totals.shifted / plans),
            ("imbalance", totals.imbalance / steps),
        ];
        let variant = policy.map_or("provider alone", |policy| &policy.name).to_owned();
        Observation { case: format!("peak load {}", self.peak_load), variant, figures }
    }
}

/// To the provider, each link of a customer is a customer.
fn flow_of(demand: &world::Demand, link: usize, exit: LinkId, rate: BitRate) -> Flow {
    Flow { id: FlowId { prefix: demand.prefix, customer: Some(demand.customer * LINKS + link) }, exit, rate }
}

/// Destinations are decided one by one, so one controller can stand for all customers'.
fn controller(world: &World, policy: &Arc<Policy>, seed: u64) -> Controller {
    let mut controller = Controller::new(Probing::default().max_rate, Random::seed_from_u64(seed));
    let links: LinkSet = LinkId::all(LINKS).collect();
    for demand in &world.demands {
        let spec = Spec { targets: Vec::new(), methods: &[], links, policy: Arc::clone(policy), is_class: false };
        let id = controller.add_destination(Time::ZERO, spec);
        controller.set_offer(Time::ZERO, id, Offer { links, bgp_best: Some(demand.plain) });
    }
    controller
}

impl Experiment for Market {
    fn run(&self, seed: u64) -> Vec<Observation> {
        let mut random = Random::seed_from_u64(seed);
        let (world, seed) = (World::generate(self, &mut random), random.random());
        let optima = self.optima(&world, seed);
        self.variants.iter().map(|policy| self.observe(&world, &optima, policy.as_ref(), seed)).collect()
    }
}

#[cfg(test)]
mod tests {
    use crate::base::input::document::Document;
    use crate::tools::sim::Scenario;

    #[test]
    fn prices_undo_most_of_what_selfish_controllers_cost_a_small_provider() {
        let text =
            include_str!("../../../../scenarios/coop.toml").replace("296", "12").replace("days = 14", "days = 1");
        let text = text.replace("[coop.pricing]", "[coop.pricing]\npopulation = 6\ngenerations = 10");
        let file = Document::from_bytes("coop.toml", text.as_bytes()).unwrap();
        let results = file.read(Scenario::read).unwrap().run(1..2, &|_| {});
        let [alone, selfish, coop] = [0, 1, 3].map(|row| results.rows[row].figures["momentary_ratio"].mean);
        assert!(alone >= 1.0 && coop >= 1.0 && coop - alone < (selfish - alone) / 2.0, "{results}");
    }
}
