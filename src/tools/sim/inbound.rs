//! A month of mostly inbound traffic, and the bill with and without inbound control.
//!
//! Each far network chooses its way to each of the site's prefixes by AS path length, unless it is
//! loyal to one provider. The planner and the meters are the daemon's own.

use std::collections::VecDeque;
use std::time::Duration;

use ipnet::IpNet;
use rand::{RngExt, SeedableRng};

use super::Observation;
use super::balance::traffic_shares;
use super::billing::{self, DAYS, START, TURN, TURNS_A_DAY};
use super::rig::normal;
use crate::base::input::document::{Document, Parsed, Value};
use crate::base::units::{BitRate, LinkId, LinkSet, Share, Time};
use crate::config::{Billing, Config};
use crate::engine::control::Random;
use crate::engine::control::balance::LinkMeter;
use crate::engine::inbound::{Conditions, InboundNotice, LinkTraffic, Planner, Step};

/// Turns until the Internet has followed a change.
const CONVERGENCE: u32 = 2;
/// Each network's traffic drifts once in so many turns: by this deviation, with this memory of its last level.
const DRIFT_TURNS: u32 = 5;
const DRIFT: f64 = 0.15;
const DRIFT_MEMORY: f64 = 0.9;
/// The networks' busiest hours lie up to this many turns apart.
const TIME_ZONES: u32 = 180;
/// The chance that a network's paths change on any day.
const REROUTING: f64 = 0.02;
/// AS hops from a network to a provider.
const HOPS: std::ops::RangeInclusive<u8> = 1..=4;

const VARIANTS: [(&str, Control); 3] =
    [("plain BGP", Control::Off), ("prepends", Control::Prepends), ("prepends and communities", Control::Communities)];

#[derive(Clone, Copy, PartialEq)]
enum Control {
    Off,
    Prepends,
    Communities,
}

pub struct Experiment {
    /// Its `prefixes` are the far networks.
    month: billing::Experiment,
    /// As a part of the inbound traffic.
    outbound: Share,
    loyal: Share,
    billing: Billing,
    config: Config,
}

/// A far network, and its traffic to one of the site's prefixes.
struct Source {
    weight: f64,
    prefix: usize,
    /// By link. The fraction breaks ties.
    distances: Vec<f64>,
    /// It prefers this provider whatever the path's length, unless the provider's communities say otherwise.
    loyalty: Option<usize>,
    time_zone: u32,
    drift: f64,
}

impl super::Experiment for Experiment {
    fn run(&self, seed: u64) -> Vec<Observation> {
        self.month.peaks.iter().flat_map(|peak| self.simulate(*peak, seed, DAYS)).collect()
    }
}

impl Experiment {
    pub fn read(value: Value<'_>) -> Parsed<Self> {
        let table = value.section(&[
            "link",
            "peaks",
            "trough",
            "prefixes",
            "surges",
            "surge-size",
            "surge-length",
            "own-prefixes",
            "outbound",
            "loyal",
            "billing",
        ])?;
        let month = billing::Experiment::read_keys(&table)?;
        let own_prefixes = table.optional("own-prefixes", |v| v.integer(1..=64))?.unwrap_or(4);
        let config = site_config(&month, own_prefixes).map_err(|error| value.problem(error, "check the links"))?;
        Ok(Self {
            month,
            outbound: table.optional("outbound", Value::share)?.unwrap_or(Share(0.2)),
            loyal: table.optional("loyal", Value::share)?.unwrap_or(Share(0.3)),
            billing: table.optional("billing", Value::keyword)?.unwrap_or(Billing::LargerPercentile),
            config,
        })
    }

    fn own_prefixes(&self) -> &[IpNet] {
        self.config.inbound.as_ref().map_or(&[], |inbound| &inbound.prefixes)
    }

    fn draw_paths(&self, random: &mut Random) -> (Vec<f64>, Option<usize>) {
        let links = self.month.links.len();
        let distances =
            (0..links).map(|_| f64::from(random.random_range(HOPS)) + random.random::<f64>() / 2.0).collect();
        (distances, random.random_bool(self.loyal.0).then(|| random.random_range(0..links)))
    }

    fn draw_sources(&self, random: &mut Random) -> Vec<Source> {
        let prefix_shares = traffic_shares(self.own_prefixes().len(), 20, 0.5, random);
        let mut sources = Vec::new();
        for network_share in traffic_shares(self.month.prefixes, 20, 0.3, random) {
            let (distances, loyalty) = self.draw_paths(random);
            let time_zone = random.random_range(0..TIME_ZONES);
            for (prefix, prefix_share) in prefix_shares.iter().enumerate() {
                let weight = network_share * prefix_share;
                sources.push(Source { weight, prefix, distances: distances.clone(), loyalty, time_zone, drift: 0.0 });
            }
        }
        sources
    }

