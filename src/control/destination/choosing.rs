//! Where a destination's traffic goes.

use super::{Destination, Offer};
use crate::config::{Rank, Switch};
use crate::control::agenda::Agenda;
use crate::control::decide::cumulative::Tally;
use crate::control::decide::rank::PerPath;
use crate::control::decide::reason::{Move, Reason};
use crate::control::decide::switch::{Candidate, Contest};
use crate::control::path::Path;
use crate::units::{BitRate, LinkId, LinkSet, Millis, Time};

impl Destination {
    pub(in crate::control) fn set_offer(&mut self, offer: Offer, now: Time, agenda: &mut Agenda) -> Option<Move> {
        let offer = Offer { links: offer.links.intersection(self.links), ..offer };
        let before = std::mem::replace(&mut self.offer, offer);
        // Holding a pin against BGP is steering like any other, so it takes a measured path.
        let held = self.pin.filter(|pin| self.links.contains(*pin) && self.evidence(*pin).quality.is_some());
        let following = self.active.is_none() || self.active == before.plain && self.active != held;
        if offer.links == LinkSet::default() {
            // A decision outlives a lost session, so that a restarted router gets it back.
            self.active = self.active.filter(|_| !following);
            return None;
        }
        for link in before.links.iter().filter(|link| !offer.links.contains(*link)) {
            self.paths[link.index()].withdrawn = true;
        }
        for link in offer.links.iter() {
            let path = &mut self.paths[link.index()];
            if std::mem::take(&mut path.withdrawn) {
                path.trusted_from = path.trusted_from.max(now + self.policy.slot);
            }
        }
        let gone = self.active.filter(|link| !offer.links.contains(*link));
        let planned = self.backup().filter(|link| gone.is_some() && self.is_answering(*link, agenda.carrier));
        if planned.is_some() {
            self.set_active(planned);
            self.damping.record_move(gone, now, &self.policy, &mut agenda.random);
        } else if gone.is_some() || following && self.active != offer.plain {
            self.follow_bgp();
        }
        self.rebook(self.rate, &mut agenda.room);
        let next = self.decide(now, agenda);
        match gone {
            Some(_) => Some(self.describe(gone, Reason::RouteWithdrawn, now)),
            None => next,
        }
    }

    fn follow_bgp(&mut self) {
        self.set_active(self.offer.plain.filter(|link| self.offer.links.contains(*link)));
        self.damping.release_hold();
    }

    fn set_active(&mut self, link: Option<LinkId>) {
        self.active = link;
        self.memories.iter_mut().for_each(|memory| memory.tally = Tally::default());
    }

    fn describe(&self, from: Option<LinkId>, reason: Reason, at: Time) -> Move {
        let quality = |link: Option<LinkId>| self.evidence(link?).quality;
        let (from_quality, to_quality) = (quality(from), quality(self.active));
        Move { at, destination: self.id, from, to: self.active, reason, from_quality, to_quality }
    }

    /// Hands the destination back to BGP, which is a move only if it was steered.
    fn release(&mut self, reason: Reason, now: Time) -> Option<Move> {
        let from = self.active;
        self.follow_bgp();
        (from != self.active).then(|| self.describe(from, reason, now))
    }

    /// Drops what has gone stale, and any decision that rested on it (safety rule 7).
    pub(in crate::control) fn expire(&mut self, now: Time, agenda: &Agenda) -> Option<Move> {
        self.quotes.retain(|(_, quote)| now < quote.expires);
        let limit = self.policy.stale_after.mul_f64(self.stretch(agenda));
        let mut stale = now - self.heard > limit;
        if stale {
            self.heard = now;
            if self.targets.reference.is_some() {
                self.targets.forget();
            }
            self.forget_paths();
            self.backup = None;
        }
        for link in self.links.iter() {
            let path = &mut self.paths[link.index()];
            // A path that yields no sample at all goes stale too, counted from when it was cleared.
            if now - *path.evidence.updated.get_or_insert(now) > limit {
                self.forget_path(link);
                stale |= self.active == Some(link);
                self.backup = self.backup.filter(|backup| *backup != link);
            }
        }
        if stale { self.release(Reason::Stale, now) } else { None }
    }

