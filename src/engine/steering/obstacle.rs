//! Why a destination cannot be steered.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

use super::unusable::Unusable;
use crate::engine::routes::Readiness;
use crate::engine::routes::site::Conflict;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    NoSession,
    Loading,
    NoAddPath,
    NoRoute,
    CoveringOnly(IpNet),
    OperatorPolicy {
        local_pref: u32,
    },
    /// BGP may prefer an exit that is none of the links, and so cannot be measured.
    ForeignExit(IpAddr),
    /// BGP may prefer this member of an exchange, by which the targets cannot be probed.
    UnprobedMember(IpAddr),
    /// A router of the site originates the prefix, or this one that covers it.
    OwnPrefix(IpNet),
    /// The kernel sends the traffic by something that is no link, with this gateway if it has one.
    RoutedElsewhere(Option<IpAddr>),
    Site(Conflict),
    /// No link has a path that may be used, or the best one asks for the traffic to be dropped.
    Unusable(Unusable),
    MedCannotWin,
    TooLarge,
    /// An IPv4 path has an IPv6 next hop, and a router has not agreed to those (RFC 8950).
    NoExtendedNextHop,
    /// A path has no other next hop than this link-local one, and iBGP cannot name its interface.
    LinkLocalNextHop(IpAddr),
    /// Of a class: its mark would have to leave out too much of the prefix.
    TooManyInside,
    OverrideCap,
    ChangeCap,
}

impl Obstacle {
    pub fn of_router(readiness: Readiness) -> Option<Self> {
        match readiness {
            Readiness::NoSession => Some(Self::NoSession),
            Readiness::NoAddPath => Some(Self::NoAddPath),
            Readiness::Loading => Some(Self::Loading),
            Readiness::Ready => None,
        }
    }

    /// The stable word for JSON and logs.
    pub fn code(self) -> &'static str {
        match self {
            Self::NoSession => "no-session",
            Self::Loading => "loading",
            Self::NoAddPath => "no-add-path",
            Self::NoRoute => "no-route",
            Self::CoveringOnly(_) => "covering-route-only",
            Self::OperatorPolicy { .. } | Self::Site(Conflict::OperatorRoute(_)) => "operator-policy",
            Self::OwnPrefix(_) => "own-prefix",
            Self::RoutedElsewhere(_) => "routed-elsewhere",
            Self::Site(_) => "policy-routing",
            Self::Unusable(_) => "unusable",
            Self::ForeignExit(_) => "foreign-exit",
            Self::UnprobedMember(_) => "unprobed-member",
            Self::MedCannotWin => "med-cannot-win",
            Self::TooLarge => "attributes-too-large",
            Self::NoExtendedNextHop => "no-extended-next-hop",
            Self::LinkLocalNextHop(_) => "link-local-next-hop",
            Self::TooManyInside => "too-many-more-specifics",
            Self::OverrideCap => "override-cap",
            Self::ChangeCap => "change-cap",
        }
    }

    /// Whether it concerns a whole session, whose own log line says so once for all destinations.
    pub fn is_sessions(self) -> bool {
        matches!(self, Self::NoSession | Self::Loading | Self::NoAddPath)
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoSession => write!(f, "no BGP session for this address family is established"),
            Self::Loading => write!(f, "the router is still sending its table"),
            Self::NoAddPath => {
                write!(f, "the router does not send every path; enable ADD-PATH as `routepilot router-config` shows")
            }
            Self::NoRoute => write!(f, "no route to the prefix"),
            Self::CoveringOnly(cover) => {
                write!(f, "only a covering route, {cover}; steer that prefix, or set bgp.more-specifics")
            }
            Self::OperatorPolicy { local_pref: u32::MAX } => {
                write!(f, "the operator's policy wins: a route of the operator's own covers the prefix")
            }
            Self::OperatorPolicy { local_pref } => {
                write!(
                    f,
                    "the operator's policy wins: a path has LOCAL_PREF {local_pref}, which bgp.local-pref cannot exceed"
                )
            }
            Self::ForeignExit(next_hop) => write!(f, "BGP prefers the path by {next_hop}, which is no link's gateway"),
            Self::UnprobedMember(next_hop) => write!(
                f,
                "BGP prefers member {next_hop}, which cannot be probed: its address is of the other family, or a target lies outside its route"
            ),
            Self::OwnPrefix(route) => write!(f, "{route} is a route of the site's own, not a provider's"),
            Self::RoutedElsewhere(Some(gateway)) => {
                write!(f, "the kernel sends its traffic by {gateway}, which is no link's gateway")
            }
            Self::RoutedElsewhere(None) => write!(f, "the kernel sends its traffic by something that is no link"),
            Self::Site(Conflict::OperatorRoute(route)) => {
                write!(f, "the operator's policy wins: the operator's own route to {route} covers the prefix")
            }
            Self::Site(Conflict::SourceRoute(route)) => {
                write!(f, "the kernel's route to {route} depends on the source address, and an override would not")
            }
            Self::Site(Conflict::PolicyRule { priority }) => {
                write!(f, "an override would lead traffic around the policy rule at priority {priority}")
            }
            Self::Site(Conflict::Unread) => {
                write!(f, "the kernel's rules and routes are too many or unreadable, so an override might bypass one")
            }
            Self::Unusable(mark) => write!(f, "{mark}"),
            Self::MedCannotWin => {
                write!(f, "MED cannot win: an earlier attribute decides, or another path's MED is not above bgp.med")
            }
            Self::TooLarge => write!(f, "a path's attributes leave no room for an override in a 4096-byte message"),
            Self::NoExtendedNextHop => write!(
                f,
                "a router has not agreed to IPv4 routes with an IPv6 next hop; see `routepilot router-config`"
            ),
            Self::LinkLocalNextHop(next_hop) => write!(
                f,
                "a path has only the link-local next hop {next_hop}, which an override cannot use; \
                 give its link a stand-in `next-hop` from 100::/64, then see `routepilot router-config`"
            ),
            Self::TooManyInside => write!(f, "too many routes lie inside the prefix; give classes to those instead"),
            Self::OverrideCap => write!(f, "the cap bgp.max-overrides is reached"),
            Self::ChangeCap => write!(f, "the cap bgp.max-change-rate is reached; the change waits its turn"),
        }
    }
}
