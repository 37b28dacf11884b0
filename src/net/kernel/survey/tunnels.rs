//! The far ends of this host's tunnels, and the links that each must not be steered to.

use std::io;
use std::net::IpAddr;
use std::ops::ControlFlow;

use netlink_packet_generic::GenlMessage;
use netlink_packet_generic::ctrl::nlas::GenlCtrlAttrs;
use netlink_packet_generic::ctrl::{GenlCtrl, GenlCtrlCmd};
use netlink_packet_wireguard::{WireguardAttribute, WireguardCmd, WireguardMessage, WireguardPeerAttribute};
use rtnetlink::sys::protocols::NETLINK_GENERIC;

use super::client::Netlink;
use super::exits::Exits;
use super::interfaces::{Interface, Kind};
use crate::base::units::{LinkId, LinkSet};
use crate::config::Config;
use crate::engine::routes::site::{SiteRouting, Tunnel};

/// Far ends in all, and of one WireGuard link. Every assessment looks at each.
const LIMIT: usize = 1_024;

pub fn read(
    netlink: &mut Netlink,
    config: &Config,
    interfaces: &[Interface],
    exits: &Exits,
    into: &mut SiteRouting,
) -> io::Result<()> {
    let all_links: LinkSet = LinkId::all(config.links.len()).collect();
    for interface in interfaces {
        let own_links = exits.on(interface.index);
        let (mut far_ends, local) = match interface.kind {
            Kind::Tunnel { far_end, local } => (Vec::from_iter(far_end), local),
            Kind::Wireguard if !own_links.is_empty() => (wireguard_peers(interface).unwrap_or_default(), None),
            _ => (Vec::new(), None),
        };
        far_ends.extend(own_links.iter().flat_map(|link| &config.links[link.index()].tunnel_endpoints));
        if far_ends.is_empty() && interface.kind != Kind::Plain {
            into.opaque_tunnels = into.opaque_tunnels.iter().chain(own_links.iter()).collect();
        }
        // Packets that bear one link's address would be dropped by any other provider.
        let holder = interfaces.iter().find(|other| local.is_some_and(|local| other.addresses.contains(&local)));
        let bound_to = holder.map(|holder| exits.on(holder.index)).filter(|links| !links.is_empty());
        let barred = bound_to.map_or(own_links, |links| all_links.without(links));
        if barred.is_empty() {
            continue;
        }
        for far_end in far_ends.into_iter().take(LIMIT - into.tunnels.len()) {
            let route_length = netlink.look_up(far_end, local)?.map_or(0, |route| route.prefix.prefix_len());
            into.tunnels.push(Tunnel { far_end, route_length, barred });
        }
    }
    Ok(())
}

fn wireguard_peers(interface: &Interface) -> io::Result<Vec<IpAddr>> {
    let mut netlink = Netlink::new(NETLINK_GENERIC);
    let nlas = vec![GenlCtrlAttrs::FamilyName("wireguard".to_owned())];
    let mut question = GenlMessage::from_payload(GenlCtrl { cmd: GenlCtrlCmd::GetFamily, nlas });
    question.finalize();
    let family = netlink.get(question)?.payload.nlas.into_iter().find_map(|attribute| match attribute {
        GenlCtrlAttrs::FamilyId(number) => Some(number),
        _ => None,
    });
    let attributes = vec![WireguardAttribute::IfIndex(interface.index)];
    let mut question = GenlMessage::from_payload(WireguardMessage { cmd: WireguardCmd::GetDevice, attributes });
    question.set_resolved_family_id(family.ok_or(io::ErrorKind::NotFound)?);
    question.finalize();
    let mut far_ends = Vec::new();
    netlink.dump(question, |message| {
        for attribute in message.payload.attributes {
            let WireguardAttribute::Peers(peers) = attribute else { continue };
            for setting in peers.iter().flat_map(|peer| peer.iter()) {
                if let WireguardPeerAttribute::Endpoint(endpoint) = setting {
                    far_ends.push(endpoint.ip());
                }
            }
        }
        if far_ends.len() < LIMIT { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(far_ends)
}
