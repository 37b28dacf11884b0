//! The system calls that no crate of ours wraps. Only this module and its `ring` have `unsafe` code.
#![allow(unsafe_code)]

pub mod ring;

use std::fs::File;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use nix::sys::time::TimeSpec;
use nix::unistd::{Gid, Uid, setfsgid, setfsuid};
use socket2::SockAddr;

use crate::base::units::Family;

/// `struct tcp_md5sig` of `linux/tcp.h`.
#[repr(C, align(8))]
struct Md5Signature {
    peer: [u8; 128],
    flags: u8,
    prefix_length: u8,
    key_length: u16,
    interface: i32,
    key: [u8; 80],
}

fn checked(result: libc::c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Signs and verifies the segments exchanged with `peer` (RFC 2385).
pub fn set_tcp_md5(socket: &impl AsFd, peer: IpAddr, key: &str) -> io::Result<()> {
    let mut option = Md5Signature {
        peer: [0; 128],
        flags: 0,
        prefix_length: 0,
        key_length: key.len() as u16,
        interface: 0,
        key: [0; 80],
    };
    option.key.get_mut(..key.len()).ok_or(io::ErrorKind::InvalidInput)?.copy_from_slice(key.as_bytes());
    let address = SockAddr::from(SocketAddr::new(peer, 0));
    // SAFETY: a `SockAddr` holds `len()` initialised bytes at `as_ptr()`, and outlives the slice.
    let bytes = unsafe { std::slice::from_raw_parts(address.as_ptr().cast::<u8>(), address.len() as usize) };
    option.peer[..bytes.len()].copy_from_slice(bytes);
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG, &option)
}

/// Creates a TUN device in the calling thread's network namespace. It lasts as long as the file.
pub fn open_tun(name: &str) -> io::Result<File> {
    let device = File::options().read(true).write(true).open("/dev/net/tun")?;
    // `struct ifreq`: the name, then the flags.
    let mut request = [0_u8; size_of::<libc::ifreq>()];
    for (slot, byte) in request[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *slot = byte;
    }
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&((libc::IFF_TUN | libc::IFF_NO_PI) as i16).to_ne_bytes());
    // SAFETY: TUNSETIFF reads and writes one `ifreq`, and the buffer has that size.
    checked(unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) })?;
    Ok(device)
}

/// Lets the calling thread run ahead of ordinary ones, as far as it has the privilege.
pub fn raise_thread_priority() {
    // SAFETY: the one pointer is to a live value. On Linux, zero means the calling thread alone.
    unsafe {
        libc::setpriority(libc::PRIO_PROCESS, 0, -15);
        libc::sched_setscheduler(0, libc::SCHED_FIFO, &libc::sched_param { sched_priority: 1 });
    }
}

/// Gives the calling thread, and the processes that it starts, about nine times the usual share of
/// a busy core, as far as it has the privilege.
pub fn raise_thread_share() {
    // SAFETY: it takes no pointer. On Linux, zero means the calling thread alone.
    unsafe {
        libc::setpriority(libc::PRIO_PROCESS, 0, -10);
    }
}

/// Makes the calling thread yield to the others of its process, which then get about nine times its
/// share of a busy core. An older unit's sandbox refuses that, and nothing changes.
pub fn lower_thread_share() {
    // SAFETY: it takes no pointer. On Linux it concerns the calling thread alone.
    unsafe {
        libc::nice(10);
    }
}

/// Gives `work` a socket that surge-ping owns, and shows only as a raw descriptor.
pub fn with_socket(
    socket: &surge_ping::AsyncSocket,
    work: impl FnOnce(&socket2::Socket) -> io::Result<()>,
) -> io::Result<()> {
    // SAFETY: the descriptor stays open for as long as `socket` is borrowed.
    let descriptor = unsafe { std::os::fd::BorrowedFd::borrow_raw(socket.get_native_sock()) };
    work(&socket2::SockRef::from(&descriptor))
}

