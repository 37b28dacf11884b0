//! History, HTTP and the event command.
//!
//! Each runs on threads of its own, fed with snapshots and events that the daemon's loop never
//! waits to hand over.

mod command;
mod event;
pub mod history;
mod http;
mod metrics;
mod page;
mod reading;
mod recent;
mod served;
mod snapshot;
pub mod trace;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use event::Event;
use history::{Input, Probed};
use jiff::Timestamp;
use reading::Reading;
pub use snapshot::DaemonCounts;
use snapshot::Snapshot;
use tokio::sync::mpsc;

use crate::api::socket::Call;
use crate::api::traceroute::Traceroute;
use crate::base::units::Time;
use crate::config::Config;
use crate::engine::control::Sample;
use crate::engine::{Notice, View};

/// Destinations that a snapshot takes in at each turn of the loop: under a millisecond's work.
const SLICE: usize = 500;

/// How monitoring itself fares.
#[derive(Default)]
struct Troubles {
    history_failing: AtomicBool,
    commands_failed: AtomicU64,
    commands_dropped: AtomicU64,
}

pub struct Monitor {
    history: Option<history::Writer>,
    http: Option<http::Server>,
    command: Option<command::Runner>,
    interval: Duration,
    sampled: Time,
    /// The wall clock at that time. Probes are dated from it, which spares reading it for each.
    sampled_ms: i64,
    unfinished: Option<(Snapshot, Vec<Reading>)>,
    /// The configuration whose links the history has been told.
    told: Weak<Config>,
    /// The links whose every measured path was down at the last snapshot.
    dead: Vec<String>,
    links: HashMap<String, bool>,
    sessions: HashMap<IpAddr, bool>,
}

impl Monitor {
    /// The calls are those of HTTP clients, to be answered as the control socket's are.
    pub fn start(config: &Config, now: Time) -> anyhow::Result<(Self, mpsc::Receiver<Call>)> {
        let settings = &config.monitoring;
        let troubles = Arc::new(Troubles::default());
        let (caller, calls) = mpsc::channel(1);
        let writer = || history::Writer::start(&config.state_dir, settings.history, &troubles);
        let file = settings.history.enabled.then(|| config.state_dir.join(history::FILE));
        let monitor = Self {
            http: settings.http.map(|listen| http::Server::start(listen, file, caller, &troubles)).transpose()?,
            history: settings.history.enabled.then(writer).transpose()?,
            command: settings.on_event.as_ref().map(|hook| command::Runner::start(hook, &troubles)).transpose()?,
            interval: settings.history.interval,
            sampled: now,
            sampled_ms: Timestamp::now().as_millisecond(),
            unfinished: None,
            told: Weak::new(),
            dead: Vec::new(),
            links: HashMap::new(),
            sessions: HashMap::new(),
        };
        Ok((monitor, calls))
    }

    pub fn on_notice(&mut self, view: View<'_>, notice: &Notice) {
        if let Some(event) = Event::of(view, notice) {
            self.publish(view, event);
        }
        if let (Notice::Incident(incident), Some(history)) = (notice, &mut self.history) {
            history.add(Input::SharedAs { link: view.config().link_name(incident.link).to_owned(), asn: incident.asn });
        }
    }

    pub fn on_sample(&mut self, view: View<'_>, sample: &Sample) {
        let destination = view.destination(sample.destination);
        let Some(history) = self.history.as_mut().filter(|_| destination.class().is_none()) else { return };
        let config = view.config();
        if self.told.as_ptr() != Arc::as_ptr(config) {
            self.told = Arc::downgrade(config);
            history.add(Input::Links(config.links.iter().map(|link| link.name.clone()).collect()));
        }
        let Sample { at, link, rtt, amends, .. } = *sample;
        let time_ms = self.sampled_ms + (at - self.sampled).as_millis() as i64;
        history.add(Input::Probed(Probed { time_ms, prefix: destination.prefix(), link, rtt, amends }));
    }

    pub fn on_traceroute(&mut self, trace: Traceroute) {
        if let Some(history) = &mut self.history {
            history.add(Input::Trace(Box::new(trace)));
        }
    }

    pub fn is_snapshot_due(&self, now: Time) -> bool {
        now >= self.sampled + self.interval && self.unfinished.is_none()
    }

    pub fn begin_snapshot(&mut self, now: Time, view: View<'_>, counts: DaemonCounts) {
        // Nothing was measured during a stall, so it is not counted.
        let covers = (now - self.sampled).min(2 * self.interval + Duration::from_secs(1));
        let snapshot = Snapshot::begin(view, covers, counts);
        self.sampled = now;
        self.sampled_ms = snapshot.at.as_millisecond();
        self.unfinished = Some((snapshot, Vec::with_capacity(view.destination_count())));
    }

    /// Notices links and sessions that have changed, and works on the snapshot that has been begun. Tells
    /// whether that is unfinished.
    pub fn watch(&mut self, now: Time, view: View<'_>) -> bool {
        let finished =
            self.unfinished.take_if(|(snapshot, readings)| snapshot.add_destinations(now, view, SLICE, readings));
        if let Some((snapshot, readings)) = finished {
            self.on_snapshot(Arc::new(snapshot), Arc::new(readings));
        }
        for (id, link) in view.config().live_links() {
            let up = view.carrier().contains(id) && !self.dead.contains(&link.name);
            if self.links.get(&link.name).copied().unwrap_or(true) != up {
                self.links.insert(link.name.clone(), up);
                self.publish(view, Event::Link { link: link.name.clone(), up });
            }
        }
        for ((_, session), router) in view.routers().zip(&view.config().bgp.routers) {
            let up = session.is_established();
            if self.sessions.get(&router.address).copied().unwrap_or(false) != up {
                self.sessions.insert(router.address, up);
                self.publish(view, Event::Session { router: router.address, up });
            }
        }
        self.unfinished.is_some()
    }

    fn on_snapshot(&mut self, snapshot: Arc<Snapshot>, readings: Arc<Vec<Reading>>) {
        let dead = snapshot.links.iter().filter(|link| link.carrier && !link.is_up);
        self.dead = dead.map(|link| link.name.clone()).collect();
        self.links.retain(|name, _| snapshot.links.iter().any(|link| link.name == *name));
        if let Some(history) = &mut self.history {
            history.add(Input::Snapshot(Arc::clone(&snapshot), Arc::clone(&readings)));
        }
        if let Some(http) = &self.http {
            http.on_snapshot(snapshot, readings);
        }
    }

    fn publish(&mut self, view: View<'_>, event: Event) {
        if let Some(history) = &mut self.history {
            let time_ms = Timestamp::now().as_millisecond();
            history.add(Input::Event { time_ms, mode: view.config().mode, event: Box::new(event.clone()) });
        }
        if let Some(command) = &mut self.command {
            command.on_event(&event, view.config().mode);
        }
        if let Some(http) = &self.http {
            http.on_event(event);
        }
    }
}
