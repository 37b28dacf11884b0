//! Tells from the kernel alone which protocol numbers a routepilot has used, so that a crashed
//! daemon's rules and routes can be found whatever has become of its configuration file.

use std::collections::BTreeSet;

use anyhow::Context;
use futures_util::TryStreamExt;
use netlink_packet_route::route::{RouteAttribute, RouteType};
use rtnetlink::Handle;

use super::netlink::{blank_route, explain, tolerate};
use super::{nat, routes, rules};
use crate::base::units::Family;
use crate::config::Kernel;

/// What version 0.1.0 gave its unreachable routes. Operators use it too, so alone it proves nothing.
const FORMER_METRIC: u32 = 65_535;

/// The numbers of the daemons that have probe tables here, running or not. Tables in the style of
/// version 0.1.0 count only under the number `expected`.
pub async fn protocols(netlink: &Handle, expected: u8) -> anyhow::Result<BTreeSet<u8>> {
    let mut found = BTreeSet::new();
    for family in Family::BOTH {
        let mut filter = blank_route(family);
        filter.header.kind = RouteType::Unreachable;
        // Not collected: a router may hold a full table of unreachable routes.
        let mut dump = std::pin::pin!(netlink.route().get(filter).execute());
        let scan = async {
            while let Some(route) = dump.try_next().await? {
                let protocol = u8::from(route.header.protocol);
                let has_metric = |metric| route.attributes.contains(&RouteAttribute::Priority(metric));
                let is_ours =
                    has_metric(routes::UNREACHABLE_METRIC) || (protocol == expected && has_metric(FORMER_METRIC));
                if is_ours && route.header.destination_prefix_length == 0 && Kernel::PROTOCOLS.contains(&protocol) {
                    found.insert(protocol);
                }
            }
            Ok(())
        };
        tolerate(scan.await, &[libc::ENOENT, libc::EAFNOSUPPORT])
            .map_err(|error| explain("read the routes", &error))?;
    }
    Ok(found)
}

/// Rules go first, so that none ever points at a table without its unreachable route.
pub async fn remove(netlink: &Handle, protocol: u8) -> anyhow::Result<()> {
    let numbers = Kernel { protocol, ..Kernel::default() };
    nat::remove(numbers).context("cannot remove our rules for translated connections")?;
    rules::set(netlink, numbers, &[]).await.map_err(|error| explain("remove our rules", &error))?;
    routes::remove_all(netlink, numbers).await.map_err(|error| explain("remove our routes", &error))
}
