//! One TCP connection as the edge sees it: the site's segments, and what the far end acknowledges.

use std::net::IpAddr;
use std::time::Duration;

use super::segment::{Segment, Sequence};
use super::sent_data::{SentData, later};
use crate::base::units::{LinkId, Time};
use crate::config::Dscp;
use crate::engine::passive::observation::{FlowId, Observation, RttSamples, Seen, Stall};

/// A stall takes a silence of so many RTTs. Fast retransmission comes sooner, and a tail loss probe after two.
const STALL_RTTS: f64 = 1.5;
/// However short the RTT, a busy host may take this long to acknowledge.
const SHORTEST_STALL: Duration = Duration::from_millis(10);
/// Without replies or without an RTT: under Linux's shortest retransmission timeout, which is 200 ms.
const BLIND_STALL: Duration = Duration::from_millis(150);
/// After so many stalls in a row a sender has timed out, and sends nothing new until it is answered.
const STALLS_OF_A_TIMEOUT: u32 = 2;
/// An acknowledgement may be this far ahead of the data seen, which the capture must have missed.
const MAX_MISSED_BYTES: i32 = 1 << 20;
/// The weight of a sample in the smoothed RTT is one in so many (RFC 6298).
const RTT_SMOOTHING: u32 = 8;

/// How long a connection is kept without a packet from the site. SYNs are repeated after 1, 2 and 4 s.
const ATTEMPT_LIFETIME: Duration = Duration::from_secs(5);
const IDLE_LIFETIME: Duration = Duration::from_secs(30);
/// Time for the last data to be sent again.
const CLOSING_LIFETIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// The site has sent a SYN with this number.
    Attempting(Sequence),
    /// A reset was the answer.
    Refused,
    Open,
    /// The site has sent a FIN or a reset.
    Closing,
}

/// The segment whose acknowledgement is awaited for an RTT sample. There is one at a time.
#[derive(Clone, Copy, Debug)]
struct Timed {
    start: Sequence,
    at: Time,
}

#[derive(Debug)]
pub struct Connection {
    pub id: FlowId,
    host: IpAddr,
    link: LinkId,
    dscp: Dscp,
    phase: Phase,
    /// By the present link.
    sent: SentData,
    /// `None` while no replies are seen.
    acknowledged: Option<Sequence>,
    /// The highest byte that was acknowledged selectively, if ever one was.
    selected: Option<Sequence>,
    is_window_closed: bool,
    timed: Option<Timed>,
    smoothed_rtt: Option<Duration>,
    /// Since when data has been outstanding with no sign of life from the far end.
    waiting_since: Option<Time>,
    /// Stalls in a row, and the time of the last.
    stalls: u32,
    stalled_at: Time,
    sent_at: Time,
    /// What is yet to be reported, with the time of its last packet.
    news: Seen,
    news_at: Time,
    is_urgent: bool,
}

impl Connection {
    /// Starts with `segment`, which is yet to be given to [`Self::on_outbound`].
    pub fn new(id: FlowId, at: Time, link: LinkId, segment: &Segment<'_>) -> Self {
        Self {
            id,
            host: segment.to.ip(),
            link,
            dscp: segment.dscp,
            phase: if segment.header.syn() { Phase::Attempting(segment.start()) } else { Phase::Open },
            sent: SentData::starting_at(segment.start()),
            acknowledged: None,
            selected: None,
            is_window_closed: false,
            timed: None,
            smoothed_rtt: None,
            waiting_since: None,
            stalls: 0,
            stalled_at: Time::ZERO,
            sent_at: at,
            news: Seen::default(),
            news_at: at,
            is_urgent: false,
        }
    }

    /// False if the same ports now serve another connection.
    pub fn owns(&self, segment: &Segment<'_>) -> bool {
        if !segment.header.syn() {
            return segment.length == 0 || self.sent.is_near(segment.start());
        }
        // A SYN is sent again after its answer if that was lost within the site.
        self.phase == Phase::Attempting(segment.start()) || self.sent.end() == segment.end().plus(1)
    }

    pub fn is_attempt(&self) -> bool {
        matches!(self.phase, Phase::Attempting(_) | Phase::Refused)
    }

    pub fn has_expired(&self, now: Time) -> bool {
        let lifetime = match self.phase {
            Phase::Attempting(_) => ATTEMPT_LIFETIME,
            Phase::Open => IDLE_LIFETIME,
            Phase::Refused | Phase::Closing => CLOSING_LIFETIME,
        };
        now - self.sent_at > lifetime
    }

