//! Amin's experiment (sections 6 and 7): equal exits under a series of traffic changes, routing
//! changes and failures, with no re-optimisation, with primaries only, with backups too, and with both
//! chosen together.

use std::ops::Range;
use std::rc::Rc;

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::Observation;
use crate::base::input::document::{Parsed, Value};
use crate::base::units::{BitRate, LinkId, LinkSet, Share, Time};
use crate::config::{Algorithm, Load};
use crate::engine::control::Random;
use crate::engine::control::balance::{Balancer, Demand, LinkLoad, Utilization};

/// How an interval starts.
#[derive(Clone, Copy)]
enum Onset {
    Calm,
    Surge,
    Slump,
    RoutingChange,
}

/// The paper's ten intervals (7.1): the onset, the sign of the gradual change in traffic, the
/// number of transient failures, and whether there is a lasting one.
const INTERVALS: [(Onset, f64, usize, bool); 10] = [
    (Onset::Calm, 0.0, 1, false),
    (Onset::Surge, 0.0, 2, true),
    (Onset::RoutingChange, -1.0, 2, false),
    (Onset::Calm, 1.0, 2, false),
    (Onset::RoutingChange, -1.0, 3, false),
    (Onset::Surge, 0.0, 1, true),
    (Onset::Slump, 1.0, 2, false),
    (Onset::Slump, -1.0, 2, false),
    (Onset::RoutingChange, 0.0, 2, true),
    (Onset::Slump, 0.0, 2, false),
];
/// Turns of the control loop in an interval. Transient failures follow the first few.
const TURNS: usize = 10;
const LASTING_FAILURE: Range<usize> = 6..9;
/// How far a prefix's rate strays from its level in any turn.
const FLUCTUATION: f64 = 0.02;

#[derive(Clone, Debug, PartialEq)]
pub struct Experiment {
    exits: Vec<usize>,
    prefixes: usize,
    capacity: BitRate,
    shape: f64,
    reachability: Share,
    /// The mean utilisation at the start.
    load: Share,
    /// The size of a surge, a slump and an interval's gradual change, as a part of all traffic.
    traffic_change: Share,
    /// The prefixes that a routing change gives new exits.
    routing_change: Share,
    settings: Load,
}

/// The network during one turn: the same for every variant.
struct Turn {
    rates: Vec<BitRate>,
    /// For each prefix, its exits in BGP's own order of preference.
    routes: Rc<Vec<Vec<LinkId>>>,
    down: Option<LinkId>,
    /// A failure that is over before the loop can react.
    transient: Option<LinkId>,
}

/// Peaks and totals over a run.
#[derive(Default)]
struct Tally {
    normal: f64,
    worst: f64,
    in_failures: f64,
    disruption: BitRate,
    primary_changes: usize,
    backup_changes: usize,
}

impl super::Experiment for Experiment {
    fn run(&self, seed: u64) -> Vec<Observation> {
        self.exits.iter().flat_map(|exits| self.compare(*exits, seed)).collect()
    }
}

impl Experiment {
    pub fn read(value: Value<'_>) -> Parsed<Self> {
        let table = value.section(&[
            "exits",
            "prefixes",
            "capacity",
            "weibull-shape",
            "reachability",
            "load",
            "traffic-change",
            "routing-change",
            "objective",
            "threshold",
            "backup-threshold",
            "max-moves",
            "max-backup-moves",
        ])?;
        let mut experiment = Self {
            exits: vec![5, 20],
            prefixes: 1_000,
            capacity: BitRate(2.5e9),
            shape: 0.3,
            reachability: Share(0.5),
            load: Share(0.35),
            traffic_change: Share(0.1),
            routing_change: Share(0.1),
            settings: Load { threshold: Share(0.5), ..Load::default() },
        };
        table.set("exits", &mut experiment.exits, |v| v.list(8, |v| v.integer(2..=LinkId::LIMIT)))?;
        table.set("prefixes", &mut experiment.prefixes, |v| v.integer(3..=20_000))?;
        table.set("capacity", &mut experiment.capacity, Value::bit_rate)?;
        table.set("weibull-shape", &mut experiment.shape, |v| v.number(0.1..=10.0))?;
        table.set("reachability", &mut experiment.reachability, Value::share)?;
        table.set("load", &mut experiment.load, Value::share)?;
        if experiment.load == Share(0.0) {
            return Err(table.at("load").invalid("leaves nothing to balance", "give a share above zero"));
        }
        table.set("traffic-change", &mut experiment.traffic_change, Value::share)?;
        table.set("routing-change", &mut experiment.routing_change, Value::share)?;
        let settings = &mut experiment.settings;
        table.set("objective", &mut settings.objective, Value::keyword)?;
        table.set("threshold", &mut settings.threshold, Value::share)?;
        settings.backup_threshold = table.optional("backup-threshold", Value::share)?.unwrap_or(settings.threshold);
        table.set("max-moves", &mut settings.max_moves, |v| v.integer(1..=1_000_000))?;
        table.set("max-backup-moves", &mut settings.max_backup_moves, |v| v.integer(1..=1_000_000))?;
        Ok(experiment)
    }

