//! The status of one destination, and of its classes.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::api::rounded;
use crate::base::units::{DestinationId, LinkId, Time};
use crate::engine::control::{PathState, violation};
use crate::engine::steer::{Engine, Entry, Origin};
use crate::net::bgp::wire::Preference;

#[derive(Debug, Serialize, Deserialize)]
pub struct Destination {
    pub prefix: IpNet,
    pub policy: String,
    /// The link that carries the traffic.
    pub active: Option<String>,
    pub steered: bool,
    /// Whether the override took effect. False while a link is held down because one did not; null
    /// without an override, or when that cannot be known.
    pub installed: Option<bool>,
    /// The controller's choice, which differs in observe mode, at a cap, and after a move was undone.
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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peer: Option<String>,
    /// Of an entry in `classes`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub classes: Vec<Destination>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Path {
    pub link: String,
    pub state: String,
    pub offered: bool,
    /// Why the link's path must not be steered to.
    pub unusable: Option<String>,
    pub held_down: Option<HeldDown>,
    pub rtt_ms: Option<f64>,
    pub loss: f64,
    pub jitter_ms: Option<f64>,
    /// Outbound delay above that of the fastest link.
    pub forward_delay_difference_ms: Option<f64>,
    /// Only while it is steered by that. Half the RTT, unless the clocks are synchronised.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub one_way_delay_ms: Option<f64>,
    /// What the provider asks, from 0 to 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub price: Option<f64>,
    pub feasible: Option<bool>,
    pub samples: u32,
}

/// A move to the path was undone.
#[derive(Debug, Serialize, Deserialize)]
pub struct HeldDown {
    pub cause: String,
    pub detail: String,
    pub seconds_left: u64,
}

/// `marking` is why the kernel steers no class.
pub fn destination(engine: &Engine, id: DestinationId, entry: &Entry, now: Time, marking: Option<&str>) -> Destination {
    let whole = figures(engine, id, entry, now);
    let class = |id: &DestinationId| {
        let (own, wished) = (engine.entry(*id), engine.mark_of(*id));
        let mark = wished.filter(|_| marking.is_none());
        let class = figures(engine, *id, own, now);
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
fn figures(engine: &Engine, id: DestinationId, own: &Entry, now: Time) -> Destination {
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
        unusable: entry.unusable(*link).map(|mark| mark.code().to_owned()),
        held_down: engine.hold_of(id, *link).map(|hold| HeldDown {
            cause: hold.failure.code().to_owned(),
            detail: hold.failure.to_string(),
            seconds_left: (hold.until - now).as_secs_f64().ceil() as u64,
        }),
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
    let is_steered = if own.class.is_some() { engine.mark_of(id).is_some() } else { in_force.is_some() };
    let hold = engine.longest_hold(id).filter(|_| !is_steered);
    let undone = hold.map(|(link, hold)| format!("the move to {} was undone: {}", name(link), hold.failure));
    let is_up = |link: &LinkId| views.iter().any(|(other, view)| other == link && view.state == PathState::Up);
    let installed = match hold {
        Some((_, hold)) => hold.failure.is_not_installed().then_some(false),
        None => engine.is_installed(id).filter(|_| own.class.is_none()),
    };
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
        installed,
        wanted: hold.map(|(link, _)| link).filter(is_up).or(measured.wanted()).map(name),
        bgp: entry.plain().map(name),
        backup: measured.backup().map(name),
        pinned: engine.pin_of(entry.prefix).map(name),
        discovered: entry.origin == Some(Origin::Discovered),
        rate_bps: engine.config.flows.as_ref().map(|_| measured.rate().whole()),
        rate_share: rounded(engine.controller.rate_share(id).0),
        local_pref,
        med,
        obstacle: own.obstacle().map(|obstacle| obstacle.code().to_owned()),
        problem: own.obstacle().map(|obstacle| obstacle.to_string()).or(undone),
        target: measured.reference().map(|(target, _)| target),
        method: measured.reference().map(|(_, method)| method.to_string()),
        paths: paths.collect(),
        peer: own.peer.as_ref().map(|peer| peer.name.clone()),
        name: None,
        classes: Vec::new(),
    }
}
