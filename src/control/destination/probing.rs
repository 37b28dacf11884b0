//! What a destination sends, and what it learns from the outcomes.

use std::time::Duration;

use rand::RngExt;

use super::Destination;
use crate::config::{Switch, TargetMethod};
use crate::control::agenda::{Agenda, Timer};
use crate::control::budget::Claim;
use crate::control::measure::far_clock::Reading;
use crate::control::measure::ledger::{Flight, ProbeId, Purpose, Stage};
use crate::control::measure::one_way::Stamps;
use crate::control::measure::schedule::Schedule;
use crate::control::measure::targets::Probee;
use crate::control::measure::timeout;
use crate::control::path::Rival;
use crate::control::{STALL, Sample};
use crate::units::{LinkId, LinkSet, Millis, Time};

const FOLLOW_UPS: u32 = 8;
/// After this many bursts without a verdict, only a scheduled probe's loss starts another.
const CHAINED_BURSTS: u32 = 3;
/// A reference that still answers on some link is replaced at most this often. Otherwise a very
/// lossy path, on which a scout gets through now and then, would keep resetting every window.
const RETARGET_PAUSE: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub rtt: Duration,
    /// The far host's time of day when the probe arrived.
    pub far_time: Option<Duration>,
    pub stamps: Option<Stamps>,
    /// The probe had already been counted as lost.
    pub late: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Outcome {
    Answered(Answer),
    Lost,
    /// A local failure, which says nothing of the path.
    Void,
}

/// Probes on a suspect path and its best alternative, a tick at a time.
#[derive(Clone, Copy, Debug)]
struct Series {
    suspect: LinkId,
    alternatives: LinkSet,
    sent: u32,
    length: u32,
}

/// The probing that is under way beside the schedule.
#[derive(Debug, Default)]
pub(super) struct Plan {
    burst: Option<Series>,
    follow_up: Option<Series>,
    /// Bursts since the active path last answered.
    bursts: u32,
    /// Burst probes queued or in flight.
    outstanding: u32,
    /// The second opinions among them.
    opinions_due: u32,
    scout_due: Time,
    scout_turn: usize,
    /// Counts this destination's probes.
    serial: u8,
}

impl Destination {
    /// Its weight grows with the square root of its traffic, so that small ones are not starved.
    pub(in crate::control) fn claim(&self) -> Claim {
        let probed = self.paths.iter().filter(|path| path.due.is_some()).count();
        Claim { rate: probed as f64 / self.policy.mean_gap().as_secs_f64(), weight: self.weight() }
    }

    fn weight(&self) -> f64 {
        self.policy.importance * (1.0 + self.rate.0 / 1e6).sqrt()
    }

    pub(in crate::control) fn stretch(&self, agenda: &Agenda) -> f64 {
        agenda.pressure.stretch(self.weight())
    }

    pub(in crate::control) fn start_schedule(&mut self, link: LinkId, now: Time, agenda: &mut Agenda) {
        let stretch = self.stretch(agenda);
        let schedule = &mut self.paths[link.index()].schedule;
        *schedule = Schedule::start(now, &self.policy, stretch, &mut agenda.random);
        let first = schedule.next(&self.policy, stretch, &mut agenda.random);
        self.paths[link.index()].due = Some(first);
        agenda.wake(first, Timer::Schedule(self.id, link));
    }

    pub(in crate::control) fn on_schedule(&mut self, link: LinkId, due: Time, now: Time, agenda: &mut Agenda) {
        if self.paths.get(link.index()).is_none_or(|path| path.due != Some(due)) {
            return;
        }
        if now - due > STALL {
            // The probes that a stall missed are dropped, not sent in a clump.
            return self.start_schedule(link, now, agenda);
        }
        let stretch = self.stretch(agenda);
        let path = &mut self.paths[link.index()];
        let next = path.schedule.next(&self.policy, stretch, &mut agenda.random);
        path.due = Some(next);
        agenda.wake(next, Timer::Schedule(self.id, link));
        if agenda.carrier.contains(link) && !std::mem::replace(&mut path.queued, true) {
            agenda.request(self.id, link, Purpose::Scheduled);
            self.scout(link, now, agenda);
        }
    }

