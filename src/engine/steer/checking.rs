//! Acts on the checks of safety rules 11 and 12: what the kernel and the destinations answer.

use std::time::Duration;

use ipnet::IpNet;

use super::site_routing::SiteRouting;
use super::verify::Failure;
use super::verify::forwarding::{Expected, Finding, Forwarding, INSTALL_GRACE};
use super::verify::hold_down::Hold;
use super::verify::reachability::{CheckProbe, Subject, Verdict};
use super::{Engine, Entry, Output};
use crate::base::units::{DestinationId, Family, LinkId, Time};
use crate::config::{Mode, TargetMethod};
use crate::engine::control::{Move, PathState, Reason, Reply};
use crate::net::bgp::bmp;
use crate::net::bgp::wire::Preference;

/// How often holds are looked at. It bounds how long one outlasts the path that it fell back on.
const HOLD_REVIEW: Duration = Duration::from_millis(250);
/// A tunnel that is routed into itself is found dead well within this time of the move.
const LOOP_WINDOW: Duration = Duration::from_secs(10);
/// A source that has never been answered is tried this long after the start, and then after as
/// long again as the daemon has run, up to the limit.
const FIRST_SURVEY: Duration = Duration::from_millis(500);
const LONGEST_SURVEY_GAP: Duration = Duration::from_secs(300);
/// Destinations looked at for one that a source can be tried on.
const SURVEY_CANDIDATES: usize = 64;
/// A check's reply may return by any link, so it gets half as long again as the slowest path
/// takes, and a turn or two of the loop. The limit keeps a verdict within two seconds.
const TIMEOUT_MARGIN: Duration = Duration::from_millis(50);
const LONGEST_TIMEOUT: Duration = Duration::from_millis(700);

impl Engine {
    /// From now on no override is announced until the kernel has been asked about its prefix.
    pub fn watch_forwarding(&mut self) {
        self.forwarding.enable();
    }

    /// The prefixes to ask the kernel about now.
    pub fn take_questions(&mut self, now: Time) -> Vec<IpNet> {
        self.forwarding.take_questions(now).into_iter().map(|id| self.entry(id).prefix).collect()
    }

    pub fn next_question_at(&self) -> Option<Time> {
        self.forwarding.deadline()
    }

    pub fn on_forwarding(&mut self, now: Time, asked: Time, prefix: IpNet, answer: Forwarding) {
        let Some(id) = self.find(prefix) else { return };
        let steered_to = self.overrides.get(prefix).map(|entry| entry.link);
        let expected = match steered_to {
            Some(link) => Expected::Override(link, self.rewritten(prefix)),
            // Another controller's override is no choice of the router's own.
            None if !self.echoes.exact(prefix).is_empty() => Expected::BgpBest(None),
            None => Expected::BgpBest(self.entry(id).assessment.by_attributes),
        };
        match (self.forwarding.on_answer(asked, id, answer, expected), steered_to) {
            (Finding::Reassess, _) => self.reassess(now, id),
            (Finding::NotInstalled(failure), Some(link)) => self.undo(now, id, link, failure),
            _ => {}
        }
    }

    /// Whether BMP shows that the router's import policy made the override lose.
    fn rewritten(&self, prefix: IpNet) -> Option<Failure> {
        let Preference::LocalPref(announced) = self.overrides.get(prefix)?.preference else { return None };
        let by_bmp = |router: crate::base::units::RouterId| self.config.bgp.routers[router.index()].bmp.is_some();
        let echo = self.echoes.exact(prefix).iter().find(|r| by_bmp(r.router) && r.path_id == bmp::OWN_PATH)?;
        let local_pref = echo.attributes.local_pref;
        let loses = self.rib.exact(prefix).iter().any(|rival| rival.attributes.local_pref > local_pref);
        (local_pref < announced && loses).then_some(Failure::Rewritten { local_pref })
    }

    pub fn set_site_routing(&mut self, now: Time, routing: SiteRouting) {
        self.reachability.set_addresses(&routing.addresses);
        self.routing = routing;
        self.reassess_all(now);
    }

    pub fn next_check_probe(&mut self) -> Option<CheckProbe> {
        self.reachability.next_probe()
    }

