//! A packet socket whose packets the kernel writes into memory that we share with it (TPACKET_V3).

use std::io;
use std::mem::offset_of;
use std::num::NonZeroU32;
use std::os::fd::AsRawFd;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use socket2::Socket;

use super::{checked, set_option};

/// Where a block's own header begins. Its first field says whose turn it is.
pub const BLOCK_HEADER: usize = offset_of!(libc::tpacket_block_desc, hdr);
/// Where that header ends.
const BLOCK_BODY: usize = size_of::<libc::tpacket_block_desc>();
/// Version 3 packs packets tightly, but still checks this.
const NOMINAL_FRAME_BYTES: u32 = 2_048;

#[derive(Clone, Copy)]
pub struct Layout {
    /// A multiple of the page size.
    pub block_bytes: u32,
    pub blocks: u32,
    /// A block that is not full is handed over after this long.
    pub timeout: Duration,
}

pub struct Ring {
    socket: Socket,
    memory: NonNull<u8>,
    block_bytes: usize,
    blocks: usize,
    /// The block that the kernel hands over next.
    next: usize,
}

// SAFETY: the mapping belongs to this value alone, and is tied to no thread.
unsafe impl Send for Ring {}

impl Ring {
    /// `socket` is a raw packet socket of no protocol yet. From now on it receives on every interface,
    /// in both directions, and each packet is preceded by a `virtio_net_hdr`.
    pub fn open(socket: Socket, layout: Layout) -> io::Result<Self> {
        let request = libc::tpacket_req3 {
            tp_block_size: layout.block_bytes,
            tp_block_nr: layout.blocks,
            tp_frame_size: NOMINAL_FRAME_BYTES,
            tp_frame_nr: layout.block_bytes / NOMINAL_FRAME_BYTES * layout.blocks,
            tp_retire_blk_tov: layout.timeout.as_millis() as u32,
            tp_sizeof_priv: 0,
            tp_feature_req_word: 0,
        };
        let version = libc::tpacket_versions::TPACKET_V3 as libc::c_int;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_VERSION, &version)?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_RX_RING, &request)?;

        let block_bytes = layout.block_bytes as usize;
        let blocks = layout.blocks as usize;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so nothing that is mapped already is touched.
        let address = unsafe {
            libc::mmap(std::ptr::null_mut(), block_bytes * blocks, access, libc::MAP_SHARED, socket.as_raw_fd(), 0)
        };
        let memory = NonNull::new(address.cast()).filter(|_| address != libc::MAP_FAILED);
        let ring = Self { memory: memory.ok_or_else(io::Error::last_os_error)?, socket, block_bytes, blocks, next: 0 };
        ring.bind_to_all()?;
        Ok(ring)
    }

    fn bind_to_all(&self) -> io::Result<()> {
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
            sll_ifindex: 0,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let size = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the kernel reads `size` bytes from a live value of that size.
        checked(unsafe { libc::bind(self.socket.as_raw_fd(), std::ptr::from_ref(&address).cast(), size) })
    }

    pub fn socket(&self) -> &Socket {
        &self.socket
    }

    /// Shows `read` the next block, if the kernel has handed one over, and gives it back erased.
    pub fn with_next_block(&mut self, read: impl FnOnce(&[u8])) -> bool {
        // SAFETY: `next` is below `blocks`, so the whole block lies within the mapping.
        let start = unsafe { self.memory.as_ptr().add(self.next * self.block_bytes) };
        // SAFETY: the status is an aligned word of the block, which the kernel too reads and writes whole.
        let status = unsafe { AtomicU32::from_ptr(start.add(BLOCK_HEADER).cast()) };
        if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
            return false;
        }
        // SAFETY: the kernel writes nothing to a block that is ours, until its status is changed below.
        let block = unsafe { std::slice::from_raw_parts(start, self.block_bytes) };
        read(block);

        let length = &block[BLOCK_HEADER + offset_of!(libc::tpacket_hdr_v1, blk_len)..];
        let length = length.first_chunk().map_or(0, |bytes| u32::from_ne_bytes(*bytes)) as usize;
        // The kernel may set a place aside for a packet and then not fill it. No old packet must show there.
        // SAFETY: the range is within the block, which is still ours, and `block` is not used again.
        unsafe { start.add(BLOCK_BODY).write_bytes(0, length.min(self.block_bytes).saturating_sub(BLOCK_BODY)) };
        status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next = (self.next + 1) % self.blocks;
        true
    }

    /// Packets that passed the filter and were not written, since this was last asked.
    pub fn take_drops(&self) -> io::Result<u32> {
        let mut counts = libc::tpacket_stats_v3 { tp_packets: 0, tp_drops: 0, tp_freeze_q_cnt: 0 };
        let mut size = size_of_val(&counts) as libc::socklen_t;
        let fd = self.socket.as_raw_fd();
        let place = std::ptr::from_mut(&mut counts).cast();
        // SAFETY: the kernel writes at most `size` bytes to a live value of that size.
        checked(unsafe { libc::getsockopt(fd, libc::SOL_PACKET, libc::PACKET_STATISTICS, place, &mut size) })?;
        Ok(counts.tp_drops)
    }

    /// Whether the interface is to take in frames for other hosts too. It ends with the socket.
    pub fn set_promiscuous(&self, interface: NonZeroU32, is_wanted: bool) -> io::Result<()> {
        let request = libc::packet_mreq {
            mr_ifindex: interface.get().cast_signed(),
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        let name = if is_wanted { libc::PACKET_ADD_MEMBERSHIP } else { libc::PACKET_DROP_MEMBERSHIP };
        set_option(&self.socket, libc::SOL_PACKET, name, &request)
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `open` made, and no slice of it outlives a call.
        unsafe { libc::munmap(self.memory.as_ptr().cast(), self.block_bytes * self.blocks) };
    }
}
