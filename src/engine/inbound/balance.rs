//! Relieves a link of inbound load, one step at a time.
//!
//! Nothing tells beforehand what a step will move: that is up to other networks. So the smallest
//! step is tried and measured, and undone unless it has helped.

use std::cell::LazyCell;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ipnet::IpNet;

use super::changes::DAY;
use super::loads::{LoadWindow, Loads};
use super::notice::Change;
use super::plan::{Reason, Step};
use super::prefix::OwnPrefix;
use crate::base::units::{BitRate, LinkId, Share, Time};
use crate::config::{Config, Inbound};
use crate::engine::control::balance::ONE_FREE_IN;

/// The part of its load that a step must take off a link. Less cannot be told from the traffic's own drift.
const LEAST_EFFECT: f64 = 0.02;
/// A step that did not help is not tried again for this long. Other networks' policies change slowly.
const RETRY_AFTER: Duration = Duration::from_secs(7 * 86_400);
/// A step is taken back once the link, with that traffic, would be only this full. The gap prevents a cycle.
const RELEASE_BELOW: f64 = 0.8;
/// Windows whose totals are kept: a week at the default `settle-time`.
const KEPT_TOTALS: usize = 2_016;

/// A prefix and a link.
type Place = (IpNet, LinkId);

/// What the links' load is held against.
#[derive(Clone, Copy)]
pub struct Limits<'a> {
    pub config: &'a Config,
    pub window: &'a LoadWindow,
}

/// What is wrong with a spread of load. Congestion comes before money.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
struct Excess {
    over_threshold: f64,
    /// The rate over the commits, times their prices.
    bill: f64,
}

/// The totals at which a spread is judged.
#[derive(Clone, Copy, Debug)]
struct Totals {
    present: BitRate,
    /// The week's 95th percentile. A surge above it is free, and so no reason to change announcements.
    billed: BitRate,
}

#[derive(Debug)]
struct Trial {
    change: Change,
    previous: Option<Step>,
    before: Loads,
}

/// A step that has helped.
#[derive(Clone, Copy, Debug, Default)]
struct Kept {
    /// The share of all inbound traffic that it keeps off its link.
    moved: Share,
    since: Time,
}

#[derive(Debug, Default)]
pub struct Balancer {
    totals: VecDeque<f64>,
    trial: Option<Trial>,
    kept: BTreeMap<Place, Kept>,
    /// Until when each step is not tried.
    barred: BTreeMap<(Place, Option<Step>), Time>,
}

impl Limits<'_> {
    fn threshold(self, link: LinkId) -> Option<BitRate> {
        Some(BitRate(self.config.links[link.index()].capacity?.0 * self.config.load.threshold.0))
    }

    fn paid(self, link: LinkId) -> Option<BitRate> {
        self.window.latest(link)?.paid
    }

    fn excess_of(self, link: LinkId, share: Share, totals: Totals) -> Excess {
        let over = |limit: Option<BitRate>, total: BitRate| limit.map_or(0.0, |limit| share.0 * total.0 - limit.0);
        Excess {
            over_threshold: over(self.threshold(link), totals.present).max(0.0),
            bill: over(self.paid(link), totals.billed).max(0.0) * self.config.links[link.index()].price,
        }
    }

    fn excess(self, loads: &Loads, totals: Totals) -> Excess {
        let mut sum = Excess::default();
        for (link, _) in loads.iter() {
            let excess = self.excess_of(link, loads.share(link), totals);
            sum.over_threshold += excess.over_threshold;
            sum.bill += excess.bill;
        }
        sum
    }

    /// Whether a little traffic would be better off on `to` than on `from`.
    fn is_better_on(self, from: LinkId, to: LinkId, loads: &Loads, totals: Totals) -> bool {
        let little = loads.share(from).0 * LEAST_EFFECT;
        let rise = |link, low: f64| {
            let [below, above] = [low, low + little].map(|share| self.excess_of(link, Share(share), totals));
            // In whole bits, so that equal prices are not told apart by rounding.
            [above.over_threshold - below.over_threshold, above.bill - below.bill].map(f64::round)
        };
        rise(to, loads.share(to).0) < rise(from, loads.share(from).0 - little)
    }
}

impl Balancer {
    pub fn note_total(&mut self, loads: &Loads) {
        if self.totals.len() == KEPT_TOTALS {
            self.totals.pop_front();
        }
        self.totals.push_back(loads.total().0);
    }

    fn totals(&self, loads: &Loads) -> Totals {
        let mut all = Vec::from(self.totals.clone());
        let rank = all.len() / ONE_FREE_IN;
        let billed = if all.is_empty() { 0.0 } else { *all.select_nth_unstable_by(rank, |a, b| b.total_cmp(a)).1 };
        Totals { present: loads.total(), billed: BitRate(billed) }
    }

    pub fn begin(&mut self, change: Change, before: Loads, own: &mut OwnPrefix) {
        self.trial = Some(Trial { change, previous: own.load_step(change.link), before });
        own.set_load_step(change.link, change.step, change.reason);
    }

