//! One destination. It passes each event to its parts, which own the state:
//!
//! | Part | Knows |
//! |---|---|
//! | [`ProbeSchedule`] | When each path is probed |
//! | [`TargetSelection`] | Which host is probed, and by which method |
//! | [`Paths`] | What has been measured by each link |
//! | [`FailureDetector`] | Whether the active path is dead |
//! | [`ExtraProbes`] | When probes beyond the schedule are sent, to settle a doubt |
//! | [`LinkChoice`] | Which link the traffic should use; [`LinkOptions`] compares the links for it |

mod advice;
mod choice;
mod options;
mod probe_schedule;
mod quotes;
mod target_selection;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use choice::LinkChoice;
pub use choice::Offer;
pub use options::Eligibility;
use options::LinkOptions;
use probe_schedule::ProbeSchedule;
use target_selection::TargetSelection;
use tracing::debug;

use super::budget::ProbeDemand;
use super::decide::reason::{Move, Reason};
use super::failure::{ActivePath, ExtraProbes, FailureDetector, Observation, Question, Verdict};
use super::host_cap::HostCap;
use super::measure::one_way::Clocks;
use super::measure::sent_probes::{ProbeId, ProbeState, Purpose, SentProbe};
use super::measure::spells::Fate;
use super::messages::Sample;
use super::paths::{Delays, PathView, Paths};
use super::shared::{Context, Links, Shared};
use super::tracker::{Answer, Outcome};
use crate::base::units::{BitRate, DestinationId, LinkId, LinkSet, Millis, Price, Time};
use crate::config::{Policy, TargetMethod};

/// Traffic well below this rate adds nothing to a destination's share of the probe cap.
const SMALL_TRAFFIC: BitRate = BitRate(1e6);

/// What the controller needs to know to take on a destination.
#[derive(Clone, Debug)]
pub struct Spec {
    /// With none, nothing is probed and samples come through `Controller::observe`.
    pub targets: Vec<IpAddr>,
    pub methods: &'static [TargetMethod],
    /// The links that can be probed, whether or not they offer a route.
    pub links: LinkSet,
    pub policy: Arc<Policy>,
    /// One class of another destination's traffic, which the balancer sees only as a whole.
    pub is_class: bool,
}

/// A probe that is about to leave.
pub(super) struct PreparedProbe {
    pub probe: SentProbe,
    pub timeout: Duration,
    pub serial: u8,
}

#[derive(Debug)]
pub struct Destination {
    id: DestinationId,
    /// How many destinations have had this identifier before.
    generation: u32,
    policy: Arc<Policy>,
    is_class: bool,
    schedule: ProbeSchedule,
    /// When the slow schedule for calm traffic last ended.
    calm_ended: Option<Time>,
    selection: TargetSelection,
    pub(super) paths: Paths,
    detector: FailureDetector,
    extra_probes: ExtraProbes,
    pub(super) choice: LinkChoice,
}

/// What drivers and reports read.
impl Destination {
    pub fn policy(&self) -> &Arc<Policy> {
        &self.policy
    }

    pub fn links(&self) -> LinkSet {
        self.paths.links()
    }

    /// Where the traffic should go. `None` leaves it to BGP.
    pub fn wanted(&self) -> Option<LinkId> {
        self.choice.wanted()
    }

    /// Where the traffic should go if its link fails.
    pub fn backup(&self) -> Option<LinkId> {
        self.choice.backup()
    }

    /// The forecast of its traffic.
    pub fn rate(&self) -> BitRate {
        self.choice.forecast()
    }

    /// The host and method on which the links are being compared.
    pub fn reference(&self) -> Option<(IpAddr, TargetMethod)> {
        let targets = &self.selection.targets;
        targets.reference.map(|reference| (targets.address(reference), reference.method))
    }

    /// `link` must be one of [`Self::links`].
    pub fn view(&self, link: LinkId, carrier: LinkSet) -> PathView {
        self.paths.view(link, carrier, &self.policy)
    }

    pub fn first_target(&self) -> Option<IpAddr> {
        self.selection.targets.first_address()
    }

    /// The links that have lost a probe since their last reply, or have had none.
    pub fn silent_links(&self) -> LinkSet {
        self.links().without(self.paths.answering(self.links()))
    }

