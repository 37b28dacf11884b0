//! The routes in the probe tables.

use std::net::IpAddr;

use anyhow::ensure;
use futures_util::TryStreamExt;
use ipnet::IpNet;
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteType};
use rtnetlink::{Error, Handle};

use super::netlink::{blank_route, explain, tolerate};
use super::route::Hop;
use crate::base::units::Family;
use crate::config::Kernel;

const GATEWAY_METRIC: u32 = 1;
/// "rplt" in ASCII. No other program uses it, so it tells `cleanup` which protocol numbers are ours.
pub const UNREACHABLE_METRIC: u32 = 0x7270_6c74;

/// Adds the table's default route by `via`, or with `None` the unreachable one behind it.
pub async fn ensure(
    netlink: &Handle,
    numbers: Kernel,
    table: u32,
    family: Family,
    via: Option<Hop>,
) -> Result<(), Error> {
    let mut route = blank_route(family);
    route.header.protocol = numbers.protocol.into();
    route.header.kind = if via.is_some() { RouteType::Unicast } else { RouteType::Unreachable };
    let metric = if via.is_some() { GATEWAY_METRIC } else { UNREACHABLE_METRIC };
    route.attributes = vec![RouteAttribute::Table(table), RouteAttribute::Priority(metric)];
    let added = match via {
        Some(hop) => hop.add(netlink, route).await,
        None => netlink.route().add(route).execute().await,
    };
    tolerate(added, &[libc::EEXIST])
}

/// Makes packets to `host` pass over the table, and go on to the next rule.
pub async fn exempt(netlink: &Handle, numbers: Kernel, table: u32, host: IpAddr) -> Result<(), Error> {
    let mut route = blank_route(Family::of(host));
    route.header.protocol = numbers.protocol.into();
    route.header.kind = RouteType::Throw;
    route.header.destination_prefix_length = IpNet::from(host).prefix_len();
    route.attributes = vec![RouteAttribute::Table(table), RouteAttribute::Destination(host.into())];
    tolerate(netlink.route().add(route).execute().await, &[libc::EEXIST])
}

/// Adds a route to a network that is on the interface itself.
pub async fn ensure_on_link(
    netlink: &Handle,
    numbers: Kernel,
    table: u32,
    network: IpNet,
    interface: u32,
) -> Result<(), Error> {
    let mut route = blank_route(Family::of_prefix(network));
    route.header.protocol = numbers.protocol.into();
    route.header.kind = RouteType::Unicast;
    route.header.destination_prefix_length = network.prefix_len();
    route.attributes = vec![RouteAttribute::Table(table), RouteAttribute::Destination(network.addr().into())];
    let hop = Hop { interface, gateway: None };
    tolerate(hop.add(netlink, route).await, &[libc::EEXIST])
}

/// Removes our routes of one kind from a probe table.
pub async fn clear(
    netlink: &Handle,
    numbers: Kernel,
    table: u32,
    family: Family,
    kind: RouteType,
) -> Result<(), Error> {
    let mut filter = blank_route(family);
    filter.attributes.push(RouteAttribute::Table(table));
    for route in list(netlink, filter).await?.into_iter().filter(|route| route.header.kind == kind) {
        remove(netlink, numbers, route).await?;
    }
    Ok(())
}

/// Leaves a route alone unless it is ours.
async fn remove(netlink: &Handle, numbers: Kernel, mut route: RouteMessage) -> Result<(), Error> {
    if u8::from(route.header.protocol) != numbers.protocol {
        return Ok(());
    }
    // State flags such as "link down" are refused in a request.
    route.header.flags = Default::default();
    tolerate(netlink.route().del(route).execute().await, &[libc::ESRCH])
}

pub async fn list(netlink: &Handle, filter: RouteMessage) -> Result<Vec<RouteMessage>, Error> {
    let listed = netlink.route().get(filter).execute().try_collect().await;
    listed.or_else(|error| tolerate(Err(error), &[libc::ENOENT, libc::EAFNOSUPPORT]).map(|()| Vec::new()))
}

/// In whichever table: the daemon that crashed may have had other numbers.
pub async fn remove_all(netlink: &Handle, numbers: Kernel) -> Result<(), Error> {
    for family in Family::BOTH {
        let mut filter = blank_route(family);
        filter.header.protocol = numbers.protocol.into();
        for route in list(netlink, filter).await? {
            remove(netlink, numbers, route).await?;
        }
    }
    Ok(())
}

pub async fn check_free(netlink: &Handle, table: u32, family: Family) -> anyhow::Result<()> {
    let mut filter = blank_route(family);
    filter.attributes.push(RouteAttribute::Table(table));
    let routes = list(netlink, filter).await.map_err(|error| explain("read the routes", &error))?;
    ensure!(
        routes.is_empty(),
        "table {table} already holds another program's {family} routes; set kernel.table to a free range"
    );
    Ok(())
}
