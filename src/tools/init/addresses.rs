//! Chooses among the box's own addresses: for the session with the router, and for probes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Context;

use super::draft::{Draft, Session};
use crate::base::units::Family;
use crate::net::kernel::survey::inventory::Inventory;
use crate::tools::speaker::{Software, Speaker};

/// How Docker, libvirt, LXC, Podman and Kubernetes name their interfaces.
const GUEST_INTERFACES: [&str; 11] =
    ["docker", "virbr", "vnet", "lxcbr", "lxdbr", "incusbr", "podman", "cni", "cali", "flannel", "kube-"];
/// Docker calls a network's bridge `br-` and this many hexadecimal digits. `br-lan` is no such bridge.
const DOCKER_ID_LENGTH: usize = 12;
/// A router will not have its own address as a neighbour, and this one is on every host.
const LOCAL_IPV4: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

pub fn is_for_guests(interface: &str) -> bool {
    let is_id = |id: &str| id.len() == DOCKER_ID_LENGTH && id.chars().all(|c| c.is_ascii_hexdigit());
    GUEST_INTERFACES.iter().any(|start| interface.starts_with(start))
        || interface.strip_prefix("br-").is_some_and(is_id)
}

fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_private() || address.is_link_local(),
        IpAddr::V6(address) => address.is_unique_local(),
    }
}

/// The box's addresses of a family, each with whether it is on a link. The site's own public ones come first.
fn own_addresses(draft: &Draft, inventory: &Inventory, family: Family) -> Vec<(IpAddr, bool)> {
    let mut found = Vec::new();
    for interface in inventory.interfaces.iter().filter(|interface| !is_for_guests(&interface.name)) {
        let is_on_link = draft.links.iter().any(|link| link.interface == interface.name);
        let addresses = interface.addresses.iter().filter(|(address, _)| Family::of(*address) == family);
        found.extend(addresses.map(|(address, _)| (*address, is_on_link)));
    }
    found.sort_by_key(|(address, is_on_link)| (*is_on_link, is_private(*address)));
    found
}

pub fn session(draft: &mut Draft, speaker: &Speaker, inventory: &Inventory) -> anyhow::Result<Session> {
    let software = speaker.software;
    let asn = speaker.asn.with_context(|| format!("{} does not tell its AS number", software.name()))?;
    // FRR shows the IPv6 next hop of an IPv4 route only on a session over IPv6.
    let wants_ipv6 = software == Software::Frr && draft.links.iter().any(|link| link.sends_ipv4_by_ipv6());
    let order = if wants_ipv6 { [Family::V6, Family::V4] } else { Family::BOTH };
    let found = order.into_iter().find_map(|family| own_addresses(draft, inventory, family).first().copied());
    let (router_address, _) = found.context("this box has no address at which to reach its router")?;
    if wants_ipv6 && router_address.is_ipv4() {
        draft.note("To steer IPv4 by an IPv6 next hop, FRR needs an IPv6 `bgp.router.address`. This box has none.");
    }
    let local_address = if router_address.is_ipv4() { LOCAL_IPV4.into() } else { Ipv6Addr::LOCALHOST.into() };

    // A network for documentation (RFC 5737), as the address next to the router's is often another router's.
    let mut identifiers = (1..u8::MAX).rev().map(|host| Ipv4Addr::new(198, 51, 100, host));
    let is_free = |id: &Ipv4Addr| Some(*id) != speaker.router_id && router_address != *id;
    let router_id = identifiers.find(is_free).context("found no free BGP identifier")?;
    let theirs = speaker.router_id.map(|id| format!(", such as {}'s {id}", software.name())).unwrap_or_default();
    draft.note(format!("`router-id` is made up. It must differ from every router's{theirs}."));
    Ok(Session { software, asn, router_id, router_address, local_address })
}

/// Gives a source to each link whose interface has no address that replies can reach.
pub fn add_sources(draft: &mut Draft, inventory: &Inventory) {
    for family in Family::BOTH {
        let own = own_addresses(draft, inventory, family);
        let mut notes = Vec::new();
        // An address that comes and goes with a lease has no place in the file.
        for link in draft.links.iter_mut().filter(|link| link.families[family] && !link.has_auto_gateway) {
            let addresses = inventory.interface(&link.interface).map_or(&[][..], |interface| &interface.addresses);
            let has_address = addresses.iter().any(|(address, _)| Family::of(*address) == family);
            // A peering LAN is not announced to the Internet.
            if has_address && link.exchange.is_empty() {
                continue;
            }
            let name = &link.name;
            match own.iter().find(|(address, is_on_link)| !is_on_link && !is_private(*address)) {
                Some((source, _)) => {
                    link.sources.push(*source);
                    notes.push(format!("Link {name} probes from {source}, taken for an address that you announce."));
                }
                None => notes.push(format!("Give link {name} an {family} `source` that the Internet can reach.")),
            }
        }
        for note in notes {
            draft.note(note);
        }
    }
}