    fn compare(&self, exits: usize, seed: u64) -> [Observation; 5] {
        let turns = self.history(exits, &mut Random::seed_from_u64(seed));
        let separate = Load { algorithm: Algorithm::Separate, ..self.settings.clone() };
        let start = self.starting_point(exits, &turns[0]);
        let joint_start = self.planned_jointly(exits, start.clone());
        let whole = turns.iter().filter(|turn| turn.down.is_none());
        let bound = |exits| whole.clone().map(|turn| self.lower_bound(exits, &turn.rates)).fold(0.0, f64::max);
        let (normal_bound, worst_bound) = (bound(exits), bound(exits - 1));
        let variants = [
            ("no re-optimisation", &start, None),
            ("primary only", &start, Some(Load { backups: false, ..separate.clone() })),
            ("primary and backup", &start, Some(separate)),
            ("joint", &start, Some(self.settings.clone())),
            ("joint, from a joint plan", &joint_start, Some(self.settings.clone())),
        ];
        variants.map(|(variant, start, settings)| {
            let first_bound = self.lower_bound(exits - 1, &turns[0].rates);
            let at_start = Utilization::of(&self.links(exits, None), start).worst.0;
            let tally = self.play(exits, &turns, start.clone(), settings.map(Balancer::new));
            let figures = vec![
                ("normal_utilization_pct", tally.normal * 100.0),
                ("worst_utilization_pct", tally.worst * 100.0),
                ("utilization_in_failures_pct", tally.in_failures * 100.0),
                ("normal_over_bound_pct", (tally.normal / normal_bound - 1.0) * 100.0),
                ("worst_over_bound_pct", (tally.worst / worst_bound - 1.0) * 100.0),
                ("start_over_bound_pct", (at_start / first_bound - 1.0) * 100.0),
                ("disruption_mbps", tally.disruption.0 / 1e6),
                ("primary_changes", tally.primary_changes as f64),
                ("backup_changes", tally.backup_changes as f64),
            ];
            Observation { case: format!("{exits} exits"), variant: variant.to_owned(), figures }
        })
    }

    /// No placement beats a perfectly even spread, or a link that carries only the largest prefix.
    fn lower_bound(&self, exits: usize, rates: &[BitRate]) -> f64 {
        let even = rates.iter().map(|rate| rate.0).sum::<f64>() / exits as f64;
        rates.iter().map(|rate| rate.0).fold(even, f64::max) / self.capacity.0
    }

