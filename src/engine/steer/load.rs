//! Measured load in, and the balancer's plans out as overrides.

use std::time::Duration;

use super::Engine;
use crate::base::units::{BitRate, DestinationId, LinkId, Time};

/// The link that really carries a destination, which in observe mode is not the one it wants.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Carriage {
    link: Option<LinkId>,
    since: Time,
    previous: Option<LinkId>,
}

impl Engine {
    pub(super) fn note_carriage(&mut self, now: Time, id: DestinationId) {
        let wanted = self.controller.destination(id).wanted();
        // What the controller does not book stays part of a link's background.
        let link = wanted.and(self.carrier_of(id).or(wanted));
        let entry = &mut self.entries[id.index()];
        if link != entry.carriage.link {
            entry.carriage = Carriage { link, since: now, previous: entry.carriage.link.or(link) };
        }
    }

    /// By link: the mean rate that the destinations put on it over the last `span`. One that moved
    /// within that time counts on both links, each for its part.
    pub fn carried(&self, now: Time, span: Duration) -> Vec<BitRate> {
        let mut rates = vec![BitRate(0.0); self.config.links.len()];
        for (id, entry) in self.entries() {
            let Carriage { link, since, previous } = entry.carriage;
            let present = if now - since >= span { 1.0 } else { (now - since).div_duration_f64(span) };
            for (link, part) in [(link, present), (previous, 1.0 - present)] {
                link.into_iter()
                    .for_each(|link| rates[link.index()].0 += part * self.controller.destination(id).rate().0);
            }
        }
        rates
    }

    /// One turn of the closed loop, on the loads last given to the controller.
    pub fn balance(&mut self, now: Time) {
        if self.config.links.iter().all(|link| link.capacity.is_none()) {
            return;
        }
        self.controller.balance(now, &mut self.balancer, self.config.links.len());
        self.apply_moves(now);
    }
}
