//! Tells, at the moment a probe is to be sent, whether a rule, an address or a probe route has been
//! deleted since they were last checked.
//!
//! Without its rule or route a probe falls through to the main table, and is lost or measures
//! another link. The kernel queues its notice as it deletes, so reading that queue before
//! probing leaves a fraction of a millisecond in which that can happen, rather than the time until the repair.

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use nix::sys::socket::{NetlinkAddr, bind};
use socket2::{SockFilter, Socket, Type};
use tokio::sync::Notify;

/// Notices read at a time. Any that are left count as a further trip.
const BATCH: usize = 256;

pub struct DeletionWatch {
    notices: Socket,
    trips: AtomicU64,
    /// The count of trips when the last complete check began.
    mended: AtomicU64,
    alarm: Notify,
}

impl DeletionWatch {
    pub(super) fn open(protocol: u8) -> io::Result<Self> {
        let notices = Socket::new(libc::AF_NETLINK.into(), Type::RAW.nonblocking(), Some(libc::NETLINK_ROUTE.into()))?;
        notices.attach_filter(&filter(protocol))?;
        let groups = [
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV6_RULE,
        ];
        bind(notices.as_raw_fd(), &NetlinkAddr::new(0, groups.iter().map(|group| 1 << (group - 1)).sum()))?;
        Ok(Self { notices, trips: AtomicU64::new(0), mended: AtomicU64::new(0), alarm: Notify::new() })
    }

    pub fn is_intact(&self) -> bool {
        let before = self.trips.load(Relaxed);
        if self.trips() != before {
            self.alarm.notify_one();
        }
        self.trips.load(Relaxed) == self.mended.load(Relaxed)
    }

    pub(super) fn trips(&self) -> u64 {
        // An overflow is an error, and as good as a notice.
        let noticed = |_: &usize| !(&self.notices).read(&mut [0]).is_err_and(|e| e.kind() == io::ErrorKind::WouldBlock);
        let count = (0..BATCH).take_while(noticed).count() as u64;
        self.trips.fetch_add(count, Relaxed) + count
    }

    /// All is in place that was deleted up to this count of trips.
    pub(super) fn mend(&self, trips: u64) {
        self.mended.store(trips, Relaxed);
    }

    pub(super) async fn tripped(&self) {
        self.alarm.notified().await;
    }
}

/// Drops the rest in the kernel, so that a router's churn costs us nothing.
fn filter(protocol: u8) -> [SockFilter; 10] {
    const KIND: u32 = 4;
    const PREFIX_LENGTH: u32 = 17;
    const PROTOCOL: u32 = 21;
    let load = |size: u32, offset| SockFilter::new((libc::BPF_LD | size | libc::BPF_ABS) as u16, 0, 0, offset);
    let equals = |value: u32, yes, no| SockFilter::new((libc::BPF_JMP | libc::BPF_JEQ) as u16, yes, no, value);
    let keep = |bytes| SockFilter::new(libc::BPF_RET as u16, 0, 0, bytes);
    // Netlink is in host order, and a filter loads in network order.
    let kind = |kind: u16| u32::from(kind.to_be());
    [
        load(libc::BPF_H, KIND),
        equals(kind(libc::RTM_DELRULE), 6, 0),
        equals(kind(libc::RTM_DELADDR), 5, 0),
        equals(kind(libc::RTM_DELROUTE), 0, 5),
        load(libc::BPF_B, PROTOCOL),
        equals(protocol.into(), 0, 3),
        load(libc::BPF_B, PREFIX_LENGTH),
        equals(0, 0, 1),
        keep(1),
        keep(0),
    ]
}
