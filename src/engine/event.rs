//! Everything that goes into the engine.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;

use super::balancing::{BalanceResult, LinkReading};
use super::control::{ProbeId, Quote, Reply};
use super::inbound::InboundEvent;
use super::passive::observation::Observation;
use super::peers::{Level, Stream};
use super::routes::RouterEvent;
use super::routes::site::SiteRouting;
use super::verify::Forwarding;
use crate::base::units::{BitRate, DestinationId, LinkId, LinkSet, Millis, RouterId, Time};
use crate::config::{Config, Destination};

#[derive(Debug)]
pub enum Event {
    /// It must keep links in their places, as [`Config::prepare_reload`] sees to. Discovered
    /// destinations stay; whoever found them must give them again.
    Reload(Arc<Config>),
    /// All pins. One for a prefix that is no destination waits until it is.
    Pins(BTreeMap<IpNet, LinkId>),
    Drained(LinkSet),
    /// The links that all outbound traffic is to leave, as if their providers had failed.
    Evacuated(LinkSet),
    Inbound(InboundEvent),

    Router(RouterId, RouterEvent),
    Carrier {
        link: LinkId,
        is_present: bool,
    },
    /// The link leads nowhere for now, so what was measured by it no longer holds.
    GatewayLost(LinkId),
    /// The kernel's rules, tables and tunnels. From the first of these on, moves are checked, and no
    /// override is announced until the kernel has been asked about its prefix.
    SiteRouting(Box<SiteRouting>),
    /// The answers to an [`AskKernel`](super::Action::AskKernel).
    Forwarding(Vec<(IpNet, Forwarding)>),

    Probe(ProbeEvent),
    /// The same, of a probe that compares the members of an exchange.
    ContestProbe(ProbeEvent),
    /// What became of a [`SendHealthProbe`](super::Action::SendHealthProbe).
    HealthReply {
        arrived: Time,
        reply: Reply,
    },
    HealthProbeFailed(ProbeId),
    /// Someone else wants to send a probe under the cap, and waits for [`PermitProbe`](super::Action::PermitProbe).
    ProbePermitWanted,
    /// What the capture saw of the site's TCP connections. Those of one flow are in order.
    Observed(Vec<Observation>),

    /// Discovery has found a destination, or new targets for one.
    Discovered(Destination),
    NoLongerFollowed(IpNet),
    /// The forecast of a destination's traffic.
    Rate(DestinationId, BitRate),
    /// Starts a turn of load balancing, if any link has a capacity.
    LinkLoads(Vec<LinkReading>),
    /// The outcome of a [`Balance`](super::Action::Balance).
    Balanced(Box<BalanceResult>),

    /// The bounds that a far site asks for. They replace its earlier ones.
    PeerLevels {
        peer: String,
        levels: Vec<Level>,
    },
    /// For each stream, the median of the far site's clock less ours.
    PeerFeedback {
        peer: String,
        medians: Vec<(Stream, Millis)>,
    },
    /// Its session has ended, and with it all that it said.
    PeerLost {
        peer: String,
    },
    /// It holds for all classes of the prefix.
    Price {
        prefix: IpNet,
        link: LinkId,
        quote: Quote,
    },
    PricesLost(LinkId),
}

/// What became of probes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProbeEvent {
    /// `arrived` is when the packet reached this host, which may be well before now.
    Reply {
        arrived: Time,
        reply: Reply,
    },
    CheckReply(Reply),
    /// A router has refused a check's probe, and announces this MTU.
    CheckTooBig {
        id: ProbeId,
        mtu: u16,
    },
    /// The far site has proved that a STAMP probe reached it.
    Receipt(ProbeId),
    /// The probe could not be sent, which is no loss (safety rule 7).
    SendFailed(ProbeId),
    /// This host has dropped replies, so the silence of a probe now in flight proves nothing.
    RepliesDropped,
    /// A rule, route or address that probes need may be gone, and the driver is finding out.
    LocalChange,
}
