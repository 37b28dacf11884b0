//! The running daemon: one thread, and one loop that owns the engine.
//!
//! ```text
//!  BGP connections ── reports ──▶ ┌──────┐ ◀── replies ─── probe sockets
//!  (a task each)   ◀── orders ─── │ loop │ ─── probes ──▶
//!  netlink task ─── link status ▶ │      │ ◀── requests ── control socket (a task a client)
//!  peers, COOP ──── messages ──▶ │      │ ─── marks ───▶ nftables (a thread)
//!  signals ─────────────────────▶ └──────┘ ─── watchdog ─▶ systemd
//! ```
//!
//! The single thread is deliberate: if the loop hangs, keepalives stop with it, and the routers
//! drop the overrides (safety rule 6).

mod calls;
mod classes;
mod flows;
mod journal;
mod links;
mod load_sampler;
pub mod logging;
mod orders;
mod peers;
mod prices;
mod recorder;
mod routers;
mod status_job;
mod store;
mod survey;

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use classes::Classes;
use flows::FlowService;
use links::Links;
use load_sampler::LoadSampler;
use orders::Orders;
use peers::Peers;
use prices::Prices;
use recorder::Recorder;
use routers::Routers;
use sd_notify::NotifyState;
use status_job::StatusJob;
use store::Store;
use survey::Survey;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tracing::{info, warn};

use crate::api::socket::ControlSocket;
use crate::base::clock::Clock;
use crate::base::units::Time;
use crate::config::Config;
use crate::engine::steer::{Engine, Output};
use crate::net::bgp::connection::{Order, Report};
use crate::net::bgp::wire::Fault;
use crate::net::flows::socket as flow_socket;
use crate::net::kernel::{LinkStatus, ProbeRouting, cleanup, instance};
use crate::net::probe::Prober;
use crate::telemetry::Monitor;

/// How often systemd hears that the loop is alive, unless it asks for more.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// The loop rests this long between turns, or less when that would gather over `CLUMP` probes.
/// Waking is most of what a quiet daemon costs, so no reply wakes it: each carries the kernel's time,
/// and is read by its probe's timeout at the latest.
const TURN: Duration = Duration::from_millis(25);
/// While a failover may be under way, or the kernel's stamps fail, it turns this often.
const HURRIED_TURN: Duration = Duration::from_millis(1);
const CLUMP: u32 = 128;
/// Probes sent, or reports taken, before everything else gets a look in.
const BATCH: usize = 256;
/// How often the billing meters are saved.
const SAVE_INTERVAL: Duration = Duration::from_secs(60);

/// `file` is where `config` came from.
pub fn run(config: Config, file: PathBuf) -> anyhow::Result<()> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().context("cannot start the runtime")?;
    runtime.block_on(serve(Arc::new(config), file))
}