    pub fn has_news(&self) -> bool {
        self.news != Seen::default()
    }

    /// Whether the news is of a stall, of its end, or of an attempt that got no answer.
    pub fn is_urgent(&self) -> bool {
        self.is_urgent
    }

    pub fn report(&mut self) -> Option<Observation> {
        self.is_urgent = false;
        self.has_news().then(|| Observation {
            at: self.news_at,
            host: self.host,
            link: self.link,
            flow: self.id,
            dscp: self.dscp,
            sees_replies: self.acknowledged.is_some(),
            seen: std::mem::take(&mut self.news),
        })
    }

    /// Packets up to `gap_end` may have been missed, so no wait that began before then proves anything.
    pub fn allow_for_gap(&mut self, gap_end: Time) {
        self.timed = self.timed.filter(|timed| timed.at > gap_end);
        self.waiting_since = self.waiting_since.map(|since| since.max(gap_end));
    }

    /// If the segment leaves by another link than the last, gives what is left to report of that one.
    pub fn follow_to(&mut self, at: Time, link: LinkId, segment: &Segment<'_>) -> Option<Observation> {
        if link == self.link {
            return None;
        }
        if segment.header.syn() && matches!(self.phase, Phase::Attempting(_)) {
            self.news.repeated_attempts += 1;
            self.news_at = at;
        }
        let last = self.report();
        // What the old link lost must not count against the new one.
        self.link = link;
        self.sent = SentData::starting_at(self.sent.end());
        self.timed = None;
        self.smoothed_rtt = None;
        self.waiting_since = None;
        self.stalls = 0;
        last
    }

    pub fn on_outbound(&mut self, at: Time, segment: &Segment<'_>) {
        self.sent_at = at;
        let header = &segment.header;
        if header.syn() {
            return self.on_syn(at, segment);
        }
        if matches!(self.phase, Phase::Attempting(_)) && header.ack() && !header.rst() {
            // The SYN-ACK passed elsewhere. The time until now is an RTT too, with the site's own part.
            self.on_answer(at);
        }
        if segment.length > 0 && !header.rst() {
            self.on_data(at, segment);
        }
        if self.phase == Phase::Open && (header.fin() || header.rst()) {
            self.phase = Phase::Closing;
        }
    }

    fn on_syn(&mut self, at: Time, segment: &Segment<'_>) {
        if !matches!(self.phase, Phase::Attempting(_)) {
            return;
        }
        let is_first = self.sent.end() == segment.start();
        // The SYN itself takes one number.
        let is_repeat = self.sent.add(segment.start(), segment.end().plus(1)) > 0;
        self.timed = is_first.then_some(Timed { start: segment.start(), at });
        self.news_at = at;
        if is_repeat {
            self.news.repeated_attempts += 1;
            self.is_urgent = true;
        } else {
            self.news.attempted = true;
        }
    }

    fn on_answer(&mut self, at: Time) {
        self.phase = Phase::Open;
        self.news.answered = true;
        self.news_at = at;
        self.take_sample(at);
    }

    fn on_data(&mut self, at: Time, segment: &Segment<'_>) {
        let end = segment.end();
        // What the far end has acknowledged was not lost on the link.
        let start = self.acknowledged.map_or(segment.start(), |acknowledged| later(acknowledged, segment.start()));
        // Without replies, one old byte cannot be told from a keep-alive.
        let may_be_keep_alive = self.acknowledged.is_none() && segment.length == 1 && end == self.sent.end();
        if !end.is_after(start) || may_be_keep_alive {
            return;
        }
        let is_new = !self.sent.end().is_after(start);
        let bytes_again = self.sent.add(start, end);
        if self.is_window_closed {
            return;
        }
        self.dscp = segment.dscp;
        self.news_at = at;
        self.news.sent = self.news.sent.saturating_add(segment.pieces(end.since(start).cast_unsigned()));
        self.news.resent = self.news.resent.saturating_add(segment.pieces(bytes_again));
        if is_new {
            return self.on_new_data(at, start);
        }
        // Karn's rule. Only a selective acknowledgement is not held up by an earlier loss.
        let is_apart = |timed: &Timed| start.is_after(timed.start) || !end.is_after(timed.start);
        self.timed = self.timed.filter(|timed| self.selected.is_some() && is_apart(timed));
        let waiting_since = *self.waiting_since.get_or_insert(at);
        if bytes_again > 0 {
            self.on_data_again(at, waiting_since);
        }
    }

