//! The running daemon: one thread, and one loop that owns the engine.
//!
//! ```text
//!  BGP sessions, or ── routes ───▶ ┌────────┐ ◀── replies ─── probe sockets
//!  kernel steering ◀── changes ─── │  loop  │ ─── probes ──▶
//!  netlink task ─── link status ─▶ │        │ ◀── requests ── control socket (a task a client)
//!  peers, COOP ───── messages ───▶ │ engine │ ─── marks ───▶ nftables, conntrack (threads)
//!  survey, balancer ◀── jobs ───── │        │ ─── samples ─▶ recorder, history (threads)
//!  (threads) ─────── events ─────▶ │        │ ─── watchdog ▶ systemd
//!  capture (thread) ─ batches ───▶ └────────┘
//! ```
//!
//! The single thread is deliberate: if the loop hangs, keepalives stop with it, and the routers
//! drop the overrides (safety rule 6). Whatever may take long runs on another thread, or in slices.

mod capacity;
mod capture;
mod classes;
mod flows;
mod journal;
mod links;
mod load_sampler;
pub mod logging;
mod nat;
mod orders;
mod parts;
mod peers;
mod prices;
mod probe_routing;
mod recorder;
mod reload;
mod requests;
mod routers;
mod status_job;
mod store;
mod survey;
mod traceroutes;
mod traffic;
mod turn;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use logging::Log;
use parts::{Daemon, Inboxes};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use turn::Pace;

use crate::config::Config;

/// How often systemd hears that the loop is alive, unless it asks for more.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// Routers' reports taken before everything else gets a look in.
const REPORT_BATCH: usize = 64;

/// `file` is where `config` came from.
pub fn run(config: Config, file: PathBuf, log: Log) -> anyhow::Result<()> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().context("cannot start the runtime")?;
    runtime.block_on(serve(Arc::new(config), file, log))
}

async fn serve(config: Arc<Config>, file: PathBuf, log: Log) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let (mut daemon, mut inboxes) = Daemon::start(Arc::clone(&config), file, log).await?;
    journal::started(&config);
    notify(NotifyState::Ready);

    let period = sd_notify::watchdog_enabled().map_or(HEARTBEAT, |limit| HEARTBEAT.min(limit / 3));
    let mut heartbeat = tokio::time::interval(period);
    heartbeat.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut timer = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
    let clock = daemon.clock;
    loop {
        let pace = daemon.timed("due work", turn::run);
        match pace {
            // The other tasks get their turn: UPDATEs may be waiting to be written.
            Pace::AtOnce => tokio::task::yield_now().await,
            Pace::By(time) => timer.as_mut().reset(clock.instant(time)),
        }
        let Inboxes { reports, events, link_statuses, reloads, calls, web_calls } = &mut inboxes;
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => reload::begin(&daemon, None),
            Some(read) = reloads.recv() => daemon.timed("a reload", |daemon| reload::finish(daemon, read)),
            Some(call) = calls.recv() => daemon.timed("a request", |daemon| requests::answer(daemon, call)),
            Some(call) = web_calls.recv() => daemon.timed("a request", |daemon| requests::answer(daemon, call)),
            Some(event) = events.recv() => daemon.timed("a thread's result", |daemon| daemon.handle(event)),
            Some(first) = reports.recv() => daemon.timed("routes", |daemon| {
                let waiting = std::iter::from_fn(|| reports.try_recv().ok());
                for report in std::iter::once(first).chain(waiting).take(REPORT_BATCH) {
                    daemon.on_report(report);
                }
            }),
            Some(statuses) = link_statuses.recv() => daemon.timed("the links", |daemon| daemon.on_link_status(statuses)),
            Some(wake) = async { Some(daemon.traffic.as_mut()?.wait().await) } => daemon.timed("discovery", |daemon| {
                if let Some(traffic) = &mut daemon.traffic {
                    traffic.on_wake(wake, clock.now(), &mut daemon.engine);
                }
            }),
            Some(_) = async { Some(daemon.flows.as_ref()?.readable().await) } => daemon.timed("flows", |daemon| {
                if let (Some(flows), Some(traffic)) = (&mut daemon.flows, &mut daemon.traffic) {
                    flows.receive(clock.now(), traffic, daemon.engine.view());
                }
            }),
            Some(batch) = async { daemon.capture.as_mut()?.next_batch().await } => daemon.timed("the capture", |daemon| {
                capture::hand_over(clock.now(), batch, &mut daemon.engine, daemon.traffic.as_mut());
            }),
            (name, news) = daemon.peers.sessions.next() => daemon.timed("a peer", |daemon| {
                daemon.peers.on_news(clock.now(), &name, news, &mut daemon.engine, &daemon.prober.stamp);
            }),
            (name, news) = daemon.prices.sessions.next() => daemon.timed("prices", |daemon| {
                daemon.prices.on_news(clock.now(), &name, news, &mut daemon.engine);
            }),
            _ = heartbeat.tick() => notify(NotifyState::Watchdog),
            () = std::future::ready(()), if pace == Pace::AtOnce => {}
            () = &mut timer => {}
        }
    }
    notify(NotifyState::Stopping);
    daemon.stop(inboxes).await
}

/// Outside systemd there is nobody to tell, and under it a lost message shows as a timeout.
pub fn notify(state: NotifyState<'_>) {
    let _ = sd_notify::notify(&[state]);
}
