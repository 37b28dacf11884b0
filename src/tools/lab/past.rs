//! A made-up history, written by the daemon's own store, for tests and benchmarks of what reads it.
//!
//! It has links `a` and `b`. Of the destinations, in the order given, the first has the most traffic,
//! the last loses most by `a`, and the one in the middle gains most by `b`.

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::time::Duration;

use ipnet::IpNet;

use crate::api::traceroute::Traceroute;
use crate::config::monitoring::History;
use crate::telemetry::history::batch::{Batch, Details, LoggedEvent, News, Record};
use crate::telemetry::history::figures::{Delays, DestinationFigures, LinkKey, PathFigures, Savings, SiteFigures};
use crate::telemetry::history::incident::{Departure, Incident, Probes};
use crate::telemetry::history::store::Store;

const MINUTE_MS: i64 = 60_000;
const LINKS: [&str; 2] = ["a", "b"];
/// These have figures in every minute. To save time, the others have one entry for as long as the
/// store would sum them up anyway.
const BUSY: usize = 150;
/// The simulator has 0.03 moves an hour for each destination under equal loss.
const MINUTES_BETWEEN_MOVES: usize = 2_000;
const MINUTES_BETWEEN_INCIDENTS: i64 = 30;
const HOPS: u8 = 12;
const PROBES_A_MINUTE: u32 = 15;
const BATCHES_AT_A_TIME: usize = 60;

pub struct Past {
    pub prefixes: Vec<IpNet>,
    /// It ends now.
    pub length: Duration,
    pub max_size: u64,
}

impl Past {
    pub fn write(&self, file: &Path) -> anyhow::Result<()> {
        let store =
            Store { path: file.to_owned(), settings: History { max_size: self.max_size, ..History::default() } };
        let now = jiff::Timestamp::now().as_millisecond() / MINUTE_MS;
        let minutes: Vec<i64> = (now - self.length.as_millis() as i64 / MINUTE_MS..now).collect();
        for chunk in minutes.chunks(BATCHES_AT_A_TIME) {
            store.append(&chunk.iter().map(|minute| self.batch(*minute, now - minute)).collect::<Vec<_>>(), false)?;
        }
        Ok(())
    }

    /// Both in minutes.
    fn batch(&self, minute: i64, age: i64) -> Batch {
        let stride = match age {
            ..=60 => 1,
            61..=2_880 => 10,
            _ => 60,
        };
        let listed = if minute % stride == 0 { self.prefixes.len() } else { self.prefixes.len().min(BUSY) };
        let mut destinations: Vec<_> = (0..listed)
            .map(|place| self.figures(place, minute, if place < BUSY { 1 } else { stride as u32 }))
            .collect();
        destinations.sort_by_key(|figures| figures.prefix);
        let covers = Duration::from_millis(MINUTE_MS as u64);
        let record = |link: &str| (link.to_owned(), Record { observed: covers, ..Record::default() });
        Batch {
            time_ms: (minute + 1) * MINUTE_MS,
            covers,
            links: LINKS.map(record).into(),
            details: Some(Details { links: LINKS.map(str::to_owned).into(), site: site(&destinations), destinations }),
            news: self.news(minute),
        }
    }

    fn figures(&self, place: usize, minute: i64, minutes: u32) -> DestinationFigures {
        let count = self.prefixes.len() as f64;
        let bits = 1e8 / (place + 1) as f64 * 60.0 * f64::from(minutes);
        let gain = 40.0 * (1.0 - (2.0 * place as f64 / count - 1.0).abs());
        let sent = PROBES_A_MINUTE * minutes;
        let path = |link: u32, rtt: f64| {
            let rtt = rtt + (minute % 7) as f64;
            let delays = Delays::of(&mut [(rtt - 2.0, 1.0), (rtt, 2.0), (rtt + 6.0, 1.0)]);
            PathFigures { link: LinkKey(link), sent, delays, ..PathFigures::default() }
        };
        let lost = minutes * (u32::from(place % 10 == 9) + u32::from(place + 1 == self.prefixes.len()));
        DestinationFigures {
            prefix: self.prefixes[place],
            observed_ms: minutes * MINUTE_MS as u32,
            weight: bits as f32,
            paths: vec![
                PathFigures { lost, ..path(0, 30.0 + gain) },
                PathFigures { kilobits: (bits / 1e3) as u64, ..path(1, 30.0) },
            ],
            saved: Savings { delay: (gain * bits) as f32, ..Savings::default() }.if_any(),
            forgone: None,
        }
    }