    /// Keeps or undoes the step under trial. Tells whether there was one.
    pub fn judge(&mut self, now: Time, after: &Loads, limits: Limits<'_>, prefixes: &mut [OwnPrefix]) -> bool {
        let Some(Trial { change, previous, before }) = self.trial.take() else { return false };
        let Change { prefix, link, step, reason: Reason::Overloaded { link: relieved, .. } } = change else {
            return true;
        };
        let Some(own) = prefixes.iter_mut().find(|own| own.prefix == prefix) else { return true };
        // It was lifted meanwhile, so nothing has been learned.
        if own.step(link) != step {
            own.set_load_step(link, previous, Reason::DidNotHelp);
            return true;
        }
        let place = (prefix, link);
        let totals = self.totals(&before);
        let has_moved = after.share(relieved).0 <= before.share(relieved).0 * (1.0 - LEAST_EFFECT);
        if has_moved && limits.excess(after, totals) < limits.excess(&before, totals) {
            let kept = self.kept.entry(place).or_default();
            *kept = Kept { moved: Share(kept.moved.0 + before.share(link).0 - after.share(link).0), since: now };
            self.barred.insert((place, previous), now + DAY);
            return true;
        }
        own.set_load_step(link, previous, Reason::DidNotHelp);
        // If it has moved too much, a larger step would move still more.
        let ladder = limits.config.inbound.iter().flat_map(ladder);
        let larger = ladder.filter(|other| has_moved && step > previous && *other > step);
        for step in larger.chain([step]) {
            self.barred.insert((place, step), now + RETRY_AFTER);
        }
        true
    }

    /// The smallest step that may relieve the link that is furthest over its limit.
    pub fn propose(&mut self, now: Time, loads: &Loads, limits: Limits<'_>, free: &[&OwnPrefix]) -> Option<Change> {
        self.barred.retain(|_, until| *until > now);
        let limit_passed = |link, load: BitRate| {
            [limits.threshold(link), limits.paid(link)].into_iter().flatten().find(|limit| load > *limit)
        };
        let mut over: Vec<_> =
            loads.iter().filter_map(|(link, load)| Some((link, load, limit_passed(link, load)?))).collect();
        if over.is_empty() {
            return None;
        }
        let totals = self.totals(loads);
        let excess = |link: LinkId| limits.excess_of(link, loads.share(link), totals);
        over.sort_by(|a, b| excess(b.0).partial_cmp(&excess(a.0)).unwrap_or(std::cmp::Ordering::Equal));
        let inbound = limits.config.inbound.as_ref()?;
        over.into_iter().find_map(|(link, load, limit)| {
            let reason = Reason::Overloaded { link, load, limit };
            let is_better_on = |other: LinkId| other != link && limits.is_better_on(link, other, loads, totals);
            let all = free.iter().flat_map(|own| self.candidates(own, link, inbound, is_better_on, reason));
            // Taking a step back comes before taking one, and a small prefix before a large one.
            all.min_by_key(|change| (change.link == link, change.step, std::cmp::Reverse(change.prefix.prefix_len())))
        })
    }

    /// One step more on the full link, or one less on a link that has room.
    fn candidates(
        &self,
        own: &OwnPrefix,
        full: LinkId,
        inbound: &Inbound,
        is_better_on: impl Fn(LinkId) -> bool,
        reason: Reason,
    ) -> Vec<Change> {
        let prefix = own.prefix;
        let is_open =
            |link, step| !self.barred.contains_key(&((prefix, link), step)) && own.admits_load_step(link, step);
        let with_room: Vec<LinkId> = own.conditions.working.iter().filter(|link| is_better_on(*link)).collect();
        let mut found = Vec::new();
        if with_room.is_empty() || !own.conditions.announced.contains(full) {
            return found;
        }
        let higher = ladder(inbound).find(|step| *step > own.load_step(full) && is_open(full, *step));
        found.extend(higher.map(|step| Change { prefix, link: full, step, reason }));
        for link in with_room {
            let lower = ladder(inbound).filter(|step| *step < own.load_step(link) && is_open(link, *step)).last();
            found.extend(lower.map(|step| Change { prefix, link, step, reason }));
        }
        found
    }

    /// Takes back one step that has stood for a day and whose link has room for the traffic again.
    pub fn release(&mut self, now: Time, loads: &Loads, limits: Limits<'_>, prefixes: &mut [OwnPrefix]) {
        let stands =
            |(prefix, link): &Place| prefixes.iter().any(|own| own.prefix == *prefix && own.load_step(*link).is_some());
        self.kept.retain(|place, _| stands(place));
        let fits = |link: LinkId, kept: &Kept, total: BitRate| {
            // What is paid for may be far more than the commit, but only until the month ends.
            let commit = limits.paid(link).and(limits.config.links[link.index()].commit);
            let mut all = [limits.threshold(link), limits.paid(link), commit].into_iter().flatten();
            all.all(|limit| (loads.share(link).0 + kept.moved.0) * total.0 <= limit.0 * RELEASE_BELOW)
        };
        let billed = LazyCell::new(|| self.totals(loads).billed);
        let is_spare = |((_, link), kept): &(&Place, &Kept)| {
            now >= kept.since + DAY && fits(*link, kept, loads.total()) && fits(*link, kept, *billed)
        };
        let Some((&(prefix, link), _)) = self.kept.iter().find(is_spare) else { return };
        for own in prefixes.iter_mut().filter(|own| own.prefix == prefix) {
            own.set_load_step(link, None, Reason::NotNeeded);
        }
    }
}

/// From the plain announcement to the largest step for load. Load never withholds a prefix.
fn ladder(inbound: &Inbound) -> impl Iterator<Item = Option<Step>> + use<> {
    let prepends = inbound.max_prepends;
    let steps = (1..=prepends).map(Step::Prepend).chain([Step::Communities { prepends }]);
    std::iter::once(None).chain(steps.map(Some))
}
