//! The controller: what to probe, what the replies mean, and which link each destination should use.
//!
//! It does no I/O and reads no clock. A driver gives it events and the time, calls
//! [`Controller::advance`], takes the probes and moves that are ready, and returns by
//! [`Controller::deadline`]. The daemon, replay and simulation are its three drivers.

mod agenda;
mod budget;
mod cooperation;
mod decide;
mod destination;
pub mod load;
mod measure;
mod path;
pub mod rate;
mod sharing;
#[cfg(test)]
mod tests;
mod timers;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use agenda::{Agenda, Timer};
use budget::Pressure;
pub use decide::bounds::violation;
pub use decide::damping::Delay;
pub use decide::price::Quote;
pub use decide::reason::{Move, Reason};
use destination::{Answer, Outcome};
pub use destination::{Destination, Offer, Spec, Standing};
pub use measure::ledger::ProbeId;
use measure::ledger::{Flight, Ledger, Stage};
pub use measure::lpema::LpEma;
pub use measure::one_way::{Clocks, Stamps};
pub use path::PathState;
use rate::RateCap;

use crate::config::TargetMethod;
use crate::units::{BitRate, DestinationId, LinkId, LinkSet, Millis, Share, Time};

/// A generator whose output for a seed is fixed, so that simulations repeat.
pub type Random = rand::rngs::Xoshiro256PlusPlus;

/// A timer served later than this shows that the driver stalled.
const STALL: Duration = Duration::from_millis(250);
/// How long timeouts wait after the driver last reported a change on this host that it has yet to examine.
const DOUBT: Duration = Duration::from_millis(10);
/// A scheduled probe that leaves later than this counts as delayed.
const PUNCTUAL: Duration = Duration::from_millis(40);
/// Failovers off one link within this time count as one event.
const TOGETHER: Duration = Duration::from_secs(2);

/// A probe to send at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    pub id: ProbeId,
    pub destination: DestinationId,
    pub link: LinkId,
    pub target: IpAddr,
    pub method: TargetMethod,
    /// Differs between a destination's probes that are under way together.
    pub serial: u8,
}

/// A packet that claims to concern one of our probes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reply {
    pub id: ProbeId,
    /// Who answered; for an ICMP error, whom the quoted probe was for.
    pub target: IpAddr,
    pub method: TargetMethod,
    pub kind: ReplyKind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReplyKind {
    /// `far_time` is the target's time of day when the probe arrived.
    Answer { far_time: Option<Duration> },
    /// The answer of a STAMP reflector.
    Reflected(Stamps),
    /// Unreachable, or out of hops: a loss.
    Undeliverable,
    /// The probe's size is at fault, not the path.
    TooBig,
    /// When it arrived is not known, as just after a step of the wall clock.
    Untimed,
}

/// One measurement, as it entered a window.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    pub at: Time,
    pub destination: DestinationId,
    pub link: LinkId,
    pub probe: ProbeId,
    pub rtt: Millis,
    /// A late reply: it replaces the loss reported for the same probe.
    pub amends: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Counters {
    pub sent: u64,
    pub answered: u64,
    pub lost: u64,
    /// Answered after their timeout. They count as answered, not as lost.
    pub late: u64,
    /// Failed locally or outlasted a stall, and so count neither way.
    pub void: u64,
    /// Duplicates, and packets that matched no probe.
    pub ignored: u64,
    /// Scheduled probes that the driver came too late for.
    pub delayed: u64,
}

/// Recent failovers off one link.
#[derive(Debug, Default)]
struct LinkWatch {
    failovers: VecDeque<Time>,
    checked_until: Time,
}

#[derive(Debug)]
pub struct Controller {
    destinations: Vec<Destination>,
    /// Of removed destinations, for new ones to take.
    vacant: Vec<DestinationId>,
    agenda: Agenda,
    ledger: Ledger,
    cap: RateCap,
    max_rate: u32,
    /// The claims on the cap have changed since it was last shared out.
    reshare: bool,
    shared_at: Option<Time>,
    dirty: Vec<DestinationId>,
    watches: [LinkWatch; LinkId::LIMIT],
    moves: VecDeque<Move>,
    replanned: Vec<DestinationId>,
    counters: Counters,
    deaf_until: Time,
    doubtful_until: Time,
}

impl Controller {
    pub fn new(max_rate: u32, random: Random) -> Self {
        Self {
            destinations: Vec::new(),
            vacant: Vec::new(),
            agenda: Agenda::new(random),
            ledger: Ledger::default(),
            cap: RateCap::new(max_rate),
            max_rate,
            reshare: false,
            shared_at: None,
            dirty: Vec::new(),
            watches: Default::default(),
            moves: VecDeque::new(),
            replanned: Vec::new(),
            counters: Counters::default(),
            deaf_until: Time::ZERO,
            doubtful_until: Time::ZERO,
        }
    }

