//! Measures the links' load, keeps their monthly meters, and tells the engine how full each may get.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use jiff::Timestamp;

use crate::api::status::LinkLoad;
use crate::base::units::{BitRate, LinkId, Time};
use crate::config::{Config, Link, LoadSource};
use crate::engine::control::balance::{Contract, ForecastLag, LinkMeter, LoadHistory, Meter, Terms, ceilings};
use crate::engine::inbound::{InboundEvent, LinkTraffic};
use crate::engine::traffic::Traffic;
use crate::engine::{Engine, Event, LinkReading, View};

/// The positions of the bytes received and sent among an interface's figures in `/proc/net/dev`.
const BYTES_COLUMNS: [usize; 2] = [0, 8];
/// The ceiling of a link whose inbound traffic takes all of a commit on the sum. Zero would mean that it is out of use.
const NO_ROOM: BitRate = BitRate(1.0);

#[derive(Clone, Copy)]
struct Rates {
    /// Flows do not tell it.
    inbound: Option<BitRate>,
    outbound: BitRate,
}

pub struct LoadSampler {
    /// By link name.
    pub meters: BTreeMap<String, LinkMeter>,
    pub history: LoadHistory,
    measured_at: Time,
    /// Bytes received and sent, by interface.
    counters: HashMap<String, [u64; 2]>,
    /// By link.
    loads: Vec<Option<Rates>>,
    lags: BTreeMap<LinkId, ForecastLag>,
}

impl LoadSampler {
    pub fn new(meters: BTreeMap<String, LinkMeter>, history: LoadHistory, now: Time) -> Self {
        Self {
            meters,
            history,
            measured_at: now,
            counters: bytes_by_interface(),
            loads: Vec::new(),
            lags: BTreeMap::new(),
        }
    }

    /// Does what is due, and tells when to return.
    pub fn step(&mut self, now: Time, engine: &mut Engine, traffic: Option<&Traffic>) -> Time {
        let interval = engine.view().config().load.interval;
        if now >= self.measured_at + interval {
            let wall = Timestamp::now();
            let readings = self.sample(now, wall, engine.view(), traffic);
            engine.handle(now, Event::LinkLoads(readings));
            engine
                .handle(now, Event::Inbound(InboundEvent::Traffic(self.both_directions(engine.view().config(), wall))));
        }
        self.measured_at + interval
    }

    fn sample(&mut self, now: Time, wall: Timestamp, view: View<'_>, traffic: Option<&Traffic>) -> Vec<LinkReading> {
        let config = view.config();
        let span = now - self.measured_at;
        self.measured_at = now;
        let carried = view.carried(now, span);
        let by_counters = self.read_counters(config, span);
        let by_flows = config.load.source == LoadSource::Flows;
        let is_balanced = config.links.iter().any(|link| link.capacity.is_some());
        let forecasts = traffic.filter(|_| by_flows || is_balanced).map(|traffic| traffic.link_loads(now, span, view));
        self.loads = match forecasts.as_ref().filter(|_| by_flows) {
            Some(forecasts) => forecasts.iter().map(|rate| Some(Rates { inbound: None, outbound: *rate })).collect(),
            None => by_counters,
        };
        self.update_meters(config, wall, span);
        let planned = self.plan_ceilings(view, wall, span);
        let reading = |(id, link): (LinkId, &Link)| {
            let measured = self.loads[id.index()].map(|load| load.outbound);
            let scale = match (measured, &forecasts, config.volumes()) {
                (Some(measured), Some(forecasts), Some(volumes)) => {
                    self.lags.entry(id).or_default().scale(now, measured, forecasts[id.index()], volumes)
                }
                _ => 1.0,
            };
            LinkReading {
                link: id,
                // A link that is out of use has none planned, but must have room when it returns.
                ceiling: planned.get(&id).copied().or(link.commit).or(link.capacity),
                background: BitRate(measured.map_or(0.0, |measured| measured.0 - carried[id.index()].0 * scale)),
                scale,
            }
        };
        config.live_links().map(reading).collect()
    }

    /// By link.
    fn read_counters(&mut self, config: &Config, span: Duration) -> Vec<Option<Rates>> {
        let before = std::mem::replace(&mut self.counters, bytes_by_interface());
        let rates = |link: &Link| {
            let [received, sent] = [0, 1].map(|column| {
                // A counter that went back belongs to a new interface.
                let bytes =
                    self.counters.get(&link.interface)?[column].checked_sub(before.get(&link.interface)?[column])?;
                Some(BitRate(bytes as f64 * 8.0 / span.as_secs_f64()))
            });
            Some(Rates { inbound: received, outbound: sent? })
        };
        config.links.iter().map(rates).collect()
    }

