//! A month of daily cycles and surges on links with commits, and the bill under each way of routing it.

use std::f64::consts::TAU;
use std::ops::Range;
use std::time::Duration;

use jiff::Timestamp;
use rand::{RngExt, SeedableRng};

use super::Observation;
use super::balance::traffic_shares;
use crate::base::input::document::{Parsed, Section, Value};
use crate::base::input::values::keywords;
use crate::base::units::{BitRate, LinkId, Share, Time};
use crate::config::Load;
use crate::engine::control::Random;
use crate::engine::control::balance::{Balancer, Contract, Demand, LinkLoad, LoadHistory, Meter, ceilings};

/// Midnight on 1 April 2026, a month of thirty days.
pub(super) const START: Timestamp = Timestamp::constant(1_775_001_600, 0);
pub(super) const DAYS: u32 = 30;
/// The loop turns once a minute, always on the load of the minute before.
pub(super) const TURN: Duration = Duration::from_secs(60);
pub(super) const TURNS_A_DAY: u32 = 1_440;
/// How far a prefix's rate strays from its level in any minute.
const FLUCTUATION: f64 = 0.1;
const WEEKEND_LEVEL: f64 = 0.8;
/// What growth or decline changes over the month, as a part of the peak.
const TREND: f64 = 0.4;
/// A late surge adds this part of all traffic, from this day on.
const LATE_SURGE: f64 = 0.4;
const LATE_SURGE_FROM: u32 = 25;
/// The turns for which a restart stops the daemon: the six busiest hours of a weekday in mid-month.
const STOPPED: Range<u32> = 15 * TURNS_A_DAY + 13 * 60..15 * TURNS_A_DAY + 19 * 60;

