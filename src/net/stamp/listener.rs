//! The reflector's socket. It has a thread to itself, so that nothing holds up a reply.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::Context;
use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use tracing::warn;

use super::packet::{ClockReading, Timestamp};
use super::reflector::{Arrival, Reflector};
use crate::base::clock::{Clock, wall};
use crate::base::units::Time;
use crate::net::sys;
use crate::net::sys::socket_address;

/// The kernel's stamp on a packet is taken unless it is older: the clock must have stepped since.
const MAX_STAMP_AGE: Duration = Duration::from_secs(1);
/// Room for a whole packet train, which may come faster than it is answered.
const BUFFER_BYTES: usize = 1 << 20;
/// Anyone can send a packet, and must not be able to fill the log.
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(60);

/// The wall clock now. The last bits, worth a microsecond, are random, so that a reply is hard to forge.
pub fn read_clock() -> ClockReading {
    ClockReading::new(Timestamp(Timestamp::of(wall()).0 ^ rand::random_range(0..1 << 12)), sys::clock_error())
}

pub fn bind(address: SocketAddr) -> anyhow::Result<UdpSocket> {
    let open = || -> io::Result<_> {
        let socket = UdpSocket::bind(address)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        // Without the privilege, the kernel gives as much of it as `net.core.rmem_max` allows.
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES))?;
        // An IPv6 socket takes IPv4 packets as well.
        setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        setsockopt(&socket, sockopt::IpRecvTos, &true)?;
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        if address.is_ipv6() {
            setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
            setsockopt(&socket, sockopt::Ipv6RecvTClass, &true)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        }
        Ok(socket)
    };
    open().with_context(|| format!("cannot listen for probes on {address}"))
}

/// What the kernel tells of a packet beside its bytes.
#[derive(Default)]
struct PacketInfo {
    stamp: Option<Duration>,
    ttl: u8,
    traffic_class: u8,
    to_v4: Option<libc::in_pktinfo>,
    to_v6: Option<libc::in6_pktinfo>,
}

impl PacketInfo {
    fn with(mut self, extra: ControlMessageOwned) -> Self {
        match extra {
            ControlMessageOwned::ScmTimestampns(time) => self.stamp = Some(time.into()),
            ControlMessageOwned::Ipv4Ttl(ttl) | ControlMessageOwned::Ipv6HopLimit(ttl) => self.ttl = ttl as u8,
            ControlMessageOwned::Ipv4Tos(octet) => self.traffic_class = octet,
            ControlMessageOwned::Ipv6TClass(octet) => self.traffic_class = octet as u8,
            // Without the interface: the reply is routed like any other packet.
            ControlMessageOwned::Ipv4PacketInfo(to) => {
                self.to_v4 = Some(libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: to.ipi_addr, ..to });
            }
            ControlMessageOwned::Ipv6PacketInfo(to) => self.to_v6 = Some(libc::in6_pktinfo { ipi6_ifindex: 0, ..to }),
            _ => {}
        }
        self
    }

    /// From the address that was probed, and with the probe's DSCP. The kernel refuses a broadcast
    /// or multicast address as a source, so such a probe goes unanswered.
    fn reply(&self, socket: &UdpSocket, to: &SockaddrStorage, bytes: &[u8]) {
        let octet = self.traffic_class & !0b11;
        let wide = octet.into();
        let extras = match (&self.to_v4, &self.to_v6) {
            (Some(own), _) => [ControlMessage::Ipv4PacketInfo(own), ControlMessage::Ipv4Tos(&octet)],
            (_, Some(own)) => [ControlMessage::Ipv6PacketInfo(own), ControlMessage::Ipv6TClass(&wide)],
            _ => return,
        };
        let _ = sendmsg(socket.as_raw_fd(), &[IoSlice::new(bytes)], &extras, MsgFlags::MSG_DONTWAIT, Some(to));
    }
}

/// Answers for as long as the process lives, or the socket works.
pub fn serve(socket: &UdpSocket, reflector: &Mutex<Reflector>, clock: Clock) -> anyhow::Result<()> {
    let mut packet = vec![0; 65_536];
    let mut control = [0; 256];
    let mut quiet_until = Time::ZERO;
    loop {
        let mut buffers = [IoSliceMut::new(&mut packet)];
        let received =
            recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut buffers, Some(&mut control), MsgFlags::empty());
        let message = match received {
            Err(Errno::EINTR | Errno::ENOMEM) => continue,
            other => other.context("cannot receive probes")?,
        };
        let read_at = wall();
        let now = clock.now();
        let info = message.cmsgs().into_iter().flatten().fold(PacketInfo::default(), PacketInfo::with);
        let (length, Some(sender)) = (message.bytes, message.address) else { continue };
        let Some(from) = socket_address(&sender).map(|from| from.ip().to_canonical()) else { continue };
        let stamp = info.stamp.filter(|stamp| read_at.checked_sub(*stamp).is_some_and(|age| age < MAX_STAMP_AGE));
        let arrival = Arrival { from, at: Timestamp::of(stamp.unwrap_or(read_at)), ttl: info.ttl };
        let sent = || ClockReading::new(Timestamp::of(wall()), sys::clock_error());
        let answer =
            reflector.lock().unwrap_or_else(PoisonError::into_inner).answer(now, arrival, &packet[..length], sent);
        match answer {
            Ok(reply) => info.reply(socket, &sender, &reply),
            Err(refusal) if now >= quiet_until => {
                quiet_until = now + REFUSAL_LOG_INTERVAL;
                warn!(%from, "not answering a probe from {from}: {refusal}");
            }
            Err(_) => {}
        }
    }
}
