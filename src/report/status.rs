//! `routepilot status`. The JSON is a public interface: add fields, never change them.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::cooperation::{Peer, Session};
use super::rounded;
use super::table::{Table, or_dash};
use crate::bgp::session::State;
use crate::bgp::wire::Preference;
use crate::control::{Counters, PathState, violation};
use crate::steer::{Engine, Entry, Obstacle, Origin};
use crate::traffic;
use crate::units::{BitRate, DestinationId, Family, LinkId, Millis, Price, Share};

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

#[derive(Debug, Serialize, Deserialize)]
pub struct Destination {
    pub prefix: IpNet,
    pub policy: String,
    /// The link that carries the traffic.
    pub active: Option<String>,
    pub steered: bool,
    /// Whether the override took effect; null without one, or when that cannot be known.
    pub installed: Option<bool>,
    /// The controller's choice, which differs in observe mode and at a cap.
    pub wanted: Option<String>,
    /// What BGP would choose by itself.
    pub bgp: Option<String>,
    /// The link planned for a failure.
    pub backup: Option<String>,
    pub pinned: Option<String>,
    pub discovered: bool,
    /// The forecast of its traffic; null without flows.
    pub rate_bps: Option<u64>,
    /// The share of its configured probe rate that `probe.max-rate` leaves it.
    pub rate_share: f64,
    pub local_pref: Option<u32>,
    pub med: Option<u32>,
    pub obstacle: Option<String>,
    pub problem: Option<String>,
    pub target: Option<IpAddr>,
    pub method: Option<String>,
    pub paths: Vec<Path>,
    pub peer: Option<String>,
    /// Of an entry in `classes`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(default)]
    pub classes: Vec<Destination>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Path {
    pub link: String,
    pub state: String,
    pub offered: bool,
    pub rtt_ms: Option<f64>,
    pub loss: f64,
    pub jitter_ms: Option<f64>,
    /// Outbound delay above that of the fastest link.
    pub forward_delay_difference_ms: Option<f64>,
    /// Only while it is steered by that. Half the RTT, unless the clocks are synchronised.
    pub one_way_delay_ms: Option<f64>,
    /// What the provider asks, from 0 to 1.
    pub price: Option<f64>,
    pub feasible: Option<bool>,
    pub samples: u32,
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
    let links = config.live_links().map(|(id, link)| {
        let problem = &problems[id.index()];
        let state = match problem {
            _ if !engine.controller.carrier().contains(id) => PathState::Down,
            Some(_) => PathState::Unknown,
            None => PathState::Up,
        };
        Link {
            name: link.name.clone(),
            place: id.index(),
            interface: link.interface.clone(),
            state: state.to_string(),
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

/// `marking` is why the kernel steers no class.
pub fn destination(engine: &Engine, id: DestinationId, entry: &Entry, marking: Option<&str>) -> Destination {
    let whole = figures(engine, id, entry);
    let class = |id: &DestinationId| {
        let (own, wished) = (engine.entry(*id), engine.mark_of(*id));
        let mark = wished.filter(|_| marking.is_none());
        let class = figures(engine, *id, own);
        Destination {
            name: own.class_name().map(str::to_owned),
            active: mark.map(|link| engine.config.link_name(link).to_owned()).or_else(|| whole.active.clone()),
            steered: mark.is_some(),
            local_pref: None,
            med: None,
            rate_bps: None,
            problem: wished.and(marking).map(str::to_owned).or(class.problem),
            ..class
        }
    };
    Destination { classes: entry.classes.iter().map(class).collect(), ..whole }
}

/// Of a destination or of one of its classes.
fn figures(engine: &Engine, id: DestinationId, own: &Entry) -> Destination {
    let (measured, entry) = (engine.controller.destination(id), engine.entry(engine.whole_of(id)));
    let name = |link: LinkId| engine.config.link_name(link).to_owned();
    let views: Vec<_> =
        measured.links().iter().map(|link| (link, measured.view(link, engine.controller.carrier()))).collect();
    let fastest =
        views.iter().filter_map(|(_, view)| view.quality?.forward).map(|delay| delay.0).fold(f64::INFINITY, f64::min);
    let paths = views.iter().map(|(link, view)| Path {
        link: name(*link),
        state: view.state.to_string(),
        offered: entry.is_offered_by(*link),
        rtt_ms: view.quality.and_then(|quality| quality.rtt.finite()).map(rounded),
        loss: if view.state == PathState::Down { 1.0 } else { rounded(view.loss.observed().0) },
        jitter_ms: view.quality.map(|quality| rounded(quality.jitter.0)),
        forward_delay_difference_ms: view
            .quality
            .and_then(|quality| quality.forward)
            .map(|delay| rounded(delay.0 - fastest)),
        one_way_delay_ms: view
            .quality
            .filter(|quality| quality.one_way.is_some())
            .map(|quality| rounded(quality.one_way_delay().0)),
        price: measured.quoted(*link).map(|price| rounded(price.0)),
        feasible: match view.state {
            PathState::Down => Some(false),
            _ => view.quality.map(|quality| violation(&quality, measured.policy()).is_none()),
        },
        samples: view.loss.probes,
    });
    let in_force = engine.override_of(entry.prefix);
    let (local_pref, med) = match in_force.map(|entry| entry.preference) {
        Some(Preference::LocalPref(value)) => (Some(value), None),
        Some(Preference::Med(value)) => (None, Some(value)),
        None => (None, None),
    };
    Destination {
        prefix: entry.prefix,
        policy: measured.policy().name.clone(),
        active: engine.carrier_of(id).map(name),
        steered: in_force.is_some(),
        installed: None,
        wanted: measured.wanted().map(name),
        bgp: entry.plain().map(name),
        backup: measured.backup().map(name),
        pinned: engine.pin_of(entry.prefix).map(name),
        discovered: entry.origin == Some(Origin::Discovered),
        rate_bps: engine.config.flows.as_ref().map(|_| measured.rate().whole()),
        rate_share: rounded(engine.controller.rate_share(id).0),
        local_pref,
        med,
        obstacle: own.obstacle().map(|obstacle| obstacle.code().to_owned()),
        problem: own.obstacle().map(|obstacle| obstacle.to_string()),
        target: measured.reference().map(|(target, _)| target),
        method: measured.reference().map(|(_, method)| method.to_string()),
        paths: paths.collect(),
        peer: own.peer.as_ref().map(|peer| peer.name.clone()),
        name: None,
        classes: Vec::new(),
    }
}

impl Destination {
    /// Adds what reading back has found: nothing yet, success, or the flaw.
    pub fn read_back(mut self, verdict: Option<Result<(), String>>) -> Self {
        self.installed = verdict.as_ref().map(Result::is_ok);
        self.problem = verdict.and_then(Result::err).or(self.problem);
        self
    }

    fn note(&self) -> String {
        match (&self.problem, &self.wanted) {
            (Some(problem), _) => format!("cannot steer: {problem}"),
            _ if self.target.is_none() => "no target has answered".to_owned(),
            (_, Some(wanted)) if self.wanted != self.active => format!("would move to {wanted}"),
            _ => {
                let traffic = self.rate_bps.map(|bits| BitRate(bits as f64).to_string());
                traffic
                    .into_iter()
                    .chain(self.pinned.as_ref().map(|link| format!("pinned to {link}")))
                    .collect::<Vec<_>>()
                    .join(", ")
            }
        }
    }
}

impl Link {
    fn note(&self) -> String {
        let (LinkLoad { commit_bps, percentile_bps, free_intervals, .. }, rate) =
            (self.load, |bits: u64| BitRate(bits as f64));
        let bill = commit_bps.zip(percentile_bps).zip(free_intervals).map(|((commit, percentile), free)| {
            format!("95th percentile {} of a {} commit, {free} free intervals left", rate(percentile), rate(commit))
        });
        let coop = self.coop.as_ref().map(|session| format!("COOP {session}"));
        let flags = [self.drained.then(|| "drained".to_owned()), self.backup_only.then(|| "backup only".to_owned())];
        flags.into_iter().chain([bill, coop, self.problem.clone()]).flatten().collect::<Vec<_>>().join("; ")
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Mode {}: {} of {} destinations steered", self.mode, self.steered, self.total)?;
        if self.probes.rate_share < 1.0 {
            writeln!(
                f,
                "probe.max-rate allows only {} of the configured probe rate, shared by importance",
                Share(self.probes.rate_share)
            )?;
        }
        if let Some(traffic::Summary { collector, prefixes, discovered, .. }) = self.flows {
            let (records, refused) = (collector.records, collector.unlisted + collector.malformed);
            writeln!(
                f,
                "Flows: {records} records, {refused} datagrams refused; {prefixes} prefixes seen, {discovered} followed"
            )?;
        }
        let mut routers = Table::new(&["ROUTER", "STATE", "PREFIXES", "PATHS"]);
        for router in &self.routers {
            routers.row(&[
                &router.address,
                &router.state,
                &router.prefixes,
                &router.paths,
                &router.problem.as_deref().unwrap_or(""),
            ]);
        }
        let mut links = Table::new(&["LINK", "INTERFACE", "STATE", "LOAD", "CAPACITY"]);
        for link in &self.links {
            let [load, capacity] =
                [link.load.load_bps, link.load.capacity_bps].map(|bits| or_dash(bits.map(|bits| BitRate(bits as f64))));
            links.row(&[&link.name, &link.interface, &link.state, &load, &capacity, &link.note()]);
        }
        let mut paths = Table::new(&["DESTINATION", "LINK", "USE", "STATE", "RTT", "LOSS", "JITTER"]);
        for destination in self.destinations.iter().flat_map(|whole| std::iter::once(whole).chain(&whole.classes)) {
            let title = destination
                .name
                .as_ref()
                .map_or_else(|| destination.prefix.to_string(), |name| format!("  class {name}"));
            let mut heading = Some((title, destination.note()));
            for path in &destination.paths {
                let (prefix, note) = heading.take().unwrap_or_default();
                let extras = [
                    path.one_way_delay_ms.map(|ms| format!("one way {}", Millis(ms))),
                    path.price.map(|price| format!("price {}", Price(price))),
                ];
                let note =
                    Vec::from_iter(extras.into_iter().flatten().chain(Some(note).filter(|note| !note.is_empty())))
                        .join(", ");
                let usage = match (destination.active.as_ref() == Some(&path.link), destination.steered) {
                    (true, true) => "steered",
                    (true, false) if destination.name.is_some() => "follows",
                    (true, false) => "bgp",
                    (false, _) if destination.backup.as_ref() == Some(&path.link) => "backup",
                    (false, _) if !path.offered && destination.problem.is_none() => "no route",
                    (false, _) => "",
                };
                let loss = or_dash(Some(Share(path.loss)).filter(|loss| path.samples > 0 || loss.0 > 0.0));
                paths.row(&[
                    &prefix,
                    &path.link,
                    &usage,
                    &path.state,
                    &or_dash(path.rtt_ms.map(Millis)),
                    &loss,
                    &or_dash(path.jitter_ms.map(Millis)),
                    &note,
                ]);
            }
        }
        write!(f, "\n{routers}\n{links}")?;
        if !self.peers.is_empty() {
            let mut peers = Table::new(&["PEER", "SESSION"]);
            self.peers.iter().for_each(|peer| peers.row(&[&peer.name, &or_dash(peer.session.as_ref()), &peer.note]));
            write!(f, "\n{peers}")?;
        }
        if self.destinations.is_empty() { Ok(()) } else { write!(f, "\n{paths}") }
    }
}