keywords! {
    /// How a month differs from the daily wave with its surges.
    pub enum Month {
        Steady = "steady",
        /// The daemon has not seen the week before.
        First = "first",
        Growth = "growth",
        Decline = "decline",
        LateSurge = "late-surge",
        /// Always at the peak.
        Flat = "flat",
        Restart = "restart",
        /// A restart that loses the state file.
        LostState = "lost-state",
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Experiment {
    pub(super) links: Vec<Link>,
    /// The total at a weekday's busiest hour, one for each case.
    pub(super) peaks: Vec<BitRate>,
    months: Vec<Month>,
    /// The night's total, as a part of the peak.
    trough: Share,
    pub(super) prefixes: usize,
    surges: usize,
    /// What a surge adds, as a part of the peak.
    surge_size: Share,
    surge_length: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Link {
    pub name: String,
    pub capacity: BitRate,
    pub commit: BitRate,
    /// Per Mbit/s, of the commit and over it alike.
    pub price: f64,
}

#[derive(Clone, Copy, PartialEq)]
enum Variant {
    Bgp,
    Capacity,
    CapacityHourly,
    FixedCommits,
    CommitControl,
}

const VARIANTS: [(Variant, &str); 5] = [
    (Variant::Bgp, "plain BGP"),
    (Variant::Capacity, "capacity only"),
    (Variant::CapacityHourly, "capacity only, hourly"),
    (Variant::FixedCommits, "commits as capacity"),
    (Variant::CommitControl, "commit control"),
];

impl Month {
    /// What the daily wave is multiplied by.
    fn trend(self, turn: u32) -> f64 {
        let from_middle = f64::from(turn) / f64::from(DAYS * TURNS_A_DAY) - 0.5;
        match self {
            Self::Growth => 1.0 + TREND * from_middle,
            Self::Decline => 1.0 - TREND * from_middle,
            Self::LateSurge if turn >= LATE_SURGE_FROM * TURNS_A_DAY => 1.0 + LATE_SURGE,
            _ => 1.0,
        }
    }
}

impl Link {
    fn bill(&self, meter: &Meter) -> f64 {
        meter.percentile().unwrap_or_default().0.max(self.commit.0) / 1e6 * self.price
    }

    fn read(value: Value<'_>) -> Parsed<Self> {
        let table = value.section(&["name", "capacity", "commit", "price"])?;
        let link = Self {
            name: table.require("name", "name = \"a\"")?.name()?,
            capacity: table.require("capacity", "capacity = \"10Gbit/s\"")?.bit_rate()?,
            commit: table.require("commit", "commit = \"2Gbit/s\"")?.bit_rate()?,
            price: table.require("price", "price = 0.5")?.number(0.0..=1e6)?,
        };
        if link.commit > link.capacity {
            return Err(table.at("commit").invalid("is over the capacity", format!("use {} or less", link.capacity)));
        }
        Ok(link)
    }
}

impl super::Experiment for Experiment {
    fn run(&self, seed: u64) -> Vec<Observation> {
        let cases = self.months.iter().flat_map(|month| self.peaks.iter().map(move |peak| (*month, *peak)));
        cases.flat_map(|(month, peak)| self.compare(month, peak, seed)).collect()
    }
}

impl Experiment {
    pub fn read(value: Value<'_>) -> Parsed<Self> {
        let table = value.section(&[
            "link",
            "peaks",
            "months",
            "trough",
            "prefixes",
            "surges",
            "surge-size",
            "surge-length",
        ])?;
        let steady = Self::read_keys(&table)?;
        let months = table.optional("months", |v| v.list(8, Value::keyword))?;
        Ok(Self { months: months.unwrap_or(steady.months), ..steady })
    }

    /// The keys that the inbound experiment has too.
    pub(super) fn read_keys(table: &Section<'_>) -> Parsed<Self> {
        let mut names = Vec::new();
        let links = table.require("link", "a `link` table for each provider")?.list(LinkId::LIMIT, |v| {
            let link = Link::read(v)?;
            if names.contains(&link.name) {
                return Err(v.problem(format!("link \"{}\" is a duplicate", link.name), "give each its own name"));
            }
            names.push(link.name.clone());
            Ok(link)
        })?;
        Ok(Self {
            links,
            peaks: table.require("peaks", "peaks = [\"5Gbit/s\"]")?.list(8, Value::bit_rate)?,
            months: vec![Month::Steady],
            trough: table.optional("trough", Value::share)?.unwrap_or(Share(0.3)),
            prefixes: table.optional("prefixes", |v| v.integer(3..=2_000))?.unwrap_or(100),
            surges: table.optional("surges", |v| v.integer(0..=100))?.unwrap_or(8),
            surge_size: table.optional("surge-size", Value::share)?.unwrap_or(Share(0.5)),
            surge_length: table
                .optional("surge-length", |v| v.duration(TURN..=TURN * TURNS_A_DAY))?
                .unwrap_or(Duration::from_secs(7_200)),
        })
    }

    fn compare(&self, month: Month, peak: BitRate, seed: u64) -> Vec<Observation> {
        let sites = self.play(month, peak, seed, VARIANTS.map(|(variant, _)| variant), 1);
        let fixed = sites.iter().find(|site| site.variant == Variant::FixedCommits).map_or(0.0, Site::bill);
        let case = if month == Month::Steady { format!("peak {peak}") } else { format!("{month}, peak {peak}") };
        sites.iter().zip(VARIANTS).flat_map(|(site, (_, variant))| site.observations(&case, variant, fixed)).collect()
    }

    /// The sites at the end of the month, if the loop runs once in `stride` turns.
    fn play<const N: usize>(
        &self,
        month: Month,
        peak: BitRate,
        seed: u64,
        variants: [Variant; N],
        stride: u32,
    ) -> [Site<'_>; N] {
        let random = &mut Random::seed_from_u64(seed);
        let shares = traffic_shares(self.prefixes, 20, 0.3, random);
        let homes: Vec<_> = shares.iter().map(|_| LinkId(random.random_range(0..self.links.len() as u8))).collect();
        let surges = self.draw_surges(random);
        let history = if month == Month::First { LoadHistory::default() } else { self.week_before(month, peak) };
        let mut sites = variants.map(|variant| Site::new(variant, &self.links, &homes, history.clone()));

        let mut rates = Vec::new();
        for turn in (0..DAYS * TURNS_A_DAY).step_by(stride as usize) {
            let total = peak.0 * (self.wave(month, turn) * month.trend(turn) + self.surge_level(&surges, turn));
            let rate = |share: &f64| BitRate(total * share * (1.0 + random.random_range(-FLUCTUATION..FLUCTUATION)));
            rates.clear();
            rates.extend(shares.iter().map(rate));
            let is_stopped = matches!(month, Month::Restart | Month::LostState) && STOPPED.contains(&turn);
            let elapsed = TURN * (turn + stride);
            for site in sites.iter_mut() {
                let loads = site.carry(elapsed, TURN * stride, &rates);
                if is_stopped {
                    site.stop(&homes, month == Month::LostState);
                } else {
                    site.plan(elapsed, TURN * stride, &loads);
                }
            }
        }
        sites
    }

    /// A week without surges, on the level at which the month begins.
    fn week_before(&self, month: Month, peak: BitRate) -> LoadHistory {
        const WEEK: u32 = 7 * TURNS_A_DAY;
        let at_start = month.trend(0);
        let mut history = LoadHistory::default();
        for turn in 0..WEEK {
            let level = self.wave(month, turn) * at_start;
            history.record(START - TURN * (WEEK - turn - 1), TURN, BitRate(peak.0 * level));
        }
        history
    }

    fn wave(&self, month: Month, turn: u32) -> f64 {
        if month == Month::Flat { 1.0 } else { self.daily_level(turn) }
    }

    /// The turns at which they begin.
    pub(super) fn draw_surges(&self, random: &mut Random) -> Vec<u32> {
        (0..self.surges).map(|_| random.random_range(0..DAYS * TURNS_A_DAY)).collect()
    }

    pub(super) fn surge_level(&self, surges: &[u32], turn: u32) -> f64 {
        let length = (self.surge_length.as_secs() / TURN.as_secs()) as u32;
        surges.iter().filter(|start| (**start..**start + length).contains(&turn)).count() as f64 * self.surge_size.0
    }

    /// A sine wave that is lowest at 04:00, on a lower level for two days in seven.
    pub(super) fn daily_level(&self, turn: u32) -> f64 {
        let wave = 0.5 - 0.5 * (TAU * (f64::from(turn) / f64::from(TURNS_A_DAY) - 4.0 / 24.0)).cos();
        let weekend = matches!(turn / TURNS_A_DAY % 7, 3 | 4);
        (self.trough.0 + (1.0 - self.trough.0) * wave) * if weekend { WEEKEND_LEVEL } else { 1.0 }
    }
}

/// The site under one variant. Every link reaches every prefix.
struct Site<'a> {
    variant: Variant,
    links: &'a [Link],
    balancer: Balancer,
    demands: Vec<Demand>,
    /// The providers' meters, and the daemon's, which miss the time that it is stopped.
    billed: Vec<Meter>,
    meters: Vec<Meter>,
    history: LoadHistory,
    /// For each link, the prefixes moved onto it.
    moves: Vec<u32>,
}

impl<'a> Site<'a> {
    fn new(variant: Variant, links: &'a [Link], homes: &[LinkId], history: LoadHistory) -> Self {
        let all = LinkId::all(links.len()).collect();
        let demand =
            |home: &LinkId| Demand { rate: BitRate(0.0), primary: *home, backup: None, primaries: all, backups: all };
        let schedule = (variant == Variant::CapacityHourly).then_some(Duration::from_secs(3_600));
        Self {
            variant,
            links,
            // No link fails here, so backups would change nothing.
            balancer: Balancer::new(Load { backups: false, schedule, ..Load::default() }),
            demands: homes.iter().map(demand).collect(),
            billed: vec![Meter::new(1); links.len()],
            meters: vec![Meter::new(1); links.len()],
            history,
            moves: vec![0; links.len()],
        }
    }

    /// Carries `rates` for the `span` that ends at `elapsed`, and gives the links' loads.
    fn carry(&mut self, elapsed: Duration, span: Duration, rates: &[BitRate]) -> Vec<BitRate> {
        let mut loads = vec![BitRate(0.0); self.links.len()];
        for (demand, rate) in self.demands.iter_mut().zip(rates) {
            demand.rate = *rate;
            loads[demand.primary.index()].0 += rate.0;
        }
        for ((meter, link), load) in self.billed.iter_mut().zip(self.links).zip(&mut loads) {
            load.0 = load.0.min(link.capacity.0);
            meter.record(START + elapsed, span, *load);
        }
        loads
    }

    /// The router is back on plain BGP.
    fn stop(&mut self, homes: &[LinkId], loses_state: bool) {
        for (demand, home) in self.demands.iter_mut().zip(homes) {
            demand.primary = *home;
        }
        if loses_state {
            self.meters.fill(Meter::new(1));
            self.history = LoadHistory::default();
        }
    }

    fn control_commits(&mut self, wall: Timestamp, span: Duration, loads: &[BitRate]) -> Vec<BitRate> {
        for (meter, load) in self.meters.iter_mut().zip(loads) {
            meter.record(wall, span, *load);
        }
        self.history.record(wall, span, BitRate(loads.iter().map(|load| load.0).sum()));
        let contracts = self.links.iter().zip(&self.meters).zip(loads).map(|((link, meter), load)| Contract {
            capacity: link.capacity,
            commit: Some(link.commit),
            price: link.price,
            meter,
            load: *load,
        });
        ceilings(wall, &contracts.collect::<Vec<_>>(), &self.history)
    }

    /// The daemon's turn, on the `loads` of the `span` that ends at `elapsed`.
    fn plan(&mut self, elapsed: Duration, span: Duration, loads: &[BitRate]) {
        let ceilings = match self.variant {
            Variant::Bgp => return,
            Variant::Capacity | Variant::CapacityHourly => self.links.iter().map(|link| link.capacity).collect(),
            Variant::FixedCommits => self.links.iter().map(|link| link.commit).collect(),
            Variant::CommitControl => self.control_commits(START + elapsed, span, loads),
        };
        let links: Vec<_> =
            ceilings.into_iter().map(|capacity| LinkLoad { capacity, background: BitRate(0.0), up: true }).collect();
        for index in self.balancer.run(Time::ZERO + elapsed, &links, &mut self.demands).primaries {
            self.moves[self.demands[index].primary.index()] += 1;
        }
    }

    fn bill(&self) -> f64 {
        self.links.iter().zip(&self.billed).map(|(link, meter)| link.bill(meter)).sum()
    }

    /// One for each link, and one with their sums. `fixed` is the bill with the commits as capacities.
    fn observations(&self, case: &str, variant: &str, fixed: f64) -> Vec<Observation> {
        const FIGURES: [&str; 4] = ["percentile_mbps", "over_commit_mbps", "bill_per_month", "moves_per_day"];
        let row = |((link, meter), moves): ((&Link, &Meter), &u32)| {
            let (percentile, commit) = (meter.percentile().unwrap_or_default().0 / 1e6, link.commit.0 / 1e6);
            let over = (percentile - commit).max(0.0);
            (format!("link {}", link.name), [percentile, over, link.bill(meter), f64::from(*moves) / f64::from(DAYS)])
        };
        let mut rows: Vec<_> = self.links.iter().zip(&self.billed).zip(&self.moves).map(row).collect();
        let sums = std::array::from_fn(|column| rows.iter().map(|(_, figures)| figures[column]).sum());
        rows.push(("all links".to_owned(), sums));
        let observation = |(name, figures): (String, [f64; 4])| Observation {
            case: format!("{case}, {name}"),
            variant: variant.to_owned(),
            figures: FIGURES.into_iter().zip(figures).collect(),
        };
        let mut observations: Vec<_> = rows.into_iter().map(observation).collect();
        if let Some(all) = observations.last_mut().filter(|_| fixed > 0.0) {
            all.figures.push(("over_commits_as_capacity_pct", (self.bill() / fixed - 1.0) * 100.0));
        }
        observations
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::input::document::Document;
    use crate::tools::sim::Experiment as _;

    fn read(commit: &str) -> anyhow::Result<Experiment> {
        let link = |name| format!("[[link]]\nname = '{name}'\ncapacity = '1Gbps'\ncommit = '{commit}'\nprice = 1\n");
        // The surges fill about 7 % of the month: more than one link has free, and less than two have.
        let traffic = "peaks = '150Mbps'\ntrough = '100%'\nprefixes = 40\nsurges = 26\nsurge-size = '100%'";
        let text = format!("{traffic}\n{}{}", link("a"), link("b"));
        Document::from_bytes("commit.toml", text.as_bytes())?.read(Experiment::read)
    }

    #[test]
    fn free_intervals_absorb_surges_that_an_even_spread_pays_for() {
        let observations = read("100Mbps").unwrap().run(1);
        let over = |variant| {
            let seen = observations.iter().find(|seen| seen.variant == variant && seen.case.ends_with("all links"));
            seen.unwrap().figures[1].1
        };
        assert_eq!(over("commit control"), 0.0);
        assert!(over("commits as capacity") > 10.0);
    }

    /// The published sites with fewer prefixes and a loop that turns every five minutes, which is quicker.
    #[test]
    fn commit_control_saves_where_it_can_and_elsewhere_costs_at_most_two_percent_more() {
        let excess = |scenario: &str, month, peak| {
            let document = Document::from_bytes("commit.toml", scenario.as_bytes()).unwrap();
            let read = |file: Value<'_>| Experiment::read(file.section(&["title", "seeds", "billing"])?.at("billing"));
            let experiment = Experiment { prefixes: 50, ..document.read(read).unwrap() };
            let [fixed, controlled] =
                experiment.play(month, BitRate(peak), 1, [Variant::FixedCommits, Variant::CommitControl], 5);
            controlled.bill() / fixed.bill() - 1.0
        };
        for month in [Month::Growth, Month::LateSurge, Month::Flat, Month::Restart] {
            let unequal = excess(include_str!("../../../scenarios/commit-months.toml"), month, 8e9);
            let equal = excess(include_str!("../../../scenarios/commit-one-price.toml"), month, 6.5e9);
            assert!(unequal < -0.05 && equal < 0.02, "{month}: {unequal} and {equal}");
        }
    }

    #[test]
    fn refuses_a_commit_over_the_capacity() {
        assert!(read("2Gbps").unwrap_err().to_string().contains("over the capacity"));
    }
}
