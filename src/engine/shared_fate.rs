//! Shared fate: when several destinations degrade on one link, and their AS paths have an AS in
//! common, the others that cross that AS are checked at once. Their moves make one *incident*.
//!
//! It moves nothing itself. Each destination still needs evidence of its own (safety rule 7).

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use ipnet::IpNet;
use smallvec::SmallVec;

use super::action::{Action, Notice};
use super::control::{Move, Reason, Violation};
use super::state::State;
use super::view::{DestinationView, View};
use crate::base::units::{DestinationId, LinkId, Time};

/// Moves this close together may have one cause. Those for a few percent of loss come this far apart.
const TOGETHER: Duration = Duration::from_secs(60);
/// An incident is summed up after this, even if its moves go on.
const LONGEST_INCIDENT: Duration = Duration::from_secs(600);
/// An incident is reported this long after it opens. The checks have then shown how far an outage reaches.
const SETTLING: Duration = Duration::from_secs(2);
/// Two destinations share an AS by chance too often.
const FEWEST_DEGRADED: usize = 3;
/// Behind a large AS some destinations are always degrading, so it takes one in this many.
const ONE_DESTINATION_IN: usize = 100;
/// An AS is named once one in this many of its destinations has left, or else when moves go unlisted.
const NAMED_FROM_ONE_IN: usize = 4;
/// The moves of one incident that get a log line each.
pub const LISTED_MOVES: usize = 10;
/// Counting the destinations behind each AS reads every path, so a count is kept this long.
const CENSUS_LIFETIME: Duration = Duration::from_secs(10);
/// Only this many ASes of a path count. Real paths seldom have half as many.
const LONGEST_PATH: usize = 16;

/// The distinct ASes of a path, the neighbour first.
type Ases = SmallVec<[u32; 6]>;

/// What the operator is told of an incident.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Incident {
    pub link: LinkId,
    pub asn: u32,
    /// The destinations that have left the link, of those that crossed the AS by it.
    pub left: usize,
    pub crossing: usize,
    /// This is the last word on one that has been reported before.
    pub is_summary: bool,
}

#[derive(Debug)]
struct OpenIncident {
    asn: u32,
    opened: Time,
    last_move: Time,
    is_settled: bool,
    reported: Option<Incident>,
    /// The ASes whose destinations have been checked.
    checked: BTreeSet<u32>,
}

#[derive(Debug)]
struct Degraded {
    ases: Ases,
    at: Time,
    is_unlisted: bool,
}

/// One link. It holds at most one entry for each destination.
#[derive(Debug, Default)]
struct LinkWatch {
    degraded: BTreeMap<DestinationId, Degraded>,
    oldest_first: VecDeque<(Time, DestinationId)>,
    /// By AS: the degraded destinations that cross it, and all that used the link at `counted_at`.
    left: BTreeMap<u32, usize>,
    crossing: BTreeMap<u32, usize>,
    counted_at: Option<Time>,
    incident: Option<OpenIncident>,
}

/// A check of the destinations that cross this AS by this link, in order of prefix.
#[derive(Debug)]
struct Check {
    link: LinkId,
    asn: u32,
    done_until: Option<IpNet>,
}

#[derive(Debug, Default)]
pub struct SharedFate {
    links: BTreeMap<LinkId, LinkWatch>,
    checks: VecDeque<Check>,
}

fn ases(destination: DestinationView<'_>, link: LinkId) -> Ases {
    let mut ases = Ases::new();
    for asn in destination.assessment().path(link).into_iter().flat_map(|path| path.as_path()) {
        if !ases.contains(&asn) && ases.len() < LONGEST_PATH {
            ases.push(asn);
        }
    }
    ases
}

/// The link that this move leaves because its path has become worse.
fn degraded_link(destination: DestinationView<'_>, moved: &Move) -> Option<LinkId> {
    let link = moved.from.filter(|_| destination.class().is_none())?;
    let has_degraded = match moved.reason {
        Reason::PathDown { .. } | Reason::LessLoss(_) | Reason::BoundExceeded(Violation::Loss { .. }) => true,
        Reason::BetterPath | Reason::BoundExceeded(_) | Reason::LeastBad => destination.measured().has_slowed(link),
        _ => false,
    };
    has_degraded.then_some(link)
}

impl LinkWatch {
    fn left(&self, asn: u32) -> usize {
        self.left.get(&asn).copied().unwrap_or(0)
    }

    fn crossing(&self, asn: u32) -> usize {
        self.crossing.get(&asn).copied().unwrap_or(0).max(self.left(asn))
    }

    /// High for an AS that many of the degraded paths cross, and few of the sound ones.
    fn blame(&self, asn: u32) -> f64 {
        self.left(asn).pow(2) as f64 / self.crossing(asn).max(1) as f64
    }

    fn add(&mut self, now: Time, id: DestinationId, ases: &Ases) {
        let is_old = |(at, _): &mut (Time, DestinationId)| self.incident.is_none() && now - *at > TOGETHER;
        while let Some((_, old)) = self.oldest_first.pop_front_if(is_old) {
            for asn in self.degraded.remove(&old).into_iter().flat_map(|degraded| degraded.ases) {
                match self.left.get_mut(&asn) {
                    Some(count) if *count > 1 => *count -= 1,
                    _ => drop(self.left.remove(&asn)),
                }
            }
        }
        if let Some(known) = self.degraded.get_mut(&id) {
            known.at = now;
            return;
        }
        self.degraded.insert(id, Degraded { ases: ases.clone(), at: now, is_unlisted: false });
        self.oldest_first.push_back((now, id));
        for asn in ases {
            *self.left.entry(*asn).or_default() += 1;
        }
    }

