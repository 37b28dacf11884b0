//! Answers the control socket's requests.

use serde::Serialize;
use tracing::{info, warn};

use super::status_job::StatusJob;
use super::{Daemon, flow_socket, flows, recorder::Recorder};
use crate::api::socket::{Answer, Call};
use crate::api::status::Status;
use crate::api::{self, Done, Request};
use crate::base::units::Time;
use crate::config::Config;

/// A file that has been read again, and who waits to hear of it, unless it was SIGHUP.
pub type Reload = (anyhow::Result<Config>, Option<Answer>);

fn send(answer: Answer, outcome: Result<impl Serialize, String>) {
    let _ = answer.send(outcome.and_then(|value| serde_json::to_string(&value).map_err(|error| error.to_string())));
}

impl Daemon {
    pub(super) fn status(&self) -> Status {
        let flows = self.flows.as_ref().map(|service| service.traffic.summary());
        api::status::of(&self.engine, self.links.problems(), self.load_sampler.report(&self.engine), flows)
            .with_cooperation(
                self.peers.report(&self.engine),
                self.prices.report(&self.engine.config),
                self.classes.problem(),
            )
    }

    pub(super) fn on_call(&mut self, (request, answer): Call) {
        let (now, engine) = (self.clock.now(), &self.engine);
        let ordered = match request {
            Request::Status => {
                return self
                    .status_jobs
                    .push_back(StatusJob::new(self.status(), move |status| send(answer, Ok(status))));
            }
            Request::Brief => return send(answer, Ok(self.status())),
            Request::Routes { prefix } => return send(answer, Ok(api::routes::of(engine, prefix))),
            Request::Explain { prefix } => {
                return send(answer, api::explain::of(engine, prefix, now, self.classes.problem().as_deref()));
            }
            Request::Admit { prefix, rate } => return send(answer, api::admit::of(engine, prefix, rate)),
            Request::Reload => return self.read_file_again(Some(answer)),
            Request::Pin { prefix, link, span } => self.orders.pin(prefix, &link, span, now, engine),
            Request::Unpin { prefix } => self.orders.unpin(prefix),
            Request::Drain { link, span } => self.orders.drain(&link, span, now, engine),
            Request::Undrain { link } => self.orders.undrain(&link),
        };
        match ordered {
            Ok(message) => self.commit_orders(now, Some((message, answer))),
            Err(error) => send(answer, Err::<(), _>(error)),
        }
    }

    /// Puts the orders into effect and saves them. An answer waits for the disk.
    pub(super) fn commit_orders(&mut self, now: Time, reply: Option<(String, Answer)>) {
        self.orders.apply(&mut self.engine);
        let receipt = reply.map(|(message, answer)| -> super::store::Receipt {
            Box::new(move |saved| {
                let caveat = if saved { "" } else { "; it could not be saved yet, and a restart would lose it" };
                send(answer, Ok(Done { message: message + caveat }));
            })
        });
        self.store
            .save(super::store::State { meters: self.load_sampler.meters.clone(), ..self.orders.state(now) }, receipt);
    }

    /// Off the loop, since a large file takes a while.
    pub(super) fn read_file_again(&self, answer: Option<Answer>) {
        let (path, reloads) = (self.file.clone(), self.reloads.clone());
        tokio::task::spawn_blocking(move || reloads.blocking_send((Config::load_with_keys(&path), answer)).is_ok());
    }

    pub(super) fn on_reload(&mut self, (read, answer): Reload) {
        let file = self.file.display().to_string();
        let outcome = read.and_then(|config| self.take_over(config));
        let outcome =
            outcome.map_err(|error| format!("the old configuration stays, as the new one is refused: {error:#}"));
        let outcome = outcome.map(|()| format!("reloaded {file}; mode {}", self.engine.config.mode));
        match &outcome {
            Ok(message) => info!(file, "{message}"),
            Err(message) => warn!(file, "{message}"),
        }
        answer.into_iter().for_each(|answer| send(answer, outcome.clone().map(|message| Done { message })));
    }

    /// All or nothing: whatever can fail comes before the first change.
    fn take_over(&mut self, config: Config) -> anyhow::Result<()> {
        let (now, old) = (self.clock.now(), self.engine.config.clone());
        let config = std::sync::Arc::new(config.prepare_reload(&old)?);
        let moved = config
            .flows
            .as_ref()
            .filter(|new| !self.flows.as_ref().is_some_and(|service| service.listens_on(new.listen)));
        let socket = moved.map(|flows| flow_socket::bind(flows.listen)).transpose()?;
        let sessions = self.peers.prepare(&old, &config)?;
        self.prober.reconfigure(config.clone(), self.clock, &mut self.engine.controller)?;

        self.engine.reconfigure(now, config.clone());
        let _ = self.probe_routing.send(config.clone());
        sessions.into_iter().for_each(|sessions| self.peers.replace(sessions, now, &mut self.engine));
        self.prices.reconfigure(&old, &mut self.engine);
        self.routers.relink(&config);
        self.links.resize(config.links.len());
        self.orders.apply(&mut self.engine);
        self.flows = match (self.flows.take(), &config.flows, &old.flows) {
            (Some(mut service), Some(settings), _) => {
                service.reconfigure(settings, socket, now, &mut self.engine);
                Some(service)
            }
            (Some(service), None, Some(settings)) => {
                service.close(settings, now, &mut self.engine);
                None
            }
            (_, settings, _) => {
                settings.as_ref().zip(socket).map(|(settings, socket)| flows::FlowService::new(settings, socket, now))
            }
        };
        if config.record != old.record {
            // The old one first, as both may write the same file.
            self.recorder = None;
            self.recorder = Recorder::start(now, &mut self.engine);
        }
        Ok(())
    }
}
