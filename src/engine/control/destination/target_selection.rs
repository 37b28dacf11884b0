//! Keeps a destination's reference on a target that answers: one dead host, or one filtered method,
//! is not a dead path.

use std::time::Duration;

use tracing::debug;

use crate::base::units::{LinkId, LinkSet, Time};
use crate::config::{Policy, TargetMethod};
use crate::engine::control::measure::sent_probes::{Purpose, SentProbe};
use crate::engine::control::measure::targets::{FallbackTarget, ProbeTarget, Targets};
use crate::engine::control::measure::timeout;
use crate::engine::control::paths::Paths;
use crate::engine::control::shared::Context;
use crate::engine::control::tracker::Outcome;

/// A reference that still answers on some link is replaced at most this often. Otherwise a very
/// lossy path, on which a target check gets through now and then, would keep resetting every window.
const REPLACEMENT_PAUSE: Duration = Duration::from_secs(300);
/// Another target is waited for this many times its last RTT, as it may be farther than the reference.
const OTHER_TARGET_RTT_MARGIN: f64 = 1.5;

#[derive(Debug)]
pub struct TargetSelection {
    pub targets: Targets,
    /// When a fallback target last became the reference.
    replaced_at: Option<Time>,
    next_check: Time,
    /// Picks the link of the next check.
    check_turn: usize,
    /// The links whose latest STAMP check was answered.
    stamp_answered: LinkSet,
}

impl TargetSelection {
    pub fn new() -> Self {
        Self {
            targets: Targets::new(&[], &[]),
            replaced_at: None,
            next_check: Time::ZERO,
            check_turn: 0,
            stamp_answered: LinkSet::default(),
        }
    }

    pub fn is_reference(&self, target: ProbeTarget) -> bool {
        self.targets.reference == Some(target)
    }

    /// Where a probe that is about to leave should go. `None` if it has lost its point while queued.
    pub fn target_for(&mut self, purpose: Purpose) -> Option<ProbeTarget> {
        let target = match purpose {
            Purpose::TargetCheck(target) | Purpose::BurstTargetCheck(target) => target,
            Purpose::Scheduled => self.targets.reference.or_else(|| self.targets.next_to_check(false))?,
            Purpose::LossTest { target, .. } => target,
            Purpose::BlipCheck | Purpose::Burst => self.targets.reference?,
        };
        self.targets.knows(target, None).then_some(target)
    }

    /// `usual` is the path's timeout, which was learned from the reference.
    pub fn timeout_for(&self, target: ProbeTarget, purpose: Purpose, usual: Duration) -> Duration {
        match purpose {
            Purpose::TargetCheck(_) => usual.max(timeout::INITIAL),
            // A way back that suddenly slows must not pass for a dead path.
            _ if target.method == TargetMethod::Stamp => usual.max(timeout::INITIAL),
            Purpose::LossTest { .. } if self.is_reference(target) => usual,
            Purpose::BurstTargetCheck(_) | Purpose::LossTest { .. } => {
                let last_rtt = self.targets.last_rtt(target).unwrap_or_default();
                usual.max(last_rtt.mul_f64(OTHER_TARGET_RTT_MARGIN))
            }
            _ => usual,
        }
    }

    /// Tries another target once a slot, or beside every probe while the reference is silent everywhere.
    pub fn maybe_queue_checks(&mut self, probed: LinkId, paths: &Paths, stretch: f64, cx: &mut Context<'_>) {
        if self.targets.reference.is_none() {
            return;
        }
        let with_carrier = paths.links().intersection(cx.links.carrier);
        let dead: LinkSet = with_carrier.iter().filter(|link| paths.liveness(*link).is_dead(cx.policy)).collect();
        let all_are_dead = dead.covers(with_carrier);
        if !all_are_dead && cx.now < self.next_check {
            return;
        }
        let reflector = self.targets.next_stamp_to_check();
        if all_are_dead {
            self.queue_check(probed, paths, cx);
            return;
        }
        self.next_check = cx.now + cx.policy.slot.mul_f64(stretch);
        if let Some(reflector) = reflector {
            for link in with_carrier.iter() {
                cx.scheduler.queue_probe(cx.destination, link, Purpose::TargetCheck(reflector));
            }
        }
        self.check_turn = self.check_turn.wrapping_add(1);
        let choices = if dead == LinkSet::default() { with_carrier } else { dead };
        // A whole round of hosts by each link, or a host might always meet the same one.
        let round = self.check_turn / self.targets.other_hosts().max(1);
        let link = choices.iter().nth(round % choices.iter().count()).unwrap_or(probed);
        self.queue_check(link, paths, cx);
    }

