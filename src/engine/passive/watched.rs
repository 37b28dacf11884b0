//! One destination's traffic on each link, and what follows from it without a trial.

use std::time::Duration;

use super::flows::{ACTIVE_FOR, Flows};
use super::hosts::{FEWEST_HOSTS, HostKey, Hosts, Summary};
use super::inquiry::Inquiry;
use super::observation::Observation;
use crate::base::units::{LinkId, LinkSet, Time};
use crate::config::Policy;

/// Between two alarms. It doubles while they keep coming, as at a prefix whose hosts often stall.
const FIRST_ALARM_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_ALARM_PAUSE: Duration = Duration::from_secs(32);
/// After trouble, probes keep their full rate for this long: about one window of samples.
const UNEASY_FOR: Duration = Duration::from_secs(16);
/// A destination without traffic for this long is no longer watched.
const IDLE_AFTER: Duration = Duration::from_secs(600);
/// Stalls must go on for longer than a blip before they show that a path is dead.
const DEAD_AFTER: Duration = Duration::from_secs(2);
/// They show that for this long after the last. TCP's timeouts soon grow beyond it.
const STALL_MEMORY: Duration = Duration::from_secs(10);

/// Of open connections, with no long gap between them.
#[derive(Debug)]
struct Stalls {
    first: Time,
    last: Time,
    /// The first few. A host that has gone away stalls its flows on whichever link.
    hosts: Vec<HostKey>,
}

impl Stalls {
    fn add(&mut self, now: Time, host: HostKey) {
        self.last = now;
        if self.hosts.len() < FEWEST_HOSTS && !self.hosts.contains(&host) {
            self.hosts.push(host);
        }
    }

    fn show_dead_path(&self, now: Time) -> bool {
        self.hosts.len() == FEWEST_HOSTS && self.last - self.first >= DEAD_AFTER && now - self.last <= STALL_MEMORY
    }
}

#[derive(Debug)]
struct Path {
    link: LinkId,
    hosts: Hosts,
    flows: Flows,
    /// When any far host last answered.
    answered_at: Option<Time>,
    /// Those since then.
    stalls: Option<Stalls>,
    /// When the site last repeated a SYN to a host that has never answered.
    ignored_at: Option<Time>,
}

#[derive(Debug)]
pub struct Watched {
    paths: Vec<Path>,
    pub since: Time,
    seen_at: Time,
    pub(super) review_at: Time,
    /// When its figures were last recorded.
    pub recorded_at: Time,
    uneasy_until: Time,
    next_alarm: Time,
    alarm_pause: Duration,
    pub inquiry: Inquiry,
}

impl Watched {
    pub(super) fn new(now: Time, review_at: Time) -> Self {
        Self {
            paths: Vec::new(),
            since: now,
            seen_at: now,
            review_at,
            recorded_at: now,
            uneasy_until: now,
            next_alarm: now,
            alarm_pause: Duration::ZERO,
            inquiry: Inquiry::default(),
        }
    }

    fn path(&self, link: LinkId) -> Option<&Path> {
        self.paths.iter().find(|path| path.link == link)
    }

    fn path_mut(&mut self, link: LinkId) -> &mut Path {
        let place = self.paths.iter().position(|path| path.link == link).unwrap_or_else(|| {
            let (hosts, flows) = Default::default();
            self.paths.reserve_exact(1);
            self.paths.push(Path { link, hosts, flows, answered_at: None, stalls: None, ignored_at: None });
            self.paths.len() - 1
        });
        &mut self.paths[place]
    }

