//! Finds the AS that the degraded paths of a link have in common. Their moves make one *incident*.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use ipnet::IpNet;
use smallvec::SmallVec;

use super::control::Move;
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

/// The distinct ASes of a path, the neighbour first.
pub type Ases = SmallVec<[u32; 6]>;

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
pub struct Check {
    pub link: LinkId,
    pub asn: u32,
    pub done_until: Option<IpNet>,
}

#[derive(Debug, Default)]
pub struct Incidents {
    links: BTreeMap<LinkId, LinkWatch>,
    pub checks: VecDeque<Check>,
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

    fn needs_census(&self, now: Time, ases: &Ases) -> bool {
        // The path is yet to be added.
        let may_be_shared = ases.iter().any(|asn| self.left(*asn) + 1 >= FEWEST_DEGRADED);
        may_be_shared && self.counted_at.is_none_or(|at| now - at >= CENSUS_LIFETIME)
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
    fn on_degraded(&mut self, now: Time, id: DestinationId, ases: &Ases) -> Option<u32> {
        self.add(now, id, ases);
        let asn = self.suspect_among(ases).filter(|asn| ases.contains(asn))?;
        let is_unlisted = self.left(asn) > LISTED_MOVES;
        self.degraded.get_mut(&id)?.is_unlisted = is_unlisted;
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

impl Incidents {
    /// Whether [`Self::set_census`] must come before this path's [`Self::on_degraded`].
    pub fn needs_census(&self, now: Time, link: LinkId, ases: &Ases) -> bool {
        self.links.get(&link).is_some_and(|watch| watch.needs_census(now, ases))
    }

    pub fn has_left(&self, id: DestinationId, link: LinkId) -> bool {
        self.links.get(&link).is_some_and(|watch| watch.degraded.contains_key(&id))
    }

    /// By AS: how many of the destinations that use the link, or have just left it, cross that.
    pub fn set_census(&mut self, now: Time, link: LinkId, crossing: BTreeMap<u32, usize>) {
        let watch = self.links.entry(link).or_default();
        watch.crossing = crossing;
        watch.counted_at = Some(now);
    }

    pub fn on_degraded(&mut self, now: Time, id: DestinationId, link: LinkId, ases: &Ases) {
        let suspect = self.links.entry(link).or_default().on_degraded(now, id, ases);
        self.checks.extend(suspect.map(|asn| Check { link, asn, done_until: None }));
    }

    /// What is to be reported by now.
    pub fn review(&mut self, now: Time) -> impl Iterator<Item = Incident> {
        self.links.iter_mut().filter_map(move |(link, watch)| watch.review(now, *link))
    }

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
