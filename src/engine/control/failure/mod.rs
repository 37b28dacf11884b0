//! The failure detector: tells whether a destination's active path is dead, and which path takes over.
//!
//! A lost probe starts a *burst*: a few probes in quick succession on the active path and on its
//! best alternative. If the active path loses them all while the alternative answers, the fault is
//! in the path, and traffic moves.
//!
//! ```text
//!                     many destinations fail on the link
//!       ┌────────────────────────────────────────────────────┐
//!       │                                                    ▼
//!  ┌─────────┐  a loss   ┌─────────┐  the first loss, or  ┌──────────┐
//!  │ Healthy │──────────▶│ Suspect │─────────────────────▶│ Bursting │◀──────┐
//!  │         │◀──────────│         │ another path answers └──────────┘       │
//!  └─────────┘  a reply  └─────────┘                         │ the last      │
//!    ▲  ▲                  │  ▲                              ▼ round is sent │ another path
//!    │  │                  │  │     too few losses  ┌─────────────────┐      │ answers, but
//!    │  │                  │  └─────────────────────│ AwaitingReplies │      │ confirms
//!    │  └──────────────────│────────────────────────│                 │      │ nothing yet
//!    │        a reply      │                        └─────────────────┘      │
//!    │                     │ enough losses in a row          │ all lost      │
//!    │                     │                                 ▼               │
//!    │                     └────────────────────────────▶┌──────┐            │
//!    └───────────────────────────────────────────────────│ Down │────────────┘
//!               a reply, or traffic has moved            └──────┘
//! ```
//!
//! Once the active path has lost enough probes in a row, [`FailureDetector::verdict`] calls for a
//! failover, unless a [`Doubt`] remains.
//!
//! | Module | Holds |
//! |---|---|
//! | `liveness` | Each path's replies and losses, and when one path's replies confirm another's failure |
//! | `blips` | How long a silence must last where short ones are usual |
//! | `extra_probes` | The pace and the cost of probes that tell whether a path is lossy, or a silence brief |
//! | `probation` | The wait before traffic returns to a path that was dead |
//! | `link_outage` | The check of a whole link, when several destinations fail on it together |

mod blips;
mod extra_probes;
mod link_outage;
mod liveness;
mod probation;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use blips::{Blips, LONGEST_BLIP};
pub use extra_probes::{ExtraProbes, Question};
pub use link_outage::LinkOutageWatch;
pub use liveness::Liveness;
use liveness::Totals;
pub use probation::Probation;
use tracing::debug;

use super::measure::sent_probes::Purpose;
use super::measure::targets::Targets;
use super::paths::Paths;
use super::scheduler::Timer;
use super::shared::Context;
use crate::base::units::{DestinationId, LinkId, LinkSet, Time};
use crate::config::Policy;

/// After this many bursts without a verdict, only a scheduled probe's loss starts another.
/// Otherwise each burst's own outcomes would start the next, without end.
const MAX_CHAINED_BURSTS: u32 = 3;
/// Other targets are tried in this many rounds of a burst, as a fallback needs two replies. They are
/// the first rounds, so that the reference is seen to fail after those were answered.
const ROUNDS_WITH_TARGET_CHECKS: u32 = 2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    /// The active path has lost nothing since its last reply.
    #[default]
    Healthy,
    /// It has, but too few probes to be called dead.
    Suspect,
    /// A burst is being sent, a round at a time.
    Bursting(Burst),
    /// The burst has been sent, and some of its probes are neither answered nor lost yet.
    AwaitingReplies,
    /// The active path is dead, and traffic is still on it.
    Down,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Burst {
    suspect: LinkId,
    alternatives: LinkSet,
    rounds_sent: u32,
    rounds: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verdict {
    /// The active path is not known to be dead.
    #[default]
    Alive,
    /// It is dead, but traffic stays for now.
    Wait(Doubt),
    FailOver {
        to: LinkId,
        lost: u32,
    },
}

/// Why traffic stays on a dead path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    /// The silence may yet prove to be the target's, or the method's.
    TargetMayBeAtFault,
    /// No other path has carried probes while this one lost them (safety rule 7).
    Unconfirmed,
    /// The burst is not over. A better alternative with a longer RTT may yet confirm, and the one that
    /// has done so may turn out to have lost its burst too.
    BetterPathMayConfirm,
    /// Silences of this length have ended by themselves lately.
    MayBeBlip,
}

/// What the probe that has just finished means for the active path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Observation {
    /// The active path lost a probe of the reference, sent for this purpose.
    Loss(Purpose),
    /// A reply, or a loss on another path or by another target.
    Other,
}

