//! A destination's paths, one for each link, with all that has been measured on them.

use std::ops::{Index, IndexMut};
use std::time::Duration;

use smallvec::SmallVec;

use super::decide::cumulative::CumulativeSum;
use super::decide::loss_test::LossRecord;
use super::decide::switch::PolicyMemory;
use super::failure::{LONGEST_BLIP, Liveness, Probation};
use super::measure::far_clock::{FarClock, Reading};
use super::measure::lpema::LpEma;
use super::measure::one_way::{Clocks, FarEnd};
use super::measure::sent_probes::ProbeId;
use super::measure::spells::{Fate, Spells};
use super::measure::targets::FallbackTarget;
use super::measure::timeout::Timeout;
use super::measure::window::{LossCount, Quality, Window};
use super::tracker::Answer;
use crate::base::input::values::keywords;
use crate::base::units::{LinkId, LinkSet, Millis, Time};
use crate::config::{Policy, Switch, Tracking};

/// What is usual is averaged over this many windows, so that one window cannot hide it.
const USUAL_WINDOWS: usize = 4;

keywords! {
    pub enum PathState {
        Up = "up",
        Down = "down",
        Unknown = "unknown",
    }
}

/// A path as reports show it.
#[derive(Clone, Copy, Debug)]
pub struct PathView {
    pub state: PathState,
    /// Only of a path that is up.
    pub quality: Option<Quality>,
    pub loss: LossCount,
}

/// What probes of the reference have shown. It is dropped whole when it no longer applies.
#[derive(Debug, Default)]
pub struct Evidence {
    pub timeout: Timeout,
    pub liveness: Liveness,
    pub spells: Spells,
    pub window: Window,
    /// With the RTT as the policy tracks it.
    pub quality: Option<Quality>,
    pub fallback: Option<FallbackTarget>,
    /// The link by which the last reply arrived, of those for which that is known.
    pub returns_by: Option<LinkId>,
    /// When a probe was last answered or lost, or else when the evidence was found empty.
    updated: Option<Time>,
    smoothed_rtt: LpEma,
    /// In milliseconds.
    usual_scatter: Option<f64>,
    usual_rtt: Option<f64>,
}

impl Evidence {
    fn update_quality(&mut self, policy: &Policy) {
        self.quality = self.window.quality(policy);
        let Some(quality) = &mut self.quality else { return };
        if policy.tracking == Tracking::LpEma
            && let Some(median) = quality.rtt.finite()
        {
            quality.rtt = Millis(self.smoothed_rtt.update(median, policy.lpema_alpha));
        }
        let follow = |usual: &mut Option<f64>, latest: f64| {
            let usual = usual.get_or_insert(latest);
            *usual += (latest - *usual) / (USUAL_WINDOWS * policy.window) as f64;
            *usual
        };
        if let Some(rtt) = quality.rtt.finite() {
            follow(&mut self.usual_rtt, rtt);
        }
        // One window can look calm by luck, and that is just when a false gain would pass.
        quality.scatter = Millis(quality.scatter.0.max(follow(&mut self.usual_scatter, quality.scatter.0)));
    }

    /// Whether the RTT is above its usual by enough to move for.
    pub fn has_slowed(&self, policy: &Policy) -> bool {
        let rise = self.quality.zip(self.usual_rtt).map(|(quality, usual)| Millis(quality.rtt.0 - usual));
        rise.is_some_and(|rise| rise > policy.min_gain.into())
    }
}

/// All that is known of one destination by one link.
#[derive(Debug, Default)]
pub struct Path {
    pub evidence: Evidence,
    pub memory: PolicyMemory,
    pub probation: Probation,
    /// Probes from before this went another way, and say nothing of it.
    pub since: Time,
}

impl Path {
    /// An outage has ended: the path starts a fresh window, on probation.
    fn recover(&mut self, now: Time, policy: &Policy) {
        self.probation.start_after_outage(now, policy);
        self.evidence.window = Window::default();
        self.evidence.smoothed_rtt = LpEma::default();
        self.evidence.quality = None;
        self.memory.loss.end_test();
    }

    fn record_reply(&mut self, now: Time, sent: Time, policy: &Policy) {
        let liveness = &self.evidence.liveness;
        if liveness.is_dead(policy) {
            // A blip's losses stay in the window, and count like any others.
            if liveness.silent_since().is_some_and(|since| sent - since <= LONGEST_BLIP) {
                self.probation.start_after_blip(now, policy);
            } else {
                self.recover(now, policy);
            }
        }
        self.evidence.liveness.record_reply(sent);
        self.evidence.fallback = None;
        self.evidence.updated = Some(now);
    }
}

#[derive(Debug)]
pub struct Paths {
    /// The links that are measured, whether or not they offer a route.
    links: LinkSet,
    /// Indexed by link.
    paths: Vec<Path>,
    far_clock: FarClock,
    /// Only while the reference is a STAMP reflector.
    far_end: Option<Box<FarEnd>>,
    /// The last reply from the reference by any link, or else when measuring last started over.
    last_reply: Time,
}

