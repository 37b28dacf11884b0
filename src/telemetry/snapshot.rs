//! The engine summed by link, in one pass over the destinations that may span a few turns of the loop.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use jiff::Timestamp;

use crate::api::status::LongestTurn;
use crate::base::units::{BitRate, Family, LinkId, Time};
use crate::config::{self, Mode};
use crate::engine::control::{Counters, PathState};
use crate::engine::inbound::Step;
use crate::engine::{DestinationView, View, passive};
use crate::net::{capture, flows};

#[derive(Clone, Copy, Debug, Default)]
pub struct Mean {
    pub sum: f64,
    pub weight: f64,
}

impl Mean {
    fn add(&mut self, value: f64) {
        self.merge(Self { sum: value, weight: 1.0 }, 1.0);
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
}

/// What the daemon counts, and the engine does not.
#[derive(Clone, Copy, Debug, Default)]
pub struct DaemonCounts {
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
            prefixes: Vec::new(),
            rtts: Vec::new(),
        }
    }

    /// Takes in up to `limit` more destinations, and tells whether that was all of them.
    pub fn add_destinations(&mut self, now: Time, view: View<'_>, limit: usize) -> bool {
        // By name, since a reload may come between two calls.
        let column_of = |link: &config::Link| self.links.iter().position(|own| own.name == link.name);
        let columns: Vec<Option<usize>> = view.config().links.iter().map(column_of).collect();
        let before = self.prefixes.len();
        for destination in view.destinations_after(self.prefixes.last().copied()).take(limit) {
            self.add(now, destination, |link| columns[link.index()]);
        }
        self.prefixes.len() - before < limit
    }

    fn add(&mut self, now: Time, destination: DestinationView<'_>, column: impl Fn(LinkId) -> Option<usize>) {
        self.prefixes.push(destination.prefix());
        self.unsteerable += u32::from(destination.obstacle().is_some());
        self.probed_less += u32::from(destination.measured().advice().is_calm);
        let row = self.rtts.len();
        self.rtts.resize(row + self.links.len(), f32::NAN);
        let rtts = &mut self.rtts[row..];
        for link in destination.links().iter() {
            let Some(column) = column(link) else { continue };
            self.links[column].add_traffic(now, destination, link);
            if let Some(rtt) = self.links[column].add_path(destination, link) {
                rtts[column] = rtt as f32;
            }
        }

        let rtt = |link: LinkId| Some(f64::from(rtts[column(link)?])).filter(|rtt| rtt.is_finite());
        let saving = |link: Option<LinkId>| Some((column(link?)?, rtt(destination.bgp_best()?)? - rtt(link?)?));
        let active = destination.forwarding_link();
        if let Some(column) = active.and_then(&column) {
            self.links[column].carried += 1;
        }
        if let Some((column, saved)) = saving(active) {
            self.links[column].figures.gain.add(saved);
        }
        if let Some((column, saved)) = saving(destination.measured().wanted().or(active)) {
            self.links[column].figures.offer.add(saved);
        }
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

    /// Gives the path's RTT, if it has one.
    fn add_path(&mut self, destination: DestinationView<'_>, link: LinkId) -> Option<f64> {
        let path = destination.path(link);
        match path.state {
            PathState::Unknown => return None,
            PathState::Down => self.paths_down += 1,
            PathState::Up => self.paths_up += 1,
        }
        self.figures.loss.add(if path.state == PathState::Down { 1.0 } else { path.loss.observed().0 });
        self.figures.within_bounds.add(f64::from(destination.is_within_bounds(link) == Some(true)));
        let rtt = path.quality?.rtt.finite()?;
        self.figures.rtt.add(rtt);
        Some(rtt)
    }
}
