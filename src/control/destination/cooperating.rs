//! What others tell of a destination: a far site's one-way delays, and providers' prices.

use std::time::Duration;

use smallvec::SmallVec;

use super::{Destination, Standing};
use crate::config::TargetMethod;
use crate::control::agenda::Agenda;
use crate::control::decide::damping::Delay;
use crate::control::decide::price::Quote;
use crate::control::measure::ledger::Flight;
use crate::control::measure::one_way::{Clocks, Stamps};
use crate::units::{LinkId, LinkSet, Millis, Price, Time};

impl Destination {
    pub(super) fn one_way_delay(&mut self, stamps: Stamps, rtt: Duration) -> Millis {
        let (forward, continues) = self.far_end.get_or_insert_default().read(stamps, rtt);
        if !continues {
            self.forget_forward_delays();
        }
        forward
    }

    /// A sample of one path changes the way back by which all are judged.
    pub(super) fn judge_one_way(&mut self) {
        let Some(far_end) = &mut self.far_end else { return };
        let policy = &self.policy;
        let paths = LinkId::all(self.paths.len()).zip(&mut self.paths).filter_map(|(link, path)| {
            let is_dead = path.is_dead(policy);
            let quality = path.evidence.quality.as_mut().filter(|quality| !is_dead && quality.rtt != Millis::LOST)?;
            Some((link, path.evidence.window.halves(), quality))
        });
        far_end.judge(&mut paths.collect::<SmallVec<[_; 4]>>());
    }

    pub(in crate::control) fn set_reported(&mut self, link: LinkId, transit: Option<Millis>) {
        if let Some(far_end) = &mut self.far_end {
            far_end.set_reported(link, transit);
        }
    }

    /// `None` unless it is being measured by STAMP.
    pub fn clocks(&self) -> Option<Clocks> {
        self.far_end.as_ref()?.clocks
    }

    /// Goes back to STAMP once that is answered on every link that answers at all.
    pub(super) fn consider_stamp(&mut self, flight: &Flight, answered: bool, now: Time) {
        if flight.probee.method != TargetMethod::Stamp {
            return;
        }
        self.stamp_answers.set(flight.link, answered);
        let answering = self.links.iter().filter(|link| self.evidence(*link).liveness.is_answering());
        if answered && self.targets.has_fallen_back() && self.stamp_answers.covers(answering.collect()) {
            self.stamp_answers = LinkSet::default();
            self.adopt(flight.probee, now);
        }
    }

    /// Whether the penalty for recent moves keeps it off a better path.
    pub(in crate::control) fn is_damped(&self, now: Time, agenda: &Agenda) -> bool {
        self.links
            .iter()
            .any(|link| matches!(self.standing(link, now, agenda), Standing::Delayed(Delay::Penalty { .. })))
    }

    pub(in crate::control) fn set_quote(&mut self, link: LinkId, quote: Option<Quote>) {
        self.quotes.retain(|(other, _)| *other != link);
        self.quotes.extend(quote.map(|quote| (link, quote)));
    }

    /// What the link's provider asks.
    pub fn quoted(&self, link: LinkId) -> Option<Price> {
        self.quotes.iter().find(|(other, _)| *other == link).map(|(_, quote)| quote.price)
    }

    /// The price that counts. Silence costs as much as the dearest quote, so that it never pays.
    pub(super) fn price(&self, link: LinkId) -> Price {
        let offered = self.quotes.iter().filter(|(link, _)| self.offer.links.contains(*link));
        let dearest = || Price(offered.clone().map(|(_, quote)| quote.price.0).fold(0.0, f64::max));
        if self.policy.heeds_prices() { self.quoted(link).unwrap_or_else(dearest) } else { Price::default() }
    }
}