/// The path that carries a destination's traffic, among the destination's other paths.
pub struct ActivePath<'a> {
    pub destination: DestinationId,
    pub link: LinkId,
    pub paths: &'a Paths,
    pub targets: &'a Targets,
    /// The links that offer a route.
    pub offered: LinkSet,
    pub carrier: LinkSet,
    pub policy: &'a Policy,
    pub now: Time,
    /// Those of every destination on this link.
    pub link_blips: &'a Blips,
    /// The RTT that the traffic's own queue may be about to cause.
    pub feared_rtt: Option<Duration>,
    /// A loss test is sending extra probes.
    pub is_under_test: bool,
}

impl ActivePath<'_> {
    fn liveness(&self) -> &Liveness {
        self.paths.liveness(self.link)
    }

    fn alternatives(&self) -> LinkSet {
        self.paths.alternatives(self.link, self.offered, self.carrier, self.policy)
    }

    fn answering_alternatives(&self) -> LinkSet {
        self.paths.answering(self.alternatives())
    }

    /// Whether it has lost more in a row than is usual on the best of the other paths. Where losses
    /// are no news, a burst would only feed a rate limiter.
    fn is_silence_unusual(&self) -> bool {
        let others = self.paths.links().intersection(self.carrier).iter().filter(|link| *link != self.link);
        let spells = others.map(|link| self.paths.liveness(link).unusual_spells()).min().unwrap_or(0);
        self.liveness().lost_singly_in_a_row().max(1) > spells
    }
}

/// The active path's latest silence.
#[derive(Debug)]
struct Silence {
    link: LinkId,
    since: Time,
    /// Each path's when it was noticed.
    totals: Vec<(LinkId, Totals)>,
    /// It has been longer than the other paths' loss makes usual.
    is_unusual: bool,
}

impl Silence {
    fn totals_of(&self, link: LinkId) -> Totals {
        self.totals.iter().find(|(other, _)| *other == link).map(|(_, totals)| *totals).unwrap_or_default()
    }
}

/// One for each destination.
///
/// It ranks no links: `failover_candidates` gives the alternatives that are worth extra probes, and
/// `best_of` the best link of a set. Both are called only after a loss.
#[derive(Debug, Default)]
pub struct FailureDetector {
    state: State,
    /// The link that `state` is about.
    watched: Option<LinkId>,
    /// Bursts since the active path last answered.
    chained_bursts: u32,
    /// The probes of bursts that are queued or under way, and the target checks among them.
    pending_probes: u32,
    pending_target_checks: u32,
    silence: Option<Silence>,
    /// The last link whose failure another path confirmed, until it answers again.
    failed: Option<LinkId>,
    /// This destination's own, on any link.
    blips: Blips,
    /// So that a verdict is logged once, and not after every probe.
    last_verdict: Verdict,
}

impl FailureDetector {
    /// A probe was answered or lost, or will never be sent.
    pub fn on_probe_closed(&mut self, purpose: Purpose) {
        if let Purpose::Burst | Purpose::BurstTargetCheck(_) = purpose {
            self.pending_probes = self.pending_probes.saturating_sub(1);
        }
        if let Purpose::BurstTargetCheck(_) = purpose {
            self.pending_target_checks = self.pending_target_checks.saturating_sub(1);
        }
    }

    /// The outcome of one of the destination's probes has been recorded in its paths.
    pub fn on_observation(
        &mut self,
        observation: Observation,
        active: &ActivePath<'_>,
        failover_candidates: impl Fn() -> LinkSet,
        cx: &mut Context<'_>,
    ) {
        self.update_state(active);
        if !active.policy.fast_failover {
            return;
        }
        if !active.liveness().is_silent() {
            self.chained_bursts = 0;
        }
        if matches!(self.state, State::Suspect | State::Down) && self.calls_for_burst(observation, active) {
            self.maybe_start_burst(active, failover_candidates, cx);
        }
    }

    /// A first loss on the active path does. So does any later sign that the path is still silent
    /// while another one answers.
    fn calls_for_burst(&self, observation: Observation, active: &ActivePath<'_>) -> bool {
        if self.chained_bursts >= MAX_CHAINED_BURSTS && observation != Observation::Loss(Purpose::Scheduled) {
            return false;
        }
        if !active.is_silence_unusual() {
            return false;
        }
        if active.liveness().losses_in_a_row() == 1 {
            // A loss test meets many losses, and its next probe is about to leave anyway.
            if active.is_under_test {
                return observation == Observation::Loss(Purpose::Scheduled);
            }
            if observation != Observation::Other {
                return true;
            }
        }
        active.answering_alternatives() != LinkSet::default() && !self.is_confirmed_down(active)
    }

