//! Links from default routes, for a box without BGP.

use std::net::IpAddr;

use super::addresses::is_for_guests;
use super::draft::{Draft, Link};
use crate::base::input::text::excerpt;
use crate::base::units::{Family, PerFamily};
use crate::net::kernel::survey::inventory::{DefaultRoute, Inventory};

pub fn add_links(draft: &mut Draft, inventory: &Inventory) {
    let mut by_interface: Vec<Vec<&DefaultRoute>> = Vec::new();
    for route in &inventory.default_routes {
        match by_interface.iter_mut().find(|routes| routes[0].hop.interface == route.hop.interface) {
            Some(routes) => routes.push(route),
            None => by_interface.push(vec![route]),
        }
    }
    for routes in by_interface {
        let interface = &routes[0].hop.interface;
        let name = excerpt(interface);
        let is_tunnel = inventory.interface(interface).is_some_and(|interface| interface.is_tunnel);
        let is_main = routes.iter().any(|route| route.is_in_main_table);
        if interface == "lo" || !is_main && (is_tunnel || is_for_guests(interface)) {
            draft.note(format!("{name} is left out: its default route is taken for a VPN's or a container's."));
            continue;
        }
        if is_tunnel {
            draft.note(format!("{name} is a tunnel. Delete its link if it is a VPN that runs over the others."));
        }
        for link in links_on(interface, &routes) {
            draft.add(link);
        }
    }
    if !draft.links.is_empty() {
        draft.note("Each interface with a default route is taken for an uplink. Add any that has none just now.");
    }
}

/// One link that follows the interface's default routes, or one for each of several IPv4 gateways there.
fn links_on(interface: &str, routes: &[&DefaultRoute]) -> Vec<Link> {
    let mut gateways: Vec<IpAddr> = Vec::new();
    for gateway in routes.iter().filter_map(|route| route.hop.gateway) {
        if gateway.is_ipv4() && !gateways.contains(&gateway) {
            gateways.push(gateway);
        }
    }
    if gateways.len() > 1 {
        let fixed = |gateway: IpAddr| Link {
            origin: "one of several IPv4 default routes on this interface".to_owned(),
            interface: interface.to_owned(),
            gateways: vec![gateway],
            families: PerFamily::from_fn(|family| family == Family::V4),
            ..Link::default()
        };
        return gateways.into_iter().map(fixed).collect();
    }
    let origin = match routes[0].hop.gateway {
        Some(gateway) => format!("a default route, now by {gateway}"),
        None => "a default route with no gateway, as on PPP".to_owned(),
    };
    let families = PerFamily::from_fn(|family| routes.iter().any(|route| route.family == family));
    vec![Link { origin, interface: interface.to_owned(), has_auto_gateway: true, families, ..Link::default() }]
}

/// With BGP, only what a neighbour offers can be steered to.
pub fn note_those_without_bgp(draft: &mut Draft, inventory: &Inventory) {
    for route in &inventory.default_routes {
        if draft.links.iter().all(|link| link.interface != route.hop.interface) {
            let name = excerpt(&route.hop.interface);
            draft.note(format!("{name} is left out: it has a default route, but no eBGP neighbour."));
        }
    }
}
