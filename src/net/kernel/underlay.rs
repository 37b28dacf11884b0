//! The far ends of the tunnels that an interface rests on.
//!
//! The outer packets of VXLAN and Geneve inherit the mark of the packet inside. A link's probe table
//! must not lead them back into that link.

use std::net::IpAddr;

use futures_util::TryStreamExt;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkInfo, LinkMessage};
use netlink_packet_route::neighbour::{NeighbourAddress, NeighbourAttribute};
use rtnetlink::{Error, Handle};

use super::netlink::tolerate;
use super::next_hop_objects::address;
use super::survey::interfaces::{self, Kind};

/// Of one link. Each is a route in a probe table.
const MAX_FAR_ENDS: usize = 64;
/// Interfaces looked at below one link: a VLAN, its bridge and that bridge's ports, say.
const MAX_INTERFACES: usize = 64;

pub async fn far_ends(netlink: &Handle, interface: &LinkMessage) -> Result<Vec<IpAddr>, Error> {
    let mut found = Vec::new();
    let mut waiting = vec![interface.clone()];
    for _ in 0..MAX_INTERFACES {
        let Some(message) = waiting.pop() else { break };
        let index = message.header.index;
        match kind_of(&message) {
            Some(InfoKind::Bridge) => waiting.extend(ports(netlink, index).await?),
            Some(InfoKind::Vlan | InfoKind::MacVlan | InfoKind::IpVlan) => {
                waiting.extend(parent(netlink, &message).await?)
            }
            // A VXLAN keeps all its far ends there, the one that it was created with among them.
            Some(InfoKind::Vxlan) => found.extend(forwarding_entries(netlink, index).await?),
            _ => {}
        }
        if let Kind::Tunnel { far_end, .. } = interfaces::read(message).kind {
            found.extend(far_end);
        }
    }
    found.sort_unstable();
    found.dedup();
    found.truncate(MAX_FAR_ENDS);
    Ok(found)
}

fn kind_of(message: &LinkMessage) -> Option<&InfoKind> {
    details(message).find_map(|detail| match detail {
        LinkInfo::Kind(kind) => Some(kind),
        _ => None,
    })
}

pub fn details(message: &LinkMessage) -> impl Iterator<Item = &LinkInfo> {
    message.attributes.iter().flat_map(|attribute| match attribute {
        LinkAttribute::LinkInfo(details) => details.as_slice(),
        _ => &[],
    })
}

async fn ports(netlink: &Handle, bridge: u32) -> Result<Vec<LinkMessage>, Error> {
    let mut request = netlink.link().get();
    request.message_mut().attributes.push(LinkAttribute::Controller(bridge));
    request.execute().try_collect().await
}

/// None if it is in another namespace, where marks do not follow.
async fn parent(netlink: &Handle, child: &LinkMessage) -> Result<Option<LinkMessage>, Error> {
    let mut parent = None;
    for attribute in &child.attributes {
        match attribute {
            LinkAttribute::Link(index) => parent = Some(*index),
            LinkAttribute::LinkNetNsId(_) => return Ok(None),
            _ => {}
        }
    }
    let Some(index) = parent else { return Ok(None) };
    let found = netlink.link().get().match_index(index).execute().try_next().await;
    found.or_else(|error| tolerate(Err(error), &[libc::ENODEV]).map(|()| None))
}

async fn forwarding_entries(netlink: &Handle, vxlan: u32) -> Result<Vec<IpAddr>, Error> {
    let mut request = netlink.neighbours().get().set_address_family(AddressFamily::Bridge);
    request.message_mut().header.ifindex = vxlan;
    let mut dump = std::pin::pin!(request.execute());
    let mut found = Vec::new();
    let reading = async {
        while let Some(entry) = dump.try_next().await? {
            let far_end = entry.attributes.iter().find_map(destination);
            if let Some(far_end) = far_end.filter(|far_end| found.len() < MAX_FAR_ENDS && !found.contains(far_end)) {
                found.push(far_end);
            }
        }
        Ok(())
    };
    tolerate(reading.await, &[libc::ENODEV])?;
    Ok(found)
}

fn destination(attribute: &NeighbourAttribute) -> Option<IpAddr> {
    match attribute {
        NeighbourAttribute::Destination(NeighbourAddress::Inet(host)) => Some((*host).into()),
        NeighbourAttribute::Destination(NeighbourAddress::Inet6(host)) => Some((*host).into()),
        NeighbourAttribute::Destination(NeighbourAddress::Other(bytes)) => address(bytes),
        _ => None,
    }
}
