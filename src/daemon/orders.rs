//! The operator's standing orders: pins and drains.

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::IpNet;
use tracing::info;

use super::store::{Drain, Pin, State};
use crate::base::clock::wall;
use crate::base::units::{LinkSet, Time};
use crate::config::Mode;
use crate::engine::control::PathState;
use crate::engine::steer::Engine;

const LONGEST: Duration = Duration::from_secs(366 * 86_400);
const MAX_PINS: usize = 100_000;

/// Expiry is on the daemon's own clock, so that a step of the wall clock ends no order early.
#[derive(Default)]
pub struct Orders {
    pins: BTreeMap<IpNet, (String, Option<Time>)>,
    drains: BTreeMap<String, Option<Time>>,
    next_expiry: Option<Time>,
}

fn expiry(now: Time, span: Option<Duration>) -> Result<(Option<Time>, String), String> {
    match span {
        Some(span) if span > LONGEST => {
            Err("the limit for --for is a year; leave it out for an order without end".to_owned())
        }
        Some(span) => Ok((Some(now + span), format!(" for {}", humantime::format_duration(span)))),
        None => Ok((None, String::new())),
    }
}

impl Orders {
    pub fn restore(state: &State, now: Time) -> Self {
        let until =
            |seconds: Option<u64>| seconds.map(|seconds| now + Duration::from_secs(seconds).saturating_sub(wall()));
        Self {
            pins: state.pins.iter().map(|(prefix, pin)| (*prefix, (pin.link.clone(), until(pin.until)))).collect(),
            drains: state.drains.iter().map(|(link, drain)| (link.clone(), until(drain.until))).collect(),
            next_expiry: None,
        }
    }

    pub fn state(&self, now: Time) -> State {
        let until = |time: &Option<Time>| time.map(|time| (wall() + (time - now)).as_secs_f64().ceil() as u64);
        State {
            pins: self
                .pins
                .iter()
                .map(|(prefix, (link, end))| (*prefix, Pin { link: link.clone(), until: until(end) }))
                .collect(),
            drains: self.drains.iter().map(|(link, end)| (link.clone(), Drain { until: until(end) })).collect(),
            ..State::default()
        }
    }

    /// Must follow every change of the orders or of the links. One that names no link waits for it.
    pub fn apply(&mut self, engine: &mut Engine) {
        let config = engine.config.clone();
        engine.set_pins(
            self.pins.iter().filter_map(|(prefix, (link, _))| Some((*prefix, config.find_link(link).ok()?))).collect(),
        );
        engine.set_drained(self.drains.keys().filter_map(|link| config.find_link(link).ok()).collect());
        self.next_expiry =
            self.pins.values().map(|(_, until)| *until).chain(self.drains.values().copied()).flatten().min();
    }

    pub fn next_expiry(&self) -> Option<Time> {
        self.next_expiry
    }

    pub fn expire(&mut self, now: Time) {
        let over = |until: Option<Time>| until.is_some_and(|until| until <= now);
        for (prefix, (link, _)) in self.pins.extract_if(.., |_, (_, until)| over(*until)) {
            info!(%prefix, link, "the pin of {prefix} to {link} has expired");
        }
        for (link, _) in self.drains.extract_if(.., |_, until| over(*until)) {
            info!(link, "the drain of link {link} has expired");
        }
    }

    pub fn pin(
        &mut self,
        prefix: IpNet,
        link: &str,
        span: Option<Duration>,
        now: Time,
        engine: &Engine,
    ) -> Result<String, String> {
        let id = engine
            .find(prefix)
            .ok_or_else(|| format!("{prefix} is not a destination; `routepilot status` lists them"))?;
        let (to, destination) = (engine.config.find_link(link)?, engine.controller.destination(id));
        if self.pins.len() >= MAX_PINS {
            return Err(format!("the limit of {MAX_PINS} pins is reached"));
        }
        if !destination.links().contains(to) {
            return Err(format!("link {link} does not carry the address family of {prefix}"));
        }
        let (until, term) = expiry(now, span)?;
        self.pins.insert(prefix, (link.to_owned(), until));
        info!(%prefix, link, "the operator pinned {prefix} to {link}{term}");
        let caveat = if engine.config.mode == Mode::Observe {
            "; in observe mode nothing is announced"
        } else if !engine.entry(id).is_offered_by(to) {
            "; it takes effect once the prefix can be steered to that link"
        } else if self.drains.contains_key(link) {
            "; it takes effect once that link is undrained"
        } else if destination.view(to, engine.controller.carrier()).state != PathState::Up {
            "; it takes effect once that path is up"
        } else {
            ""
        };
        Ok(format!("pinned {prefix} to {link}{term}{caveat}"))
    }

    pub fn unpin(&mut self, prefix: IpNet) -> Result<String, String> {
        self.pins.remove(&prefix).ok_or_else(|| format!("{prefix} is not pinned"))?;
        info!(%prefix, "the operator unpinned {prefix}");
        Ok(format!("unpinned {prefix}; its policy decides again"))
    }

    pub fn drain(&mut self, link: &str, span: Option<Duration>, now: Time, engine: &Engine) -> Result<String, String> {
        let mut remaining: LinkSet = engine
            .config
            .live_links()
            .filter(|(_, other)| !self.drains.contains_key(&other.name))
            .map(|(id, _)| id)
            .collect();
        remaining.set(engine.config.find_link(link)?, false);
        if remaining == LinkSet::default() {
            return Err(format!("{link} is the last link that is not drained"));
        }
        let (until, term) = expiry(now, span)?;
        self.drains.insert(link.to_owned(), until);
        info!(link, "the operator drained link {link}{term}");
        let effect = match engine.config.mode {
            Mode::Observe => "in observe mode nothing is announced",
            Mode::Enforce => "each destination leaves it as soon as another of its paths is up",
        };
        Ok(format!("drained {link}{term}; {effect}"))
    }

    pub fn undrain(&mut self, link: &str) -> Result<String, String> {
        self.drains
            .remove(link)
            .ok_or_else(|| format!("link {} is not drained", crate::base::input::text::excerpt(link)))?;
        info!(link, "the operator undrained link {link}");
        Ok(format!("undrained {link}; traffic returns where the policy finds it better"))
    }
}
