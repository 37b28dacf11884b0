//! The operator's standing orders: pins and drains. Also the approval of an inbound step.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use ipnet::IpNet;
use tracing::info;

use super::store::{Drain, FullDrain, Pin, State};
use crate::api::status;
use crate::base::clock::wall;
use crate::base::input::text::excerpt;
use crate::base::units::{LinkId, LinkSet, Time};
use crate::config::{Config, InboundMode, Link, Mode};
use crate::engine::control::PathState;
use crate::engine::inbound::{Cause, InboundEvent, Obstacle};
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
    /// Those in both directions.
    full_drains: BTreeMap<String, Period>,
    /// When an order next begins or ends.
    next_expiry: Option<Time>,
}

#[derive(Clone, Copy)]
struct Period {
    /// `None` once it has begun.
    from: Option<Time>,
    until: Option<Time>,
}

impl Period {
    fn overlaps(self, other: Self) -> bool {
        let begins_before_end = |one: Self, other: Self| other.until.is_none_or(|until| one.from < Some(until));
        begins_before_end(self, other) && begins_before_end(other, self)
    }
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
            full_drains: state
                .full_drains
                .iter()
                .map(|(link, drain)| (link.clone(), Period { from: until(drain.from), until: until(drain.until) }))
                .collect(),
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
            full_drains: self
                .full_drains
                .iter()
                .map(|(link, period)| {
                    (link.clone(), FullDrain { from: until(&period.from), until: until(&period.until) })
                })
                .collect(),
            ..State::default()
        }
    }

    /// Must follow every change of the orders or of the links. One that names no link waits for it.
    pub fn apply(&mut self, now: Time, engine: &mut Engine) {
        let config = engine.view().config();
        let pins = self.pins.iter().filter_map(|(prefix, (link, _))| Some((*prefix, config.find_link(link).ok()?)));
        let pins = pins.collect();
        let find = |link: &String| config.find_link(link).ok();
        let begun = self.full_drains.iter().filter(|(_, period)| period.from.is_none());
        let emptied: LinkSet = begun.filter_map(|(link, _)| find(link)).collect();
        let drained = self.drains.keys().filter_map(find).chain(emptied.iter()).collect();
        engine.handle(now, Event::Pins(pins));
        engine.handle(now, Event::Drained(drained));
        engine.handle(now, Event::Evacuated(emptied));
        engine.handle(now, Event::Inbound(InboundEvent::Drained(emptied)));
        let ends = self.pins.values().map(|(_, until)| *until).chain(self.drains.values().copied());
        let periods = self.full_drains.values().flat_map(|period| [period.from, period.until]);
        self.next_expiry = ends.chain(periods).flatten().min();
    }

    pub fn next_expiry(&self) -> Option<Time> {
        self.next_expiry
    }

    /// Tells whether any order has begun or ended.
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
        for (link, _) in self.full_drains.extract_if(.., |_, period| over(period.until)) {
            info!(link, "the drain of link {link} has expired");
        }
        for (link, period) in self.full_drains.iter_mut().filter(|(_, period)| over(period.from)) {
            period.from = None;
            info!(link, "the drain of link {link} in both directions begins");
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
        } else if view.drained().contains(to) {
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
        let (until, term) = expiry(now, span)?;
        self.ensure_another_remains(link, Period { from: None, until }, config)?;
        self.drains.insert(link.to_owned(), until);
        info!(link, "the operator drained link {link}{term}");
        let effect = match config.mode {
            Mode::Observe => "in observe mode nothing is announced",
            Mode::Enforce => "each destination leaves it as soon as another of its paths is up",
        };
        Ok(format!("drained {link}{term}; {effect}"))
    }

    /// Drains in both directions, after `delay`. It replaces any such order for the link.
    pub fn drain_all(
        &mut self,
        link: &str,
        delay: Duration,
        span: Option<Duration>,
        now: Time,
        config: &Config,
    ) -> anyhow::Result<String> {
        ensure!(delay <= LONGEST, "a drain can be scheduled at most a year ahead");
        let (until, mut term) = expiry(now + delay, span)?;
        let period = Period { from: (!delay.is_zero()).then(|| now + delay), until };
        self.ensure_another_remains(link, period, config)?;
        self.full_drains.insert(link.to_owned(), period);
        if period.from.is_some() {
            let wait = Duration::from_secs(delay.as_secs_f64().ceil() as u64);
            term += &format!(", beginning in {}", humantime::format_duration(wait));
        }
        info!(link, "the operator drained link {link} in both directions{term}");
        let effect = match (config.mode, Cause::Drain.mode(config)) {
            (Mode::Observe, _) => "in observe mode nothing is announced",
            (_, InboundMode::Off) => "inbound steering is not set up, so only outbound traffic leaves it",
            (_, InboundMode::Observe) => "inbound steering only observes, so only outbound traffic leaves it",
            _ => "`routepilot status` and the log tell when its traffic has gone",
        };
        Ok(format!("drained {link} in both directions{term}; {effect}"))
    }

    fn ensure_another_remains(&self, link: &str, period: Period, config: &Config) -> anyhow::Result<()> {
        let id = config.find_link(link)?;
        let is_drained = |other: &Link| {
            let plain = self.drains.get(&other.name).map(|until| Period { from: None, until: *until });
            plain.iter().chain(self.full_drains.get(&other.name)).any(|theirs| theirs.overlaps(period))
        };
        let has_another = config.live_links().any(|(other_id, other)| other_id != id && !is_drained(other));
        ensure!(has_another, "{link} is the last link that is not drained");
        Ok(())
    }

    /// By link.
    pub fn report_drains(&self, now: Time, view: View<'_>) -> Vec<Option<status::Drain>> {
        let report = |(id, link): (LinkId, &Link)| {
            let from = self.full_drains.get(&link.name)?.from;
            let starts_in_s = from.map_or(0, |from| (from - now).as_secs() + 1);
            let outcome = view.inbound().drain_outcome(id);
            Some(status::Drain { starts_in_s, empty: outcome == Some(Ok(())), remains: outcome.and_then(Result::err) })
        };
        LinkId::all(LinkId::LIMIT).zip(&view.config().links).map(report).collect()
    }

    /// It also cancels a drain that has not begun.
    pub fn undrain(&mut self, link: &str) -> anyhow::Result<String> {
        let was_full = self.full_drains.remove(link).is_some();
        ensure!(self.drains.remove(link).is_some() || was_full, "link {} is not drained", excerpt(link));
        info!(link, "the operator undrained link {link}");
        Ok(format!("undrained {link}; traffic returns where the policy finds it better"))
    }
}

