//! The kernel's notices of changes, filtered in the kernel so that a router's churn costs us nothing.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{NetlinkAddr, bind};
use socket2::{SockFilter, Socket, Type};

/// Where a notice has its type, and one about a route its prefix length and protocol.
pub const KIND: u32 = 4;
pub const PREFIX_LENGTH: u32 = 17;
pub const PROTOCOL: u32 = 21;

/// A socket that does not block. `groups` are among the first 32.
pub fn subscribe(groups: &[u32], filter: &[SockFilter]) -> io::Result<Socket> {
    let socket = Socket::new(libc::AF_NETLINK.into(), Type::RAW.nonblocking(), Some(libc::NETLINK_ROUTE.into()))?;
    socket.attach_filter(filter)?;
    bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups.iter().map(|group| 1 << (group - 1)).sum()))?;
    Ok(socket)
}

/// Returns when a notice has come, after `patience`, or on a signal.
pub fn wait(socket: &Socket, patience: Duration) {
    let timeout = PollTimeout::try_from(patience).unwrap_or(PollTimeout::MAX);
    let _ = poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], timeout);
}

pub fn load(size: u32, offset: u32) -> SockFilter {
    SockFilter::new((libc::BPF_LD | size | libc::BPF_ABS) as u16, 0, 0, offset)
}

/// Skips `yes` or `no` instructions.
pub fn equals(value: u32, yes: u8, no: u8) -> SockFilter {
    SockFilter::new((libc::BPF_JMP | libc::BPF_JEQ) as u16, yes, no, value)
}

pub fn keep(bytes: u32) -> SockFilter {
    SockFilter::new(libc::BPF_RET as u16, 0, 0, bytes)
}

/// Netlink is in host order, and a filter loads in network order.
pub fn kind(kind: u16) -> u32 {
    u32::from(kind.to_be())
}