    /// Once a slot, or with every probe while the reference is silent everywhere.
    fn scout(&mut self, probed: LinkId, now: Time, agenda: &mut Agenda) {
        if self.targets.reference.is_none() {
            return;
        }
        let live = self.links.intersection(agenda.carrier);
        let silent: LinkSet = live.iter().filter(|link| self.paths[link.index()].is_dead(&self.policy)).collect();
        let link = if silent.covers(live) {
            probed
        } else if now >= self.plan.scout_due {
            self.plan.scout_due = now + self.policy.slot.mul_f64(self.stretch(agenda));
            self.plan.scout_turn = self.plan.scout_turn.wrapping_add(1);
            let choices: LinkSet = if silent == LinkSet::default() { live } else { silent };
            choices.iter().nth(self.plan.scout_turn % choices.iter().count()).unwrap_or(probed)
        } else {
            return;
        };
        if let Some(probee) = self.targets.stamp_scout().filter(|_| !silent.covers(live)) {
            live.iter().for_each(|link| agenda.request(self.id, link, Purpose::Scout(probee)));
        }
        let rival = self.evidence(link).rival.map(|rival| rival.probee);
        if let Some(probee) = rival.or_else(|| self.targets.next_scout(silent.contains(link))) {
            agenda.request(self.id, link, Purpose::Scout(probee));
        }
    }

    /// Fills in a probe that is about to leave, and gives its timeout and serial number.
    pub(in crate::control) fn launch(
        &mut self,
        link: LinkId,
        purpose: Purpose,
        now: Time,
    ) -> Option<(Flight, Duration, u8)> {
        let probee = match purpose {
            _ if !self.links.contains(link) => None,
            Purpose::Scout(probee) | Purpose::BurstScout(probee) => Some(probee),
            Purpose::Scheduled => {
                self.paths[link.index()].queued = false;
                self.targets.reference.or_else(|| self.targets.next_scout(false))
            }
            Purpose::FollowUp | Purpose::Burst => self.targets.reference,
        };
        let Some(probee) = probee.filter(|probee| self.targets.knows(*probee, None)) else {
            self.close_burst_probe(purpose);
            return None;
        };
        let usual = self.evidence(link).timeout.current(&self.policy);
        let timeout = match purpose {
            Purpose::Scout(_) => usual.max(timeout::INITIAL),
            // A way back that suddenly slows must not pass for a dead path.
            _ if probee.method == TargetMethod::Stamp => usual.max(timeout::INITIAL),
            Purpose::BurstScout(_) => usual.max(self.targets.last_rtt(probee).unwrap_or_default().mul_f64(1.5)),
            _ => usual,
        };
        self.plan.serial = self.plan.serial.wrapping_add(1);
        let flight = Flight {
            destination: self.id,
            link,
            target: self.targets.address(probee),
            probee,
            purpose,
            sent: now,
            expires: now + self.policy.max_timeout,
            stage: Stage::Waiting,
            delivered: false,
        };
        Some((flight, timeout.min(self.policy.max_timeout), self.plan.serial))
    }

    fn close_burst_probe(&mut self, purpose: Purpose) {
        if let Purpose::Burst | Purpose::BurstScout(_) = purpose {
            self.plan.outstanding = self.plan.outstanding.saturating_sub(1);
        }
        if let Purpose::BurstScout(_) = purpose {
            self.plan.opinions_due = self.plan.opinions_due.saturating_sub(1);
        }
    }