/// Leaves the calling thread, and every program that it starts, without capabilities for good.
pub fn renounce_capabilities() -> io::Result<()> {
    // Without this, a program that root starts would get them all back.
    nix::sys::prctl::set_no_new_privs()?;
    // `_LINUX_CAPABILITY_VERSION_3` and this thread; then three empty sets of two words each.
    let mut header = [0x2008_0522_u32, 0];
    let sets = [0_u32; 6];
    // SAFETY: both arrays are live, and have the sizes of the structures that `capset` takes.
    checked(unsafe { libc::syscall(libc::SYS_capset, header.as_mut_ptr(), sets.as_ptr()) } as libc::c_int)
}

/// From now on the calling thread, and no other, has this user's access to files. Takes root.
pub fn access_files_as(user: Uid, group: Gid, groups: &[Gid]) -> io::Result<()> {
    let groups: Vec<_> = groups.iter().map(|group| group.as_raw()).collect();
    // SAFETY: the kernel reads that many numbers from a live vector. libc's wrapper would change every thread.
    checked(unsafe { libc::syscall(libc::SYS_setgroups, groups.len(), groups.as_ptr()) } as libc::c_int)?;
    setfsgid(group);
    setfsuid(user);
    Ok(())
}

/// Spares the kernel work for an ICMP socket that only sends: it is handed no copy of any reply.
pub fn refuse_all_icmp(socket: &impl AsFd) -> io::Result<()> {
    /// Of `linux/icmp.h`.
    const ICMP_FILTER: libc::c_int = 1;
    set_option(socket, libc::SOL_RAW, ICMP_FILTER, &u32::MAX)
}

/// The socket's packets leave whole or not at all, whatever the kernel has noted of their path's MTU.
pub fn forbid_fragments(socket: &impl AsFd, family: Family) -> io::Result<()> {
    if family == Family::V4 {
        return set_option(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_PROBE);
    }
    set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, &libc::IPV6_PMTUDISC_PROBE)?;
    set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_DONTFRAG, &1)
}

/// Room for the packets that one system call takes from a socket.
pub struct Inbox {
    /// One packet's room after another.
    bytes: Vec<u8>,
    names: Vec<libc::sockaddr_in6>,
    /// Room for a timestamp and a counter, aligned as their headers must be.
    controls: Vec<[u64; 8]>,
    parts: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
}

pub struct Received<'a> {
    pub bytes: &'a [u8],
    /// `None` on a packet socket.
    pub from: Option<SocketAddr>,
    /// The index of the interface that it came by. Only on a packet socket.
    pub interface: Option<u32>,
    /// By the wall clock, with `SO_TIMESTAMPNS`.
    pub stamp: Option<Duration>,
    /// The packets that have found the queue full so far, with `SO_RXQ_OVFL`.
    pub dropped: Option<u32>,
}

impl Inbox {
    /// More would save little, and cost every idle call the time to prepare their headers.
    pub const PACKETS: usize = 32;

    /// Longer packets are cut to `packet_bytes`.
    pub fn new(packet_bytes: usize) -> Self {
        // SAFETY: all three are plain integers and pointers, for which zero is a value.
        let (name, part, header) = unsafe { std::mem::zeroed() };
        Self {
            bytes: vec![0; Self::PACKETS * packet_bytes],
            names: vec![name; Self::PACKETS],
            controls: vec![[0; 8]; Self::PACKETS],
            parts: vec![part; Self::PACKETS],
            headers: vec![header; Self::PACKETS],
        }
    }