/// Lets the inbound steps go ahead that wait on `link`: that for one prefix, or all.
pub fn approve(link: &str, prefix: Option<IpNet>, now: Time, engine: &mut Engine) -> anyhow::Result<String> {
    let config = engine.view().config();
    let id = config.find_link(link)?;
    let waiting = engine.view().inbound().held().filter(|(_, obstacle)| *obstacle == Obstacle::AwaitsApproval);
    let meant = waiting.filter(|(change, _)| change.link == id && prefix.is_none_or(|prefix| prefix == change.prefix));
    let steps: Vec<String> = meant.map(|(change, _)| change.describe(config)).collect();
    ensure!(!steps.is_empty(), "no such step waits for approval; `routepilot status` lists those that do");
    let steps = steps.join("; ");
    info!(link, "the operator approved: {steps}");
    engine.handle(now, Event::Inbound(InboundEvent::Approved(id, prefix)));
    Ok(format!("approved: {steps}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::tests::{MINIMAL, parse};

    const HOUR: Duration = Duration::from_secs(3_600);

    #[test]
    fn drains_may_follow_each_other_but_never_take_every_link_at_once() {
        let config = parse(MINIMAL).unwrap();
        let mut orders = Orders::default();
        orders.drain_all("a", HOUR, Some(HOUR), Time::ZERO, &config).unwrap();
        assert!(orders.drain("b", None, Time::ZERO, &config).is_err());
        assert!(orders.drain_all("b", HOUR / 2, Some(HOUR), Time::ZERO, &config).is_err());
        orders.drain("b", Some(HOUR), Time::ZERO, &config).unwrap();
        orders.drain_all("b", 2 * HOUR, None, Time::ZERO, &config).unwrap();
    }

    #[test]
    fn a_scheduled_drain_outlasts_a_restart_and_begins_and_ends_on_time() {
        let config = std::sync::Arc::new(parse(MINIMAL).unwrap());
        let mut before = Orders::default();
        before.drain_all("a", HOUR, Some(HOUR), Time::ZERO, &config).unwrap();
        let mut orders = Orders::restore(&before.state(Time::ZERO), Time::ZERO);
        let mut engine = Engine::new(config, Time::ZERO, rand::make_rng());
        orders.apply(Time::ZERO, &mut engine);
        let drained = [50, 70, 130].map(|minutes| {
            let now = Time::ZERO + HOUR / 60 * minutes;
            if orders.expire(now) {
                orders.apply(now, &mut engine);
            }
            (engine.view().drained().contains(LinkId(0)), engine.view().inbound().drain_outcome(LinkId(0)).is_some())
        });
        assert_eq!(drained, [(false, false), (true, true), (false, false)]);
    }
}
