//! Matches replies and timeouts to the probes that were sent, and tells loss from this host's own faults.

use std::time::Duration;

use super::measure::one_way::Stamps;
use super::measure::sent_probes::{ProbeId, ProbeState, SentProbe, SentProbes};
use super::messages::{Counters, Reply, ReplyKind};
use super::scheduler::{Scheduler, Timer};
use crate::base::units::{LinkId, Time};
use crate::config::TargetMethod;

/// A timer served later than this shows that the driver stalled.
pub const STALL: Duration = Duration::from_millis(250);
/// How long timeouts wait after the driver last reported a change on this host that it has yet to examine.
const LOCAL_CHANGE_WAIT: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub rtt: Duration,
    /// The far host's time of day when the probe arrived.
    pub far_time: Option<Duration>,
    pub stamps: Option<Stamps>,
    /// The probe had already been counted as lost.
    pub late: bool,
    pub returned_by: Option<LinkId>,
}

#[derive(Clone, Copy, Debug)]
pub enum Outcome {
    Answered(Answer),
    Lost,
    /// A local failure, which says nothing of the path.
    Void,
}

/// What a destination must hear of one of its probes.
#[derive(Clone, Copy, Debug)]
pub enum ProbeEvent {
    /// `probe` is in the state that it had before this outcome.
    Finished { id: ProbeId, probe: SentProbe, outcome: Outcome },
    /// A probe that has timed out did arrive, though it yields no RTT.
    LossRetracted { id: ProbeId, probe: SentProbe },
}

#[derive(Debug, Default)]
pub struct ProbeTracker {
    sent: SentProbes,
    counters: Counters,
    /// When this host last dropped replies.
    overflowed_at: Time,
    /// No probe is called lost before then.
    timeouts_wait_until: Time,
}

impl ProbeTracker {
    #[cfg(test)]
    pub fn starting_at(first: ProbeId) -> Self {
        Self { sent: SentProbes::starting_at(first), ..Self::default() }
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    pub fn count_delayed(&mut self) {
        self.counters.delayed += 1;
    }

    pub fn is_waiting_for(&self, id: ProbeId) -> bool {
        self.sent.get(id).is_some_and(|probe| probe.state == ProbeState::Waiting)
    }

    pub fn on_sent(&mut self, probe: SentProbe) -> ProbeId {
        self.counters.sent += 1;
        self.sent.add(probe)
    }

    pub fn on_send_error(&mut self, id: ProbeId) -> Option<ProbeEvent> {
        self.finish(id, Outcome::Void, ProbeState::Settled)
    }

    pub fn on_receive_overflow(&mut self, now: Time) {
        self.overflowed_at = now;
    }

    pub fn on_local_change(&mut self, now: Time) {
        self.timeouts_wait_until = now + LOCAL_CHANGE_WAIT;
    }

    pub fn on_reply(&mut self, arrived: Time, reply: Reply) -> Option<ProbeEvent> {
        let genuine = self.sent.get_mut(reply.id).filter(|probe| {
            let is_open = probe.state != ProbeState::Settled && arrived <= probe.expires;
            is_open && probe.address == reply.target && probe.target.method == reply.method
        });
        let Some(probe) = genuine else {
            self.counters.ignored += 1;
            return None;
        };
        let late = probe.state == ProbeState::TimedOut;
        let answer =
            Answer { rtt: arrived - probe.sent, far_time: None, stamps: None, late, returned_by: reply.returned_by };
        let outcome = match reply.kind {
            ReplyKind::Answer { far_time } => Outcome::Answered(Answer { far_time, ..answer }),
            ReplyKind::Reflected(stamps) => Outcome::Answered(Answer { stamps: Some(stamps), ..answer }),
            ReplyKind::Untimed if late => return self.retract_loss(reply.id),
            ReplyKind::Undeliverable | ReplyKind::TooBig if late => {
                probe.state = ProbeState::Settled;
                return None;
            }
            ReplyKind::Undeliverable => Outcome::Lost,
            ReplyKind::TooBig | ReplyKind::Untimed => Outcome::Void,
        };
        self.finish(reply.id, outcome, ProbeState::Settled)
    }

    pub fn on_receipt(&mut self, id: ProbeId) -> Option<ProbeEvent> {
        let probe = self.sent.get_mut(id).filter(|probe| probe.target.method == TargetMethod::Stamp)?;
        probe.delivered = true;
        if probe.state == ProbeState::TimedOut { self.retract_loss(id) } else { None }
    }

    /// The timeout that was `due` has come. It is set again if it is too early to call the probe lost.
    pub fn on_timeout(&mut self, now: Time, due: Time, id: ProbeId, scheduler: &mut Scheduler) -> Option<ProbeEvent> {
        let probe = *self.sent.get(id)?;
        if now - due > STALL || probe.sent < self.overflowed_at {
            return self.finish(id, Outcome::Void, ProbeState::Settled);
        }
        let wait_until = if probe.delivered { probe.expires } else { probe.expires.min(self.timeouts_wait_until) };
        if now < wait_until {
            scheduler.set_timer(wait_until, Timer::Timeout(id));
            None
        } else if probe.delivered {
            self.finish(id, Outcome::Void, ProbeState::Settled)
        } else {
            self.finish(id, Outcome::Lost, ProbeState::TimedOut)
        }
    }

    fn retract_loss(&mut self, id: ProbeId) -> Option<ProbeEvent> {
        let probe = self.sent.get_mut(id)?;
        probe.state = ProbeState::Settled;
        self.counters.lost -= 1;
        self.counters.void += 1;
        Some(ProbeEvent::LossRetracted { id, probe: *probe })
    }

    fn finish(&mut self, id: ProbeId, outcome: Outcome, state: ProbeState) -> Option<ProbeEvent> {
        let probe = self.sent.get_mut(id)?;
        let event = ProbeEvent::Finished { id, probe: *probe, outcome };
        probe.state = state;
        match outcome {
            Outcome::Answered(answer) => {
                self.counters.answered += 1;
                if answer.late {
                    self.counters.late += 1;
                    self.counters.lost -= 1;
                }
            }
            Outcome::Lost => self.counters.lost += 1,
            Outcome::Void => self.counters.void += 1,
        }
        Some(event)
    }
}
