//! Paths that exist but must not be steered to (safety rule 13).

use std::fmt;
use std::net::IpAddr;

use crate::config::{Bgp, Community};
use crate::engine::routes::Attributes;

/// RFC 8326.
const GRACEFUL_SHUTDOWN: Community = Community::Standard(65_535, 0);
/// RFC 9494.
const LLGR_STALE: Community = Community::Standard(65_535, 6);
/// RFC 7999.
const BLACKHOLE: Community = Community::Standard(65_535, 666);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unusable {
    GracefulShutdown,
    Blackhole,
    LlgrStale,
    RpkiInvalid,
    LowLocalPref(u32),
    /// One of `bgp.unusable-communities`.
    Community(Community),
    /// An override would take this far end of a tunnel with it (safety rule 12).
    TunnelEndpoint(IpAddr),
}

impl Unusable {
    /// The first mark that the path carries. BLACKHOLE comes first, as it alone asks for traffic to be dropped.
    pub fn mark_on(path: &Attributes, bgp: &Bgp) -> Option<Self> {
        let well_known =
            [(BLACKHOLE, Self::Blackhole), (GRACEFUL_SHUTDOWN, Self::GracefulShutdown), (LLGR_STALE, Self::LlgrStale)];
        let listed = bgp.unusable_communities.iter().map(|community| (*community, Self::Community(*community)));
        if let Some((_, mark)) = well_known.into_iter().chain(listed).find(|(community, _)| carries(path, *community)) {
            return Some(mark);
        }
        if path.is_rpki_invalid() {
            return Some(Self::RpkiInvalid);
        }
        (path.local_pref < bgp.min_local_pref).then_some(Self::LowLocalPref(path.local_pref))
    }

    /// The stable word for JSON and logs.
    pub fn code(self) -> &'static str {
        match self {
            Self::GracefulShutdown => "graceful-shutdown",
            Self::Blackhole => "blackhole",
            Self::LlgrStale => "llgr-stale",
            Self::RpkiInvalid => "rpki-invalid",
            Self::LowLocalPref(_) => "low-local-pref",
            Self::Community(_) => "community",
            Self::TunnelEndpoint(_) => "tunnel-endpoint",
        }
    }
}

fn carries(path: &Attributes, community: Community) -> bool {
    match community {
        Community::Standard(asn, value) => path.has_community(asn, value),
        Community::Large(parts) => path.has_large_community(parts),
    }
}

impl fmt::Display for Unusable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::GracefulShutdown => write!(f, "the path carries GRACEFUL_SHUTDOWN"),
            Self::Blackhole => write!(f, "the path carries BLACKHOLE"),
            Self::LlgrStale => write!(f, "the path carries LLGR_STALE"),
            Self::RpkiInvalid => write!(f, "the path is RPKI-invalid"),
            Self::LowLocalPref(value) => write!(f, "the path's LOCAL_PREF of {value} is below bgp.min-local-pref"),
            Self::Community(community) => write!(f, "the path carries {community}, one of bgp.unusable-communities"),
            Self::TunnelEndpoint(address) => {
                write!(f, "the prefix holds {address}, the far end of a tunnel; give that address a host route")
            }
        }
    }
}
