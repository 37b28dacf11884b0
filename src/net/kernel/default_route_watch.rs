//! Follows the default routes on a thread of its own, since reading them may take long.

use std::io::Read;
use std::time::{Duration, Instant};

use anyhow::Context;
use socket2::{SockFilter, Socket};
use tokio::sync::watch;
use tracing::error;

use super::default_routes::DefaultRoutes;
use super::notices::{self, KIND, PREFIX_LENGTH, equals, keep, kind, load};

/// The kernel drops some routes without a notice, so they are also read this often.
const RECHECK: Duration = Duration::from_secs(2);
/// Without a notice, the pause after reading is at least this many times as long as the reading.
const REST: u32 = 100;
/// A DHCP client changes the address and the routes in several steps. This lets it finish.
const SETTLE: Duration = Duration::from_millis(20);
/// Notices discarded at a time. Any that are left cause one more reading.
const BATCH: usize = 4_096;

/// The thread ends soon after the receiver is dropped.
pub async fn start() -> anyhow::Result<watch::Receiver<DefaultRoutes>> {
    let groups = [libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV4_ROUTE, libc::RTNLGRP_IPV6_ROUTE, libc::RTNLGRP_NEXTHOP];
    let socket = notices::subscribe(&groups, &filter()).context("cannot listen to netlink")?;
    let (sender, receiver) = watch::channel(DefaultRoutes::read().await?);
    std::thread::spawn(move || follow(&socket, &sender));
    Ok(receiver)
}

fn follow(socket: &Socket, sender: &watch::Sender<DefaultRoutes>) {
    let mut took = Duration::ZERO;
    let mut was_failing = false;
    while !sender.is_closed() {
        notices::wait(socket, RECHECK.max(took * REST));
        // However many notices come, reading takes at most half of a core.
        std::thread::sleep(SETTLE.max(took));
        for _ in 0..BATCH {
            if (&*socket).read(&mut [0]).is_err() {
                break;
            }
        }
        let began = Instant::now();
        let outcome = DefaultRoutes::read_blocking();
        took = began.elapsed();
        let is_failing = outcome.is_err();
        match outcome {
            Ok(routes) if routes != *sender.borrow() => _ = sender.send(routes),
            Err(cause) if !was_failing => {
                error!("cannot read the default routes: {cause}; the gateways stay as they are")
            }
            _ => {}
        }
        was_failing = is_failing;
    }
}

/// Of the notices about routes, passes only those about a default route.
fn filter() -> [SockFilter; 7] {
    [
        load(libc::BPF_H, KIND),
        equals(kind(libc::RTM_NEWROUTE), 1, 0),
        equals(kind(libc::RTM_DELROUTE), 0, 2),
        load(libc::BPF_B, PREFIX_LENGTH),
        equals(0, 0, 1),
        keep(1),
        keep(0),
    ]
}