    fn reroute(&self, sources: &mut [Source], random: &mut Random) {
        for network in sources.chunks_mut(self.own_prefixes().len()) {
            if random.random_bool(REROUTING) {
                let (distances, loyalty) = self.draw_paths(random);
                for source in network {
                    source.distances.clone_from(&distances);
                    source.loyalty = loyalty;
                }
            }
        }
    }

    fn simulate(&self, peak: BitRate, seed: u64, days: u32) -> Vec<Observation> {
        let random = &mut Random::seed_from_u64(seed);
        let mut sources = self.draw_sources(random);
        let surges = self.month.draw_surges(random);
        let mut sites = VARIANTS.map(|(_, control)| Site::new(self, control));
        let mut rates = vec![0.0; sources.len()];
        for turn in 0..days * TURNS_A_DAY {
            let is_new_day = turn % TURNS_A_DAY == 0;
            if is_new_day {
                self.reroute(&mut sources, random);
            }
            let has_drifted = turn % DRIFT_TURNS == 0;
            if has_drifted {
                let surge = self.month.surge_level(&surges, turn);
                for (source, rate) in sources.iter_mut().zip(&mut rates) {
                    source.drift = DRIFT_MEMORY * source.drift + (1.0 - DRIFT_MEMORY.powi(2)).sqrt() * normal(random);
                    let level = self.month.daily_level(turn + source.time_zone) + surge;
                    *rate = peak.0 * source.weight * level * (1.0 + DRIFT * source.drift).max(0.0);
                }
            }
            for site in &mut sites {
                let is_rerouted = site.converge(turn) || is_new_day;
                if is_rerouted {
                    site.route(&sources);
                }
                if is_rerouted || has_drifted {
                    site.carry(&rates);
                }
                site.turn(turn);
            }
        }
        sites.iter().zip(VARIANTS).map(|(site, (variant, _))| site.observation(peak, variant, days)).collect()
    }
}

/// The site as its operator would write it, with the defaults of `[inbound]`.
fn site_config(month: &billing::Experiment, own_prefixes: u8) -> anyhow::Result<Config> {
    let prefixes: Vec<String> = (0..own_prefixes).map(|number| format!("10.{number}.0.0/16")).collect();
    let mut text = format!(
        "mode = 'enforce'\n[bgp]\nasn = 65000\nrouter-id = '192.0.2.2'\n[[bgp.router]]\naddress = '192.0.2.1'\n\
         [inbound]\nprefixes = {prefixes:?}\nload = 'enforce'\n"
    );
    for (number, link) in month.links.iter().enumerate() {
        text += &format!(
            "[[link]]\nname = '{}'\ninterface = 'wan{number}'\ngateway = '100.64.{number}.1'\n\
             capacity = '{}bps'\ncommit = '{}bps'\nprice = {}\n",
            link.name, link.capacity.0, link.commit.0, link.price
        );
    }
    Document::from_bytes("the simulated site", text.as_bytes())?.read(Config::read)
}

/// The site under one variant.
struct Site<'a> {
    experiment: &'a Experiment,
    control: Control,
    planner: Planner,
    meters: Vec<LinkMeter>,
    /// By prefix and link: what the Internet has heard.
    steps: Vec<Vec<Option<Step>>>,
    /// What it will hear, and at which turn.
    under_way: VecDeque<(u32, usize, LinkId, Option<Step>)>,
    /// By source.
    ways_in: Vec<usize>,
    /// By link.
    loads: Vec<f64>,
    /// By prefix: the turns at which its announcements changed.
    changes: Vec<Vec<u32>>,
}

impl<'a> Site<'a> {
    fn new(experiment: &'a Experiment, control: Control) -> Self {
        let links = experiment.month.links.len();
        let prefixes = experiment.own_prefixes().len();
        Self {
            experiment,
            control,
            planner: Planner::default(),
            meters: vec![LinkMeter::new(1); links],
            steps: vec![vec![None; links]; prefixes],
            under_way: VecDeque::new(),
            ways_in: Vec::new(),
            loads: vec![0.0; links],
            changes: vec![Vec::new(); prefixes],
        }
    }

    /// Tells whether the Internet has heard anything new.
    fn converge(&mut self, turn: u32) -> bool {
        let before = self.under_way.len();
        while let Some((_, prefix, link, step)) = self.under_way.pop_front_if(|(due, ..)| *due <= turn) {
            self.steps[prefix][link.index()] = step;
        }
        self.under_way.len() < before
    }

    fn route(&mut self, sources: &[Source]) {
        let way_in = |source: &Source| {
            let steps = &self.steps[source.prefix];
            let has_communities = |link: usize| matches!(steps[link], Some(Step::Communities { .. }));
            let length = |link: usize| match steps[link] {
                Some(Step::Prepend(prepends) | Step::Communities { prepends }) => {
                    source.distances[link] + f64::from(prepends)
                }
                _ => source.distances[link],
            };
            let shortest = (0..steps.len()).min_by(|a, b| length(*a).total_cmp(&length(*b)));
            source.loyalty.filter(|link| !has_communities(*link)).or(shortest).unwrap_or_default()
        };
        self.ways_in = sources.iter().map(way_in).collect();
    }

