//! The controller's door for evidence from the site's own traffic.

use super::{Controller, TrafficAdvice, TrialResult};
use crate::base::units::{DestinationId, LinkId, LinkSet, Millis, Time};

impl Controller {
    pub fn advise(&mut self, now: Time, id: DestinationId, advice: TrafficAdvice) {
        let destination = &mut self.destinations[id.index()];
        if destination.advice() != advice {
            let released = destination.advise(advice, now, &mut self.shared);
            self.book_and_report(id, released);
        }
    }

    /// The links that traffic could move to if a trial found them better.
    pub fn links_open_to_trial(&self, now: Time, id: DestinationId) -> LinkSet {
        self.destination(id).options(&self.shared.links).open_to_trial(now)
    }

    /// How much slower than the path by `active` that by `other` may be, and still be its equal.
    pub fn favour(&self, other: LinkId, active: LinkId) -> Millis {
        self.shared.links.favour(other, active)
    }

    /// `to` must be on offer.
    pub fn move_for_trial(&mut self, now: Time, id: DestinationId, to: LinkId, result: TrialResult) {
        let moved = self.destinations[id.index()].move_for_trial(to, result, now, &mut self.shared);
        self.book_and_report(id, Some(moved));
    }
}