    fn count_crossing(&mut self, now: Time, link: LinkId, view: View<'_>) {
        if self.counted_at.is_some_and(|at| now - at < CENSUS_LIFETIME) {
            return;
        }
        self.counted_at = Some(now);
        self.crossing.clear();
        for destination in view.destinations() {
            if destination.measured().wanted() == Some(link) || self.degraded.contains_key(&destination.id) {
                for asn in ases(destination, link) {
                    *self.crossing.entry(asn).or_default() += 1;
                }
            }
        }
    }

    /// Of these ASes and the incident's own, the one that best explains the moves. Among equals the
    /// incident keeps its AS, and else it is the farthest transit AS.
    fn suspect_among(&self, ases: &Ases) -> Option<u32> {
        let (origin, transit) = ases.split_last()?;
        let known = self.incident.as_ref().map(|incident| incident.asn);
        let has_enough = |asn: &u32| self.left(*asn) >= FEWEST_DEGRADED.max(self.crossing(*asn) / ONE_DESTINATION_IN);
        let likeliest_last = [*origin].into_iter().chain(transit.iter().copied()).filter(has_enough).chain(known);
        likeliest_last.max_by(|a, b| self.blame(*a).total_cmp(&self.blame(*b)))
    }

    /// Returns an AS whose other destinations are to be checked.
    fn on_degraded(&mut self, now: Time, destination: DestinationView<'_>, link: LinkId) -> Option<u32> {
        let ases = ases(destination, link);
        self.add(now, destination.id, &ases);
        if ases.iter().all(|asn| self.left(*asn) < FEWEST_DEGRADED) {
            return None;
        }
        self.count_crossing(now, link, View(destination.state));
        let asn = self.suspect_among(&ases).filter(|asn| ases.contains(asn))?;
        let is_unlisted = self.left(asn) > LISTED_MOVES;
        self.degraded.get_mut(&destination.id)?.is_unlisted = is_unlisted;
        let incident = self.incident.get_or_insert_with(|| OpenIncident {
            asn,
            opened: now,
            last_move: now,
            is_settled: false,
            reported: None,
            checked: BTreeSet::new(),
        });
        incident.asn = asn;
        incident.last_move = now;
        incident.checked.insert(asn).then_some(asn)
    }

    fn deadline(&self) -> Option<Time> {
        let incident = self.incident.as_ref()?;
        let end = (incident.last_move + TOGETHER).min(incident.opened + LONGEST_INCIDENT);
        Some(if incident.is_settled { end } else { incident.opened + SETTLING })
    }

    /// What is to be reported by now. It ends an incident that is over.
    fn review(&mut self, now: Time, link: LinkId) -> Option<Incident> {
        let is_due = now >= self.deadline()?;
        let asn = self.incident.as_ref()?.asn;
        let present = Incident { link, asn, left: self.left(asn), crossing: self.crossing(asn), is_summary: false };
        let incident = self.incident.as_mut()?;
        if is_due && incident.is_settled {
            let has_grown = incident.reported.is_some_and(|reported| reported.left != present.left);
            *self = Self::default();
            return has_grown.then_some(Incident { is_summary: true, ..present });
        }
        incident.is_settled |= is_due;
        let is_clear = present.left * NAMED_FROM_ONE_IN >= present.crossing || present.left > LISTED_MOVES;
        if !incident.is_settled || !is_clear || incident.reported.is_some() {
            return None;
        }
        incident.reported = Some(present);
        incident.reported
    }
}

impl SharedFate {
    /// Whether an incident stands for this move, which then needs no line of its own.
    pub fn stands_for(&self, moved: &Move) -> bool {
        let degraded = moved.from.and_then(|link| self.links.get(&link)?.degraded.get(&moved.destination));
        degraded.is_some_and(|degraded| degraded.is_unlisted && degraded.at == moved.at)
    }

    pub fn deadline(&self) -> Option<Time> {
        let checking = (!self.checks.is_empty()).then_some(Time::ZERO);
        self.links.values().filter_map(LinkWatch::deadline).chain(checking).min()
    }
}

pub fn on_move(moved: &Move, state: &mut State) {
    let Some(link) = degraded_link(View(state).destination(moved.destination), moved) else { return };
    let mut watch = state.shared_fate.links.remove(&link).unwrap_or_default();
    let suspect = watch.on_degraded(moved.at, View(state).destination(moved.destination), link);
    state.shared_fate.links.insert(link, watch);
    state.shared_fate.checks.extend(suspect.map(|asn| Check { link, asn, done_until: None }));
}

/// Looks at up to `limit` destinations for a check, and reports what is due.
pub fn advance(now: Time, state: &mut State, actions: &mut VecDeque<Action>, limit: usize) {
    if let Some(check) = state.shared_fate.checks.pop_front() {
        let slice: Vec<_> = View(state).destinations_after(check.done_until).take(limit).collect();
        let done_until = slice.last().map(|last| last.prefix());
        let crossing = slice.into_iter().filter(|destination| ases(*destination, check.link).contains(&check.asn));
        let suspects: Vec<DestinationId> = crossing.map(|destination| destination.id).collect();
        for id in suspects {
            state.controller.suspect(now, id, check.link);
        }
        if done_until.is_some() {
            state.shared_fate.checks.push_front(Check { done_until, ..check });
        }
    }
    for (link, watch) in &mut state.shared_fate.links {
        actions.extend(watch.review(now, *link).map(|incident| Action::Report(Notice::Incident(incident))));
    }
}
