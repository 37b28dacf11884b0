//! Tells an exchange's port from a provider's.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::draft::Link;
use super::providers::Peer;
use crate::base::units::{Family, PerFamily};
use crate::config::MAX_PEERING_LANS;
use crate::net::kernel::survey::inventory::Inventory;
use crate::tools::speaker::Neighbour;

/// Prefix lengths from the largest LAN that the file takes to one with room for a dozen members.
const LAN_LENGTHS: PerFamily<RangeInclusive<u8>> = PerFamily([16..=28, 32..=124]);
/// Two providers may share a switch. Three networks on one LAN seldom are providers.
const MANY_NETWORKS: usize = 3;
/// One next hop that is no neighbour may be a provider's virtual router. Two show a route server.
const MANY_OTHER_NEXT_HOPS: usize = 2;

/// The link for `peers`, who share an interface, if that is an exchange's port.
pub fn recognise(peers: &[Peer<'_>], inventory: &Inventory) -> Option<Link> {
    let is_large = |lan: &IpNet| LAN_LENGTHS[Family::of_prefix(*lan)].contains(&lan.prefix_len());
    let lans: BTreeSet<IpNet> = peers.iter().filter_map(|peer| peer.lan).filter(is_large).collect();
    let sign = lans.iter().find_map(|lan| {
        let members = peers.iter().filter(|peer| peer.lan == Some(*lan));
        let networks: BTreeSet<_> = members.clone().map(|peer| peer.neighbour.asn).collect();
        let others = other_next_hops(peers, inventory).filter(|hop| lan.contains(hop)).count();
        if networks.len() >= MANY_NETWORKS {
            Some(format!("{} networks have sessions on {lan}", networks.len()))
        } else if others >= MANY_OTHER_NEXT_HOPS {
            Some(format!("routes lead to {others} addresses on {lan} that have no session, as a route server's do"))
        } else {
            let is_named = members.clone().any(|peer| is_called_route_server(peer.neighbour));
            is_named.then(|| format!("a neighbour on {lan} is called a route server"))
        }
    })?;
    let members = peers.iter().filter(|peer| peer.lan.is_some_and(|lan| lans.contains(&lan)));
    Some(Link {
        origin: sign,
        interface: peers.first()?.hop.interface.clone(),
        families: PerFamily::from_fn(|family| members.clone().any(|peer| peer.carries(family))),
        exchange: lans.iter().copied().take(MAX_PEERING_LANS).collect(),
        ..Link::default()
    })
}

/// The gateways of the router's routes that are on the network of one of `peers`, but are none of them.
pub fn other_next_hops<'a>(peers: &'a [Peer<'_>], inventory: &'a Inventory) -> impl Iterator<Item = IpAddr> {
    let is_beside = |(interface, gateway): &&(String, IpAddr)| {
        peers.iter().any(|peer| peer.hop.interface == *interface && peer.lan.is_some_and(|lan| lan.contains(gateway)))
    };
    let gateways = inventory.router_gateways.iter().filter(is_beside).map(|(_, gateway)| *gateway);
    gateways.filter(|gateway| peers.iter().all(|peer| peer.hop.gateway != Some(*gateway)))
}

/// As in `rs1`, `ix_rs_v6` or "Route server 2".
fn is_called_route_server(neighbour: &Neighbour) -> bool {
    let text = format!("{} {}", neighbour.name, neighbour.description).to_lowercase();
    let words: Vec<&str> = text.split(|c: char| !c.is_alphabetic()).collect();
    words.contains(&"rs") || words.concat().contains("routeserver")
}