    pub fn on_check_reply(&mut self, now: Time, reply: Reply) {
        self.reachability.on_reply(now, reply);
    }

    pub(super) fn checks_deadline(&self) -> Option<Time> {
        let review = (!self.holds.is_empty()).then_some(self.next_hold_review);
        self.reachability.deadline(self.check_cap.free_at()).into_iter().chain(review).min()
    }

    pub(super) fn advance_checks(&mut self, now: Time) {
        if now >= self.next_hold_review {
            self.next_hold_review = now + HOLD_REVIEW;
            let mut holds = std::mem::take(&mut self.holds);
            let released = holds.release(now, |id| self.is_cut_off(id));
            self.holds = holds;
            self.offer_again(now, released);
        }
        if now >= self.next_survey {
            self.next_survey = now + now.elapsed().clamp(FIRST_SURVEY, LONGEST_SURVEY_GAP);
            self.try_unproven_sources(now);
        }
        while let Some(id) = self.reachability.next_due(now, self.check_cap.free_at() <= now) {
            let subject = self.subject(id);
            let reserve = || self.check_cap.take(now) && self.controller.reserve_probe(now);
            match self.reachability.step(now, id, subject, reserve) {
                Some(Verdict::BaselineTaken) => self.reconcile(now, id),
                Some(Verdict::CutOff(source)) => self.on_cut_off(now, id, Failure::NoAnswer { source }),
                None => {}
            }
        }
    }

    pub(super) fn offer_again(&mut self, now: Time, ids: Vec<DestinationId>) {
        for id in ids {
            self.renew_offer(now, self.whole_of(id));
            self.reconcile(now, id);
        }
        self.apply_moves(now);
    }

    /// A failover cannot wait for a round on the old path, so it relies on what was learned here.
    fn try_unproven_sources(&mut self, now: Time) {
        if self.config.mode != Mode::Enforce {
            return;
        }
        self.survey_turn = self.survey_turn.wrapping_add(1);
        for family in Family::BOTH {
            if !self.reachability.has_unproven_source(family) {
                continue;
            }
            let is_usable = |(id, entry): &(DestinationId, &Entry)| {
                let is_unsteered = entry.obstacle().is_none() && self.overrides.get(entry.prefix).is_none();
                Family::of_prefix(entry.prefix) == family && is_unsteered && self.subject(*id).is_some()
            };
            let usable: Vec<_> = self.entries().filter(is_usable).map(|(id, _)| id).take(SURVEY_CANDIDATES).collect();
            if let Some(id) = usable.get(self.survey_turn % usable.len().max(1)) {
                self.reachability.take_baseline(now, *id);
            }
        }
    }

    fn subject(&self, id: DestinationId) -> Option<Subject> {
        let destination = self.controller.destination(id);
        let (target, method) = destination.reference()?;
        let rtts = destination.links().iter().filter_map(|link| {
            let quality = destination.view(link, self.controller.carrier()).quality?;
            quality.rtt.finite().map(|_| quality.rtt.duration())
        });
        let timeout = rtts.max().map_or(LONGEST_TIMEOUT, |rtt| LONGEST_TIMEOUT.min(rtt * 3 / 2 + TIMEOUT_MARGIN));
        let method = if method == TargetMethod::Stamp { TargetMethod::Echo } else { method };
        Some(Subject { target, method, link: self.link_in_use(id), timeout })
    }

    /// The link that carries a destination or a class, as far as is known.
    fn link_in_use(&self, id: DestinationId) -> Option<LinkId> {
        self.overrides.mark(id).or_else(|| self.carrier_of(id))
    }

    fn path_state(&self, id: DestinationId, link: LinkId) -> PathState {
        let destination = self.controller.destination(id);
        if !destination.links().contains(link) {
            return PathState::Unknown;
        }
        destination.view(link, self.controller.carrier()).state
    }

    /// Whether the traffic is on a dead path.
    fn is_cut_off(&self, id: DestinationId) -> bool {
        self.link_in_use(id).is_some_and(|link| self.path_state(id, link) == PathState::Down)
    }

    /// Whether traffic that is taken off `link` has a working path to go to.
    fn has_fallback(&self, id: DestinationId, link: LinkId) -> bool {
        let offered = self.entry(self.whole_of(id)).assessment.offer().links;
        let mut others = offered.iter().filter(|other| *other != link && self.holds.get(id, *other).is_none());
        others.any(|other| self.path_state(id, other) == PathState::Up)
    }

