//! Tells which link a kernel route leads to.

use std::net::IpAddr;

use netlink_packet_route::route::RouteType;

use super::interfaces::Interface;
use crate::base::units::{Family, LinkId, LinkSet, is_link_local};
use crate::config::{Config, Link};
use crate::net::kernel::route::{Hop, Route};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exit {
    Links(LinkSet),
    /// One of these links, which lie behind one gateway. The kernel cannot tell which.
    OneOf(LinkSet),
    Elsewhere(Option<IpAddr>),
}

/// The links whose interface exists, each with the index of that.
#[derive(Default)]
pub struct Exits(Vec<(LinkId, u32, Link)>);

impl Exits {
    pub fn new(config: &Config, interfaces: &[Interface]) -> Self {
        let present = config.live_links().filter_map(|(id, link)| {
            let interface = interfaces.iter().find(|interface| interface.name == link.interface)?;
            Some((id, interface.index, link.clone()))
        });
        Self(present.collect())
    }

    /// The links on an interface.
    pub fn on(&self, interface: u32) -> LinkSet {
        self.0.iter().filter(|(_, index, _)| *index == interface).map(|(id, ..)| *id).collect()
    }

    pub fn of(&self, route: &Route) -> Exit {
        if route.kind != RouteType::Unicast {
            return Exit::Elsewhere(None);
        }
        let mut all = LinkSet::default();
        // The kernel leaves out the hops of a next-hop object unless it is in compatibility mode.
        let mut is_certain = !route.hops.is_empty();
        for hop in &route.hops {
            let links = self.behind(*hop, Family::of_prefix(route.prefix));
            if links.is_empty() {
                return Exit::Elsewhere(hop.gateway);
            }
            is_certain &= links.sole().is_some();
            all = all.iter().chain(links.iter()).collect();
        }
        if is_certain { Exit::Links(all) } else { Exit::OneOf(all) }
    }

    fn behind(&self, hop: Hop, family: Family) -> LinkSet {
        let matching = |matches: &dyn Fn(&Link) -> bool| {
            let on_interface = self.0.iter().filter(|(_, index, link)| *index == hop.interface && link.carries(family));
            on_interface.filter(|(.., link)| matches(link)).map(|(id, ..)| *id).collect::<LinkSet>()
        };
        let named = matching(&|link| {
            hop.gateway.is_some_and(|gateway| link.gateways.contains(&gateway) || link.next_hops.contains(&gateway))
        });
        if !named.is_empty() {
            return named;
        }
        let following = matching(&|link| link.has_auto_gateway);
        if !following.is_empty() {
            return following;
        }
        matching(&|link| match hop.gateway {
            // Routers install a provider's link-local address, whichever of its addresses we were given.
            Some(gateway) if is_link_local(gateway) => true,
            Some(gateway) if link.is_exchange() => link.has_member(gateway),
            Some(_) => link.gateway(family).is_none(),
            None => !link.is_exchange(),
        })
    }
}