impl Index<LinkId> for Paths {
    type Output = Path;

    fn index(&self, link: LinkId) -> &Path {
        &self.paths[link.index()]
    }
}

impl IndexMut<LinkId> for Paths {
    fn index_mut(&mut self, link: LinkId) -> &mut Path {
        &mut self.paths[link.index()]
    }
}

/// Reading.
impl Paths {
    pub fn links(&self) -> LinkSet {
        self.links
    }

    pub fn quality(&self, link: LinkId) -> Option<Quality> {
        self[link].evidence.quality
    }

    pub fn liveness(&self, link: LinkId) -> &Liveness {
        &self[link].evidence.liveness
    }

    pub fn is_down(&self, link: LinkId, carrier: LinkSet, policy: &Policy) -> bool {
        !carrier.contains(link) || self.liveness(link).is_dead(policy)
    }

    /// Those of `links` whose latest probe was answered.
    pub fn answering(&self, links: LinkSet) -> LinkSet {
        links.iter().filter(|link| self.liveness(*link).is_answering()).collect()
    }

    /// The `offered` links, other than `active`, that are not down.
    pub fn alternatives(&self, active: LinkId, offered: LinkSet, carrier: LinkSet, policy: &Policy) -> LinkSet {
        offered.iter().filter(|link| *link != active && !self.is_down(*link, carrier, policy)).collect()
    }

    pub fn view(&self, link: LinkId, carrier: LinkSet, policy: &Policy) -> PathView {
        let quality = self.quality(link);
        let loss = self[link].evidence.window.loss();
        if self.is_down(link, carrier, policy) {
            return PathView { state: PathState::Down, quality: None, loss };
        }
        let state = if quality.is_some() { PathState::Up } else { PathState::Unknown };
        PathView { state, quality, loss }
    }

    /// `None` unless the paths are being measured by STAMP.
    pub fn clocks(&self) -> Option<Clocks> {
        self.far_end.as_ref()?.clocks
    }

    pub fn last_reply(&self) -> Time {
        self.last_reply
    }
}

/// Adding and forgetting paths.
impl Paths {
    pub fn new(now: Time) -> Self {
        Self {
            links: LinkSet::default(),
            paths: Vec::new(),
            far_clock: FarClock::default(),
            far_end: None,
            last_reply: now,
        }
    }

    pub fn set_links(&mut self, links: LinkSet) {
        self.links = links;
        let needed = links.iter().last().map_or(0, |last| last.index() + 1);
        if needed > self.paths.len() {
            self.paths.reserve_exact(needed - self.paths.len());
            self.paths.resize_with(needed, Path::default);
        }
    }

    /// The targets have been configured anew, and only the paths by `probed` go on.
    pub fn keep_only(&mut self, probed: LinkSet) {
        for (link, path) in LinkId::all(self.paths.len()).zip(&mut self.paths) {
            path.evidence.fallback = None;
            if !probed.contains(link) {
                path.evidence = Evidence::default();
                path.probation = Probation::default();
            }
        }
    }

    pub fn forget(&mut self, link: LinkId) {
        self[link].evidence = Evidence::default();
        self[link].memory = PolicyMemory::default();
    }

    pub fn restart(&mut self, link: LinkId, now: Time) {
        self[link] = Path { since: now, ..Path::default() };
    }

    pub fn forget_all(&mut self) {
        for link in self.links.iter() {
            self.forget(link);
        }
        self.far_clock = FarClock::default();
        self.far_end = None;
    }

    /// Forgets everything, and counts the reference's silence from `now`.
    pub fn start_over(&mut self, now: Time) {
        self.last_reply = now;
        self.forget_all();
    }

    /// Forgets the paths that have had no outcome for longer than `limit`, and tells which.
    pub fn forget_stale(&mut self, now: Time, limit: Duration) -> LinkSet {
        let mut stale = LinkSet::default();
        for link in self.links.iter() {
            // A path that yields no sample at all goes stale too, counted from when it was cleared.
            let updated = *self[link].evidence.updated.get_or_insert(now);
            if now - updated > limit {
                self.forget(link);
                stale.set(link, true);
            }
        }
        stale
    }

    /// What was measured before the link lost its carrier no longer holds.
    pub fn on_carrier_back(&mut self, link: LinkId, now: Time, policy: &Policy) {
        if self.links.contains(link) {
            self.forget(link);
            self[link].recover(now, policy);
        }
    }
}

/// Recording.
impl Paths {
    pub fn record_reply(&mut self, link: LinkId, now: Time, sent: Time, policy: &Policy) {
        self[link].record_reply(now, sent, policy);
        self.last_reply = now;
    }

    pub fn record_loss(&mut self, link: LinkId, now: Time, sent: Time, was_sent_singly: bool) {
        let evidence = &mut self[link].evidence;
        evidence.liveness.record_loss(sent, was_sent_singly);
        evidence.updated = Some(now);
    }