async fn serve(config: Arc<Config>, file: PathBuf) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let clock = Clock::start();
    let mut prober = Prober::open(Arc::clone(&config), clock)?;
    let _instance = instance::claim(&config)?;
    let flow_socket = config.flows.as_ref().map(|flows| flow_socket::bind(flows.listen)).transpose()?;
    let (socket, mut calls) = ControlSocket::listen(&config.control_socket)?;
    let (monitor, mut web_calls) = Monitor::start(&config, clock.now())?;
    let peers = Peers::start(&config, clock)?;
    cleanup::sweep(config.kernel.protocol).await?;
    let probe_routing = ProbeRouting::start(Arc::clone(&config)).await?;
    prober.heed(probe_routing.deletion_watch());
    let first = match probe_routing.reconcile().await {
        Ok(statuses) => statuses,
        Err(error) => return probe_routing.remove().await.and(Err(error)),
    };
    let (status_sender, mut statuses) = mpsc::channel(1);
    let (reconfigure_probe_routing, configs) = watch::channel(Arc::clone(&config));
    let kernel = tokio::spawn(watch_kernel(probe_routing, configs, status_sender));

    let (routers, mut reports) = Routers::connect(&config, clock);
    let (now, (store, state), (reload_sender, mut reloads)) =
        (clock.now(), Store::open(&config.state_dir), mpsc::channel(1));
    let mut engine = Engine::new(Arc::clone(&config), now, rand::make_rng());
    let mut orders = Orders::restore(&state, now);
    orders.apply(&mut engine);
    let mut daemon = Daemon {
        links: Links::new(config.links.len()),
        recorder: Recorder::start(now, &mut engine),
        flows: config.flows.as_ref().zip(flow_socket).map(|(settings, socket)| FlowService::new(settings, socket, now)),
        load_sampler: LoadSampler::new(state.meters, now),
        probe_routing: reconfigure_probe_routing,
        reloads: reload_sender,
        saved_at: now,
        turned_at: now,
        status_jobs: VecDeque::new(),
        survey: Survey::start(&mut engine),
        engine,
        classes: Classes::default(),
        prices: Prices::start(&config, clock),
        peers,
        monitor,
        prober,
        routers,
        orders,
        store,
        file,
        clock,
    };
    daemon.on_link_status(first);
    journal::started(&config);
    notify(&[NotifyState::Ready]);

    let mut heartbeat =
        tokio::time::interval(sd_notify::watchdog_enabled().map_or(HEARTBEAT, |limit| HEARTBEAT.min(limit / 3)));
    heartbeat.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut timer = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
    loop {
        let pace = daemon.step();
        match pace {
            // The other tasks get their turn: UPDATEs may be waiting to be written.
            Pace::AtOnce => tokio::task::yield_now().await,
            Pace::By(time) => timer.as_mut().reset(clock.instant(time)),
        }
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => daemon.read_file_again(None),
            Some(reload) = reloads.recv() => daemon.on_reload(reload),
            Some(wake) = async { Some(daemon.flows.as_mut()?.wait().await) } => daemon.on_flows(wake),
            Some(report) = reports.recv() => {
                let waiting = std::iter::from_fn(|| reports.try_recv().ok()).take(BATCH);
                [report].into_iter().chain(waiting).for_each(|report| daemon.on_report(report));
            }
            Some(news) = daemon.survey.news.recv() => daemon.survey.on_news(clock.now(), news, &mut daemon.engine),
            Some(statuses) = statuses.recv() => daemon.on_link_status(statuses),
            (name, news) = daemon.peers.sessions.next() => {
                daemon.peers.on_news(clock.now(), &name, news, &mut daemon.engine, &daemon.prober.stamp);
            }
            (name, news) = daemon.prices.sessions.next() => {
                daemon.prices.on_news(clock.now(), &name, news, &mut daemon.engine);
            }
            Some(call) = calls.recv() => daemon.on_call(call),
            Some(call) = web_calls.recv() => daemon.on_call(call),
            _ = heartbeat.tick() => notify(&[NotifyState::Watchdog]),
            () = std::future::ready(()), if pace == Pace::AtOnce => {}
            () = &mut timer => {}
        }
    }

    notify(&[NotifyState::Stopping]);
    let overrides = daemon.engine.withdraw_all();
    daemon.dispatch();
    daemon.classes = Classes::default();
    daemon.routers.shut_down(reports).await;
    daemon.save_meters(clock.now());
    daemon.peers.sessions.close().await;
    daemon.prices.sessions.close().await;
    drop((daemon, socket, statuses));
    kernel.await.context("the netlink task failed")??;
    info!(overrides, "stopped: withdrew {overrides} overrides and removed the probe rules");
    Ok(())
}

