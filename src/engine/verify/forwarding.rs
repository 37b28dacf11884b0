//! Compares where the kernel sends each destination's traffic with where it should go.
//!
//! A router installs a route some time after it has chosen it. So an answer that agrees is believed
//! at once, and one that does not is asked for again until it has lasted.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use super::failure::Failure;
use crate::base::units::{DestinationId, LinkId, LinkSet, Time};

/// The least time between two questions about one destination.
const ASK_AGAIN: Duration = Duration::from_millis(100);
/// An override that drops or diverts traffic is undone after this. A router that replaces a route
/// by deleting and adding it is done long before.
const HARM_GRACE: Duration = Duration::from_millis(300);
/// How long a router may take to install an override, counted from the last one that it did install.
pub const INSTALL_GRACE: Duration = Duration::from_secs(3);
/// A router that keeps installing other overrides gets no more than this.
const LONGEST_GRACE: Duration = Duration::from_secs(30);
/// How long the kernel must contradict BGP's attributes before we take its word.
const CONTRADICTION_GRACE: Duration = Duration::from_secs(1);
/// Every destination is asked about in turn: this many, this often. That is under 1 % of a core.
const SWEEP_SIZE: usize = 1_000;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Questions handed out at once, so that their answers hold up no turn of the loop.
const BATCH: usize = 250;

/// Where the kernel sends ordinary traffic to a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forwarding {
    /// This host's kernel does not tell, as when the router is another box.
    Unknown,
    /// More than one link means multipath.
    Links(LinkSet),
    /// By something that is no link, with its gateway if it has one.
    Elsewhere(Option<IpAddr>),
    Discarded,
}

/// What the kernel should be doing.
#[derive(Clone, Copy, Debug)]
pub enum Expected {
    /// `None` where BGP's attributes leave a tie.
    BgpBest(Option<LinkId>),
    /// With what BMP shows to be wrong with the override, if anything.
    Override(LinkId, Option<Failure>),
}

/// What an answer calls for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finding {
    Nothing,
    /// What is known of the kernel's own choice has changed.
    Reassess,
    Installed,
    NotInstalled(Failure),
}

#[derive(Clone, Copy, Debug, Default)]
struct Watch {
    /// Answers to questions from before this are about an earlier state.
    changed_at: Time,
    /// The latest answer about the present state, and when it was first given.
    seen: Option<(Forwarding, Time)>,
    /// The latest answer without an override.
    unsteered: Option<Forwarding>,
    /// The kernel's own choice, where that is not what BGP's attributes say.
    contradiction: Option<Forwarding>,
    /// What the override in force has led to.
    outcome: Option<Forwarding>,
    next_question: Option<Time>,
}

/// The default asks nothing and finds no fault, for drivers that have no kernel.
#[derive(Debug, Default)]
pub struct ForwardingWatch {
    enabled: bool,
    /// By destination.
    watches: Vec<Option<Watch>>,
    questions: BTreeSet<(Time, DestinationId)>,
    /// The places in `watches` that the present sweep has yet to ask about.
    sweep: std::ops::Range<usize>,
    next_sweep: Time,
    /// When the questions that are out were asked.
    asked: Option<Time>,
    last_installed: Time,
}

impl ForwardingWatch {
    pub fn enable(&mut self) {
        self.enabled = true;
    }

    pub fn add(&mut self, now: Time, id: DestinationId) {
        self.remove(id);
        self.watches.resize(self.watches.len().max(id.index() + 1), None);
        self.watches[id.index()] = Some(Watch::default());
        self.on_change(now, id);
    }

    pub fn remove(&mut self, id: DestinationId) {
        if let Some(due) = self.watches.get_mut(id.index()).and_then(|watch| watch.take()?.next_question) {
            self.questions.remove(&(due, id));
        }
    }

    fn watch(&self, id: DestinationId) -> Option<&Watch> {
        self.watches.get(id.index())?.as_ref()
    }