    /// Gives what was waiting, up to [`Self::PACKETS`]. An error counts as nothing.
    pub fn fill<'a>(&'a mut self, socket: &socket2::Socket) -> impl ExactSizeIterator<Item = Received<'a>> + use<'a> {
        let room = self.bytes.len() / Self::PACKETS;
        let buffers = self.bytes.chunks_exact_mut(room).zip(&mut self.parts);
        let extras = self.names.iter_mut().zip(&mut self.controls);
        for ((header, (bytes, part)), (name, control)) in self.headers.iter_mut().zip(buffers).zip(extras) {
            *part = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: room };
            let message = &mut header.msg_hdr;
            message.msg_iov = part;
            message.msg_iovlen = 1;
            message.msg_namelen = size_of_val(name) as _;
            message.msg_name = std::ptr::from_mut(name).cast();
            message.msg_controllen = size_of_val(control) as _;
            message.msg_control = control.as_mut_ptr().cast();
        }
        let fd = socket.as_raw_fd();
        let headers = self.headers.as_mut_ptr();
        // SAFETY: each header has just been pointed at buffers of the lengths that it states, which `self` owns.
        let count =
            unsafe { libc::recvmmsg(fd, headers, Self::PACKETS as _, libc::MSG_DONTWAIT as _, std::ptr::null_mut()) };
        let inbox = &*self;
        (0..usize::try_from(count).unwrap_or(0)).map(move |place| inbox.packet(place, room))
    }

    /// `place` must be one that the kernel has just filled.
    fn packet(&self, place: usize, room: usize) -> Received<'_> {
        let header = &self.headers[place];
        let bytes = &self.bytes[place * room..][..room.min(header.msg_len as usize)];
        let name = &self.names[place];
        let mut packet =
            Received { bytes, from: sender_of(name), interface: interface_of(name), stamp: None, dropped: None };
        // SAFETY: the kernel has written `msg_controllen` bytes of control messages, and the macros stay within those.
        // Each value is read only from a message of its type that is long enough.
        unsafe {
            let mut next = libc::CMSG_FIRSTHDR(&header.msg_hdr);
            while let Some(control) = next.as_ref() {
                let holds = |size: usize| control.cmsg_len >= libc::CMSG_LEN(size as _) as _;
                let data = libc::CMSG_DATA(next);
                match (control.cmsg_level, control.cmsg_type) {
                    (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) if holds(size_of::<libc::timespec>()) => {
                        packet.stamp = Some(TimeSpec::from(data.cast::<libc::timespec>().read_unaligned()).into());
                    }
                    (libc::SOL_SOCKET, libc::SO_RXQ_OVFL) if holds(size_of::<u32>()) => {
                        packet.dropped = Some(data.cast::<u32>().read_unaligned());
                    }
                    _ => {}
                }
                next = libc::CMSG_NXTHDR(&header.msg_hdr, next);
            }
        }
        packet
    }
}

/// An IPv4 name has its port where an IPv6 one has, and its address in the place of the flow label.
fn sender_of(name: &libc::sockaddr_in6) -> Option<SocketAddr> {
    let address = match libc::c_int::from(name.sin6_family) {
        libc::AF_INET => IpAddr::from(name.sin6_flowinfo.to_ne_bytes()),
        libc::AF_INET6 => IpAddr::from(name.sin6_addr.s6_addr),
        _ => return None,
    };
    Some(SocketAddr::new(address, u16::from_be(name.sin6_port)))
}

/// A packet socket's name has the interface's index where an IPv6 one has its flow label.
fn interface_of(name: &libc::sockaddr_in6) -> Option<u32> {
    (libc::c_int::from(name.sin6_family) == libc::AF_PACKET).then_some(name.sin6_flowinfo)
}

/// The wall clock's estimated error, if the kernel holds it to be synchronised.
pub fn clock_error() -> Option<Duration> {
    // SAFETY: a `timex` is plain integers. With no mode set, `adjtimex` only fills it in.
    let (state, clock) = unsafe {
        let mut clock: libc::timex = std::mem::zeroed();
        (libc::adjtimex(&mut clock), clock)
    };
    let micros = clock.esterror.try_into().ok().filter(|_| state >= 0 && state != libc::TIME_ERROR)?;
    Some(Duration::from_micros(micros))
}

fn set_option<T>(socket: &impl AsFd, level: libc::c_int, name: libc::c_int, value: &T) -> io::Result<()> {
    let fd = socket.as_fd().as_raw_fd();
    let size = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel reads `size` bytes from a live value of that size.
    checked(unsafe { libc::setsockopt(fd, level, name, std::ptr::from_ref(value).cast(), size) })
}

pub fn host(address: &nix::sys::socket::SockaddrStorage) -> Option<IpAddr> {
    socket_address(address).map(|address| address.ip())
}

pub fn socket_address(address: &nix::sys::socket::SockaddrStorage) -> Option<std::net::SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|address| (*address).into());
    v4.or_else(|| address.as_sockaddr_in6().map(|address| (*address).into()))
}
