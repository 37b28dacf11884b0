//! Adds, changes and removes destinations. Those of a new configuration are taken a slice at a time.

use std::collections::{HashSet, VecDeque};

use ipnet::IpNet;

use super::destinations::Origin;
use super::reconciler::{Reconciler, renew_offer};
use super::state::State;
use crate::base::units::{DestinationId, Time};
use crate::config::Destination;

/// What is left to do for the destinations to be those of the configuration.
#[derive(Debug, Default)]
pub struct Roster {
    dropped: Vec<IpNet>,
    /// Positions among the configuration's destinations.
    to_put: VecDeque<usize>,
}

impl Roster {
    /// The state has a new configuration.
    pub fn on_reload(&mut self, state: &State) {
        let listed: HashSet<IpNet> = state.config.destinations.iter().map(|destination| destination.prefix).collect();
        let entries = state.destinations.ids().map(|id| &state.destinations[id]);
        let configured = entries.filter(|entry| entry.origin == Origin::Configured).map(|entry| entry.prefix);
        self.dropped = configured.filter(|prefix| !listed.contains(prefix)).collect();
        self.to_put = (0..state.config.destinations.len()).collect();
    }

    /// A peer's bounds have changed, and with them the policies of the destinations toward it.
    pub fn on_new_levels(&mut self, peer: &str, state: &State) {
        let toward =
            state.config.destinations.iter().enumerate().filter(|(_, destination)| destination.is_toward(peer));
        self.to_put.extend(toward.map(|(place, _)| place));
    }

    pub fn has_work(&self) -> bool {
        !self.dropped.is_empty() || !self.to_put.is_empty()
    }

    pub fn advance(&mut self, now: Time, state: &mut State, reconciler: &mut Reconciler, limit: usize) {
        if !self.has_work() {
            return;
        }
        let config = state.config.clone();
        for _ in 0..limit {
            if let Some(prefix) = self.dropped.pop() {
                remove(now, prefix, Origin::Configured, state, reconciler);
            } else if let Some(place) = self.to_put.pop_front() {
                put(now, &config.destinations[place], Origin::Configured, state, reconciler);
            }
        }
    }
}

/// A configured destination is never replaced by a discovered one.
pub fn put(now: Time, destination: &Destination, origin: Origin, state: &mut State, reconciler: &mut Reconciler) {
    if origin == Origin::Discovered && find(destination.prefix, Origin::Configured, state).is_some() {
        return;
    }
    // No move may be left that names a class which is about to go.
    reconciler.apply_moves(now, state);
    let placed = state.destinations.put(now, destination, origin, &state.config, &mut state.controller);
    for class in placed.removed_classes {
        reconciler.forget(now, class, state);
    }
    if placed.is_new {
        state.verifier.forwarding.add(now, placed.id);
    }
    // Its links may have changed, though the assessment has not.
    renew_offer(now, placed.id, state);
    reconciler.mark_stale([placed.id]);
    reconciler.reconcile(now, placed.id, state);
    reconciler.apply_moves(now, state);
}

/// Only if it is of this origin.
pub fn remove(now: Time, prefix: IpNet, origin: Origin, state: &mut State, reconciler: &mut Reconciler) {
    let Some(id) = find(prefix, origin, state) else { return };
    reconciler.apply_moves(now, state);
    for part in state.destinations.remove(now, id, &mut state.controller) {
        reconciler.forget(now, part, state);
    }
    reconciler.withdraw(now, prefix, state);
}

fn find(prefix: IpNet, origin: Origin, state: &State) -> Option<DestinationId> {
    state.destinations.find(prefix).filter(|id| state.destinations[*id].origin == origin)
}
