//! How near the balancer comes to the mildest possible worst failure. `--nocapture` shows the figures.

use microlp::{ComparisonOp, OptimizationDirection, Problem};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::base::units::{BitRate, LinkId, LinkSet, Share, Time};
use crate::config::{Algorithm, Load};
use crate::engine::control::Random;
use crate::engine::control::balance::network::{Network, whole};
use crate::engine::control::balance::strain::Strain;
use crate::engine::control::balance::{Balancer, Demand, LinkLoad, Utilization, joint};

const CAPACITY: f64 = 2.5e9;

struct Site {
    links: Vec<LinkLoad>,
    demands: Vec<Demand>,
}

impl Site {
    /// As in Amin's experiment: each prefix is the sum of a Weibull flow from each ingress. It starts on any of its exits.
    fn draw(exits: usize, reach: usize, prefixes: usize, shape: f64, seed: u64) -> Self {
        let mut random = Random::seed_from_u64(seed);
        let mut flow = || (-(1.0 - random.random::<f64>()).ln()).powf(shape.recip());
        let sizes: Vec<f64> = (0..prefixes).map(|_| (0..exits).map(|_| flow()).sum()).collect();
        let scale = 0.35 * CAPACITY * exits as f64 / sizes.iter().sum::<f64>();
        let demand = |size: &f64| {
            let mut route: Vec<_> = LinkId::all(exits).collect();
            route.shuffle(&mut random);
            let offered: LinkSet = route[..reach].iter().copied().collect();
            let rate = BitRate((size * scale).round());
            Demand { rate, primary: route[0], backup: Some(route[1]), primaries: offered, backups: offered }
        };
        let link = LinkLoad { capacity: BitRate(CAPACITY), background: BitRate(0.0), up: true };
        Self { links: vec![link; exits], demands: sizes.iter().map(demand).collect() }
    }

    /// The worst utilisation after one turn without limits, from the paper's plan.
    fn balanced(&self, algorithm: Algorithm) -> f64 {
        let unlimited = Load {
            backup_threshold: Share(0.0),
            max_moves: usize::MAX,
            max_backup_moves: usize::MAX,
            ..Load::default()
        };
        let mut demands = self.demands.clone();
        let levelling = Load { algorithm: Algorithm::Separate, threshold: Share(0.0), ..unlimited };
        Balancer::new(levelling).run(Time::ZERO, &self.links, &mut demands);
        Balancer::new(Load { algorithm, ..unlimited }).run(Time::ZERO, &self.links, &mut demands).after.worst.0
    }

    /// The worst utilisation that the joint search reaches if moving traffic costs nothing.
    fn placed_freely(&self) -> f64 {
        let network = Network::new(&self.links);
        let normal = network.normal(&self.demands);
        let strain = Strain::new(network.up, &normal, &network.failures(&normal, &self.demands));
        let items = self.demands.iter().enumerate().map(|(index, demand)| joint::Item {
            demand: index,
            rate: whole(demand.rate),
            place: demand.place(),
            home: demand.primary,
            primaries: demand.primaries,
            backups: demand.backups,
        });
        let mut demands = self.demands.clone();
        for (index, place) in
            joint::plan(strain, items.collect(), Share(1.0), 0.0).into_iter().flat_map(|step| step.places)
        {
            demands[index].primary = place.primary;
            demands[index].backup = place.backup;
        }
        Utilization::of(&self.links, &demands).worst.0
    }

    /// By an integer program, with a variable for each demand and each pair of its links.
    fn optimum(&self) -> f64 {
        let mut problem = Problem::new(OptimizationDirection::Minimize);
        let worst = problem.add_var(1.0, (self.lower_bound(), f64::INFINITY));
        let mut choices = Vec::new();
        for demand in &self.demands {
            let mut own = Vec::new();
            for primary in demand.primaries.iter() {
                for backup in demand.backups.iter().filter(|backup| *backup != primary) {
                    let is_chosen = problem.add_binary_var(0.0);
                    own.push((is_chosen, 1.0));
                    choices.push((is_chosen, primary, backup, demand.rate.0 / CAPACITY));
                }
            }
            problem.add_constraint(own, ComparisonOp::Eq, 1.0);
        }
        let all = LinkId::all(self.links.len());
        for failed in all.clone() {
            for link in all.clone().filter(|link| *link != failed) {
                let carried = choices
                    .iter()
                    .filter(|(_, primary, backup, _)| *primary == link || (*primary, *backup) == (failed, link));
                let terms: Vec<_> =
                    carried.map(|(is_chosen, .., part)| (*is_chosen, *part)).chain([(worst, -1.0)]).collect();
                problem.add_constraint(terms, ComparisonOp::Le, 0.0);
            }
        }
        problem.solve().unwrap().into_solution().unwrap().objective()
    }

    /// An even spread over the surviving links, or the largest demand alone.
    fn lower_bound(&self) -> f64 {
        let rates = self.demands.iter().map(|demand| demand.rate.0);
        let even = rates.clone().sum::<f64>() / (self.links.len() - 1) as f64;
        rates.fold(even, f64::max) / CAPACITY
    }
}

/// The mean distance over `reference` of the paper's algorithm, the joint one, and the joint one moving freely.
fn mean_gaps(name: &str, sites: &[Site], reference: fn(&Site) -> f64) -> [f64; 3] {
    let mut means = [0.0; 3];
    let mut largest = [0.0_f64; 3];
    for site in sites {
        let least = reference(site);
        let reached = [site.balanced(Algorithm::Separate), site.balanced(Algorithm::Joint), site.placed_freely()];
        for (which, worst) in reached.into_iter().enumerate() {
            let gap = worst / least - 1.0;
            assert!(gap > -1e-6, "{name}: {worst} is under {least}");
            means[which] += gap / sites.len() as f64;
            largest[which] = largest[which].max(gap);
        }
    }
    println!("{name}: separate, joint and free are over by {means:.3?} on average, and {largest:.3?} at most");
    means
}

/// The balancer stops short of what the search can reach, where the rest is not worth the moves.
#[test]
fn joint_search_is_within_five_percent_of_the_solvers_optimum_on_average() {
    for (exits, reach, prefixes) in [(3, 3, 7), (4, 3, 7), (5, 2, 12)] {
        let sites: Vec<_> = (1..=10).map(|seed| Site::draw(exits, reach, prefixes, 0.6, seed)).collect();
        let [separate, joint, free] = mean_gaps(&format!("{exits} exits, {prefixes} prefixes"), &sites, Site::optimum);
        assert!(free < 0.05 && joint < separate / 2.0);
    }
}

/// The optimum lies between the bound and any placement, so one that is near the bound shows it to be tight.
#[test]
fn lower_bound_is_tight_at_the_size_of_amins_experiment() {
    for (exits, reach) in [(5, 3), (20, 10)] {
        let sites: Vec<_> = (1..=3).map(|seed| Site::draw(exits, reach, 1_000, 0.3, seed)).collect();
        let [separate, joint, free] = mean_gaps(&format!("{exits} exits"), &sites, Site::lower_bound);
        assert!(free < 0.03 && joint < separate / 2.0);
    }
}