    pub(in crate::control) fn digest(
        &mut self,
        id: ProbeId,
        flight: &Flight,
        outcome: Outcome,
        now: Time,
        agenda: &mut Agenda,
    ) {
        if flight.stage == Stage::Waiting {
            self.close_burst_probe(flight.purpose);
        }
        if !self.links.contains(flight.link) || !self.targets.knows(flight.probee, Some(flight.target)) {
            return;
        }
        if let Outcome::Answered(answer) = outcome
            && self.targets.reference.is_none()
        {
            self.targets.record_reply(flight.probee, answer.rtt);
            self.adopt(flight.probee, now);
        }
        if self.targets.reference != Some(flight.probee) {
            self.digest_scout(flight, outcome, agenda.carrier);
            self.consider_stamp(flight, matches!(outcome, Outcome::Answered(_)), now);
        } else {
            self.digest_reference(id, flight, outcome, now, agenda);
        }
        self.consider_rival(flight.link, now);
        if !matches!(outcome, Outcome::Void) {
            self.pursue_suspicion(flight, outcome, now, agenda);
        }
    }

    fn digest_reference(&mut self, id: ProbeId, flight: &Flight, outcome: Outcome, now: Time, agenda: &mut Agenda) {
        let link = flight.link;
        let is_sample = matches!(flight.purpose, Purpose::Scheduled | Purpose::FollowUp);
        let (rtt, forward, amends) = match outcome {
            Outcome::Void => return,
            Outcome::Lost => (Millis::LOST, None, false),
            Outcome::Answered(answer) => {
                self.paths[link.index()].evidence.timeout.observe(answer.rtt, answer.late, &self.policy);
                (answer.rtt.into(), self.forward_delay(flight.sent, answer), answer.late)
            }
        };
        self.record_liveness(link, flight.sent, rtt, is_sample, now);
        if !is_sample {
            return;
        }
        if amends {
            self.paths[link.index()].amend_sample(id, rtt, forward, &self.policy);
            self.judge_one_way();
        } else {
            self.record_sample(link, id, rtt, forward);
        }
        agenda.report_sample(Sample { at: now, destination: self.id, link, probe: id, rtt, amends });
    }

    /// The probe was counted as lost, but had arrived.
    pub(in crate::control) fn retract_loss(&mut self, id: ProbeId, flight: &Flight, now: Time) {
        if self.links.contains(flight.link) && self.targets.reference == Some(flight.probee) {
            self.paths[flight.link.index()].retract_loss(id, now, flight.sent, &self.policy);
            self.judge_one_way();
        }
    }

    /// Takes a sample that no probe of ours produced.
    pub(in crate::control) fn observe(&mut self, link: LinkId, rtt: Millis, now: Time) {
        self.links.set(link, true);
        self.make_room_for(link);
        self.record_liveness(link, now, rtt, true, now);
        self.record_sample(link, ProbeId::default(), rtt, None);
    }

    fn record_liveness(&mut self, link: LinkId, sent: Time, rtt: Millis, is_sample: bool, now: Time) {
        let path = &mut self.paths[link.index()];
        if rtt == Millis::LOST {
            path.evidence.liveness.record_loss(sent, is_sample);
            path.evidence.updated = Some(now);
        } else {
            path.record_reply(now, sent, &self.policy);
            self.heard = now;
        }
    }

    fn record_sample(&mut self, link: LinkId, id: ProbeId, rtt: Millis, forward: Option<Millis>) {
        self.paths[link.index()].add_sample(id, rtt, forward, &self.policy);
        self.judge_one_way();
        let quality = self.evidence(link).quality;
        // The sums take differences between links, in which the clocks' offset cancels.
        let rtt = forward.filter(|_| quality.is_some_and(|quality| quality.one_way.is_some())).unwrap_or(rtt);
        match (self.policy.switch, quality) {
            (Switch::Sociable, Some(quality)) => {
                self.memories[link.index()].unrest.observe(quality.judged().rtt, &self.policy)
            }
            (Switch::Cumulative, _) if self.active == Some(link) => {
                self.memories.iter_mut().for_each(|memory| memory.tally.add_active(rtt));
            }
            (Switch::Cumulative, _) => self.memories[link.index()].tally.add_own(rtt),
            _ => {}
        }
    }

