//! Reads what this host's kernel does with ordinary traffic, for safety rules 11 and 12.
//!
//! Everything here blocks, so it belongs on a thread of its own.

pub(super) mod client;
mod exits;
pub(super) mod interfaces;
pub mod inventory;
mod policy;
mod tunnels;

use std::io;
use std::net::{IpAddr, Ipv6Addr, UdpSocket};
use std::ops::ControlFlow;

use client::Netlink;
use exits::{Exit, Exits};
use interfaces::{Interface, Kind};
use ipnet::IpNet;
use netlink_packet_route::route::{RouteAttribute, RouteHeader, RouteType};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::netlink::blank_route;
use super::route::Route;
use crate::base::units::{Family, LinkId, PerFamily};
use crate::config::{Config, Probing};
use crate::engine::routes::site::SiteRouting;
use crate::engine::verify::Forwarding;

const BIRD: u8 = 12;
/// The protocol numbers that routers give their BGP routes: BIRD's, and that of FRR and OpenBGPD.
const ROUTER_PROTOCOLS: [u8; 2] = [BIRD, 186];

pub struct Surveyor {
    netlink: Netlink,
    exits: Exits,
    /// The overrides become routes of this host: its router has a session with us, or we add them.
    is_local: bool,
    /// Some route shows that they do. A router may also keep its routes from the kernel.
    installs_routes: PerFamily<bool>,
    /// A route of the router's may then lead to a link by way of another router.
    has_other_routers: bool,
}

impl Surveyor {
    pub fn new() -> Self {
        Self {
            netlink: Netlink::new(NETLINK_ROUTE),
            exits: Exits::default(),
            is_local: false,
            installs_routes: PerFamily::default(),
            has_other_routers: false,
        }
    }

    /// Reads the interfaces, rules and tables afresh. `routers` are those that have a session with us.
    pub fn survey(&mut self, config: &Config, routers: &[IpAddr]) -> io::Result<SiteRouting> {
        let interfaces = interfaces::list(&mut self.netlink)?;
        self.exits = Exits::new(config, &interfaces);
        self.has_other_routers = config.bgp.routers.len() > 1;
        let by_kernel = config.kernel.steering.is_some();
        self.is_local = by_kernel;
        for router in routers.iter().filter(|_| !by_kernel) {
            self.is_local |= self.netlink.look_up(*router, None)?.is_some_and(|route| route.kind == RouteType::Local);
        }
        for family in Family::BOTH {
            // Finding none takes a walk through the whole table, so an answer of yes is kept.
            let is_known = self.installs_routes[family];
            self.installs_routes[family] =
                by_kernel || self.is_local && (is_known || self.has_routers_route(family)?);
        }

        let addresses = self.check_sources(config, &interfaces);
        let mut routing = SiteRouting { addresses, has_router: self.is_local, ..SiteRouting::default() };
        tunnels::read(&mut self.netlink, config, &interfaces, &self.exits, &mut routing)?;
        // Any other override replaces a route of the same length, and takes traffic from no other.
        if self.is_local && config.bgp.more_specifics {
            policy::read(&mut self.netlink, config, &self.exits, &mut routing)?;
        }
        Ok(routing)
    }

    fn has_routers_route(&mut self, family: Family) -> io::Result<bool> {
        let mut found = false;
        for protocol in ROUTER_PROTOCOLS {
            let mut filter = blank_route(family);
            filter.header.table = RouteHeader::RT_TABLE_MAIN;
            filter.header.protocol = protocol.into();
            self.netlink.dump_routes(filter, |_| {
                found = true;
                ControlFlow::Break(())
            })?;
        }
        Ok(found)
    }

    /// Addresses that stand for the site's traffic: those on the networks behind this host.
    fn check_sources(&self, config: &Config, interfaces: &[Interface]) -> Vec<IpAddr> {
        if !config.probe.check_sources.is_empty() {
            return config.probe.check_sources.clone();
        }
        let is_inside = |interface: &&Interface| interface.is_up && self.exits.on(interface.index).is_empty();
        let mut inside: Vec<&Interface> = interfaces.iter().filter(is_inside).collect();
        inside.sort_by_key(|interface| interface.kind != Kind::Plain);
        let is_links = |address: &IpAddr| config.links.iter().any(|link| link.sources.contains(address));
        let addresses = inside.iter().flat_map(|interface| &interface.addresses).copied();
        let mut addresses: Vec<IpAddr> =
            addresses.filter(|address| !address.is_loopback() && !is_links(address)).collect();
        addresses.sort_by_key(|address| !config.probe.source.contains(address));
        let of = |family| addresses.iter().filter(move |address| Family::of(**address) == family);
        Family::BOTH.into_iter().flat_map(|family| of(family).take(Probing::MAX_CHECK_SOURCES)).copied().collect()
    }