    fn news(&self, minute: i64) -> News {
        let time_ms = minute * MINUTE_MS;
        let message = "a lost 9 of 40 probes while b lost 0 of 40 (b: 31 ms, 0 % loss)".to_owned();
        let moved = self.prefixes.iter().skip(minute as usize % MINUTES_BETWEEN_MOVES).step_by(MINUTES_BETWEEN_MOVES);
        let fields = [("event", "move"), ("from", "a"), ("to", "b"), ("reason", "better-path")];
        let event = |prefix: &IpNet| LoggedEvent {
            time_ms,
            prefix: Some(*prefix),
            message: Some(message.clone()),
            fields: fields.map(|(name, value)| (name, value.to_owned())).into(),
        };
        let mut news = News { events: moved.map(event).collect(), ..News::default() };
        if let Some(prefix) = self.prefixes.last().filter(|_| minute % MINUTES_BETWEEN_INCIDENTS == 0) {
            news.events.push(event(prefix));
            news.traces.push(trace(*prefix, time_ms));
            news.incidents.push(Incident {
                link: LINKS[0].to_owned(),
                start_ms: time_ms,
                end_ms: Some(time_ms + MINUTE_MS),
                enforced: true,
                prefix_count: 1,
                prefixes: vec![*prefix],
                moves: vec![Departure { time_ms, prefix: *prefix, to: Some(LINKS[1].to_owned()), message }],
                probes: Probes { sent: 15, lost: 2 },
                ..Incident::default()
            });
        }
        news
    }
}

fn site(destinations: &[DestinationFigures]) -> SiteFigures {
    let mut site = SiteFigures { observed_s: 60.0, enforcing_s: 60.0, with_traffic_s: 60.0, ..SiteFigures::default() };
    for figures in destinations {
        let weight = f64::from(figures.weight);
        let saved = figures.saved.unwrap_or_default();
        site.weight += weight;
        site.saved = site.saved.plus(saved);
        site.link(LinkKey(0)).lag.add_weighted(f64::from(saved.delay) / weight, weight);
        let used = site.link(LinkKey(1));
        used.lag.add_weighted(0.0, weight);
        used.carried += weight;
        used.best += weight;
    }
    site
}

/// By way of JSON, as a stored trace may lack the fields that have a default.
fn trace(prefix: IpNet, time_ms: i64) -> Traceroute {
    let hop = |ttl: u8| {
        let address = IpAddr::from(Ipv4Addr::new(192, 0, 2, ttl));
        serde_json::json!({"ttl": ttl, "address": address, "asn": 64_500, "sent": 40, "received": 40, "rtt_ms": ttl, "limits_replies": false})
    };
    let link = |link: &str| {
        let fault = serde_json::json!({"behind_ttl": 3, "behind": "192.0.2.3", "message": "loss begins behind hop 3"});
        let hops = Vec::from_iter((1..=HOPS).map(hop));
        serde_json::json!({"link": link, "reached": true, "hops": hops, "fault": (link == LINKS[0]).then_some(fault)})
    };
    let trace = serde_json::json!({
        "version": 1, "prefix": prefix, "target": prefix.addr(), "time_ms": time_ms, "automatic": true, "links": LINKS.map(link),
    });
    serde_json::from_value(trace).expect("the fields of a trace")
}