    /// The link by which the replies to probes by `link` arrive.
    pub fn returns_by(&self, link: LinkId) -> Option<LinkId> {
        self.links().contains(link).then(|| self.paths[link].evidence.returns_by)?
    }

    /// Whether the path by `link` has lately become slower than it was.
    pub fn has_slowed(&self, link: LinkId) -> bool {
        self.links().contains(link) && self.paths[link].evidence.has_slowed(&self.policy)
    }

    /// `None` unless it is being measured by STAMP.
    pub fn clocks(&self) -> Option<Clocks> {
        self.paths.clocks()
    }

    /// What the link's provider asks.
    pub fn quoted(&self, link: LinkId) -> Option<Price> {
        self.choice.quotes.quoted(link)
    }
}

/// What the controller calls.
impl Destination {
    /// With no links and no targets until [`Self::configure`] gives it some.
    pub(super) fn new(id: DestinationId, policy: Arc<Policy>, now: Time) -> Self {
        Self {
            id,
            generation: 0,
            policy,
            is_class: false,
            schedule: ProbeSchedule::default(),
            calm_ended: None,
            selection: TargetSelection::new(),
            paths: Paths::new(now),
            detector: FailureDetector::default(),
            extra_probes: ExtraProbes::default(),
            choice: LinkChoice::default(),
        }
    }

    /// Becomes a new destination under the same identifier.
    pub(super) fn reset(&mut self, now: Time) {
        let generation = self.generation.wrapping_add(1);
        *self = Self { generation, ..Self::new(self.id, Arc::clone(&self.policy), now) };
    }

    pub(super) fn generation(&self) -> u32 {
        self.generation
    }

    pub(super) fn is_class(&self) -> bool {
        self.is_class
    }

    pub(super) fn options<'a>(&'a self, links: &'a Links) -> LinkOptions<'a> {
        LinkOptions::new(&self.choice, &self.paths, &self.policy, links)
    }

    /// Keeps whatever has been measured that still applies.
    pub(super) fn configure(&mut self, spec: Spec, now: Time, shared: &mut Shared) {
        let pace = |policy: &Policy| (policy.probes_per_slot, policy.slot, policy.sampling);
        let pace_changed = pace(&self.policy) != pace(&spec.policy);
        self.policy = spec.policy;
        if !self.policy.fast_failover {
            self.paths.forget_loss_records();
        }
        self.is_class = spec.is_class;
        self.paths.set_links(spec.links);

        let targets = &mut self.selection.targets;
        let had_reference = targets.reference.is_some();
        targets.replace(&spec.targets, spec.methods);
        if had_reference && targets.reference.is_none() {
            self.paths.forget_all();
        }

        let probed = if spec.targets.is_empty() { LinkSet::default() } else { spec.links };
        self.paths.keep_only(probed);
        let stretch = self.schedule_stretch(shared);
        self.schedule.configure(probed, pace_changed, stretch, &mut shared.context(now, self.id, &self.policy));
    }

    pub(super) fn set_links(&mut self, links: LinkSet, now: Time, shared: &mut Shared) {
        let added = links.without(self.links());
        self.paths.set_links(links);
        self.paths.keep_only(links);
        self.choice.keep_only(links);
        for link in added.iter() {
            self.paths.restart(link, now);
        }
        let stretch = self.schedule_stretch(shared);
        self.schedule.configure(links, false, stretch, &mut shared.context(now, self.id, &self.policy));
    }

    /// Whether the probe went the way that its link's path still takes.
    fn is_current(&self, probe: &SentProbe) -> bool {
        self.links().contains(probe.link) && probe.sent >= self.paths[probe.link].since
    }

    pub(super) fn probe_demand(&self) -> ProbeDemand {
        let rate = self.schedule.probed_paths() as f64 / self.policy.mean_gap().as_secs_f64();
        ProbeDemand { rate, weight: self.probe_weight() }
    }

    /// Grows with the square root of the traffic, so that small destinations are not starved.
    fn probe_weight(&self) -> f64 {
        self.policy.importance * (1.0 + self.rate().0 / SMALL_TRAFFIC.0).sqrt()
    }

