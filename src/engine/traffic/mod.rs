//! What the site sends where: flow records in; forecasts, link loads and destinations out.
//!
//! All of it is without I/O, but for `finder` and the collector's socket.

mod discovery;
#[cfg(test)]
mod tests;
pub mod volume;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::net::flows::{self, Collector, Flow};
use discovery::Discoverer;
pub use discovery::{News, Search};
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;
use serde::{Deserialize, Serialize};
use volume::Volume;

use crate::base::units::{BitRate, DestinationId, LinkId, Time};
use crate::config::{Config, Flows};
use crate::engine::routes::decision::{link_of, survivors};
use crate::engine::steer::Engine;

/// Prefixes with a volume of their own. Traffic to further ones still counts toward its link.
const MAX_PREFIXES: usize = 65_536;
/// Addresses that no provider delivers to.
const PRIVATE: [&str; 9] = [
    "10.0.0.0/8",
    "172.16.0.0/12",
    "192.168.0.0/16",
    "169.254.0.0/16",
    "127.0.0.0/8",
    "224.0.0.0/3",
    "fc00::/7",
    "fe80::/10",
    "ff00::/8",
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    #[serde(flatten)]
    pub collector: flows::Counters,
    /// Records of traffic toward the site itself, or toward no route.
    pub not_outbound: u64,
    /// That have a volume now.
    pub prefixes: usize,
    pub discovered: usize,
}

pub struct Traffic {
    settings: Flows,
    collector: Collector,
    ledger: Ledger,
    discoverer: Discoverer,
    closed_at: Time,
}

/// The volumes of the current interval.
#[derive(Default)]
struct Ledger {
    inside: JointPrefixSet<IpNet>,
    volumes: HashMap<IpNet, Volume>,
    /// By link: what found no place among the volumes.
    remainders: [Volume; LinkId::LIMIT],
    not_outbound: u64,
}

impl Traffic {
    pub fn new(settings: &Flows, now: Time) -> Self {
        let mut traffic = Self {
            settings: settings.clone(),
            collector: Collector::new(&settings.exporters, settings.sampling),
            ledger: Ledger::default(),
            discoverer: Discoverer::default(),
            closed_at: now,
        };
        traffic.set_attached(&[]);
        traffic
    }

    /// After a reload. Volumes and discovered destinations stay.
    pub fn reconfigure(&mut self, settings: &Flows, now: Time, engine: &mut Engine) -> Vec<News> {
        if (&settings.exporters, settings.sampling) != (&self.settings.exporters, self.settings.sampling) {
            self.collector = Collector::new(&settings.exporters, settings.sampling);
        }
        self.settings = settings.clone();
        self.discoverer.reconfigure(now, engine)
    }

    /// The networks that this host is attached to, which are inside the site as well.
    pub fn set_attached(&mut self, networks: &[IpNet]) {
        let private = PRIVATE.iter().filter_map(|prefix| prefix.parse().ok());
        self.ledger.inside = private.chain(networks.iter().chain(&self.settings.local).map(IpNet::trunc)).collect();
    }

    pub fn receive(&mut self, now: Time, from: SocketAddr, datagram: &[u8], engine: &Engine) {
        self.collector.receive(from, datagram, |flow| self.ledger.add(now, &flow, engine));
    }

    pub fn deadline(&self) -> Time {
        self.closed_at + self.settings.interval
    }

    /// Ends an interval: gives the engine its forecasts and, with discovery, its destinations.
    pub fn close_interval(&mut self, now: Time, engine: &mut Engine) -> Vec<News> {
        let since = std::mem::replace(&mut self.closed_at, now);
        for (prefix, volume) in &mut self.ledger.volumes {
            let probes = engine.find(*prefix).map_or(BitRate(0.0), |id| probe_traffic(engine, id));
            volume.close(since, now, probes, &self.settings);
        }
        self.ledger.remainders.iter_mut().for_each(|volume| volume.close(since, now, BitRate(0.0), &self.settings));
        self.ledger.prune(now, engine);
        let news = self.discoverer.review(now, &self.ledger.volumes, engine);
        let forecast = |prefix| self.ledger.volumes.get(&prefix).map_or(BitRate(0.0), Volume::forecast);
        let rates: Vec<_> = engine.entries().map(|(id, entry)| (id, forecast(entry.prefix))).collect();
        rates.into_iter().for_each(|(id, rate)| engine.controller.set_rate(id, rate));
        news
    }

    /// The next prefix that needs targets.
    pub fn next_search(&mut self, now: Time) -> Option<Search> {
        self.discoverer.next_search(now, &self.ledger.volumes)
    }

    pub fn on_found(&mut self, now: Time, prefix: IpNet, targets: Vec<IpAddr>, engine: &mut Engine) -> Option<News> {
        let rate = self.ledger.volumes.get(&prefix).map_or(BitRate(0.0), Volume::forecast);
        self.discoverer.on_found(now, prefix, targets, rate, engine)
    }

