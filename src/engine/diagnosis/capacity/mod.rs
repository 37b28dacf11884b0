//! The capacity of a path's bottleneck, by packet trains (Fonte, section 3.4.1.1).
//!
//! Packets that are sent back to back leave the bottleneck at its pace. Other traffic can only delay them, so
//! of several trains the one with the least total delay is the least disturbed.
//!
//! Trains begin short, and grow until they outlast a shaper's burst. An echo's reply is as long as its
//! request, so the way back may have spread the train. A last few trains tell: between their first and last
//! packets they carry filler, which gets no long reply.

#[cfg(test)]
mod tests;
mod train;

use std::fmt;
use std::time::Duration;

pub use train::Passage;
use train::{Arrivals, Spread};

use crate::base::units::{BitRate, Millis, Time};
use crate::engine::control::MAX_PER_HOST;
use crate::engine::control::rate::RateCap;

/// It takes 36 ms at 5 Mbit/s, which most queues hold.
const FIRST_LENGTH: usize = 15;
/// A shorter train has too few gaps, once a shaper has let two packets through.
const SHORTEST: usize = 10;
/// A peer has agreed to be measured. So many packets outlast a burst of 256 kB.
const LONGEST_TO_PEER: u32 = 240;
/// Among so many, one is usually left alone at half load.
const TRAINS: usize = 8;
/// Fewer cannot confirm each other.
const FEWEST_TRAINS: usize = 3;
/// With filler. The least delayed of them counts.
const CHECKS: usize = 3;
/// Room for the trains, the checks, and the shorter trains before them.
const BUDGET_IN_LONGEST_TRAINS: usize = 14;
/// Each has used up replies that the ordinary probes need, if the host limits those.
const MAX_HALF_LOST_TRAINS: u32 = 2;
/// How far a second train may differ from the best, and how much of the spread the way back may have caused.
const TOLERANCE: f64 = 0.15;
/// The queue then has drained, and other traffic has had the link for most of the time.
const PAUSE_IN_SPREADS: u32 = 5;
const PAUSES: std::ops::RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(3);
/// Longer than any working path takes, by satellite too.
const TIMEOUT: Duration = Duration::from_secs(2);
/// For one way, however slow it is.
pub const LONGEST_RUN: Duration = Duration::from_secs(45);

/// What may be sent by one way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allowance {
    /// The far end tells when each packet arrived, so the way back does not matter.
    pub is_one_way: bool,
    /// Also the most packets in any one second.
    pub longest_train: usize,
}

impl Allowance {
    /// `spare_rate` is what the probe cap leaves for probes that can wait.
    pub fn new(is_one_way: bool, spare_rate: u32) -> Self {
        let for_host = if is_one_way { LONGEST_TO_PEER } else { MAX_PER_HOST };
        Self { is_one_way, longest_train: for_host.min(spare_rate) as usize }
    }

    pub fn packets(self) -> usize {
        if self.longest_train < SHORTEST { 0 } else { BUDGET_IN_LONGEST_TRAINS * self.longest_train }
    }
}

/// Packets of one size, to be sent back to back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Train {
    /// The others follow it.
    pub first_number: u16,
    pub length: usize,
    /// Of all but the first and the last packet.
    pub filler: Option<Filler>,
}

/// A packet that is queued with the echo requests, but gets no long reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filler {
    /// It passes a NAT. IPv6 has none.
    TimestampRequest,
    /// Hosts drop it, but so do firewalls that track connections.
    EchoReply,
}

/// Why there is no figure.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Doubt {
    NoRoomUnderCap,
    Silent,
    Losses {
        answered: usize,
        sent: usize,
    },
    /// Trains of so many bytes arrived at this rate, much as they were sent.
    NotSpread {
        bytes: usize,
        rate: BitRate,
    },
    Disagreement {
        best: BitRate,
        next: BitRate,
    },
    WayBack {
        round_trip: BitRate,
    },
    WayBackUnchecked,
    Untimed,
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NoRoomUnderCap => f.write_str("`probe.max-rate` leaves no room for the trains"),
            Self::Silent => f.write_str("the target does not answer full-size packets"),
            Self::Losses { answered, sent } => write!(
                f,
                "only {answered} of {sent} packets were answered: the target limits its replies, or the path polices or loses packets"
            ),
            Self::NotSpread { bytes, rate } => write!(
                f,
                "trains of {} kB arrived at {rate}, hardly spread: the path is too fast to measure, or its shaper lets such a burst through",
                bytes / 1_000
            ),
            Self::Disagreement { best, next } => {
                write!(f, "the trains disagree, with {best} and {next}: other traffic or the target disturbs them")
            }
            Self::WayBack { round_trip } => write!(
                f,
                "the replies came at {round_trip}, but the way back seems to be the narrower one; a cooperating site can measure the way out alone"
            ),
            Self::WayBackUnchecked => f.write_str("the trains that check the way back were not answered"),
            Self::Untimed => {
                f.write_str("the kernel's times of arrival could not be used, or this host dropped replies")
            }
        }
    }
}

