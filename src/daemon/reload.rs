//! Applies the configuration file again, wholly or not at all.

use std::sync::Arc;

use tracing::{error, info};

use super::capture::CaptureService;
use super::flows::FlowService;
use super::parts::{Daemon, Reload};
use super::traffic::TrafficService;
use crate::api::Done;
use crate::api::socket::Answer;
use crate::config::Config;
use crate::engine::{Event, ProbeEvent};
use crate::net::flows::socket as flow_socket;

/// Reads the file off the loop, since a large one takes a while.
pub fn begin(daemon: &Daemon, answer: Option<Answer>) {
    let path = daemon.file.clone();
    let reloads = daemon.reloads.clone();
    tokio::task::spawn_blocking(move || reloads.blocking_send((Config::load_with_keys(&path), answer)).is_ok());
}

pub fn finish(daemon: &mut Daemon, (read, answer): Reload) {
    let file = daemon.file.display().to_string();
    let outcome = match read.and_then(|config| apply(daemon, config)) {
        Ok(()) => {
            let message = format!("reloaded {file}; mode {}", daemon.engine.view().config().mode);
            info!(file, "{message}");
            Ok(Done { message })
        }
        Err(cause) => {
            let refusal = cause.context("the old configuration stays, as the new one is refused");
            error!(file, "{refusal:#}");
            Err(refusal)
        }
    };
    if let Some(answer) = answer {
        answer.send(outcome);
    }
}

/// Whatever can fail comes before the first change.
fn apply(daemon: &mut Daemon, config: Config) -> anyhow::Result<()> {
    let now = daemon.clock.now();
    let old = Arc::clone(daemon.engine.view().config());
    let config = Arc::new(config.prepare_reload(&old)?);
    let listens_on = |address| daemon.flows.as_ref().is_some_and(|flows| flows.listens_on(address));
    let new_listener = config.flows.as_ref().map(|flows| flows.listen).filter(|address| !listens_on(*address));
    let flow_socket = new_listener.map(flow_socket::bind).transpose()?;
    let new_capture = if daemon.capture.is_none() { CaptureService::start(&config, daemon.clock)? } else { None };
    let peer_sessions = daemon.peers.prepare(&old, &config)?;
    let has_new_sockets = daemon.prober.reconfigure(Arc::clone(&config))?;

    let engine = &mut daemon.engine;
    if has_new_sockets {
        engine.handle(daemon.clock.now(), Event::Probe(ProbeEvent::RepliesDropped));
    }
    engine.handle(now, Event::Reload(Arc::clone(&config)));
    daemon.probe_routing.reconfigure(Arc::clone(&config));
    if let Some(sessions) = peer_sessions {
        daemon.peers.replace(sessions, now, engine);
    }
    daemon.prices.reconfigure(&old, now, engine);
    daemon.routers.set_links(&config.links);
    daemon.links.resize(config.links.len());
    daemon.orders.apply(now, engine);
    daemon.traffic = match (daemon.traffic.take(), config.volumes()) {
        (Some(mut traffic), Some(settings)) => {
            traffic.reconfigure(settings);
            Some(traffic)
        }
        (Some(traffic), None) => {
            traffic.close(now, engine);
            None
        }
        (None, settings) => settings.map(|settings| TrafficService::new(settings, now)),
    };
    daemon.flows = config.flows.as_ref().and_then(|settings| match daemon.flows.take() {
        Some(mut flows) => {
            flows.reconfigure(settings, flow_socket);
            Some(flows)
        }
        None => flow_socket.map(|socket| FlowService::new(settings, socket)),
    });
    daemon.capture = daemon.capture.take().filter(|_| config.passive.is_some()).or(new_capture);
    if let Some(capture) = &daemon.capture {
        capture.reconfigure(Arc::clone(&config));
    }
    if config.record != old.record || config.passive.is_some() != old.passive.is_some() {
        daemon.recorder.restart(now, &config);
    }
    Ok(())
}
