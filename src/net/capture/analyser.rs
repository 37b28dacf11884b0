//! The table of connections, and the pace at which their news is passed on.
//!
//! Only the site can put a connection into the table: by a SYN, or by sending data.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::time::Duration;

use hashbrown::HashTable;

use super::connection::Connection;
use super::segment::Segment;
use crate::base::units::{LinkId, Time};
use crate::engine::passive::observation::{FlowId, MAX_OBSERVATIONS_A_SECOND, Observation, REPORT_INTERVAL};

/// Attempts may fill one part in so many of the table, so that a scan from inside leaves room for traffic.
const ATTEMPTS_PART: usize = 4;
/// How often connections that have ended are removed.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Routine news is gathered for this long, since each batch wakes the daemon's loop.
const GATHERING: Duration = Duration::from_millis(50);
/// The limit on observations is kept over each report interval. A quarter is for urgent ones alone.
const MAX_OBSERVATIONS: u32 = MAX_OBSERVATIONS_A_SECOND / 1_000 * REPORT_INTERVAL.as_millis() as u32;
const MAX_ROUTINE_OBSERVATIONS: u32 = MAX_OBSERVATIONS / 4 * 3;

struct Entry {
    connection: Connection,
    /// It is in the queue of those with news.
    is_queued: bool,
}

pub struct Analyser {
    /// Its random key keeps anyone from making flows collide.
    hasher: RandomState,
    /// Boxed, so that empty places cost little.
    table: HashTable<Box<Entry>>,
    max_flows: usize,
    /// Those that the last sweep found, and those that began since.
    attempts: usize,
    /// Flows with news, each with the time at which it is due.
    queue: VecDeque<(Time, FlowId)>,
    outbox: Outbox,
    /// Packets up to this time may have been missed.
    gap_end: Time,
    swept_at: Time,
    gathered_at: Time,
    /// Segments of connections for which there was no room.
    pub refused: u64,
}

#[derive(Default)]
pub struct Outbox {
    ready: Vec<Observation>,
    period_start: Time,
    in_period: u32,
    /// Since the start, including those over the limit.
    pub offered: u64,
    pub over_limit: u64,
}

impl Analyser {
    pub fn new(max_flows: usize) -> Self {
        Self {
            hasher: RandomState::new(),
            table: HashTable::new(),
            max_flows,
            attempts: 0,
            queue: VecDeque::new(),
            outbox: Outbox::default(),
            gap_end: Time::ZERO,
            swept_at: Time::ZERO,
            gathered_at: Time::ZERO,
            refused: 0,
        }
    }

    /// Connections over a lower limit stay until they end.
    pub fn set_max_flows(&mut self, max_flows: usize) {
        self.max_flows = max_flows;
    }

    pub fn flow_count(&self) -> usize {
        self.table.len()
    }

    pub fn outbox(&self) -> &Outbox {
        &self.outbox
    }

    pub fn flow_of(&self, near: SocketAddr, far: SocketAddr) -> FlowId {
        FlowId(self.hasher.hash_one((near, far)))
    }

    pub fn on_gap(&mut self, end: Time) {
        self.gap_end = end;
    }

    pub fn on_outbound(&mut self, at: Time, id: FlowId, link: LinkId, segment: &Segment<'_>) {
        let Ok(found) = self.table.find_entry(id.0, |entry| entry.connection.id == id) else {
            return self.admit(at, id, link, segment);
        };
        // The site's SYN-ACK begins a connection from outside, which counts once it has data.
        let is_accepting = segment.header.syn() && segment.header.ack();
        if is_accepting || !found.get().connection.owns(segment) {
            let (mut ended, _) = found.remove();
            self.outbox.add(at, ended.connection.report(), false);
            return self.admit(at, id, link, segment);
        }
        let entry = found.into_mut();
        entry.connection.allow_for_gap(self.gap_end);
        self.outbox.add(at, entry.connection.follow_to(at, link, segment), false);
        entry.connection.on_outbound(at, segment);
        entry.pass_on_news(at, &mut self.queue, &mut self.outbox);
    }

    fn admit(&mut self, at: Time, id: FlowId, link: LinkId, segment: &Segment<'_>) {
        let is_attempt = segment.opens_connection();
        // One byte may be a keep-alive.
        let has_data = segment.length > 1 && !segment.header.syn() && !segment.header.rst();
        if !is_attempt && !has_data {
            return;
        }
        // Ports that are used again and again leave their old places in the queue for a moment.
        let is_full = self.table.len().max(self.queue.len()) >= self.max_flows;
        if is_full || (is_attempt && self.attempts >= self.max_flows / ATTEMPTS_PART) {
            self.refused += 1;
            return;
        }
        self.attempts += usize::from(is_attempt);
        let mut entry = Box::new(Entry { connection: Connection::new(id, at, link, segment), is_queued: false });
        entry.connection.on_outbound(at, segment);
        entry.pass_on_news(at, &mut self.queue, &mut self.outbox);
        self.table.insert_unique(id.0, entry, |entry| entry.connection.id.0);
    }

    pub fn on_inbound(&mut self, at: Time, id: FlowId, segment: &Segment<'_>) {
        let Some(entry) = self.table.find_mut(id.0, |entry| entry.connection.id == id) else { return };
        entry.connection.allow_for_gap(self.gap_end);
        entry.connection.on_inbound(at, segment);
        entry.pass_on_news(at, &mut self.queue, &mut self.outbox);
    }

    /// The observations that are due.
    pub fn take(&mut self, now: Time) -> Vec<Observation> {
        if now - self.gathered_at >= GATHERING {
            self.gathered_at = now;
            self.gather(now);
        }
        if now - self.swept_at >= SWEEP_INTERVAL {
            self.swept_at = now;
            self.sweep(now);
        }
        std::mem::take(&mut self.outbox.ready)
    }

    fn gather(&mut self, now: Time) {
        while let Some((_, id)) = self.queue.pop_front_if(|(due, _)| *due <= now) {
            if let Some(entry) = self.table.find_mut(id.0, |entry| entry.connection.id == id) {
                entry.is_queued = false;
                self.outbox.add(now, entry.connection.report(), false);
            }
        }
    }

    fn sweep(&mut self, now: Time) {
        self.attempts = 0;
        self.table.retain(|entry| {
            let stays = entry.is_queued || !entry.connection.has_expired(now);
            self.attempts += usize::from(stays && entry.connection.is_attempt());
            stays
        });
    }
}

impl Entry {
    fn pass_on_news(&mut self, at: Time, queue: &mut VecDeque<(Time, FlowId)>, outbox: &mut Outbox) {
        if self.connection.is_urgent() {
            outbox.add(at, self.connection.report(), true);
        } else if !self.is_queued && self.connection.has_news() {
            self.is_queued = true;
            queue.push_back((at + REPORT_INTERVAL, self.connection.id));
        }
    }
}

impl Outbox {
    fn add(&mut self, now: Time, observation: Option<Observation>, is_urgent: bool) {
        let Some(observation) = observation else { return };
        if now - self.period_start >= REPORT_INTERVAL {
            self.period_start = now;
            self.in_period = 0;
        }
        self.offered += 1;
        if self.in_period < if is_urgent { MAX_OBSERVATIONS } else { MAX_ROUTINE_OBSERVATIONS } {
            self.in_period += 1;
            self.ready.push(observation);
        } else {
            self.over_limit += 1;
        }
    }
}
