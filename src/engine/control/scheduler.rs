//! The timers of all destinations, and the queue of probes that wait to be sent.

use std::collections::VecDeque;

use super::measure::sent_probes::{ProbeId, Purpose};
use super::timers::Timers;
use crate::base::units::{DestinationId, LinkId, Time};

/// Beyond this many waiting probes, target checks are dropped. Scheduled probes and bursts are
/// bounded by themselves: one scheduled probe a path and one burst a destination.
const MAX_BACKLOG: usize = 4_096;
/// Extra probes take only what the cap leaves over. With this many waiting, it leaves nothing.
const MAX_EXTRA_BACKLOG: usize = 256;

/// Timers that are due at the same instant run in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    Timeout(ProbeId),
    Schedule(DestinationId, LinkId),
    Burst(DestinationId),
    ExtraProbe(DestinationId),
}

/// A probe that waits for its place under the cap.
#[derive(Clone, Copy, Debug)]
pub struct QueuedProbe {
    pub destination: DestinationId,
    pub link: LinkId,
    pub purpose: Purpose,
}

#[derive(Debug)]
pub struct Scheduler {
    timers: Timers<Timer>,
    /// The probes of bursts, which go first.
    urgent: VecDeque<QueuedProbe>,
    routine: VecDeque<QueuedProbe>,
    /// These go last.
    extra: VecDeque<QueuedProbe>,
    /// Some burst may reach its verdict until then.
    hurried_until: Time,
}

impl Scheduler {
    pub fn new() -> Self {
        Self {
            timers: Timers::new(),
            urgent: VecDeque::new(),
            routine: VecDeque::new(),
            extra: VecDeque::new(),
            hurried_until: Time::ZERO,
        }
    }

    pub fn set_timer(&mut self, at: Time, timer: Timer) {
        self.timers.push(at, timer);
    }

    pub fn next_timer(&mut self) -> Option<(Time, Timer)> {
        self.timers.peek()
    }

    pub fn drop_next_timer(&mut self) {
        self.timers.pop();
    }

    pub fn queue_probe(&mut self, destination: DestinationId, link: LinkId, purpose: Purpose) {
        let queue = match purpose {
            Purpose::Burst | Purpose::BurstTargetCheck(_) => &mut self.urgent,
            Purpose::LossTest { .. } | Purpose::BlipCheck => &mut self.extra,
            Purpose::TargetCheck(_) if self.routine.len() >= MAX_BACKLOG => return,
            _ => &mut self.routine,
        };
        queue.push_back(QueuedProbe { destination, link, purpose });
    }

    pub fn has_room_for_extra_probes(&self) -> bool {
        self.extra.len() < MAX_EXTRA_BACKLOG
    }

    pub fn has_queued_probes(&self) -> bool {
        !self.urgent.is_empty() || !self.routine.is_empty() || !self.extra.is_empty()
    }

    pub fn next_queued_probe(&mut self) -> Option<QueuedProbe> {
        self.urgent.pop_front().or_else(|| self.routine.pop_front()).or_else(|| self.extra.pop_front())
    }

    pub fn hurry_until(&mut self, until: Time) {
        self.hurried_until = self.hurried_until.max(until);
    }

    pub fn is_hurried(&self, now: Time) -> bool {
        now <= self.hurried_until
    }
}
