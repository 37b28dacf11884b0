//! `routepilot status`. The JSON is a public interface: add fields, never change them.

mod destination;
mod text;

use std::net::IpAddr;

pub use destination::{Destination, destination};
use serde::{Deserialize, Serialize};

use super::peers::{Peer, Session};
use super::rounded;
use crate::base::units::Family;
use crate::engine::control::{Counters, PathState};
use crate::engine::steer::{Engine, Obstacle};
use crate::engine::traffic;
use crate::net::bgp::session::State;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    version: u32,
    mode: String,
    routers: Vec<Router>,
    links: Vec<Link>,
    probes: Probes,
    flows: Option<traffic::Summary>,
    #[serde(default)]
    peers: Vec<Peer>,
    /// Why the kernel steers no class.
    pub marking_problem: Option<String>,
    /// Of all destinations, also when none is listed.
    total: usize,
    steered: usize,
    pub destinations: Vec<Destination>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Router {
    address: IpAddr,
    state: String,
    prefixes: usize,
    paths: usize,
    problem: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Link {
    name: String,
    /// Added to `kernel.mark` and `kernel.table`.
    place: usize,
    interface: String,
    state: String,
    /// It has a carrier, and not all its paths are down. The metric and the events mean the same.
    #[serde(default)]
    up: bool,
    #[serde(default)]
    carrier: bool,
    problem: Option<String>,
    drained: bool,
    backup_only: bool,
    /// With its provider's COOP server.
    coop: Option<Session>,
    #[serde(flatten)]
    load: LinkLoad,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LinkLoad {
    pub load_bps: Option<u64>,
    pub capacity_bps: Option<u64>,
    pub commit_bps: Option<u64>,
    /// The 95th, so far in the billing month.
    pub percentile_bps: Option<u64>,
    /// Five-minute intervals that may still pass the commit at no cost.
    pub free_intervals: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Probes {
    #[serde(flatten)]
    counters: Counters,
    /// The share of the configured probe rate that `probe.max-rate` allows.
    rate_share: f64,
}

/// All but the destinations. `problems` and `loads` are by link.
pub fn of(
    engine: &Engine,
    problems: &[Option<String>],
    loads: Vec<LinkLoad>,
    flows: Option<traffic::Summary>,
) -> Status {
    let config = &engine.config;
    let routers = engine.routers().zip(&config.bgp.routers).map(|((id, view), router)| {
        let size = engine.rib().size(id);
        let blind = Family::BOTH.into_iter().any(|family| view.obstacle(family) == Some(Obstacle::NoAddPath));
        let problem = if view.state == State::Established {
            blind.then(|| Obstacle::NoAddPath.to_string())
        } else {
            view.last_error.clone()
        };
        Router {
            address: router.address,
            state: view.state.to_string(),
            prefixes: size.prefixes,
            paths: size.paths,
            problem,
        }
    });
    let up = engine.links_up();
    let links = config.live_links().map(|(id, link)| {
        let problem = &problems[id.index()];
        let state = match problem {
            _ if !up.contains(id) => PathState::Down,
            Some(_) => PathState::Unknown,
            None => PathState::Up,
        };
        Link {
            name: link.name.clone(),
            place: id.index(),
            interface: link.interface.clone(),
            state: state.to_string(),
            up: up.contains(id),
            carrier: engine.controller.carrier().contains(id),
            problem: problem.clone(),
            drained: engine.controller.drained().contains(id),
            backup_only: link.backup_only,
            coop: None,
            load: loads[id.index()],
        }
    });
    Status {
        version: 1,
        mode: config.mode.to_string(),
        routers: routers.collect(),
        links: links.collect(),
        probes: Probes {
            counters: engine.controller.counters(),
            rate_share: rounded(engine.controller.overall_rate_share().0),
        },
        flows,
        peers: Vec::new(),
        marking_problem: None,
        total: engine.destination_count(),
        steered: engine.override_count(),
        destinations: Vec::new(),
    }
}

impl Status {
    /// `providers` is by link.
    pub fn with_cooperation(
        mut self,
        peers: Vec<Peer>,
        providers: Vec<Option<Session>>,
        marking: Option<String>,
    ) -> Self {
        self.links.iter_mut().for_each(|link| link.coop = providers[link.place].clone());
        Self { peers, marking_problem: marking, ..self }
    }
}