    /// The probe was counted as lost, but had arrived.
    pub fn retract_loss(&mut self, link: LinkId, probe: ProbeId, now: Time, sent: Time, policy: &Policy) {
        self[link].record_reply(now, sent, policy);
        self[link].evidence.window.retract(probe);
        self.update_quality(link, policy);
    }

    /// A late reply replaces the loss that was recorded for `probe`.
    pub fn amend_sample(&mut self, link: LinkId, probe: ProbeId, delay: Delays, policy: &Policy) {
        self[link].evidence.window.amend(probe, delay.rtt, delay.forward);
        self.update_quality(link, policy);
    }

    /// `is_active`: the path carries the traffic, so every other one is compared with this sample.
    pub fn add_sample(&mut self, link: LinkId, probe: ProbeId, delay: Delays, is_active: bool, policy: &Policy) {
        self[link].evidence.window.push(probe, delay.rtt, delay.forward, policy);
        self.update_quality(link, policy);
        match policy.switch {
            Switch::Sociable => {
                if let Some(quality) = self.quality(link) {
                    self[link].memory.variability.observe(quality.judged().rtt, policy);
                }
            }
            Switch::Cumulative => self.add_to_sums(link, delay, is_active),
            _ => {}
        }
    }

    fn add_to_sums(&mut self, link: LinkId, delay: Delays, is_active: bool) {
        // The sums take differences between links, in which the clocks' offset cancels.
        let is_one_way = self.quality(link).is_some_and(|quality| quality.one_way.is_some());
        let delay = delay.forward.filter(|_| is_one_way).unwrap_or(delay.rtt);
        if is_active {
            for path in &mut self.paths {
                path.memory.cusum.add_active(delay);
            }
        } else {
            self[link].memory.cusum.add_own(delay);
        }
    }

    /// Counts a scheduled probe by `link` in every loss test that it is part of.
    pub fn add_to_loss_tests(&mut self, link: LinkId, fate: Fate, is_active: bool) {
        self[link].memory.loss.add_sample(fate);
        if is_active {
            for path in &mut self.paths {
                path.memory.loss.add_to_active(fate);
            }
        } else {
            self[link].memory.loss.add_to_alternative(fate);
        }
    }

    pub fn forget_loss_records(&mut self) {
        for path in &mut self.paths {
            path.memory.loss = LossRecord::default();
        }
    }

    pub fn end_loss_tests(&mut self) {
        for path in &mut self.paths {
            path.memory.loss.end_test();
        }
    }

    /// Adds the latest pair of samples to each path's sum against the `active` one.
    pub fn update_sums(&mut self, active: &Quality, favour: impl Fn(LinkId) -> Millis, policy: &Policy) {
        for (link, path) in LinkId::all(self.paths.len()).zip(&mut self.paths) {
            if let Some(own) = &path.evidence.quality {
                path.memory.cusum.update(active, &own.judged(), favour(link), path.memory.loss.proven_loss(), policy);
            }
        }
    }

    pub fn reset_sums(&mut self) {
        for path in &mut self.paths {
            path.memory.cusum = CumulativeSum::default();
        }
    }

    pub fn set_reported(&mut self, link: LinkId, transit: Option<Millis>) {
        if let Some(far_end) = &mut self.far_end {
            far_end.set_reported(link, transit);
        }
    }

    /// The forward delay that the answer's timestamps show, if they can be trusted.
    pub fn read_forward_delay(&mut self, sent: Time, answer: Answer) -> Option<Millis> {
        if let Some(stamps) = answer.stamps {
            let (forward, continues) = self.far_end.get_or_insert_default().read(stamps, answer.rtt);
            if !continues {
                self.forget_forward_delays();
            }
            return Some(forward);
        }
        match self.far_clock.read(sent, answer.rtt, answer.far_time?) {
            Reading::Trusted(delay) => Some(delay),
            Reading::Unproven => None,
            Reading::Implausible => {
                self.forget_forward_delays();
                None
            }
        }
    }

    fn forget_forward_delays(&mut self) {
        for path in &mut self.paths {
            path.evidence.window.forget_forward_delays();
        }
    }

    fn update_quality(&mut self, link: LinkId, policy: &Policy) {
        self[link].evidence.update_quality(policy);
        // A sample of one path changes the way back by which all are judged.
        let Some(far_end) = &mut self.far_end else { return };
        let mut measured: SmallVec<[_; 4]> = SmallVec::new();
        for (link, path) in LinkId::all(self.paths.len()).zip(&mut self.paths) {
            let evidence = &mut path.evidence;
            if let Some(quality) = &mut evidence.quality
                && quality.rtt != Millis::LOST
                && !evidence.liveness.is_dead(policy)
            {
                measured.push((link, evidence.window.one_way_medians(), quality));
            }
        }
        far_end.judge(&mut measured);
    }
}

/// What one probe measured.
#[derive(Clone, Copy, Debug)]
pub struct Delays {
    /// [`Millis::LOST`] for a loss.
    pub rtt: Millis,
    pub forward: Option<Millis>,
}