    /// Where an unmarked packet from this host to `prefix` goes.
    pub fn forwarding(&mut self, prefix: IpNet) -> Forwarding {
        let mut answer = Forwarding::Unknown;
        // A more specific route or a rule may take a part of the prefix, so both of its ends are tried.
        for address in [prefix.network(), prefix.broadcast()].into_iter().filter(|_| self.is_local) {
            let found = match self.netlink.look_up(address, None) {
                Ok(Some(route)) if route.prefix.prefix_len() > prefix.prefix_len() => continue,
                Ok(None) if address.is_ipv6() && can_connect(address) => Forwarding::Unknown,
                Ok(route) => self.interpret(route.as_ref(), Family::of(address)),
                Err(_) => return Forwarding::Unknown,
            };
            match found {
                Forwarding::Links(_) | Forwarding::Unknown => return found,
                _ => answer = found,
            }
        }
        answer
    }

    fn interpret(&self, route: Option<&Route>, family: Family) -> Forwarding {
        let Some(route) = route else {
            return if self.installs_routes[family] { Forwarding::Discarded } else { Forwarding::Unknown };
        };
        let is_routers = ROUTER_PROTOCOLS.contains(&route.protocol);
        match self.exits.of(route) {
            Exit::Links(links) => Forwarding::Links(links),
            Exit::OneOf(_) => Forwarding::Unknown,
            Exit::Elsewhere(_) if is_routers && self.has_other_routers => Forwarding::Unknown,
            Exit::Elsewhere(gateway) if is_routers || self.installs_routes[family] => Forwarding::Elsewhere(gateway),
            Exit::Elsewhere(_) => Forwarding::Unknown,
        }
    }
}

/// The routes of the main table that lead into the link's interface, but not to its provider's transit:
/// the networks on it, the operator's own routes, and those by another gateway.
pub fn routes_beside_transit(config: &Config, link: LinkId, family: Family) -> io::Result<Vec<IpNet>> {
    /// A port with more than this is one of peering, and its traffic is not the provider's.
    const LIMIT: usize = 4_096;
    let mut netlink = Netlink::new(NETLINK_ROUTE);
    let interfaces = interfaces::list(&mut netlink)?;
    let exits = Exits::new(config, &interfaces);
    let name = &config.links[link.index()].interface;
    let Some(interface) = interfaces.iter().find(|interface| interface.name == *name) else { return Ok(Vec::new()) };
    let mut filter = blank_route(family);
    filter.header.table = RouteHeader::RT_TABLE_MAIN;
    filter.attributes.push(RouteAttribute::Oif(interface.index));
    let mut prefixes = Vec::new();
    netlink.dump_routes(filter, |route| {
        let is_learned = ROUTER_PROTOCOLS.contains(&route.protocol) || route.protocol == config.kernel.protocol;
        let has_gateway = route.hops.iter().any(|hop| hop.gateway.is_some());
        let is_on_link = !has_gateway && config.links[link.index()].gateway(family).is_some();
        let is_transit = (is_learned && !is_on_link || route.prefix.prefix_len() == 0)
            && matches!(exits.of(&route), Exit::Links(_) | Exit::OneOf(_));
        prefixes.extend((!is_transit).then_some(route.prefix));
        if prefixes.len() > LIMIT { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    if prefixes.len() > LIMIT {
        return Err(io::Error::other(format!("over {LIMIT} routes lead into {name} that are not its provider's")));
    }
    Ok(prefixes)
}

/// Whether the kernel has a way to `address`. Nothing is sent.
///
/// IPv6 routes that share a next-hop object, as FRR's do, share one cached entry. When the route that
/// filled it is deleted, netlink says "unreachable" of the others, though they carry traffic.
fn can_connect(address: IpAddr) -> bool {
    const DISCARD_PORT: u16 = 9;
    let connected =
        UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).and_then(|socket| socket.connect((address, DISCARD_PORT)));
    !connected.is_err_and(|error| client::means_discarded(&error))
}