#[derive(Debug)]
struct UnderWay {
    train: Train,
    sent: Time,
    passage: Passage,
}

/// Measures one way.
#[derive(Debug)]
pub struct Estimator {
    allowance: Allowance,
    /// Of each packet, with its IP header.
    size: u16,
    length: usize,
    /// The allowance's, or less once the queue has overflowed.
    longest: usize,
    filler: Filler,
    pace: RateCap,
    next_train: Time,
    ends: Time,
    under_way: Option<UnderWay>,
    /// All of the present length.
    trains: Vec<Arrivals>,
    /// When the last packet of each check arrived.
    checks: Vec<Option<Millis>>,
    packets_sent: usize,
    /// Of the trains without filler that were not void.
    counted: usize,
    answered: usize,
    /// Those that lost a packet too early to measure anything, and those among them that lost half.
    spoilt_trains: usize,
    half_lost_trains: u32,
    void_trains: u32,
}

impl Estimator {
    /// It sends nothing before `start`.
    pub fn new(start: Time, allowance: Allowance, size: u16, filler: Filler) -> Self {
        Self {
            allowance,
            size,
            length: FIRST_LENGTH.min(allowance.longest_train),
            longest: allowance.longest_train,
            filler,
            pace: RateCap::new(allowance.longest_train as u32),
            next_train: start,
            ends: start + LONGEST_RUN,
            under_way: None,
            trains: Vec::new(),
            checks: Vec::new(),
            packets_sent: 0,
            counted: 0,
            answered: 0,
            spoilt_trains: 0,
            half_lost_trains: 0,
            void_trains: 0,
        }
    }

    pub fn size(&self) -> u16 {
        self.size
    }

    /// A router has announced that the path takes no more than `size`, so all that was sent says nothing.
    pub fn shrink_packets(&mut self, size: u16) {
        let fresh = Self::new(self.next_train, self.allowance, size, self.filler);
        let old = std::mem::replace(self, fresh);
        self.pace = old.pace;
        self.ends = old.ends;
        self.packets_sent = old.packets_sent;
    }

    /// It stays due until [`Self::on_sent`].
    pub fn due(&mut self, now: Time) -> Option<Train> {
        let is_time = self.under_way.is_none() && now >= self.next_train && self.pace.room(now) as usize >= self.length;
        let filler = (!self.needs_trains()).then_some(self.filler);
        let train = Train { first_number: self.packets_sent as u16, length: self.length, filler };
        (is_time && !self.is_done(now)).then_some(train)
    }

    /// `departures` has the time at which each packet was sent.
    pub fn on_sent(&mut self, train: Train, departures: &[Time]) {
        let Some(&sent) = departures.first() else { return };
        for departure in departures {
            self.pace.take(*departure);
        }
        let passage = Passage::new(departures.iter().map(|departure| (*departure - sent).into()).collect());
        self.packets_sent += train.length;
        self.under_way = Some(UnderWay { train, sent, passage });
    }

    /// The train that is under way, when it was sent, and what has arrived of it.
    pub fn under_way(&mut self) -> Option<(Train, Time, &mut Passage)> {
        self.under_way.as_mut().map(|UnderWay { train, sent, passage }| (*train, *sent, passage))
    }

    /// The train under way says nothing, for a fault of this host's (safety rule 7).
    pub fn void_train(&mut self, now: Time) {
        if self.under_way.take().is_some() {
            self.void_trains += 1;
            self.next_train = now + TIMEOUT;
        }
    }

    /// The host sends a timestamp request's padding back, as the BSDs do.
    pub fn on_long_reply_to_filler(&mut self, now: Time) {
        self.filler = Filler::EchoReply;
        self.void_train(now);
    }

    /// Replies that have arrived must be given first.
    pub fn advance(&mut self, now: Time) {
        let has_ended = |UnderWay { train, sent, passage }: &mut UnderWay| {
            let is_complete = if train.filler.is_some() { passage.last().is_some() } else { passage.is_complete() };
            is_complete || now - *sent >= TIMEOUT
        };
        let Some(UnderWay { train, passage, .. }) = self.under_way.take_if(has_ended) else { return };
        self.next_train = now + (passage.span().duration() * PAUSE_IN_SPREADS).clamp(*PAUSES.start(), *PAUSES.end());
        if train.filler.is_some() {
            self.checks.push(passage.last());
        } else {
            self.add(&passage);
        }
    }