    /// The identifier may be that of a destination since removed.
    pub fn add_destination(&mut self, now: Time, spec: Spec) -> DestinationId {
        let id = self.vacant.pop().unwrap_or(DestinationId(self.destinations.len() as u32));
        let destination = Destination::new(id, Arc::clone(&spec.policy), now);
        match self.destinations.get_mut(id.index()) {
            Some(place) => *place = destination,
            None => self.destinations.push(destination),
        }
        self.configure_destination(now, id, spec);
        id
    }

    /// Keeps the windows, unless the target that they are of is gone.
    pub fn configure_destination(&mut self, now: Time, id: DestinationId, spec: Spec) {
        self.reshare = true;
        self.destinations[id.index()].configure(spec, now, &mut self.agenda);
    }

    pub fn remove_destination(&mut self, now: Time, id: DestinationId) {
        self.set_rate(id, BitRate(0.0));
        let place = &mut self.destinations[id.index()];
        *place = Destination::new(id, Arc::clone(&place.policy), now);
        self.vacant.push(id);
    }

    pub fn set_max_rate(&mut self, max_rate: u32) {
        self.max_rate = max_rate;
        self.cap.set_limit(max_rate);
        self.reshare = true;
    }

    /// Takes one probe's place under the cap, for a probe that someone else sends.
    pub fn reserve_probe(&mut self, now: Time) -> bool {
        self.cap.take(now)
    }

    /// The link now leads somewhere else, so what was measured by it no longer holds.
    pub fn forget_link(&mut self, link: LinkId) {
        let by_link = self.destinations.iter_mut().filter(|destination| destination.links.contains(link));
        by_link.for_each(|destination| destination.forget_path(link));
    }

    pub fn set_pin(&mut self, id: DestinationId, link: Option<LinkId>) {
        self.destinations[id.index()].pin = link;
        self.mark(id);
    }

    /// Traffic leaves both kinds of link where it can, and uses them again only if all others fail.
    pub fn set_avoided(&mut self, drained: LinkSet, backup_only: LinkSet) {
        (self.agenda.drained, self.agenda.backup_only) = (drained, backup_only);
        DestinationId::all(self.destinations.len()).for_each(|id| self.mark(id));
    }

    pub fn drained(&self) -> LinkSet {
        self.agenda.drained
    }

    pub fn room(&self) -> &load::Room {
        &self.agenda.room
    }

    pub fn standing(&self, now: Time, id: DestinationId, link: LinkId) -> Standing {
        self.destination(id).standing(link, now, &self.agenda)
    }

    /// The cost of the path by `link`, and of every other offered one.
    pub fn costs(&self, id: DestinationId, link: LinkId) -> (f64, decide::rank::PerPath<f64>) {
        self.destination(id).costs(link, &self.agenda)
    }

    /// Must follow whatever may have changed a destination's link.
    fn settle(&mut self, id: DestinationId, moved: Option<Move>) {
        let destination = &mut self.destinations[id.index()];
        destination.rebook(destination.rate(), &mut self.agenda.room);
        if moved.is_some() {
            destination.last_move = moved;
            self.moves.extend(moved);
        }
    }

    pub fn destination(&self, id: DestinationId) -> &Destination {
        &self.destinations[id.index()]
    }