    fn confirming_alternatives(&self, active: &ActivePath<'_>) -> LinkSet {
        let confirms = |link: &LinkId| {
            let before = self.silence.as_ref().map(|silence| silence.totals_of(*link)).unwrap_or_default();
            active.paths.liveness(*link).confirms_failure_of(active.liveness(), before, active.policy)
        };
        active.alternatives().iter().filter(confirms).collect()
    }

    fn is_confirmed_down(&self, active: &ActivePath<'_>) -> bool {
        let is_down = active.paths.is_down(active.link, active.carrier, active.policy);
        is_down && self.confirming_alternatives(active) != LinkSet::default()
    }

    /// Checks the active path against its alternatives, unless that is under way or cannot be done.
    pub fn maybe_start_burst(
        &mut self,
        active: &ActivePath<'_>,
        failover_candidates: impl Fn() -> LinkSet,
        cx: &mut Context<'_>,
    ) {
        self.update_state(active);
        let can_probe = active.targets.reference.is_some() && active.carrier.contains(active.link);
        if !active.policy.fast_failover || !can_probe {
            return;
        }
        let rounds = match self.state {
            State::Bursting(_) | State::AwaitingReplies => return,
            State::Suspect | State::Down => active.policy.burst,
            // One more round stands in for the loss that usually comes first.
            State::Healthy => active.policy.burst + 1,
        };
        self.chained_bursts = self.chained_bursts.saturating_add(1);
        let burst = Burst { suspect: active.link, alternatives: failover_candidates(), rounds_sent: 0, rounds };
        self.enter(State::Bursting(burst), active.destination, active.link);
        self.send_burst_round(active.paths, active.targets, cx);
    }

    /// The burst goes on even if traffic has moved meanwhile.
    pub fn send_burst_round(&mut self, paths: &Paths, targets: &Targets, cx: &mut Context<'_>) {
        let State::Bursting(mut burst) = self.state else { return };
        let next_round = cx.now + cx.policy.burst_gap;
        cx.scheduler.hurry_until(next_round + paths[burst.suspect].evidence.timeout.current(cx.policy));
        for link in burst.alternatives.iter() {
            self.queue_burst_probe(link, Purpose::Burst, cx);
        }
        if burst.rounds_sent < ROUNDS_WITH_TARGET_CHECKS {
            for target in targets.to_check_in_burst() {
                self.pending_target_checks += 1;
                self.queue_burst_probe(burst.suspect, Purpose::BurstTargetCheck(target), cx);
            }
        }
        self.queue_burst_probe(burst.suspect, Purpose::Burst, cx);
        burst.rounds_sent += 1;
        if burst.rounds_sent < burst.rounds {
            self.state = State::Bursting(burst);
            cx.scheduler.set_timer(next_round, Timer::Burst(cx.destination));
        } else {
            self.enter(State::AwaitingReplies, cx.destination, burst.suspect);
        }
    }

    fn queue_burst_probe(&mut self, link: LinkId, purpose: Purpose, cx: &mut Context<'_>) {
        self.pending_probes += 1;
        cx.scheduler.queue_probe(cx.destination, link, purpose);
    }

    /// Whether the active path seems dead, and only too few replies by another keep traffic on it.
    pub fn awaits_confirmation(&self) -> bool {
        self.last_verdict == Verdict::Wait(Doubt::Unconfirmed)
            && self.silence.as_ref().is_some_and(|silence| silence.is_unusual)
    }

    /// The link that has failed so lately that this may yet prove a blip.
    pub fn possible_blip(&self, paths: &Paths, now: Time) -> Option<LinkId> {
        let link = self.failed.filter(|link| paths.links().contains(*link))?;
        let since = paths.liveness(link).silent_since()?;
        // The verdict needs a loss that was sent after the longest wait, and probes are not sent all the time.
        (now - since < LONGEST_BLIP + LONGEST_BLIP / 4).then_some(link)
    }

    /// A silent path has answered, after this long. Tells whether that was a failure which proved a blip.
    /// A silence that no other path confirmed teaches nothing, as it may have been the target's.
    pub fn on_silence_ended(&mut self, link: LinkId, length: Duration, now: Time) -> bool {
        let had_failed = self.failed.take_if(|failed| *failed == link).is_some();
        let is_blip = had_failed && length <= LONGEST_BLIP;
        if is_blip {
            self.blips.record(now, length, 1);
        }
        is_blip
    }

    /// How long the active path must be silent before traffic leaves it.
    fn patience(&self, active: &ActivePath<'_>) -> Duration {
        if !active.policy.fast_failover {
            return Duration::ZERO;
        }
        let learned = self.blips.patience(active.now).max(active.link_blips.patience(active.now));
        let for_queue = active.feared_rtt.unwrap_or_default() * blips::MARGIN;
        learned.max(for_queue).min(LONGEST_BLIP)
    }

