//! The far end of STAMP: whom to answer, and the median delay of each stream that it sees.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::packet::{Moment, Packet, Timestamp};
use crate::base::units::{Millis, Time};
use crate::config::Key;
use crate::engine::control::rate::RateCap;
use crate::engine::peers::Stream;

const MAX_REPLIES_A_SECOND: u32 = 20_000;
/// Of one sender. Further ones are answered, but get no feedback.
const MAX_STREAMS: usize = 4_096;
/// That wait to be told, for one sender.
pub const MAX_RECEIPTS: usize = 4_096;
const WINDOW: usize = 16;
const IDLE: Duration = Duration::from_secs(60);
/// A median that has moved this far is news.
const CHANGE: f64 = 1.0;
/// A packet that repeats a timestamp of ours this recent is the answer to our answer.
const ECHO: std::ops::Range<f64> = 0.0..10_000.0;

/// Somebody whose probes are answered.
#[derive(Clone, Debug, PartialEq)]
pub struct Client {
    /// A peer that gets feedback.
    pub name: Option<String>,
    /// Empty: any address.
    pub allow: Vec<IpNet>,
    pub key: Option<Key>,
}

/// How a packet came.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub from: IpAddr,
    pub at: Timestamp,
    pub ttl: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Stranger,
    Unreadable,
    Loop,
    Flood,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stranger => "its address is not allowed",
            Self::Unreadable => "it is shorter than its reply would be, or not signed with the key",
            Self::Loop => "it is another reflector's reply",
            Self::Flood => "too many probes are coming",
        })
    }
}

struct Series {
    transits: VecDeque<f64>,
    newest: Timestamp,
    heard: Time,
    told: Option<Millis>,
}

/// What has come from one peer.
#[derive(Default)]
struct Seen {
    streams: BTreeMap<Stream, Series>,
    receipts: Vec<Timestamp>,
}

pub struct Reflector {
    clients: Vec<(Client, Seen)>,
    cap: RateCap,
}

impl Reflector {
    pub fn new(clients: Vec<Client>) -> Self {
        let clients = clients.into_iter().map(|client| (client, Seen::default())).collect();
        Self { clients, cap: RateCap::new(MAX_REPLIES_A_SECOND) }
    }

    /// The reply, which is as long as `bytes`. `clock` is read just before it is signed.
    pub fn answer(
        &mut self,
        now: Time,
        arrival: Arrival,
        bytes: &[u8],
        clock: impl FnOnce() -> Moment,
    ) -> Result<Vec<u8>, Refusal> {
        let admits =
            |client: &Client| client.allow.is_empty() || client.allow.iter().any(|net| net.contains(&arrival.from));
        let admitted = self.clients.iter_mut().filter(|(client, _)| admits(client));
        let opened = admitted.map(|(client, seen)| (Packet::open(bytes, client.key.as_ref()), &*client, seen));
        // An authenticated packet would pass for an open one too.
        let best = opened.max_by_key(|(packet, client, _)| (packet.is_some(), client.key.is_some()));
        let (packet, client, Seen { streams, receipts }) = best.ok_or(Refusal::Stranger)?;
        let packet = packet.ok_or(Refusal::Unreadable)?;
        // Two reflectors would otherwise answer each other for ever, after one forged packet.
        if ECHO.contains(&arrival.at.since(packet.echoed()).0) {
            return Err(Refusal::Loop);
        }
        if !self.cap.take(now) {
            return Err(Refusal::Flood);
        }
        let (stream, sent) = (packet.stream(), packet.sent().time);
        let has_place = streams.len() < MAX_STREAMS || streams.contains_key(&stream);
        if client.name.is_some() && stream != Stream::default() && has_place {
            let fresh = || Series { transits: VecDeque::new(), newest: sent, heard: now, told: None };
            streams.entry(stream).or_insert_with(fresh).add(now, sent, arrival.at);
            receipts.extend((receipts.len() < MAX_RECEIPTS).then_some(sent));
        }
        Ok(packet.reply(arrival.at, arrival.ttl, clock()))
    }

    fn seen(&mut self, peer: &str) -> Option<&mut Seen> {
        self.clients.iter_mut().find(|(client, _)| client.name.as_deref() == Some(peer)).map(|(_, seen)| seen)
    }

    /// Of the probes that `peer` has sent since this was last asked.
    pub fn take_receipts(&mut self, peer: &str) -> Vec<Timestamp> {
        self.seen(peer).map(|seen| std::mem::take(&mut seen.receipts)).unwrap_or_default()
    }

    /// The medians to tell `peer` of: all, or those that have changed since they were last told.
    pub fn medians(&mut self, now: Time, peer: &str, all: bool) -> Vec<(Stream, Millis)> {
        let Some(Seen { streams, .. }) = self.seen(peer) else { return Vec::new() };
        streams.retain(|_, series| now - series.heard < IDLE);
        let news = streams.iter_mut().filter_map(|(stream, series)| {
            let median = series.median();
            let is_news = all || series.told.is_none_or(|told| (told.0 - median.0).abs() >= CHANGE);
            is_news.then(|| (*stream, *series.told.insert(median)))
        });
        news.collect()
    }
}

impl Series {
    /// A packet that is no newer than the last may be a replay, and does not count.
    fn add(&mut self, now: Time, sent: Timestamp, arrived: Timestamp) {
        if self.transits.is_empty() || sent.since(self.newest).0 > 0.0 {
            (self.newest, self.heard) = (sent, now);
            self.transits.truncate(WINDOW - 1);
            self.transits.push_front(arrived.since(sent).0);
        }
    }

    fn median(&self) -> Millis {
        let mut sorted = Vec::from(self.transits.clone());
        sorted.sort_by(f64::total_cmp);
        Millis(sorted[sorted.len() / 2].midpoint(sorted[(sorted.len() - 1) / 2]))
    }
}
