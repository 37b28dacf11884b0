//! Why a request has no path, found by asking again with bounds lifted.

use std::fmt;

use serde::Serialize;

use super::amounts::{Asn, Bandwidth, Cost, Delay};
use super::request::{Bounds, MOST_ASES, Request, Totals};
use super::search::{Planner, Search};

/// A bound that is in the way, and the value nearest to it that lets a path through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "bound", rename_all = "kebab-case")]
pub enum Shortfall {
    MaxDelay { asked: Delay, needed: Delay },
    MaxCost { asked: Cost, needed: Cost },
    MinBandwidth { asked: Bandwidth, needed: Bandwidth },
    MaxAses { asked: u8, needed: u8 },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// Changing any one of these gives a path.
    AnyOf(Vec<Shortfall>),
    /// Only changing them all does.
    AllOf(Vec<Shortfall>),
    /// No bound: this end has no offer between its hosts and a neighbour that has one back.
    NoLocalOffer(Asn),
    /// No bound: the search's offers do not join the two ASes.
    NotJoined,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Bound {
    Delay,
    Cost,
    Bandwidth,
    Ases,
}

impl Bound {
    const ALL: [Self; 4] = [Self::Delay, Self::Cost, Self::Bandwidth, Self::Ases];

    fn lifted(self, bounds: Bounds) -> Bounds {
        match self {
            Self::Delay => Bounds { max_delay: Bounds::LOOSEST.max_delay, ..bounds },
            Self::Cost => Bounds { max_cost: Bounds::LOOSEST.max_cost, ..bounds },
            Self::Bandwidth => Bounds { min_bandwidth: Bounds::LOOSEST.min_bandwidth, ..bounds },
            Self::Ases => Bounds { max_ases: Bounds::LOOSEST.max_ases, ..bounds },
        }
    }

    fn shortfall(self, asked: &Bounds, needed: &Bounds) -> Shortfall {
        match self {
            Self::Delay => Shortfall::MaxDelay { asked: asked.max_delay, needed: needed.max_delay },
            Self::Cost => Shortfall::MaxCost { asked: asked.max_cost, needed: needed.max_cost },
            Self::Bandwidth => Shortfall::MinBandwidth { asked: asked.min_bandwidth, needed: needed.min_bandwidth },
            Self::Ases => Shortfall::MaxAses { asked: asked.max_ases, needed: needed.max_ases },
        }
    }
}

/// For a request to which `planner` finds no path.
pub fn find(planner: &Planner<'_>, request: &Request) -> anyhow::Result<Obstacle> {
    let market = planner.market;
    let is_cut_off = |asn: &Asn| market.node(*asn).is_none_or(|node| market.crossings(market.local(node)).is_empty());
    if let Some(end) = [request.from, request.to].into_iter().find(is_cut_off) {
        return Ok(Obstacle::NoLocalOffer(end));
    }
    let inquiry = Inquiry { planner, request };
    let given: Vec<Bound> =
        Bound::ALL.into_iter().filter(|bound| bound.lifted(request.bounds) != request.bounds).collect();
    let mut alone = Vec::new();
    for bound in &given {
        alone.extend(inquiry.shortfalls(&[*bound])?);
    }
    if !alone.is_empty() {
        return Ok(Obstacle::AnyOf(alone));
    }
    let mut sets: Vec<u8> = (0..1 << given.len()).filter(|set: &u8| set.count_ones() > 1).collect();
    sets.sort_by_key(|set| set.count_ones());
    for set in sets {
        let members = given.iter().enumerate().filter(|(place, _)| set >> place & 1 == 1);
        let together = inquiry.shortfalls(&members.map(|(_, bound)| *bound).collect::<Vec<_>>())?;
        if !together.is_empty() {
            return Ok(Obstacle::AllOf(together));
        }
    }
    Ok(Obstacle::NotJoined)
}

/// How many paths the whole graph has for a request that a sub-graph has none for. `None` if that is too
/// much to search, which may be why the user chose a sub-graph.
pub fn paths_beyond(planner: &Planner<'_>, request: &Request) -> Option<usize> {
    planner.search.reach()?;
    let answer = Planner::new(planner.market, Search::Exact).find(&Request { along: None, ..request.clone() });
    answer.ok().map(|answer| answer.paths.len())
}

struct Inquiry<'a> {
    planner: &'a Planner<'a>,
    request: &'a Request,
}

