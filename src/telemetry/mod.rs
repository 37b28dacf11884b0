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
use snapshot::Snapshot;
use tokio::sync::mpsc;

use crate::api::socket::Call;
use crate::base::units::Time;
use crate::config::Config;
use crate::engine::steer::{Engine, Output};
use crate::net::bgp::session::State;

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
    /// The links whose every measured path was down at the last snapshot.
    dead: Vec<String>,
    links: HashMap<String, bool>,
    sessions: HashMap<IpAddr, bool>,
}

impl Monitor {
    /// The calls are those of HTTP clients, to be answered as the control socket's are.
    pub fn start(config: &Config, now: Time) -> anyhow::Result<(Self, mpsc::Receiver<Call>)> {
        let (settings, troubles) = (&config.monitoring, Arc::new(Troubles::default()));
        let (caller, calls) = mpsc::channel(1);
        let writer = || history::Writer::start(&config.state_dir, settings.history, &troubles);
        let monitor = Self {
            http: settings.http.map(|listen| http::Server::start(listen, caller, &troubles)).transpose()?,
            history: settings.history.enabled.then(writer).transpose()?,
            command: settings.on_event.as_ref().map(|hook| command::Runner::start(hook, &troubles)).transpose()?,
            interval: settings.history.interval,
            sampled: now,
            dead: Vec::new(),
            links: HashMap::new(),
            sessions: HashMap::new(),
        };
        Ok((monitor, calls))
    }

    pub fn on_output(&mut self, engine: &Engine, output: &Output) {
        if let Some(event) = Event::of(engine, output) {
            self.publish(engine, event);
        }
    }

    /// Notices links and sessions that have changed, and takes a snapshot if one is due.
    pub fn watch(&mut self, now: Time, engine: &Engine) {
        if now >= self.sampled + self.interval {
            // Nothing was measured during a stall, so it is not counted.
            let covers = (now - self.sampled).min(2 * self.interval + Duration::from_secs(1));
            self.sampled = now;
            let snapshot = Arc::new(Snapshot::of(engine, covers));
            self.dead = snapshot
                .links
                .iter()
                .filter(|link| link.carrier && !link.is_up)
                .map(|link| link.name.clone())
                .collect();
            self.links.retain(|name, _| engine.config.links.iter().any(|link| link.name == *name));
            self.sessions.retain(|address, _| snapshot.routers.iter().any(|(router, _)| router == address));
            if let Some(history) = &mut self.history {
                history.on_snapshot(&snapshot);
            }
            if let Some(http) = &self.http {
                http.on_snapshot(snapshot);
            }
        }
        for (id, link) in engine.config.live_links() {
            let up = engine.controller.carrier().contains(id) && !self.dead.contains(&link.name);
            if self.links.get(&link.name).copied().unwrap_or(true) != up {
                self.links.insert(link.name.clone(), up);
                self.publish(engine, Event::Link { link: link.name.clone(), up });
            }
        }
        for ((_, view), router) in engine.routers().zip(&engine.config.bgp.routers) {
            let up = view.state == State::Established;
            if self.sessions.get(&router.address).copied().unwrap_or(false) != up {
                self.sessions.insert(router.address, up);
                self.publish(engine, Event::Session { router: router.address, up });
            }
        }
    }

    fn publish(&mut self, engine: &Engine, event: Event) {
        if let Some(history) = &mut self.history {
            history.on_event(&event);
        }
        if let Some(command) = &mut self.command {
            command.on_event(&event, engine.config.mode);
        }
        if let Some(http) = &self.http {
            http.on_event(event);
        }
    }
}
