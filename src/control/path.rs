//! All that is known of one destination by one link.

use std::time::Duration;

use super::measure::ledger::ProbeId;
use super::measure::liveness::Liveness;
use super::measure::lpema::LpEma;
use super::measure::schedule::Schedule;
use super::measure::targets::Probee;
use super::measure::timeout::Timeout;
use super::measure::window::{Quality, Window};
use crate::config::{Policy, Tracking};
use crate::input::values::keywords;
use crate::units::{Millis, Time};

keywords! {
    pub enum PathState {
        Up = "up",
        Down = "down",
        Unknown = "unknown",
    }
}

/// Another target or method that answers on a path where the reference does not.
#[derive(Clone, Copy, Debug)]
pub struct Rival {
    pub probee: Probee,
    /// When the second of its answered probes was sent. Later ones must not move this, or the
    /// reference's losses, which take a timeout to show, might never catch up.
    pub confirmed: Option<Time>,
}

/// What probes of the reference have shown. It is dropped whole when it no longer applies.
#[derive(Debug, Default)]
pub struct Evidence {
    pub timeout: Timeout,
    pub liveness: Liveness,
    pub window: Window,
    /// With the RTT as the policy tracks it.
    pub quality: Option<Quality>,
    pub rival: Option<Rival>,
    /// When a probe was last answered or lost, or else when the evidence was found empty.
    pub updated: Option<Time>,
    tracker: LpEma,
    /// In milliseconds, over about four windows.
    usual_scatter: Option<f64>,
}

#[derive(Debug, Default)]
pub struct Path {
    pub schedule: Schedule,
    /// When its next probe is due. A timer for any other time is left over from before a change.
    pub due: Option<Time>,
    /// A scheduled probe is waiting for the probe cap.
    pub queued: bool,
    pub evidence: Evidence,
    /// Until then only a failover brings traffic here.
    pub trusted_from: Time,
    /// Its route went while other links kept theirs.
    pub withdrawn: bool,
    outages: u32,
}

impl Path {
    pub fn is_dead(&self, policy: &Policy) -> bool {
        self.evidence.liveness.is_dead(policy)
    }

    pub fn add_sample(&mut self, probe: ProbeId, rtt: Millis, forward: Option<Millis>, policy: &Policy) {
        self.evidence.window.push(probe, rtt, forward, policy);
        self.refresh(policy);
    }

    pub fn amend_sample(&mut self, probe: ProbeId, rtt: Millis, forward: Option<Millis>, policy: &Policy) {
        self.evidence.window.amend(probe, rtt, forward);
        self.refresh(policy);
    }

    pub fn retract_loss(&mut self, probe: ProbeId, now: Time, sent: Time, policy: &Policy) {
        self.record_reply(now, sent, policy);
        self.evidence.window.retract(probe);
        self.refresh(policy);
    }

    fn refresh(&mut self, policy: &Policy) {
        let evidence = &mut self.evidence;
        evidence.quality = evidence.window.quality(policy).map(|mut quality| {
            if let (Some(median), Tracking::LpEma) = (quality.rtt.finite(), policy.tracking) {
                quality.rtt = Millis(evidence.tracker.update(median, policy.lpema_alpha));
            }
            // One window can look calm by luck, and that is just when a false gain would pass.
            let usual = evidence.usual_scatter.get_or_insert(quality.scatter.0);
            *usual += (quality.scatter.0 - *usual) / (4 * policy.window) as f64;
            Quality { scatter: Millis(quality.scatter.0.max(*usual)), ..quality }
        });
    }

    pub fn record_reply(&mut self, now: Time, sent: Time, policy: &Policy) {
        if self.is_dead(policy) {
            self.recover(now, policy);
        }
        self.evidence.liveness.record_reply(sent);
        self.evidence.rival = None;
        self.evidence.updated = Some(now);
    }

    /// An outage has ended. The path starts a fresh window and must stay up for the recovery time,
    /// which doubles, up to 16 times, with each outage that follows soon after another.
    pub fn recover(&mut self, now: Time, policy: &Policy) {
        let relapse = now < self.trusted_from + policy.recovery_time * 10;
        self.outages = if relapse { (self.outages + 1).min(5) } else { 1 };
        let probation: Duration = policy.recovery_time * (1 << (self.outages - 1));
        self.trusted_from = now + probation;
        self.evidence.window = Window::default();
        self.evidence.tracker = LpEma::default();
        self.evidence.quality = None;
    }
}
