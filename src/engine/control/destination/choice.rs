//! Which link a destination's traffic should use, and the moves that change it.

use std::time::Duration;

use super::options::LinkOptions;
use super::quotes::Quotes;
use crate::base::units::{BitRate, LinkId, LinkSet, Millis, Time};
use crate::config::Switch;
use crate::engine::control::balance::LinkHeadroom;
use crate::engine::control::decide::damping::Damping;
use crate::engine::control::decide::loss_test::LossProof;
use crate::engine::control::decide::own_load::OwnLoadWatch;
use crate::engine::control::decide::reason::{Move, Reason};
use crate::engine::control::decide::traffic::TrafficAdvice;
use crate::engine::control::failure::Verdict;
use crate::engine::control::paths::Paths;
use crate::engine::control::shared::Context;

/// What BGP offers for a destination.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    /// Where the traffic can be steered.
    pub links: LinkSet,
    /// Where it goes without an override. `None`: the attributes leave a tie.
    pub bgp_best: Option<LinkId>,
}

#[derive(Debug, Default)]
pub struct LinkChoice {
    pub pin: Option<LinkId>,
    pub quotes: Quotes,
    pub advice: TrafficAdvice,
    /// The balancer's plan, whether or not it can be used at present.
    pub planned_backup: Option<LinkId>,
    offer: Offer,
    /// The last link chosen, whether or not it still offers a route.
    active: Option<LinkId>,
    damping: Damping,
    /// The link that the last move left, if that was a failover.
    failed_over_from: Option<LinkId>,
    /// Boxed, as most destinations never move.
    own_load: Option<Box<OwnLoadWatch>>,
    forecast: BitRate,
    /// The forecast at the last reading of the links, scaled to their load.
    at_reading: Option<BitRate>,
    /// The link in whose load the rate is counted.
    booked_on: Option<LinkId>,
}

impl LinkChoice {
    pub fn offered(&self) -> LinkSet {
        self.offer.links
    }

    pub fn active(&self) -> Option<LinkId> {
        self.active
    }

    pub fn wanted(&self) -> Option<LinkId> {
        self.active.filter(|link| self.offer.links.contains(*link))
    }

    pub fn backup(&self) -> Option<LinkId> {
        self.planned_backup.filter(|link| self.offer.links.contains(*link) && Some(*link) != self.active)
    }

    pub fn is_on_pinned_link(&self) -> bool {
        self.pin.is_some() && self.pin == self.active
    }

    pub fn damping(&self) -> &Damping {
        &self.damping
    }

    /// Until when the traffic keeps off `link`, as it would only take its own queue back there.
    pub fn avoids_for_own_load(&self, link: LinkId, paths: &Paths, now: Time) -> Option<Time> {
        let watch = self.own_load.as_ref()?;
        watch.avoids_until(link, now, paths.quality(self.active?)?.judged().rtt)
    }

    pub fn feared_rtt(&self, now: Time) -> Option<Duration> {
        self.own_load.as_ref()?.feared_rtt(now)
    }

    /// Tells whether this reply shows that the delay has followed the last move, and no other destination's.
    pub fn watch_own_load(&mut self, link: LinkId, sent: Time, rtt: Millis, cx: &mut Context<'_>) -> bool {
        self.own_load.as_mut().is_some_and(|watch| watch.on_reply(link, sent, rtt, cx))
    }

    /// A failover for what proved a blip is no decision to hold on to.
    pub fn on_blip(&mut self, link: LinkId) {
        if self.failed_over_from == Some(link) {
            self.damping.release_hold();
        }
    }

    pub fn forecast(&self) -> BitRate {
        self.forecast
    }

    /// The traffic to plan with. A new forecast counts from the next reading of the links, as their
    /// background is what the old one left unexplained.
    pub fn rate(&self) -> BitRate {
        self.at_reading.unwrap_or(self.forecast)
    }

    /// Counts the traffic in the load of the wanted link. A forecast of nothing takes effect at once.
    pub fn book(&mut self, forecast: BitRate, headroom: &mut LinkHeadroom) {
        let at_reading = self.at_reading.map(|rate| if forecast.0 > 0.0 { rate } else { BitRate(0.0) });
        self.rebook(forecast, at_reading, headroom);
    }

