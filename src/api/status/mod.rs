//! `routepilot status`. The JSON is a public interface: add fields, never change them.
//! A field that was added must have a default, so that `doctor` can read an older daemon.

mod destination;
mod inbound;
mod outage;
mod sources;
mod text;
mod traffic;

use std::net::IpAddr;
use std::time::Duration;

pub use destination::{Destination, Path};
pub use inbound::{Drain, Inbound};
pub use outage::Outage;
use serde::{Deserialize, Serialize};
pub use sources::{Capture, Flows, Unwatched, Volumes};

use super::peers::{Peer, Session};
use super::rounded;
use crate::base::units::{Family, Millis};
use crate::engine::View;
use crate::engine::control::{Counters, PathState};
use crate::engine::routes::Readiness;
use crate::engine::steering::Obstacle;
use crate::net::flows::ExporterReport;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: u32,
    pub mode: String,
    /// `bgp` or `kernel`. The kernel is listed as the one router, at 0.0.0.0.
    #[serde(default)]
    pub steering: String,
    pub routers: Vec<Router>,
    pub links: Vec<Link>,
    pub probes: Probes,
    pub flows: Option<Flows>,
    #[serde(default)]
    pub exporters: Vec<ExporterReport>,
    pub capture: Option<Capture>,
    #[serde(default)]
    pub peers: Vec<Peer>,
    pub inbound: Option<Inbound>,
    /// Why the kernel steers no class.
    pub marking_problem: Option<String>,
    /// Why the kernel puts no connection on trial.
    pub trial_problem: Option<String>,
    #[serde(default)]
    pub longest_turn: LongestTurn,
    /// Of all destinations, also when none is listed.
    pub total: usize,
    pub steered: usize,
    pub destinations: Vec<Destination>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Router {
    pub address: IpAddr,
    pub state: String,
    pub prefixes: usize,
    pub paths: usize,
    pub problem: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Link {
    pub name: String,
    /// Added to `kernel.mark` and `kernel.table`.
    pub place: usize,
    pub interface: String,
    pub state: String,
    /// It has a carrier, and not all its paths are down. The metric and the events mean the same.
    #[serde(default)]
    pub up: bool,
    #[serde(default)]
    pub carrier: bool,
    pub problem: Option<String>,
    /// At most one for each family.
    #[serde(default)]
    pub outages: Vec<Outage>,
    pub drained: bool,
    pub drain: Option<Drain>,
    pub backup_only: bool,
    /// With its provider's COOP server.
    pub coop: Option<Session>,
    #[serde(flatten)]
    pub load: LinkLoad,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct LinkLoad {
    /// Outbound.
    pub load_bps: Option<u64>,
    pub inbound_bps: Option<u64>,
    pub capacity_bps: Option<u64>,
    pub commit_bps: Option<u64>,
    /// The 95th, so far in the billing month: outbound, inbound, and by the link's billing rule.
    pub percentile_bps: Option<u64>,
    pub inbound_percentile_bps: Option<u64>,
    pub billed_bps: Option<u64>,
    /// Five-minute intervals that may still pass the commit at no cost.
    pub free_intervals: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Probes {
    #[serde(flatten)]
    pub counters: Counters,
    /// The share of the configured probe rate that `probe.max-rate` allows.
    pub rate_share: f64,
}

/// The longest that one piece of work has kept the daemon's loop, since the start.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct LongestTurn {
    pub ms: f64,
    /// Without the time for which the daemon was not running, as on a busy host.
    pub cpu_ms: f64,
}

impl LongestTurn {
    pub fn note(&mut self, took: Duration, cpu: Duration) {
        self.ms = self.ms.max(rounded(Millis::from(took).0));
        self.cpu_ms = self.cpu_ms.max(rounded(Millis::from(cpu).0));
    }
}

/// What the daemon knows, and the engine does not. The first four are by link.
pub struct DaemonFacts {
    pub link_problems: Vec<Option<String>>,
    pub link_loads: Vec<LinkLoad>,
    pub drains: Vec<Option<Drain>>,
    pub price_sessions: Vec<Option<Session>>,
    pub flows: Option<Flows>,
    pub exporters: Vec<ExporterReport>,
    pub capture: Option<Capture>,
    pub peers: Vec<Peer>,
    pub inbound: Option<Inbound>,
    pub marking_problem: Option<String>,
    pub trial_problem: Option<String>,
    pub detour_problem: Option<String>,
    pub longest_turn: LongestTurn,
}

impl Status {
    /// All but the destinations.
    pub fn of(view: View<'_>, facts: DaemonFacts) -> Self {
        let config = view.config();
        Self {
            version: 1,
            mode: config.mode.to_string(),
            steering: if config.kernel.steering.is_some() { "kernel" } else { "bgp" }.to_owned(),
            routers: routers(view),
            links: links(view, &facts),
            probes: Probes { counters: view.probe_counters(), rate_share: rounded(view.probe_rate_share().0) },
            flows: facts.flows,
            exporters: facts.exporters,
            capture: facts.capture,
            peers: facts.peers,
            inbound: facts.inbound,
            marking_problem: facts.marking_problem,
            trial_problem: facts.trial_problem,
            longest_turn: facts.longest_turn,
            total: view.destination_count(),
            steered: view.override_count(),
            destinations: Vec::new(),
        }
    }

    /// The entry that stands for the kernel, where that is what steers.
    pub fn kernel(&self) -> Option<&Router> {
        self.routers.first().filter(|router| router.address.is_unspecified())
    }
}

fn routers(view: View<'_>) -> Vec<Router> {
    let routers = view.routers().zip(&view.config().bgp.routers).map(|((id, session), router)| {
        let size = view.rib().size(id);
        let lacks_add_path = Family::BOTH.into_iter().any(|family| session.readiness(family) == Readiness::NoAddPath);
        let problem = if session.is_established() {
            lacks_add_path.then(|| Obstacle::NoAddPath.to_string())
        } else {
            session.last_error.clone()
        };
        Router {
            address: router.address,
            state: session.state.to_string(),
            prefixes: size.prefixes,
            paths: size.paths,
            problem,
        }
    });
    routers.collect()
}

fn links(view: View<'_>, facts: &DaemonFacts) -> Vec<Link> {
    let up = view.links_up();
    let links = view.config().live_links().map(|(id, link)| {
        let problem = facts.link_problems[id.index()].clone();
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
            carrier: view.carrier().contains(id),
            problem,
            outages: Family::BOTH
                .into_iter()
                .filter_map(|family| Outage::of(view, id, family, facts.detour_problem.as_deref()))
                .collect(),
            drained: view.drained().contains(id),
            drain: facts.drains[id.index()].clone(),
            backup_only: link.backup_only,
            coop: facts.price_sessions[id.index()].clone(),
            load: facts.link_loads[id.index()],
        }
    });
    links.collect()
}
