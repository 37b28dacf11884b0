//! The system calls that no crate of ours wraps. Only this module and its `ring` have `unsafe` code.
#![allow(unsafe_code)]

pub mod ring;

use std::fs::File;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};

use nix::unistd::{Gid, Uid, setfsgid, setfsuid};
use socket2::SockAddr;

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

/// Spares the kernel work for an ICMP socket that only sends: it is handed no copy of any reply,
/// and its packets, which must not be fragmented, need no unique identification.
pub fn streamline_icmp_sender(socket: &impl AsFd) -> io::Result<()> {
    /// Of `linux/icmp.h`.
    const ICMP_FILTER: libc::c_int = 1;
    set_option(socket, libc::SOL_RAW, ICMP_FILTER, &u32::MAX)?;
    set_option(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_PROBE)
}

/// The wall clock's estimated error, if the kernel holds it to be synchronised.
pub fn clock_error() -> Option<std::time::Duration> {
    // SAFETY: a `timex` is plain integers. With no mode set, `adjtimex` only fills it in.
    let (state, clock) = unsafe {
        let mut clock: libc::timex = std::mem::zeroed();
        (libc::adjtimex(&mut clock), clock)
    };
    let micros = clock.esterror.try_into().ok().filter(|_| state >= 0 && state != libc::TIME_ERROR)?;
    Some(std::time::Duration::from_micros(micros))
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