    fn on_new_data(&mut self, at: Time, start: Sequence) {
        if self.stalls >= STALLS_OF_A_TIMEOUT {
            // The sender has had an answer, so replies now pass elsewhere.
            self.acknowledged = None;
        }
        if self.acknowledged.is_none() {
            // New data is the only sign of life that there is.
            self.waiting_since = None;
            self.end_stall();
            // Should replies appear, the first must not be matched with a segment of long ago.
            self.timed = Some(Timed { start, at });
        }
        self.waiting_since.get_or_insert(at);
        self.timed.get_or_insert(Timed { start, at });
    }

    fn on_data_again(&mut self, at: Time, waiting_since: Time) {
        let shortest = if self.acknowledged.is_some() { SHORTEST_STALL } else { BLIND_STALL };
        let silence = self.smoothed_rtt.map_or(BLIND_STALL, |rtt| rtt.mul_f64(STALL_RTTS).max(shortest));
        // Several segments that are sent again at once are one stall.
        if at - waiting_since.max(self.stalled_at) >= silence {
            self.stalls = self.stalls.saturating_add(1);
            self.stalled_at = at;
            self.news.stall = Some(Stall { repeats: self.stalls, waited: at - waiting_since });
            self.is_urgent = true;
        }
    }

    fn end_stall(&mut self) {
        self.is_urgent |= self.stalls > 0;
        self.stalls = 0;
        self.news.stall = None;
    }

    /// Only a segment that acknowledges what the site sent counts, which a blind forger cannot write.
    pub fn on_inbound(&mut self, at: Time, segment: &Segment<'_>) {
        let Some(number) = segment.acknowledged() else { return };
        let header = &segment.header;
        let ahead = number.since(self.sent.end());
        if let Phase::Attempting(first) = self.phase {
            if (header.syn() || header.rst()) && number.is_after(first) && ahead <= 0 {
                self.acknowledged = Some(number);
                self.on_answer(at);
                if header.rst() {
                    self.phase = Phase::Refused;
                }
            }
            return;
        }
        let is_stale = self.acknowledged.is_some_and(|acknowledged| acknowledged.is_after(number));
        if header.rst() || header.syn() || is_stale || ahead > MAX_MISSED_BYTES || !self.sent.is_near(number) {
            return;
        }
        // A FIN takes one number, and is no data.
        if ahead > 1 {
            self.timed = None;
        }
        self.on_acknowledgement(at, segment, if ahead > 0 { self.sent.end() } else { number });
    }

    fn on_acknowledgement(&mut self, at: Time, segment: &Segment<'_>, number: Sequence) {
        let mut has_progressed = self.acknowledged.is_none_or(|before| number.is_after(before));
        let mut covers_timed = self.timed.is_some_and(|timed| number.is_after(timed.start));
        for (start, end) in segment.selective_acks() {
            if !end.is_after(number) || end.is_after(self.sent.end()) {
                continue;
            }
            has_progressed |= self.selected.is_none_or(|before| end.is_after(before));
            covers_timed |= self.timed.is_some_and(|timed| end.is_after(timed.start) && !start.is_after(timed.start));
            self.selected = Some(self.selected.map_or(end, |before| later(before, end)));
        }
        self.selected = self.selected.map(|selected| later(selected, number));
        self.acknowledged = Some(number);
        self.sent.forget_before(number);
        self.is_window_closed = segment.header.window_size() == 0;
        if covers_timed {
            self.take_sample(at);
        }
        if has_progressed {
            self.news.progressed = true;
            self.news_at = at;
            self.end_stall();
        }
        // A bare duplicate acknowledgement shows that something has arrived.
        if has_progressed || segment.length == 0 {
            self.waiting_since = self.sent.end().is_after(number).then_some(at);
        }
        if self.is_window_closed {
            self.timed = None;
        }
    }

    fn take_sample(&mut self, at: Time) {
        let Some(timed) = self.timed.take() else { return };
        let rtt = at - timed.at;
        let smoothed = self.smoothed_rtt.unwrap_or(rtt);
        self.smoothed_rtt = Some((smoothed * (RTT_SMOOTHING - 1) + rtt) / RTT_SMOOTHING);
        self.news_at = at;
        let samples = self.news.rtt.get_or_insert(RttSamples { count: 0, min: rtt, mean: rtt });
        samples.mean = (samples.mean * samples.count + rtt) / (samples.count + 1);
        samples.min = samples.min.min(rtt);
        samples.count += 1;
    }
}