    /// How many times longer than configured the probe cap makes its slots.
    pub(super) fn stretch(&self, shared: &Shared) -> f64 {
        shared.budget.stretch(self.probe_weight())
    }

    pub(super) fn on_carrier_back(&mut self, link: LinkId, now: Time) {
        self.paths.on_carrier_back(link, now, &self.policy);
    }

    pub(super) fn on_schedule_timer(&mut self, link: LinkId, due: Time, now: Time, shared: &mut Shared) {
        let stretch = self.schedule_stretch(shared);
        let mut cx = shared.context(now, self.id, &self.policy);
        let queued = self.schedule.on_timer(link, due, stretch, &mut cx);
        if queued {
            self.selection.maybe_queue_checks(link, &self.paths, stretch, &mut cx);
        }
    }

    pub(super) fn on_burst_timer(&mut self, now: Time, shared: &mut Shared) {
        let mut cx = shared.context(now, self.id, &self.policy);
        self.detector.send_burst_round(&self.paths, &self.selection.targets, &mut cx);
    }

    pub(super) fn on_extra_probe_timer(&mut self, now: Time, shared: &mut Shared) {
        let question = self.open_question(now, &shared.links);
        let stretch = self.stretch(shared);
        self.extra_probes.on_timer(question, stretch, &mut shared.context(now, self.id, &self.policy));
    }

    /// What extra probes should find out, if anything.
    fn open_question(&self, now: Time, links: &Links) -> Option<Question> {
        if !self.policy.fast_failover || self.selection.targets.reference.is_none() {
            return None;
        }
        if let Some(link) = self.detector.possible_blip(&self.paths, now).filter(|link| links.carrier.contains(*link)) {
            return Some(Question::IsBlip(link));
        }
        let active = self.choice.wanted()?;
        let options = self.options(links);
        let targets = &self.selection.targets;
        if self.detector.awaits_confirmation() {
            let alternative = options.best_alternative(active, now)?;
            return Some(Question::IsLossier { active, alternative, target: targets.reference? });
        }
        let alternative =
            options.alternative_to_test(active, now, |doubt| self.extra_probes.is_worthwhile(doubt, now))?;
        let target =
            targets.one_that_answers_on([active, alternative].into_iter().collect(), self.extra_probes.turn())?;
        Some(Question::IsLossier { active, alternative, target })
    }

    fn maybe_start_extra_probes(&mut self, now: Time, shared: &mut Shared) {
        if self.extra_probes.is_running() {
            return;
        }
        let Some(question) = self.open_question(now, &shared.links) else { return };
        let (link, what) = match question {
            Question::IsBlip(link) => (link, "the silence is a blip"),
            Question::IsLossier { active, .. } => (active, "the path loses more than its best alternative"),
        };
        debug!(destination = self.id.0, link = link.0, "sending extra probes to learn whether {what}");
        let stretch = self.stretch(shared);
        self.extra_probes.start(stretch, &mut shared.context(now, self.id, &self.policy));
    }

    /// `None` if the probe has lost its point while it was queued, or its host has had enough.
    pub(super) fn prepare_probe(
        &mut self,
        link: LinkId,
        purpose: Purpose,
        now: Time,
        host_cap: &mut HostCap,
    ) -> Option<PreparedProbe> {
        if purpose == Purpose::Scheduled {
            self.schedule.on_dequeued(link);
        }
        let target = if self.links().contains(link) { self.selection.target_for(purpose) } else { None };
        let target = target.filter(|target| host_cap.take(now, self.selection.targets.address(*target), purpose));
        let Some(target) = target else {
            self.detector.on_probe_closed(purpose);
            return None;
        };
        let usual_timeout = self.paths[link].evidence.timeout.current(&self.policy);
        let timeout = self.selection.timeout_for(target, purpose, usual_timeout).min(self.policy.max_timeout);
        let probe = SentProbe {
            destination: self.id,
            link,
            address: self.selection.targets.address(target),
            target,
            purpose,
            sent: now,
            expires: now + self.policy.max_timeout,
            state: ProbeState::Waiting,
            delivered: false,
        };
        Some(PreparedProbe { probe, timeout, serial: self.schedule.next_serial() })
    }

