//! What a link's probes need in order to go by way of a neighbour other than the gateway.

use std::net::IpAddr;

use ipnet::IpNet;

use super::interface::Interface;
use crate::base::units::{Family, is_link_local};
use crate::config::{Config, Link};
use crate::net::sys;

/// Addresses that the Internet does not route back to: private, shared and unique local ones.
const UNROUTED: [&str; 5] = ["10.0.0.0/8", "100.64.0.0/10", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"];

/// What the link's table reaches directly: an exchange's LAN, or those next hops that are on the link.
pub fn neighbours(link: &Link, interface: &Interface, family: Family) -> Vec<IpNet> {
    let is_other_neighbour = |hop: &&IpAddr| !link.gateways.contains(hop) && interface.is_attached_to(**hop);
    let next_hops = link.next_hops.iter().filter(is_other_neighbour).map(|hop| IpNet::from(*hop));
    let all = link.exchange.iter().copied().chain(next_hops);
    all.filter(|network| Family::of_prefix(*network) == family).collect()
}

/// Where a link's probes come from, unless that is left to its interface.
pub fn chosen_source(config: &Config, link: &Link, family: Family) -> Option<IpAddr> {
    let configured = family.pick(&link.sources).or(family.pick(&config.probe.source));
    if configured.is_none() && link.is_exchange() { site_address(config, family) } else { configured }
}

/// A public address of this host that is on no link. A peering LAN is not announced, so replies to
/// the address that we have there would not come back.
fn site_address(config: &Config, family: Family) -> Option<IpAddr> {
    let unrouted: Vec<IpNet> = UNROUTED.iter().filter_map(|network| network.parse().ok()).collect();
    let inside = nix::ifaddrs::getifaddrs()
        .ok()?
        .filter(|found| config.links.iter().all(|link| link.interface != found.interface_name));
    let mut addresses = inside.filter_map(|found| sys::host(&found.address?));
    addresses.find(|address| {
        let is_public = !address.is_loopback()
            && !is_link_local(*address)
            && !unrouted.iter().any(|network| network.contains(address));
        Family::of(*address) == family && is_public
    })
}
