//! The answer to one request, as a table or as JSON.

use std::fmt;

use serde::Serialize;

use super::amounts::{Asn, Bandwidth, Cost, Delay, as_path};
use super::market::{End, Market};
use super::obstacle::{self, Obstacle, Shortfall};
use super::request::{Path, Request};
use super::search::{Planner, Search};
use crate::base::input::values::Keyword;
use crate::base::table::Table;

#[derive(Serialize)]
pub struct Report {
    version: u32,
    pub(super) from: Asn,
    pub(super) to: Asn,
    pub(super) search: &'static str,
    pub(super) paths: Vec<ListedPath>,
    #[serde(flatten)]
    pub(super) no_path: Option<NoPath>,
    ases_searched: usize,
    ases_known: usize,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    along: Vec<Asn>,
    #[serde(skip_serializing_if = "Option::is_none")]
    alliances: Option<Vec<ListedAlliance>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    warning: Option<String>,
}

#[derive(Serialize)]
pub(super) struct ListedPath {
    pub ases: Vec<Asn>,
    pub delay: Delay,
    pub cost: Cost,
    bandwidth: Bandwidth,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    offers: Vec<ListedOffer>,
}

/// In the direction of the path.
#[derive(Serialize)]
struct ListedOffer {
    #[serde(rename = "as")]
    seller: Asn,
    from: End,
    to: End,
    delay: Delay,
    cost: Cost,
    bandwidth: Bandwidth,
}

#[derive(Serialize)]
struct ListedAlliance {
    name: String,
    ases: Vec<Asn>,
}

#[derive(Serialize)]
pub(super) struct NoPath {
    pub reason: String,
    in_the_way: Vec<Shortfall>,
    /// Whether it takes all of them to get a path, rather than any one.
    relax_all: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    exact_paths: Option<usize>,
}

impl Report {
    /// With `detail`, each path lists the offers to buy.
    pub fn new(planner: &Planner<'_>, request: &Request, detail: bool) -> anyhow::Result<Self> {
        let (market, answer) = (planner.market, planner.find(request)?);
        let alliances = match planner.search {
            Search::Acqa(_, alliances, _) => Some(alliances.list().iter().map(|alliance| ListedAlliance {
                name: alliance.name.clone(),
                ases: alliance.members.iter().map(|member| market.asn(*member)).collect(),
            })),
            _ => None,
        };
        Ok(Self {
            version: 1,
            from: request.from,
            to: request.to,
            search: planner.search.kind().word(),
            paths: answer.paths.iter().map(|path| ListedPath::new(market, path, detail)).collect(),
            no_path: answer.paths.is_empty().then(|| NoPath::new(planner, request)),
            ases_searched: answer.ases_searched,
            ases_known: market.size(),
            along: answer.route,
            alliances: alliances.map(Iterator::collect),
            warning: unmatched(market),
        })
    }
}

impl ListedPath {
    fn new(market: &Market, path: &Path, detail: bool) -> Self {
        let ases = path.ases(market);
        let end = |place: Option<usize>| {
            place.and_then(|place| ases.get(place)).map_or(End::Local, |asn| End::Neighbour(*asn))
        };
        let offers = path.offers.iter().map(|id| market.offer(*id)).enumerate().filter(|_| detail);
        let offers = offers.map(|(place, offer)| ListedOffer {
            seller: offer.seller,
            from: end(place.checked_sub(1)),
            to: end(Some(place + 1)),
            delay: offer.delay,
            cost: offer.cost,
            bandwidth: offer.bandwidth,
        });
        let totals = path.totals;
        Self { offers: offers.collect(), ases, delay: totals.delay, cost: totals.cost, bandwidth: totals.bandwidth }
    }

    pub fn upstream(&self) -> Asn {
        self.ases[1]
    }
}

impl NoPath {
    fn new(planner: &Planner<'_>, request: &Request) -> Self {
        // That there is no path stands, even if a search without bounds proves too large.
        let obstacle = obstacle::find(planner, request);
        let mut reason = match &obstacle {
            Ok(obstacle) => obstacle.to_string(),
            Err(error) => format!("which bound is in the way is unknown, for with one lifted {error}"),
        };
        let exact_paths = obstacle::paths_beyond(planner, request);
        if let Some(count @ 1..) = exact_paths {
            reason += &format!(". Outside this search, --search exact finds {count} within the bounds");
        }
        let relax_all = matches!(obstacle, Ok(Obstacle::AllOf(_)));
        let in_the_way = obstacle.map(|obstacle| obstacle.shortfalls().to_vec()).unwrap_or_default();
        Self { reason, in_the_way, relax_all, exact_paths }
    }
}

/// Most often a mistyped AS number, which would otherwise hide paths in silence.
fn unmatched(market: &Market) -> Option<String> {
    let offer = market.offer(*market.unmatched().first()?);
    let (count, seller, [from, to]) = (market.unmatched().len(), offer.seller, offer.ends);
    let others = if count > 1 { format!(" The same goes for {} more.", count - 1) } else { String::new() };
    Some(format!(
        "No path can take {seller}'s offer between {from} and {to}: a neighbour that it names has no offer that ends \
         at {seller}.{others}"
    ))
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { from, to, search, ases_searched, ases_known, .. } = self;
        if let Some(no_path) = &self.no_path {
            writeln!(f, "No feasible path from {from} to {to}: {}.", no_path.reason)?;
        } else {
            let mut table = Table::new(&["#", "UPSTREAM", "DELAY", "COST", "BANDWIDTH", "AS PATH"]);
            for (number, path) in (1..).zip(&self.paths) {
                table.row(&[&number, &path.upstream(), &path.delay, &path.cost, &path.bandwidth, &as_path(&path.ases)]);
                for ListedOffer { seller, from, to, delay, cost, bandwidth } in &path.offers {
                    table.row(&[&"", &"", delay, cost, bandwidth, &format!("  {seller}: {from} to {to}")]);
                }
            }
            write!(f, "{table}")?;
        }
        if !self.along.is_empty() {
            writeln!(f, "\n{search} searched {ases_searched} of {ases_known} ASes, along {}.", as_path(&self.along))?;
        }
        if let Some(alliances) = self.alliances.as_ref().filter(|alliances| !alliances.is_empty()) {
            let names: Vec<_> = alliances.iter().map(|each| format!("{} ({})", each.name, each.ases.len())).collect();
            writeln!(f, "Alliances, with their sizes: {}.", names.join(", "))?;
        }
        if let Some(warning) = &self.warning {
            writeln!(f, "\n{warning}")?;
        }
        Ok(())
    }
}
