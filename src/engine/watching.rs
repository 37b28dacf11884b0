//! Takes what the capture saw, and passes on to the controller what follows from it.
//!
//! Traffic alone only starts the failure detector and sets the pace of probes. A move takes probes,
//! or a trial (safety rule 15).

use std::time::Duration;

use tracing::debug;

use super::action::{Action, TrafficRecord};
use super::control::{PathState, TrafficAdvice};
use super::passive::observation::Observation;
use super::reconciler::Reconciler;
use super::state::State;
use super::trials;
use super::view::{DestinationView, View};
use crate::base::units::{DestinationId, LinkId, Time};

/// A recording gets each path's figures this often, which is as fast as they fade.
const RECORD_INTERVAL: Duration = Duration::from_secs(10);

pub fn on_observed(now: Time, observations: &[Observation], state: &mut State) {
    if state.config.passive.is_none() {
        return;
    }
    for observation in observations {
        let Some(destination) = owner_of(observation, View(state)) else { continue };
        let id = destination.id;
        let is_on_link_in_use = destination.link_in_use().is_none_or(|link| link == observation.link);
        if let Some(trial) = state.passive.trials.get_mut(&id) {
            trial.add(now, observation);
        }
        let watched = state.passive.watch(now, id);
        let has_stalled = watched.add(now, observation);
        if has_stalled && is_on_link_in_use && watched.are_flows_troubled(now, observation.link) {
            raise_alarm(now, id, observation.link, state);
            advise(now, id, state);
        }
    }
}

fn raise_alarm(now: Time, id: DestinationId, link: LinkId, state: &mut State) {
    if state.passive.get_mut(id).is_some_and(|watched| watched.raise_alarm(now)) {
        debug!(destination = id.0, link = link.0, "several flows are in trouble, so the path is checked");
        state.passive.counters.alarms += 1;
        state.controller.suspect(now, id, link);
    }
}

/// The destination or class whose route the flow follows.
fn owner_of<'a>(observation: &Observation, view: View<'a>) -> Option<DestinationView<'a>> {
    let whole = view.find(view.account_of(observation.host)?)?;
    let owner = whole.classes().find(|class| class.dscp() == observation.dscp).unwrap_or(whole);
    owner.links().contains(observation.link).then_some(owner)
}

/// Reviews up to `limit` destinations.
pub fn advance(now: Time, state: &mut State, reconciler: &mut Reconciler, limit: usize) {
    for _ in 0..limit {
        let Some(id) = state.passive.take_review(now) else { break };
        review(now, id, state, reconciler);
    }
}

fn review(now: Time, id: DestinationId, state: &mut State, reconciler: &mut Reconciler) {
    let in_use = View(state).destination(id).link_in_use();
    let Some(watched) = state.passive.get_mut(id) else { return };
    let has_turned_lossy = watched.review(now, in_use, state.controller.destination(id).policy());
    if watched.is_idle(now) || state.config.passive.is_none() {
        state.passive.stop_watching(id);
    } else {
        if let Some(link) = in_use.filter(|_| has_turned_lossy) {
            raise_alarm(now, id, link, state);
        }
        trials::review(now, id, state, reconciler);
        record(now, id, state, reconciler);
    }
    advise(now, id, state);
}

/// Brings the controller's advice up to date.
fn advise(now: Time, id: DestinationId, state: &mut State) {
    let destination = View(state).destination(id);
    let advice = state.passive.get(id).map(|watched| TrafficAdvice {
        is_calm: destination.link_in_use().is_some_and(|link| watched.is_busy_and_healthy(now, link))
            && may_probe_less(destination),
        upholds_choice: watched.inquiry.upholds(destination.measured().wanted()),
        shunned: watched.inquiry.shunned(now),
    });
    state.controller.advise(now, id, advice.unwrap_or_default());
}

/// Only once every path has figures, and not while probes are watching a failure. A peer expects its share of them.
fn may_probe_less(destination: DestinationView<'_>) -> bool {
    let mut offered = destination.links().iter().filter(|link| destination.is_offered_by(*link));
    !destination.measured().policy().sets_rate
        && destination.peer().is_none()
        && offered.all(|link| destination.path_state(link) == PathState::Up)
}

fn record(now: Time, id: DestinationId, state: &mut State, reconciler: &mut Reconciler) {
    let Some(watched) = state.passive.get_mut(id) else { return };
    if state.config.record.is_none() || now - watched.recorded_at < RECORD_INTERVAL {
        return;
    }
    watched.recorded_at = now;
    let destination = View(state).destination(id);
    for link in destination.links().iter() {
        let record =
            destination.traffic(now, link).map(|figures| TrafficRecord { at: now, destination: id, link, figures });
        reconciler.actions.extend(record.map(Action::RecordTraffic));
    }
}
