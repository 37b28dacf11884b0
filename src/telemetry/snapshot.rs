//! The engine at one moment, summed by link in one pass over the destinations.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use jiff::Timestamp;

use crate::base::units::{BitRate, LinkId};
use crate::config::Mode;
use crate::engine::control::{Counters, PathState, violation};
use crate::engine::steer::Engine;
use crate::net::bgp::session::State;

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

#[derive(Debug, Default)]
pub struct Link {
    pub name: String,
    pub carrier: bool,
    pub is_up: bool,
    pub drained: bool,
    /// Both only of a link with a capacity.
    pub load: Option<BitRate>,
    pub capacity: Option<BitRate>,
    pub paths_up: u32,
    pub paths_down: u32,
    pub carried: u32,
    pub figures: Figures,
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
    pub prefixes: Vec<IpNet>,
    /// Milliseconds by destination, then link; NaN where there is no figure.
    pub rtts: Vec<f32>,
}

impl Snapshot {
    pub fn of(engine: &Engine, covers: Duration) -> Self {
        let (config, carrier) = (&engine.config, engine.controller.carrier());
        let (room, mut columns, mut links) = (engine.controller.headroom(), [0; LinkId::LIMIT], Vec::new());
        let up = engine.links_up();
        for (id, link) in config.live_links() {
            columns[id.index()] = links.len();
            let (load, drained) = (link.capacity.map(|_| room.load(id)), engine.controller.drained().contains(id));
            let (name, carrier) = (link.name.clone(), carrier.contains(id));
            links.push(Link {
                name,
                carrier,
                is_up: up.contains(id),
                load,
                capacity: link.capacity,
                drained,
                ..Link::default()
            });
        }
        let column = |link: LinkId| columns[link.index()];
        let (mut prefixes, mut rtts, mut unsteerable) = (Vec::new(), Vec::new(), 0);
        for (id, entry) in engine.entries() {
            let (measured, row) = (engine.controller.destination(id), rtts.len());
            prefixes.push(entry.prefix);
            rtts.resize(row + links.len(), f32::NAN);
            unsteerable += u32::from(entry.obstacle().is_some());
            for id in measured.links().iter() {
                let (view, link) = (measured.view(id, carrier), &mut links[column(id)]);
                link.paths_up += u32::from(view.state == PathState::Up);
                if view.state == PathState::Down {
                    link.paths_down += 1;
                    link.figures.loss.add(1.0);
                    link.figures.within_bounds.add(0.0);
                } else if let (PathState::Up, Some(quality)) = (view.state, view.quality) {
                    link.figures.loss.add(view.loss.observed().0);
                    link.figures.within_bounds.add(f64::from(violation(&quality, measured.policy()).is_none()));
                    if let Some(rtt) = quality.rtt.finite() {
                        link.figures.rtt.add(rtt);
                        rtts[row + column(id)] = rtt as f32;
                    }
                }
            }
            let rtt = |link: LinkId| Some(f64::from(rtts[row + column(link)])).filter(|rtt| rtt.is_finite());
            let saving = |link: Option<LinkId>| Some((link?, rtt(entry.plain()?)? - rtt(link?)?));
            let active = engine.carrier_of(id);
            if let Some(link) = active {
                links[column(link)].carried += 1;
            }
            if let Some((link, saved)) = saving(active) {
                links[column(link)].figures.gain.add(saved);
            }
            if let Some((link, saved)) = saving(measured.wanted().or(active)) {
                links[column(link)].figures.offer.add(saved);
            }
        }
        let routers = engine.routers().zip(&config.bgp.routers);
        Self {
            at: Timestamp::now(),
            taken: Instant::now(),
            covers,
            enforcing: config.mode == Mode::Enforce,
            routers: routers.map(|((_, view), router)| (router.address, view.state == State::Established)).collect(),
            links,
            probes: engine.controller.counters(),
            overrides: engine.override_count(),
            unsteerable,
            undone: engine.undone_moves().to_vec(),
            held_down: engine.hold_count(),
            prefixes,
            rtts,
        }
    }
}
