//! Adds and removes the routes that are the overrides.

use std::collections::HashMap;

use ipnet::IpNet;
use netlink_packet_route::route::{RouteAttribute, RouteHeader, RouteMessage, RouteScope, RouteType};
use rtnetlink::Handle;

use crate::base::units::{Family, LinkId, PerFamily};
use crate::engine::steering::RouteChange;
use crate::net::kernel::netlink::{blank_route, tolerate};
use crate::net::kernel::route::Hop;

/// So high that a route that the operator adds for the same prefix wins at once.
const METRIC: u32 = 4_000_000_000;

pub struct Installer {
    protocol: u8,
    /// By link.
    hops: Vec<PerFamily<Option<Hop>>>,
    wanted: HashMap<IpNet, LinkId>,
    installed: HashMap<IpNet, Hop>,
}

impl Installer {
    pub fn new(protocol: u8) -> Self {
        Self { protocol, hops: Vec::new(), wanted: HashMap::new(), installed: HashMap::new() }
    }

    pub fn on_scan(&mut self, hops: Vec<PerFamily<Option<Hop>>>, installed: HashMap<IpNet, Hop>) {
        self.hops = hops;
        self.installed = installed;
    }

    pub async fn apply(&mut self, netlink: &Handle, change: &RouteChange) {
        match &change.route {
            Some(route) => self.wanted.insert(change.prefix, route.link),
            None => self.wanted.remove(&change.prefix),
        };
        self.install(netlink, change.prefix).await;
    }

    /// Restores what another program deleted, and tries again what failed.
    pub async fn repair(&mut self, netlink: &Handle) {
        let stale = self.installed.keys().filter(|prefix| !self.wanted.contains_key(prefix));
        let prefixes: Vec<IpNet> = stale.chain(self.wanted.keys()).copied().collect();
        for prefix in prefixes {
            self.install(netlink, prefix).await;
        }
    }

    pub async fn remove_all(&mut self, netlink: &Handle) {
        self.wanted.clear();
        self.repair(netlink).await;
    }

    /// A failure shows as an override that is not installed.
    async fn install(&mut self, netlink: &Handle, prefix: IpNet) {
        let hop = self.wanted.get(&prefix).and_then(|link| self.hops.get(link.index())?[Family::of_prefix(prefix)]);
        if self.installed.get(&prefix) == hop.as_ref() {
            return;
        }
        // A deletion names our protocol, and a replacement cannot: it might hit someone else's route.
        if self.installed.contains_key(&prefix) {
            let mut route = self.route(prefix);
            route.header.scope = RouteScope::NoWhere;
            if tolerate(netlink.route().del(route).execute().await, &[libc::ESRCH]).is_err() {
                return;
            }
            self.installed.remove(&prefix);
        }
        let Some(hop) = hop else { return };
        if hop.add(netlink, self.route(prefix)).await.is_ok() {
            self.installed.insert(prefix, hop);
        }
    }

    fn route(&self, prefix: IpNet) -> RouteMessage {
        let mut route = blank_route(Family::of_prefix(prefix));
        route.header.table = RouteHeader::RT_TABLE_MAIN;
        route.header.protocol = self.protocol.into();
        route.header.kind = RouteType::Unicast;
        route.header.destination_prefix_length = prefix.prefix_len();
        route.attributes = vec![RouteAttribute::Destination(prefix.addr().into()), RouteAttribute::Priority(METRIC)];
        route
    }
}
