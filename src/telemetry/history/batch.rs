//! What is written to the file in one go.

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::IpNet;

use super::figures::{DestinationFigures, SiteFigures};
use super::incident::Incident;
use crate::api::traceroute::Traceroute;
use crate::telemetry::snapshot::Figures;

/// A link's row in the report. It holds sums, so that records of any length and order add up.
#[derive(Debug, Default)]
pub struct Record {
    pub observed: Duration,
    pub down: Duration,
    pub outages: u32,
    pub moves_in: u32,
    pub moves_out: u32,
    /// Weighted by seconds.
    pub figures: Figures,
}

#[derive(Debug, Default)]
pub struct Details {
    /// What the figures' link keys stand for.
    pub links: Vec<String>,
    pub site: SiteFigures,
    /// In order of prefix.
    pub destinations: Vec<DestinationFigures>,
}

#[derive(Debug)]
pub struct LoggedEvent {
    pub time_ms: i64,
    pub prefix: Option<IpNet>,
    pub message: Option<String>,
    /// The others of those that the event command gets.
    pub fields: BTreeMap<&'static str, String>,
}

/// What happened at some moment, as opposed to what was measured.
#[derive(Debug, Default)]
pub struct News {
    pub events: Vec<LoggedEvent>,
    /// Each replaces what the file holds of it.
    pub incidents: Vec<Incident>,
    pub traces: Vec<Traceroute>,
}

#[derive(Debug, Default)]
pub struct Batch {
    /// Its end by the wall clock. That only labels the batch; every length is by the monotonic clock.
    pub time_ms: i64,
    pub covers: Duration,
    pub links: BTreeMap<String, Record>,
    pub details: Option<Details>,
    pub news: News,
}

impl News {
    pub fn is_empty(&self) -> bool {
        self.events.is_empty() && self.incidents.is_empty() && self.traces.is_empty()
    }
}

impl Batch {
    /// Its memory beyond the links' records, in items of some 200 bytes.
    pub fn bulk(&self) -> usize {
        let News { events, incidents, traces } = &self.news;
        let paths = self.details.iter().flat_map(|details| &details.destinations).map(|figures| figures.paths.len());
        let hops = traces.iter().flat_map(|trace| &trace.links).map(|link| link.hops.len());
        let prefixes = incidents.iter().map(|incident| incident.moves.len() + incident.prefixes.len() / 10);
        2 * events.len() + paths.sum::<usize>() / 2 + hops.sum::<usize>() + prefixes.sum::<usize>()
    }
}
