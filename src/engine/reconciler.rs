//! Keeps each destination's override in line with the routers' paths and the controller's choice.
//!
//! ```text
//!  paths change ──▶ reassess ──▶ offer ──▶ controller ──▶ move ──▶ reconcile ──▶ route changes
//!                      └────────────────────────────────────────────────▲
//! ```

use std::collections::{BTreeSet, VecDeque};

use ipnet::IpNet;
use tracing::debug;

use super::action::{Action, Notice};
use super::control::{Move, Offer};
use super::membership;
use super::rules::{self, Precondition};
use super::shared_fate;
use super::size_rules;
use super::state::State;
use super::steering::{Assessor, Obstacle, Override, route_changes};
use super::verify::Failure;
use super::view::{DestinationView, View};
use crate::base::units::{DestinationId, Family, LinkId, RouterId, Time};

#[derive(Debug, Default)]
pub struct Reconciler {
    /// The destinations whose paths may have changed since they were assessed.
    stale: BTreeSet<DestinationId>,
    /// The routers that are to get all the overrides of a family.
    resends: BTreeSet<(RouterId, Family)>,
    pub marks_changed: bool,
    pub actions: VecDeque<Action>,
}

fn view(state: &State, id: DestinationId) -> DestinationView<'_> {
    View(state).destination(id)
}

impl Reconciler {
    pub fn mark_stale(&mut self, ids: impl IntoIterator<Item = DestinationId>) {
        self.stale.extend(ids);
    }

    pub fn is_stale(&self, id: DestinationId) -> bool {
        self.stale.contains(&id)
    }

    pub fn has_work(&self) -> bool {
        !self.stale.is_empty() || !self.resends.is_empty()
    }

    pub fn request_resend(&mut self, router: RouterId, family: Family) {
        self.resends.insert((router, family));
    }

    /// Assesses up to `limit` stale destinations, and gives as many their turn under the caps.
    pub fn advance(&mut self, now: Time, state: &mut State, limit: usize) {
        if let Some((router, family)) = self.resends.pop_first() {
            self.resend(router, family, state);
        }
        while let Some(id) = state.exchanges.next_decided() {
            self.stale.insert(id);
        }
        for _ in 0..limit {
            let Some(&id) = self.stale.first() else { break };
            self.reconcile(now, id, state);
            self.apply_moves(now, state);
        }
        for _ in 0..limit {
            let Some(id) = state.overrides.next_in_line(now) else { break };
            self.reconcile(now, id, state);
        }
        self.apply_moves(now, state);
    }

    /// Acts on what the controller has decided.
    pub fn apply_moves(&mut self, now: Time, state: &mut State) {
        loop {
            while let Some(moved) = state.controller.next_move() {
                let id = moved.destination;
                let moved = match state.destinations[id].held_back.take() {
                    Some(held_back) => size_rules::joined(&held_back, moved),
                    None => Some(moved),
                };
                let Some(moved) = moved else {
                    self.reconcile(now, id, state);
                    continue;
                };
                let moved = Box::new(rules::with_cause(view(state, id), moved));
                if let Some(link) = rules::looped_tunnel(view(state, id), &moved) {
                    self.hold_down(now, (id, link), Failure::TunnelLoop, state);
                    renew_offer(now, id, state);
                }
                shared_fate::on_move(&moved, state);
                let place = self.actions.len();
                self.reconcile(now, id, state);
                if moved.to.is_some() && moved.to == state.verifier.full_size.awaited(id) {
                    state.destinations[id].held_back = Some(moved);
                } else {
                    self.report(place, moved, state);
                }
            }
            let Some(id) = state.controller.next_replanned() else { return };
            self.reconcile(now, id, state);
        }
    }

    /// The decision is reported before the route changes that come of it, which begin at `place`.
    fn report(&mut self, place: usize, moved: Box<Move>, state: &mut State) {
        let id = moved.destination;
        state.destinations[id].last_move = Some(moved.clone());
        self.actions.insert(place, Action::Report(Notice::Moved(moved, state.overrides.waiting(id))));
    }

