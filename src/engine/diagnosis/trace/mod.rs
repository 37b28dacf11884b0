//! Traces several ways to one host at once.
//!
//! Every hop is probed five times a second, and so is the target, by probes with the usual hop limit.
//! Many routers answer only once a second. A hop that leaves many of its probes unanswered is therefore
//! probed more slowly and counted afresh, which tells its limit from loss.

mod station;
#[cfg(test)]
mod tests;
mod verdict;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use station::Station;
pub use station::Tally;
pub use verdict::{Fault, Finding, Hop};

use crate::base::units::Time;

/// As traceroute has it.
const MAX_HOPS: u8 = 30;
/// Hops that are probed beyond the farthest that has answered.
const LOOKAHEAD: u8 = 6;
/// Longer than any working path takes, by satellite too.
pub const TIMEOUT: Duration = Duration::from_secs(2);
/// Nothing is sent after this, however much is in doubt.
pub const LONGEST: Duration = Duration::from_secs(60);
/// A path that loses 10 % passes so many probes unharmed once in 200 times.
const PROBES_TO_CLEAR: u32 = 50;
/// A loss of 10 % then shows at every hop that has it. They take 20 s.
const PROBES_TO_LOCATE: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HopProbe {
    /// The place of its way.
    pub way: usize,
    /// Its reply must bear this.
    pub number: u16,
    /// `None`: as far as the target.
    pub ttl: Option<u8>,
    pub may_reach_target: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Target,
    /// The probe ran out of hops at this router.
    Expired(IpAddr),
    /// This router or host will not deliver it.
    Refused(IpAddr),
}

#[derive(Debug)]
struct Pending {
    ttl: Option<u8>,
    sent: Time,
}

#[derive(Debug, Default)]
struct WayTrace {
    /// From the first hop on. None is as far as `distance`.
    hops: Vec<Station>,
    target: Station,
    /// The lowest hop limit at which a probe has reached the target.
    distance: Option<u8>,
    /// The lowest at which one was refused, and by whom.
    refusal: Option<(u8, IpAddr)>,
    pending: BTreeMap<u16, Pending>,
    /// A minute of probes to every hop leaves most numbers unused.
    next_number: u16,
    is_finished: bool,
}

#[derive(Debug)]
pub struct Tracer {
    started: Time,
    ways: Vec<WayTrace>,
}

impl Tracer {
    pub fn new(now: Time, ways: usize) -> Self {
        Self { started: now, ways: std::iter::repeat_with(WayTrace::default).take(ways).collect() }
    }

    /// Replies that have arrived must be given first.
    pub fn advance(&mut self, now: Time) {
        for way in &mut self.ways {
            way.time_out(now);
        }
        self.spare_the_target();
        for place in 0..self.ways.len() {
            if !self.ways[place].is_finished {
                self.ways[place].is_finished = now - self.started >= LONGEST || self.has_enough(place);
            }
        }
    }

    /// What has waited longest comes first. Each stays due until [`Self::on_sent`].
    pub fn due(&mut self, now: Time) -> Vec<HopProbe> {
        let mut due = Vec::new();
        for (place, way) in self.ways.iter_mut().enumerate().filter(|(_, way)| !way.is_finished) {
            way.look_ahead();
            let farthest = way.farthest();
            let hops = (1..).zip(&way.hops).map(|(ttl, station)| (Some(ttl), station));
            let waiting = hops.chain([(None, &way.target)]).filter(|(_, station)| station.due <= now);
            for (offset, (ttl, station)) in (0..).zip(waiting) {
                let number = way.next_number.wrapping_add(offset);
                let may_reach_target = ttl.is_none_or(|ttl| ttl > farthest);
                due.push((station.due, HopProbe { way: place, number, ttl, may_reach_target }));
            }
        }
        due.sort_by_key(|(since, probe)| (*since, probe.ttl));
        due.into_iter().map(|(_, probe)| probe).collect()
    }

    pub fn on_sent(&mut self, now: Time, probe: HopProbe) {
        let way = &mut self.ways[probe.way];
        way.next_number = way.next_number.max(probe.number.wrapping_add(1));
        way.pending.insert(probe.number, Pending { ttl: probe.ttl, sent: now });
        // The target would get all of those that go further than anything has answered.
        let is_beyond = probe.ttl.is_some() && probe.may_reach_target;
        if let Some(station) = way.station(probe.ttl) {
            station.reschedule(now, is_beyond);
        }
    }

    /// The probe could not be sent, which is no loss (safety rule 7).
    pub fn on_send_error(&mut self, now: Time, probe: HopProbe) {
        if let Some(station) = self.ways[probe.way].station(probe.ttl) {
            station.reschedule(now, false);
        }
    }