    pub fn scale(&mut self, scale: f64, headroom: &mut LinkHeadroom) {
        self.rebook(self.forecast, Some(BitRate(self.forecast.0 * scale)), headroom);
    }

    fn rebook(&mut self, forecast: BitRate, at_reading: Option<BitRate>, headroom: &mut LinkHeadroom) {
        if let Some(link) = self.booked_on {
            headroom.book(link, BitRate(-self.rate().0));
        }
        // Whole numbers add up exactly, so the accounts never drift.
        self.forecast = BitRate(forecast.0.round());
        self.at_reading = at_reading.map(|rate| BitRate(rate.0.round()));
        self.booked_on = self.wanted();
        if let Some(link) = self.booked_on {
            headroom.book(link, self.rate());
        }
    }

    /// Returns the active link if it has lost its route while another link has one. Traffic has then left it.
    pub fn set_offer(&mut self, offer: Offer, paths: &mut Paths, cx: &mut Context<'_>) -> Option<LinkId> {
        let was_following_bgp = self.is_following_bgp(paths);
        let offered_before = self.offer.links;
        self.offer = Offer { links: offer.links.intersection(paths.links()), ..offer };
        let offered = self.offer.links;
        if offered == LinkSet::default() {
            // A decision outlives a lost session, so that a restarted router gets it back.
            if was_following_bgp {
                self.active = None;
            }
            return None;
        }
        for link in offered_before.iter().filter(|link| !offered.contains(*link)) {
            paths[link].probation.on_route_withdrawn();
        }
        for link in offered.iter() {
            paths[link].probation.on_route_offered(cx.now, cx.policy);
        }
        let withdrawn = self.active.filter(|link| !offered.contains(*link));
        if let Some(link) = withdrawn {
            self.leave_withdrawn(link, paths, cx);
        } else if was_following_bgp && self.active != offer.bgp_best {
            self.follow_bgp(paths);
        }
        withdrawn
    }

    /// A decision does not outlive the probes that it rested on (safety rule 7).
    pub fn keep_only(&mut self, probed: LinkSet) {
        self.active = self.active.filter(|link| probed.contains(*link));
    }

    fn is_following_bgp(&self, paths: &Paths) -> bool {
        let Some(active) = self.active else { return true };
        // Holding a pin against BGP is steering like any other, so it takes a measured path.
        let is_held = self.is_on_pinned_link() && paths.links().contains(active) && paths.quality(active).is_some();
        self.offer.bgp_best == Some(active) && !is_held
    }

    fn leave_withdrawn(&mut self, withdrawn: LinkId, paths: &mut Paths, cx: &mut Context<'_>) {
        let is_answering = |link: &LinkId| cx.links.carrier.contains(*link) && paths.liveness(*link).is_answering();
        match self.backup().filter(is_answering) {
            Some(backup) => {
                self.set_active(Some(backup), paths);
                self.damping.record_move(Some(withdrawn), cx.now, cx.policy, cx.random);
            }
            None => self.follow_bgp(paths),
        }
    }

    /// In order: the operator's word, a lost carrier, the detector's `verdict`, the switching policy.
    pub fn decide(&mut self, verdict: Verdict, paths: &mut Paths, cx: &mut Context<'_>) -> Option<Move> {
        let options = LinkOptions::new(self, paths, cx.policy, cx.links);
        if let Some((to, reason)) = options.operator_move(cx.now) {
            return Some(self.move_to(to, reason, paths, cx));
        }
        let Some(active) = self.wanted() else {
            let to = options.best_eligible(cx.now)?;
            return Some(self.move_to(to, Reason::Tie, paths, cx));
        };
        if !cx.links.carrier.contains(active) {
            return match options.best_answering_alternative(active, cx.now) {
                Some(to) => Some(self.move_to(to, Reason::CarrierLost, paths, cx)),
                None => self.release_to_bgp(Reason::CarrierLost, paths, cx),
            };
        }
        match verdict {
            Verdict::FailOver { to, lost } => Some(self.move_to(to, Reason::PathDown { lost }, paths, cx)),
            Verdict::Wait(_) => None,
            Verdict::Alive => self.follow_policy(active, paths, cx),
        }
    }

