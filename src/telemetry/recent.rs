//! The recent past, in memory, for the page and the metrics.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use ipnet::IpNet;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::{Event, Reading, Snapshot};
use crate::api::rounded;

/// An hour's, by default.
const MAX_SNAPSHOTS: usize = 360;
/// Of the snapshots together: with many destinations, the charts get shorter.
const MAX_BYTES: usize = 32_000_000;
/// Bounds the memory, and the length of `/events.json`.
const MAX_EVENTS: usize = 1000;

#[derive(Clone, Default)]
pub struct Recent {
    pub snapshots: VecDeque<Arc<Snapshot>>,
    /// Of the newest.
    pub readings: Arc<Vec<Reading>>,
    events: VecDeque<Arc<(Timestamp, Event)>>,
    /// By reason, since the start.
    pub moves: BTreeMap<&'static str, u64>,
}

impl Recent {
    pub fn on_snapshot(&mut self, snapshot: Arc<Snapshot>, readings: Arc<Vec<Reading>>) {
        self.readings = readings;
        self.snapshots.push_back(snapshot);
        let size =
            |s: &Arc<Snapshot>| s.prefixes.capacity() * size_of::<IpNet>() + s.rtts.capacity() * size_of::<f32>();
        while self.snapshots.len() > MAX_SNAPSHOTS
            || (self.snapshots.len() > 1 && self.snapshots.iter().map(size).sum::<usize>() > MAX_BYTES)
        {
            self.snapshots.pop_front();
        }
    }

    pub fn on_event(&mut self, event: Event) {
        if let Event::Move { reason, .. } = event {
            *self.moves.entry(reason).or_default() += 1;
        }
        self.events.truncate(MAX_EVENTS - 1);
        self.events.push_front(Arc::new((Timestamp::now(), event)));
    }

    /// Newest first.
    pub fn events(&self) -> Value {
        let describe = |entry: &Arc<(Timestamp, Event)>| {
            let mut fields: Value = entry.1.fields().into_iter().collect();
            fields["time_ms"] = entry.0.as_millisecond().into();
            fields
        };
        self.events.iter().map(describe).collect()
    }

    /// Each link's RTT toward `prefix`, or its mean over all destinations.
    pub fn chart(&self, prefix: Option<IpNet>) -> Value {
        let Some(last) = self.snapshots.back() else { return json!([]) };
        let point = |snapshot: &Arc<Snapshot>| {
            let row = prefix.map(|prefix| snapshot.prefixes.iter().position(|known| *known == prefix));
            let rtts = snapshot.links.iter().enumerate().map(|(column, link)| {
                let rtt = match row {
                    Some(row) => row.map(|row| f64::from(snapshot.rtts[row * snapshot.links.len() + column])),
                    None => link.figures.rtt.value(),
                };
                (link.name.clone(), rtt.map(rounded))
            });
            // Counted back from the newest, so that a step of the wall clock does not fold the chart.
            let time = last.at.as_millisecond() - last.taken.duration_since(snapshot.taken).as_millis() as i64;
            json!({"time_ms": time, "rtt_ms": rtts.collect::<Value>()})
        };
        self.snapshots.iter().map(point).collect()
    }
}
