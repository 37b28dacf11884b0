//! History, HTTP and the event command.
//!
//! Each runs on threads of its own, fed with snapshots and events that the daemon's loop never
//! waits to hand over.

mod command;
mod event;
pub mod history;
mod http;
mod metrics;
mod recent;
mod snapshot;
pub mod trace;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use event::Event;
pub use snapshot::DaemonCounts;
use snapshot::Snapshot;
use tokio::sync::mpsc;

use crate::api::socket::Call;
use crate::base::units::Time;
use crate::config::Config;
use crate::engine::{Notice, View};

/// Destinations that a snapshot takes in at each turn of the loop: under a millisecond's work.
const SLICE: usize = 1_000;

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
    unfinished: Option<Snapshot>,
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
        let monitor = Self {
            http: settings.http.map(|listen| http::Server::start(listen, caller, &troubles)).transpose()?,
            history: settings.history.enabled.then(writer).transpose()?,
            command: settings.on_event.as_ref().map(|hook| command::Runner::start(hook, &troubles)).transpose()?,
            interval: settings.history.interval,
            sampled: now,
            unfinished: None,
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
    }

    /// Notices links and sessions that have changed, and works on a snapshot if one is due. Tells
    /// whether that is unfinished.
    pub fn watch(&mut self, now: Time, view: View<'_>, counts: DaemonCounts) -> bool {
        if now >= self.sampled + self.interval && self.unfinished.is_none() {
            // Nothing was measured during a stall, so it is not counted.
            let covers = (now - self.sampled).min(2 * self.interval + Duration::from_secs(1));
            self.sampled = now;
            self.unfinished = Some(Snapshot::begin(view, covers, counts));
        }
        if let Some(snapshot) = self.unfinished.take_if(|snapshot| snapshot.add_destinations(now, view, SLICE)) {
            self.on_snapshot(Arc::new(snapshot));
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

    fn on_snapshot(&mut self, snapshot: Arc<Snapshot>) {
        let dead = snapshot.links.iter().filter(|link| link.carrier && !link.is_up);
        self.dead = dead.map(|link| link.name.clone()).collect();
        self.links.retain(|name, _| snapshot.links.iter().any(|link| link.name == *name));
        if let Some(history) = &mut self.history {
            history.on_snapshot(&snapshot);
        }
        if let Some(http) = &self.http {
            http.on_snapshot(snapshot);
        }
    }

    fn publish(&mut self, view: View<'_>, event: Event) {
        if let Some(history) = &mut self.history {
            history.on_event(&event);
        }
        if let Some(command) = &mut self.command {
            command.on_event(&event, view.config().mode);
        }
        if let Some(http) = &self.http {
            http.on_event(event);
        }
    }
}