    fn watch_mut(&mut self, id: DestinationId) -> Option<&mut Watch> {
        self.watches.get_mut(id.index())?.as_mut()
    }

    /// The destination's override has come, gone or moved to another link.
    pub fn on_change(&mut self, now: Time, id: DestinationId) {
        let Some(watch) = self.watch_mut(id) else { return };
        watch.changed_at = now;
        watch.seen = None;
        watch.outcome = None;
        self.ask_by(now, id);
    }

    /// BGP's attributes now point to another link, so the kernel's choice among the links is not known.
    pub fn on_new_bgp_best(&mut self, now: Time, id: DestinationId) {
        let Some(watch) = self.watch_mut(id) else { return };
        watch.contradiction.take_if(|choice| matches!(choice, Forwarding::Links(_)));
        self.ask_by(now, id);
    }

    /// Answers so far may have been `Unknown` only because the router on this host had no session.
    pub fn on_new_router(&mut self, now: Time) {
        for id in DestinationId::all(self.watches.len()) {
            if let Some(watch) = self.watch_mut(id).filter(|watch| watch.unsteered == Some(Forwarding::Unknown)) {
                watch.unsteered = None;
                self.on_change(now, id);
            }
        }
    }

    fn ask_by(&mut self, due: Time, id: DestinationId) {
        let Some(watch) = self.watch_mut(id) else { return };
        let before = watch.next_question;
        let due = before.map_or(due, |before| before.min(due));
        watch.next_question = Some(due);
        if let Some(before) = before {
            self.questions.remove(&(before, id));
        }
        self.questions.insert((due, id));
    }

    /// Whether the kernel has shown that a first override would take nothing from another exit.
    pub fn permits_override(&self, id: DestinationId) -> bool {
        let unsteered = self.watch(id).and_then(|watch| watch.unsteered);
        !self.enabled || !matches!(unsteered, None | Some(Forwarding::Elsewhere(_)))
    }

    /// Whether this host's kernel routes the traffic, as far as it has been asked.
    pub fn is_routed_here(&self, id: DestinationId) -> bool {
        self.watch(id).is_some_and(|watch| watch.unsteered != Some(Forwarding::Unknown))
    }

    /// The kernel's choice without an override, where that is not what BGP's attributes say.
    pub fn contradiction(&self, id: DestinationId) -> Option<Forwarding> {
        self.watch(id)?.contradiction
    }

    /// Where the kernel is known to send the traffic under the override in force.
    pub fn outcome(&self, id: DestinationId) -> Option<Forwarding> {
        self.watch(id)?.outcome.filter(|outcome| *outcome != Forwarding::Unknown)
    }

    pub fn deadline(&self) -> Option<Time> {
        let sweep = if self.sweep.is_empty() { self.next_sweep } else { Time::ZERO };
        (self.enabled && self.asked.is_none()).then(|| self.questions.first().map_or(sweep, |(due, _)| sweep.min(*due)))
    }

    /// The destinations to ask the kernel about now: first those in doubt, then the next of the sweep.
    pub fn take_questions(&mut self, now: Time) -> Vec<DestinationId> {
        let mut ids = Vec::new();
        if !self.enabled || self.asked.is_some() {
            return ids;
        }
        while ids.len() < BATCH
            && let Some(&(_, id)) = self.questions.first().filter(|(due, _)| *due <= now)
        {
            self.questions.pop_first();
            if let Some(watch) = self.watch_mut(id) {
                watch.next_question = None;
            }
            ids.push(id);
        }
        if now >= self.next_sweep && self.sweep.is_empty() {
            self.next_sweep = now + SWEEP_INTERVAL;
            let start = if self.sweep.end < self.watches.len() { self.sweep.end } else { 0 };
            self.sweep = start..self.watches.len().min(start + SWEEP_SIZE);
        }
        let places = self.sweep.by_ref().take(BATCH - ids.len());
        ids.extend(places.filter(|place| self.watches[*place].is_some()).map(|place| DestinationId(place as u32)));
        self.asked = (!ids.is_empty()).then_some(now);
        ids
    }

