//! Steers inbound traffic, by changing what each provider is told of the site's own prefixes.
//!
//! ```text
//!  routers' paths ─▶ origins ─┐                ┌─ prefix: safety rule 14
//!  the links' health ─────────┼─▶ planner ─────┼─ changes: the caps      ─▶ a signal to each router
//!  drains, load, approvals ───┘                └─ balance, drain, loads
//! ```

mod balance;
mod changes;
mod drain;
mod health;
mod loads;
mod notice;
mod origins;
mod plan;
mod planner;
mod prefix;
pub mod signal;
mod silence;
#[cfg(test)]
pub mod tests;

use std::collections::{BTreeMap, BTreeSet};

pub use changes::ChangeAges;
use health::HealthMemory;
pub use health::LinkHealth;
use ipnet::IpNet;
pub use loads::LinkTraffic;
pub use notice::InboundNotice;
use origins::Sessions;
pub use plan::{Cause, Obstacle, Step};
pub use planner::Planner;
pub use prefix::{Conditions, OwnPrefix};
pub use signal::Signal;
use silence::SilenceWatch;

use super::routes::{Attributes, Routers};
use crate::base::units::{Family, LinkId, LinkSet, PerFamily, RouterId, Time};
use crate::config::Config;

#[derive(Debug)]
pub enum InboundEvent {
    /// The changes of the day before the daemon started.
    Restored(ChangeAges),
    /// The links that are drained in both directions.
    Drained(LinkSet),
    /// The steps that wait for approval on this link may go ahead: that for one prefix, or all.
    Approved(LinkId, Option<IpNet>),
    Traffic(Vec<LinkTraffic>),
}

#[derive(Debug, Default)]
pub struct InboundSteering {
    planner: Planner,
    sessions: Sessions,
    silence: SilenceWatch,
    health: HealthMemory,
    /// The signals that the routers hold.
    sent: BTreeMap<(RouterId, IpNet), Attributes>,
    /// Those of them that a router has asked for again.
    to_repeat: BTreeSet<(RouterId, IpNet)>,
    is_stale: bool,
}

impl InboundSteering {
    pub fn planner(&self) -> &Planner {
        &self.planner
    }

    pub fn handle(&mut self, now: Time, event: InboundEvent, config: &Config) {
        match event {
            InboundEvent::Restored(ages) => self.planner.restore_changes(now, ages),
            InboundEvent::Drained(links) => self.planner.set_drained(now, links),
            InboundEvent::Approved(link, prefix) => self.planner.approve(link, prefix),
            InboundEvent::Traffic(readings) => return self.is_stale |= self.planner.on_traffic(now, readings, config),
        }
        self.is_stale = true;
    }

    pub fn on_reload(&mut self) {
        self.silence.end_hold();
        self.is_stale = true;
    }

    pub fn on_routes_changed(&mut self) {
        self.is_stale |= !self.planner.prefixes().is_empty();
    }

    /// A destination has answered a probe from the usual source address.
    pub fn on_answer(&mut self, now: Time, family: Family) {
        self.silence.on_answer(now, family);
    }

    pub fn on_refresh(&mut self, router: RouterId, family: Family) {
        let held =
            self.sent.keys().filter(|(holder, prefix)| *holder == router && Family::of_prefix(*prefix) == family);
        self.to_repeat.extend(held);
    }

    pub fn on_session_lost(&mut self, router: RouterId) {
        self.sent.retain(|(holder, _), _| *holder != router);
    }

    pub fn deadline(&self) -> Option<Time> {
        if self.is_stale {
            return Some(Time::ZERO);
        }
        [self.planner.deadline(), self.silence.deadline(), self.health.deadline()].into_iter().flatten().min()
    }

    pub fn next_notice(&mut self) -> Option<InboundNotice> {
        self.planner.next_notice()
    }

    /// Gives the signals to send.
    pub fn advance(
        &mut self,
        now: Time,
        config: &Config,
        routers: &Routers,
        health: PerFamily<LinkHealth>,
    ) -> Vec<(RouterId, Signal)> {
        let is_due = self.deadline().is_some_and(|due| due <= now);
        if !self.health.update(now, health) && !is_due {
            return Vec::new();
        }
        self.is_stale = false;
        self.silence.advance(now);
        let mut conditions = BTreeMap::new();
        let mut all_origins = BTreeMap::new();
        if let Some(inbound) = &config.inbound {
            self.sessions.survey(routers, config);
            for prefix in inbound.prefixes.iter().copied() {
                let origins =
                    if self.silence.is_held() { Err(Obstacle::CutOff) } else { origins::find(prefix, routers, config) };
                let known = self.sessions.conditions(prefix, &origins, config, inbound);
                conditions.insert(prefix, self.health.apply(Family::of_prefix(prefix), known));
                all_origins.insert(prefix, origins.unwrap_or_default());
            }
        }
        self.planner.advance(now, config, |prefix| conditions.get(&prefix).copied().unwrap_or_default());

        let mut wanted = BTreeMap::new();
        for own in self.planner.prefixes().iter().filter(|own| !own.in_force.is_empty()) {
            for (router, origin) in all_origins.get(&own.prefix).into_iter().flatten() {
                let path = signal::path(own.prefix, origin, &own.in_force, config, &routers.rib);
                wanted.insert((*router, own.prefix), path);
            }
        }
        self.replace_signals(now, wanted, config)
    }

    fn replace_signals(
        &mut self,
        now: Time,
        wanted: BTreeMap<(RouterId, IpNet), Attributes>,
        config: &Config,
    ) -> Vec<(RouterId, Signal)> {
        let before = std::mem::replace(&mut self.sent, wanted);
        let to_repeat = std::mem::take(&mut self.to_repeat);
        let signalled: BTreeSet<IpNet> = self.sent.keys().map(|(_, prefix)| *prefix).collect();
        self.silence.set_signalled(now, &signalled, config);
        let places: BTreeSet<_> = before.keys().chain(self.sent.keys()).collect();
        let changed =
            places.into_iter().filter(|place| before.get(place) != self.sent.get(place) || to_repeat.contains(place));
        changed.map(|place| (place.0, Signal { prefix: place.1, path: self.sent.get(place).cloned() })).collect()
    }
}