    fn queue_check(&mut self, link: LinkId, paths: &Paths, cx: &mut Context<'_>) {
        let target = match paths[link].evidence.fallback {
            Some(fallback) => Some(fallback.target),
            None => self.targets.next_to_check(paths.liveness(link).is_dead(cx.policy)),
        };
        if let Some(target) = target {
            cx.scheduler.queue_probe(cx.destination, link, Purpose::TargetCheck(target));
        }
    }

    /// The first target that answers becomes the reference.
    pub fn adopt_if_first(&mut self, probe: &SentProbe, rtt: Duration, paths: &mut Paths, now: Time) {
        if self.targets.reference.is_none() {
            self.targets.record_reply(probe.target, probe.link, rtt);
            self.adopt(probe.target, paths, now);
        }
    }

    /// Takes the outcome of a probe to some target other than the reference.
    pub fn record_check(&mut self, probe: &SentProbe, outcome: Outcome, paths: &mut Paths, cx: &Context<'_>) {
        let answered = if let Outcome::Answered(answer) = outcome {
            self.record_answered_check(probe, answer.rtt, paths);
            true
        } else {
            self.record_missed_check(probe, paths, cx.links.carrier, cx.policy);
            false
        };
        if probe.target.method == TargetMethod::Stamp {
            self.stamp_answered.set(probe.link, answered);
            if answered {
                self.maybe_return_to_stamp(probe.target, paths, cx.now);
            }
        }
    }

    fn record_answered_check(&mut self, probe: &SentProbe, rtt: Duration, paths: &mut Paths) {
        self.targets.record_reply(probe.target, probe.link, rtt);
        let evidence = &mut paths[probe.link].evidence;
        if !evidence.liveness.is_silent() {
            return;
        }
        match &mut evidence.fallback {
            None => evidence.fallback = Some(FallbackTarget { target: probe.target, confirmed: None }),
            Some(fallback) if fallback.target == probe.target => {
                fallback.confirmed.get_or_insert(probe.sent);
            }
            Some(_) => {}
        }
    }

    fn record_missed_check(&mut self, probe: &SentProbe, paths: &mut Paths, carrier: LinkSet, policy: &Policy) {
        let with_carrier = paths.links().intersection(carrier);
        let evidence = &mut paths[probe.link].evidence;
        if evidence.fallback.is_some_and(|fallback| fallback.target == probe.target) {
            evidence.fallback = None;
        }
        // While some path is dead the checks go there, and it alone must exhaust a method.
        let must_miss_on = if evidence.liveness.is_dead(policy) { LinkSet::default() } else { with_carrier };
        self.targets.record_miss(probe.target, probe.link, must_miss_on);
    }

    /// Goes back to STAMP once that is answered on every link that answers at all.
    fn maybe_return_to_stamp(&mut self, reflector: ProbeTarget, paths: &mut Paths, now: Time) {
        if self.targets.has_fallen_back() && self.stamp_answered.covers(paths.answering(paths.links())) {
            self.stamp_answered = LinkSet::default();
            self.adopt(reflector, paths, now);
        }
    }

    /// What would replace the reference, should that keep failing on `link`.
    pub fn fallback_on(&self, link: LinkId, paths: &Paths, now: Time) -> Option<FallbackTarget> {
        let fallback = paths[link].evidence.fallback.filter(|fallback| fallback.confirmed.is_some())?;
        let was_just_replaced = self.replaced_at.is_some_and(|at| now < at + REPLACEMENT_PAUSE);
        let answers_somewhere = !paths.answering(paths.links()).is_empty();
        if was_just_replaced && answers_somewhere { None } else { Some(fallback) }
    }

    /// Replaces the reference once it has failed on `link` after another target was answered there.
    pub fn maybe_fall_back(&mut self, link: LinkId, paths: &mut Paths, cx: &Context<'_>) {
        let Some(fallback) = self.fallback_on(link, paths, cx.now) else { return };
        let liveness = paths.liveness(link);
        if liveness.is_dead(cx.policy) && fallback.confirmed.is_some_and(|at| liveness.has_lost_since(at)) {
            debug!(
                destination = cx.destination.0,
                link = link.0,
                "the target is at fault and not the path, so measuring starts over with {} by {:?}",
                self.targets.address(fallback.target),
                fallback.target.method
            );
            self.replaced_at = Some(cx.now);
            self.adopt(fallback.target, paths, cx.now);
        }
    }

    fn adopt(&mut self, target: ProbeTarget, paths: &mut Paths, now: Time) {
        self.targets.reference = Some(target);
        paths.start_over(now);
    }
}