    fn forward_delay(&mut self, sent: Time, answer: Answer) -> Option<Millis> {
        if let Some(stamps) = answer.stamps {
            return Some(self.one_way_delay(stamps, answer.rtt));
        }
        match self.far_clock.read(sent, answer.rtt, answer.far_time?) {
            Reading::Trusted(delay) => return Some(delay),
            Reading::Unproven => {}
            Reading::Implausible => self.forget_forward_delays(),
        }
        None
    }

    fn digest_scout(&mut self, flight: &Flight, outcome: Outcome, carrier: LinkSet) {
        let evidence = &mut self.paths[flight.link.index()].evidence;
        let is_rival = evidence.rival.is_none_or(|rival| rival.probee == flight.probee);
        if let Outcome::Answered(answer) = outcome {
            self.targets.record_reply(flight.probee, answer.rtt);
            if is_rival && evidence.liveness.streak() > 0 {
                let confirmed = evidence.rival.map(|rival| rival.confirmed.unwrap_or(flight.sent));
                evidence.rival = Some(Rival { probee: flight.probee, confirmed });
            }
            return;
        }
        if is_rival {
            evidence.rival = None;
        }
        // While some link is silent the scouts go there, and it alone must exhaust a method.
        let tried = self.links.iter().filter(|link| carrier.contains(*link));
        let tried =
            if self.paths[flight.link.index()].is_dead(&self.policy) { LinkSet::default() } else { tried.collect() };
        self.targets.record_miss(flight.probee, flight.link, tried);
    }

    /// What would replace the reference, should that keep failing on `link`.
    fn successor(&self, link: LinkId, now: Time) -> Option<Rival> {
        let paused = || {
            self.retargeted.is_some_and(|at| now < at + RETARGET_PAUSE)
                && self.paths.iter().any(|path| path.evidence.liveness.is_answering())
        };
        self.evidence(link).rival.filter(|rival| rival.confirmed.is_some() && !paused())
    }

    /// Whether the silence on `link` may yet prove to be the target's, or the method's.
    pub(super) fn awaits_second_opinion(&self, link: LinkId, now: Time) -> bool {
        self.plan.opinions_due > 0 || self.successor(link, now).is_some()
    }

    /// One dead host, or one filtered method, is not a dead path.
    fn consider_rival(&mut self, link: LinkId, now: Time) {
        let liveness = &self.evidence(link).liveness;
        let proven =
            |rival: &Rival| liveness.is_dead(&self.policy) && rival.confirmed.is_some_and(|at| liveness.lost_since(at));
        if let Some(rival) = self.successor(link, now).filter(proven) {
            self.retargeted = Some(now);
            self.adopt(rival.probee, now);
        }
    }

    pub(super) fn adopt(&mut self, probee: Probee, now: Time) {
        self.targets.reference = Some(probee);
        self.heard = now;
        self.forget_paths();
    }

    /// A first loss on the active path starts a burst. So does any later sign that the path is
    /// still silent while another one answers.
    fn pursue_suspicion(&mut self, flight: &Flight, outcome: Outcome, now: Time, agenda: &mut Agenda) {
        let Some(active) = self.wanted().filter(|_| self.policy.fast_failover) else { return };
        // With every path flaky the target may be limiting its rate, and more probes would only feed that.
        let mut others = self.links.iter().filter(|link| *link != active && agenda.carrier.contains(*link)).peekable();
        if others.peek().is_some() && others.all(|link| self.evidence(link).liveness.is_flaky()) {
            return;
        }
        let streak = self.evidence(active).liveness.streak();
        let own_loss =
            flight.link == active && matches!(outcome, Outcome::Lost) && self.targets.reference == Some(flight.probee);
        let scheduled_loss = own_loss && flight.purpose == Purpose::Scheduled;
        if scheduled_loss && streak <= 1 && self.plan.follow_up.is_none() {
            let alternatives = self.refuges(active, now, agenda);
            if alternatives != LinkSet::default() {
                self.plan.follow_up = Some(Series { suspect: active, alternatives, sent: 0, length: FOLLOW_UPS });
                agenda.wake(now + self.policy.mean_gap() / 4, Timer::FollowUp(self.id));
            }
        }
        if streak == 0 {
            self.plan.bursts = 0;
        }
        if streak == 0 || self.plan.bursts >= CHAINED_BURSTS && !scheduled_loss {
            return;
        }
        let way_out = self.alternatives(active, agenda.carrier).any(|link| self.evidence(link).liveness.is_answering());
        if own_loss && streak == 1 || way_out && !self.can_fail_over(active, agenda.carrier) {
            self.start_burst(now, agenda);
        }
    }

