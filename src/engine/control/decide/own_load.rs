//! Notices when a queue follows the traffic to its new link. The site's own load is then the cause
//! of the delay, and another move would only take the queue along.
//!
//! When several destinations have moved together, any of them may be the cause, or their sum. Each
//! then stays for a random time. So they leave one by one, until the queue is gone or has followed one alone.

use std::time::Duration;

use rand::RngExt;

use crate::base::units::{DestinationId, LinkId, LinkSet, Millis, Time};
use crate::engine::control::shared::Context;

/// The delay that counts as a full buffer. Changes of route often make smaller steps.
const QUEUE: Millis = Millis(100.0);
/// The traffic fills a buffer within seconds. A later rise has some other cause.
const FOLLOWS_WITHIN: Duration = Duration::from_secs(30);
/// A destination that came to the link this shortly before may be the one that fills it.
const TOGETHER: Duration = Duration::from_secs(10);
/// One among several does not stay the first time, as the random hold parts most of them. After that it
/// stays for up to 1, 3, 7 and so on times this, which is about one hold.
const SHARED_STAY: Duration = Duration::from_secs(30);
/// Enough to pass any `own-load-time`.
const MAX_DOUBLINGS: u32 = 12;

/// The last two destinations that moved to one link, newest first.
#[derive(Clone, Copy, Debug, Default)]
pub struct Arrivals([Option<(DestinationId, Time)>; 2]);

impl Arrivals {
    pub fn record(&mut self, id: DestinationId, now: Time) {
        if self.0[0].is_some_and(|(newest, _)| newest != id) {
            self.0[1] = self.0[0];
        }
        self.0[0] = Some((id, now));
    }

    fn has_other_near(&self, id: DestinationId, moved_at: Time) -> bool {
        self.0.iter().flatten().any(|(other, at)| *other != id && *at + TOGETHER >= moved_at)
    }
}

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
    /// The links that it has left, over those moves in a row that the queue has followed.
    left: LinkSet,
    /// How many moves in a row the queue has followed.
    times_followed: u32,
    /// Set once the queue has followed this move.
    stays_until: Option<Time>,
}

impl OwnLoadWatch {
    /// Each link comes with its path's RTT. `before` is the watch of the move before.
    pub fn new(
        now: Time,
        (from, from_rtt): (LinkId, Millis),
        (to, to_rtt): (LinkId, Millis),
        before: Option<&Self>,
    ) -> Self {
        let was_followed = before.filter(|before| before.stays_until.is_some());
        let mut left = was_followed.map(|before| before.left).unwrap_or_default();
        left.set(from, true);
        Self {
            moved_at: now,
            from,
            to,
            from_loaded: from_rtt,
            from_latest: from_rtt,
            to_idle: to_rtt,
            to_latest: to_rtt,
            left,
            times_followed: was_followed.map_or(0, |before| before.times_followed),
            stays_until: None,
        }
    }

    /// Tells whether this reply is the first to show that this destination's own traffic fills the queue.
    pub fn on_reply(&mut self, link: LinkId, sent: Time, rtt: Millis, cx: &mut Context<'_>) -> bool {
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
        let has_followed = self.is_watching(cx.now) && has_drained && self.is_queued(self.to_latest);
        if !has_followed || self.stays_until.is_some() {
            return false;
        }
        let is_alone = !cx.links.arrivals[self.to.index()].has_other_near(cx.destination, self.moved_at);
        let stay = if is_alone { cx.policy.own_load_time } else { self.shared_stay(cx) };
        self.stays_until = Some(cx.now + stay);
        self.times_followed = self.times_followed.saturating_add(1);
        is_alone
    }

    fn shared_stay(&self, cx: &mut Context<'_>) -> Duration {
        let longest = SHARED_STAY * ((1 << self.times_followed.min(MAX_DOUBLINGS)) - 1);
        longest.min(cx.policy.own_load_time).mul_f64(cx.random.random())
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

    /// Until when traffic keeps off `link`, if its own queue is still there. `median` is the active
    /// path's. A link that it has not tried may well have room.
    pub fn avoids_until(&self, link: LinkId, now: Time, median: Millis) -> Option<Time> {
        let is_queued = self.is_queued(self.to_latest) || self.is_queued(median);
        self.stays_until.filter(|until| now < *until && is_queued && self.left.contains(link))
    }
}