    fn update_meters(&mut self, config: &Config, wall: Timestamp, span: Duration) {
        let metered = || config.live_links().filter(|(_, link)| link.commit.is_some());
        self.meters.retain(|name, meter| {
            metered().any(|(_, link)| link.name == *name && link.billing_day == meter.billing_day())
        });
        for (id, link) in metered() {
            let meter = self.meters.entry(link.name.clone()).or_insert_with(|| LinkMeter::new(link.billing_day));
            if let Some(Rates { inbound, outbound }) = self.loads[id.index()] {
                meter.record(wall, span, inbound, outbound);
            }
        }
    }

    /// Notes the total load, and tells what each link that has a capacity and is in use may be filled to
    /// with outbound traffic.
    fn plan_ceilings(&mut self, view: View<'_>, wall: Timestamp, span: Duration) -> BTreeMap<LinkId, BitRate> {
        let unmetered = Meter::new(1);
        let in_use = view.carrier().without(view.drained());
        let contract = |(id, link): (LinkId, &Link)| {
            let capacity = link.capacity?;
            let load = self.loads[id.index()];
            let inbound = load.and_then(|load| load.inbound).unwrap_or_default();
            let metered = self.meters.get(&link.name).zip(link.commit);
            let terms = metered.map(|(meter, commit)| meter.outbound_terms(wall, link.billing, commit, inbound));
            let shared = terms.filter(|_| in_use.contains(id)).map_or(0.0, |terms| terms.shared.0);
            let contract = Contract {
                capacity: BitRate(if in_use.contains(id) { capacity.0 + shared } else { 0.0 }),
                commit: terms.map(|terms| terms.commit),
                price: link.price,
                meter: terms.map_or(&unmetered, |Terms { meter, .. }| meter),
                load: BitRate(load.map_or(0.0, |load| load.outbound.0) + shared),
            };
            Some(((id, shared), contract))
        };
        let (links, contracts): (Vec<_>, Vec<_>) = view.config().live_links().filter_map(contract).unzip();
        if !self.meters.is_empty() {
            self.history.record(wall, span, BitRate(contracts.iter().map(|contract| contract.load.0).sum()));
        }
        let planned = links
            .into_iter()
            .zip(ceilings(wall, &contracts, &self.history))
            .filter(|((id, _), _)| in_use.contains(*id));
        planned.map(|((id, shared), ceiling)| (id, BitRate(NO_ROOM.0.max(ceiling.0 - shared)))).collect()
    }

    fn both_directions(&self, config: &Config, wall: Timestamp) -> Vec<LinkTraffic> {
        let traffic = |(id, link): (LinkId, &Link)| {
            let Rates { inbound, outbound } = self.loads[id.index()]?;
            let metered = self.meters.get(&link.name).zip(link.commit);
            let paid = metered.and_then(|(meter, commit)| meter.paid_inbound(wall, link.billing, commit, outbound));
            Some(LinkTraffic { link: id, inbound, outbound, paid })
        };
        config.live_links().filter_map(traffic).collect()
    }

    /// By link.
    pub fn report(&self, config: &Config) -> Vec<LinkLoad> {
        let report = |(index, link): (usize, &Link)| {
            let meter = self.meters.get(&link.name);
            let load = self.loads.get(index).copied().flatten();
            LinkLoad {
                load_bps: load.map(|load| load.outbound.whole()),
                inbound_bps: load.and_then(|load| load.inbound).map(BitRate::whole),
                capacity_bps: link.capacity.map(BitRate::whole),
                commit_bps: link.commit.map(BitRate::whole),
                percentile_bps: meter.and_then(|meter| meter.outbound().percentile()).map(BitRate::whole),
                inbound_percentile_bps: meter.and_then(|meter| meter.inbound().percentile()).map(BitRate::whole),
                billed_bps: meter.and_then(|meter| meter.percentile(link.billing)).map(BitRate::whole),
                free_intervals: meter.zip(link.commit).map(|(meter, commit)| meter.bursts_left(link.billing, commit)),
            }
        };
        config.links.iter().enumerate().map(report).collect()
    }
}

/// Unlike `/sys`, this file is always of our own network namespace.
fn bytes_by_interface() -> HashMap<String, [u64; 2]> {
    let table = std::fs::read_to_string("/proc/thread-self/net/dev").unwrap_or_default();
    let bytes = |line: &str| {
        let (name, figures) = line.split_once(':')?;
        let [received, sent] = BYTES_COLUMNS.map(|column| figures.split_whitespace().nth(column)?.parse().ok());
        Some((name.trim().to_owned(), [received?, sent?]))
    };
    table.lines().filter_map(bytes).collect()
}
