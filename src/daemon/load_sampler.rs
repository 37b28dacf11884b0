//! Measures the links' load, keeps their monthly meters, and turns the closed loop.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use jiff::Timestamp;

use crate::api::status::LinkLoad;
use crate::base::units::{BitRate, Time};
use crate::config::{Link, LoadSource};
use crate::engine::control::balance::{Contract, Meter, ceilings};
use crate::engine::steer::Engine;
use crate::engine::traffic::Traffic;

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
        if now >= self.measured_at + engine.config.load.interval {
            let span = now - std::mem::replace(&mut self.measured_at, now);
            self.turn(now, span, engine, traffic);
        }
        self.measured_at + engine.config.load.interval
    }

    fn turn(&mut self, now: Time, span: Duration, engine: &mut Engine, traffic: Option<&Traffic>) {
        let (config, wall, carried) = (engine.config.clone(), Timestamp::now(), engine.carried(now, span));
        let before = std::mem::replace(&mut self.counters, bytes_sent());
        let background =
            traffic.filter(|_| config.load.source == LoadSource::Flows).map(|traffic| traffic.background(engine));
        let load = |(index, link): (usize, &Link)| match &background {
            Some(background) => Some(BitRate(background[index].0 + carried[index].0)),
            // A counter that went back belongs to a new interface.
            None => {
                let bytes = self.counters.get(&link.interface)?.checked_sub(*before.get(&link.interface)?)?;
                Some(BitRate(bytes as f64 * 8.0 / span.as_secs_f64()))
            }
        };
        self.loads = config.links.iter().enumerate().map(load).collect();

        self.meters.retain(|name, meter| {
            config
                .links
                .iter()
                .any(|link| link.name == *name && link.commit.is_some() && link.billing_day == meter.billing_day())
        });
        for (link, load) in config.links.iter().zip(&self.loads).filter(|(link, _)| link.commit.is_some()) {
            let meter = self.meters.entry(link.name.clone()).or_insert_with(|| Meter::new(link.billing_day));
            load.iter().for_each(|load| meter.record(wall, span, *load));
        }

        let (unmetered, carrier) = (Meter::new(1), engine.controller.carrier());
        let limited: Vec<_> = config.live_links().filter_map(|(id, link)| Some((id, link, link.capacity?))).collect();
        let contracts = limited.iter().map(|(id, link, capacity)| Contract {
            capacity: if carrier.contains(*id) && !engine.controller.drained().contains(*id) {
                *capacity
            } else {
                BitRate(0.0)
            },
            commit: link.commit,
            price: link.price,
            meter: self.meters.get(&link.name).unwrap_or(&unmetered),
            load: self.loads[id.index()].unwrap_or_default(),
        });
        let ceilings = ceilings(wall, &contracts.collect::<Vec<_>>());
        for (id, link) in config.live_links() {
            // A link that is out of use counts for nothing above, but must have room when it returns.
            let planned = limited.iter().position(|(other, ..)| *other == id).map(|place| ceilings[place]);
            let ceiling = planned.filter(|ceiling| ceiling.0 > 0.0).or(link.commit).or(link.capacity);
            let background = self.loads[id.index()].map_or(0.0, |load| load.0 - carried[id.index()].0);
            engine.controller.set_link_load(id, ceiling, BitRate(background), config.load.threshold);
        }
        engine.balance(now);
    }

    /// By link.
    pub fn report(&self, engine: &Engine) -> Vec<LinkLoad> {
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
        engine.config.links.iter().enumerate().map(report).collect()
    }
}

/// Unlike `/sys`, this file is always of our own network namespace.
fn bytes_sent() -> HashMap<String, u64> {
    let table = std::fs::read_to_string("/proc/thread-self/net/dev").unwrap_or_default();
    let sent = |line: &str| {
        let (name, figures) = line.split_once(':')?;
        Some((name.trim().to_owned(), figures.split_whitespace().nth(8)?.parse().ok()?))
    };
    table.lines().filter_map(sent).collect()
}
