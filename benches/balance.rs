//! One re-optimisation of 10,000 prefixes on 20 links, with no limit on changes, beside a greedy
//! assignment of the same demands from scratch.

use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};
use routepilot::internals::{
    Algorithm, Balancer, BitRate, Demand, LinkId, LinkLoad, Load, Objective, Random, Share, Time, Utilization,
};

const PREFIXES: usize = 10_000;
const LINKS: usize = 20;
const CAPACITY: BitRate = BitRate(1e10);
const MEAN_UTILIZATION: f64 = 0.7;
const REPEATS: usize = 5;

fn main() {
    let links = [LinkLoad { capacity: CAPACITY, background: BitRate(0.0), up: true }; LINKS];
    // Prefixes of like size are the hard case: no few moves can do the work.
    for (sizes, shape) in [("heavy-tailed", 0.3), ("similar", 5.0)] {
        let demands = demands(shape);
        let start = Utilization::of(&links, &demands);
        println!("\n{PREFIXES} prefixes of {sizes} size on {LINKS} links, the fullest at {}", start.normal);
        println!("{:<16} {:>9} {:>9} {:>8} {:>8} {:>6}", "", "time", "of greedy", "normal", "worst", "moves");
        let peer = measure(&demands, greedy);
        let report = |name: &str, (time, placed): &(Duration, Vec<Demand>)| {
            let Utilization { normal, worst } = Utilization::of(&links, placed);
            let moves = demands.iter().zip(placed).filter(|(old, new)| old.primary != new.primary).count();
            let (millis, ratio) = (time.as_secs_f64() * 1e3, time.div_duration_f64(peer.0));
            let (normal, worst) = (normal.to_string(), worst.to_string());
            println!("{name:<16} {millis:>6.1} ms {ratio:>8.1}x {normal:>8} {worst:>8} {moves:>6}");
        };
        report("greedy", &peer);
        for (name, algorithm, objective) in [
            ("max-utilization", Algorithm::Separate, Objective::MaxUtilization),
            ("fortz", Algorithm::Separate, Objective::Fortz),
            ("mean-delay", Algorithm::Separate, Objective::MeanDelay),
            ("joint", Algorithm::Joint, Objective::MaxUtilization),
        ] {
            let settings = Load {
                algorithm,
                objective,
                backup_threshold: Share(0.0),
                max_moves: usize::MAX,
                max_backup_moves: usize::MAX,
                ..Load::default()
            };
            let balance =
                |demands: &mut [Demand]| drop(Balancer::new(settings.clone()).run(Time::ZERO, &links, demands));
            report(name, &measure(&demands, balance));
        }
    }
}

/// Each is offered by about half the links and starts on the first of them, with the second as its
/// backup, so that the first links are overloaded.
fn demands(weibull_shape: f64) -> Vec<Demand> {
    let mut random = Random::seed_from_u64(1);
    let sizes: Vec<f64> =
        (0..PREFIXES).map(|_| (-(1.0 - random.random::<f64>()).ln()).powf(weibull_shape.recip())).collect();
    let scale = MEAN_UTILIZATION * CAPACITY.0 * LINKS as f64 / sizes.iter().sum::<f64>();
    let demand = |size: &f64| {
        let offers: Vec<_> = LinkId::all(LINKS).filter(|link| link.index() == LINKS - 1 || random.random()).collect();
        let (primary, backup, offered) = (offers[0], offers.get(1).copied(), offers.into_iter().collect());
        Demand { rate: BitRate(size * scale), primary, backup, primaries: offered, backups: offered }
    };
    sizes.iter().map(demand).collect()
}

/// The median time, and the placement reached.
fn measure(demands: &[Demand], place: impl Fn(&mut [Demand])) -> (Duration, Vec<Demand>) {
    let timed = |_| {
        let mut placed = demands.to_vec();
        let start = Instant::now();
        place(&mut placed);
        (start.elapsed(), placed)
    };
    let mut runs: Vec<_> = (0..REPEATS).map(timed).collect();
    runs.sort_by_key(|(time, _)| *time);
    runs.swap_remove(REPEATS / 2)
}

/// Largest first onto the emptiest link that offers it, and then the same for the backups.
fn greedy(demands: &mut [Demand]) {
    let emptiest = |loads: &[f64; LINKS], links: &mut dyn Iterator<Item = LinkId>| {
        links.min_by(|a, b| loads[a.index()].total_cmp(&loads[b.index()]))
    };
    let mut order: Vec<_> = demands.iter_mut().collect();
    order.sort_unstable_by(|a, b| b.rate.0.total_cmp(&a.rate.0));
    let mut loads = [0.0; LINKS];
    for demand in &mut order {
        demand.primary = emptiest(&loads, &mut demand.primaries.iter()).unwrap_or(demand.primary);
        loads[demand.primary.index()] += demand.rate.0;
    }
    let mut failures = [loads; LINKS];
    for demand in order {
        let loads = &mut failures[demand.primary.index()];
        demand.backup = emptiest(loads, &mut demand.backups.iter().filter(|link| *link != demand.primary));
        if let Some(backup) = demand.backup {
            loads[backup.index()] += demand.rate.0;
        }
    }
}
