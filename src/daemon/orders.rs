//! The operator's standing orders: pins and drains.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use ipnet::IpNet;
use tracing::info;

use super::store::{Drain, Pin, State};
use crate::base::clock::wall;
use crate::base::input::text::excerpt;
use crate::base::units::{LinkSet, Time};
use crate::config::{Config, Mode};
use crate::engine::control::PathState;
use crate::engine::{Engine, Event, View};

/// Of an order with an end. A longer one is more likely a slip than meant.
const LONGEST: Duration = Duration::from_secs(366 * 86_400);
/// As many as there can be destinations.
const MAX_PINS: usize = 100_000;

/// Expiry is on the daemon's own clock, so that a step of the wall clock ends no order early.
#[derive(Default)]
pub struct Orders {
    pins: BTreeMap<IpNet, (String, Option<Time>)>,
    drains: BTreeMap<String, Option<Time>>,
    next_expiry: Option<Time>,
}

/// When an order ends, and the words that say so.
fn expiry(now: Time, span: Option<Duration>) -> anyhow::Result<(Option<Time>, String)> {
    match span {
        Some(span) if span > LONGEST => bail!("the limit for --for is a year; leave it out for an order without end"),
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
    pub fn apply(&mut self, now: Time, engine: &mut Engine) {
        let config = engine.view().config();
        let pins = self.pins.iter().filter_map(|(prefix, (link, _))| Some((*prefix, config.find_link(link).ok()?)));
        let pins = pins.collect();
        let drained = self.drains.keys().filter_map(|link| config.find_link(link).ok()).collect();
        engine.handle(now, Event::Pins(pins));
        engine.handle(now, Event::Drained(drained));
        self.next_expiry =
            self.pins.values().map(|(_, until)| *until).chain(self.drains.values().copied()).flatten().min();
    }

    pub fn next_expiry(&self) -> Option<Time> {
        self.next_expiry
    }

    /// Tells whether any order has ended.
    pub fn expire(&mut self, now: Time) -> bool {
        if self.next_expiry.is_none_or(|expiry| expiry > now) {
            return false;
        }
        let over = |until: Option<Time>| until.is_some_and(|until| until <= now);
        for (prefix, (link, _)) in self.pins.extract_if(.., |_, (_, until)| over(*until)) {
            info!(%prefix, link, "the pin of {prefix} to {link} has expired");
        }
        for (link, _) in self.drains.extract_if(.., |_, until| over(*until)) {
            info!(link, "the drain of link {link} has expired");
        }
        true
    }

    pub fn pin(
        &mut self,
        prefix: IpNet,
        link: &str,
        span: Option<Duration>,
        now: Time,
        view: View<'_>,
    ) -> anyhow::Result<String> {
        let destination = view
            .find(prefix)
            .with_context(|| format!("{prefix} is not a destination; `routepilot status` lists them"))?;
        let to = view.config().find_link(link)?;
        ensure!(self.pins.len() < MAX_PINS, "the limit of {MAX_PINS} pins is reached");
        ensure!(destination.links().contains(to), "link {link} does not carry the address family of {prefix}");
        let (until, term) = expiry(now, span)?;
        self.pins.insert(prefix, (link.to_owned(), until));
        info!(%prefix, link, "the operator pinned {prefix} to {link}{term}");
        let caveat = if view.config().mode == Mode::Observe {
            "; in observe mode nothing is announced"
        } else if !destination.is_offered_by(to) {
            "; it takes effect once the prefix can be steered to that link"
        } else if self.drains.contains_key(link) {
            "; it takes effect once that link is undrained"
        } else if destination.path_state(to) != PathState::Up {
            "; it takes effect once that path is up"
        } else {
            ""
        };
        Ok(format!("pinned {prefix} to {link}{term}{caveat}"))
    }

    pub fn unpin(&mut self, prefix: IpNet) -> anyhow::Result<String> {
        self.pins.remove(&prefix).with_context(|| format!("{prefix} is not pinned"))?;
        info!(%prefix, "the operator unpinned {prefix}");
        Ok(format!("unpinned {prefix}; its policy decides again"))
    }

    pub fn drain(&mut self, link: &str, span: Option<Duration>, now: Time, config: &Config) -> anyhow::Result<String> {
        let undrained = config.live_links().filter(|(_, other)| !self.drains.contains_key(&other.name));
        let mut remaining: LinkSet = undrained.map(|(id, _)| id).collect();
        remaining.set(config.find_link(link)?, false);
        ensure!(!remaining.is_empty(), "{link} is the last link that is not drained");
        let (until, term) = expiry(now, span)?;
        self.drains.insert(link.to_owned(), until);
        info!(link, "the operator drained link {link}{term}");
        let effect = match config.mode {
            Mode::Observe => "in observe mode nothing is announced",
            Mode::Enforce => "each destination leaves it as soon as another of its paths is up",
        };
        Ok(format!("drained {link}{term}; {effect}"))
    }

    pub fn undrain(&mut self, link: &str) -> anyhow::Result<String> {
        self.drains.remove(link).with_context(|| format!("link {} is not drained", excerpt(link)))?;
        info!(link, "the operator undrained link {link}");
        Ok(format!("undrained {link}; traffic returns where the policy finds it better"))
    }
}
