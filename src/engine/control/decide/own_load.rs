//! Notices when a queue follows the traffic to its new link. The site's own load is then the cause
//! of the delay, and another move would only take the queue along.

use std::time::Duration;

use crate::base::units::{LinkId, Millis, Time};
use crate::config::Policy;

/// The delay that counts as a full buffer. Changes of route often make smaller steps.
const QUEUE: Millis = Millis(100.0);
/// The traffic fills a buffer within seconds. A later rise has some other cause.
const FOLLOWS_WITHIN: Duration = Duration::from_secs(30);

/// The delays of the two paths of the last move.
#[derive(Clone, Copy, Debug)]
pub struct OwnLoadWatch {
    moved_at: Time,
    from: LinkId,
    to: LinkId,
    from_loaded: Millis,
    from_latest: Millis,
    to_idle: Millis,
    to_latest: Millis,
    /// Set once the queue has followed.
    stays_until: Option<Time>,
}

impl OwnLoadWatch {
    /// Each link comes with its path's RTT.
    pub fn new(now: Time, (from, from_rtt): (LinkId, Millis), (to, to_rtt): (LinkId, Millis)) -> Self {
        Self {
            moved_at: now,
            from,
            to,
            from_loaded: from_rtt,
            from_latest: from_rtt,
            to_idle: to_rtt,
            to_latest: to_rtt,
            stays_until: None,
        }
    }

    /// Tells whether this reply is the first to show that the queue has followed.
    pub fn on_reply(&mut self, now: Time, link: LinkId, sent: Time, rtt: Millis, policy: &Policy) -> bool {
        if link == self.to {
            self.to_latest = rtt;
        } else if link == self.from {
            self.from_latest = rtt;
            // A queue that grows fast shows only in the replies that were still under way.
            if sent <= self.moved_at && rtt > self.from_loaded {
                self.from_loaded = rtt;
            }
        }
        let has_drained = self.from_loaded.0 - self.from_latest.0 >= QUEUE.0;
        let has_followed = self.is_watching(now) && has_drained && self.is_queued(self.to_latest);
        if !has_followed || self.stays_until.is_some() {
            return false;
        }
        self.stays_until = Some(now + policy.own_load_time);
        true
    }

    fn is_watching(&self, now: Time) -> bool {
        now - self.moved_at <= FOLLOWS_WITHIN
    }

    fn is_queued(&self, rtt: Millis) -> bool {
        rtt.0 - self.to_idle.0 >= QUEUE.0
    }

    /// The RTT that the new path may yet rise to, if the old one had a queue.
    pub fn feared_rtt(&self, now: Time) -> Option<Duration> {
        (self.is_watching(now) && self.is_queued(self.from_loaded)).then(|| self.from_loaded.duration())
    }

    /// Until when traffic stays, if its own queue is still there. `median` is the active path's.
    pub fn stays_until(&self, now: Time, median: Millis) -> Option<Time> {
        let is_queued = self.is_queued(self.to_latest) || self.is_queued(median);
        self.stays_until.filter(|until| now < *until && is_queued)
    }
}