    /// Reports the move that was held back, if it is still wanted and no longer waits.
    fn report_held_back(&mut self, id: DestinationId, state: &mut State) {
        let wanted = state.controller.destination(id).wanted();
        let is_made = |moved: &mut Box<Move>| moved.to == wanted && state.verifier.full_size.awaited(id).is_none();
        if let Some(moved) = state.destinations[id].held_back.take_if(is_made) {
            self.report(self.actions.len(), moved, state);
        }
    }

    /// Brings a destination's override, or a class's mark, up to date. The controller may then have
    /// moves for [`Self::apply_moves`].
    pub fn reconcile(&mut self, now: Time, id: DestinationId, state: &mut State) {
        let whole = state.destinations.whole_of(id);
        // Nothing is ever announced on paths that may be gone (safety rule 2).
        let was_stale = self.stale.remove(&whole);
        if was_stale {
            self.reassess(now, whole, state);
        }
        if id != whole && !was_stale {
            return self.reconcile_class(now, id, state);
        }
        self.reconcile_override(now, whole, state);
        for class in state.destinations[whole].classes.clone() {
            self.reconcile_class(now, class, state);
        }
    }

    fn reassess(&mut self, now: Time, id: DestinationId, state: &mut State) {
        let changes = membership::choose_members(now, id, state);
        self.actions.extend(changes.into_iter().map(|change| Action::Report(Notice::MemberChanged(Box::new(change)))));
        self.assess_paths(now, id, state);
        membership::stop_probing_bare_exchanges(now, id, state);
    }

    fn assess_paths(&mut self, now: Time, id: DestinationId, state: &mut State) {
        let chosen = &|link| state.exchanges.chosen(id, link);
        let was_steered = view(state, id).override_in_force().is_some() || view(state, id).longest_hold().is_some();
        let assessor =
            Assessor { config: &state.config, routers: &state.routers, site: &state.site, was_steered, chosen };
        let entry = &mut state.destinations[id];
        let forwarding = &mut state.verifier.forwarding;
        let mut assessment = assessor.assess(entry.prefix, forwarding.contradiction(id));
        if assessment.by_attributes != entry.assessment.by_attributes {
            forwarding.on_new_bgp_best(now, id);
            assessment = assessor.assess(entry.prefix, forwarding.contradiction(id));
        }
        if assessment == entry.assessment {
            return;
        }
        debug!(destination = id.0, "its paths have changed: {}", assessment.describe(&state.config));
        // A session's own log line says once, for all destinations, that it is down.
        let own = |obstacle: Option<Obstacle>| obstacle.filter(|obstacle| !obstacle.is_sessions());
        let obstacle = assessment.obstacle;
        if own(entry.assessment.obstacle) != own(obstacle) && own(obstacle) == obstacle {
            self.actions.push_back(Action::Report(Notice::Obstructed(id, obstacle)));
        }
        entry.assessment = assessment;
        renew_offer(now, id, state);
    }

