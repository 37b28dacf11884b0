//! Why a move was undone, or not made.

use std::fmt;
use std::net::IpAddr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The kernel still forwards by another link.
    Outranked,
    /// The kernel forwards by something that is no link.
    Diverted,
    /// The kernel discards the traffic.
    Discarded,
    /// BMP shows that the router's import policy lowered our LOCAL_PREF to this.
    Rewritten { local_pref: u32 },
    /// Ordinary traffic from this address is lost. `None` is the address that the kernel picks.
    NoAnswer { source: Option<IpAddr> },
    /// The link is a tunnel, and died as soon as it carried the prefix.
    TunnelLoop,
    /// The path drops full-size packets without a word. That may show before the move is made.
    MtuBlackHole { was_moved: bool },
}

impl Failure {
    pub const CODES: [&str; 4] = ["not-installed", "no-answer", "tunnel-loop", "mtu-black-hole"];

    /// The stable word for JSON, logs and metrics.
    pub fn code(self) -> &'static str {
        let [not_installed, no_answer, tunnel_loop, mtu_black_hole] = Self::CODES;
        match self {
            Self::Outranked | Self::Diverted | Self::Discarded | Self::Rewritten { .. } => not_installed,
            Self::NoAnswer { .. } => no_answer,
            Self::TunnelLoop => tunnel_loop,
            Self::MtuBlackHole { .. } => mtu_black_hole,
        }
    }

    pub fn is_not_installed(self) -> bool {
        !matches!(self, Self::NoAnswer { .. } | Self::TunnelLoop | Self::MtuBlackHole { .. })
    }

    pub fn is_of_size(self) -> bool {
        matches!(self, Self::MtuBlackHole { .. })
    }

    /// Whether the traffic had been moved when this was found.
    pub fn was_moved(self) -> bool {
        self != Self::MtuBlackHole { was_moved: false }
    }

    /// What became of the move.
    pub fn outcome(self) -> &'static str {
        if self.was_moved() { "undone" } else { "refused" }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_not_installed() {
            write!(f, "the override is not installed: ")?;
        }
        match self {
            Self::Outranked => write!(
                f,
                "the kernel forwards by another link; look for a rule, an FRR weight or a BIRD preference that \
                 comes first, an import policy that changes LOCAL_PREF, or a next hop that does not resolve"
            ),
            Self::Diverted => write!(
                f,
                "the kernel forwards by something that is no link; look for a rule or a route that comes first, \
                 such as a static route with a distance below iBGP's 200"
            ),
            Self::Discarded => {
                write!(f, "the kernel has no usable route; check that the link's next hop can be resolved")
            }
            Self::Rewritten { local_pref } => {
                write!(f, "the router's import policy turns its LOCAL_PREF into {local_pref}")
            }
            Self::NoAnswer { source } => {
                let source = source.map_or_else(|| "this host".to_owned(), |source| source.to_string());
                write!(
                    f,
                    "the destination stopped answering ordinary traffic from {source}, though it answers the \
                     link's own probes; check the router's route, NAT, rp_filter and the provider's source filter"
                )
            }
            Self::TunnelLoop => write!(
                f,
                "the tunnel died as soon as it carried the prefix, so its far end may lie inside it; \
                 set the link's tunnel-endpoint"
            ),
            Self::MtuBlackHole { .. } => write!(
                f,
                "the path carries small packets but silently drops full-size ones, which another link carries; \
                 check the MTU of the link's interface, and that ICMP \"too big\" gets through"
            ),
        }
    }
}
