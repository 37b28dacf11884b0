//! The engine summed by link, in one pass over the destinations that may span a few turns of the loop.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::reading::{PathReading, Reading};
use crate::api::peers::{Peer, Session};
use crate::api::status::{LinkLoad, LongestTurn};
use crate::base::units::{BitRate, Family, LinkId, Time};
use crate::config::{self, Mode};
use crate::engine::control::Counters;
use crate::engine::inbound::Step;
use crate::engine::{DestinationView, View, passive};
use crate::net::{capture, flows};

/// It is part of the history's stored format.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Mean {
    pub sum: f64,
    pub weight: f64,
}

impl Mean {
    fn add(&mut self, value: f64) {
        self.add_weighted(value, 1.0);
    }

    pub fn add_weighted(&mut self, value: f64, weight: f64) {
        self.merge(Self { sum: value, weight: 1.0 }, weight);
    }

    pub fn merge(&mut self, other: Self, scale: f64) {
        self.sum += other.sum * scale;
        self.weight += other.weight * scale;
    }

    pub fn value(self) -> Option<f64> {
        (self.weight > 0.0).then(|| self.sum / self.weight)
    }
}

/// Means over destinations. Delays are in milliseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Figures {
    pub rtt: Mean,
    pub loss: Mean,
    pub within_bounds: Mean,
    /// The RTT saved over BGP's choice, for the destinations that the link carries.
    pub gain: Mean,
    /// The same, for those that the controller wants on it.
    pub offer: Mean,
}

/// What TCP traffic has met, as means over destinations.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    /// In milliseconds.
    pub rtt: Mean,
    pub resent: Mean,
    pub unanswered: Mean,
}

#[derive(Debug, Default)]
pub struct Link {
    pub name: String,
    pub carrier: bool,
    pub is_up: bool,
    /// In either family and direction.
    pub has_outage: bool,
    pub drained: bool,
    /// Both only of a link with a capacity.
    pub load: Option<BitRate>,
    pub capacity: Option<BitRate>,
    pub inbound_load: Option<BitRate>,
    /// Of the site's own prefixes: those that it does not get, and those that it gets with any other step.
    pub withheld: usize,
    pub discouraged: usize,
    pub paths_up: u32,
    pub paths_down: u32,
    pub carried: u32,
    pub figures: Figures,
    pub traffic: Traffic,
    pub paths_shunned: u32,
    pub meter: LinkLoad,
    /// Per Mbit/s over the commit.
    pub price: f64,
    /// The weight of the destinations that it carries, and of those for which it has the best path.
    pub carried_weight: f64,
    pub best_weight: f64,
    /// Whether the session with its provider's COOP server is established, and what that quotes.
    pub has_price_session: Option<bool>,
    pub quote: Mean,
    /// On an exchange: the members that stand for some destination, each with the number carried by it.
    pub members: Option<BTreeMap<IpAddr, (Option<u32>, u32)>>,
    /// By class: the destinations whose traffic of that class it carries.
    pub classes: BTreeMap<String, u32>,
}

/// What the daemon counts, and the engine does not.
#[derive(Debug, Default)]
pub struct DaemonCounts {
    /// These two are by link.
    pub link_loads: Vec<LinkLoad>,
    pub price_sessions: Vec<Option<Session>>,
    pub peers: Vec<Peer>,
    pub longest_turn: LongestTurn,
    pub flows: Option<flows::Counters>,
    pub capture: Option<capture::Counters>,
}