/// Outside systemd there is nobody to tell, and under it a lost message shows as a timeout.
fn notify(state: &[NotifyState<'_>]) {
    let _ = sd_notify::notify(state);
}

/// Keeps the rules and tables in place until the loop stops listening, then removes them.
async fn watch_kernel(
    mut probe_routing: ProbeRouting,
    mut configs: watch::Receiver<Arc<Config>>,
    statuses: mpsc::Sender<Vec<LinkStatus>>,
) -> anyhow::Result<()> {
    let (mut failing, mut pending) = (false, None);
    loop {
        tokio::select! {
            () = statuses.closed() => return probe_routing.remove().await,
            () = probe_routing.changed() => {}
            Ok(()) = configs.changed() => pending = Some(Arc::clone(&configs.borrow())),
        }
        let outcome = match pending.clone() {
            Some(config) => probe_routing.reconfigure(config).await,
            None => probe_routing.reconcile().await,
        };
        match outcome {
            Ok(found) => {
                (failing, pending) = (false, None);
                let _ = statuses.send(found).await;
            }
            Err(error) if !std::mem::replace(&mut failing, true) => warn!("{error:#}; trying again"),
            Err(_) => {}
        }
    }
}

/// When the loop must turn again.
#[derive(Clone, Copy, PartialEq)]
enum Pace {
    AtOnce,
    By(Time),
}

struct Daemon {
    engine: Engine,
    prober: Prober,
    links: Links,
    survey: Survey,
    routers: Routers,
    recorder: Option<Recorder>,
    flows: Option<FlowService>,
    load_sampler: LoadSampler,
    classes: Classes,
    peers: Peers,
    prices: Prices,
    orders: Orders,
    store: Store,
    /// No more than there are clients.
    status_jobs: VecDeque<StatusJob>,
    saved_at: Time,
    turned_at: Time,
    file: PathBuf,
    reloads: mpsc::Sender<calls::Reload>,
    /// Tells the netlink task of a new configuration.
    probe_routing: watch::Sender<Arc<Config>>,
    monitor: Monitor,
    clock: Clock,
}

impl Daemon {
    /// Does a bounded amount of what is due.
    fn step(&mut self) -> Pace {
        // The time is read first, so that no reply that beat its timeout is still unread.
        let now = self.clock.now();
        for reply in self.prober.receive(&mut self.engine.controller) {
            self.engine.on_check_reply(now, reply);
        }
        if self.orders.next_expiry().is_some_and(|expiry| expiry <= now) {
            self.orders.expire(now);
            self.commit_orders(now, None);
        }
        if now >= self.saved_at + SAVE_INTERVAL {
            self.save_meters(now);
        }
        let flows_due = self.flows.as_mut().map(|service| service.step(now, &mut self.engine, &self.prober));
        let load_due =
            self.load_sampler.step(now, &mut self.engine, self.flows.as_ref().map(|service| &service.traffic));
        let (peers_due, prices_due) = (self.peers.step(now, &mut self.engine), self.prices.step(now, &self.engine));
        self.engine.advance(now);
        self.dispatch();
        let classes_due = self.classes.step(now, &mut self.engine);
        let mut sent = 0;
        while sent < BATCH
            && let Some(probe) = self.engine.controller.next_probe(self.clock.now())
        {
            sent += 1;
            if let Err(error) = self.prober.send(&probe, self.engine.traits_of(&probe)) {
                self.engine.controller.on_send_error(self.clock.now(), probe.id);
                self.links.on_send_error(now, &self.engine.config, &probe, &error);
            }
        }
        while let Some(check) = self.engine.next_check_probe() {
            // Ordinary traffic that cannot be sent is lost too, so an error counts as silence.
            let _ = self.prober.send_check(&check, self.engine.dscp_of(check.destination));
        }
        let survey_due = self.survey.step(now, &mut self.engine);
        self.monitor.watch(now, &self.engine);
        if let Some(recorder) = &mut self.recorder {
            recorder.collect(now, &mut self.engine);
        }
        if let Some(unfinished) = self.status_jobs.pop_front().and_then(|call| call.proceed(&self.engine, now)) {
            self.status_jobs.push_front(unfinished);
        }
        if sent == BATCH || !self.status_jobs.is_empty() {
            return Pace::AtOnce;
        }
        let gap = now - std::mem::replace(&mut self.turned_at, now);
        if self.engine.controller.is_hurried(now) || self.prober.needs_polling(now) {
            return Pace::By(now + HURRIED_TURN);
        }
        let rest = TURN.min(gap * CLUMP / (sent as u32).max(1) + Duration::from_micros(500));
        Pace::By(
            [
                self.engine.deadline(),
                survey_due,
                flows_due,
                peers_due,
                prices_due,
                classes_due,
                self.orders.next_expiry(),
            ]
            .into_iter()
            .flatten()
            .fold(load_due, Time::min)
            .max(now + rest),
        )
    }

    fn dispatch(&mut self) {
        while let Some(output) = self.engine.next_output() {
            self.monitor.on_output(&self.engine, &output);
            match output {
                Output::Send(router, message) => self.routers.order(router, Order::Send(message)),
                Output::Overflow(router) => self.routers.order(router, Order::Abort(Fault::TooManyPrefixes)),
                Output::Moved(moved, capped) => journal::moved(&self.engine, &moved, capped),
                Output::Undone { destination, link, failure, hold } => {
                    journal::undone(&self.engine, destination, link, failure, hold)
                }
                Output::Obstructed(destination, obstacle) => {
                    journal::obstructed(self.engine.entry(destination).prefix, obstacle)
                }
            }
        }
    }

    fn save_meters(&mut self, now: Time) {
        self.saved_at = now;
        if !self.load_sampler.meters.is_empty() {
            self.commit_orders(now, None);
        }
    }

    fn on_flows(&mut self, wake: flows::Wake) {
        if let Some(service) = &mut self.flows {
            service.on_wake(wake, self.clock.now(), &mut self.engine);
        }
    }

    fn on_report(&mut self, report: Report) {
        self.routers.observe(&self.engine, &report);
        self.engine.on_session(self.clock.now(), report.router, report.event);
    }

    fn on_link_status(&mut self, statuses: Vec<LinkStatus>) {
        self.links.update(self.clock.now(), statuses, &mut self.engine, &mut self.prober);
    }
}
