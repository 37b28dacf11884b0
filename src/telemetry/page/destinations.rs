//! The list of destinations: filtered, sorted and cut into pages here, so that a browser gets only one page.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::api::rounded;
use crate::telemetry::history::figures::LinkKey;
use crate::telemetry::history::totals::{DestinationTotal, Gain};
use crate::telemetry::reading::Reading;

const PAGE_LENGTH: usize = 25;

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Order {
    #[default]
    Prefix,
    Traffic,
    Loss,
    Gain,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Asked {
    filter: String,
    sort: Order,
    /// From 1.
    page: usize,
}

/// The present, and the sums over the span.
pub struct Sources<'a> {
    pub readings: &'a [Reading],
    /// By column.
    pub links: Vec<String>,
    pub totals: HashMap<IpNet, DestinationTotal>,
    pub names: HashMap<LinkKey, String>,
}

#[derive(Serialize)]
pub struct List<'a> {
    found: usize,
    page: usize,
    pages: usize,
    rows: Vec<Row<'a>>,
}

#[derive(Serialize)]
struct Row<'a> {
    prefix: IpNet,
    active: Option<&'a str>,
    state: String,
    paths: BTreeMap<&'a str, Path>,
    /// These are over the span.
    rate_bps: Option<u64>,
    worst_link: Option<&'a String>,
    worst_loss: Option<f64>,
    gain: Option<Gain>,
}

#[derive(Serialize)]
struct Path {
    down: bool,
    rtt_ms: Option<f64>,
    loss: f64,
}

/// One of the two is there: it may be new, or a destination no longer.
#[derive(Clone, Copy)]
struct Entry<'a> {
    prefix: IpNet,
    reading: Option<&'a Reading>,
    total: Option<&'a DestinationTotal>,
}

impl Order {
    /// Highest first.
    fn rank(self, total: &DestinationTotal) -> f64 {
        match self {
            Self::Prefix => 0.0,
            Self::Traffic => total.rate_bps() as f64,
            Self::Loss => total.worst_loss().map_or(0.0, |(_, loss)| loss),
            Self::Gain => total.on_offer.score() / total.weight.max(f64::MIN_POSITIVE),
        }
    }
}

impl Sources<'_> {
    pub fn list(&self, asked: &Asked) -> List<'_> {
        let filter = asked.filter.trim().to_lowercase();
        let rank = |entry: Entry<'_>| entry.total.map_or(0.0, |total| asked.sort.rank(total));
        let mut found: Vec<_> =
            self.entries().filter(|entry| self.matches(*entry, &filter)).map(|e| (rank(e), e)).collect();
        found.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.prefix.cmp(&b.1.prefix)));
        let pages = found.len().div_ceil(PAGE_LENGTH).max(1);
        let page = asked.page.clamp(1, pages);
        let rows = found.iter().skip((page - 1) * PAGE_LENGTH).take(PAGE_LENGTH).map(|(_, entry)| self.row(*entry));
        List { found: found.len(), page, pages, rows: rows.collect() }
    }

    fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let present = self.readings.iter().map(|reading| {
            let prefix = reading.prefix;
            Entry { prefix, reading: Some(reading), total: self.totals.get(&prefix) }
        });
        let is_gone = |prefix: &IpNet| self.readings.binary_search_by_key(prefix, |reading| reading.prefix).is_err();
        let gone = self.totals.iter().filter(move |(prefix, _)| is_gone(prefix));
        present.chain(gone.map(|(prefix, total)| Entry { prefix: *prefix, reading: None, total: Some(total) }))
    }

    /// An address finds the prefixes that hold it, and a link's name what that link carries.
    fn matches(&self, entry: Entry<'_>, filter: &str) -> bool {
        if let Ok(address) = filter.parse::<IpAddr>() {
            return entry.prefix.contains(&address);
        }
        if self.links.iter().any(|link| link.eq_ignore_ascii_case(filter)) {
            return self.active(entry).is_some_and(|link| link.eq_ignore_ascii_case(filter));
        }
        let text = || format!("{} {} {}", entry.prefix, self.active(entry).unwrap_or_default(), self.state(entry));
        filter.is_empty() || text().to_lowercase().contains(filter)
    }

    fn active(&self, entry: Entry<'_>) -> Option<&str> {
        Some(&self.links[entry.reading?.carrying?])
    }

    fn state(&self, entry: Entry<'_>) -> String {
        let Some(reading) = entry.reading else { return "not a destination now".to_owned() };
        match (reading.obstacle, reading.wanted) {
            (Some(obstacle), _) => obstacle.to_string(),
            (_, Some(wanted)) if reading.carrying != Some(wanted) => format!("would move to {}", self.links[wanted]),
            _ if reading.is_steered => "steered".to_owned(),
            _ => "plain BGP".to_owned(),
        }
    }

    fn row<'a>(&'a self, entry: Entry<'a>) -> Row<'a> {
        let paths = entry.reading.iter().flat_map(|reading| &reading.paths).map(|path| {
            let figures = Path { down: path.is_down, rtt_ms: path.rtt.map(rounded), loss: rounded(path.loss) };
            (self.links[path.column].as_str(), figures)
        });
        let worst = entry.total.and_then(DestinationTotal::worst_loss);
        Row {
            prefix: entry.prefix,
            active: self.active(entry),
            state: self.state(entry),
            paths: paths.collect(),
            rate_bps: entry.total.map(DestinationTotal::rate_bps),
            worst_link: worst.and_then(|(link, _)| self.names.get(&link)),
            worst_loss: worst.map(|(_, loss)| loss),
            gain: entry.total.map(|total| total.gain(total.on_offer)),
        }
    }
}