    fn carry(&mut self, rates: &[f64]) {
        self.loads.fill(0.0);
        for (link, rate) in self.ways_in.iter().zip(rates) {
            self.loads[*link] += rate;
        }
    }

    /// Outbound traffic is spread as the commits are, which outbound control would achieve.
    fn measure(&mut self, elapsed: Duration) -> Vec<LinkTraffic> {
        let Experiment { month, outbound, billing, .. } = self.experiment;
        let wall = START + elapsed;
        let all_outbound = self.loads.iter().sum::<f64>() * outbound.0;
        let all_commits: f64 = month.links.iter().map(|link| link.commit.0).sum();
        let mut readings = Vec::new();
        for (id, link) in LinkId::all(LinkId::LIMIT).zip(&month.links) {
            let inbound = Some(BitRate(self.loads[id.index()].min(link.capacity.0)));
            let outbound = BitRate(all_outbound * link.commit.0 / all_commits);
            let meter = &mut self.meters[id.index()];
            meter.record(wall, TURN, inbound, outbound);
            let paid = meter.paid_inbound(wall, *billing, link.commit, outbound);
            readings.push(LinkTraffic { link: id, inbound, outbound, paid });
        }
        readings
    }

    fn turn(&mut self, turn: u32) {
        let elapsed = TURN * (turn + 1);
        let now = Time::ZERO + elapsed;
        let readings = self.measure(elapsed);
        if self.control == Control::Off {
            return;
        }
        let config = &self.experiment.config;
        let has_work = self.planner.on_traffic(now, readings, config);
        if has_work || turn == 0 || self.planner.deadline().is_some_and(|due| due <= now) {
            let all: LinkSet = LinkId::all(config.links.len()).collect();
            let with_communities = if self.control == Control::Communities { all } else { LinkSet::default() };
            let conditions = Conditions {
                announced: all,
                steerable: all,
                with_communities,
                working: all,
                trusted: all,
                ..Conditions::default()
            };
            self.planner.advance(now, config, |_| conditions);
        }
        while let Some(notice) = self.planner.next_notice() {
            let InboundNotice::Changed(change) = notice else { continue };
            let Some(prefix) = self.experiment.own_prefixes().iter().position(|own| *own == change.prefix) else {
                continue;
            };
            self.under_way.push_back((turn + 1 + CONVERGENCE, prefix, change.link, change.step));
            self.changes[prefix].push(turn);
        }
    }

    fn observation(&self, peak: BitRate, variant: &str, days: u32) -> Observation {
        let mut bill = 0.0;
        let mut over_commit = 0.0;
        for (link, meter) in self.experiment.month.links.iter().zip(&self.meters) {
            let billed = meter.percentile(self.experiment.billing).unwrap_or_default().0.max(link.commit.0);
            bill += billed / 1e6 * link.price;
            over_commit += (billed - link.commit.0) / 1e6;
        }
        let all_changes: usize = self.changes.iter().map(Vec::len).sum();
        let in_a_day_from =
            |turns: &[u32], first: u32| turns.iter().filter(|turn| (first..first + TURNS_A_DAY).contains(turn)).count();
        let busiest =
            self.changes.iter().flat_map(|turns| turns.iter().map(|first| in_a_day_from(turns, *first))).max();
        Observation {
            case: format!("peak {peak}"),
            variant: variant.to_owned(),
            figures: vec![
                ("bill_per_month", bill),
                ("over_commit_mbps", over_commit),
                ("changes_per_prefix_and_day", all_changes as f64 / self.changes.len() as f64 / f64::from(days)),
                ("most_changes_of_a_prefix_in_24h", busiest.unwrap_or_default() as f64),
            ],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inbound_control_lowers_the_bill_within_six_changes_a_prefix_a_day() {
        let link =
            |name, commit| format!("[[link]]\nname = '{name}'\ncapacity = '10Gbps'\ncommit = '{commit}'\nprice = 1\n");
        let text = format!("peaks = '4Gbps'\nprefixes = 30\nsurges = 0\n{}{}", link("a", "4Gbps"), link("b", "1Gbps"));
        let experiment = Document::from_bytes("inbound.toml", text.as_bytes()).unwrap().read(Experiment::read).unwrap();
        let [plain, _, steered] = &experiment.simulate(BitRate(4e9), 1, 4)[..] else { panic!("three variants") };
        let [bill, _, changes, busiest] =
            [0, 1, 2, 3].map(|figure| (plain.figures[figure].1, steered.figures[figure].1));
        assert!(bill.1 < bill.0, "{bill:?}");
        assert!(changes.0 == 0.0 && changes.1 > 0.0 && busiest.1 <= 6.0, "{changes:?} {busiest:?}");
    }
}