    fn reconcile_override(&mut self, now: Time, id: DestinationId, state: &mut State) {
        let destination = view(state, id);
        let prefix = destination.prefix();
        let before = destination.override_in_force().cloned();
        let safe = rules::safe_part(destination);
        let wanted = rules::wanted_override(destination, safe.as_ref());
        let link = |entry: &Option<Override>| entry.as_ref().map(|entry| entry.link);
        // An override that has just been revoked leaves no old path to check first.
        let is_move = link(&wanted) != link(&before) && link(&safe) == link(&before);
        let waits_for_size = await_size_check(now, id, is_move, state);
        let is_unprepared = is_move && wanted.is_some() && !prepare_move(now, id, state);
        let is_settled = safe == wanted || is_unprepared || waits_for_size;

        state.overrides.revoke(prefix, safe);
        let cap = if is_settled { None } else { state.overrides.change(now, prefix, wanted).err() };
        state.overrides.line_up(id, cap);
        self.report_held_back(id, state);
        self.publish(prefix, before.as_ref(), state);
        let next_hop = |entry: Option<&Override>| entry.map(|entry| entry.path.next_hop);
        if next_hop(before.as_ref()) != next_hop(state.overrides.get(prefix))
            || link(&before) != view(state, id).steered_to()
        {
            start_checks(now, id, state);
            // A class can use an exchange only together with the rest of its traffic, and a hold on
            // BGP's own choice counts only while the traffic is elsewhere.
            if !state.destinations[id].classes.is_empty() || view(state, id).longest_hold().is_some() {
                renew_offer(now, id, state);
            }
        }

        let destination = view(state, id);
        // What the controller does not book stays part of a link's background.
        let loaded = destination.measured().wanted().map(|wanted| destination.forwarding_link().unwrap_or(wanted));
        state.destinations[id].load.set(now, loaded);
    }

    fn reconcile_class(&mut self, now: Time, id: DestinationId, state: &mut State) {
        let class = view(state, id);
        let before = class.steered_to();
        let safe = before.filter(|link| rules::may_mark(class, *link));
        let outcome = rules::wanted_mark(class);
        let mut wanted = outcome.unwrap_or(None);
        let waits_for_size = await_size_check(now, id, wanted != before && safe == before, state);
        if wanted.is_some() && wanted != before && !prepare_move(now, id, state) || waits_for_size {
            wanted = safe;
        }
        let cap = state.overrides.change_mark(now, id, wanted).err();
        state.overrides.set_waiting(id, cap.or(outcome.err()));
        self.report_held_back(id, state);
        if view(state, id).steered_to() != before {
            self.marks_changed = true;
            start_checks(now, id, state);
            if view(state, id).longest_hold().is_some() {
                renew_offer(now, id, state);
            }
        }
    }

    /// Withdraws the override or mark at once, whatever the caps say, and holds its link down.
    pub fn undo(&mut self, now: Time, path: (DestinationId, LinkId), failure: Failure, state: &mut State) {
        self.hold_down(now, path, failure, state);
        renew_offer(now, path.0, state);
        self.reconcile(now, path.0, state);
        self.apply_moves(now, state);
    }

    /// Leaves the traffic where it is, and holds down the link that it was about to move to.
    pub fn refuse(&mut self, now: Time, path: (DestinationId, LinkId), state: &mut State) {
        self.hold_down(now, path, Failure::MtuBlackHole { was_moved: false }, state);
        take_back_decision(now, path.0, state);
        self.reconcile(now, path.0, state);
        self.apply_moves(now, state);
    }

    fn hold_down(&mut self, now: Time, (id, link): (DestinationId, LinkId), failure: Failure, state: &mut State) {
        let had_fallback = rules::has_fallback(view(state, id), link);
        let hold = state.verifier.hold_down(now, (id, link), failure, had_fallback);
        self.actions.push_back(Action::Report(Notice::Undone { destination: id, link, failure, hold }));
    }

    /// Every router gets every override, also those that would have it by reflection.
    fn publish(&mut self, prefix: IpNet, before: Option<&Override>, state: &State) {
        let after = state.overrides.get(prefix);
        if after == before {
            return;
        }
        let family = Family::of_prefix(prefix);
        for (id, router) in state.routers.ready(family) {
            let changes = route_changes(prefix, before, after, router.agreed.sends_paths[family]);
            self.actions.extend(changes.map(|change| Action::ChangeRoute(id, change)));
        }
    }

    fn resend(&mut self, id: RouterId, family: Family, state: &State) {
        let router = &state.routers[id];
        if !router.is_ready(family) {
            return;
        }
        for (prefix, entry) in state.overrides.iter().filter(|(prefix, _)| Family::of_prefix(*prefix) == family) {
            let changes = route_changes(prefix, None, Some(entry), router.agreed.sends_paths[family]);
            self.actions.extend(changes.map(|change| Action::ChangeRoute(id, change)));
        }
    }

