//! Reads and deletes the kernel's tracked connections.

use std::io;
use std::net::IpAddr;
use std::ops::ControlFlow;

use netlink_packet_netfilter::conntrack::{
    ConntrackAttribute, ConntrackMessage, IPTuple, ProtoTuple, Protocol, Status, Tuple,
};
use netlink_packet_netfilter::{NetfilterHeader, NetfilterMessage, NetfilterMessageInner, NetfilterProtoFamily};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::route::{RouteAttribute, RouteType};
use rtnetlink::packet_core::{DefaultNla, Nla};
use rtnetlink::sys::protocols::NETLINK_NETFILTER;

use crate::net::kernel::nftables::{LABEL_BYTES, Labels};
use crate::net::kernel::route::Route;
use crate::net::kernel::survey::client::{Netlink, means_discarded, route_request};

/// From `linux/netfilter/nfnetlink_conntrack.h`.
const CTA_PROTO_ICMP_ID: u16 = 4;
const CTA_PROTO_ICMPV6_ID: u16 = 7;
const CTA_ID: u16 = 12;
const CTA_ZONE: u16 = 18;
const CTA_LABELS: u16 = 22;
const CTA_STATUS_MASK: u16 = 26;
/// Of one walk through the table: eight times what the kernel holds by default.
const MAX_CONNECTIONS: usize = 1 << 21;

/// What tells a probe's flow from others, as its first packet had it.
#[derive(Clone, Copy)]
pub enum Service {
    Icmp { identifier: u16 },
    Tcp { source_port: u16 },
    Udp { destination_port: u16 },
    Other,
}

/// A connection, as it would be if it crossed a link.
pub struct Connection {
    /// The site's end, before translation.
    pub inside: IpAddr,
    /// The site's end, as the far end sees it.
    pub public: IpAddr,
    pub far: IpAddr,
    pub is_translated: bool,
    pub service: Service,
    is_answered: bool,
    labels: Labels,
    header: NetfilterHeader,
    /// What names it to the kernel.
    key: Vec<ConntrackAttribute>,
}

impl Connection {
    /// `is_public` tells the site's public addresses from other hosts'.
    fn read(message: NetfilterMessage, is_public: impl Fn(IpAddr) -> bool) -> Option<Self> {
        let NetfilterMessageInner::Conntrack(ConntrackMessage::New(attributes)) = message.inner else { return None };
        let mut original = None;
        let mut reply = None;
        let mut service = Service::Other;
        let mut status = Status::empty();
        let mut labels = [0; LABEL_BYTES];
        let mut key = Vec::new();
        for attribute in attributes {
            match &attribute {
                ConntrackAttribute::CtaTupleOrig(tuple) => {
                    original = ends(tuple);
                    service = service_of(tuple).unwrap_or(Service::Other);
                    key.push(attribute);
                }
                ConntrackAttribute::CtaTupleReply(tuple) => reply = ends(tuple),
                ConntrackAttribute::CtaStatus(found) => status = *found,
                ConntrackAttribute::Other(other) if matches!(other.kind(), CTA_ID | CTA_ZONE) => key.push(attribute),
                ConntrackAttribute::Other(other) if other.kind() == CTA_LABELS && other.value_len() == LABEL_BYTES => {
                    other.emit_value(&mut labels)
                }
                _ => {}
            }
        }
        // A deletion that names no tuple would empty the whole table.
        let (client, called) = original?;
        let (server, answered) = reply?;
        let is_port_forward =
            status.contains(Status::DstNat) && (is_public(called) || !status.contains(Status::SrcNat));
        let (inside, public, far) = if is_port_forward { (server, called, client) } else { (client, answered, server) };
        let is_translated = status.intersects(Status::NatMask);
        let is_answered = status.contains(Status::SeenReply);
        Some(Self { inside, public, far, is_translated, service, is_answered, labels, header: message.header, key })
    }

    /// Whether the site's end is this host.
    pub fn is_local(&self, routing: &mut Netlink) -> io::Result<bool> {
        Ok(routing.look_up(self.inside, None)?.is_some_and(|route| route.kind == RouteType::Local))
    }

    /// The route that its next packet would take if we did not keep it; `None` if there is none.
    pub fn route(&self, routing: &mut Netlink) -> io::Result<Option<Route>> {
        // The operator's rules may select by the source, and by the interface that it is behind.
        let way_in = routing.look_up(self.inside, None)?;
        let way_in = way_in.filter(|route| route.kind == RouteType::Unicast);
        let mut request = route_request(self.far, Some(self.inside));
        if let Some(hop) = way_in.as_ref().and_then(|route| route.hops.first()) {
            request.attributes.push(RouteAttribute::Iif(hop.interface));
        }
        match routing.get(RouteNetlinkMessage::GetRoute(request)) {
            Ok(RouteNetlinkMessage::NewRoute(found)) => Ok(Route::read(&found)),
            Ok(_) => Err(io::ErrorKind::InvalidData.into()),
            // A host that does not forward, or a filter on the source, refuses the fuller question.
            Err(error) if means_discarded(&error) || error.raw_os_error() == Some(libc::EXDEV) => {
                routing.look_up(self.far, None)
            }
            Err(error) => Err(error),
        }
    }

