//! A blocking netlink client. A question costs one round trip to the kernel, and no task switch.

use std::io;
use std::net::IpAddr;
use std::ops::ControlFlow;

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::route::{RouteAttribute, RouteFlags, RouteMessage};
use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer, NetlinkDeserializable, NetlinkHeader, NetlinkMessage,
    NetlinkPayload, NetlinkSerializable,
};
use rtnetlink::sys::{Socket, SocketAddr};

use crate::base::units::Family;
use crate::net::kernel::netlink::blank_route;
use crate::net::kernel::route::Route;

/// The kernel fills a datagram of a dump up to 32 KiB, unless one message needs more.
const BUFFER: usize = 128 << 10;

pub struct Netlink {
    protocol: isize,
    /// `None` after a dump was left unfinished, which only closing the socket ends.
    socket: Option<Socket>,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn new(protocol: isize) -> Self {
        Self { protocol, socket: None, buffer: Vec::with_capacity(BUFFER) }
    }

    fn connect(&self) -> io::Result<Socket> {
        let mut socket = Socket::new(self.protocol)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        // The kernel then filters a dump, which spares us the tables that we did not ask for.
        socket.set_netlink_get_strict_chk(true)?;
        Ok(socket)
    }

    pub fn get<M: NetlinkSerializable + NetlinkDeserializable>(&mut self, request: M) -> io::Result<M> {
        let mut answer = None;
        self.exchange(request, 0, |message| {
            answer = Some(message);
            ControlFlow::Continue(())
        })?;
        answer.ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    /// Makes a change, and waits for the kernel's verdict.
    pub fn execute<M: NetlinkSerializable + NetlinkDeserializable>(
        &mut self,
        request: M,
        flags: u16,
    ) -> io::Result<()> {
        self.exchange(request, NLM_F_ACK | flags, |_| ControlFlow::Continue(()))
    }

    /// Hands `take` each message of a dump, until it breaks off.
    pub fn dump<M: NetlinkSerializable + NetlinkDeserializable>(
        &mut self,
        request: M,
        take: impl FnMut(M) -> ControlFlow<()>,
    ) -> io::Result<()> {
        match self.exchange(request, NLM_F_DUMP, take) {
            // A table that does not exist, and a kernel without IPv6.
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EAFNOSUPPORT)) => Ok(()),
            outcome => outcome,
        }
    }

    fn exchange<M: NetlinkSerializable + NetlinkDeserializable>(
        &mut self,
        request: M,
        flags: u16,
        mut take: impl FnMut(M) -> ControlFlow<()>,
    ) -> io::Result<()> {
        let socket = self.socket.take().map_or_else(|| self.connect(), Ok)?;
        let mut message = NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(request));
        message.header.flags = NLM_F_REQUEST | flags;
        message.finalize();
        self.buffer.clear();
        self.buffer.resize(message.buffer_len(), 0);
        message.serialize(&mut self.buffer);
        socket.send(&self.buffer, 0)?;
        let code = 'receiving: loop {
            self.buffer.clear();
            socket.recv(&mut self.buffer, 0)?;
            let mut rest = &self.buffer[..];
            while !rest.is_empty() {
                let length = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?.length() as usize;
                // A message that the library cannot read is about something too new for us to need.
                match NetlinkMessage::<M>::deserialize(&rest[..length]).map(|message| message.payload) {
                    Ok(NetlinkPayload::Done(done)) => break 'receiving done.code,
                    Ok(NetlinkPayload::Error(error)) => break 'receiving error.raw_code(),
                    Ok(NetlinkPayload::InnerMessage(inner)) => {
                        let ControlFlow::Continue(()) = take(inner) else { return Ok(()) };
                    }
                    _ => {}
                }
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
            if flags & NLM_F_DUMP == 0 {
                break 0;
            }
        };
        self.socket = Some(socket);
        if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(code.saturating_abs())) }
    }

    /// The route that an unmarked packet to `address` would take; `None` if it would be discarded.
    pub fn look_up(&mut self, address: IpAddr, from: Option<IpAddr>) -> io::Result<Option<Route>> {
        match self.get(RouteNetlinkMessage::GetRoute(route_request(address, from))) {
            Ok(RouteNetlinkMessage::NewRoute(found)) => Ok(Route::read(&found).map(|mut route| {
                // For IPv6 the kernel may name another route of the same next-hop object.
                if !route.prefix.contains(&address) {
                    route.prefix = Family::of(address).everything();
                }
                route
            })),
            Ok(_) => Err(io::ErrorKind::InvalidData.into()),
            Err(error) if means_discarded(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The routes that pass `filter`, less the kernel's notes of a path's MTU.
    pub fn dump_routes(
        &mut self,
        filter: RouteMessage,
        mut take: impl FnMut(Route) -> ControlFlow<()>,
    ) -> io::Result<()> {
        self.dump(RouteNetlinkMessage::GetRoute(filter), |message| match message {
            RouteNetlinkMessage::NewRoute(route) if !route.header.flags.contains(RouteFlags::Cloned) => {
                Route::read(&route).map_or(ControlFlow::Continue(()), &mut take)
            }
            _ => ControlFlow::Continue(()),
        })
    }
}

/// Asks for the route that a packet to `address` matches.
pub fn route_request(address: IpAddr, from: Option<IpAddr>) -> RouteMessage {
    let length = IpNet::from(address).prefix_len();
    let mut request = blank_route(Family::of(address));
    request.header.destination_prefix_length = length;
    request.header.flags = RouteFlags::FibMatch;
    request.attributes.push(RouteAttribute::Destination(address.into()));
    if let Some(from) = from {
        request.header.source_prefix_length = length;
        request.attributes.push(RouteAttribute::Source(from.into()));
    }
    request
}

/// No route, or one of the kinds unreachable, prohibit and blackhole.
pub fn means_discarded(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENETUNREACH | libc::EHOSTUNREACH | libc::EACCES | libc::EINVAL))
}