    fn history(&self, exits: usize, random: &mut Random) -> Vec<Turn> {
        // The paper draws a flow from each ingress to each prefix, but gives no number of ingresses.
        let shares = traffic_shares(self.prefixes, exits, self.shape, random);
        let mut levels: Vec<f64> =
            shares.iter().map(|share| share * self.load.0 * self.capacity.0 * exits as f64).collect();
        let mut routes = Rc::new((0..self.prefixes).map(|_| self.draw_routes(exits, random)).collect::<Vec<_>>());
        let change = self.traffic_change.0;
        let mut turns = Vec::new();
        for (onset, trend, transients, lasting) in INTERVALS {
            let mut scale = |part: f64, factor: f64| {
                for level in levels.iter_mut().filter(|_| random.random::<f64>() < part) {
                    *level *= factor;
                }
            };
            match onset {
                Onset::Calm => {}
                Onset::Surge => scale(change, 2.0),
                Onset::Slump => scale(2.0 * change, 0.5),
                Onset::RoutingChange => {
                    for route in Rc::make_mut(&mut routes) {
                        if random.random::<f64>() < self.routing_change.0 {
                            *route = self.draw_routes(exits, random);
                        }
                    }
                }
            }
            let drift = |_| 1.0 + trend * 2.0 * change * random.random::<f64>() / TURNS as f64;
            let drifts: Vec<f64> = (0..self.prefixes).map(drift).collect();
            let victim = LinkId(random.random_range(0..exits as u8));
            for turn in 0..TURNS {
                for (level, drift) in levels.iter_mut().zip(&drifts) {
                    *level *= drift;
                }
                let rate = |level: &f64| BitRate(level * (1.0 + random.random_range(-FLUCTUATION..FLUCTUATION)));
                turns.push(Turn {
                    rates: levels.iter().map(rate).collect(),
                    routes: routes.clone(),
                    down: (lasting && LASTING_FAILURE.contains(&turn)).then_some(victim),
                    transient: (1..=transients).contains(&turn).then(|| LinkId(random.random_range(0..exits as u8))),
                });
            }
        }
        turns
    }

    /// Half of five exits is two or three, at random. There are always two, so that none is cut off.
    fn draw_routes(&self, exits: usize, random: &mut Random) -> Vec<LinkId> {
        let count = (self.reachability.0 * exits as f64 + random.random::<f64>()) as usize;
        let mut links: Vec<_> = LinkId::all(exits).collect();
        links.shuffle(random);
        links.truncate(count.max(2));
        links
    }

    /// Primaries and backups as the paper's algorithm balances them offline.
    fn starting_point(&self, exits: usize, turn: &Turn) -> Vec<Demand> {
        let by_bgp = |(rate, route): (&BitRate, &Vec<LinkId>)| {
            let offered = route.iter().copied().collect();
            Demand { rate: *rate, primary: route[0], backup: Some(route[1]), primaries: offered, backups: offered }
        };
        let mut demands: Vec<_> = turn.rates.iter().zip(turn.routes.iter()).map(by_bgp).collect();
        let thorough = Load { algorithm: Algorithm::Separate, threshold: Share(0.0), ..self.offline() };
        Balancer::new(thorough).run(Time::ZERO, &self.links(exits, None), &mut demands);
        demands
    }

    fn planned_jointly(&self, exits: usize, mut demands: Vec<Demand>) -> Vec<Demand> {
        Balancer::new(self.offline()).run(Time::ZERO, &self.links(exits, None), &mut demands);
        demands
    }

    /// With no limit on changes, and no failure too mild to plan for.
    fn offline(&self) -> Load {
        let unlimited = usize::MAX;
        Load {
            backup_threshold: Share(0.0),
            max_moves: unlimited,
            max_backup_moves: unlimited,
            ..self.settings.clone()
        }
    }

    fn links(&self, exits: usize, down: Option<LinkId>) -> Vec<LinkLoad> {
        let link = |id| LinkLoad { capacity: self.capacity, background: BitRate(0.0), up: Some(id) != down };
        LinkId::all(exits).map(link).collect()
    }