    /// Tells whether it is of a flow that has stalled.
    pub fn add(&mut self, now: Time, observation: &Observation) -> bool {
        self.seen_at = now;
        let seen = observation.seen;
        let host = HostKey::of(observation.host);
        let has_answered = seen.answered || seen.progressed;
        let is_known = has_answered || self.paths.iter().any(|path| path.hosts.contains(host));
        let is_ignored = seen.repeated_attempts > 0 && !seen.answered;
        let is_stalled = seen.stall.is_some() || is_ignored && is_known;

        let path = self.path_mut(observation.link);
        if is_known {
            path.hosts.add(now, host, observation);
        } else if is_ignored {
            path.ignored_at = Some(now);
        }
        if has_answered {
            path.answered_at = Some(now);
            path.stalls = None;
        }
        if seen.stall.is_some() {
            path.stalls.take_if(|stalls| now - stalls.last > STALL_MEMORY);
            path.stalls.get_or_insert(Stalls { first: now, last: now, hosts: Vec::new() }).add(now, host);
        }
        if has_answered || is_stalled {
            path.flows.add(now, observation.flow, host, is_stalled);
        }
        is_stalled
    }

    pub fn are_flows_troubled(&self, now: Time, link: LinkId) -> bool {
        self.path(link).is_some_and(|path| path.flows.are_troubled(now))
    }

    /// Several flows are in trouble on the path in use. Tells whether the failure detector should start.
    pub fn raise_alarm(&mut self, now: Time) -> bool {
        self.uneasy_until = now + UNEASY_FOR;
        if now < self.next_alarm {
            return false;
        }
        let is_repeated = now - self.next_alarm < self.alarm_pause;
        self.alarm_pause = if is_repeated { LONGEST_ALARM_PAUSE.min(self.alarm_pause * 2) } else { FIRST_ALARM_PAUSE };
        self.next_alarm = now + self.alarm_pause;
        true
    }

    /// Forgets idle hosts, and notes any trouble on the path in use. Tells whether that has just begun to lose.
    pub fn review(&mut self, now: Time, in_use: Option<LinkId>, policy: &Policy) -> bool {
        for path in &mut self.paths {
            path.hosts.forget_idle(now);
        }
        let summary = in_use.and_then(|link| self.summary(now, link, policy));
        let was_at_ease = now >= self.uneasy_until;
        if summary.is_some_and(|summary| summary.is_lossy || summary.has_slowed) {
            self.uneasy_until = now + UNEASY_FOR;
        }
        was_at_ease && summary.is_some_and(|summary| summary.is_lossy)
    }

    pub fn is_idle(&self, now: Time) -> bool {
        now - self.seen_at > IDLE_AFTER
    }

    pub fn summary(&self, now: Time, link: LinkId, policy: &Policy) -> Option<Summary> {
        self.path(link)?.hosts.summary(now, policy)
    }

    pub fn is_busy_and_healthy(&self, now: Time, link: LinkId) -> bool {
        now >= self.uneasy_until && self.path(link).is_some_and(|path| path.flows.are_busy(now))
    }

    pub fn has_answered_within(&self, now: Time, link: LinkId, span: Duration) -> bool {
        self.path(link).and_then(|path| path.answered_at).is_some_and(|at| now - at <= span)
    }

    /// Whether connections are being tried, and no host has answered one. A scan looks the same.
    pub fn is_ignored(&self, now: Time, link: LinkId) -> bool {
        let is_tried = self.path(link).and_then(|path| path.ignored_at).is_some_and(|at| now - at <= ACTIVE_FOR);
        is_tried && !self.has_answered_within(now, link, STALL_MEMORY)
    }

    /// The link by which a host answered last.
    pub fn latest_link(&self) -> Option<LinkId> {
        self.paths
            .iter()
            .filter(|path| path.answered_at.is_some())
            .max_by_key(|path| path.answered_at)
            .map(|path| path.link)
    }

    /// The links on which flows keep stalling and none moves, while those on `in_use` do.
    pub fn dead_links(&self, now: Time, in_use: LinkId) -> LinkSet {
        if !self.has_answered_within(now, in_use, ACTIVE_FOR) {
            return LinkSet::default();
        }
        let is_dead = |path: &&Path| path.stalls.as_ref().is_some_and(|stalls| stalls.show_dead_path(now));
        self.paths.iter().filter(is_dead).map(|path| path.link).filter(|link| *link != in_use).collect()
    }
}