    pub(super) fn is_bursting(&self) -> bool {
        self.plan.burst.is_some() || self.plan.outstanding > 0
    }

    /// Checks the active path against its best alternative, unless that is under way.
    pub(in crate::control) fn start_burst(&mut self, now: Time, agenda: &mut Agenda) {
        let possible = !self.is_bursting() && self.policy.fast_failover && self.targets.reference.is_some();
        let Some(suspect) = self.wanted().filter(|link| possible && agenda.carrier.contains(*link)) else { return };
        let length = self.policy.burst + u32::from(self.evidence(suspect).liveness.streak() == 0);
        let alternatives = self.refuges(suspect, now, agenda);
        self.plan.bursts = self.plan.bursts.saturating_add(1);
        self.plan.burst = Some(Series { suspect, alternatives, sent: 0, length });
        self.on_burst(now, agenda);
    }

    pub(in crate::control) fn on_burst(&mut self, now: Time, agenda: &mut Agenda) {
        let Some(burst) = self.plan.burst.take() else { return };
        let verdict =
            now + self.policy.burst_gap + self.paths[burst.suspect.index()].evidence.timeout.current(&self.policy);
        agenda.bursting_until = agenda.bursting_until.max(verdict);
        let mut request = |link, purpose| {
            self.plan.outstanding += 1;
            agenda.request(self.id, link, purpose);
        };
        burst.alternatives.iter().for_each(|link| request(link, Purpose::Burst));
        // Early in the burst, so that the reference is seen to fail after they were answered.
        for probee in self.targets.second_opinions().filter(|_| burst.sent < 2) {
            self.plan.opinions_due += 1;
            request(burst.suspect, Purpose::BurstScout(probee));
        }
        request(burst.suspect, Purpose::Burst);
        self.plan.burst = burst.advanced();
        if self.plan.burst.is_some() {
            agenda.wake(now + self.policy.burst_gap, Timer::Burst(self.id));
        }
    }

    pub(in crate::control) fn on_follow_up(&mut self, now: Time, agenda: &mut Agenda) {
        let relevant =
            |series: &Series| self.active == Some(series.suspect) && !self.is_down(series.suspect, agenda.carrier);
        let Some(series) = self.plan.follow_up.filter(relevant) else {
            self.plan.follow_up = None;
            return;
        };
        // Taking turns, or a target that limits its rate would always drop the same path's probe.
        let (first, last) =
            if series.sent % 2 == 0 { (Some(series.suspect), None) } else { (None, Some(series.suspect)) };
        for link in first.into_iter().chain(series.alternatives.iter()).chain(last) {
            agenda.request(self.id, link, Purpose::FollowUp);
        }
        self.plan.follow_up = series.advanced();
        if self.plan.follow_up.is_some() {
            let gap = self.policy.mean_gap().mul_f64(self.stretch(agenda) * agenda.random.random_range(0.1..0.4));
            agenda.wake(now + gap, Timer::FollowUp(self.id));
        }
    }
}

impl Series {
    fn advanced(self) -> Option<Self> {
        Some(Self { sent: self.sent + 1, ..self }).filter(|series| series.sent < series.length)
    }
}
