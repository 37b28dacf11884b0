//! The controller's side of cooperation with far sites and providers.

use super::measure::ledger::Stage;
use super::{Controller, ProbeId, Quote};
use crate::config::TargetMethod;
use crate::units::{DestinationId, LinkId, Millis, Time};

impl Controller {
    /// What the provider of `link` asks for a destination. It counts from the next sample.
    pub fn set_quote(&mut self, id: DestinationId, link: LinkId, quote: Option<Quote>) {
        self.destinations[id.index()].set_quote(link, quote);
    }

    pub fn forget_quotes(&mut self, link: LinkId) {
        self.destinations.iter_mut().for_each(|destination| destination.set_quote(link, None));
    }

    /// The far site's median of its clock less ours, over the probes that reached it by `link`.
    pub fn set_reported(&mut self, id: DestinationId, link: LinkId, transit: Option<Millis>) {
        self.destinations[id.index()].set_reported(link, transit);
    }

    /// The far site has proved that a STAMP probe reached it. If the reply is lost, that was on the
    /// way back, and the probe counts neither way.
    pub fn on_receipt(&mut self, now: Time, id: ProbeId) {
        let Some(flight) = self.ledger.get_mut(id).filter(|flight| flight.probee.method == TargetMethod::Stamp) else {
            return;
        };
        flight.delivered = true;
        if flight.stage == Stage::TimedOut {
            self.retract_loss(now, id);
        }
    }

    /// Whether the penalty for recent moves keeps a destination off a better path.
    pub fn is_damped(&self, now: Time, id: DestinationId) -> bool {
        self.destination(id).is_damped(now, &self.agenda)
    }
}