    /// Tells whether it was still there.
    pub fn delete(self, netfilter: &mut Netlink) -> io::Result<bool> {
        match netfilter.execute(NetfilterMessage::new(self.header, ConntrackMessage::Delete(self.key)), 0) {
            Ok(()) => Ok(true),
            Err(error) if error.raw_os_error() == Some(libc::ENOENT) => Ok(false),
            Err(error) => Err(error),
        }
    }
}

/// The source and the destination.
fn ends(tuple: &[Tuple]) -> Option<(IpAddr, IpAddr)> {
    let mut source = None;
    let mut destination = None;
    for part in tuple {
        let Tuple::Ip(addresses) = part else { continue };
        for address in addresses {
            match address {
                IPTuple::SourceAddress(address) => source = Some(*address),
                IPTuple::DestinationAddress(address) => destination = Some(*address),
                _ => {}
            }
        }
    }
    source.zip(destination)
}

fn service_of(tuple: &[Tuple]) -> Option<Service> {
    let fields = tuple.iter().find_map(|part| if let Tuple::Proto(fields) = part { Some(fields) } else { None })?;
    let is = |protocol| fields.contains(&ProtoTuple::Protocol(protocol));
    fields.iter().find_map(|field| match field {
        ProtoTuple::SourcePort(port) if is(Protocol::Tcp) => Some(Service::Tcp { source_port: *port }),
        ProtoTuple::DestinationPort(port) if is(Protocol::Udp) => Some(Service::Udp { destination_port: *port }),
        ProtoTuple::Other(other) if matches!(other.kind(), CTA_PROTO_ICMP_ID | CTA_PROTO_ICMPV6_ID) => {
            let mut bytes = [0; 2];
            (other.value_len() == bytes.len()).then(|| other.emit_value(&mut bytes))?;
            Some(Service::Icmp { identifier: u16::from_be_bytes(bytes) })
        }
        _ => None,
    })
}

fn dump_request(filter: Vec<ConntrackAttribute>) -> NetfilterMessage {
    NetfilterMessage::new(NetfilterHeader::new(NetfilterProtoFamily::Unspec, 0, 0), ConntrackMessage::Get(filter))
}

/// Hands `take` each connection, until it fails. None is held in memory.
pub fn walk(
    netfilter: &mut Netlink,
    is_public: impl Fn(IpAddr) -> bool,
    take: impl FnMut(Connection) -> io::Result<()>,
) -> io::Result<()> {
    walk_through(netfilter, dump_request(Vec::new()), is_public, take)
}

fn walk_through(
    netfilter: &mut Netlink,
    request: NetfilterMessage,
    is_public: impl Fn(IpAddr) -> bool,
    mut take: impl FnMut(Connection) -> io::Result<()>,
) -> io::Result<()> {
    let mut count = 0;
    let mut outcome = Ok(());
    netfilter.dump(request, |message| {
        if let Some(connection) = Connection::read(message, &is_public) {
            outcome = take(connection);
        }
        count += 1;
        if outcome.is_ok() && count < MAX_CONNECTIONS { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    outcome
}

/// Asks for the connections whose source is translated, and that lack the status `without`. Linux
/// ignores the filter before 5.15.
fn translations_request(without: Status) -> NetfilterMessage {
    let mask = DefaultNla::new(CTA_STATUS_MASK, (Status::SrcNat | without).bits().to_be_bytes().to_vec());
    dump_request(vec![ConntrackAttribute::CtaStatus(Status::SrcNat), ConntrackAttribute::Other(mask)])
}

/// Deletes the translations with one of these labels that the far end has never answered.
pub fn delete_unanswered(netfilter: &mut Netlink, labels: &Labels) -> io::Result<()> {
    let mut deleting = Netlink::new(NETLINK_NETFILTER);
    let has_label =
        |connection: &Connection| connection.labels.iter().zip(labels).any(|(own, wanted)| own & wanted != 0);
    walk_through(
        netfilter,
        translations_request(Status::SeenReply),
        |_| false,
        |connection| {
            if connection.is_translated && !connection.is_answered && has_label(&connection) {
                connection.delete(&mut deleting)?;
            }
            Ok(())
        },
    )
}

pub fn has_source_translation(netfilter: &mut Netlink) -> io::Result<bool> {
    let mut found = false;
    netfilter.dump(translations_request(Status::empty()), |message| {
        found = Connection::read(message, |_| false).is_some_and(|connection| connection.is_translated);
        if found { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    Ok(found)
}