    /// `has_fallback_target`: another target answers on the active path, and may replace the reference.
    pub fn verdict(
        &mut self,
        active: &ActivePath<'_>,
        has_fallback_target: bool,
        best_of: impl Fn(LinkSet) -> Option<LinkId>,
    ) -> Verdict {
        self.update_state(active);
        let verdict = self.weigh_evidence(active, has_fallback_target, best_of);
        if matches!(verdict, Verdict::FailOver { .. } | Verdict::Wait(Doubt::MayBeBlip)) {
            self.failed = Some(active.link);
        }
        if verdict != self.last_verdict {
            self.last_verdict = verdict;
            log_verdict(verdict, active);
        }
        verdict
    }

    fn weigh_evidence(
        &self,
        active: &ActivePath<'_>,
        has_fallback_target: bool,
        best_of: impl Fn(LinkSet) -> Option<LinkId>,
    ) -> Verdict {
        if !active.liveness().is_dead(active.policy) {
            return Verdict::Alive;
        }
        if self.pending_target_checks > 0 || has_fallback_target {
            return Verdict::Wait(Doubt::TargetMayBeAtFault);
        }
        let Some(to) = best_of(self.confirming_alternatives(active)) else { return Verdict::Wait(Doubt::Unconfirmed) };
        if matches!(self.state, State::Bursting(_) | State::AwaitingReplies) {
            return Verdict::Wait(Doubt::BetterPathMayConfirm);
        }
        if active.liveness().silence() < self.patience(active) {
            return Verdict::Wait(Doubt::MayBeBlip);
        }
        Verdict::FailOver { to, lost: active.liveness().losses_in_a_row() }
    }

    fn note_silence(&mut self, active: &ActivePath<'_>) {
        let Some(since) = active.liveness().silent_since() else { return };
        self.silence.take_if(|known| known.link != active.link || known.since != since);
        let silence = self.silence.get_or_insert_with(|| {
            let totals = active.paths.links().iter().map(|link| (link, active.paths.liveness(link).totals())).collect();
            Silence { link: active.link, since, totals, is_unusual: false }
        });
        silence.is_unusual |= active.is_silence_unusual();
    }

    /// Outside a burst, the state follows from the active path's record.
    fn update_state(&mut self, active: &ActivePath<'_>) {
        self.note_silence(active);
        match self.state {
            State::Bursting(_) => return,
            State::AwaitingReplies if self.pending_probes > 0 => return,
            _ => {}
        }
        if self.watched != Some(active.link) {
            self.watched = Some(active.link);
            self.state = State::Healthy;
        }
        let state = if active.liveness().is_dead(active.policy) {
            State::Down
        } else if active.liveness().is_silent() {
            State::Suspect
        } else {
            State::Healthy
        };
        if state != self.state {
            self.enter(state, active.destination, active.link);
        }
    }

    fn enter(&mut self, state: State, destination: DestinationId, link: LinkId) {
        self.state = state;
        let destination = destination.0;
        let link = link.0;
        match state {
            State::Healthy => debug!(destination, link, "the path is no longer suspect"),
            State::Suspect => debug!(destination, link, "the path is suspect, as it has not answered since a loss"),
            State::Bursting(Burst { rounds, alternatives, .. }) => debug!(
                destination,
                link,
                "sending a burst of {rounds} probes on this path and on {} of the others",
                alternatives.iter().count()
            ),
            State::AwaitingReplies => debug!(destination, link, "the burst is sent; waiting for its replies"),
            State::Down => debug!(destination, link, "the path is down"),
        }
    }
}

fn log_verdict(verdict: Verdict, active: &ActivePath<'_>) {
    let destination = active.destination.0;
    let link = active.link.0;
    match verdict {
        Verdict::Alive => {}
        Verdict::Wait(doubt) => {
            let why = match doubt {
                Doubt::TargetMayBeAtFault => "the fault may be the target's, so another target or method is tried",
                Doubt::Unconfirmed => "no other path has answered enough probes during the silence",
                Doubt::BetterPathMayConfirm => "the best alternative has yet to answer its burst",
                Doubt::MayBeBlip => "silences of this length have ended by themselves lately",
            };
            debug!(destination, link, "the path seems dead, but traffic stays for now: {why}");
        }
        Verdict::FailOver { to, lost } => {
            debug!(destination, link, "the path has failed: it lost {lost} probes in a row while another answered");
            debug!(destination, link = to.0, "this is the best path that answered during the failure");
        }
    }
}
