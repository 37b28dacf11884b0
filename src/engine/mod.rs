//! The engine: all that routepilot decides, without I/O and without a clock.
//!
//! It has one door. A driver gives it each [`Event`] with the time, calls [`Engine::advance`],
//! carries out each [`Action`], and returns by [`Engine::deadline`]. A [`View`] reads its state.
//!
//! | Module | Job |
//! |---|---|
//! | `control` | Probes, measures, detects failures, and chooses each destination's link |
//! | `exchange` | Chooses which member stands for an exchange |
//! | `routes` | The routers' paths, and this host's own routing |
//! | `steering` | What may be steered, and the overrides in force |
//! | `inbound` | What each provider is told of the site's own prefixes |
//! | `verify` | The checks of a move, and hold-downs |
//! | `incidents`, `shared_fate` | Find the AS that degraded paths share, and check the others behind it |
//! | `health`, `detouring` | Tell when a provider has failed as a whole, and take all traffic off it |
//! | `passive` | What the site's own TCP traffic shows, and the verdicts of trials |
//! | `destinations`, `peers` | Which destinations there are, and what far sites ask for them |
//! | `rules`, `size_rules` | The safety rules, as questions about one destination |
//! | `reconciler`, `checks`, `roster`, `membership`, `balancing`, `watching`, `trials` | The work that joins those parts, a slice at a time |
//! | `diagnosis` | Traces the paths to one host, and measures their capacity. The daemon drives it, with the probes that the rest leaves over |
//! | `traffic` | Forecasts and discovery. It uses the door like any driver |

mod action;
mod balancing;
mod checks;
pub mod control;
mod destinations;
mod detouring;
pub mod diagnosis;
mod event;
pub mod exchange;
pub mod health;
pub mod inbound;
pub mod incidents;
mod membership;
pub mod passive;
pub mod peers;
mod reconciler;
mod roster;
pub mod routes;
mod rules;
mod shared_fate;
mod size_rules;
mod state;
pub mod steering;
#[cfg(test)]
mod tests;
pub mod traffic;
mod trials;
pub mod verify;
mod view;
mod watching;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

pub use action::{Action, Notice, ProbeOptions, TrafficRecord};
use balancing::Balancing;
pub use balancing::LinkReading;
use control::{Controller, Probe, Random, ReplyKind};
pub use destinations::Origin;
pub use event::{Event, ProbeEvent};
use inbound::LinkHealth;
use peers::Level;
use reconciler::Reconciler;
use roster::Roster;
use routes::{Effect, RouterEvent};
use state::State;
use steering::MARK_RENEWAL;
use trials::Trials;
pub use view::{DestinationView, View};

use crate::base::units::{Family, LinkId, LinkSet, PerFamily, RouterId, Time};
use crate::config::Config;

/// Destinations that each kind of work takes on in one call. That is about a millisecond of each.
const SLICE: usize = 256;
/// With an exchange, one part in so many of the probe cap is set aside for comparing its members.
const CONTEST_PART: u32 = 4;
/// How long someone who waits for a place under the probe cap sleeps between tries.
const PERMIT_RETRY: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub struct Engine {
    state: State,
    reconciler: Reconciler,
    roster: Roster,
    balancing: Balancing,
    trials: Trials,
    /// `None` until there has been a class.
    next_mark_renewal: Option<Time>,
    /// When someone who waits for a place under the probe cap tries next.
    permit_wanted_at: Option<Time>,
}

impl Engine {
    pub fn new(config: Arc<Config>, now: Time, random: Random) -> Self {
        let mut engine = Self {
            reconciler: Reconciler::default(),
            roster: Roster::default(),
            balancing: Balancing::new(&config.load),
            trials: Trials::default(),
            next_mark_renewal: None,
            permit_wanted_at: None,
            state: State::new(Arc::clone(&config), now, random),
        };
        engine.reload(now, config);
        while engine.roster.has_work() {
            engine.roster.advance(now, &mut engine.state, &mut engine.reconciler, SLICE);
        }
        engine
    }

