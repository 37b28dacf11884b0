//! Tells, at the moment a probe is to be sent, whether a rule, an address or a probe route has been
//! deleted since they were last checked.
//!
//! Without its rule or route a probe falls through to the main table, and is lost or measures
//! another link. The kernel queues its notice as it deletes, so reading that queue before
//! probing leaves a fraction of a millisecond in which that can happen, rather than the time until the repair.

use std::io::{self, Read};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use socket2::{SockFilter, Socket};
use tokio::sync::Notify;

use super::notices::{self, KIND, PREFIX_LENGTH, PROTOCOL, equals, keep, kind, load};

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
        let groups = [
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV6_RULE,
        ];
        let notices = notices::subscribe(&groups, &filter(protocol))?;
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

/// Passes the deletion of a rule, of an address, and of a default route of ours.
fn filter(protocol: u8) -> [SockFilter; 10] {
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