    /// Returns the length of the blip that this outcome has ended, if any.
    pub(super) fn on_outcome(
        &mut self,
        id: ProbeId,
        probe: &SentProbe,
        outcome: Outcome,
        now: Time,
        shared: &mut Shared,
    ) -> Option<Duration> {
        if probe.state == ProbeState::Waiting {
            self.detector.on_probe_closed(probe.purpose);
        }
        if !self.is_current(probe) || !self.selection.targets.knows(probe.target, Some(probe.address)) {
            return None;
        }
        if let Outcome::Answered(answer) = outcome {
            self.selection.adopt_if_first(probe, answer.rtt, &mut self.paths, now);
        }
        if matches!(probe.purpose, Purpose::LossTest { .. }) && !self.selection.is_reference(probe.target) {
            self.count_for_loss(probe.link, probe.sent, probe.purpose, outcome);
            return None;
        }
        let mut blip = None;
        if self.selection.is_reference(probe.target) {
            if let Outcome::Answered(answer) = outcome {
                blip = self.end_silence(probe, answer, now);
                let mut cx = shared.context(now, self.id, &self.policy);
                if self.choice.watch_own_load(probe.link, probe.sent, answer.rtt.into(), &mut cx) {
                    shared.own_loads.insert(self.id);
                }
            }
            let sample = self.record_outcome(id, probe, outcome, now);
            if let Some(samples) = &mut shared.samples {
                samples.extend(sample);
            }
        } else {
            self.selection.record_check(probe, outcome, &mut self.paths, &shared.context(now, self.id, &self.policy));
        }
        self.selection.maybe_fall_back(probe.link, &mut self.paths, &shared.context(now, self.id, &self.policy));
        self.show_to_detector(probe, outcome, now, shared);
        blip
    }

    /// Takes a reply before its path does. Returns the length of the link's blip, if it ends one.
    fn end_silence(&mut self, probe: &SentProbe, answer: Answer, now: Time) -> Option<Duration> {
        let since = self.paths.liveness(probe.link).silent_since()?;
        if answer.late {
            // The path was slow, not silent. That calls for patience too, but says nothing of the link.
            self.detector.on_silence_ended(probe.link, answer.rtt, now);
            return None;
        }
        let length = probe.sent - since;
        if !self.detector.on_silence_ended(probe.link, length, now) {
            return None;
        }
        debug!(destination = self.id.0, link = probe.link.0, "the failure was a blip of {length:?}");
        self.choice.on_blip(probe.link);
        Some(length)
    }

    fn show_to_detector(&mut self, probe: &SentProbe, outcome: Outcome, now: Time, shared: &mut Shared) {
        let mut cx = shared.context(now, self.id, &self.policy);
        let Some(active) = active_path(&self.choice, &self.paths, &self.selection, &self.extra_probes, &cx) else {
            return;
        };
        let observation = match outcome {
            Outcome::Void => return,
            Outcome::Lost if probe.link == active.link && self.selection.is_reference(probe.target) => {
                Observation::Loss(probe.purpose)
            }
            _ => Observation::Other,
        };
        let options = LinkOptions::new(&self.choice, &self.paths, &self.policy, cx.links);
        self.detector.on_observation(observation, &active, || options.failover_candidates(active.link, now), &mut cx);
    }

    /// Takes the outcome of a probe to the reference. Returns the sample, if it is one.
    fn record_outcome(&mut self, id: ProbeId, probe: &SentProbe, outcome: Outcome, now: Time) -> Option<Sample> {
        let link = probe.link;
        let delays = match outcome {
            Outcome::Void => return None,
            Outcome::Lost => Delays { rtt: Millis::LOST, forward: None },
            Outcome::Answered(answer) => {
                let evidence = &mut self.paths[link].evidence;
                evidence.timeout.observe(answer.rtt, answer.late, &self.policy);
                evidence.returns_by = answer.returned_by.or(evidence.returns_by);
                Delays { rtt: answer.rtt.into(), forward: self.paths.read_forward_delay(probe.sent, answer) }
            }
        };
        let amends = matches!(outcome, Outcome::Answered(answer) if answer.late);
        self.record_liveness(link, probe.sent, delays.rtt, probe.purpose, now);
        self.count_for_loss(link, probe.sent, probe.purpose, outcome);
        if probe.purpose != Purpose::Scheduled {
            return None;
        }
        if amends {
            self.paths.amend_sample(link, id, delays, &self.policy);
        } else {
            self.paths.add_sample(link, id, delays, self.choice.active() == Some(link), &self.policy);
        }
        Some(Sample { at: now, destination: self.id, link, probe: id, rtt: delays.rtt, amends })
    }

