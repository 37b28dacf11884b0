//! `routepilot routes`. The JSON is a public interface: add fields, never change them.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::base::table::{Table, or_dash};
use crate::engine::routes::decision::link_of;
use crate::engine::steer::Engine;

#[derive(Debug, Serialize, Deserialize)]
pub struct Routes(Vec<Route>);

#[derive(Debug, Serialize, Deserialize)]
struct Route {
    prefix: IpNet,
    /// Null when the next hop is no link's gateway.
    link: Option<String>,
    next_hop: IpAddr,
    as_path: Vec<u32>,
    local_pref: u32,
    med: Option<u32>,
    router: IpAddr,
}

/// The paths that traffic to `prefix` would take: its own, or those of the longest covering route.
pub fn of(engine: &Engine, prefix: IpNet) -> Routes {
    let config = &engine.config;
    let mut routes = Vec::new();
    if let Some((prefix, learned)) = engine.rib().covering(prefix).first() {
        routes.extend(learned.iter().map(|route| Route {
            prefix: *prefix,
            link: link_of(&route.attributes, &config.links).map(|link| config.link_name(link).to_owned()),
            next_hop: route.attributes.next_hop,
            as_path: route.attributes.as_path().collect(),
            local_pref: route.attributes.local_pref,
            med: route.attributes.med,
            router: config.bgp.routers[route.router.index()].address,
        }));
    }
    routes.sort_by(|a, b| (a.link.is_none(), &a.link, a.router).cmp(&(b.link.is_none(), &b.link, b.router)));
    Routes(routes)
}

impl fmt::Display for Routes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return writeln!(f, "No router has a route to that prefix.");
        }
        let mut table = Table::new(&["PREFIX", "LINK", "NEXT HOP", "LOCAL_PREF", "MED", "ROUTER", "AS PATH"]);
        for route in &self.0 {
            let as_path = route.as_path.iter().map(u32::to_string).collect::<Vec<_>>().join(" ");
            let (link, med) = (or_dash(route.link.as_ref()), or_dash(route.med));
            table.row(&[&route.prefix, &link, &route.next_hop, &route.local_pref, &med, &route.router, &as_path]);
        }
        table.fmt(f)
    }
}