    /// `arrived` is `None` if that is not known. A probe counts once.
    pub fn on_reply(&mut self, place: usize, number: u16, answer: Answer, arrived: Option<Time>) {
        let way = &mut self.ways[place];
        let Some(Pending { ttl, sent }) = way.pending.remove(&number) else { return };
        let rtt = arrived.map(|arrived| arrived - sent);
        match (answer, ttl) {
            (Answer::Target, None) => way.target.count_answer(sent, None, rtt),
            (Answer::Target, Some(ttl)) => way.on_reached(ttl),
            (_, None) => way.target.count_loss(sent),
            (Answer::Expired(router) | Answer::Refused(router), Some(ttl)) => {
                let Some(station) = way.station(Some(ttl)) else { return };
                station.count_answer(sent, Some(router), rtt);
                if matches!(answer, Answer::Refused(_)) && way.refusal.is_none_or(|(known, _)| ttl < known) {
                    way.refusal = Some((ttl, router));
                }
            }
        }
    }

    /// This host may have dropped the replies to the probes that are under way.
    pub fn void_pending(&mut self) {
        for way in &mut self.ways {
            way.pending.clear();
        }
    }

    /// Nothing more may be sent by that way.
    pub fn abandon(&mut self, place: usize) {
        self.ways[place].is_finished = true;
        self.ways[place].pending.clear();
    }

    pub fn is_finished(&self, place: usize) -> bool {
        self.ways[place].is_finished
    }

    /// It waits for the last probes, or only the answered ones among them would count.
    pub fn is_done(&self) -> bool {
        self.ways.iter().all(|way| way.is_finished && way.pending.is_empty())
    }

    pub fn finding(&self, place: usize) -> Finding {
        let others = || self.ways.iter().enumerate().filter(|(other, _)| *other != place).map(|(_, way)| way);
        let elsewhere = verdict::Elsewhere {
            target_answers: others().any(WayTrace::is_reached),
            hops_answer: others().any(|way| way.farthest() > 0),
        };
        verdict::judge(&self.ways[place], elsewhere)
    }

    fn has_enough(&self, place: usize) -> bool {
        let way = &self.ways[place];
        let Tally { sent, lost } = way.target.tally;
        // A target that is being spared has fewer probes than the hops.
        let most = way.hops.iter().map(|hop| hop.tally.sent).fold(sent, u32::max);
        if most < PROBES_TO_CLEAR {
            return false;
        }
        let finding = self.finding(place);
        if way.is_reached() && lost == 0 {
            return sent >= PROBES_TO_CLEAR;
        }
        let is_cut_off = matches!(finding.fault, Some(Fault::DeadEnd { .. } | Fault::Loop { .. }));
        is_cut_off || most >= PROBES_TO_LOCATE && !finding.needs_more_probes
    }

    /// A target that misses probes by every way may be limiting its replies. The trace would then use up
    /// those that the ordinary measurements need.
    fn spare_the_target(&mut self) {
        let reached = self.ways.iter().filter(|way| way.is_reached());
        let is_suspected = |way: &WayTrace| way.target.tally.shows_loss() && !way.loses_on_the_way();
        if reached.clone().count() > 0 && reached.into_iter().all(is_suspected) {
            for way in self.ways.iter_mut().filter(|way| way.is_reached()) {
                way.target.is_spared = true;
            }
        }
    }
}

impl WayTrace {
    fn is_reached(&self) -> bool {
        self.distance.is_some() || self.target.tally.received() > 0
    }

    /// The last hop that has answered, or 0.
    fn farthest(&self) -> u8 {
        self.hops.iter().rposition(|hop| hop.address().is_some()).map_or(0, |index| index as u8 + 1)
    }

    /// Whether the last router misses probes too, and not for a limit that is known.
    fn loses_on_the_way(&self) -> bool {
        let last = self.hops.iter().rfind(|hop| hop.address().is_some());
        last.is_some_and(|hop| hop.tally.lost > 0 && !hop.is_slowed())
    }

    fn station(&mut self, ttl: Option<u8>) -> Option<&mut Station> {
        match ttl {
            Some(ttl) => self.hops.get_mut(usize::from(ttl) - 1),
            None => Some(&mut self.target),
        }
    }

    fn on_reached(&mut self, ttl: u8) {
        let distance = self.distance.map_or(ttl, |known| known.min(ttl));
        self.distance = Some(distance);
        self.hops.truncate(usize::from(distance) - 1);
    }

    fn look_ahead(&mut self) {
        // A target that answers lies beyond any run of silent hops, so the search goes on, a hop for each answer.
        let past_silence = u8::try_from(self.target.tally.received()).unwrap_or(MAX_HOPS);
        let reach = match (self.distance, self.refusal) {
            (Some(_), _) => return,
            (None, Some(_)) if !self.is_reached() => return,
            _ => (self.farthest() + LOOKAHEAD).max(past_silence).min(MAX_HOPS),
        };
        self.hops.resize_with(self.hops.len().max(reach.into()), Station::default);
    }

    fn time_out(&mut self, now: Time) {
        let overdue: Vec<_> = self.pending.extract_if(.., |_, pending| now - pending.sent >= TIMEOUT).collect();
        for (_, Pending { ttl, sent }) in overdue {
            let Some(station) = self.station(ttl) else { continue };
            station.count_loss(sent);
            if ttl.is_some() {
                station.slow_down_if_needed(now);
            }
        }
    }
}
