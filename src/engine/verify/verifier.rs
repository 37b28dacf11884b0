//! The state of all the checks, with their timers and their share of the probe cap.

use std::collections::BTreeMap;
use std::time::Duration;

use super::failure::Failure;
use super::forwarding::ForwardingWatch;
use super::full_size::{FullSize, SizePlan, SizeVerdict};
use super::hold_down::HoldDowns;
use super::reachability::{CheckProbe, Reachability, Subject, Verdict};
use crate::base::units::{DestinationId, LinkId, Time};
use crate::engine::control::rate::RateCap;
use crate::engine::control::{ProbeId, Reply};

/// Checks take at most one part in this many of the probe cap, so that the checks of one mass
/// failover leave room to detect the next.
const CAP_SHARE: u32 = 4;
/// Probes a second. One round with every source silent needs about this many.
const MIN_RATE: u32 = 40;
/// How often holds are looked at. It bounds how long one outlasts the path that it fell back on.
const HOLD_REVIEW: Duration = Duration::from_millis(250);
/// A source that has never been answered is tried this long after the start, and then after as
/// long again as the daemon has run, up to the limit.
const FIRST_SOURCE_TRIAL: Duration = Duration::from_millis(500);
const LONGEST_SOURCE_TRIAL_GAP: Duration = Duration::from_secs(300);

/// The checks' share of the cap, and the numbers of their probes.
#[derive(Debug)]
struct Allowance {
    cap: RateCap,
    last_number: u32,
}

impl Allowance {
    /// `reserve` takes the probe's place under the cap on all probes.
    fn take(&mut self, now: Time, reserve: impl FnOnce() -> bool) -> Option<ProbeId> {
        if !self.cap.take(now) || !reserve() {
            return None;
        }
        self.last_number = self.last_number.wrapping_add(1);
        Some(ProbeId::new(self.last_number))
    }
}

#[derive(Debug)]
pub struct Verifier {
    pub forwarding: ForwardingWatch,
    pub reachability: Reachability,
    pub full_size: FullSize,
    pub holds: HoldDowns,
    allowance: Allowance,
    next_hold_review: Time,
    next_source_trial: Time,
    source_trials: usize,
    /// By cause.
    undone: BTreeMap<&'static str, u64>,
}

impl Verifier {
    pub fn new(now: Time) -> Self {
        Self {
            forwarding: ForwardingWatch::default(),
            reachability: Reachability::default(),
            full_size: FullSize::default(),
            holds: HoldDowns::default(),
            allowance: Allowance { cap: RateCap::new(MIN_RATE), last_number: 0 },
            next_hold_review: now,
            next_source_trial: now,
            source_trials: 0,
            undone: BTreeMap::new(),
        }
    }

    pub fn set_max_probe_rate(&mut self, max_rate: u32) {
        self.allowance.cap.set_limit(max_rate.div_ceil(CAP_SHARE).max(MIN_RATE));
    }

    /// A destination or a class is now steered to another link, or no longer at all.
    pub fn on_move(&mut self, now: Time, id: DestinationId, is_steered: bool) {
        self.forwarding.on_change(now, id);
        self.reachability.on_move(now, id, is_steered);
    }

    pub fn forget(&mut self, id: DestinationId) {
        self.forwarding.remove(id);
        self.reachability.forget(id);
        self.full_size.forget(id);
        self.holds.forget(id);
    }

    /// Gives the length of the hold.
    pub fn hold_down(
        &mut self,
        now: Time,
        path: (DestinationId, LinkId),
        failure: Failure,
        had_fallback: bool,
    ) -> Duration {
        *self.undone.entry(failure.code()).or_default() += 1;
        self.holds.start(now, path, failure, had_fallback).length
    }

    /// How many moves were undone for each cause.
    pub fn undone(&self) -> [(&'static str, u64); Failure::CODES.len()] {
        Failure::CODES.map(|code| (code, self.undone.get(code).copied().unwrap_or(0)))
    }

    pub fn deadline(&self) -> Option<Time> {
        let review = (!self.holds.is_empty()).then_some(self.next_hold_review);
        let reachability = self.reachability.deadline(self.allowance.cap.free_at());
        [reachability, self.full_size.deadline(), self.forwarding.deadline(), review].into_iter().flatten().min()
    }

    pub fn take_hold_review(&mut self, now: Time) -> bool {
        let is_due = now >= self.next_hold_review;
        if is_due {
            self.next_hold_review = now + HOLD_REVIEW;
        }
        is_due
    }

    /// If it is time to try the sources that were never answered, how often that has been so.
    pub fn take_source_trial(&mut self, now: Time) -> Option<usize> {
        if now < self.next_source_trial {
            return None;
        }
        self.next_source_trial = now + now.elapsed().clamp(FIRST_SOURCE_TRIAL, LONGEST_SOURCE_TRIAL_GAP);
        self.source_trials = self.source_trials.wrapping_add(1);
        Some(self.source_trials)
    }

    pub fn next_due_check(&self, now: Time) -> Option<DestinationId> {
        self.reachability.next_due(now, self.allowance.cap.free_at() <= now)
    }

    /// `reserve` takes a probe's place under the cap on all probes.
    pub fn step_check(
        &mut self,
        now: Time,
        id: DestinationId,
        subject: Option<Subject>,
        mut reserve: impl FnMut() -> bool,
    ) -> Option<Verdict> {
        self.reachability.step(now, id, subject, || self.allowance.take(now, &mut reserve))
    }

    pub fn step_size_check(
        &mut self,
        now: Time,
        id: DestinationId,
        plan: Option<SizePlan>,
        mut reserve: impl FnMut() -> bool,
    ) -> Option<SizeVerdict> {
        self.full_size.step(now, id, plan, || self.allowance.take(now, &mut reserve))
    }

    pub fn next_probe(&mut self) -> Option<CheckProbe> {
        self.reachability.next_probe().or_else(|| self.full_size.next_probe())
    }

    pub fn on_reply(&mut self, now: Time, reply: Reply) {
        self.reachability.on_reply(now, reply);
        self.full_size.on_reply(now, reply);
    }
}
