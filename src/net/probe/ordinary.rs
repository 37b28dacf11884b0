//! Sends the one kind of probe that follows ordinary forwarding: the check of a move (safety rule 11).

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{Socket, Type};

use super::filter;
use super::packet::Transport;
use super::sender::{on_any_port, raw_socket};
use crate::base::units::Family;
use crate::config::Dscp;

/// Sockets kept open. There are a few sources, but addresses come and go.
const MAX_SOCKETS: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub struct Origin {
    pub family: Family,
    pub transport: Transport,
    /// `None` leaves the address to the kernel.
    pub source: Option<IpAddr>,
    pub dscp: Dscp,
}

#[derive(Default)]
pub struct OrdinarySender(Vec<(Origin, Socket)>);

impl OrdinarySender {
    pub fn send(&mut self, origin: Origin, packet: &[u8], target: IpAddr) -> io::Result<()> {
        let place = match self.0.iter().position(|(known, _)| *known == origin) {
            Some(place) => place,
            None => {
                self.0.truncate(MAX_SOCKETS - 1);
                self.0.insert(0, (origin, open(origin)?));
                0
            }
        };
        self.0[place].1.send_to(packet, &SocketAddr::new(target, 0).into()).map(drop)
    }
}

/// Without a mark, and bound to no interface.
fn open(Origin { family, transport, source, dscp }: Origin) -> io::Result<Socket> {
    let socket = raw_socket(family, transport)?;
    socket.attach_filter(&filter::NOTHING)?;
    if let Some(source) = source {
        socket.bind(&SocketAddr::new(source, 0).into())?;
    }
    match family {
        Family::V4 => socket.set_tos_v4(dscp.octet().into())?,
        Family::V6 => socket.set_tclass_v6(dscp.octet().into())?,
    }
    Ok(socket)
}

/// The address that the kernel would send to `target` from. Sends nothing.
pub fn source_toward(target: SocketAddr) -> io::Result<IpAddr> {
    let (socket, _) = on_any_port(Family::of(target.ip()), Type::DGRAM)?;
    socket.connect(&target.into())?;
    Ok(socket.local_addr()?.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?.ip())
}
