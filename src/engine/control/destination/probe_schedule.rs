//! When each of a destination's paths gets its regular probes.

use crate::base::units::{LinkId, LinkSet, Time};
use crate::engine::control::measure::schedule::Schedule;
use crate::engine::control::measure::sent_probes::Purpose;
use crate::engine::control::scheduler::Timer;
use crate::engine::control::shared::Context;
use crate::engine::control::tracker::STALL;

#[derive(Debug)]
struct PathSchedule {
    instants: Schedule,
    /// When the next probe is due. A timer for any other time is left over from before a change.
    due: Time,
}

/// `stretch` is how many times longer than configured the probe cap makes the slots.
#[derive(Debug, Default)]
pub struct ProbeSchedule {
    /// Indexed by link; `None` for one that is not probed.
    paths: Vec<Option<PathSchedule>>,
    /// The links whose scheduled probe is waiting for the probe cap.
    queued: LinkSet,
    /// Counts this destination's probes, of every purpose.
    serial: u8,
}

impl ProbeSchedule {
    pub fn probed_paths(&self) -> usize {
        self.paths.iter().flatten().count()
    }

    /// Probes just `links` from now on. Those already probed keep their times, unless the pace has changed.
    pub fn configure(&mut self, links: LinkSet, pace_changed: bool, stretch: f64, cx: &mut Context<'_>) {
        let count = links.iter().last().map_or(0, |last| last.index() + 1);
        self.paths.resize_with(count, || None);
        self.paths.shrink_to_fit();
        self.queued = self.queued.intersection(links);
        for link in LinkId::all(count) {
            if !links.contains(link) {
                self.paths[link.index()] = None;
            } else if pace_changed || self.paths[link.index()].is_none() {
                self.start(link, stretch, cx);
            }
        }
    }

    /// Takes up a new pace at once, and not only with the next slot.
    pub fn restart(&mut self, stretch: f64, cx: &mut Context<'_>) {
        let probed = LinkId::all(self.paths.len()).filter(|link| self.paths[link.index()].is_some()).collect();
        self.configure(probed, true, stretch, cx);
    }

    fn start(&mut self, link: LinkId, stretch: f64, cx: &mut Context<'_>) {
        let mut instants = Schedule::start(cx.now, cx.policy, stretch, cx.random);
        let due = instants.next(cx.policy, stretch, cx.random);
        self.paths[link.index()] = Some(PathSchedule { instants, due });
        cx.scheduler.set_timer(due, Timer::Schedule(cx.destination, link));
    }

    /// The timer that was `due` has come. Tells whether a probe was queued.
    pub fn on_timer(&mut self, link: LinkId, due: Time, stretch: f64, cx: &mut Context<'_>) -> bool {
        let Some(Some(path)) = self.paths.get_mut(link.index()) else { return false };
        if path.due != due {
            return false;
        }
        if cx.now - due > STALL {
            // The probes that a stall missed are dropped, not sent in a clump.
            self.start(link, stretch, cx);
            return false;
        }
        path.due = path.instants.next(cx.policy, stretch, cx.random);
        cx.scheduler.set_timer(path.due, Timer::Schedule(cx.destination, link));
        if !cx.links.carrier.contains(link) || self.queued.contains(link) {
            return false;
        }
        self.queued.set(link, true);
        cx.scheduler.queue_probe(cx.destination, link, Purpose::Scheduled);
        true
    }

    pub fn on_dequeued(&mut self, link: LinkId) {
        self.queued.set(link, false);
    }

    pub fn next_serial(&mut self) -> u8 {
        self.serial = self.serial.wrapping_add(1);
        self.serial
    }
}
