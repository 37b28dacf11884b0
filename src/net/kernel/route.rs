//! A route as the kernel describes it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RoutePreference, RouteScope, RouteType, RouteVia,
};
use rtnetlink::{Error, Handle};

use super::netlink::as_io;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub interface: u32,
    pub gateway: Option<IpAddr>,
}

impl Hop {
    /// Adds `route`, leading here. Without a gateway, the far end of the interface takes everything.
    pub async fn add(self, netlink: &Handle, mut route: RouteMessage) -> Result<(), Error> {
        route.attributes.push(RouteAttribute::Oif(self.interface));
        match self.gateway {
            Some(IpAddr::V6(gateway)) if route.header.address_family == AddressFamily::Inet => {
                route.attributes.push(RouteAttribute::Via(RouteVia::Inet6(gateway)))
            }
            Some(gateway) => route.attributes.push(RouteAttribute::Gateway(gateway.into())),
            None => route.header.scope = RouteScope::Link,
        }
        match netlink.route().add(route.clone()).execute().await {
            Err(error) if self.gateway.is_some() && means_outside_subnet(&error) => {
                route.header.flags.insert(RouteFlags::Onlink);
                netlink.route().add(route).execute().await
            }
            outcome => outcome,
        }
    }
}

fn means_outside_subnet(error: &Error) -> bool {
    matches!(as_io(error).raw_os_error(), Some(libc::ENETUNREACH | libc::EHOSTUNREACH))
}

#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub prefix: IpNet,
    pub kind: RouteType,
    pub protocol: u8,
    pub table: u32,
    pub metric: u32,
    /// What an IPv6 router advertised, from -1 for low to 1 for high (RFC 4191).
    pub preference: i8,
    /// The address that this host's own packets take.
    pub source: Option<IpAddr>,
    /// The next-hop object that it uses.
    pub object: Option<u32>,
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
        let mut table = header.table.into();
        let mut metric = 0;
        let mut preference = 0;
        let mut source = None;
        let mut object = None;
        let mut hops = Vec::new();
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Destination(destination) => network = address(destination)?,
                RouteAttribute::Table(number) => table = *number,
                RouteAttribute::Preference(RoutePreference::High) => preference = 1,
                RouteAttribute::Preference(RoutePreference::Low) => preference = -1,
                RouteAttribute::PrefSource(preferred) => source = address(preferred),
                RouteAttribute::NhId(id) => object = Some(*id),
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
            table,
            metric,
            preference,
            source,
            object,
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
        RouteAttribute::Via(RouteVia::Inet6(gateway)) => Some((*gateway).into()),
        _ => None,
    });
    Hop { interface, gateway }
}
