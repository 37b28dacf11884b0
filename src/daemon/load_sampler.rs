//! Measures the links' load, keeps their monthly meters, and tells the engine how full each may get.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use jiff::Timestamp;

use crate::api::status::LinkLoad;
use crate::base::units::{BitRate, LinkId, Time};
use crate::config::{Config, Link, LoadSource};
use crate::engine::control::balance::{Contract, Meter, ceilings};
use crate::engine::traffic::Traffic;
use crate::engine::{Engine, Event, LinkReading, View};

/// The position of the bytes sent among an interface's figures in `/proc/net/dev`.
const BYTES_SENT_COLUMN: usize = 8;

pub struct LoadSampler {
    /// By link name.
    pub meters: BTreeMap<String, Meter>,
    measured_at: Time,
    /// Bytes sent, by interface.
    counters: HashMap<String, u64>,
    /// By link.
    loads: Vec<Option<BitRate>>,
}

impl LoadSampler {
    pub fn new(meters: BTreeMap<String, Meter>, now: Time) -> Self {
        Self { meters, measured_at: now, counters: bytes_sent(), loads: Vec::new() }
    }

    /// Does what is due, and tells when to return.
    pub fn step(&mut self, now: Time, engine: &mut Engine, traffic: Option<&Traffic>) -> Time {
        let interval = engine.view().config().load.interval;
        if now >= self.measured_at + interval {
            let readings = self.sample(now, engine.view(), traffic);
            engine.handle(now, Event::LinkLoads(readings));
        }
        self.measured_at + interval
    }

    fn sample(&mut self, now: Time, view: View<'_>, traffic: Option<&Traffic>) -> Vec<LinkReading> {
        let config = view.config();
        let span = now - self.measured_at;
        self.measured_at = now;
        let carried = view.carried(now, span);
        let by_counters = self.read_counters(config, span);
        self.loads = match traffic.filter(|_| config.load.source == LoadSource::Flows) {
            Some(traffic) => traffic.link_loads(now, span, view).into_iter().map(Some).collect(),
            None => by_counters,
        };
        let wall = Timestamp::now();
        self.update_meters(config, wall, span);
        let planned = self.plan_ceilings(view, wall);
        let reading = |(id, link): (LinkId, &Link)| LinkReading {
            link: id,
            // A link that is out of use has none planned, but must have room when it returns.
            ceiling: planned.get(&id).copied().filter(|ceiling| ceiling.0 > 0.0).or(link.commit).or(link.capacity),
            background: BitRate(self.loads[id.index()].map_or(0.0, |load| load.0 - carried[id.index()].0)),
        };
        config.live_links().map(reading).collect()
    }

    /// By link.
    fn read_counters(&mut self, config: &Config, span: Duration) -> Vec<Option<BitRate>> {
        let before = std::mem::replace(&mut self.counters, bytes_sent());
        let rate = |link: &Link| {
            // A counter that went back belongs to a new interface.
            let bytes = self.counters.get(&link.interface)?.checked_sub(*before.get(&link.interface)?)?;
            Some(BitRate(bytes as f64 * 8.0 / span.as_secs_f64()))
        };
        config.links.iter().map(rate).collect()
    }

    fn update_meters(&mut self, config: &Config, wall: Timestamp, span: Duration) {
        let metered = || config.live_links().filter(|(_, link)| link.commit.is_some());
        self.meters.retain(|name, meter| {
            metered().any(|(_, link)| link.name == *name && link.billing_day == meter.billing_day())
        });
        for (id, link) in metered() {
            let meter = self.meters.entry(link.name.clone()).or_insert_with(|| Meter::new(link.billing_day));
            if let Some(load) = self.loads[id.index()] {
                meter.record(wall, span, load);
            }
        }
    }

    /// What each link that has a capacity may be filled to.
    fn plan_ceilings(&self, view: View<'_>, wall: Timestamp) -> BTreeMap<LinkId, BitRate> {
        let unmetered = Meter::new(1);
        let in_use = view.carrier().without(view.drained());
        let contract = |(id, link): (LinkId, &Link)| {
            let capacity = link.capacity?;
            let contract = Contract {
                capacity: if in_use.contains(id) { capacity } else { BitRate(0.0) },
                commit: link.commit,
                price: link.price,
                meter: self.meters.get(&link.name).unwrap_or(&unmetered),
                load: self.loads[id.index()].unwrap_or_default(),
            };
            Some((id, contract))
        };
        let (ids, contracts): (Vec<_>, Vec<_>) = view.config().live_links().filter_map(contract).unzip();
        ids.into_iter().zip(ceilings(wall, &contracts)).collect()
    }

    /// By link.
    pub fn report(&self, config: &Config) -> Vec<LinkLoad> {
        let report = |(index, link): (usize, &Link)| {
            let meter = self.meters.get(&link.name);
            LinkLoad {
                load_bps: self.loads.get(index).copied().flatten().map(BitRate::whole),
                capacity_bps: link.capacity.map(BitRate::whole),
                commit_bps: link.commit.map(BitRate::whole),
                percentile_bps: meter.and_then(Meter::percentile).map(BitRate::whole),
                free_intervals: meter.zip(link.commit).map(|(meter, commit)| meter.bursts_left(commit)),
            }
        };
        config.links.iter().enumerate().map(report).collect()
    }
}

/// Unlike `/sys`, this file is always of our own network namespace.
fn bytes_sent() -> HashMap<String, u64> {
    let table = std::fs::read_to_string("/proc/thread-self/net/dev").unwrap_or_default();
    let sent = |line: &str| {
        let (name, figures) = line.split_once(':')?;
        Some((name.trim().to_owned(), figures.split_whitespace().nth(BYTES_SENT_COLUMN)?.parse().ok()?))
    };
    table.lines().filter_map(sent).collect()
}
