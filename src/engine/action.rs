//! Everything that the engine asks of its driver.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::balancing::BalanceJob;
use super::control::{Move, Probe, Sample, TrafficFigures};
use super::exchange::MemberChange;
use super::health::{HealthProbe, OutageNews};
use super::inbound::{InboundNotice, Signal};
use super::incidents::Incident;
use super::passive::{Conclusion, Question};
use super::peers::Stream;
use super::steering::{ClassRoute, DetourRoute, Obstacle, RouteChange, TrialRoute};
use super::verify::{CheckProbe, Failure};
use crate::base::units::{DestinationId, LinkId, RouterId, Time};
use crate::config::{Class, Dscp, Peer};

#[derive(Debug)]
pub enum Action {
    /// Send it at once: its RTT counts from the time given to [`Engine::next_action`](super::Engine::next_action).
    SendProbe(Probe, ProbeOptions),
    /// With the next hop to send it by, as in [`ProbeOptions`].
    SendCheck(CheckProbe, Dscp, Option<IpAddr>),
    SendHealthProbe(HealthProbe),
    /// The probe of a [`ProbePermitWanted`](super::Event::ProbePermitWanted) may be sent.
    PermitProbe,

    ChangeRoute(RouterId, RouteChange),
    /// Changes what the router tells its providers of one of the site's own prefixes.
    Signal(RouterId, Signal),
    /// The router has sent more paths than allowed: end its session.
    DropRouter(RouterId),
    /// All the marks of classes. This comes once a second, and the marks are to lapse when it does not.
    MarkClasses(Vec<ClassRoute>),
    /// All the marks of trials. They lapse in the same way, and this comes for as long as there are any.
    MarkTrials(Vec<TrialRoute>),
    /// All the marks of detours, likewise.
    MarkDetours(Vec<DetourRoute>),
    /// Ask where ordinary traffic to each goes. No further question comes until these are answered.
    AskKernel(Vec<IpNet>),

    /// Solve it where it holds nothing up, and hand back the result.
    Balance(Box<BalanceJob>),
    /// Only while the configuration asks for a recording or a history.
    Record(Sample),
    /// Only for a recording.
    RecordTraffic(TrafficRecord),
    Report(Notice),
}

/// What a path's traffic has met lately.
#[derive(Clone, Copy, Debug)]
pub struct TrafficRecord {
    pub at: Time,
    pub destination: DestinationId,
    pub link: LinkId,
    pub figures: TrafficFigures,
}

/// What sets a destination's probes apart from the usual.
#[derive(Clone, Debug, Default)]
pub struct ProbeOptions {
    pub class: Option<Arc<Class>>,
    pub peer: Option<(Arc<Peer>, Stream)>,
    /// Takes the place of the link's gateway, if it is on the link.
    pub next_hop: Option<IpAddr>,
    /// Send it from the link's own address, whatever `probe.source` says.
    pub is_from_own_address: bool,
    /// What becomes of it must be told as [`Event::ContestProbe`](super::Event::ContestProbe).
    pub is_for_contest: bool,
}

/// What the operator should hear of.
#[derive(Debug, PartialEq)]
pub enum Notice {
    /// A decision, and the cap that keeps it from taking effect, if any.
    Moved(Box<Move>, Option<Obstacle>),
    MemberChanged(Box<MemberChange>),
    Incident(Incident),
    Outage(OutageNews),
    Inbound(Box<InboundNotice>),
    /// A destination met an obstacle, or is rid of it.
    Obstructed(DestinationId, Option<Obstacle>),
    /// A destination's delay has followed it to its new link, so it stays there.
    OwnLoad(DestinationId),
    /// Some new connections leave by `link` in place of `home`.
    TrialStarted {
        destination: DestinationId,
        question: Question,
        home: LinkId,
        link: LinkId,
    },
    TrialEnded(DestinationId, Box<Conclusion>),
    /// A move to `link` failed its check, before or after it was made, and the link is held down for the destination.
    Undone {
        destination: DestinationId,
        link: LinkId,
        failure: Failure,
        hold: Duration,
    },
}
