//! Runs the checks of safety rule 11, and acts on what they find.

use ipnet::IpNet;
use tracing::debug;

use super::action::Action;
use super::reconciler::{Reconciler, renew_offer};
use super::state::State;
use super::verify::{Failure, Finding, Forwarding, SizeVerdict, Verdict, Via};
use super::view::{DestinationView, View};
use super::{rules, size_rules};
use crate::base::units::{DestinationId, Family, Time};
use crate::config::Mode;

/// Destinations looked at for one that a source can be tried on.
const TRIAL_CANDIDATES: usize = 64;

/// Does what is due, for up to `limit` destinations.
pub fn advance(now: Time, state: &mut State, reconciler: &mut Reconciler, limit: usize) {
    if state.verifier.take_hold_review(now) {
        let is_cut_off = |id| rules::is_on_dead_path(View(state).destination(id));
        let is_ordered = |id, link| size_rules::is_ordered(View(state).destination(id), link);
        let ended = state.verifier.holds.ended(now, is_cut_off, is_ordered, limit);
        state.verifier.holds.release(now, &ended);
        offer_again(now, ended.into_iter().map(|(id, _)| id), state, reconciler);
    }
    if let Some(trial) = state.verifier.take_source_trial(now) {
        try_unproven_sources(now, trial, state);
    }
    for _ in 0..limit {
        let Some(id) = state.verifier.next_due_check(now) else { break };
        let subject = rules::check_subject(View(state).destination(id));
        match state.verifier.step_check(now, id, subject, || state.controller.reserve_probe(now)) {
            Some(Verdict::BaselineTaken) => reconciler.reconcile(now, id, state),
            Some(Verdict::CutOff(source)) => {
                if let Some(link) = rules::link_to_undo(View(state).destination(id), now) {
                    reconciler.undo(now, (id, link), Failure::NoAnswer { source }, state);
                }
            }
            None => {}
        }
    }
    check_sizes(now, state, reconciler, limit);
    while let Some(probe) = state.verifier.next_probe() {
        let destination = View(state).destination(probe.destination);
        let member = match probe.via {
            Via::Link(link) => destination.member(link),
            Via::Ordinary(_) => None,
        };
        let action = Action::SendCheck(probe, destination.dscp(), member.map(|member| member.address));
        reconciler.actions.push_back(action);
    }
    let questions = state.verifier.forwarding.take_questions(now);
    if !questions.is_empty() {
        let prefixes = questions.into_iter().map(|id| state.destinations[id].prefix).collect();
        reconciler.actions.push_back(Action::AskKernel(prefixes));
    }
}

fn check_sizes(now: Time, state: &mut State, reconciler: &mut Reconciler, limit: usize) {
    for _ in 0..limit {
        let Some(id) = state.verifier.full_size.next_due(now) else { break };
        let plan = size_rules::plan(View(state).destination(id));
        match state.verifier.step_size_check(now, id, plan, || state.controller.reserve_probe(now)) {
            Some(SizeVerdict::MayMove) => reconciler.reconcile(now, id, state),
            Some(SizeVerdict::Refuse(link)) => reconciler.refuse(now, (id, link), state),
            Some(SizeVerdict::Undo(link)) => {
                reconciler.undo(now, (id, link), Failure::MtuBlackHole { was_moved: true }, state)
            }
            None => {}
        }
    }
}

/// Lets the controller choose again among links that were held down.
pub fn offer_again(
    now: Time,
    ids: impl Iterator<Item = DestinationId>,
    state: &mut State,
    reconciler: &mut Reconciler,
) {
    for id in ids {
        renew_offer(now, id, state);
        reconciler.mark_stale([state.destinations.whole_of(id)]);
    }
}

/// A failover cannot wait for a round on the old path, so it relies on what was learned here.
fn try_unproven_sources(now: Time, trial: usize, state: &mut State) {
    for family in Family::BOTH {
        if state.config.mode != Mode::Enforce || !state.verifier.reachability.has_unproven_source(family) {
            continue;
        }
        let is_suitable = |destination: &DestinationView<'_>| {
            let is_unsteered = destination.obstacle().is_none() && destination.steered_to().is_none();
            let has_target = destination.measured().reference().is_some();
            Family::of_prefix(destination.prefix()) == family && has_target && is_unsteered
        };
        let suitable = View(state).destinations().filter(is_suitable).map(|destination| destination.id);
        let candidates: Vec<DestinationId> = suitable.take(TRIAL_CANDIDATES).collect();
        if let Some(id) = candidates.get(trial % candidates.len().max(1)) {
            state.verifier.reachability.take_baseline(now, *id);
        }
    }
}

/// Takes the kernel's answers.
pub fn on_forwarding(now: Time, answers: Vec<(IpNet, Forwarding)>, state: &mut State, reconciler: &mut Reconciler) {
    let Some(asked) = state.verifier.forwarding.take_time_of_questions() else { return };
    for (prefix, answer) in answers {
        let Some(destination) = View(state).find(prefix) else { continue };
        let (id, steered_to) = (destination.id, destination.steered_to());
        let expected = rules::expected_forwarding(destination);
        match (state.verifier.forwarding.on_answer(asked, id, answer, expected), steered_to) {
            (Finding::Reassess, _) => offer_again(now, std::iter::once(id), state, reconciler),
            (Finding::Installed, Some(link)) => {
                debug!(destination = id.0, link = link.0, "the kernel follows the override")
            }
            (Finding::NotInstalled(failure), Some(link)) => reconciler.undo(now, (id, link), failure, state),
            _ => {}
        }
    }
}
