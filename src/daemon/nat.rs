//! Keeps translated connections on their links, and lets go of those whose path is lost.
//!
//! The loop only reads the destinations, a slice at a time. One thread writes to the kernel at its
//! bidding, so that the keeping lapses if the loop hangs. Another deletes, which may take seconds.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender, TrySendError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tracing::{error, info, warn};

use crate::base::units::{Family, LinkId, LinkSet, Time};
use crate::config::{Config, Mode};
use crate::engine::View;
use crate::net::kernel::nat::{Keeper, LostPaths, ProbeFlows, Release};

/// A third of the shortest hold time.
const RENEWAL: Duration = Duration::from_secs(1);
/// Between two readings while destinations keep moving, and between tries while the thread is busy.
const SHORTEST_GAP: Duration = Duration::from_millis(50);
/// Destinations read in one turn, as many as the engine takes on.
const SLICE: usize = 256;
/// How long a path must stay lost. A failover on a sudden rise in delay is soon taken back, but a
/// deletion cannot be.
const CONFIRMATION: Duration = Duration::from_millis(500);
/// Before each walk through conntrack after a loss. A translation is deleted only once the kernel's
/// route has changed, which a router is given 3 s for.
const PAUSES: [Duration; 5] = [
    Duration::ZERO,
    Duration::from_millis(100),
    Duration::from_millis(400),
    Duration::from_secs(1),
    Duration::from_secs(2),
];

struct Orders {
    config: Arc<Config>,
    carrier: LinkSet,
    lost: LostPaths,
    probes: Arc<ProbeFlows>,
}

/// When each lost path was first found so.
type LostSince = BTreeMap<(IpNet, LinkId), Time>;

/// Orders in the making.
struct Reading {
    orders: Orders,
    last: Option<IpNet>,
    lost_since: LostSince,
    /// Whether some path has been lost for too short a time to act on.
    has_unconfirmed: bool,
}

impl Reading {
    fn start(view: View<'_>, probes: Arc<ProbeFlows>) -> Self {
        let links: LinkSet = view.config().live_links().map(|(id, _)| id).collect();
        let carrier = view.carrier();
        // With no link left, a connection's best chance is that its own comes back (safety rule 7).
        let dead = if links.intersection(carrier).is_empty() { LinkSet::default() } else { links.without(carrier) };
        let mut orders =
            Orders { config: Arc::clone(view.config()), carrier, lost: LostPaths::everywhere(dead), probes };
        for family in Family::BOTH {
            let is_left = |link: &LinkId| view.detour(*link, family).is_some_and(|coverage| coverage.to.is_some());
            let failed = links.iter().filter(|link| view.outage(*link, family).is_some()).filter(is_left);
            orders.lost.add(family.everything(), failed.collect());
        }
        Self { orders, last: None, lost_since: LostSince::new(), has_unconfirmed: false }
    }

    /// Tells whether every destination has been read.
    fn proceed(&mut self, now: Time, view: View<'_>, earlier: &LostSince) -> bool {
        let mut count = 0;
        for destination in view.destinations_after(self.last).take(SLICE) {
            let prefix = destination.prefix();
            let mut confirmed = LinkSet::default();
            for link in destination.lost_links(now).iter() {
                let since = earlier.get(&(prefix, link)).copied().unwrap_or(now);
                self.lost_since.insert((prefix, link), since);
                confirmed.set(link, now - since >= CONFIRMATION);
                self.has_unconfirmed |= !confirmed.contains(link);
            }
            self.orders.lost.add(prefix, confirmed);
            self.last = Some(prefix);
            count += 1;
        }
        count < SLICE
    }
}

#[derive(Default)]
pub struct Nat {
    /// From the first time in enforce mode on.
    keeper: Option<(SyncSender<Orders>, JoinHandle<()>)>,
    /// Whether the thread has found NAT. Until then, the destinations are not read.
    is_active: Arc<AtomicBool>,
    reading: Option<Reading>,
    /// As of the last whole reading.
    lost_since: LostSince,
    /// The latest orders, until the thread has taken them.
    unsent: Option<Orders>,
    read_at: Time,
    due: Time,
}

impl Nat {
    /// A destination has moved or a link has changed, so connections may have lost their path.
    pub fn hurry(&mut self) {
        if self.is_active.load(Relaxed) {
            self.due = self.due.min(self.read_at + SHORTEST_GAP);
        }
    }