    /// By link: the forecast traffic that the controller has not booked itself.
    pub fn background(&self, engine: &Engine) -> Vec<BitRate> {
        let mut rates: Vec<BitRate> =
            self.ledger.remainders[..engine.config.links.len()].iter().map(Volume::forecast).collect();
        for (prefix, volume) in &self.ledger.volumes {
            let booked = engine.find(*prefix).is_some_and(|id| engine.controller.destination(id).wanted().is_some());
            if let Some(link) = volume.link.or_else(|| exit_of(prefix.addr(), engine)).filter(|_| !booked) {
                rates[link.index()].0 += volume.forecast().0;
            }
        }
        rates
    }

    pub fn summary(&self) -> Summary {
        let (not_outbound, prefixes) = (self.ledger.not_outbound, self.ledger.volumes.len());
        Summary { collector: self.collector.counters(), not_outbound, prefixes, discovered: self.discoverer.len() }
    }
}

impl Ledger {
    fn add(&mut self, now: Time, flow: &Flow, engine: &Engine) {
        let config = &engine.config;
        let account = if self.inside.get_lpm(&flow.destination.into()).is_some() {
            None
        } else {
            engine.account_of(flow.destination)
        };
        let Some(mut prefix) = account else { return self.not_outbound += 1 };
        // Under a default route alone, the usual longest prefixes stand in for routes.
        if prefix.prefix_len() == 0 && config.bgp.more_specifics {
            prefix = IpNet::new(flow.destination, if flow.destination.is_ipv4() { 24 } else { 48 })
                .map_or(prefix, |net| net.trunc());
        }
        let named = link_named_by(flow, config);
        let has_place =
            self.volumes.len() < MAX_PREFIXES || self.volumes.contains_key(&prefix) || engine.find(prefix).is_some();
        if has_place {
            let volume = self.volumes.entry(prefix).or_default();
            volume.add(now, flow.bytes as f64, flow.duration);
            volume.note_host(flow.destination, flow.bytes);
            volume.link = named;
        } else if let Some(link) = named.or_else(|| exit_of(flow.destination, engine)) {
            self.remainders[link.index()].add(now, flow.bytes as f64, flow.duration);
        }
    }

    /// Drops what has gone idle and, when the table is nearly full, its smaller half.
    fn prune(&mut self, now: Time, engine: &Engine) {
        let mut floor = f64::NEG_INFINITY;
        if self.volumes.len() > MAX_PREFIXES * 3 / 4 {
            let mut rates: Vec<f64> = self.volumes.values().map(|volume| volume.forecast().0).collect();
            let middle = rates.len() / 2;
            floor = *rates.select_nth_unstable_by(middle, f64::total_cmp).1;
        }
        let dropped = self.volumes.extract_if(|prefix, volume| {
            (volume.is_idle() || volume.forecast().0 <= floor) && engine.find(*prefix).is_none()
        });
        for (prefix, volume) in dropped {
            if let Some(link) = volume.link.or_else(|| exit_of(prefix.addr(), engine)) {
                self.remainders[link.index()].add(now, volume.last_bytes(), Duration::ZERO);
            }
        }
    }
}

fn link_named_by(flow: &Flow, config: &Config) -> Option<LinkId> {
    let mut links = config.live_links();
    let named = links.find(|(_, link)| {
        flow.next_hop.is_some_and(|hop| link.next_hops.contains(&hop) || link.gateways.contains(&hop))
            || link.flow_interface.is_some_and(|n| flow.output_interface == Some(n))
    });
    named.map(|(id, _)| id)
}

/// The link by which BGP sends traffic to `address`; on a tie, the first.
fn exit_of(address: IpAddr, engine: &Engine) -> Option<LinkId> {
    let (_, routes) = engine.rib().longest_match(address)?;
    link_of(survivors(routes.iter().map(|route| &*route.attributes)).first()?, &engine.config.links)
}

/// Exporters count our own probes too, and a prefix must not stay popular on those alone.
fn probe_traffic(engine: &Engine, id: DestinationId) -> BitRate {
    const LARGEST_HEADERS: f64 = 62.0;
    let bits = engine.entry(id).with_classes(id).map(|part| {
        let (measured, class) = (engine.controller.destination(part), engine.entry(part).class.as_ref());
        let size = class.and_then(|(class, _)| class.size).unwrap_or(engine.config.probe.size);
        // One path more than there is, for the scouts.
        let per_second = (measured.links().iter().count() + 1) as f64 / measured.policy().mean_gap().as_secs_f64();
        per_second * (f64::from(size) + LARGEST_HEADERS) * 8.0
    });
    BitRate(bits.sum())
}