    fn play(&self, exits: usize, turns: &[Turn], mut demands: Vec<Demand>, mut balancer: Option<Balancer>) -> Tally {
        let mut tally = Tally::default();
        // The prefixes that a lasting failure has displaced, as they were before it.
        let mut displaced: Vec<(usize, Demand)> = Vec::new();
        for (count, turn) in turns.iter().enumerate() {
            match turn.down {
                Some(down) => displaced.extend(demands.iter().copied().enumerate().filter(|(_, d)| d.primary == down)),
                // LOCAL_PREF takes them back as soon as the link returns.
                None => {
                    for (index, demand) in displaced.drain(..) {
                        demands[index] = demand;
                    }
                }
            }
            for ((demand, rate), route) in demands.iter_mut().zip(&turn.rates).zip(turn.routes.iter()) {
                demand.rate = *rate;
                follow_bgp(demand, route, turn.down);
            }
            let links = self.links(exits, turn.down);
            if turn.down.is_some() {
                tally.in_failures = tally.in_failures.max(Utilization::of(&links, &demands).normal.0);
            }
            if let Some(balancer) = &mut balancer {
                let changes = balancer.run(Time::ZERO + self.settings.interval * count as u32, &links, &mut demands);
                // Eq. 11: what a failure or a routing change moves is not counted.
                tally.disruption.0 += changes.primaries.iter().map(|index| demands[*index].rate.0).sum::<f64>();
                tally.primary_changes += changes.primaries.len();
                tally.backup_changes +=
                    changes.backups.iter().filter(|index| demands[**index].backup.is_some()).count();
                for index in changes.primaries {
                    follow_bgp(&mut demands[index], &turn.routes[index], turn.down);
                }
            }
            if turn.down.is_none() {
                let now = Utilization::of(&links, &demands);
                (tally.normal, tally.worst) = (tally.normal.max(now.normal.0), tally.worst.max(now.worst.0));
            }
            if turn.transient.is_some() {
                let during = Utilization::of(&self.links(exits, turn.transient), &demands);
                tally.in_failures = tally.in_failures.max(during.normal.0);
            }
        }
        tally
    }
}

/// What the router does unaided: it falls back on the backup, and then on its own order.
fn follow_bgp(demand: &mut Demand, route: &[LinkId], down: Option<LinkId>) {
    let offered: LinkSet = route.iter().copied().collect();
    let preferences = [demand.primary].into_iter().chain(demand.backup).chain(route.iter().copied());
    let usable = preferences.filter(|link| offered.contains(*link));
    let primary = usable.clone().find(|link| Some(*link) != down).unwrap_or(demand.primary);
    // A backup on the failed link stays configured, and counts again when the link returns.
    let backup = usable.clone().find(|link| *link != primary);
    *demand = Demand { rate: demand.rate, primary, backup, primaries: offered, backups: offered };
}

/// Each prefix's part of all traffic, where each is the sum of `flows` drawn from a Weibull distribution.
pub(super) fn traffic_shares(prefixes: usize, flows: usize, shape: f64, random: &mut Random) -> Vec<f64> {
    let mut flow = || (-(1.0 - random.random::<f64>()).ln()).powf(shape.recip());
    let sizes: Vec<f64> = (0..prefixes).map(|_| (0..flows).map(|_| flow()).sum()).collect();
    let total: f64 = sizes.iter().sum();
    sizes.iter().map(|size| size / total).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::input::document::Document;
    use crate::tools::sim::Experiment as _;

    fn read(text: &str) -> anyhow::Result<Experiment> {
        Document::from_bytes("balance.toml", text.as_bytes())?.read(Experiment::read)
    }

    #[test]
    fn planned_backups_lower_the_worst_case_but_never_beat_the_bound() {
        let experiment = read("exits = 6\nprefixes = 300\nload = '45%'").unwrap();
        let runs: Vec<_> = (1..=4).map(|seed| experiment.run(seed)).collect();
        let figure = |name| {
            let of = |seen: &Observation| seen.figures.iter().find(|figure| figure.0 == name).unwrap().1;
            [0, 1, 2].map(|variant| runs.iter().map(|run| of(&run[variant])).sum::<f64>())
        };
        let worst = figure("worst_over_bound_pct");
        assert!(0.0 <= worst[2] && worst[2] < worst[0].min(worst[1]), "{worst:?}");
        assert_eq!((figure("disruption_mbps")[0], figure("backup_changes")[1]), (0.0, 0.0));
    }

    #[test]
    fn with_five_exits_the_joint_algorithm_has_the_milder_worst_case() {
        let observations = read("exits = 5\nprefixes = 300").unwrap().run(1);
        let worst = |variant: usize| observations[variant].figures[1].1;
        assert!(worst(3) < worst(2), "{observations:?}");
    }

    #[test]
    fn smallest_site_repeats_for_a_seed() {
        let experiment = read("exits = 2\nprefixes = 3").unwrap();
        assert_eq!(experiment.run(7), experiment.run(7));
        assert_ne!(experiment.run(7), experiment.run(8));
    }
}