    /// Does a slice of the work, and tells when the next is due.
    pub fn step(&mut self, now: Time, view: View<'_>, probes: &Arc<ProbeFlows>) -> Option<Time> {
        let is_wanted = view.config().mode == Mode::Enforce && view.config().kernel.keeps_connections;
        if self.keeper.is_none() && !is_wanted {
            return None;
        }
        if self.reading.is_none() && now >= self.due {
            self.reading = Some(Reading::start(view, Arc::clone(probes)));
            self.read_at = now;
            self.due = now + RENEWAL;
        }
        if let Some(mut reading) = self.reading.take() {
            if self.is_active.load(Relaxed) && !reading.proceed(now, view, &self.lost_since) {
                self.reading = Some(reading);
                return Some(now);
            }
            if reading.has_unconfirmed {
                self.due = self.due.min(now + CONFIRMATION);
            }
            self.lost_since = reading.lost_since;
            self.unsent = Some(reading.orders);
        }
        let Some(orders) = self.unsent.take() else { return Some(self.due) };
        let (sender, _) = self.keeper.get_or_insert_with(|| {
            let (sender, orders) = mpsc::sync_channel(1);
            let is_active = Arc::clone(&self.is_active);
            (sender, std::thread::spawn(move || keep(&orders, &is_active)))
        });
        let Err(TrySendError::Full(orders)) = sender.try_send(orders) else { return Some(self.due) };
        self.unsent = Some(orders);
        Some(now + SHORTEST_GAP)
    }

    /// Waits for the thread, so that it puts back no rule after the daemon has removed them all.
    pub fn stop(self) {
        if let Some((sender, thread)) = self.keeper {
            drop(sender);
            let _ = thread.join();
        }
    }
}

fn keep(all_orders: &Receiver<Orders>, is_active: &AtomicBool) {
    let mut keeper = Keeper::default();
    let mut releaser = None;
    let mut released = LostPaths::default();
    let mut was_failing = false;
    for Orders { config, carrier, lost, probes } in all_orders {
        let outcome = keeper.renew(&config, carrier);
        let is_keeping = matches!(outcome, Ok(true));
        let was_keeping = is_active.swap(is_keeping, Relaxed);
        match &outcome {
            Ok(true) if !was_keeping => info!("this host translates addresses, so open connections stay on their link"),
            Err(error) if !was_failing => error!(
                "a move may break translated connections, as they cannot be kept on their link: {error}; \
                 that needs Linux 5.12 or later, with nft_ct, nft_fib_inet and nf_conntrack_netlink"
            ),
            _ => {}
        }
        was_failing = outcome.is_err();

        let lost = if is_keeping { lost } else { LostPaths::default() };
        if released.covers(&lost) && lost.covers(&released) {
            continue;
        }
        // While that thread is busy, the next orders try again.
        let releaser = releaser.get_or_insert_with(start_releaser);
        if releaser.try_send(keeper.release(config, lost.clone(), probes)).is_ok() {
            released = lost;
        }
    }
}

fn start_releaser() -> SyncSender<Release> {
    let (sender, releases) = mpsc::sync_channel(1);
    std::thread::spawn(move || {
        let mut next = releases.recv().ok();
        while let Some(release) = next {
            next = repeat(&release, &releases).or_else(|| releases.recv().ok());
        }
    });
    sender
}

/// Runs `release` after each of the pauses. A newer one ends that, and is given back.
fn repeat(release: &Release, newer: &Receiver<Release>) -> Option<Release> {
    if release.is_empty() {
        return None;
    }
    for pause in PAUSES {
        match newer.recv_timeout(pause) {
            Ok(newer) => return Some(newer),
            Err(RecvTimeoutError::Disconnected) => return None,
            Err(RecvTimeoutError::Timeout) => {}
        }
        let began = Instant::now();
        match release.run() {
            Ok(counts) => {
                for (link, count) in counts {
                    info!(link, count, "deleted {count} translations of {link}, which can no longer carry them");
                }
            }
            Err(error) => {
                warn!("cannot delete the translations of a lost path, so their clients must time out: {error}");
                return None;
            }
        }
        // However often paths fail, this takes at most half of a core.
        std::thread::sleep(began.elapsed());
    }
    None
}
