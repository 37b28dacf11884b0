//! The daemon's parts, and how they are started and stopped.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tracing::{debug, info};

use super::capacity::Capacities;
use super::capture::CaptureService;
use super::classes::{Classes, Detours, Trials};
use super::flows::FlowService;
use super::links::Links;
use super::load_sampler::LoadSampler;
use super::logging::Log;
use super::nat::Nat;
use super::orders::Orders;
use super::peers::Peers;
use super::prices::Prices;
use super::probe_routing::ProbeRoutingTask;
use super::recorder::Recorder;
use super::routers::{Reports, Routers};
use super::status_job::StatusJob;
use super::store::{Announcements, Receipt, State, Store};
use super::survey::Survey;
use super::traceroutes::Traceroutes;
use super::traffic::TrafficService;
use crate::api::socket::{Answer, Call, ControlSocket};
use crate::api::status::LongestTurn;
use crate::base::clock::{Clock, thread_cpu_time, wall};
use crate::base::units::{Millis, Time};
use crate::config::Config;
use crate::engine::inbound::InboundEvent;
use crate::engine::{Action, Engine, Event};
use crate::net::bgp::connection::Report;
use crate::net::flows::socket as flow_socket;
use crate::net::kernel::instance::{self, Instance};
use crate::net::kernel::{LinkStatus, cleanup};
use crate::net::probe::Prober;
use crate::telemetry::{DaemonCounts, Monitor};

/// A turn of the loop that takes longer delays probes noticeably.
const SLOW_TURN: Duration = Duration::from_millis(10);

/// A file that has been read again, and who waits to hear of it, unless it was SIGHUP.
pub type Reload = (anyhow::Result<Config>, Option<Answer>);

/// What the loop waits on.
pub struct Inboxes {
    pub reports: Reports,
    /// From the threads that work for the engine.
    pub events: mpsc::Receiver<Event>,
    pub link_statuses: mpsc::Receiver<Vec<LinkStatus>>,
    pub reloads: mpsc::Receiver<Reload>,
    pub calls: mpsc::Receiver<Call>,
    pub web_calls: mpsc::Receiver<Call>,
}

pub struct Daemon {
    pub engine: Engine,
    pub clock: Clock,
    pub prober: Prober,
    pub probe_routing: ProbeRoutingTask,
    pub links: Links,
    pub routers: Routers,
    pub survey: Survey,
    pub classes: Classes,
    pub trials: Trials,
    pub detours: Detours,
    pub nat: Nat,
    pub traffic: Option<TrafficService>,
    pub flows: Option<FlowService>,
    pub capture: Option<CaptureService>,
    pub load_sampler: LoadSampler,
    pub peers: Peers,
    pub prices: Prices,
    pub orders: Orders,
    pub traceroutes: Traceroutes,
    pub capacities: Capacities,
    pub recorder: Recorder,
    pub monitor: Monitor,
    pub log: Log,
    /// No more than there are clients.
    pub status_jobs: VecDeque<StatusJob>,
    pub events: mpsc::Sender<Event>,
    pub reloads: mpsc::Sender<Reload>,
    pub file: PathBuf,
    pub saved_at: Time,
    /// Of announcements. They count toward the caps after a crash too.
    pub has_unsaved_changes: bool,
    pub turned_at: Time,
    pub longest_turn: LongestTurn,
    store: Store,
    socket: ControlSocket,
    instance: Instance,
}

