//! Links from a router's eBGP neighbours: one for each AS on each interface, or one for a whole exchange.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

use super::draft::{Draft, Link};
use super::{Facts, addresses, exchange};
use crate::base::input::text::excerpt;
use crate::base::units::{Family, PerFamily, is_link_local};
use crate::config::{MAX_NEXT_HOPS, STAND_INS};
use crate::net::kernel::survey::inventory::{FirstHop, Inventory};
use crate::tools::speaker::{Neighbour, Speaker};

/// The first link's stand-in is 100::a. BIRD's set-up uses 100::1 for the router's own routes.
const FIRST_STAND_IN: u128 = 0xa;

/// An eBGP neighbour, and the way to it.
pub struct Peer<'a> {
    pub neighbour: &'a Neighbour,
    pub address: IpAddr,
    pub hop: FirstHop,
    /// The interface's network that holds it.
    pub lan: Option<IpNet>,
}

impl Peer<'_> {
    fn is_direct(&self) -> bool {
        self.hop.gateway == Some(self.address)
    }

    pub fn carries(&self, family: Family) -> bool {
        let is_own_family = family == Family::of(self.address);
        let is_extended = family == Family::V4 && self.neighbour.has_extended_next_hop;
        self.neighbour.channels[family].is_some() && (is_own_family || is_extended)
    }
}

pub fn add_links(draft: &mut Draft, speaker: &Speaker, facts: &Facts<'_>) {
    let mut by_interface: BTreeMap<String, Vec<Peer<'_>>> = BTreeMap::new();
    for neighbour in speaker.neighbours.iter().filter(|neighbour| !neighbour.is_internal) {
        let name = describe(neighbour);
        match locate(neighbour, facts) {
            None => draft.note(format!("Left out, as its address or the way to it is not known: {name}")),
            Some(peer) if addresses::is_for_guests(&peer.hop.interface) => {
                draft.note(format!("Left out, as it is a container or virtual machine: {name}"));
            }
            Some(peer) if !Family::BOTH.into_iter().any(|family| peer.carries(family)) => {
                draft.note(format!("Left out, as the next hop of its unicast routes is not known: {name}"));
            }
            Some(peer) => by_interface.entry(peer.hop.interface.clone()).or_default().push(peer),
        }
    }
    for mut peers in by_interface.into_values() {
        peers.sort_by_key(|peer| (!peer.is_direct(), !peer.neighbour.is_established));
        match exchange::recognise(&peers, facts.inventory) {
            Some(link) => {
                draft.note(format!("{} is taken for an Internet exchange.", excerpt(&link.interface)));
                draft.add(link);
            }
            None => add_providers(draft, &peers, facts.inventory),
        }
    }
    if !draft.links.is_empty() {
        draft.note("Each eBGP neighbour is taken for a provider or a peer. Delete the links of your customers.");
    }
}

fn locate<'a>(neighbour: &'a Neighbour, facts: &Facts<'_>) -> Option<Peer<'a>> {
    let address = neighbour.address?;
    let direct = |interface: &str| FirstHop { interface: interface.to_owned(), gateway: Some(address) };
    if is_link_local(address) {
        return Some(Peer { neighbour, address, hop: direct(neighbour.interface.as_deref()?), lan: None });
    }
    let interfaces = facts.inventory.interfaces.iter();
    let networks = interfaces.flat_map(|interface| interface.addresses.iter().map(move |entry| (interface, entry)));
    if networks.clone().any(|(_, (own, _))| *own == address) {
        return None;
    }
    // By address rather than by route, so that a link without carrier is found too.
    let attached = networks.filter(|(_, (_, network))| network.contains(&address));
    let nearest = attached.max_by_key(|(interface, (_, network))| {
        (neighbour.interface.as_ref() == Some(&interface.name), network.prefix_len())
    });
    Some(match nearest {
        Some((interface, (_, lan))) => Peer { neighbour, address, hop: direct(&interface.name), lan: Some(*lan) },
        None => Peer { neighbour, address, hop: (facts.first_hop)(address)?, lan: None },
    })
}

/// `peers` share an interface, and the direct ones come first.
fn add_providers(draft: &mut Draft, peers: &[Peer<'_>], inventory: &Inventory) {
    let mut providers: Vec<Vec<&Peer<'_>>> = Vec::new();
    for peer in peers {
        match providers.iter_mut().find(|sessions| sessions[0].neighbour.asn == peer.neighbour.asn) {
            Some(sessions) => sessions.push(peer),
            None => providers.push(vec![peer]),
        }
    }
    for sessions in &providers {
        let stand_in = Ipv6Addr::from_bits(STAND_INS.addr().to_bits() + FIRST_STAND_IN + draft.links.len() as u128);
        let mut link = provider_link(sessions, stand_in.into());
        if providers.len() == 1 {
            link.next_hops.extend(exchange::other_next_hops(peers, inventory));
        }
        link.next_hops.truncate(MAX_NEXT_HOPS);
        if link.next_hops == link.gateways {
            link.next_hops.clear();
        }
        for peer in sessions {
            let name = describe(peer.neighbour);
            if !peer.is_direct() {
                draft.note(format!("Its address is taken for the next hop of a multihop neighbour's paths: {name}"));
            }
            if is_link_local(peer.address) {
                draft.note(format!("{stand_in} stands in for the link-local next hop of {name}"));
            }
            if !peer.neighbour.is_established {
                draft.note(format!("The session is down: {name}"));
            }
        }
        draft.add(link);
    }
}

fn provider_link(sessions: &[&Peer<'_>], stand_in: IpAddr) -> Link {
    let first = sessions[0];
    let mut link = Link {
        origin: describe(first.neighbour),
        interface: first.hop.interface.clone(),
        families: PerFamily::from_fn(|family| sessions.iter().any(|peer| peer.carries(family))),
        ..Link::default()
    };
    for family in Family::BOTH {
        let of_family = sessions.iter().filter(|peer| Family::of(peer.address) == family);
        link.gateways
            .extend(of_family.clone().filter_map(|peer| peer.hop.gateway).find(|hop| Family::of(*hop) == family));
        for peer in of_family {
            let next_hop = if is_link_local(peer.address) { stand_in } else { peer.address };
            if !link.next_hops.contains(&next_hop) {
                link.next_hops.push(next_hop);
            }
        }
    }
    link
}

/// As the router calls it. All of it is the operator's own text.
fn describe(neighbour: &Neighbour) -> String {
    let mut text = format!("neighbour {}", neighbour.name);
    if let Some(asn) = neighbour.asn {
        text += &format!(" of AS {asn}");
    }
    if !neighbour.description.is_empty() {
        text += &format!(" ({})", neighbour.description);
    }
    excerpt(&text)
}
