//! What this host is attached to, before there is a configuration that names its links. Needs no privileges.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::ops::ControlFlow;

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::address::{AddressHeaderFlags, AddressMessage, AddressScope};
use netlink_packet_route::route::{RouteHeader, RouteMessage, RouteType};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::ROUTER_PROTOCOLS;
use super::client::Netlink;
use super::interfaces::{self, Kind};
use crate::base::units::Family;
use crate::config::Kernel;
use crate::net::kernel::interface;
use crate::net::kernel::netlink::blank_route;
use crate::net::kernel::route::Route;

/// Of addresses, default routes and gateways, each. A host with more has them from containers.
const LIMIT: usize = 16_384;

#[derive(Debug, Default)]
pub struct Inventory {
    pub interfaces: Vec<Attachment>,
    /// In every table, lowest metric first. A router's and routepilot's own are left out.
    pub default_routes: Vec<DefaultRoute>,
    /// The gateways of the routes that a BGP router has installed, with their interfaces' names.
    pub router_gateways: BTreeSet<(String, IpAddr)>,
}

#[derive(Debug, Default)]
pub struct Attachment {
    pub name: String,
    pub is_tunnel: bool,
    /// Each address that packets can be sent from, with its network or its far end.
    pub addresses: Vec<(IpAddr, IpNet)>,
    pub index: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct FirstHop {
    pub interface: String,
    pub gateway: Option<IpAddr>,
}

#[derive(Clone, Debug)]
pub struct DefaultRoute {
    pub family: Family,
    pub hop: FirstHop,
    pub metric: u32,
    pub is_in_main_table: bool,
}

impl Inventory {
    pub fn read() -> io::Result<Self> {
        let mut netlink = Netlink::new(NETLINK_ROUTE);
        let mut inventory = Self::default();
        for interface in interfaces::list(&mut netlink)? {
            let is_tunnel = interface.kind != Kind::Plain;
            let attachment =
                Attachment { name: interface.name, is_tunnel, addresses: Vec::new(), index: interface.index };
            inventory.interfaces.push(attachment);
        }
        inventory.read_addresses(&mut netlink)?;
        for family in Family::BOTH {
            netlink.dump(RouteNetlinkMessage::GetRoute(blank_route(family)), |message| {
                if let RouteNetlinkMessage::NewRoute(route) = message {
                    inventory.add_route(&route);
                }
                ControlFlow::Continue(())
            })?;
        }
        inventory.default_routes.sort_by_key(|route| route.metric);
        Ok(inventory)
    }

    /// How a packet to `address` leaves. `None` if it stays on this host, or has no route.
    pub fn first_hop(&self, address: IpAddr) -> Option<FirstHop> {
        let route = Netlink::new(NETLINK_ROUTE).look_up(address, None).ok()??;
        let hop = route.hops.first().filter(|_| route.kind == RouteType::Unicast)?;
        let interface = self.interfaces[self.place_of(hop.interface)?].name.clone();
        Some(FirstHop { interface, gateway: hop.gateway })
    }

    pub fn interface(&self, name: &str) -> Option<&Attachment> {
        self.interfaces.iter().find(|interface| interface.name == name)
    }

    fn place_of(&self, index: u32) -> Option<usize> {
        self.interfaces.binary_search_by_key(&index, |interface| interface.index).ok()
    }

    fn read_addresses(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        let mut count = 0;
        netlink.dump(RouteNetlinkMessage::GetAddress(AddressMessage::default()), |message| {
            if let RouteNetlinkMessage::NewAddress(message) = message
                && let Some(address) = lasting_address(&message)
                && let Some(place) = self.place_of(message.header.index)
            {
                self.interfaces[place].addresses.push(address);
                count += 1;
            }
            if count < LIMIT { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })
    }

    fn add_route(&mut self, message: &RouteMessage) {
        let Some(route) = Route::read(message) else { return };
        if route.kind != RouteType::Unicast || route.protocol == Kernel::default().protocol {
            return;
        }
        for hop in &route.hops {
            let Some(place) = self.place_of(hop.interface) else { continue };
            let interface = self.interfaces[place].name.clone();
            if ROUTER_PROTOCOLS.contains(&route.protocol) {
                if let Some(gateway) = hop.gateway.filter(|_| self.router_gateways.len() < LIMIT) {
                    self.router_gateways.insert((interface, gateway));
                }
            } else if route.prefix.prefix_len() == 0 && self.default_routes.len() < LIMIT {
                self.default_routes.push(DefaultRoute {
                    family: Family::of_prefix(route.prefix),
                    hop: FirstHop { interface, gateway: hop.gateway },
                    metric: route.metric,
                    is_in_main_table: message.header.table == RouteHeader::RT_TABLE_MAIN,
                });
            }
        }
    }
}

/// An address that is fit to be written into a file, with its network.
fn lasting_address(message: &AddressMessage) -> Option<(IpAddr, IpNet)> {
    let (address, network) = interface::with_network(message)?;
    let flags = message.header.flags;
    // In IPv6 this flag marks a temporary address.
    let is_temporary = address.is_ipv6() && flags.contains(AddressHeaderFlags::Secondary);
    let is_unfit = flags.intersects(AddressHeaderFlags::Dadfailed | AddressHeaderFlags::Deprecated);
    let is_global = message.header.scope == AddressScope::Universe;
    (is_global && !is_temporary && !is_unfit).then_some((address, network.trunc()))
}
