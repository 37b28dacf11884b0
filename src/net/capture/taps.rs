//! Which link a frame belongs to, and which way it goes.

use std::net::IpAddr;
use std::num::NonZeroU32;

use crate::base::units::LinkId;
use crate::config::MacAddress;

/// A place at which a link's traffic can be seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tap {
    pub link: LinkId,
    pub interface: NonZeroU32,
    pub way: Way,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Way {
    /// All that this host sends on the interface, unless another link claims it.
    Whole,
    /// The interface has other links too. This one's frames go to one of `gateways`, and where that
    /// does not settle it, come from one of `sources`.
    Shared { gateways: Vec<MacAddress>, sources: Vec<IpAddr> },
    /// Copies of another box's frames. What is given must match.
    Mirror { vlan: Option<u16>, gateway: Option<MacAddress>, router: Option<MacAddress> },
}

/// What is known of a frame that tells its link.
#[derive(Clone, Copy)]
pub struct Envelope {
    pub interface: u32,
    /// This host sent it.
    pub is_outgoing: bool,
    /// From and to. None on a link without such addresses.
    pub ends: Option<(MacAddress, MacAddress)>,
    pub vlan: Option<u16>,
    pub is_pppoe: bool,
    pub source: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Outbound(LinkId),
    /// A reply counts whichever link it came by.
    Inbound,
}

/// How well a tap's description fits a frame, worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    Interface,
    Source,
    Gateway,
    GatewayAndSource,
}

/// `None` for a frame of no link, and for one that fits two equally.
pub fn direction(taps: &[Tap], envelope: &Envelope) -> Option<Direction> {
    let mut best = None;
    let mut best_fit = None;
    for tap in taps.iter().filter(|tap| tap.interface.get() == envelope.interface) {
        let Some((fit, direction)) = tap.fit(envelope) else { continue };
        if Some(fit) > best_fit {
            best = Some(direction);
            best_fit = Some(fit);
        } else if Some(fit) == best_fit && best != Some(direction) {
            best = None;
        }
    }
    best
}

impl Tap {
    pub fn is_mirror(&self) -> bool {
        matches!(self.way, Way::Mirror { .. })
    }

    fn fit(&self, envelope: &Envelope) -> Option<(Fit, Direction)> {
        let outbound = Direction::Outbound(self.link);
        match &self.way {
            Way::Mirror { vlan, gateway, router } => {
                let (from, to) = envelope.ends.filter(|_| !envelope.is_outgoing)?;
                let passes = |near, far| {
                    router.is_none_or(|router| router == near)
                        && gateway.is_none_or(|gateway| gateway == far)
                        && (vlan.is_none() || *vlan == envelope.vlan)
                };
                if passes(from, to) {
                    Some((Fit::Gateway, outbound))
                } else {
                    passes(to, from).then_some((Fit::Interface, Direction::Inbound))
                }
            }
            _ if !envelope.is_outgoing => Some((Fit::Interface, Direction::Inbound)),
            // It comes from an interface on top of this one, which is another link or none.
            _ if envelope.vlan.is_some() || envelope.is_pppoe => None,
            Way::Whole => Some((Fit::Interface, outbound)),
            Way::Shared { gateways, sources } => {
                let has_source = sources.contains(&envelope.source);
                match envelope.ends {
                    Some((_, to)) if !gateways.contains(&to) => None,
                    Some(_) if has_source => Some((Fit::GatewayAndSource, outbound)),
                    Some(_) => Some((Fit::Gateway, outbound)),
                    None => has_source.then_some((Fit::Source, outbound)),
                }
            }
        }
    }
}
