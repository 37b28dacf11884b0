//! The status of one destination, and of its classes.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::traffic::{Traffic, Trial};
use crate::api::rounded;
use crate::base::units::{LinkId, Millis, Time};
use crate::engine::control::{PathState, PathView};
use crate::engine::routes::Preference;
use crate::engine::{DestinationView, Origin, exchange};

#[derive(Debug, Serialize, Deserialize)]
pub struct Destination {
    pub prefix: IpNet,
    pub policy: String,
    /// The link that carries the traffic.
    pub active: Option<String>,
    /// The link by which the replies arrive. With BGP, it is known only with `probe.source`.
    pub returns_by: Option<String>,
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
    /// Its traffic is busy and healthy, so it gets fewer probes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub probed_less: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trial: Option<Trial>,
    /// Why it can have no trial, though trials are turned on: as a word, and as a sentence.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trial_obstacle: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trial_problem: Option<String>,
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
    /// What the site's TCP traffic has met on it lately.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub traffic: Option<Traffic>,
    /// Traffic left it for what it lost, and no trial has cleared it since.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shunned: bool,
    /// On an exchange: the member that these figures are of.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member: Option<Member>,
    /// The members that are being compared, that one among them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub contenders: Vec<Contender>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub address: IpAddr,
    pub asn: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Contender {
    #[serde(flatten)]
    pub member: Member,
    pub state: String,
    pub rtt_ms: Option<f64>,
    pub loss: f64,
}

impl From<exchange::Member> for Member {
    fn from(exchange::Member { address, asn }: exchange::Member) -> Self {
        Self { address, asn }
    }
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        exchange::Member { address: self.address, asn: self.asn }.fmt(f)
    }
}

impl Contender {
    fn of((member, path): (exchange::Member, PathView)) -> Self {
        Self { member: member.into(), state: path.state.to_string(), rtt_ms: rtt_ms(&path), loss: loss(&path) }
    }
}

fn rtt_ms(path: &PathView) -> Option<f64> {
    path.quality?.rtt.finite().map(rounded)
}

fn loss(path: &PathView) -> f64 {
    if path.state == PathState::Down { 1.0 } else { rounded(path.loss.observed().0) }
}

/// A move to the path was undone, or refused.
#[derive(Debug, Serialize, Deserialize)]
pub struct HeldDown {
    pub cause: String,
    pub detail: String,
    pub seconds_left: u64,
    /// The move was never made.
    #[serde(default)]
    pub refused: bool,
}

impl HeldDown {
    pub fn outcome(&self) -> &'static str {
        if self.refused { "refused" } else { "undone" }
    }
}

