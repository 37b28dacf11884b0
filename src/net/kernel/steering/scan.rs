//! Reads the main table as the paths that the engine chooses among.
//!
//! Each link with a carrier and a first hop offers a default route, and the one that the kernel's own default route
//! takes is preferred. Every other route is the operator's, and has a preference that no override
//! can beat. So only traffic that follows the default route is steered.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use anyhow::ensure;
use futures_util::TryStreamExt;
use ipnet::IpNet;
use netlink_packet_route::route::{RouteFlags, RouteHeader, RouteType};
use rtnetlink::Handle;

use crate::base::units::{Family, PerFamily};
use crate::config::Link;
use crate::engine::routes::{Attributes, KernelPreference, Nlri, Update};
use crate::net::kernel::default_routes::DefaultRoutes;
use crate::net::kernel::interface::Interface;
use crate::net::kernel::netlink::{blank_route, explain, tolerate};
use crate::net::kernel::route::{Hop, Route};

/// Of one family. A table this large comes from a router, which should then do the steering.
const MAX_ROUTES: usize = 100_000;
/// The path identifier of a route that is no link's; a link's is its position.
const NO_LINK: u32 = u32::MAX;

/// By prefix and path identifier: the next hop and the preference.
#[derive(Default)]
pub struct Paths(BTreeMap<(IpNet, u32), (IpAddr, KernelPreference)>);

pub struct Scan {
    pub paths: Paths,
    /// By link: where a route to it leads, if its interface has a carrier.
    pub hops: Vec<PerFamily<Option<Hop>>>,
    /// Our own routes that are in the table.
    pub ours: HashMap<IpNet, Hop>,
}

impl Paths {
    pub fn changes_since(&self, before: &Self) -> Update {
        let nlri = |&(prefix, path_id): &(IpNet, u32)| Nlri { prefix, path_id };
        let changed = self.0.iter().filter(|(key, path)| before.0.get(key) != Some(path));
        let announced = changed.map(|(key, (hop, rank))| (Attributes::local(*hop, *rank as u32), vec![nlri(key)]));
        let withdrawn = before.0.keys().filter(|key| !self.0.contains_key(key)).map(nlri);
        Update { withdrawn: withdrawn.collect(), announced: announced.collect(), ..Update::default() }
    }

    fn offer(&mut self, family: Family, place: usize, link: &Link, preference: KernelPreference) {
        if let Some(next_hop) = family.pick(&link.next_hops) {
            self.0.insert((family.everything(), place as u32), (next_hop, preference));
        }
    }

    fn add_operators(&mut self, route: &Route) {
        let none = Family::of_prefix(route.prefix).everything().addr();
        let next_hop = route.hops.iter().find_map(|hop| hop.gateway).unwrap_or(none);
        self.0.insert((route.prefix, NO_LINK), (next_hop, KernelPreference::Operators));
    }
}

pub async fn read(netlink: &Handle, links: &[Link], protocol: u8) -> anyhow::Result<Scan> {
    let mut interfaces = Vec::new();
    for link in links {
        let found = if link.is_vacant() { Ok(None) } else { Interface::find(netlink, &link.interface).await };
        interfaces.push(found.map_err(|error| explain("read interfaces", &error))?);
    }
    let defaults = DefaultRoutes::read_for(links).await?;
    let hops = links.iter().zip(&interfaces).map(|(link, interface)| {
        let interface = interface.as_ref().filter(|interface| interface.carrier);
        PerFamily::from_fn(|family| defaults.first_hop(link, interface?, family))
    });
    let mut scan = Scan { paths: Paths::default(), hops: hops.collect(), ours: HashMap::new() };
    for family in Family::BOTH {
        let mut default: Option<Route> = None;
        for route in main_table(netlink, family).await? {
            if route.protocol == protocol {
                scan.ours.extend(route.hops.first().map(|hop| (route.prefix, *hop)));
            } else if route.prefix.prefix_len() > 0 {
                scan.paths.add_operators(&route);
            } else if default.as_ref().is_none_or(|best| route.metric < best.metric) {
                default = Some(route);
            }
        }
        for (place, link) in links.iter().enumerate().filter(|(place, _)| scan.hops[*place][family].is_some()) {
            scan.paths.offer(family, place, link, KernelPreference::OnOffer);
        }
        let Some(mut default) = default else { continue };
        if let Some(object) = default.object.filter(|_| default.hops.is_empty()) {
            default.hops = DefaultRoutes::read().await?.hops_of_object(object);
        }
        match links_of(&default, links, &interfaces) {
            Some(places) => {
                for place in places {
                    scan.paths.offer(family, place, &links[place], KernelPreference::KernelsChoice);
                }
            }
            // A tunnel, say, or a route that discards: we must not lead traffic around it.
            None => scan.paths.add_operators(&default),
        }
    }
    Ok(scan)
}

/// The positions of the links that a route leads to, if it leads to nothing else.
fn links_of(route: &Route, links: &[Link], interfaces: &[Option<Interface>]) -> Option<Vec<usize>> {
    let family = Family::of_prefix(route.prefix);
    let link_of = |hop: &Hop| {
        let is_on_interface = |place: &usize| {
            let interface = interfaces[*place].as_ref();
            links[*place].carries(family) && interface.is_some_and(|interface| interface.index.get() == hop.interface)
        };
        let mut candidates = (0..links.len()).filter(is_on_interface);
        let named = candidates.clone().find(|place| links[*place].gateway(family) == hop.gateway);
        // A link without a gateway of this family takes whichever the route has.
        named.or_else(|| candidates.find(|place| family.pick(&links[*place].gateways).is_none()))
    };
    let forwards = route.kind == RouteType::Unicast && !route.hops.is_empty();
    route.hops.iter().map(link_of).collect::<Option<_>>().filter(|_| forwards)
}

async fn main_table(netlink: &Handle, family: Family) -> anyhow::Result<Vec<Route>> {
    let mut filter = blank_route(family);
    filter.header.table = RouteHeader::RT_TABLE_MAIN;
    let mut dump = netlink.route().get(filter).execute();
    let mut all = Vec::new();
    loop {
        match dump.try_next().await {
            // Cloned routes are the kernel's notes of a path's MTU, and nobody's policy.
            Ok(Some(message)) if message.header.flags.contains(RouteFlags::Cloned) => {}
            Ok(Some(message)) => all.extend(Route::read(&message)),
            Ok(None) => return Ok(all),
            Err(error) => {
                let absent = tolerate(Err(error), &[libc::ENOENT, libc::EAFNOSUPPORT]);
                return absent.map(|()| all).map_err(|error| explain("read the main table", &error));
            }
        }
        ensure!(
            all.len() <= MAX_ROUTES,
            "the main table is over the limit of {MAX_ROUTES} {family} routes; steer by BGP"
        );
    }
}