impl Inquiry<'_> {
    fn front(&self, bounds: Bounds) -> anyhow::Result<Vec<Totals>> {
        let answer = self.planner.find(&Request { bounds, ..self.request.clone() })?;
        Ok(answer.paths.iter().map(|path| path.totals).collect())
    }

    /// Lifts `bounds`, then tightens each in turn as far as a path remains. Empty if lifting gives none.
    fn shortfalls(&self, bounds: &[Bound]) -> anyhow::Result<Vec<Shortfall>> {
        let mut needed = bounds.iter().fold(self.request.bounds, |all, bound| bound.lifted(all));
        for bound in bounds {
            let front = self.front(needed)?;
            let (Some(fastest), Some(cheapest)) = (front.first(), front.last()) else { return Ok(Vec::new()) };
            match bound {
                Bound::Delay => needed.max_delay = fastest.delay,
                Bound::Cost => needed.max_cost = cheapest.cost,
                Bound::Bandwidth => needed.min_bandwidth = self.widest(needed, fastest.bandwidth)?,
                Bound::Ases => needed.max_ases = self.shortest(needed)?,
            }
        }
        Ok(bounds.iter().map(|bound| bound.shortfall(&self.request.bounds, &needed)).collect())
    }

    /// The widest path need not be on the front, so this bisects the offers' bandwidths above `reached`.
    fn widest(&self, bounds: Bounds, mut reached: Bandwidth) -> anyhow::Result<Bandwidth> {
        let widths = self.planner.market.offers().iter().map(|offer| offer.bandwidth);
        let mut widths: Vec<_> =
            widths.filter(|width| reached < *width && *width < self.request.bounds.min_bandwidth).collect();
        widths.sort_unstable();
        widths.dedup();
        let mut open = &widths[..];
        while let Some(&min_bandwidth) = open.get(open.len() / 2) {
            if self.front(Bounds { min_bandwidth, ..bounds })?.is_empty() {
                open = &open[..open.len() / 2];
            } else {
                (reached, open) = (min_bandwidth, &open[open.len() / 2 + 1..]);
            }
        }
        Ok(reached)
    }

    fn shortest(&self, bounds: Bounds) -> anyhow::Result<u8> {
        for max_ases in self.request.bounds.max_ases + 1..MOST_ASES {
            if !self.front(Bounds { max_ases, ..bounds })?.is_empty() {
                return Ok(max_ases);
            }
        }
        Ok(MOST_ASES)
    }
}

impl Obstacle {
    pub fn shortfalls(&self) -> &[Shortfall] {
        match self {
            Self::AnyOf(shortfalls) | Self::AllOf(shortfalls) => shortfalls,
            Self::NoLocalOffer(_) | Self::NotJoined => &[],
        }
    }
}

impl Shortfall {
    /// The flag, and its two values.
    fn words(&self) -> (&'static str, &dyn fmt::Display, &dyn fmt::Display) {
        match self {
            Self::MaxDelay { asked, needed } => ("--max-delay", asked, needed),
            Self::MaxCost { asked, needed } => ("--max-cost", asked, needed),
            Self::MinBandwidth { asked, needed } => ("--min-bandwidth", asked, needed),
            Self::MaxAses { asked, needed } => ("--max-ases", asked, needed),
        }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = self.shortfalls().iter().map(Shortfall::words);
        let (asked, needed): (Vec<_>, Vec<_>) =
            words.map(|(flag, asked, needed)| (format!("{flag} {asked}"), format!("{flag} {needed}"))).unzip();
        let verb = if asked.len() == 1 { "is" } else { "are" };
        let asked = asked.join(" and ");
        match self {
            Self::AnyOf(_) => {
                write!(f, "{asked} {verb} in the way; there is a path with {}", needed.join(", or with "))
            }
            Self::AllOf(_) => write!(f, "{asked} are all in the way; there is a path with {}", needed.join(" ")),
            Self::NoLocalOffer(asn) => {
                write!(f, "no bound is in the way: {asn} has no offer from `local` to a neighbour that has one back")
            }
            Self::NotJoined => {
                write!(f, "no bound is in the way: the offers searched do not join them within {MOST_ASES} ASes")
            }
        }
    }
}
