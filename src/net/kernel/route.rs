//! A route as the kernel describes it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteScope, RouteType};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub interface: u32,
    pub gateway: Option<IpAddr>,
}

impl Hop {
    /// Makes `route` lead here. Without a gateway, the far end of the interface takes everything.
    pub fn direct(self, route: &mut RouteMessage) {
        route.attributes.push(RouteAttribute::Oif(self.interface));
        match self.gateway {
            Some(gateway) => route.attributes.push(RouteAttribute::Gateway(gateway.into())),
            None => route.header.scope = RouteScope::Link,
        }
    }
}

#[derive(Debug)]
pub struct Route {
    pub prefix: IpNet,
    pub kind: RouteType,
    pub protocol: u8,
    pub metric: u32,
    /// It applies only to some source addresses, or to one type of service.
    pub is_selective: bool,
    pub hops: Vec<Hop>,
}

impl Route {
    pub fn read(message: &RouteMessage) -> Option<Self> {
        let header = &message.header;
        let mut network = match header.address_family {
            AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
            AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => return None,
        };
        let mut metric = 0;
        let mut hops = Vec::new();
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Destination(destination) => network = address(destination)?,
                RouteAttribute::Priority(value) => metric = *value,
                RouteAttribute::Oif(index) => hops.push(hop(*index, &message.attributes)),
                RouteAttribute::MultiPath(all) => {
                    hops.extend(all.iter().map(|h| hop(h.interface_index, &h.attributes)))
                }
                _ => {}
            }
        }
        Some(Self {
            prefix: IpNet::new(network, header.destination_prefix_length).ok()?,
            kind: header.kind,
            protocol: header.protocol.into(),
            metric,
            is_selective: header.source_prefix_length > 0 || header.tos != 0,
            hops,
        })
    }
}

fn address(address: &RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(address) => Some((*address).into()),
        RouteAddress::Inet6(address) => Some((*address).into()),
        _ => None,
    }
}

fn hop(interface: u32, attributes: &[RouteAttribute]) -> Hop {
    let gateway = attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(gateway) => address(gateway),
        _ => None,
    });
    Hop { interface, gateway }
}