    pub fn carrier(&self) -> LinkSet {
        self.agenda.carrier
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// The part of its configured probe rate that the cap leaves a destination.
    pub fn rate_share(&self, id: DestinationId) -> Share {
        Share(self.destination(id).stretch(&self.agenda).recip())
    }

    /// The same, over all destinations.
    pub fn overall_rate_share(&self) -> Share {
        if self.agenda.pressure == Pressure::default() {
            return Share(1.0);
        }
        let (asked, granted) = self.destinations.iter().fold((0.0, 0.0), |(asked, granted), destination| {
            let rate = destination.claim().rate;
            (asked + rate, granted + rate / destination.stretch(&self.agenda))
        });
        Share(if asked > 0.0 { granted / asked } else { 1.0 })
    }

    /// Whether a failover may be under way, so that the driver should keep its deadlines closely.
    pub fn is_hurried(&self, now: Time) -> bool {
        now <= self.agenda.bursting_until
    }

    /// Whether [`Self::next_sample`] is to yield every sample from now on.
    pub fn report_samples(&mut self, wanted: bool) {
        self.agenda.samples = wanted.then(VecDeque::new);
    }

    pub fn set_offer(&mut self, now: Time, id: DestinationId, offer: Offer) {
        let moved = self.destinations[id.index()].set_offer(offer, now, &mut self.agenda);
        self.settle(id, moved);
    }

    pub fn set_carrier(&mut self, now: Time, link: LinkId, present: bool) {
        if self.agenda.carrier.contains(link) == present {
            return;
        }
        self.agenda.carrier.set(link, present);
        for id in DestinationId::all(self.destinations.len()) {
            if present {
                self.destinations[id.index()].restore_link(link, now);
            }
            self.mark(id);
        }
    }

    /// Takes a sample that was measured elsewhere, as in a recorded trace.
    pub fn observe(&mut self, now: Time, id: DestinationId, link: LinkId, rtt: Millis) {
        self.expire(id, now);
        self.destinations[id.index()].observe(link, rtt, now);
        self.mark(id);
    }

    /// The probe could not be sent, which is no loss (safety rule 7).
    pub fn on_send_error(&mut self, now: Time, id: ProbeId) {
        self.resolve(now, id, Outcome::Void, Stage::Settled);
    }

    /// This host has dropped replies, so the silence of a probe now in flight proves nothing.
    pub fn on_receive_overflow(&mut self, now: Time) {
        self.deaf_until = now;
    }

    /// This host may have gone deaf, and the driver is finding out. While it keeps saying so, a
    /// silent probe is judged only at the end of its life.
    pub fn on_local_change(&mut self, now: Time) {
        self.doubtful_until = now + DOUBT;
    }

    fn was_in_flight_while_deaf(&mut self, id: ProbeId) -> bool {
        self.ledger.get_mut(id).is_some_and(|flight| flight.sent < self.deaf_until)
    }

    /// `arrived` is when the packet reached this host, which may be well before `now`.
    pub fn on_reply(&mut self, now: Time, arrived: Time, reply: Reply) {
        let genuine = self.ledger.get_mut(reply.id).filter(|flight| {
            let current = flight.stage != Stage::Settled && arrived <= flight.expires;
            current && flight.target == reply.target && flight.probee.method == reply.method
        });
        let Some(flight) = genuine else {
            self.counters.ignored += 1;
            return;
        };
        let late = flight.stage == Stage::TimedOut;
        let answer = Answer { rtt: arrived - flight.sent, far_time: None, stamps: None, late };
        let outcome = match reply.kind {
            ReplyKind::Answer { far_time } => Outcome::Answered(Answer { far_time, ..answer }),
            ReplyKind::Reflected(stamps) => Outcome::Answered(Answer { stamps: Some(stamps), ..answer }),
            ReplyKind::Untimed if late => return self.retract_loss(now, reply.id),
            _ if late => return flight.stage = Stage::Settled,
            ReplyKind::Undeliverable => Outcome::Lost,
            ReplyKind::TooBig | ReplyKind::Untimed => Outcome::Void,
        };
        self.resolve(now, reply.id, outcome, Stage::Settled);
    }

    /// A probe that has timed out did arrive, though it yields no RTT.
    fn retract_loss(&mut self, now: Time, id: ProbeId) {
        let Some(flight) = self.ledger.get_mut(id) else { return };
        flight.stage = Stage::Settled;
        (self.counters.lost, self.counters.void) = (self.counters.lost - 1, self.counters.void + 1);
        self.destinations[flight.destination.index()].retract_loss(id, flight, now);
    }

    fn on_timeout(&mut self, now: Time, id: ProbeId) {
        let Some(&mut Flight { delivered, expires, .. }) = self.ledger.get_mut(id) else { return };
        let verdict_at = if delivered { expires } else { expires.min(self.doubtful_until) };
        if now < verdict_at {
            self.agenda.wake(verdict_at, Timer::Timeout(id));
        } else if delivered {
            self.resolve(now, id, Outcome::Void, Stage::Settled);
        } else {
            self.resolve(now, id, Outcome::Lost, Stage::TimedOut);
        }
    }

    fn resolve(&mut self, now: Time, id: ProbeId, outcome: Outcome, stage: Stage) {
        let Some(entry) = self.ledger.get_mut(id) else { return };
        let flight = *entry;
        entry.stage = stage;
        match outcome {
            Outcome::Answered(answer) => {
                self.counters.answered += 1;
                self.counters.late += u64::from(answer.late);
                self.counters.lost -= u64::from(answer.late);
            }
            Outcome::Lost => self.counters.lost += 1,
            Outcome::Void => self.counters.void += 1,
        }
        self.expire(flight.destination, now);
        self.destinations[flight.destination.index()].digest(id, &flight, outcome, now, &mut self.agenda);
        self.mark(flight.destination);
    }

    fn mark(&mut self, id: DestinationId) {
        if !std::mem::replace(&mut self.destinations[id.index()].dirty, true) {
            self.dirty.push(id);
        }
    }

    fn expire(&mut self, id: DestinationId, now: Time) {
        let destination = &mut self.destinations[id.index()];
        let backup = destination.backup();
        let released = destination.expire(now, &self.agenda);
        if destination.backup() != backup {
            self.replanned.push(id);
        }
        self.settle(id, released);
    }

    /// Runs the timers that are due, then decides for each destination that has news. Replies
    /// that have already arrived must be given first, or they would count as late.
    pub fn advance(&mut self, now: Time) {
        if self.reshare && self.shared_at.is_none_or(|at| now - at >= Duration::from_secs(1)) {
            (self.reshare, self.shared_at) = (false, Some(now));
            self.agenda.pressure = Pressure::of(self.destinations.iter().map(Destination::claim), self.max_rate);
        }
        while let Some((due, timer)) = self.next_timer().filter(|(due, _)| *due <= now) {
            self.agenda.drop_next_timer();
            match timer {
                Timer::Timeout(id) if now - due > STALL || self.was_in_flight_while_deaf(id) => {
                    self.resolve(now, id, Outcome::Void, Stage::Settled)
                }
                Timer::Timeout(id) => self.on_timeout(now, id),
                Timer::Schedule(id, link) => {
                    self.counters.delayed += u64::from(now - due > PUNCTUAL);
                    self.expire(id, now);
                    self.destinations[id.index()].on_schedule(link, due, now, &mut self.agenda);
                }
                Timer::Burst(id) => self.destinations[id.index()].on_burst(now, &mut self.agenda),
                Timer::FollowUp(id) => self.destinations[id.index()].on_follow_up(now, &mut self.agenda),
            }
        }
        let mut dirty = std::mem::take(&mut self.dirty);
        for id in dirty.drain(..) {
            let destination = &mut self.destinations[id.index()];
            destination.dirty = false;
            let Some(moved) = destination.decide(now, &mut self.agenda) else { continue };
            self.settle(id, Some(moved));
            if let (Reason::PathDown { .. }, Some(link)) = (moved.reason, moved.from) {
                self.note_failover(link, now);
            }
        }
        self.dirty = dirty;
    }

    /// When several destinations fail together on a link, checks all the others on it at once.
    fn note_failover(&mut self, link: LinkId, now: Time) {
        let several = (self.destinations.len() / 100).max(2);
        let watch = &mut self.watches[link.index()];
        if now < watch.checked_until {
            return;
        }
        watch.failovers.retain(|at| now - *at < TOGETHER);
        watch.failovers.push_back(now);
        if watch.failovers.len() >= several {
            watch.failovers.clear();
            watch.checked_until = now + TOGETHER;
            let on_link = self.destinations.iter_mut().filter(|destination| destination.wanted() == Some(link));
            on_link.for_each(|destination| destination.start_burst(now, &mut self.agenda));
        }
    }

    /// The next timer that still matters; most timeouts are overtaken by their reply.
    fn next_timer(&mut self) -> Option<(Time, Timer)> {
        loop {
            match self.agenda.next_timer()? {
                (_, Timer::Timeout(id))
                    if self.ledger.get_mut(id).is_none_or(|flight| flight.stage != Stage::Waiting) =>
                {
                    self.agenda.drop_next_timer();
                }
                timer => return Some(timer),
            }
        }
    }

    /// The next probe that the cap allows. Its RTT counts from `now`.
    pub fn next_probe(&mut self, now: Time) -> Option<Probe> {
        while self.agenda.has_requests() && self.cap.take(now) {
            let (destination, link, purpose) = self.agenda.next_request()?;
            let Some((flight, timeout, serial)) = self.destinations[destination.index()].launch(link, purpose, now)
            else {
                continue;
            };
            let id = self.ledger.open(flight);
            self.agenda.wake(now + timeout, Timer::Timeout(id));
            self.counters.sent += 1;
            return Some(Probe { id, destination, link, target: flight.target, method: flight.probee.method, serial });
        }
        None
    }

    pub fn next_move(&mut self) -> Option<Move> {
        self.moves.pop_front()
    }

    /// A destination whose backup has changed. Only a driver that balances gets any.
    pub fn next_replanned(&mut self) -> Option<DestinationId> {
        self.replanned.pop()
    }

    pub fn next_sample(&mut self) -> Option<Sample> {
        self.agenda.samples.as_mut()?.pop_front()
    }

    /// When there is next something to do, if no event comes first.
    pub fn deadline(&mut self) -> Option<Time> {
        let timer = self.next_timer().map(|(due, _)| due);
        let sending = self.agenda.has_requests().then(|| self.cap.free_at());
        let deciding = (!self.dirty.is_empty()).then_some(Time::ZERO);
        [timer, sending, deciding].into_iter().flatten().min()
    }
}
