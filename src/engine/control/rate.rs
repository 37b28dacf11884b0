//! A cap on how often something happens (safety rule 9).

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::units::Time;

const SECOND: Duration = Duration::from_secs(1);

/// At most `limit` events in any one second. A token bucket would let its depth through on top.
#[derive(Debug)]
pub struct RateCap {
    limit: usize,
    recent: VecDeque<Time>,
}

impl RateCap {
    pub fn new(per_second: u32) -> Self {
        Self { limit: per_second as usize, recent: VecDeque::new() }
    }

    pub fn set_limit(&mut self, per_second: u32) {
        self.limit = per_second as usize;
    }

    /// The earliest time at which [`Self::take`] succeeds.
    pub fn free_at(&self) -> Time {
        match self.recent.front() {
            Some(oldest) if self.recent.len() >= self.limit => *oldest + SECOND,
            _ => Time::ZERO,
        }
    }

    /// How often [`Self::take`] would succeed now.
    pub fn room(&mut self, now: Time) -> u32 {
        while self.recent.front().is_some_and(|oldest| *oldest + SECOND <= now) {
            self.recent.pop_front();
        }
        self.limit.saturating_sub(self.recent.len()) as u32
    }

    pub fn take(&mut self, now: Time) -> bool {
        let free = self.room(now) > 0;
        if free {
            self.recent.push_back(now);
        }
        free
    }
}
