//! The default routes of every table, and from them each link's first hop.

use std::cmp::Reverse;
use std::io;
use std::net::IpAddr;
use std::ops::ControlFlow;

use anyhow::Context;
use netlink_packet_route::route::{RouteHeader, RouteType};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::interface::Interface;
use super::netlink::blank_route;
use super::next_hop_objects::NextHopObjects;
use super::route::{Hop, Route};
use super::routes::UNREACHABLE_METRIC;
use super::survey::client::Netlink;
use crate::base::units::Family;
use crate::config::Link;

/// Default routes that are kept: far more than one for each VRF or tunnel of a large box.
const LIMIT: usize = 16_384;

/// The most preferred first.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DefaultRoutes(Vec<Route>);

impl DefaultRoutes {
    /// Walks every table, which takes seconds on a router with a full one.
    pub fn read_blocking() -> io::Result<Self> {
        let mut netlink = Netlink::new(NETLINK_ROUTE);
        let mut routes = Vec::new();
        for family in Family::BOTH {
            netlink.dump_routes(blank_route(family), |route| {
                if route.prefix.prefix_len() == 0 && routes.len() < LIMIT {
                    routes.push(route);
                }
                ControlFlow::Continue(())
            })?;
        }
        // A probe table, ours or a second daemon's, only repeats a gateway and would keep an old one alive.
        let markers = routes.iter().filter(|route| route.metric == UNREACHABLE_METRIC);
        let probe_tables: Vec<u32> = markers.map(|route| route.table).collect();
        routes.retain(|route| route.kind == RouteType::Unicast && !probe_tables.contains(&route.table));

        if routes.iter().any(|route| route.hops.is_empty()) {
            let objects = NextHopObjects::read(&mut netlink)?;
            for route in routes.iter_mut().filter(|route| route.hops.is_empty()) {
                route.hops = route.object.map(|id| objects.hops(id)).unwrap_or_default();
            }
        }
        routes.sort_by_key(|route| {
            let is_main = route.table == u32::from(RouteHeader::RT_TABLE_MAIN);
            (!is_main, route.is_selective, route.metric, Reverse(route.preference), route.table)
        });
        Ok(Self(routes))
    }

    pub async fn read() -> anyhow::Result<Self> {
        tokio::task::spawn_blocking(Self::read_blocking).await?.context("cannot read the default routes")
    }

    /// Empty unless one of the links follows them.
    pub async fn read_for(links: &[Link]) -> anyhow::Result<Self> {
        if links.iter().any(|link| link.has_auto_gateway) { Self::read().await } else { Ok(Self::default()) }
    }

    /// The hops of a next-hop object that a default route uses.
    pub fn hops_of_object(&self, id: u32) -> Vec<Hop> {
        self.0.iter().find(|route| route.object == Some(id)).map(|route| route.hops.clone()).unwrap_or_default()
    }

    fn best_on(&self, interface: &Interface, family: Family) -> Option<(&Route, Hop)> {
        let mut of_family = self.0.iter().filter(|route| Family::of_prefix(route.prefix) == family);
        of_family
            .find_map(|route| Some((route, *route.hops.iter().find(|hop| hop.interface == interface.index.get())?)))
    }

    /// Where the link's packets go first. None if it follows a default route that is not there.
    pub fn first_hop(&self, link: &Link, interface: &Interface, family: Family) -> Option<Hop> {
        if link.has_auto_gateway {
            return self.best_on(interface, family).map(|(_, hop)| hop);
        }
        // Where no address is resolved, IPv4 has no use for an IPv6 gateway.
        let gateway = link.gateway(family).filter(|gateway| interface.has_neighbours || Family::of(*gateway) == family);
        Some(Hop { interface: interface.index.get(), gateway })
    }

    /// The address that the kernel would send from by this link.
    pub fn source(&self, link: &Link, interface: &Interface, family: Family) -> Option<IpAddr> {
        let followed = self.best_on(interface, family).filter(|_| link.has_auto_gateway);
        let gateway = self.first_hop(link, interface, family).and_then(|hop| hop.gateway);
        followed.and_then(|(route, _)| route.source).or_else(|| interface.address_toward(family, gateway))
    }

    /// The families in which the link is to be probed. Many providers give a default route in only one,
    /// so the lack of the other is no fault.
    pub fn families(&self, link: &Link, interface: Option<&Interface>) -> Vec<Family> {
        let carried: Vec<Family> = Family::BOTH.into_iter().filter(|family| link.carries(*family)).collect();
        let has_hop = |family: &Family| interface.is_some_and(|found| self.first_hop(link, found, *family).is_some());
        if carried.iter().any(has_hop) { carried.into_iter().filter(has_hop).collect() } else { carried }
    }

    /// The link's gateways of the moment.
    pub fn gateways(&self, link: &Link, interface: &Interface) -> Vec<IpAddr> {
        let carried = Family::BOTH.into_iter().filter(|family| link.carries(*family));
        carried.filter_map(|family| self.first_hop(link, interface, family)?.gateway).collect()
    }
}
