//! Turns what the loop tells into batches: one for every six snapshots, and one in between for news.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use jiff::Timestamp;

use super::batch::{Batch, LoggedEvent, News, Record};
use super::episodes::Episodes;
use super::tally::Tally;
use crate::api::traceroute::Traceroute;
use crate::base::units::{LinkId, Millis};
use crate::config::Mode;
use crate::telemetry::reading::Reading;
use crate::telemetry::{Event, Snapshot};

/// A record a minute, by default.
const SNAPSHOTS_PER_RECORD: u32 = 6;

/// How a scheduled probe ended.
#[derive(Clone, Copy, Debug)]
pub struct Probed {
    pub time_ms: i64,
    pub prefix: IpNet,
    pub link: LinkId,
    pub rtt: Millis,
    /// A late reply to a probe that was counted as lost.
    pub amends: bool,
}

pub enum Input {
    /// The links' names by place, for the probes that follow.
    Links(Vec<String>),
    Probed(Probed),
    Event {
        time_ms: i64,
        mode: Mode,
        event: Box<Event>,
    },
    /// The paths that are leaving this link have this AS in common.
    SharedAs {
        link: String,
        asn: u32,
    },
    Trace(Box<Traceroute>),
    Snapshot(Arc<Snapshot>, Arc<Vec<Reading>>),
}

#[derive(Default)]
pub struct Gatherer {
    links: Vec<String>,
    snapshots: u32,
    last_snapshot_ms: Option<i64>,
    covers: Duration,
    records: BTreeMap<String, Record>,
    tally: Tally,
    episodes: Episodes,
    news: News,
}

impl Gatherer {
    /// Gives a batch when one is to be written.
    pub fn add(&mut self, input: Input) -> Option<Batch> {
        match input {
            Input::Links(names) => self.links = names,
            Input::Probed(probed) => {
                let link = self.links.get(probed.link.index())?;
                self.tally.on_probe(link, &probed);
                self.episodes.on_probe(link, &probed);
            }
            Input::Event { time_ms, mode, event } => self.on_event(time_ms, mode, &event),
            Input::SharedAs { link, asn } => self.episodes.on_shared_as(&link, asn),
            Input::Trace(trace) => self.news.traces.push(*trace),
            Input::Snapshot(snapshot, readings) => return self.on_snapshot(&snapshot, &readings),
        }
        None
    }

    fn record(&mut self, link: &str) -> &mut Record {
        self.records.entry(link.to_owned()).or_default()
    }

    fn on_event(&mut self, time_ms: i64, mode: Mode, event: &Event) {
        match event {
            Event::Move { class: None, from, to, .. } => {
                if let Some(link) = from {
                    self.record(link).moves_out += 1;
                }
                if let Some(link) = to {
                    self.record(link).moves_in += 1;
                }
            }
            Event::Link { link, up: false } => self.record(link).outages += 1,
            // Every start and every reset of a session has one for each destination.
            Event::Obstacle { .. } => return,
            _ => {}
        }
        self.episodes.on_event(time_ms, mode, event);
        let mut fields = BTreeMap::from_iter(event.fields());
        if mode == Mode::Observe {
            fields.insert("mode", mode.to_string());
        }
        let prefix = fields.remove("prefix").and_then(|prefix| prefix.parse().ok());
        self.news.events.push(LoggedEvent { time_ms, prefix, message: fields.remove("message"), fields });
    }

    fn on_snapshot(&mut self, snapshot: &Snapshot, readings: &[Reading]) -> Option<Batch> {
        self.covers += snapshot.covers;
        for link in &snapshot.links {
            let record = self.record(&link.name);
            let seconds = snapshot.covers.as_secs_f64();
            record.observed += snapshot.covers;
            if !link.is_up {
                record.down += snapshot.covers;
            }
            record.figures.rtt.merge(link.figures.rtt, seconds);
            record.figures.loss.merge(link.figures.loss, seconds);
            record.figures.within_bounds.merge(link.figures.within_bounds, seconds);
            record.figures.gain.merge(link.figures.gain, seconds);
            record.figures.offer.merge(link.figures.offer, seconds);
        }
        self.tally.on_snapshot(snapshot, readings);
        self.episodes.on_snapshot(snapshot, readings);
        self.snapshots += 1;
        let time_ms = snapshot.at.as_millisecond();
        self.last_snapshot_ms = Some(time_ms);
        if self.snapshots >= SNAPSHOTS_PER_RECORD {
            return Some(self.close());
        }
        // Who looks into a fault does so at once, and should not have to wait for the minute to end.
        self.news.incidents = self.episodes.take_changed(false);
        (!self.news.is_empty()).then(|| Batch { time_ms, news: std::mem::take(&mut self.news), ..Batch::default() })
    }

    pub fn close(&mut self) -> Batch {
        let time_ms = self.last_snapshot_ms.take().unwrap_or_else(|| Timestamp::now().as_millisecond());
        self.news.incidents = self.episodes.take_changed(true);
        let snapshots = std::mem::take(&mut self.snapshots);
        Batch {
            time_ms,
            covers: std::mem::take(&mut self.covers),
            links: std::mem::take(&mut self.records),
            details: (snapshots > 0).then(|| std::mem::take(&mut self.tally).close()),
            news: std::mem::take(&mut self.news),
        }
    }
}
