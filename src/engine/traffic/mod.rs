//! What the site sends where: flows in; forecasts, link loads and destinations out.

mod discovery;
mod ledger;
mod selection;
mod spread;
#[cfg(test)]
mod tests;
pub mod volume;

use std::net::IpAddr;
use std::time::Duration;

use discovery::Discoverer;
pub use discovery::{News, Search};
use ipnet::IpNet;
use ledger::{Entry, Ledger, link_named_by};
use selection::Selection;

use super::routes::decision::{best_paths, link_of};
use super::{DestinationView, Engine, Event, View};
use crate::base::units::{BitRate, LinkId, Time};
use crate::config::Volumes;

/// Prefixes that one call of [`Traffic::advance`] takes on, which is about a millisecond's work.
const SLICE: usize = 256;

/// Traffic in one direction, as an exporter reported it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The IP next hop, or else the BGP next hop.
    pub next_hop: Option<IpAddr>,
    /// In the exporter's numbering.
    pub output_interface: Option<u32>,
    /// Of whole IP packets, and already multiplied by the sampling rate.
    pub bytes: u64,
    /// From the first packet to the last, at most an hour. Zero for sFlow, or if it is not stated.
    pub duration: Duration,
}

/// Traffic that the capture saw leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sent {
    pub host: IpAddr,
    pub link: LinkId,
    /// Of whole IP packets, and already divided by the share that was captured.
    pub bytes: u64,
}

pub struct Traffic {
    settings: Volumes,
    ledger: Ledger,
    discoverer: Discoverer,
    interval_start: Time,
    closing: Option<Closing>,
}

/// The end of an interval takes two passes over the prefixes, a slice at a time.
enum Closing {
    /// Each volume makes its forecast.
    Forecasting { since: Time, left: Vec<IpNet> },
    /// Each is dropped if it is idle or no larger than `floor`, or else weighed for discovery.
    Selecting { floor: Option<BitRate>, left: Vec<IpNet>, selection: Selection },
}

impl Traffic {
    pub fn new(settings: &Volumes, now: Time) -> Self {
        let mut ledger = Ledger::default();
        ledger.set_inside(&settings.local);
        Self {
            settings: settings.clone(),
            ledger,
            discoverer: Discoverer::default(),
            interval_start: now,
            closing: None,
        }
    }

    /// After the engine's reload. Volumes and discovered destinations stay.
    pub fn reconfigure(&mut self, settings: &Volumes) {
        self.settings = settings.clone();
        self.discoverer.on_reload();
    }

    /// Takes back all that it has told the engine.
    pub fn close(self, now: Time, engine: &mut Engine) -> Vec<News> {
        let news = self.discoverer.close(now, engine);
        let remaining: Vec<_> = engine.view().destinations().map(|destination| destination.id).collect();
        for id in remaining {
            engine.handle(now, Event::Rate(id, BitRate(0.0)));
        }
        news
    }

    /// The networks that this host is attached to, which are inside the site as well.
    pub fn set_attached(&mut self, networks: &[IpNet]) {
        self.ledger.set_inside(&[networks, &self.settings.local].concat());
    }

    pub fn record(&mut self, now: Time, flow: &Flow, view: View<'_>) {
        let link = link_named_by(flow, view.config());
        self.ledger.add(now, Entry { host: flow.destination, link, bytes: flow.bytes, duration: flow.duration }, view);
    }

    pub fn count(&mut self, now: Time, Sent { host, link, bytes }: Sent, view: View<'_>) {
        self.ledger.add(now, Entry { host, link: Some(link), bytes, duration: Duration::ZERO }, view);
    }

    pub fn interval_end(&self) -> Time {
        self.interval_start + self.settings.interval
    }

    /// While work is left, it has already passed.
    pub fn deadline(&self) -> Time {
        if self.closing.is_some() || self.discoverer.has_work() { Time::ZERO } else { self.interval_end() }
    }

    /// Does a slice of what is due. The end of an interval gives the engine its forecasts and, with
    /// discovery, its destinations.
    pub fn advance(&mut self, now: Time, engine: &mut Engine) -> Vec<News> {
        self.closing = match self.closing.take() {
            None if now < self.interval_end() => None,
            None => {
                let since = std::mem::replace(&mut self.interval_start, now);
                self.ledger.close_remainders(since, now, &self.settings);
                Some(Closing::Forecasting { since, left: self.ledger.prefixes() })
            }
            Some(Closing::Forecasting { left, .. }) if left.is_empty() => {
                let floor = self.ledger.floor();
                Some(Closing::Selecting { floor, left: self.ledger.prefixes(), selection: Selection::default() })
            }
            Some(Closing::Forecasting { since, mut left }) => {
                for prefix in take_slice(&mut left) {
                    self.forecast(prefix, since, now, engine);
                }
                Some(Closing::Forecasting { since, left })
            }
            Some(Closing::Selecting { left, selection, .. }) if left.is_empty() => {
                self.discoverer.review(now, selection, engine.view());
                None
            }
            Some(Closing::Selecting { floor, mut left, mut selection }) => {
                for prefix in take_slice(&mut left) {
                    if let Some(volume) = self.ledger.keep_or_drop(now, prefix, floor, engine.view()) {
                        selection.weigh(prefix, volume, self.discoverer.follows(prefix), engine.view());
                    }
                }
                Some(Closing::Selecting { floor, left, selection })
            }
        };
        self.discoverer.advance(now, engine, SLICE)
    }