    pub(in crate::control) fn decide(&mut self, now: Time, agenda: &mut Agenda) -> Option<Move> {
        let carrier = agenda.carrier;
        if let Some((to, reason)) = self.directive(now, agenda) {
            return Some(self.go(to, reason, now, agenda));
        }
        let (to, reason) = match self.wanted() {
            None if self.offer.links == LinkSet::default() => return None,
            None => {
                let candidates = self.settled_candidates(now, agenda)?;
                (self.best_of(candidates.iter().map(|candidate| candidate.link), now, agenda)?, Reason::Tie)
            }
            Some(active) if !carrier.contains(active) => {
                let answering = self.alternatives(active, carrier).filter(|link| self.is_answering(*link, carrier));
                match self.best_of(answering, now, agenda) {
                    Some(link) => (link, Reason::CarrierLost),
                    None => return self.release(Reason::CarrierLost, now),
                }
            }
            Some(active) if self.is_down(active, carrier) => {
                if self.awaits_second_opinion(active, now) {
                    return None;
                }
                let lost = self.evidence(active).liveness.streak();
                let to = self.best_of(self.witnesses(active, carrier), now, agenda)?;
                // A better refuge with a longer RTT gets until the end of the burst to testify.
                let answering = self.alternatives(active, carrier).filter(|link| self.is_answering(*link, carrier));
                if self.is_bursting() && self.best_of(answering, now, agenda) != Some(to) {
                    return None;
                }
                (to, Reason::PathDown { lost })
            }
            Some(active) => {
                let Some(proposal) = self.proposal(active, now, agenda) else {
                    self.damping.withdraw_proposal();
                    return None;
                };
                let for_price = matches!(proposal.1, Reason::Price { .. });
                self.damping.admits(now, for_price, &self.policy, &mut agenda.random).then_some(proposal)?
            }
        };
        Some(self.go(to, reason, now, agenda))
    }

    fn go(&mut self, to: LinkId, reason: Reason, now: Time, agenda: &mut Agenda) -> Move {
        let from = self.wanted();
        self.set_active(Some(to));
        // These are no judgement of ours that would need time to prove itself.
        if !matches!(reason, Reason::Tie | Reason::Pinned | Reason::Drained) {
            self.damping.record_move(from, now, &self.policy, &mut agenda.random);
        }
        self.describe(from, reason, now)
    }

    /// A move that the balancer asks for.
    pub(in crate::control) fn shift(&mut self, to: LinkId, now: Time, agenda: &mut Agenda) -> Option<Move> {
        let utilization = agenda.room.utilization(self.wanted()?, BitRate(0.0));
        Some(self.go(to, Reason::Load { utilization, rate: self.rate }, now, agenda))
    }

    /// What the operator's pin, drain or backup-only link calls for. Like any move, it takes a path
    /// that is measured, answering and not on probation.
    fn directive(&self, now: Time, agenda: &Agenda) -> Option<(LinkId, Reason)> {
        let sound = |link: &LinkId| {
            let ready = |path: &Path| path.evidence.quality.is_some() && now >= path.trusted_from;
            self.offer.links.contains(*link)
                && self.is_answering(*link, agenda.carrier)
                && ready(&self.paths[link.index()])
        };
        match self.pin {
            Some(pin) if self.wanted() == Some(pin) && !agenda.drained.contains(pin) => return None,
            Some(pin) if sound(&pin) && !agenda.drained.contains(pin) => return Some((pin, Reason::Pinned)),
            _ => {}
        }
        let active = self.wanted().filter(|link| agenda.is_avoided(*link))?;
        let drained = agenda.drained.contains(active);
        let better =
            |link: &LinkId| !agenda.drained.contains(*link) && (drained || !agenda.backup_only.contains(*link));
        let to = self.best_of(self.alternatives(active, agenda.carrier).filter(sound).filter(better), now, agenda)?;
        Some((to, if drained { Reason::Drained } else { Reason::BackupOnly }))
    }

    fn proposal(&mut self, active: LinkId, now: Time, agenda: &Agenda) -> Option<(LinkId, Reason)> {
        let quality = self.evidence(active).quality?.judged();
        if self.policy.switch == Switch::Cumulative {
            for (path, memory) in self.paths.iter().zip(&mut self.memories) {
                if let Some(own) = &path.evidence.quality {
                    memory.tally.settle(&quality, &own.judged(), &self.policy);
                }
            }
        }
        // Nearly always the active path is sound and no other is much faster, which settles a ranking by cost.
        let by_cost =
            self.policy.rank == Rank::Cost && self.policy.switch != Switch::Cumulative && self.quotes.is_empty();
        let faster = |path: &Path| {
            path.evidence
                .quality
                .as_ref()
                .is_some_and(|other| quality.rtt.0 - other.judged().rtt.0 >= Millis::from(self.policy.min_gain).0)
        };
        if by_cost && quality.loss.lost < 2 && self.is_feasible(active) && !self.paths.iter().any(faster) {
            return None;
        }
        let candidates = self.settled_candidates(now, agenda)?;
        let position = candidates.iter().position(|candidate| candidate.link == active)?;
        Contest::new(&candidates, &self.policy).proposal(position)
    }

