//! Questions to the kernel, for `doctor` and the capture. Nothing here changes anything.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::{fmt, io};

use anyhow::Context;
use futures_util::TryStreamExt;
use netlink_packet_route::neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState};
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteVia};
use netlink_packet_route::rule::{RuleAction, RuleAttribute};
use rtnetlink::Handle;

pub use super::default_routes::DefaultRoutes;
pub use super::interface::{Interface, filters_strictly};
use super::netlink::{address_family, as_io, explain};
use super::{routes, rules};
use crate::base::units::Family;
use crate::config::{Kernel, MacAddress};

pub struct Inspector(Handle);

/// What the kernel routes a packet by.
#[derive(Clone, Copy)]
pub struct Packet {
    pub to: IpAddr,
    pub from: Option<IpAddr>,
    pub mark: u32,
    pub bound_to: Option<NonZeroU32>,
}

#[derive(Default)]
pub struct Way {
    pub interface: Option<NonZeroU32>,
    pub gateway: Option<IpAddr>,
    pub table: u32,
}

/// A policy-routing rule that is not ours.
#[derive(Default)]
pub struct ForeignRule {
    pub priority: u32,
    pub mark: Option<u32>,
    /// None if it rejects or jumps instead.
    pub table: Option<u32>,
}

/// An entry of the ARP or neighbour table.
pub struct Neighbour {
    pub interface: u32,
    pub address: IpAddr,
    pub mac: MacAddress,
}

impl Neighbour {
    fn read(message: &NeighbourMessage) -> Option<Self> {
        let mut address = None;
        let mut mac = None;
        for attribute in &message.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(host)) => address = Some((*host).into()),
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(host)) => address = Some((*host).into()),
                NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.as_slice().try_into().ok(),
                _ => {}
            }
        }
        Some(Self { interface: message.header.ifindex, address: address?, mac: mac? })
    }
}

impl Inspector {
    pub fn open() -> anyhow::Result<Self> {
        let (connection, netlink, _) = rtnetlink::new_connection_with_strict_check().context("cannot open netlink")?;
        tokio::spawn(connection);
        Ok(Self(netlink))
    }

    pub async fn interface(&self, name: &str) -> anyhow::Result<Option<Interface>> {
        Interface::find(&self.0, name).await.map_err(|error| explain("read interfaces", &error))
    }

    /// Those whose MAC address is known.
    pub async fn neighbours(&self) -> anyhow::Result<Vec<Neighbour>> {
        let all = self.0.neighbours().get().execute().try_collect::<Vec<_>>().await;
        Ok(all.map_err(|error| explain("read neighbours", &error))?.iter().filter_map(Neighbour::read).collect())
    }

    /// As `ip route get`.
    pub async fn way(&self, packet: Packet) -> io::Result<Way> {
        let family = Family::of(packet.to);
        let length = ipnet::IpNet::from(packet.to).prefix_len();
        let mut question = RouteMessage::default();
        question.header.address_family = address_family(family);
        question.header.destination_prefix_length = length;
        question.attributes = vec![RouteAttribute::Destination(packet.to.into()), RouteAttribute::Mark(packet.mark)];
        question.attributes.extend(packet.bound_to.map(|index| RouteAttribute::Oif(index.get())));
        if let Some(from) = packet.from {
            question.header.source_prefix_length = length;
            question.attributes.push(RouteAttribute::Source(from.into()));
        }
        // Without this, IPv4 names the main table whichever it used. IPv6 refuses the flag.
        question.header.flags.set(RouteFlags::LookupTable, family == Family::V4);
        let answer = self.0.route().get(question).execute().try_next().await.map_err(|error| as_io(&error))?;
        let mut way = Way::default();
        for attribute in answer.ok_or(io::ErrorKind::NetworkUnreachable)?.attributes {
            match attribute {
                RouteAttribute::Oif(index) => way.interface = NonZeroU32::new(index),
                RouteAttribute::Gateway(RouteAddress::Inet(gateway)) => way.gateway = Some(gateway.into()),
                RouteAttribute::Gateway(RouteAddress::Inet6(gateway)) => way.gateway = Some(gateway.into()),
                RouteAttribute::Via(RouteVia::Inet6(gateway)) => way.gateway = Some(gateway.into()),
                RouteAttribute::Table(table) => way.table = table,
                _ => {}
            }
        }
        Ok(way)
    }

    pub async fn foreign_rules(&self, numbers: Kernel, family: Family) -> anyhow::Result<Vec<ForeignRule>> {
        let mut all = rules::list(&self.0, family).await.map_err(|error| explain("read the rules", &error))?;
        all.retain(|rule| !rule.attributes.contains(&RuleAttribute::Protocol(numbers.protocol.into())));
        let summaries = all.iter().map(|message| {
            let mut rule = ForeignRule::default();
            for attribute in &message.attributes {
                match *attribute {
                    RuleAttribute::Priority(priority) => rule.priority = priority,
                    RuleAttribute::FwMark(mark) => rule.mark = Some(mark),
                    RuleAttribute::Table(table) if message.header.action == RuleAction::ToTable => {
                        rule.table = Some(table)
                    }
                    _ => {}
                }
            }
            rule
        });
        Ok(summaries.collect())
    }

    pub async fn has_foreign_routes(&self, numbers: Kernel, table: u32, family: Family) -> anyhow::Result<bool> {
        let mut filter = RouteMessage::default();
        filter.header.address_family = address_family(family);
        filter.attributes.push(RouteAttribute::Table(table));
        let all = routes::list(&self.0, filter).await.map_err(|error| explain("read the routes", &error))?;
        Ok(all.iter().any(|route| u8::from(route.header.protocol) != numbers.protocol))
    }

    /// Whether `host` has lately answered ARP or neighbour discovery; none while the kernel is unsure.
    pub async fn is_neighbour(&self, interface: NonZeroU32, host: IpAddr) -> anyhow::Result<Option<bool>> {
        let wanted = NeighbourAttribute::Destination(match host {
            IpAddr::V4(host) => NeighbourAddress::Inet(host),
            IpAddr::V6(host) => NeighbourAddress::Inet6(host),
        });
        let request = self.0.neighbours().get().set_address_family(address_family(Family::of(host)));
        let all: Vec<_> = request.execute().try_collect().await.map_err(|error| explain("read neighbours", &error))?;
        let entry = all.iter().find(|n| n.header.ifindex == interface.get() && n.attributes.contains(&wanted));
        Ok(match entry.map(|entry| entry.header.state) {
            Some(NeighbourState::Reachable) => Some(true),
            Some(NeighbourState::Stale | NeighbourState::Delay | NeighbourState::Probe) => None,
            _ => Some(false),
        })
    }
}

impl fmt::Display for Way {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.interface.and_then(|index| nix::net::if_::if_indextoname(index.get()).ok());
        write!(f, "leave by {}", name.as_deref().map_or("no interface".into(), |name| name.to_string_lossy()))?;
        if let Some(gateway) = self.gateway {
            write!(f, " via {gateway}")?;
        }
        write!(f, " (table {})", self.table)
    }
}
