//! Shared fate: when several destinations degrade on one link, and their AS paths have an AS in
//! common, the others that cross that AS are checked at once.
//!
//! It moves nothing itself. Each destination still needs evidence of its own (safety rule 7).

use std::collections::{BTreeMap, VecDeque};

use super::action::{Action, Notice};
use super::control::{Move, Reason, Violation};
use super::incidents::{Ases, Check};
use super::state::State;
use super::view::{DestinationView, View};
use crate::base::units::{DestinationId, LinkId, Time};

/// Only this many ASes of a path count. Real paths seldom have half as many.
const LONGEST_PATH: usize = 16;

fn ases(destination: DestinationView<'_>, link: LinkId) -> Ases {
    let mut ases = Ases::new();
    for asn in destination.assessment().path(link).into_iter().flat_map(|path| path.as_path()) {
        if !ases.contains(&asn) && ases.len() < LONGEST_PATH {
            ases.push(asn);
        }
    }
    ases
}

/// The link that this move leaves because its path has become worse.
fn degraded_link(destination: DestinationView<'_>, moved: &Move) -> Option<LinkId> {
    let link = moved.from.filter(|_| destination.class().is_none())?;
    let has_degraded = match moved.reason {
        Reason::PathDown { .. } | Reason::LessLoss(_) | Reason::BoundExceeded(Violation::Loss { .. }) => true,
        Reason::BetterPath | Reason::BoundExceeded(_) | Reason::LeastBad => destination.measured().has_slowed(link),
        _ => false,
    };
    has_degraded.then_some(link)
}

pub fn on_move(moved: &Move, state: &mut State) {
    let destination = View(state).destination(moved.destination);
    let Some(link) = degraded_link(destination, moved) else { return };
    let ases = ases(destination, link);
    if state.incidents.needs_census(moved.at, link, &ases) {
        let crossing = census(link, moved.destination, state);
        state.incidents.set_census(moved.at, link, crossing);
    }
    state.incidents.on_degraded(moved.at, moved.destination, link, &ases);
}

fn census(link: LinkId, leaving: DestinationId, state: &State) -> BTreeMap<u32, usize> {
    let mut crossing = BTreeMap::new();
    for destination in View(state).destinations() {
        let has_left = destination.id == leaving || state.incidents.has_left(destination.id, link);
        if has_left || destination.measured().wanted() == Some(link) {
            for asn in ases(destination, link) {
                *crossing.entry(asn).or_default() += 1;
            }
        }
    }
    crossing
}

/// Looks at up to `limit` destinations for a check, and reports what is due.
pub fn advance(now: Time, state: &mut State, actions: &mut VecDeque<Action>, limit: usize) {
    if let Some(check) = state.incidents.checks.pop_front() {
        let slice: Vec<_> = View(state).destinations_after(check.done_until).take(limit).collect();
        let done_until = slice.last().map(|last| last.prefix());
        let crossing = slice.into_iter().filter(|destination| ases(*destination, check.link).contains(&check.asn));
        let suspects: Vec<DestinationId> = crossing.map(|destination| destination.id).collect();
        for id in suspects {
            state.controller.suspect(now, id, check.link);
        }
        if done_until.is_some() {
            state.incidents.checks.push_front(Check { done_until, ..check });
        }
    }
    actions.extend(state.incidents.review(now).map(|incident| Action::Report(Notice::Incident(incident))));
}