    fn count_for_loss(&mut self, link: LinkId, sent: Time, purpose: Purpose, outcome: Outcome) {
        let spells = &mut self.paths[link].evidence.spells;
        let fate = match outcome {
            Outcome::Void => return,
            Outcome::Lost => spells.on_loss(sent),
            Outcome::Answered(answer) => spells.on_reply(sent, answer.late),
        };
        self.add_to_loss_tests(link, purpose, fate);
    }

    fn add_to_loss_tests(&mut self, link: LinkId, purpose: Purpose, fate: Fate) {
        if !self.policy.fast_failover {
            return;
        }
        let is_active = self.choice.active() == Some(link);
        match purpose {
            Purpose::Scheduled => self.paths.add_to_loss_tests(link, fate, is_active),
            // Other alternatives were not probed as fast, and so did not meet the same rate limiter.
            Purpose::LossTest { alternative, .. } if is_active => {
                self.paths[alternative].memory.loss.add_to_active(fate)
            }
            Purpose::LossTest { alternative, .. } if alternative == link => {
                self.paths[link].memory.loss.add_to_alternative(fate)
            }
            _ => {}
        }
    }

    fn record_liveness(&mut self, link: LinkId, sent: Time, rtt: Millis, purpose: Purpose, now: Time) {
        let was_dead = self.paths.liveness(link).is_dead(&self.policy);
        if rtt == Millis::LOST {
            self.paths.record_loss(link, now, sent, purpose != Purpose::Burst);
            // A dead path would otherwise fill the log for as long as it stays dead.
            if !was_dead {
                let losses = self.paths.liveness(link).losses_in_a_row();
                debug!(destination = self.id.0, link = link.0, "a probe was lost ({losses} since the last reply)");
            }
        } else {
            self.paths.record_reply(link, now, sent, &self.policy);
            if was_dead {
                let probation = self.paths[link].probation.until() - now;
                debug!(destination = self.id.0, link = link.0, "the path is back, on probation for {probation:?}");
            }
        }
    }

    /// The probe was counted as lost, but had arrived.
    pub(super) fn retract_loss(&mut self, id: ProbeId, probe: &SentProbe, now: Time) {
        if self.is_current(probe) && self.selection.is_reference(probe.target) {
            self.paths.retract_loss(probe.link, id, now, probe.sent, &self.policy);
            let fate = self.paths[probe.link].evidence.spells.on_reply(probe.sent, true);
            self.add_to_loss_tests(probe.link, probe.purpose, fate);
        }
    }

    /// Takes a sample that no probe of ours produced.
    pub(super) fn observe(&mut self, link: LinkId, rtt: Millis, now: Time) {
        let mut links = self.links();
        links.set(link, true);
        self.paths.set_links(links);
        let spells = &mut self.paths[link].evidence.spells;
        let fate = if rtt == Millis::LOST { spells.on_loss(now) } else { spells.on_reply(now, false) };
        self.record_liveness(link, now, rtt, Purpose::Scheduled, now);
        self.add_to_loss_tests(link, Purpose::Scheduled, fate);
        let is_active = self.choice.active() == Some(link);
        self.paths.add_sample(link, ProbeId::default(), Delays { rtt, forward: None }, is_active, &self.policy);
    }

    /// Checks the active path with a burst, though it may have lost nothing.
    pub(super) fn check_active_path(&mut self, now: Time, shared: &mut Shared) {
        let mut cx = shared.context(now, self.id, &self.policy);
        let Some(active) = active_path(&self.choice, &self.paths, &self.selection, &self.extra_probes, &cx) else {
            return;
        };
        debug!(destination = self.id.0, link = active.link.0, "checking the path, as a fault is suspected");
        let options = LinkOptions::new(&self.choice, &self.paths, &self.policy, cx.links);
        self.detector.maybe_start_burst(&active, || options.failover_candidates(active.link, now), &mut cx);
    }

