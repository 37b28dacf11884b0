//! The socket on which flow records arrive.

use std::io;
use std::net::SocketAddr;

use anyhow::Context;
use nix::sys::socket::{setsockopt, sockopt};
use tokio::net::UdpSocket;

/// Holds an exporter's burst while the reader is busy.
const BUFFER_BYTES: usize = 16 << 20;

pub fn bind(address: SocketAddr) -> anyhow::Result<UdpSocket> {
    let open = || -> io::Result<_> {
        let socket = std::net::UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        // Exporters send in bursts. Refused in a user namespace, where the default has to do.
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES);
        UdpSocket::from_std(socket)
    };
    open().with_context(|| format!("cannot listen for flows on {address}"))
}