    /// Whether a move to another link may go ahead. If not, this starts what it must wait for.
    pub(super) fn is_ready_to_move(&mut self, now: Time, id: DestinationId) -> bool {
        let is_first_override = self.entry(id).class.is_none() && self.overrides.get(self.entry(id).prefix).is_none();
        if is_first_override && !self.forwarding.permits_override(id) {
            return false;
        }
        // Traffic on a path that is dead or gone has nothing to lose.
        let is_offered = |link| self.entry(self.whole_of(id)).is_offered_by(link);
        let works = |link| is_offered(link) && self.path_state(id, link) == PathState::Up;
        if !self.link_in_use(id).is_none_or(works) || self.reachability.has_baseline(now, id) {
            return true;
        }
        self.reachability.take_baseline(now, id);
        false
    }

    fn on_cut_off(&mut self, now: Time, id: DestinationId, failure: Failure) {
        let steered_to = match self.entry(id).class {
            Some(_) => self.overrides.mark(id),
            None => self.overrides.get(self.entry(id).prefix).map(|entry| entry.link),
        };
        // A router that has yet to install a failover still sends ordinary traffic to the dead path.
        let is_young = now - self.entry(id).steered_at < INSTALL_GRACE;
        let left_dead_path = self.entry(id).plain().is_some_and(|link| self.path_state(id, link) == PathState::Down);
        if is_young && left_dead_path && self.is_installed(id).is_none() {
            return;
        }
        // Going back to a dead path would help no source, and would cut off those that do work.
        if let Some(link) = steered_to.filter(|link| self.has_fallback(id, *link)) {
            self.undo(now, id, link, failure);
        }
    }

    /// Withdraws the override or mark at once, whatever the caps say, and holds its link down.
    fn undo(&mut self, now: Time, id: DestinationId, link: LinkId, failure: Failure) {
        self.hold_down(now, id, link, failure);
        self.reconcile(now, id);
        self.offer_again(now, vec![id]);
    }

    fn hold_down(&mut self, now: Time, id: DestinationId, link: LinkId, failure: Failure) {
        let hold = self.holds.start(now, (id, link), failure, self.has_fallback(id, link));
        *self.undone.entry(failure.code()).or_default() += 1;
        self.outputs.push_back(Output::Undone { destination: id, link, failure, hold: hold.length });
    }

    /// A tunnel whose far end we do not know may have been routed into itself.
    pub(super) fn notice_tunnel_loop(&mut self, now: Time, moved: &Move) {
        let (Reason::PathDown { .. }, Some(link)) = (moved.reason, moved.from) else { return };
        let entry = self.entry(moved.destination);
        let is_steered_there = self.overrides.get(entry.prefix).is_some_and(|entry| entry.link == link);
        let is_new = entry.class.is_none() && is_steered_there && now - entry.steered_at < LOOP_WINDOW;
        if is_new && self.routing.opaque_tunnels.contains(link) {
            self.hold_down(now, moved.destination, link, Failure::TunnelLoop);
            self.renew_offer(now, moved.destination);
        }
    }

    pub fn hold_of(&self, id: DestinationId, link: LinkId) -> Option<&Hold> {
        self.holds.get(id, link)
    }

    /// The hold that has the longest to run.
    pub fn longest_hold(&self, id: DestinationId) -> Option<(LinkId, &Hold)> {
        self.holds.of(id).max_by_key(|(_, hold)| hold.until)
    }

    /// Whether the kernel is known to follow the destination's override.
    pub fn is_installed(&self, id: DestinationId) -> Option<bool> {
        let link = self.overrides.get(self.entry(id).prefix)?.link;
        matches!(self.forwarding.outcome(id)?, Forwarding::Links(links) if links.sole() == Some(link)).then_some(true)
    }

    pub fn hold_count(&self) -> usize {
        self.holds.count()
    }

    /// How many moves were undone for each cause.
    pub fn undone_moves(&self) -> [(&'static str, u64); Failure::CODES.len()] {
        Failure::CODES.map(|code| (code, self.undone.get(code).copied().unwrap_or(0)))
    }
}