    /// The active path and those that traffic may move to by choice. `None` while a path is still
    /// gathering its first samples, so that the first move is to the best of all.
    fn settled_candidates(&self, now: Time, agenda: &Agenda) -> Option<PerPath<Candidate>> {
        let active = self.wanted();
        let open = |link: LinkId| self.bar(link, now, agenda).is_none() && self.has_room_on(link, agenda);
        let eligible: LinkSet = self.offer.links.iter().filter(|link| Some(*link) == active || open(*link)).collect();
        let gathering = eligible.iter().any(|link| self.evidence(link).quality.is_none());
        let patience = self.policy.window.min(2 * self.policy.min_samples);
        if gathering && eligible.iter().all(|link| self.evidence(link).window.len() < patience) {
            return None;
        }
        // A path that is losing probes right now might be dying.
        let steady = |link: &LinkId| Some(*link) == active || self.evidence(*link).liveness.streak() == 0;
        Some(self.candidates(eligible.iter().filter(steady), agenda))
    }

    /// Those of `links` that have figures.
    pub(super) fn candidates(&self, links: impl Iterator<Item = LinkId>, agenda: &Agenda) -> PerPath<Candidate> {
        let candidate = |link| {
            // Every link is judged as it would be with this destination on it.
            let arriving = if self.wanted() == Some(link) { 0.0 } else { self.rate.0 };
            let spare =
                agenda.room.ceiling(link).map(|ceiling| BitRate(ceiling.0 - agenda.room.load(link).0 - arriving));
            let (quality, memory) = (self.evidence(link).quality?.judged(), self.memories[link.index()]);
            Some(Candidate { link, quality, memory, spare, price: self.price(link) })
        };
        links.filter_map(candidate).collect()
    }

    pub(super) fn alternatives(&self, active: LinkId, carrier: LinkSet) -> impl Iterator<Item = LinkId> + Clone {
        self.offer.links.iter().filter(move |link| *link != active && !self.is_down(*link, carrier))
    }

    fn is_answering(&self, link: LinkId, carrier: LinkSet) -> bool {
        carrier.contains(link) && self.evidence(link).liveness.is_answering()
    }

    fn witnesses(&self, silent: LinkId, carrier: LinkSet) -> impl Iterator<Item = LinkId> + Clone {
        let testifies = move |link: &LinkId| {
            self.evidence(*link).liveness.testifies_against(&self.evidence(silent).liveness, &self.policy)
        };
        self.alternatives(silent, carrier).filter(testifies)
    }

    pub(super) fn can_fail_over(&self, active: LinkId, carrier: LinkSet) -> bool {
        self.is_down(active, carrier) && self.witnesses(active, carrier).next().is_some()
    }

    /// The alternatives that a burst tries: the best, and where load could decide otherwise by the
    /// time of the verdict, all.
    pub(super) fn refuges(&self, active: LinkId, now: Time, agenda: &Agenda) -> LinkSet {
        let all = self.alternatives(active, agenda.carrier);
        let answering = all.clone().filter(|link| self.is_answering(*link, agenda.carrier));
        match self.best_of(answering, now, agenda).or_else(|| self.best_of(all.clone(), now, agenda)) {
            Some(best) if agenda.room.ceiling(best).is_some() && self.rate > BitRate(0.0) => all.collect(),
            best => best.into_iter().collect(),
        }
    }

    /// Where traffic goes when it must go somewhere. In order: not to a drained link; to the planned
    /// backup; not to a backup-only link; where there is room, or else most nearly so; to a proven
    /// path; to the best ranked; to one that merely answers.
    fn best_of(&self, links: impl Iterator<Item = LinkId> + Clone, now: Time, agenda: &Agenda) -> Option<LinkId> {
        let candidates = self.candidates(links.clone(), agenda);
        let ranked = Contest::new(&candidates, &self.policy).order().into_iter().map(|place| candidates[place].link);
        let is_roomy = |link| agenda.room.fits(link, self.rate);
        let any_room = links.clone().any(is_roomy);
        ranked.chain(links).min_by_key(|link| {
            let planned = self.backup() == Some(*link) && (is_roomy(*link) || !any_room);
            let excess = if is_roomy(*link) { 0 } else { (agenda.room.utilization(*link, self.rate).0 * 1e6) as u64 };
            let on_probation = now < self.paths[link.index()].trusted_from;
            (agenda.drained.contains(*link), !planned, agenda.backup_only.contains(*link), excess, on_probation)
        })
    }

    /// The cost of the path by `link`, and of every other offered one. Without figures it is infinite.
    pub(in crate::control) fn costs(&self, link: LinkId, agenda: &Agenda) -> (f64, PerPath<f64>) {
        let candidates =
            self.candidates(self.offer.links.iter().filter(|link| !self.is_down(*link, agenda.carrier)), agenda);
        let costs = Contest::new(&candidates, &self.policy).costs;
        let cost = |link| candidates.iter().position(|c| c.link == link).map_or(f64::INFINITY, |place| costs[place]);
        (cost(link), self.offer.links.iter().filter(|other| *other != link).map(cost).collect())
    }
}
