//! `routepilot routes`. The JSON is a public interface: add fields, never change them.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::base::table::{Table, or_dash};
use crate::engine::View;
use crate::engine::routes::KernelPreference;
use crate::engine::routes::decision::link_of;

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
pub fn of(view: View<'_>, prefix: IpNet) -> Routes {
    let config = view.config();
    let mut routes = Vec::new();
    if let Some((prefix, learned)) = view.rib().covering(prefix).first() {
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

impl Routes {
    /// The kernel's routes have no attributes to show.
    fn write_kernels(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new(&["PREFIX", "LINK", "USE"]);
        for route in &self.0 {
            let usage = match route.local_pref {
                rank if rank == KernelPreference::OnOffer as u32 => "can be steered to",
                rank if rank == KernelPreference::KernelsChoice as u32 => "the kernel's default route",
                _ => "a route of the operator's",
            };
            table.row(&[&route.prefix, &or_dash(route.link.as_ref()), &usage]);
        }
        write!(f, "{table}")
    }
}

impl fmt::Display for Routes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return writeln!(f, "No router has a route to that prefix.");
        }
        if self.0[0].router.is_unspecified() {
            return self.write_kernels(f);
        }
        let mut table = Table::new(&["PREFIX", "LINK", "NEXT HOP", "LOCAL_PREF", "MED", "ROUTER", "AS PATH"]);
        for route in &self.0 {
            let as_path = route.as_path.iter().map(u32::to_string).collect::<Vec<_>>().join(" ");
            let link = or_dash(route.link.as_ref());
            let med = or_dash(route.med);
            table.row(&[&route.prefix, &link, &route.next_hop, &route.local_pref, &med, &route.router, &as_path]);
        }
        table.fmt(f)
    }
}
