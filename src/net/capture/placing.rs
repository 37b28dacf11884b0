//! Where on this host each link's traffic can be seen at the moment.

use std::fmt;
use std::net::IpAddr;
use std::num::NonZeroU32;

use super::{Tap, Way};
use crate::base::units::LinkId;
use crate::config::{Config, Link, Mirror};
use crate::net::kernel::inspect::Neighbour;

/// Why a link's traffic, or a part of it, is not seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Unseen {
    NoInterface(String),
    UnknownGateway(String),
}

impl fmt::Display for Unseen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoInterface(name) => write!(f, "there is no interface {name}"),
            Self::UnknownGateway(name) => write!(f, "it shares {name}, and its gateway's MAC address is not known"),
        }
    }
}

fn mirrors_of<'a>(config: &'a Config, link: &'a Link) -> impl Iterator<Item = &'a Mirror> {
    config.passive.iter().flat_map(|passive| &passive.mirrors).filter(|mirror| mirror.link == link.name)
}

/// An exchange takes whatever no other link on its interface does.
fn is_told_by_gateway(config: &Config, link: &Link) -> bool {
    let is_shared = config.live_links().filter(|(_, other)| other.interface == link.interface).count() > 1;
    is_shared && !link.is_exchange() && mirrors_of(config, link).next().is_none()
}

pub fn needs_neighbours(config: &Config) -> bool {
    config.live_links().any(|(_, link)| is_told_by_gateway(config, link))
}

/// `gateways` are by link, and add to those that are configured.
pub fn find_taps(
    config: &Config,
    gateways: &[Vec<IpAddr>],
    neighbours: &[Neighbour],
) -> (Vec<Tap>, Vec<(LinkId, Unseen)>) {
    let mut taps = Vec::new();
    let mut unseen = Vec::new();
    for (id, link) in config.live_links() {
        let mut found: Vec<_> = mirrors_of(config, link).map(on_mirror).collect();
        if found.is_empty() {
            let gateways = gateways.get(id.index()).map(Vec::as_slice).unwrap_or_default();
            found.push(on_own_interface(config, link, gateways, neighbours));
        }
        for place in found {
            match place {
                Ok((interface, way)) => taps.push(Tap { link: id, interface, way }),
                Err(cause) => unseen.push((id, cause)),
            }
        }
    }
    (taps, unseen)
}

fn on_mirror(mirror: &Mirror) -> Result<(NonZeroU32, Way), Unseen> {
    let way = Way::Mirror { vlan: mirror.vlan, gateway: mirror.gateway_mac, router: mirror.router_mac };
    Ok((index_of(&mirror.interface)?, way))
}

fn on_own_interface(
    config: &Config,
    link: &Link,
    gateways: &[IpAddr],
    neighbours: &[Neighbour],
) -> Result<(NonZeroU32, Way), Unseen> {
    let interface = index_of(&link.interface)?;
    if !is_told_by_gateway(config, link) {
        return Ok((interface, Way::Whole));
    }
    let leads_by = |address| [gateways, &link.gateways, &link.next_hops].iter().any(|hops| hops.contains(address));
    let own =
        neighbours.iter().filter(|neighbour| neighbour.interface == interface.get() && leads_by(&neighbour.address));
    let mut gateways: Vec<_> = own.map(|neighbour| neighbour.mac).collect();
    gateways.sort_unstable();
    gateways.dedup();
    if gateways.is_empty() && link.sources.is_empty() {
        return Err(Unseen::UnknownGateway(link.interface.clone()));
    }
    Ok((interface, Way::Shared { gateways, sources: link.sources.clone() }))
}

fn index_of(name: &str) -> Result<NonZeroU32, Unseen> {
    let index = nix::net::if_::if_nametoindex(name).ok().and_then(NonZeroU32::new);
    index.ok_or_else(|| Unseen::NoInterface(name.to_owned()))
}