    /// Sends extra probes for a while, though the active path may have lost nothing.
    pub(super) fn look_for_loss(&mut self, now: Time, shared: &mut Shared) {
        self.extra_probes.on_suspicion(now);
        self.maybe_start_extra_probes(now, shared);
    }

    /// Drops what has gone stale, and any decision that rested on it (safety rule 7).
    pub(super) fn expire(&mut self, now: Time, shared: &mut Shared) -> Option<Move> {
        self.choice.quotes.drop_expired(now);
        let limit = self.stale_limit(now, shared);
        let all_are_stale = now - self.paths.last_reply() > limit;
        if all_are_stale {
            if self.selection.targets.reference.is_some() {
                self.selection.targets.forget();
            }
            self.paths.start_over(now);
        }
        let stale = self.paths.forget_stale(now, limit);
        let is_stale = |link: Option<LinkId>| all_are_stale || link.is_some_and(|link| stale.contains(link));
        if is_stale(self.choice.planned_backup) {
            self.choice.planned_backup = None;
        }
        if !is_stale(self.choice.active()) || self.advice().upholds_choice {
            return None;
        }
        self.choice.release_to_bgp(Reason::Stale, &mut self.paths, &shared.context(now, self.id, &self.policy))
    }

    pub(super) fn set_offer(&mut self, offer: Offer, now: Time, shared: &mut Shared) -> Option<Move> {
        let withdrawn = self.choice.set_offer(offer, &mut self.paths, &mut shared.context(now, self.id, &self.policy));
        if self.choice.offered() == LinkSet::default() {
            return None;
        }
        self.choice.book(self.rate(), &mut shared.links.headroom);
        let moved = self.decide(now, shared);
        if withdrawn.is_none() {
            return moved;
        }
        // Wherever the traffic has ended up, it is one move, and the withdrawal is its cause.
        let cx = shared.context(now, self.id, &self.policy);
        Some(self.choice.describe_move(withdrawn, Reason::RouteWithdrawn, &self.paths, &cx))
    }

    pub(super) fn decide(&mut self, now: Time, shared: &mut Shared) -> Option<Move> {
        let mut cx = shared.context(now, self.id, &self.policy);
        let mut verdict = Verdict::Alive;
        if let Some(active) = active_path(&self.choice, &self.paths, &self.selection, &self.extra_probes, &cx) {
            let options = LinkOptions::new(&self.choice, &self.paths, &self.policy, cx.links);
            let has_fallback_target = self.selection.fallback_on(active.link, &self.paths, now).is_some();
            verdict = self.detector.verdict(&active, has_fallback_target, |links| options.best_of(links, now));
        }
        let moved = self.choice.decide(verdict, &mut self.paths, &mut cx);
        self.maybe_start_extra_probes(now, shared);
        moved
    }

    /// A move that the balancer asks for.
    pub(super) fn move_for_load(
        &mut self,
        from: LinkId,
        to: LinkId,
        is_relief: bool,
        now: Time,
        shared: &mut Shared,
    ) -> Move {
        let utilization = shared.links.headroom.utilization(from, BitRate(0.0));
        let reason = Reason::Load { utilization, rate: self.choice.rate(), is_relief };
        self.choice.move_to(to, reason, &mut self.paths, &mut shared.context(now, self.id, &self.policy))
    }
}

/// What the detector may read. It takes the parts one by one, so that the detector can change meanwhile.
fn active_path<'a, 'shared: 'a>(
    choice: &LinkChoice,
    paths: &'a Paths,
    selection: &'a TargetSelection,
    extra_probes: &ExtraProbes,
    cx: &Context<'shared>,
) -> Option<ActivePath<'a>> {
    let link = choice.wanted()?;
    Some(ActivePath {
        destination: cx.destination,
        link,
        paths,
        targets: &selection.targets,
        offered: choice.offered(),
        carrier: cx.links.carrier,
        policy: cx.policy,
        now: cx.now,
        link_blips: &cx.links.blips[link.index()],
        feared_rtt: choice.feared_rtt(cx.now),
        is_under_test: extra_probes.is_running(),
    })
}
