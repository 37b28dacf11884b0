//! The far end of STAMP: whom to answer, and the median delay of each stream that it sees.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::packet::{ClockReading, Packet, Timestamp};
use crate::base::units::{Millis, Time};
use crate::config::Key;
use crate::engine::control::rate::RateCap;
use crate::engine::peers::Stream;

/// Bounds the traffic that forged probes can turn on a third party.
const MAX_REPLIES_A_SECOND: u32 = 20_000;
/// Of one sender. Further ones are answered, but get no feedback.
const MAX_STREAMS: usize = 4_096;
/// That wait to be told, for one sender.
pub const MAX_RECEIPTS: usize = 4_096;
/// As many samples as a policy's default `window`.
const MEDIAN_WINDOW: usize = 16;
/// A stream that is silent this long is forgotten, which makes room for new ones.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// A median that has moved this far is reported without being asked for.
const MIN_CHANGE_MS: f64 = 1.0;
/// A packet that repeats a timestamp of ours this recent is the answer to our answer.
const LOOP_WINDOW_MS: std::ops::Range<f64> = 0.0..10_000.0;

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

struct StreamDelays {
    transits: VecDeque<f64>,
    newest: Timestamp,
    last_heard: Time,
    last_reported: Option<Millis>,
}

/// What has come from one peer.
#[derive(Default)]
struct PeerState {
    streams: BTreeMap<Stream, StreamDelays>,
    receipts: Vec<Timestamp>,
}

pub struct Reflector {
    clients: Vec<(Client, PeerState)>,
    cap: RateCap,
}

impl Reflector {
    pub fn new(clients: Vec<Client>) -> Self {
        let clients = clients.into_iter().map(|client| (client, PeerState::default())).collect();
        Self { clients, cap: RateCap::new(MAX_REPLIES_A_SECOND) }
    }

    /// The reply, which is as long as `bytes`. `clock` is read just before it is signed.
    pub fn answer(
        &mut self,
        now: Time,
        arrival: Arrival,
        bytes: &[u8],
        clock: impl FnOnce() -> ClockReading,
    ) -> Result<Vec<u8>, Refusal> {
        let admits =
            |client: &Client| client.allow.is_empty() || client.allow.iter().any(|net| net.contains(&arrival.from));
        let admitted = self.clients.iter_mut().filter(|(client, _)| admits(client));
        let opened =
            admitted.map(|(client, peer_state)| (Packet::open(bytes, client.key.as_ref()), &*client, peer_state));
        // An authenticated packet would pass for an open one too.
        let best = opened.max_by_key(|(packet, client, _)| (packet.is_some(), client.key.is_some()));
        let (packet, client, PeerState { streams, receipts }) = best.ok_or(Refusal::Stranger)?;
        let packet = packet.ok_or(Refusal::Unreadable)?;
        // Two reflectors would otherwise answer each other for ever, after one forged packet.
        if LOOP_WINDOW_MS.contains(&arrival.at.since(packet.echoed()).0) {
            return Err(Refusal::Loop);
        }
        if !self.cap.take(now) {
            return Err(Refusal::Flood);
        }
        let stream = packet.stream();
        let sent = packet.sent().time;
        let has_room = streams.len() < MAX_STREAMS || streams.contains_key(&stream);
        if client.name.is_some() && stream != Stream::default() && has_room {
            let fresh =
                || StreamDelays { transits: VecDeque::new(), newest: sent, last_heard: now, last_reported: None };
            streams.entry(stream).or_insert_with(fresh).add(now, sent, arrival.at);
            if receipts.len() < MAX_RECEIPTS {
                receipts.push(sent);
            }
        }
        Ok(packet.reply(arrival.at, arrival.ttl, clock()))
    }

    fn peer_state(&mut self, peer: &str) -> Option<&mut PeerState> {
        self.clients
            .iter_mut()
            .find(|(client, _)| client.name.as_deref() == Some(peer))
            .map(|(_, peer_state)| peer_state)
    }

    /// Of the probes that `peer` has sent since this was last asked.
    pub fn take_receipts(&mut self, peer: &str) -> Vec<Timestamp> {
        self.peer_state(peer).map(|peer_state| std::mem::take(&mut peer_state.receipts)).unwrap_or_default()
    }

    /// The medians to tell `peer` of: all, or those that have changed since they were last told.
    pub fn medians(&mut self, now: Time, peer: &str, all: bool) -> Vec<(Stream, Millis)> {
        let Some(PeerState { streams, .. }) = self.peer_state(peer) else { return Vec::new() };
        streams.retain(|_, delays| now - delays.last_heard < IDLE_TIMEOUT);
        let mut medians = Vec::new();
        for (stream, delays) in streams {
            let median = delays.median();
            if all
                || delays.last_reported.is_none_or(|last_reported| (last_reported.0 - median.0).abs() >= MIN_CHANGE_MS)
            {
                delays.last_reported = Some(median);
                medians.push((*stream, median));
            }
        }
        medians
    }
}

impl StreamDelays {
    /// A packet that is no newer than the last may be a replay, and does not count.
    fn add(&mut self, now: Time, sent: Timestamp, arrived: Timestamp) {
        if self.transits.is_empty() || sent.since(self.newest).0 > 0.0 {
            self.newest = sent;
            self.last_heard = now;
            self.transits.truncate(MEDIAN_WINDOW - 1);
            self.transits.push_front(arrived.since(sent).0);
        }
    }

    fn median(&self) -> Millis {
        let mut sorted = Vec::from(self.transits.clone());
        sorted.sort_by(f64::total_cmp);
        Millis(sorted[sorted.len() / 2].midpoint(sorted[(sorted.len() - 1) / 2]))
    }
}
