//! Opening rtnetlink, and making sense of its errors.

use std::io;

use anyhow::{Context, anyhow};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::RouteMessage;
use rtnetlink::Handle;

use crate::base::units::Family;

/// With strict checking the kernel filters a dump, which spares us the router's full table.
pub fn open() -> anyhow::Result<Handle> {
    let (connection, netlink, _) = rtnetlink::new_connection_with_strict_check().context("cannot open netlink")?;
    tokio::spawn(connection);
    Ok(netlink)
}

pub fn address_family(family: Family) -> AddressFamily {
    if family == Family::V4 { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

pub fn as_io(error: &rtnetlink::Error) -> io::Error {
    match error {
        rtnetlink::Error::NetlinkError(message) => message.to_io(),
        other => io::Error::other(other.to_string()),
    }
}

/// Turns the errors with these numbers into success: the kernel is already as we want it.
pub fn tolerate(result: Result<(), rtnetlink::Error>, harmless: &[i32]) -> Result<(), rtnetlink::Error> {
    result.or_else(|error| {
        if as_io(&error).raw_os_error().is_some_and(|code| harmless.contains(&code)) { Ok(()) } else { Err(error) }
    })
}

pub fn explain(action: &str, error: &rtnetlink::Error) -> anyhow::Error {
    match as_io(error) {
        error if error.kind() == io::ErrorKind::PermissionDenied => {
            anyhow!("cannot {action}: routepilot needs CAP_NET_ADMIN")
        }
        error => anyhow!("cannot {action}: {error}"),
    }
}

pub fn blank_route(family: Family) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = address_family(family);
    message
}