    fn follow_policy(&mut self, active: LinkId, paths: &mut Paths, cx: &mut Context<'_>) -> Option<Move> {
        let Some((to, reason)) = self.proposal(active, paths, cx) else {
            self.damping.withdraw_proposal();
            return None;
        };
        if paths[to].memory.loss.proof(cx.policy).is_some_and(LossProof::is_grave) {
            self.damping.cut_hold_short(cx.now);
        }
        let for_price = matches!(reason, Reason::Price { .. });
        if !self.damping.admits(cx.now, for_price, cx.policy, cx.random) {
            return None;
        }
        Some(self.move_to(to, reason, paths, cx))
    }

    fn proposal(&self, active: LinkId, paths: &mut Paths, cx: &Context<'_>) -> Option<(LinkId, Reason)> {
        let quality = paths.quality(active)?.judged();
        if cx.policy.switch == Switch::Cumulative {
            paths.update_sums(&quality, |link| cx.links.favour(link, active), cx.policy);
        }
        LinkOptions::new(self, paths, cx.policy, cx.links).policy_move(active, &quality, cx.now)
    }

    pub fn move_to(&mut self, to: LinkId, reason: Reason, paths: &mut Paths, cx: &mut Context<'_>) -> Move {
        let from = self.wanted();
        if let Some(from) = from {
            let next = paths[to].memory.loss;
            paths[from].memory.loss.on_left_for(&next, cx.policy);
        }
        let own_load = from.and_then(|from| self.own_load_watch(from, to, paths, cx));
        self.set_active(Some(to), paths);
        self.failed_over_from = from.filter(|_| matches!(reason, Reason::PathDown { .. }));
        self.own_load = own_load;
        // These are no judgement of ours that would need time to prove itself.
        if !matches!(reason, Reason::Tie | Reason::Pinned | Reason::Drained) {
            self.damping.record_move(from, cx.now, cx.policy, cx.random);
        }
        self.describe_move(from, reason, paths, cx)
    }

    /// Hands the destination back to BGP, which is a move only if it was steered.
    pub fn release_to_bgp(&mut self, reason: Reason, paths: &mut Paths, cx: &Context<'_>) -> Option<Move> {
        let from = self.active;
        self.follow_bgp(paths);
        (from != self.active).then(|| self.describe_move(from, reason, paths, cx))
    }

    fn follow_bgp(&mut self, paths: &mut Paths) {
        let bgp_best = self.offer.bgp_best.filter(|link| self.offer.links.contains(*link));
        self.set_active(bgp_best, paths);
        self.damping.release_hold();
    }

    fn set_active(&mut self, link: Option<LinkId>, paths: &mut Paths) {
        self.active = link;
        self.advice.upholds_choice = false;
        self.failed_over_from = None;
        self.own_load = None;
        paths.reset_sums();
        paths.end_loss_tests();
    }

    /// The move that has just been made, to the link that is now active.
    pub fn describe_move(&self, from: Option<LinkId>, reason: Reason, paths: &Paths, cx: &Context<'_>) -> Move {
        Move {
            at: cx.now,
            destination: cx.destination,
            from,
            to: self.active,
            reason,
            from_quality: from.and_then(|link| paths.quality(link)),
            to_quality: self.active.and_then(|link| paths.quality(link)),
        }
    }

    /// `None` if the policy wants none, or a path has no median to start from.
    fn own_load_watch(&self, from: LinkId, to: LinkId, paths: &Paths, cx: &Context<'_>) -> Option<Box<OwnLoadWatch>> {
        if cx.policy.own_load_time.is_zero() {
            return None;
        }
        let median = |link| paths.quality(link)?.rtt.finite().map(Millis);
        // The median lags behind a queue that is growing.
        let loaded = Millis(median(from)?.0.max(paths[from].evidence.window.latest_reply()?.0));
        Some(Box::new(OwnLoadWatch::new(cx.now, (from, loaded), (to, median(to)?), self.own_load.as_deref())))
    }
}
