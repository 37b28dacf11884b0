//! The one packet socket that serves all links, and the frames in its ring.
//!
//! With one ring, a segment and its acknowledgement are read in order even if they pass different
//! interfaces. The filter picks the interfaces, so they can come and go.

use std::io;
use std::mem::offset_of;
use std::num::{NonZeroU16, NonZeroU32};
use std::os::fd::AsFd;
use std::time::Duration;

use libc::{sockaddr_ll, tpacket_hdr_v1, tpacket3_hdr};
use nix::poll::{PollFd, PollFlags, ppoll};
use socket2::{Domain, Socket, Type};

use super::{Frame, Sample, Settings, filter};
use crate::base::units::Time;
use crate::net::headers::VLAN_MASK;
use crate::net::sys::ring::{BLOCK_HEADER, Layout, Ring};

/// 8 MiB. It holds some 50,000 packets, or a second's worth if that is less, while the thread is kept waiting.
/// The timeout is most of the time that a stall takes to reach the engine.
pub const LAYOUT: Layout = Layout { block_bytes: 64 << 10, blocks: 128, timeout: Duration::from_millis(8) };
/// Where a packet's `sockaddr_ll` is.
const ADDRESS: usize = libc::TPACKET3_HDRLEN - size_of::<sockaddr_ll>();
/// How far before the packet the `gso_size` of its `virtio_net_hdr` is.
const PIECE_SIZE_BEFORE: usize = 6;

pub struct PacketSocket {
    ring: Ring,
    promiscuous: Vec<NonZeroU32>,
}

/// Whether this process could capture.
pub fn try_opening() -> io::Result<()> {
    PacketSocket::open().map(drop)
}

impl PacketSocket {
    /// It passes nothing yet. Opening and closing each block for some milliseconds.
    pub fn open() -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        socket.attach_filter(&filter::program(&[], Sample::everything(0), true))?;
        Ok(Self { ring: Ring::open(socket, LAYOUT)?, promiscuous: Vec::new() })
    }

    pub fn watch(&mut self, settings: &Settings, sample: Sample) -> io::Result<()> {
        let mut interfaces: Vec<_> = settings.taps.iter().map(|tap| tap.interface).collect();
        interfaces.sort_unstable();
        interfaces.dedup();
        let is_mirror = |interface| settings.taps.iter().any(|tap| tap.interface == interface && tap.is_mirror());
        for former in self.promiscuous.extract_if(.., |interface| !is_mirror(*interface)) {
            // It may be gone.
            let _ = self.ring.set_promiscuous(former, false);
        }
        for interface in interfaces.iter().copied().filter(|interface| is_mirror(*interface)) {
            if !self.promiscuous.contains(&interface) {
                self.ring.set_promiscuous(interface, true)?;
                self.promiscuous.push(interface);
            }
        }
        self.ring.socket().attach_filter(&filter::program(&interfaces, sample, settings.counts_volumes))
    }

    /// Until there is something to read.
    pub fn wait(&self, patience: Duration) {
        let mut watched = [PollFd::new(self.ring.socket().as_fd(), PollFlags::POLLIN)];
        let _ = ppoll(&mut watched, Some(patience.into()), None);
    }

    /// Packets that were lost since this was last asked.
    pub fn take_drops(&self) -> u32 {
        self.ring.take_drops().unwrap_or(0)
    }

    /// Gives `read` the packets of the next block, and tells how many there were. Each comes with the
    /// kernel's stamp, and has no time of its own yet.
    pub fn read_block(&mut self, mut read: impl FnMut(Duration, Frame<'_>)) -> Option<u32> {
        let mut packets = 0;
        let is_read = self.ring.with_next_block(|block| {
            let field = |offset| word(block, BLOCK_HEADER + offset).unwrap_or(0);
            let mut place = field(offset_of!(tpacket_hdr_v1, offset_to_first_pkt)) as usize;
            for _ in 0..field(offset_of!(tpacket_hdr_v1, num_pkts)) {
                let record = block.get(place..).unwrap_or_default();
                if let Some((stamp, frame)) = stamped_frame(record) {
                    packets += 1;
                    read(stamp, frame);
                }
                place += word(record, offset_of!(tpacket3_hdr, tp_next_offset)).unwrap_or(0) as usize;
            }
        });
        is_read.then_some(packets)
    }
}

/// `None` for a place that the kernel left empty.
fn stamped_frame(record: &[u8]) -> Option<(Duration, Frame<'_>)> {
    let start = usize::from(half_word(record, offset_of!(tpacket3_hdr, tp_mac))?);
    let captured = word(record, offset_of!(tpacket3_hdr, tp_snaplen))? as usize;
    let piece = half_word(record, start.checked_sub(PIECE_SIZE_BEFORE)?)?;
    let seconds = Duration::from_secs(word(record, offset_of!(tpacket3_hdr, tp_sec))?.into());
    let nanos = Duration::from_nanos(word(record, offset_of!(tpacket3_hdr, tp_nsec))?.into());
    let is_tagged = word(record, offset_of!(tpacket3_hdr, tp_status))? & libc::TP_STATUS_VLAN_VALID != 0;
    let vlan = word(record, offset_of!(tpacket3_hdr, hv1.tp_vlan_tci))? as u16 & VLAN_MASK;
    let frame = Frame {
        at: Time::ZERO,
        interface: word(record, ADDRESS + offset_of!(sockaddr_ll, sll_ifindex))?,
        is_outgoing: *record.get(ADDRESS + offset_of!(sockaddr_ll, sll_pkttype))? == libc::PACKET_OUTGOING,
        is_ethernet: half_word(record, ADDRESS + offset_of!(sockaddr_ll, sll_hatype))? == libc::ARPHRD_ETHER,
        vlan: (is_tagged && vlan != 0).then_some(vlan),
        piece: NonZeroU16::new(u16::from_le(piece)),
        length: word(record, offset_of!(tpacket3_hdr, tp_len))?,
        headers: record.get(start..)?.get(..captured)?,
    };
    Some((seconds + nanos, frame))
}

fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes.get(offset..)?.first_chunk().copied().map(u32::from_ne_bytes)
}

fn half_word(bytes: &[u8], offset: usize) -> Option<u16> {
    bytes.get(offset..)?.first_chunk().copied().map(u16::from_ne_bytes)
}