impl Destination {
    /// `marking` is why the kernel steers no class.
    pub fn of(destination: DestinationView<'_>, now: Time, marking: Option<&str>) -> Self {
        let whole = Self::figures(destination, now);
        let describe_class = |class: DestinationView<'_>| {
            let figures = Self::figures(class, now);
            let wanted_mark = class.steered_to();
            let mark = wanted_mark.filter(|_| marking.is_none());
            Self {
                name: class.class_name().map(str::to_owned),
                active: mark.map(|link| class.config().link_name(link).to_owned()).or_else(|| whole.active.clone()),
                steered: mark.is_some(),
                local_pref: None,
                med: None,
                rate_bps: None,
                problem: wanted_mark.and(marking).map(str::to_owned).or(figures.problem),
                ..figures
            }
        };
        Self { classes: destination.classes().map(describe_class).collect(), ..whole }
    }

    /// Of a destination or of one of its classes.
    fn figures(destination: DestinationView<'_>, now: Time) -> Self {
        let config = destination.config();
        let measured = destination.measured();
        let name = |link: LinkId| config.link_name(link).to_owned();
        let in_force = destination.override_in_force();
        let (local_pref, med) = match in_force.map(|entry| entry.preference) {
            Some(Preference::LocalPref(value)) => (Some(value), None),
            Some(Preference::Med(value)) => (None, Some(value)),
            None => (None, None),
        };
        let hold = destination.longest_hold().filter(|_| destination.steered_to().is_none());
        let undone = hold
            .map(|(link, hold)| format!("the move to {} was {}: {}", name(link), hold.failure.outcome(), hold.failure));
        let held_link = hold.map(|(link, _)| link).filter(|link| destination.path_state(*link) == PathState::Up);
        let forward_delays = destination.links().iter().filter_map(|link| destination.path(link).quality?.forward);
        let fastest = Millis(forward_delays.map(|delay| delay.0).fold(f64::INFINITY, f64::min));
        Self {
            prefix: destination.prefix(),
            policy: measured.policy().name.clone(),
            active: destination.carrying_link().map(name),
            returns_by: destination.returns_by().map(name),
            steered: in_force.is_some(),
            installed: match hold {
                Some((_, hold)) => hold.failure.is_not_installed().then_some(false),
                None => destination.is_installed().then_some(true),
            },
            wanted: held_link.or(measured.wanted()).map(name),
            bgp: destination.bgp_best().map(name),
            backup: measured.backup().map(name),
            pinned: destination.pin().map(name),
            discovered: destination.origin() == Origin::Discovered,
            rate_bps: config.volumes().map(|_| measured.rate().whole()),
            rate_share: rounded(destination.probe_rate_share().0),
            local_pref,
            med,
            obstacle: destination.obstacle().map(|obstacle| obstacle.code().to_owned()),
            problem: destination.obstacle().map(|obstacle| obstacle.to_string()).or(undone),
            target: measured.reference().map(|(target, _)| target),
            method: measured.reference().map(|(_, method)| method.to_string()),
            paths: destination.links().iter().map(|link| Path::of(destination, link, fastest, now)).collect(),
            probed_less: measured.advice().is_calm,
            trial: Trial::of(destination, now),
            trial_obstacle: destination.trial_obstacle().map(|obstacle| obstacle.to_string()),
            trial_problem: destination.trial_obstacle().map(|obstacle| obstacle.explain().to_owned()),
            peer: destination.peer().map(|peer| peer.name.clone()),
            name: None,
            classes: Vec::new(),
        }
    }
}

impl Path {
    /// `fastest` is the lowest forward delay among the destination's paths.
    fn of(destination: DestinationView<'_>, link: LinkId, fastest: Millis, now: Time) -> Self {
        let path = destination.path(link);
        let PathView { state, quality, .. } = path;
        let is_exchange = destination.config().links[link.index()].is_exchange();
        let one_way = quality.filter(|quality| quality.one_way.is_some());
        Self {
            link: destination.config().link_name(link).to_owned(),
            state: state.to_string(),
            offered: destination.is_offered_by(link),
            unusable: destination.unusable(link).map(|mark| mark.code().to_owned()),
            held_down: destination.hold(link).map(|hold| HeldDown {
                cause: hold.failure.code().to_owned(),
                detail: hold.failure.to_string(),
                seconds_left: (hold.until - now).as_secs_f64().ceil() as u64,
                refused: !hold.failure.was_moved(),
            }),
            rtt_ms: rtt_ms(&path),
            loss: loss(&path),
            jitter_ms: quality.map(|quality| rounded(quality.jitter.0)),
            forward_delay_difference_ms: quality
                .and_then(|quality| quality.forward)
                .map(|delay| rounded(delay.0 - fastest.0)),
            one_way_delay_ms: one_way.map(|quality| rounded(quality.one_way_delay().0)),
            price: destination.measured().quoted(link).map(|price| rounded(price.0)),
            feasible: destination.is_within_bounds(link),
            samples: path.loss.probes,
            traffic: destination.traffic(now, link).map(Traffic::from),
            shunned: destination.measured().advice().shunned.contains(link),
            member: destination.member(link).filter(|_| is_exchange).map(Member::from),
            contenders: destination.contenders(link).into_iter().map(Contender::of).collect(),
        }
    }
}