    /// For a prefix that is no destination. Tells whether the override is in force, as the caps may refuse it.
    pub fn announce(&mut self, now: Time, prefix: IpNet, wanted: Override, state: &mut State) -> bool {
        let before = state.overrides.get(prefix).cloned();
        if before.as_ref() == Some(&wanted) {
            return true;
        }
        state.overrides.revoke(prefix, None);
        let is_admitted = state.overrides.change(now, prefix, Some(wanted)).is_ok();
        self.publish(prefix, before.as_ref(), state);
        is_admitted
    }

    pub fn withdraw(&mut self, now: Time, prefix: IpNet, state: &mut State) {
        let before = state.overrides.get(prefix).cloned();
        state.overrides.revoke(prefix, None);
        self.publish(prefix, before.as_ref(), state);
        if let Some(id) = before.and(state.destinations.find(prefix)) {
            start_checks(now, id, state);
        }
    }

    /// A destination or a class is gone.
    pub fn forget(&mut self, now: Time, id: DestinationId, state: &mut State) {
        state.exchanges.forget(now, id);
        self.stale.remove(&id);
        self.marks_changed |= state.overrides.mark(id).is_some();
        state.overrides.forget(id);
        state.verifier.forget(id);
        state.passive.forget(id);
    }
}

/// Tells the controller what a destination and its classes may choose among.
pub fn renew_offer(now: Time, id: DestinationId, state: &mut State) {
    let whole = state.destinations.whole_of(id);
    state.passive.on_new_offer(whole);
    for part in state.destinations[whole].with_classes(whole) {
        let offer = rules::offer(View(state).destination(part));
        state.controller.set_offer(now, part, offer);
    }
}

/// Takes the controller back to the link in use, from one that has just been held down.
///
/// Left to itself it would fall back on BGP's choice. So for a moment it is told that the link in use
/// is that choice, and a pin keeps it there when it hears the truth.
fn take_back_decision(now: Time, id: DestinationId, state: &mut State) {
    let destination = view(state, id);
    let pin = destination.pin();
    if let Some(in_use) = destination.link_in_use() {
        let offer = Offer { bgp_best: Some(in_use), ..rules::offer(destination) };
        state.controller.set_pin(id, Some(in_use));
        state.controller.set_offer(now, id, offer);
    }
    renew_offer(now, id, state);
    state.controller.set_pin(id, pin);
}

/// Whether a move must wait for its path to carry a full-size packet. If so, this starts that check.
fn await_size_check(now: Time, id: DestinationId, is_move: bool, state: &mut State) -> bool {
    let link = if is_move { size_rules::link_to_check(view(state, id), now) } else { None };
    if let Some(link) = link {
        debug!(destination = id.0, link = link.0, "the move waits for a check with full-size packets");
    }
    state.verifier.full_size.set_awaited(now, id, link);
    link.is_some()
}

/// Whether a move to another link may go ahead. If not, this starts what it must wait for.
fn prepare_move(now: Time, id: DestinationId, state: &mut State) -> bool {
    let Some(precondition) = rules::precondition(view(state, id), now) else { return true };
    match precondition {
        Precondition::KernelsAnswer => debug!(destination = id.0, "the move waits until the kernel shows a link"),
        Precondition::Baseline => {
            debug!(destination = id.0, "the move waits for a check on the old path");
            state.verifier.reachability.take_baseline(now, id);
        }
    }
    false
}

/// The destination's override or mark has come, gone or changed its way.
fn start_checks(now: Time, id: DestinationId, state: &mut State) {
    let is_steered = view(state, id).steered_to().is_some();
    state.destinations[id].steered_at = now;
    state.verifier.on_move(now, id, is_steered);
    let gap = size_rules::gap(view(state, id));
    state.verifier.full_size.on_move(now, id, gap);
}