    /// The answers have come.
    pub fn take_time_of_questions(&mut self) -> Option<Time> {
        self.asked.take()
    }

    /// Takes the kernel's answer to a question from `asked`.
    pub fn on_answer(&mut self, asked: Time, id: DestinationId, answer: Forwarding, expected: Expected) -> Finding {
        let last_installed = self.last_installed;
        let Some(watch) = self.watch_mut(id).filter(|watch| asked >= watch.changed_at) else { return Finding::Nothing };
        let since = watch.seen.filter(|(before, _)| *before == answer).map_or(asked, |(_, since)| since);
        watch.seen = Some((answer, since));
        let lasted = asked - since;
        let (finding, is_settled) = match expected {
            Expected::BgpBest(best) => watch.judge_unsteered(answer, best, lasted),
            Expected::Override(link, rewritten) => {
                let is_overdue = lasted >= LONGEST_GRACE || asked - since.max(last_installed) >= INSTALL_GRACE;
                watch.judge_override(answer, link, rewritten, lasted, is_overdue)
            }
        };
        if finding == Finding::Installed {
            self.last_installed = asked;
        }
        // A contradiction that is still young may be a router that is slow, so it is followed closely.
        if !is_settled && lasted < LONGEST_GRACE {
            self.ask_by(asked + ASK_AGAIN.max(lasted / 4), id);
        }
        finding
    }
}

impl Watch {
    /// Also tells whether the answer agrees with BGP's attributes.
    fn judge_unsteered(&mut self, answer: Forwarding, best: Option<LinkId>, lasted: Duration) -> (Finding, bool) {
        let before = (self.unsteered, self.contradiction);
        let agrees = match answer {
            Forwarding::Links(links) => best.is_none_or(|best| links.sole() == Some(best)),
            Forwarding::Elsewhere(_) => false,
            // Traffic that has no route has nothing to lose by an override.
            Forwarding::Unknown | Forwarding::Discarded => true,
        };
        self.unsteered = Some(answer);
        if agrees {
            // Where nothing was expected, the same answer again does not show that the kernel has come round.
            self.contradiction.take_if(|earlier| best.is_some() || *earlier != answer);
        } else if lasted >= CONTRADICTION_GRACE {
            self.contradiction = Some(answer);
        }
        let changed = before != (self.unsteered, self.contradiction);
        (if changed { Finding::Reassess } else { Finding::Nothing }, agrees)
    }

    /// Also tells whether there is nothing left to wait for.
    fn judge_override(
        &mut self,
        answer: Forwarding,
        link: LinkId,
        rewritten: Option<Failure>,
        lasted: Duration,
        is_overdue: bool,
    ) -> (Finding, bool) {
        let failure = match answer {
            Forwarding::Links(links) if links.sole() == Some(link) => {
                let is_news = self.outcome.replace(answer) != Some(answer);
                return (if is_news { Finding::Installed } else { Finding::Nothing }, true);
            }
            Forwarding::Links(_) => rewritten.unwrap_or(Failure::Outranked),
            Forwarding::Elsewhere(_) => Failure::Diverted,
            Forwarding::Discarded => Failure::Discarded,
            Forwarding::Unknown => {
                self.outcome = None;
                let Some(failure) = rewritten else { return (Finding::Nothing, true) };
                failure
            }
        };
        if lasted < HARM_GRACE {
            return (Finding::Nothing, false);
        }
        self.outcome = Some(answer);
        let does_harm = matches!(failure, Failure::Diverted | Failure::Discarded) && self.unsteered != Some(answer);
        if does_harm || is_overdue { (Finding::NotInstalled(failure), true) } else { (Finding::Nothing, false) }
    }
}