pub struct Snapshot {
    pub at: Timestamp,
    pub taken: Instant,
    /// The time that it stands for, by the monotonic clock.
    pub covers: Duration,
    pub enforcing: bool,
    /// Each with whether its session is established.
    pub routers: Vec<(IpAddr, bool)>,
    pub links: Vec<Link>,
    pub probes: Counters,
    pub overrides: usize,
    pub unsteerable: u32,
    /// Since the start, by cause.
    pub undone: Vec<(&'static str, u64)>,
    pub held_down: usize,
    pub passive: passive::Counters,
    pub trials_running: usize,
    pub probed_less: u32,
    pub daemon: DaemonCounts,
    /// Since the start, by reason.
    pub inbound_changes: Vec<(&'static str, u64)>,
    pub inbound_held: usize,
    pub inbound_unsteerable: usize,
    pub classes_steered: u32,
    /// Of all destinations.
    pub weight: f64,
    pub prefixes: Vec<IpNet>,
    /// Milliseconds by destination, then link; NaN where there is no figure.
    pub rtts: Vec<f32>,
}

impl Snapshot {
    /// With no destination yet. [`Self::add_destinations`] brings them in.
    pub fn begin(view: View<'_>, covers: Duration, daemon: DaemonCounts) -> Self {
        let config = view.config();
        let up = view.links_up();
        let inbound = view.inbound();
        let steps = |id: LinkId| inbound.prefixes().iter().filter_map(move |own| own.step(id));
        let link = |(id, link): (LinkId, &config::Link)| Link {
            name: link.name.clone(),
            carrier: view.carrier().contains(id),
            is_up: up.contains(id),
            has_outage: Family::BOTH.into_iter().any(|family| view.outage(id, family).is_some()),
            drained: view.drained().contains(id),
            load: link.capacity.map(|_| view.headroom().load(id)),
            capacity: link.capacity,
            inbound_load: inbound.traffic(id).and_then(|traffic| traffic.inbound),
            withheld: steps(id).filter(|step| *step == Step::Withhold).count(),
            discouraged: steps(id).filter(|step| *step != Step::Withhold).count(),
            meter: daemon.link_loads[id.index()],
            price: link.price,
            has_price_session: daemon.price_sessions[id.index()].as_ref().map(Session::is_established),
            members: link.is_exchange().then(BTreeMap::new),
            classes: config.classes.iter().map(|class| (class.name.clone(), 0)).collect(),
            ..Link::default()
        };
        let routers = view.routers().zip(&config.bgp.routers);
        Self {
            at: Timestamp::now(),
            taken: Instant::now(),
            covers,
            enforcing: config.mode == Mode::Enforce,
            routers: routers.map(|((_, session), router)| (router.address, session.is_established())).collect(),
            links: config.live_links().map(link).collect(),
            probes: view.probe_counters(),
            overrides: view.override_count(),
            unsteerable: 0,
            undone: view.undone_moves(),
            held_down: view.hold_count(),
            passive: view.passive_counters(),
            trials_running: view.trial_count(),
            probed_less: 0,
            daemon,
            inbound_changes: inbound.change_counts(),
            inbound_held: inbound.held().count(),
            inbound_unsteerable: inbound.prefixes().iter().filter(|own| own.conditions.obstacle.is_some()).count(),
            classes_steered: 0,
            weight: 0.0,
            prefixes: Vec::new(),
            rtts: Vec::new(),
        }
    }

    /// Takes in up to `limit` more destinations, and adds each to `readings`. Tells whether that was all of them.
    pub fn add_destinations(&mut self, now: Time, view: View<'_>, limit: usize, readings: &mut Vec<Reading>) -> bool {
        // By name, since a reload may come between two calls.
        let column_of = |link: &config::Link| self.links.iter().position(|own| own.name == link.name);
        let columns: Vec<Option<usize>> = view.config().links.iter().map(column_of).collect();
        let column = |link: LinkId| columns[link.index()];
        let before = self.prefixes.len();
        for destination in view.destinations_after(self.prefixes.last().copied()).take(limit) {
            let reading = Reading::of(destination, column);
            self.add_reading(&reading);
            self.add_details(now, destination, column);
            readings.push(reading);
        }
        self.prefixes.len() - before < limit
    }

    fn add_reading(&mut self, reading: &Reading) {
        self.prefixes.push(reading.prefix);
        self.unsteerable += u32::from(reading.obstacle.is_some());
        self.weight += reading.weight();
        let row = self.rtts.len();
        self.rtts.resize(row + self.links.len(), f32::NAN);
        for path in &reading.paths {
            self.links[path.column].add_path(path);
            self.rtts[row + path.column] = path.rtt.unwrap_or(f64::NAN) as f32;
        }
        if let Some(column) = reading.forwarding {
            self.links[column].carried += 1;
        }
        if let Some(column) = reading.carrying {
            self.links[column].carried_weight += reading.weight();
        }
        if let Some(column) = reading.best {
            self.links[column].best_weight += reading.weight();
        }
        let rtt = |column: Option<usize>| reading.path(column?)?.rtt;
        let saving = |column: Option<usize>| Some((column?, rtt(reading.bgp)? - rtt(column)?));
        if let Some((column, saved)) = saving(reading.forwarding) {
            self.links[column].figures.gain.add(saved);
        }
        if let Some((column, saved)) = saving(reading.wanted.or(reading.forwarding)) {
            self.links[column].figures.offer.add(saved);
        }
    }

    /// What only the metrics and the overview tell, as sums.
    fn add_details(&mut self, now: Time, destination: DestinationView<'_>, column: impl Fn(LinkId) -> Option<usize>) {
        self.probed_less += u32::from(destination.measured().advice().is_calm);
        for link in destination.links().iter() {
            let Some(column) = column(link) else { continue };
            self.links[column].add_traffic(now, destination, link);
            self.links[column].add_offer(destination, link);
        }
        for class in destination.classes() {
            self.classes_steered += u32::from(class.steered_to().is_some());
            let carried = class.link_in_use().and_then(&column).zip(class.class_name());
            if let Some(count) = carried.and_then(|(column, name)| self.links[column].classes.get_mut(name)) {
                *count += 1;
            }
        }
    }

    /// The part of all traffic that `weight` is.
    pub fn share(&self, weight: f64) -> Option<f64> {
        (self.weight > 0.0).then(|| weight / self.weight)
    }
}

impl Link {
    fn add_traffic(&mut self, now: Time, destination: DestinationView<'_>, link: LinkId) {
        self.paths_shunned += u32::from(destination.measured().advice().shunned.contains(link));
        let Some(figures) = destination.traffic(now, link) else { return };
        self.traffic.resent.add(figures.resent.0);
        self.traffic.unanswered.add(figures.unanswered.0);
        if let Some(rtt) = figures.rtt {
            self.traffic.rtt.add(rtt.0);
        }
    }

    /// Its provider's price, and its member on an exchange.
    fn add_offer(&mut self, destination: DestinationView<'_>, link: LinkId) {
        if let Some(price) = destination.measured().quoted(link) {
            self.quote.add(price.0);
        }
        if let Some(members) = &mut self.members
            && let Some(member) = destination.member(link)
        {
            let (_, carried) = members.entry(member.address).or_insert((member.asn, 0));
            *carried += u32::from(destination.forwarding_link() == Some(link));
        }
    }

    fn add_path(&mut self, path: &PathReading) {
        self.paths_down += u32::from(path.is_down);
        self.paths_up += u32::from(!path.is_down);
        self.figures.loss.add(path.loss);
        self.figures.within_bounds.add(path.is_within_bounds.into());
        if let Some(rtt) = path.rtt {
            self.figures.rtt.add(rtt);
        }
    }
}