impl Daemon {
    /// What can fail comes first, and the kernel is changed last.
    pub async fn start(config: Arc<Config>, file: PathBuf, log: Log) -> anyhow::Result<(Self, Inboxes)> {
        let clock = Clock::start();
        let mut prober = Prober::open(Arc::clone(&config), clock)?;
        let instance = instance::claim(&config)?;
        let flow_socket = config.flows.as_ref().map(|flows| flow_socket::bind(flows.listen)).transpose()?;
        let capture = CaptureService::start(&config, clock)?;
        let (socket, calls) = ControlSocket::listen(&config.control_socket)?;
        let (monitor, web_calls) = Monitor::start(&config, clock.now())?;
        let peers = Peers::start(&config, clock)?;
        cleanup::sweep(config.kernel.protocol).await?;
        let (probe_routing, first_statuses, link_statuses) = ProbeRoutingTask::start(&config, &mut prober).await?;

        let now = clock.now();
        let (store, state) = Store::open(&config.state_dir);
        let (routers, reports) = Routers::connect(&config, clock);
        let (event_sender, events) = mpsc::channel(1);
        let (reload_sender, reloads) = mpsc::channel(1);
        let mut engine = Engine::new(Arc::clone(&config), now, rand::make_rng());
        engine.handle(now, Event::Inbound(InboundEvent::Restored(state.change_ages(wall()))));
        let mut orders = Orders::restore(&state, now);
        orders.apply(now, &mut engine);
        let flows = config.flows.as_ref().zip(flow_socket);
        let mut daemon = Self {
            survey: Survey::start(now, &mut engine, event_sender.clone()),
            links: Links::new(config.links.len()),
            classes: Classes::default(),
            trials: Trials::default(),
            detours: Detours::default(),
            nat: Nat::default(),
            traffic: config.volumes().map(|settings| TrafficService::new(settings, now)),
            flows: flows.map(|(settings, socket)| FlowService::new(settings, socket)),
            capture,
            load_sampler: LoadSampler::new(state.meters, state.load_history, now),
            prices: Prices::start(&config, clock),
            recorder: Recorder::start(now, &config),
            capacities: Capacities::default(),
            traceroutes: Traceroutes::default(),
            status_jobs: VecDeque::new(),
            events: event_sender,
            reloads: reload_sender,
            saved_at: now,
            has_unsaved_changes: false,
            turned_at: now,
            longest_turn: LongestTurn::default(),
            engine,
            clock,
            prober,
            probe_routing,
            routers,
            peers,
            orders,
            monitor,
            log,
            file,
            store,
            socket,
            instance,
        };
        daemon.on_link_status(first_statuses);
        Ok((daemon, Inboxes { reports, events, link_statuses, reloads, calls, web_calls }))
    }

    /// The overrides go first, and the lock last.
    pub async fn stop(mut self, inboxes: Inboxes) -> anyhow::Result<()> {
        let now = self.clock.now();
        if !self.load_sampler.meters.is_empty() {
            self.save(now, None);
        }
        let overrides = self.engine.view().override_count();
        for action in self.engine.stop(now) {
            if let Action::ChangeRoute(router, change) = action {
                self.routers.change_route(router, change);
            }
        }
        drop((self.classes, self.trials, self.detours));
        self.routers.shut_down(inboxes.reports).await;
        self.nat.stop();
        self.peers.sessions.close().await;
        self.prices.sessions.close().await;
        // Each of these waits for its thread to finish writing.
        drop((self.recorder, self.store, self.monitor));
        drop((self.prober, self.socket, inboxes.link_statuses));
        self.probe_routing.stopped().await?;
        info!(overrides, "stopped: withdrew {overrides} overrides and removed the probe rules");
        drop(self.instance);
        Ok(())
    }

    /// Does one piece of the loop's work, and notes how long it kept the loop from all else.
    pub fn timed<T>(&mut self, what: &str, work: impl FnOnce(&mut Self) -> T) -> T {
        let began = self.clock.now();
        let cpu_before = thread_cpu_time();
        let outcome = work(self);
        self.log.write_engine_lines(self.engine.view());
        let took = self.clock.now() - began;
        let cpu = thread_cpu_time().saturating_sub(cpu_before);
        self.longest_turn.note(took, cpu);
        if took > SLOW_TURN {
            debug!("the loop spent {} on {what}, {} of it computing", Millis::from(took), Millis::from(cpu));
        }
        outcome
    }

    pub fn handle(&mut self, event: Event) {
        self.engine.handle(self.clock.now(), event);
    }

    pub fn on_report(&mut self, report: Report) {
        let event = self.routers.on_report(report, self.engine.view());
        self.handle(event);
    }

    pub fn on_link_status(&mut self, statuses: Vec<LinkStatus>) {
        if let Some(capture) = &self.capture {
            capture.on_link_status(&statuses);
        }
        self.links.update(self.clock.now(), statuses, &mut self.engine, &mut self.prober);
        self.nat.hurry();
    }

    pub fn counts(&self) -> DaemonCounts {
        let view = self.engine.view();
        DaemonCounts {
            link_loads: self.load_sampler.report(view.config()),
            price_sessions: self.prices.report(view.config()),
            peers: self.peers.report(view),
            longest_turn: self.longest_turn,
            flows: self.flows.as_ref().map(FlowService::counters),
            capture: self.capture.as_ref().map(CaptureService::counters),
        }
    }

    /// Saves the orders, the meters and the changes of announcements, off the loop.
    pub fn save(&mut self, now: Time, receipt: Option<Receipt>) {
        self.saved_at = now;
        self.has_unsaved_changes = false;
        let meters = self.load_sampler.meters.clone();
        let load_history = self.load_sampler.history.clone();
        let announcements = Announcements::of(self.engine.view().inbound(), now, wall());
        self.store.save(State { meters, load_history, announcements, ..self.orders.state(now) }, receipt);
    }
}