    fn forecast(&mut self, prefix: IpNet, since: Time, now: Time, engine: &mut Engine) {
        let exit = exit_of(prefix.addr(), engine.view());
        let destination = engine.view().find(prefix);
        let probes = destination.map_or(BitRate(0.0), probe_traffic);
        let Some(volume) = self.ledger.volume_mut(prefix) else { return };
        volume.close(since, self.interval_start, probes, &self.settings);
        volume.bgp_exit = exit;
        if destination.is_some_and(|destination| destination.override_in_force().is_some()) {
            // The override tells where the traffic goes, and once it ends these records no longer do.
            volume.spread.clear();
        }
        if let Some(DestinationView { id, .. }) = destination {
            engine.handle(now, Event::Rate(id, volume.forecast()));
        }
    }

    /// The next prefix that needs targets.
    pub fn next_search(&mut self) -> Option<Search> {
        let prefix = self.discoverer.next_search()?;
        Some(Search { prefix, hosts: self.ledger.volume(prefix).map(volume::Volume::hosts).unwrap_or_default() })
    }

    pub fn on_found(&mut self, now: Time, prefix: IpNet, targets: Vec<IpAddr>, engine: &mut Engine) -> Option<News> {
        let rate = self.ledger.volume(prefix).map_or(BitRate(0.0), volume::Volume::forecast);
        self.discoverer.on_found(now, prefix, targets, rate, engine)
    }

    /// By link: the traffic that it was forecast to carry over the last `span`.
    ///
    /// A destination counts where the controller has booked it, which follows a move at once. But where
    /// the records show that the router sends it elsewhere too, as with multipath, they count instead.
    pub fn link_loads(&self, now: Time, span: Duration, view: View<'_>) -> Vec<BitRate> {
        let is_as_booked = |destination: &DestinationView<'_>| {
            let names_other = |volume: &volume::Volume| volume.spread.names_other_than(destination.bgp_best());
            destination.override_in_force().is_some()
                || !self.ledger.volume(destination.prefix()).is_some_and(names_other)
        };
        let as_booked: Vec<_> = view.destinations().filter(is_as_booked).collect();
        let with_link = as_booked.iter().filter(|destination| destination.measured().wanted().is_some());
        let mut rates = self.ledger.forecast_by_link(with_link.map(|destination| destination.prefix()));
        rates.truncate(view.config().links.len());
        for (link, rate) in as_booked.into_iter().flat_map(|destination| destination.carried(now, span)) {
            rates[link.index()].0 += rate.0;
        }
        rates
    }

    /// Records of traffic toward the site itself, or toward no route.
    pub fn records_not_outbound(&self) -> u64 {
        self.ledger.not_outbound()
    }

    /// The prefixes that have a volume now.
    pub fn prefix_count(&self) -> usize {
        self.ledger.len()
    }

    pub fn followed_count(&self) -> usize {
        self.discoverer.len()
    }
}

fn take_slice(left: &mut Vec<IpNet>) -> Vec<IpNet> {
    left.split_off(left.len().saturating_sub(SLICE))
}

/// The link by which BGP sends traffic to `address`; on a tie, the first.
fn exit_of(address: IpAddr, view: View<'_>) -> Option<LinkId> {
    let (_, routes) = view.rib().longest_match(address)?;
    link_of(best_paths(routes.iter().map(|route| &*route.attributes)).first()?, &view.config().links)
}

/// Exporters count our own probes too, and a prefix must not stay popular on those alone.
fn probe_traffic(destination: DestinationView<'_>) -> BitRate {
    /// IPv6, UDP and Ethernet, in bytes.
    const LARGEST_HEADERS: f64 = 62.0;
    let bits = destination.with_classes().map(|part| {
        let size = part.class().and_then(|class| class.size).unwrap_or(part.config().probe.size);
        // One path more than there is, for the target checks.
        let paths = part.links().iter().count() + 1;
        let per_second = paths as f64 / part.measured().policy().mean_gap().as_secs_f64();
        per_second * (f64::from(size) + LARGEST_HEADERS) * 8.0
    });
    BitRate(bits.sum())
}