    pub fn view(&self) -> View<'_> {
        View(&self.state)
    }

    /// Whatever takes work for many destinations is left to [`Self::advance`].
    pub fn handle(&mut self, now: Time, event: Event) {
        let Self { state, reconciler, .. } = self;
        if matches!(event, Event::Reload(_) | Event::Pins(_) | Event::Drained(_) | Event::Carrier { .. }) {
            state.passive.marks_changed |= !state.passive.kept.is_empty();
        }
        match event {
            Event::Reload(config) => self.reload(now, config),
            Event::Pins(pins) => state.destinations.set_pins(pins, &mut state.controller),
            Event::Drained(drained) => self.set_drained(drained),
            Event::Evacuated(links) => state.detours.evacuated = links,
            Event::Inbound(event) => state.inbound.handle(now, event, &state.config),
            Event::Router(id, event) => self.on_router(now, id, event),
            Event::Carrier { link, is_present } => state.controller.set_carrier(now, link, is_present),
            Event::GatewayLost(link) => {
                state.controller.forget_link(link);
                state.health.forget(link);
            }
            Event::SiteRouting(site) => {
                state.verifier.forwarding.enable();
                state.verifier.reachability.set_addresses(&site.addresses);
                state.site = *site;
                reconciler.mark_stale(state.destinations.ids());
            }
            Event::Forwarding(answers) => checks::on_forwarding(now, answers, state, reconciler),
            Event::Probe(ProbeEvent::CheckReply(reply)) => state.verifier.on_reply(now, reply),
            Event::Probe(ProbeEvent::CheckTooBig { id, mtu }) => state.verifier.full_size.on_too_big(now, id, mtu),
            Event::Probe(event) => {
                tell(&mut state.controller, now, event);
                if let ProbeEvent::Reply { reply, .. } = event
                    && matches!(reply.kind, ReplyKind::Answer { .. } | ReplyKind::Reflected(_))
                    && !state.health.loses_sites_replies(Family::of(reply.target))
                {
                    state.inbound.on_answer(now, Family::of(reply.target));
                }
                if matches!(event, ProbeEvent::RepliesDropped | ProbeEvent::LocalChange) {
                    tell(&mut state.exchanges.contests, now, event);
                }
            }
            Event::ContestProbe(event) => tell(&mut state.exchanges.contests, now, event),
            Event::HealthReply { arrived, reply } => state.health.on_reply(arrived, &reply),
            Event::HealthProbeFailed(id) => state.health.on_send_error(id),
            Event::ProbePermitWanted => self.permit_wanted_at = Some(now),
            Event::Observed(observations) => watching::on_observed(now, &observations, state),
            Event::Discovered(destination) => roster::put(now, &destination, Origin::Discovered, state, reconciler),
            Event::NoLongerFollowed(prefix) => roster::remove(now, prefix, Origin::Discovered, state, reconciler),
            Event::Rate(id, rate) => state.controller.set_rate(id, rate),
            Event::LinkLoads(readings) => self.balancing.on_loads(now, readings, state),
            Event::Balanced(result) => self.balancing.on_result(*result),
            Event::PeerLevels { peer, levels } => self.set_levels(&peer, levels),
            Event::PeerFeedback { peer, medians } => {
                for (stream, median) in medians {
                    let path = state.destinations.peers.path_of(stream);
                    if let Some((id, link)) = path.filter(|(id, _)| state.destinations.is_toward(*id, &peer)) {
                        state.controller.set_reported(id, link, Some(median));
                    }
                }
            }
            Event::PeerLost { peer } => {
                for id in state.destinations.toward(&peer) {
                    for link in LinkId::all(LinkId::LIMIT) {
                        state.controller.set_reported(id, link, None);
                    }
                }
                self.set_levels(&peer, Vec::new());
            }
            Event::Price { prefix, link, quote } => {
                let Some(id) = state.destinations.find(prefix) else { return };
                for part in state.destinations[id].with_classes(id) {
                    state.controller.set_quote(part, link, Some(quote));
                }
            }
            Event::PricesLost(link) => state.controller.forget_quotes(link),
        }
    }

    /// Does a bounded amount of what is due. Replies that have already arrived must be given first,
    /// or they would count as late. While work is left, [`Self::deadline`] has already passed.
    pub fn advance(&mut self, now: Time) {
        let Self { state, reconciler, .. } = self;
        self.roster.advance(now, state, reconciler, SLICE);
        state.controller.advance_at_most(now, SLICE);
        state.exchanges.contests.advance_at_most(now, SLICE);
        if let Some(job) = self.balancing.advance(now, &mut state.controller, SLICE) {
            reconciler.actions.push_back(Action::Balance(Box::new(job)));
        }
        reconciler.advance(now, state, SLICE);
        checks::advance(now, state, reconciler, SLICE);
        shared_fate::advance(now, state, &mut reconciler.actions, SLICE);
        watching::advance(now, state, reconciler, SLICE);
        self.trials.advance(now, state, reconciler);
        reconciler.apply_moves(now, state);
        detouring::advance(now, state, reconciler);
        state.routers.sweep();
        self.renew_marks(now);
        self.steer_inbound(now);
    }

    /// `now` should be read afresh for each call, as a probe's RTT counts from it.
    pub fn next_action(&mut self, now: Time) -> Option<Action> {
        if let Some(action) = self.reconciler.actions.pop_front() {
            return Some(action);
        }
        let controller = &mut self.state.controller;
        if self.permit_wanted_at.is_some_and(|at| at <= now) {
            let is_granted = controller.reserve_probe(now);
            self.permit_wanted_at = (!is_granted).then_some(now + PERMIT_RETRY);
            if is_granted {
                return Some(Action::PermitProbe);
            }
        }
        if let Some(id) = controller.next_own_load() {
            return Some(Action::Report(Notice::OwnLoad(id)));
        }
        if let Some(sample) = controller.next_sample() {
            return Some(Action::Record(sample));
        }
        self.next_probe(now).or_else(|| self.next_contest_probe(now))
    }

    /// Takes places under the caps for `count` probes that can wait, or none. With a `host`, they also
    /// count toward what that one host gets.
    pub fn reserve_spare_probes(&mut self, now: Time, count: u32, host: Option<IpAddr>) -> bool {
        self.state.controller.reserve_spare_probes(now, count, host)
    }

    fn next_probe(&mut self, now: Time) -> Option<Action> {
        loop {
            let probe = self.state.controller.next_probe(now)?;
            let options = self.probe_options(&probe);
            if options.next_hop.is_none() || self.knows_members_of(&probe) {
                return Some(Action::SendProbe(probe, options));
            }
            self.state.controller.on_send_error(now, probe.id);
        }
    }

    fn next_contest_probe(&mut self, now: Time) -> Option<Action> {
        loop {
            let (probe, member) = self.state.exchanges.next_probe(now)?;
            if self.knows_members_of(&probe) {
                let options = ProbeOptions { next_hop: Some(member), is_for_contest: true, ..ProbeOptions::default() };
                return Some(Action::SendProbe(probe, options));
            }
            self.state.exchanges.contests.on_send_error(now, probe.id);
        }
    }

    /// While its paths wait to be assessed, a member may have withdrawn the prefix, and gets no probe for it.
    fn knows_members_of(&self, probe: &Probe) -> bool {
        !self.reconciler.is_stale(self.state.destinations.whole_of(probe.destination))
    }

    /// When there is next something to do, if no event comes first.
    pub fn deadline(&mut self) -> Option<Time> {
        let has_work = self.roster.has_work() || self.reconciler.has_work() || self.balancing.has_work();
        if has_work || self.state.routers.is_sweeping || !self.reconciler.actions.is_empty() {
            return Some(Time::ZERO);
        }
        let state = &mut self.state;
        let parts = [
            state.controller.deadline(),
            state.exchanges.contests.deadline(),
            state.overrides.deadline(),
            state.verifier.deadline(),
            state.incidents.deadline(),
            state.health.deadline(),
            state.detours.deadline(),
            state.passive.next_review(),
            self.trials.deadline(state),
            state.inbound.deadline(),
        ];
        parts.into_iter().chain([self.next_mark_renewal, self.permit_wanted_at]).flatten().min()
    }

    /// Gives the actions that withdraw every override.
    pub fn stop(mut self, now: Time) -> impl Iterator<Item = Action> {
        let prefixes: Vec<_> = self.state.overrides.iter().map(|(prefix, _)| prefix).collect();
        for prefix in prefixes {
            self.reconciler.withdraw(now, prefix, &mut self.state);
        }
        self.reconciler.actions.into_iter()
    }

    fn reload(&mut self, now: Time, config: Arc<Config>) {
        let Self { state, reconciler, .. } = self;
        let old = std::mem::replace(&mut state.config, Arc::clone(&config));
        let contest_rate = if config.exchanges().is_empty() { 0 } else { config.probe.max_rate / CONTEST_PART };
        state.controller.set_max_rate(config.probe.max_rate - contest_rate);
        state.exchanges.contests.set_max_rate(contest_rate.max(1));
        let bias = |index: usize| config.links.get(index).map_or(Duration::ZERO, |link| link.bias).into();
        state.controller.set_biases(std::array::from_fn(bias));
        state.verifier.set_max_probe_rate(config.probe.max_rate);
        state.controller.report_samples(config.record.is_some() || config.monitoring.history.enabled);
        if old.load != config.load {
            self.balancing.replace_settings(&config.load);
        }
        if !config.load.backups || config.links.iter().all(|link| link.capacity.is_none()) {
            state.controller.forget_backups();
        }
        for (id, (before, after)) in LinkId::all(LinkId::LIMIT).zip(old.links.iter().zip(&config.links)) {
            if !before.leads_as(after) {
                state.controller.forget_link(id);
                state.health.forget(id);
            }
        }
        for prefix in state.overrides.set_caps(&config.bgp) {
            reconciler.withdraw(now, prefix, state);
        }
        state.detours.next_witness_review = now;
        // A reload is how the operator says that something has been mended.
        let held = state.verifier.holds.clear();
        checks::offer_again(now, held.into_iter(), state, reconciler);
        state.inbound.on_reload();
        reconciler.mark_stale(state.destinations.ids());
        self.roster.on_reload(state);
        self.roster.advance(now, state, reconciler, SLICE);
        if self.next_mark_renewal.is_some() || !config.classes.is_empty() {
            self.next_mark_renewal = Some(now);
        }
        self.set_drained(self.view().drained());
    }

    fn set_drained(&mut self, drained: LinkSet) {
        let backup_only = self.state.config.live_links().filter(|(_, link)| link.backup_only);
        self.state.controller.set_avoided(drained, backup_only.map(|(id, _)| id).collect());
    }

    fn set_levels(&mut self, peer: &str, levels: Vec<Level>) {
        if self.state.destinations.peers.set_levels(peer, levels) {
            self.roster.on_new_levels(peer, &self.state);
        }
    }

    fn on_router(&mut self, now: Time, id: RouterId, event: RouterEvent) {
        let Self { state, reconciler, .. } = self;
        state.inbound.on_routes_changed();
        let on_change = |prefix| reconciler.mark_stale(state.destinations.within(prefix).map(|(_, id)| id));
        match state.routers.handle(id, event, &state.config.bgp, on_change) {
            Effect::Nothing => return,
            Effect::Overflowed => return reconciler.actions.push_back(Action::DropRouter(id)),
            Effect::Refresh(family) => {
                state.inbound.on_refresh(id, family);
                return reconciler.request_resend(id, family);
            }
            Effect::Established => state.verifier.forwarding.on_new_router(now),
            Effect::Loaded => {
                for family in Family::BOTH {
                    reconciler.request_resend(id, family);
                }
            }
            // What was meant for that session must not reach the next.
            Effect::Lost => {
                state.inbound.on_session_lost(id);
                let is_for_it =
                    |action: &Action| matches!(action, Action::ChangeRoute(to, _) | Action::Signal(to, _) if *to == id);
                reconciler.actions.retain(|action| !is_for_it(action));
            }
        }
        reconciler.mark_stale(state.destinations.ids());
    }

    fn probe_options(&self, probe: &Probe) -> ProbeOptions {
        let destinations = &self.state.destinations;
        let next_hop = self.view().destination(probe.destination).member(probe.link).map(|member| member.address);
        let is_from_own_address = self.state.health.needs_own_address(probe.link, Family::of(probe.target));
        let usual = ProbeOptions { next_hop, is_from_own_address, ..ProbeOptions::default() };
        // Most sites have neither, and are spared a look at the entry for every probe.
        if destinations.classes().is_empty() && destinations.peers.measured().len() == 0 {
            return usual;
        }
        let destination = self.view().destination(probe.destination);
        let stream = destinations.peers.stream(probe.destination, probe.link);
        ProbeOptions { class: destination.class().cloned(), peer: destination.peer().cloned().zip(stream), ..usual }
    }

    fn steer_inbound(&mut self, now: Time) {
        let Self { state, reconciler, .. } = self;
        let health = PerFamily::from_fn(|family| {
            let links = state.config.live_links().map(|(id, _)| id);
            LinkHealth {
                carrier: state.controller.carrier(),
                failed: links.clone().filter(|link| state.health.outage(*link, family).is_some()).collect(),
                working: links.filter(|link| state.health.works(*link, family)).collect(),
            }
        });
        let signals = state.inbound.advance(now, &state.config, &state.routers, health);
        while let Some(notice) = state.inbound.next_notice() {
            reconciler.actions.push_back(Action::Report(Notice::Inbound(Box::new(notice))));
        }
        reconciler.actions.extend(signals.into_iter().map(|(router, signal)| Action::Signal(router, signal)));
    }

    fn renew_marks(&mut self, now: Time) {
        let Self { state, reconciler, .. } = self;
        let is_due = self.next_mark_renewal.is_some_and(|due| due <= now);
        if is_due {
            self.next_mark_renewal = Some(now + MARK_RENEWAL);
            // A class's evidence comes and goes without a move.
            for class in state.destinations.classes().clone() {
                reconciler.reconcile(now, class, state);
            }
        }
        if std::mem::take(&mut reconciler.marks_changed) || is_due {
            reconciler.actions.push_back(Action::MarkClasses(View(state).class_routes()));
        }
    }
}

fn tell(controller: &mut Controller, now: Time, event: ProbeEvent) {
    match event {
        ProbeEvent::Reply { arrived, reply } => controller.on_reply(now, arrived, reply),
        ProbeEvent::Receipt(id) => controller.on_receipt(now, id),
        ProbeEvent::SendFailed(id) => controller.on_send_error(now, id),
        ProbeEvent::RepliesDropped => controller.on_receive_overflow(now),
        ProbeEvent::LocalChange => controller.on_local_change(now),
        ProbeEvent::CheckReply(_) | ProbeEvent::CheckTooBig { .. } => {}
    }
}