    fn add(&mut self, passage: &Passage) {
        let answered = passage.answered();
        self.counted += self.length;
        self.answered += answered;
        let arrivals = passage.until_first_loss();
        let spread = arrivals.spread();
        if arrivals.len() < self.length {
            // A full queue drops most of what follows. The packets before that have measured it all the same.
            let has_overflowed = 2 * (answered - arrivals.len()) <= self.length - arrivals.len();
            if !has_overflowed || spread.is_none() {
                self.spoilt_trains += 1;
                self.half_lost_trains += u32::from(2 * answered <= self.length);
                return;
            }
            self.length = arrivals.len();
            self.longest = self.length;
            for earlier in &mut self.trains {
                earlier.truncate(self.length);
            }
        } else if self.trains.is_empty() && self.length < self.longest {
            // No more than is needed, as the rest would only wait in the queue beside the site's traffic.
            let lacking = spread.map_or(self.length, Spread::lacking_packets).min(self.length);
            if lacking > 0 {
                self.length = self.longest.min(self.length + lacking);
                return;
            }
        }
        self.trains.push(arrivals);
    }

    /// Whether the allowance has room for so many more trains.
    fn affords(&self, trains: usize) -> bool {
        self.packets_sent + trains * self.length <= self.allowance.packets()
    }

    fn needs_trains(&self) -> bool {
        let checks = if self.allowance.is_one_way { 0 } else { CHECKS };
        let is_in_vain = self.trains.len() >= FEWEST_TRAINS && self.trains.iter().all(|train| train.spread().is_none());
        let is_hopeless = is_in_vain || self.spoilt_trains >= TRAINS || self.half_lost_trains >= MAX_HALF_LOST_TRAINS;
        self.checks.is_empty() && self.trains.len() < TRAINS && self.affords(1 + checks) && !is_hopeless
    }

    fn needs_checks(&self) -> bool {
        !self.allowance.is_one_way && self.checks.len() < CHECKS && self.affords(1) && self.best_spread().is_ok()
    }

    pub fn is_done(&self, now: Time) -> bool {
        now >= self.ends || self.under_way.is_none() && !self.needs_trains() && !self.needs_checks()
    }

    pub fn result(&self) -> Result<BitRate, Doubt> {
        let best = self.best_spread()?;
        let rate = best.rate(self.size);
        if self.allowance.is_one_way {
            return Ok(rate);
        }
        let with_filler = earliest(self.checks.iter().flatten().copied()).ok_or(Doubt::WayBackUnchecked)?;
        let with_replies = earliest(self.trains.iter().filter_map(Arrivals::last)).unwrap_or(with_filler);
        if with_replies.0 - with_filler.0 > TOLERANCE * best.span.0 {
            return Err(Doubt::WayBack { round_trip: rate });
        }
        Ok(rate)
    }

    /// That of the train with the least total delay, if another of the best confirms it.
    fn best_spread(&self) -> Result<Spread, Doubt> {
        if self.trains.len() < FEWEST_TRAINS {
            return Err(self.why_so_few());
        }
        let mut trains: Vec<&Arrivals> = self.trains.iter().collect();
        trains.sort_by(|a, b| a.total_delay().0.total_cmp(&b.total_delay().0));
        let spreads: Vec<Spread> = trains.iter().filter_map(|train| train.spread()).collect();
        if spreads.len() < FEWEST_TRAINS.max(trains.len().div_ceil(2)) {
            let bytes = self.length * usize::from(self.size);
            return Err(Doubt::NotSpread { bytes, rate: trains[0].whole().rate(self.size) });
        }
        let rates: Vec<BitRate> = spreads.iter().map(|spread| spread.rate(self.size)).collect();
        let confirms = |other: &BitRate| (other.0 / rates[0].0 - 1.0).abs() <= TOLERANCE;
        if !rates[1..FEWEST_TRAINS].iter().any(confirms) {
            return Err(Doubt::Disagreement { best: rates[0], next: rates[1] });
        }
        Ok(spreads[0])
    }

    fn why_so_few(&self) -> Doubt {
        match self.answered {
            0 if self.counted > 0 => Doubt::Silent,
            answered if answered < self.counted => Doubt::Losses { answered, sent: self.counted },
            _ if self.void_trains > 0 => Doubt::Untimed,
            _ => Doubt::NoRoomUnderCap,
        }
    }
}

fn earliest(times: impl Iterator<Item = Millis>) -> Option<Millis> {
    times.min_by(|a, b| a.0.total_cmp(&b.0))
}
