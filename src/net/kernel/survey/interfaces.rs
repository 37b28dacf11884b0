//! This host's interfaces, with their addresses and, for tunnels, their far ends.

use std::io;
use std::net::IpAddr;
use std::ops::ControlFlow;

use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::address::AddressMessage;
use netlink_packet_route::link::{
    InfoData, InfoGeneve, InfoGre, InfoGre6, InfoIpTunnel, InfoKind, InfoVti, InfoVxlan, LinkAttribute, LinkFlags,
    LinkInfo, LinkMessage,
};

use super::client::Netlink;
use crate::net::kernel::interface::Address;

/// Interfaces, and addresses, that are read. A host with more has them from containers.
const LIMIT: usize = 16_384;

#[derive(Debug, Default)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    pub is_up: bool,
    pub addresses: Vec<IpAddr>,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Kind {
    #[default]
    Plain,
    /// `local` is set where its packets leave from a fixed address.
    Tunnel {
        far_end: Option<IpAddr>,
        local: Option<IpAddr>,
    },
    Wireguard,
}

pub fn list(netlink: &mut Netlink) -> io::Result<Vec<Interface>> {
    let within_limit = |count| if count < LIMIT { ControlFlow::Continue(()) } else { ControlFlow::Break(()) };
    let mut interfaces = Vec::new();
    netlink.dump(RouteNetlinkMessage::GetLink(LinkMessage::default()), |message| {
        if let RouteNetlinkMessage::NewLink(link) = message {
            interfaces.push(read(link));
        }
        within_limit(interfaces.len())
    })?;
    interfaces.sort_by_key(|interface| interface.index);
    let mut count = 0;
    netlink.dump(RouteNetlinkMessage::GetAddress(AddressMessage::default()), |message| {
        if let RouteNetlinkMessage::NewAddress(message) = message
            && let Some(usable) = Address::read(&message)
            && let Ok(place) = interfaces.binary_search_by_key(&message.header.index, |interface| interface.index)
        {
            interfaces[place].addresses.push(usable.local);
            count += 1;
        }
        within_limit(count)
    })?;
    Ok(interfaces)
}

pub fn read(message: LinkMessage) -> Interface {
    let is_up = message.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp);
    let mut interface = Interface { index: message.header.index, is_up, ..Interface::default() };
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => interface.name = name,
            LinkAttribute::LinkInfo(info) => interface.kind = info.iter().rev().find_map(kind).unwrap_or_default(),
            _ => {}
        }
    }
    interface
}

fn kind(info: &LinkInfo) -> Option<Kind> {
    // The first address among a tunnel's settings that is of one of these variants and names a host.
    macro_rules! address {
        ($settings:expr, $($variant:path),+) => {
            $settings.iter().filter_map(|setting| match setting {
                $($variant(address) => Some(IpAddr::from(*address)),)+
                _ => None,
            })
            .find(|address| !address.is_unspecified() && !address.is_multicast())
        };
    }
    let (far_end, local) = match info {
        LinkInfo::Kind(InfoKind::Wireguard) => return Some(Kind::Wireguard),
        LinkInfo::Kind(InfoKind::Tun | InfoKind::Xfrm) => (None, None),
        LinkInfo::Data(InfoData::Vxlan(all)) => {
            (address!(all, InfoVxlan::Group, InfoVxlan::Group6), address!(all, InfoVxlan::Local, InfoVxlan::Local6))
        }
        LinkInfo::Data(InfoData::Geneve(all)) => (address!(all, InfoGeneve::Remote, InfoGeneve::Remote6), None),
        LinkInfo::Data(InfoData::GreTun(all) | InfoData::GreTap(all)) => {
            (address!(all, InfoGre::Remote), address!(all, InfoGre::Local))
        }
        LinkInfo::Data(InfoData::GreTun6(all) | InfoData::GreTap6(all)) => {
            (address!(all, InfoGre6::Remote), address!(all, InfoGre6::Local))
        }
        LinkInfo::Data(InfoData::IpTunnel(all)) => {
            (address!(all, InfoIpTunnel::Remote), address!(all, InfoIpTunnel::Local))
        }
        LinkInfo::Data(InfoData::Vti(all)) => (address!(all, InfoVti::Remote), address!(all, InfoVti::Local)),
        _ => return None,
    };
    Some(Kind::Tunnel { far_end, local })
}
