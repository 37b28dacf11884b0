//! Whether one path's flows are moving or stalled right now, told from a small sample of them
//! (Holterbach et al., "Blink", NSDI 2019).

use std::time::Duration;

use super::hosts::HostKey;
use super::observation::FlowId;
use crate::base::units::Time;

/// The sample. A flow keeps its place for as long as it is active, stalled or not.
const MAX_FLOWS: usize = 16;
/// So that one host cannot hide the others' trouble, and yet is enough to show a black hole.
const MAX_FLOWS_PER_HOST: usize = 4;
/// A flow is active for this long after its last report: longer than TCP's first few timeouts.
pub const ACTIVE_FOR: Duration = Duration::from_secs(3);
/// One or two flows stall for reasons of their own.
const SEVERAL: usize = 3;
/// One in so many of the active flows must have stalled. Flows that have just ended still count as active.
const STALLED_PART: usize = 4;

#[derive(Clone, Copy, Debug)]
struct Flow {
    id: FlowId,
    host: HostKey,
    seen_at: Time,
    is_stalled: bool,
}

#[derive(Debug, Default)]
pub struct Flows(Vec<Flow>);

impl Flows {
    /// The flow has just made progress, or has just stalled.
    pub fn add(&mut self, now: Time, id: FlowId, host: HostKey, is_stalled: bool) {
        self.0.retain(|flow| now - flow.seen_at <= ACTIVE_FOR && flow.id != id);
        let of_host = self.0.iter().filter(|flow| flow.host == host).count();
        if self.0.len() < MAX_FLOWS && of_host < MAX_FLOWS_PER_HOST {
            self.0.push(Flow { id, host, seen_at: now, is_stalled });
        }
    }

    fn count(&self, now: Time, is_stalled: bool) -> usize {
        self.0.iter().filter(|flow| now - flow.seen_at <= ACTIVE_FOR && flow.is_stalled == is_stalled).count()
    }

    pub fn are_troubled(&self, now: Time) -> bool {
        let stalled = self.count(now, true);
        stalled >= SEVERAL && stalled * STALLED_PART >= stalled + self.count(now, false)
    }

    /// Whether enough flows are moving for a black hole to show in them.
    pub fn are_busy(&self, now: Time) -> bool {
        self.count(now, false) >= SEVERAL && !self.are_troubled(now)
    }
}
