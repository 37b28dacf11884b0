//! The controller: what to probe, what the replies mean, and which link each destination should use.
//!
//! It does no I/O and reads no clock. A driver gives it events and the time, calls
//! [`Controller::advance`], takes the probes and moves that are ready, and returns by
//! [`Controller::deadline`]. The daemon, replay and simulation are its three drivers.
//!
//! A reply goes to the `tracker`, which finds its probe, and then to that probe's `destination`.
//! There it enters the `paths` (by way of `measure`) and is shown to the `failure` detector. The
//! next `advance` chooses the destination's link (by way of `decide`).
//!
//! Debug events carry the fields `destination` and `link`, as numbers, for the driver to name.

mod activity;
mod advice;
pub mod balance;
mod budget;
mod decide;
mod destination;
mod failure;
mod host_cap;
mod measure;
mod messages;
mod paths;
pub mod rate;
mod rebalance;
mod scheduler;
mod shared;
#[cfg(test)]
mod tests;
mod timers;
mod tracker;
mod work_queue;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use activity::Activity;
use balance::LinkHeadroom;
pub use decide::bounds::{Violation, violation};
pub use decide::damping::Delay;
pub use decide::price::Quote;
pub use decide::reason::{Move, PathFault, Reason};
pub use decide::traffic::{TrafficAdvice, TrafficFigures, TrialResult};
use destination::PreparedProbe;
pub use destination::{Destination, Eligibility, Offer, Spec};
use failure::LinkOutageWatch;
pub use host_cap::MAX_PER_HOST;
pub use measure::lpema::LpEma;
pub use measure::one_way::{Clocks, Stamps};
pub use measure::sent_probes::ProbeId;
use measure::sent_probes::SentProbe;
pub use messages::{Counters, Probe, Reply, ReplyKind, Sample};
pub use paths::{PathState, PathView};
use rebalance::Step;
pub use rebalance::{BalancePlan, BalanceProblem};
use scheduler::{QueuedProbe, Timer};
use shared::Shared;
use tracing::debug;
use tracker::{Outcome, ProbeEvent, ProbeTracker};
use work_queue::{Work, WorkQueue};

use crate::base::units::{BitRate, DestinationId, Family, LinkId, LinkSet, Millis, PerFamily, Share, Time};

/// A generator whose output for a seed is fixed, so that simulations repeat.
pub type Random = rand::rngs::Xoshiro256PlusPlus;

/// A scheduled probe that leaves later than this counts as delayed.
const MAX_PROBE_DELAY: Duration = Duration::from_millis(40);

#[derive(Debug)]
pub struct Controller {
    destinations: Vec<Destination>,
    /// Of removed destinations, for new ones to take.
    free_ids: Vec<DestinationId>,
    shared: Shared,
    tracker: ProbeTracker,
    work: WorkQueue,
    outage_watches: [LinkOutageWatch; LinkId::LIMIT],
    /// Indexed by link.
    activities: [PerFamily<Activity>; LinkId::LIMIT],
    moves: VecDeque<Move>,
    changed_backups: Vec<DestinationId>,
}

/// Settings, and what routers, providers and the operator say.
impl Controller {
    pub fn new(max_rate: u32, random: Random) -> Self {
        Self {
            destinations: Vec::new(),
            free_ids: Vec::new(),
            shared: Shared::new(max_rate, random),
            tracker: ProbeTracker::default(),
            work: WorkQueue::default(),
            outage_watches: Default::default(),
            activities: Default::default(),
            moves: VecDeque::new(),
            changed_backups: Vec::new(),
        }
    }

    /// The identifier may be that of a destination since removed.
    pub fn add_destination(&mut self, now: Time, spec: Spec) -> DestinationId {
        let id = self.free_ids.pop().unwrap_or(DestinationId(self.destinations.len() as u32));
        match self.destinations.get_mut(id.index()) {
            Some(removed) => removed.reset(now),
            None => self.destinations.push(Destination::new(id, Arc::clone(&spec.policy), now)),
        }
        self.work.forget(id);
        self.configure_destination(now, id, spec);
        id
    }

    /// Keeps the windows, unless the target that they are of is gone.
    pub fn configure_destination(&mut self, now: Time, id: DestinationId, spec: Spec) {
        self.shared.budget.note_changed_demand();
        self.destinations[id.index()].configure(spec, now, &mut self.shared);
    }

    pub fn remove_destination(&mut self, now: Time, id: DestinationId) {
        self.set_rate(id, BitRate(0.0));
        self.destinations[id.index()].reset(now);
        self.work.forget(id);
        self.shared.own_loads.remove(&id);
        self.free_ids.push(id);
    }

    pub fn set_max_rate(&mut self, max_rate: u32) {
        self.shared.budget.set_max_rate(max_rate);
    }

    /// Whether [`Self::next_sample`] is to yield every sample from now on.
    pub fn report_samples(&mut self, wanted: bool) {
        self.shared.samples = wanted.then(VecDeque::new);
    }

    pub fn set_offer(&mut self, now: Time, id: DestinationId, offer: Offer) {
        let moved = self.destinations[id.index()].set_offer(offer, now, &mut self.shared);
        self.book_and_report(id, moved);
    }

    pub fn set_carrier(&mut self, now: Time, link: LinkId, present: bool) {
        if self.carrier().contains(link) == present {
            return;
        }
        self.shared.links.carrier.set(link, present);
        if present {
            for destination in &mut self.destinations {
                destination.on_carrier_back(link, now);
            }
        }
        self.queue_all_decisions();
    }

    /// The link now leads somewhere else, so what was measured by it no longer holds.
    pub fn forget_link(&mut self, link: LinkId) {
        for destination in &mut self.destinations {
            if destination.links().contains(link) {
                destination.paths.forget(link);
            }
        }
    }

    /// Probes a destination by just these links from now on. Those that go must no longer be on offer.
    pub fn set_links(&mut self, now: Time, id: DestinationId, links: LinkSet) {
        if self.destination(id).links() != links {
            self.shared.budget.note_changed_demand();
            self.destinations[id.index()].set_links(links, now, &mut self.shared);
        }
    }

    /// The destination's path by `link` now leads by another neighbour, and is measured afresh.
    pub fn restart_path(&mut self, now: Time, id: DestinationId, link: LinkId) {
        let destination = &mut self.destinations[id.index()];
        if destination.links().contains(link) {
            destination.paths.restart(link, now);
        }
    }

    /// By link: the delay that its paths are forgiven when they are compared.
    pub fn set_biases(&mut self, biases: [Millis; LinkId::LIMIT]) {
        self.shared.links.biases = biases;
    }

    pub fn set_pin(&mut self, id: DestinationId, link: Option<LinkId>) {
        self.destinations[id.index()].choice.pin = link;
        self.work.queue_decision(id);
    }

    /// Traffic leaves both kinds of link where it can, and uses them again only if all others fail.
    pub fn set_avoided(&mut self, drained: LinkSet, backup_only: LinkSet) {
        self.shared.links.drained = drained;
        self.shared.links.backup_only = backup_only;
        self.queue_all_decisions();
    }

    /// What the provider of `link` asks for a destination. It counts from the next sample.
    pub fn set_quote(&mut self, id: DestinationId, link: LinkId, quote: Option<Quote>) {
        self.destinations[id.index()].choice.quotes.set(link, quote);
    }

    pub fn forget_quotes(&mut self, link: LinkId) {
        for destination in &mut self.destinations {
            destination.choice.quotes.set(link, None);
        }
    }

    /// The far site's median of its clock less ours, over the probes that reached it by `link`.
    pub fn set_reported(&mut self, id: DestinationId, link: LinkId, transit: Option<Millis>) {
        self.destinations[id.index()].paths.set_reported(link, transit);
    }

    fn queue_all_decisions(&mut self) {
        for id in DestinationId::all(self.destinations.len()) {
            self.work.queue_decision(id);
        }
    }
}

/// What becomes of probes.
impl Controller {
    /// `arrived` is when the packet reached this host, which may be well before `now`.
    pub fn on_reply(&mut self, now: Time, arrived: Time, reply: Reply) {
        let event = self.tracker.on_reply(arrived, reply);
        self.deliver(now, event);
    }

    /// The far site has proved that a STAMP probe reached it. If the reply is lost, that was on the
    /// way back, and the probe counts neither way.
    pub fn on_receipt(&mut self, now: Time, id: ProbeId) {
        let event = self.tracker.on_receipt(id);
        self.deliver(now, event);
    }

    /// The probe could not be sent, which is no loss (safety rule 7).
    pub fn on_send_error(&mut self, now: Time, id: ProbeId) {
        let event = self.tracker.on_send_error(id);
        self.deliver(now, event);
    }

    /// This host has dropped replies, so the silence of a probe now in flight proves nothing.
    pub fn on_receive_overflow(&mut self, now: Time) {
        self.tracker.on_receive_overflow(now);
    }

    /// This host may have gone deaf, and the driver is finding out. While it keeps saying so, a
    /// silent probe is judged only at the end of its life.
    pub fn on_local_change(&mut self, now: Time) {
        self.tracker.on_local_change(now);
    }

    /// Takes a sample that was measured elsewhere, as in a recorded trace.
    pub fn observe(&mut self, now: Time, id: DestinationId, link: LinkId, rtt: Millis) {
        self.expire(id, now);
        self.destinations[id.index()].observe(link, rtt, now);
        self.work.queue_decision(id);
    }

    /// Something other than its own probes suggests that the destination's path by `link` has a fault.
    /// If that path carries the traffic, it gets a burst and some extra probes. Only those can move it.
    pub fn suspect(&mut self, now: Time, id: DestinationId, link: LinkId) {
        let destination = &mut self.destinations[id.index()];
        if destination.wanted() == Some(link) {
            destination.check_active_path(now, &mut self.shared);
            destination.look_for_loss(now, &mut self.shared);
        }
    }

    fn note_activity(&mut self, probe: &SentProbe, outcome: Outcome) {
        let family = Family::of(probe.address);
        let activity = &mut self.activities[probe.link.index()][family];
        match outcome {
            Outcome::Answered(answer) => {
                let arrived = probe.sent + answer.rtt;
                activity.on_reply(arrived);
                if let Some(link) = answer.returned_by {
                    self.activities[link.index()][family].last_arrival = Some(arrived);
                }
            }
            Outcome::Lost => activity.on_loss(probe.destination),
            Outcome::Void => {}
        }
    }

    fn deliver(&mut self, now: Time, event: Option<ProbeEvent>) {
        match event {
            Some(ProbeEvent::Finished { id, probe, outcome }) => {
                self.note_activity(&probe, outcome);
                self.expire(probe.destination, now);
                let destination = &mut self.destinations[probe.destination.index()];
                if let Some(blip) = destination.on_outcome(id, &probe, outcome, now, &mut self.shared) {
                    self.shared.links.blips[probe.link.index()].record(now, blip, self.destinations.len());
                }
                self.work.queue_decision(probe.destination);
            }
            Some(ProbeEvent::LossRetracted { id, probe }) => {
                self.destinations[probe.destination.index()].retract_loss(id, &probe, now);
            }
            None => {}
        }
    }
}

/// Timers and decisions.
impl Controller {
    /// Runs the timers that are due, then decides for each destination that has news. Replies
    /// that have already arrived must be given first, or they would count as late.
    pub fn advance(&mut self, now: Time) {
        self.advance_at_most(now, usize::MAX);
    }

    /// Like [`Self::advance`], but stops after `limit` timers and `limit` destinations. While work
    /// is left, [`Self::deadline`] has already passed.
    pub fn advance_at_most(&mut self, now: Time, limit: usize) {
        self.shared.budget.share_out(now, self.destinations.iter().map(Destination::probe_demand));
        for _ in 0..limit {
            let Some((due, timer)) = self.next_timer().filter(|(due, _)| *due <= now) else { break };
            self.shared.scheduler.drop_next_timer();
            self.on_timer(now, due, timer);
        }
        for _ in 0..limit {
            match self.work.pop() {
                Some(Work::Decide(id)) => self.decide(now, id),
                Some(Work::CheckLink(id, link)) => {
                    let destination = &mut self.destinations[id.index()];
                    if destination.wanted() == Some(link) {
                        destination.check_active_path(now, &mut self.shared);
                    }
                }
                None => break,
            }
        }
    }

    /// When there is next something to do, if no event comes first.
    pub fn deadline(&mut self) -> Option<Time> {
        let timer = self.next_timer().map(|(due, _)| due);
        let sending = self.shared.scheduler.has_queued_probes().then(|| self.shared.budget.cap.free_at());
        let deciding = (!self.work.is_empty()).then_some(Time::ZERO);
        [timer, sending, deciding].into_iter().flatten().min()
    }

    /// The next timer that still matters; most timeouts are overtaken by their reply.
    fn next_timer(&mut self) -> Option<(Time, Timer)> {
        let scheduler = &mut self.shared.scheduler;
        loop {
            match scheduler.next_timer()? {
                (_, Timer::Timeout(id)) if !self.tracker.is_waiting_for(id) => scheduler.drop_next_timer(),
                timer => return Some(timer),
            }
        }
    }

    fn on_timer(&mut self, now: Time, due: Time, timer: Timer) {
        match timer {
            Timer::Timeout(id) => {
                let event = self.tracker.on_timeout(now, due, id, &mut self.shared.scheduler);
                self.deliver(now, event);
            }
            Timer::Schedule(id, link) => {
                if now - due > MAX_PROBE_DELAY {
                    self.tracker.count_delayed();
                }
                self.expire(id, now);
                self.destinations[id.index()].on_schedule_timer(link, due, now, &mut self.shared);
            }
            Timer::Burst(id) => self.destinations[id.index()].on_burst_timer(now, &mut self.shared),
            Timer::ExtraProbe(id) => self.destinations[id.index()].on_extra_probe_timer(now, &mut self.shared),
        }
    }

    fn decide(&mut self, now: Time, id: DestinationId) {
        let Some(moved) = self.destinations[id.index()].decide(now, &mut self.shared) else { return };
        self.book_and_report(id, Some(moved));
        if let (Reason::PathDown { .. }, Some(link)) = (moved.reason, moved.from) {
            let destinations = self.destinations.len();
            let link_may_be_down = self.outage_watches[link.index()].record_failover(now, destinations);
            if link_may_be_down {
                self.work.queue_link_check(link, destinations);
            }
        }
    }

    fn expire(&mut self, id: DestinationId, now: Time) {
        let destination = &mut self.destinations[id.index()];
        let backup = destination.backup();
        let released = destination.expire(now, &mut self.shared);
        if destination.backup() != backup {
            self.changed_backups.push(id);
        }
        self.book_and_report(id, released);
    }

    /// Must follow whatever may have changed a destination's link.
    fn book_and_report(&mut self, id: DestinationId, moved: Option<Move>) {
        let destination = &mut self.destinations[id.index()];
        destination.choice.book(destination.rate(), &mut self.shared.links.headroom);
        let Some(moved) = moved else { return };
        if let Some(from) = moved.from {
            debug!(destination = id.0, link = from.0, "decided that traffic leaves this path: {}", moved.reason.code());
        }
        if let Some(to) = moved.to {
            self.shared.links.arrivals[to.index()].record(id, moved.at);
            debug!(destination = id.0, link = to.0, "decided that traffic takes this path: {}", moved.reason.code());
        }
        self.moves.push_back(moved);
    }
}

/// Load balancing. Its results come through [`Self::next_move`] and [`Self::next_replanned`].
impl Controller {
    /// `ceiling` is what the link may be filled to, and `background` its traffic to anywhere but
    /// the destinations, which is negative when their forecasts exceed the measured load.
    pub fn set_link_load(&mut self, link: LinkId, ceiling: Option<BitRate>, background: BitRate, threshold: Share) {
        self.shared.links.headroom.set(link, ceiling, background);
        self.shared.links.headroom.threshold = threshold;
    }

    pub fn set_rate(&mut self, id: DestinationId, rate: BitRate) {
        self.shared.budget.note_changed_demand();
        self.destinations[id.index()].choice.book(rate, &mut self.shared.links.headroom);
    }

    /// The destination is sending `scale` times its forecast. Until the next call it is planned with that.
    pub fn scale_rate(&mut self, id: DestinationId, scale: f64) {
        self.destinations[id.index()].choice.scale(scale, &mut self.shared.links.headroom);
    }

    /// Call it once the link's load and the destinations' scales are set.
    pub fn note_link_reading(&mut self, now: Time, link: LinkId) {
        self.shared.links.headroom.note_reading(now, link);
    }

    pub fn forget_backups(&mut self) {
        for destination in &mut self.destinations {
            destination.choice.planned_backup = None;
        }
    }

    /// One whole turn of the closed loop over the first `links` links, at once.
    #[cfg(test)]
    pub fn balance(&mut self, now: Time, balancer: &mut balance::Balancer, links: usize) {
        let mut problem = BalanceProblem::new(links);
        self.collect_balance(now, &mut problem, usize::MAX);
        let mut plan = problem.solve(balancer);
        self.apply_balance(now, &mut plan, usize::MAX);
    }

    /// Adds up to `limit` more destinations to `problem`. Tells whether it is complete.
    pub fn collect_balance(&self, now: Time, problem: &mut BalanceProblem, limit: usize) -> bool {
        problem.collect(now, &self.destinations, &self.shared.links, limit)
    }

    /// Applies up to `limit` more steps of `plan`, but for those that events have overtaken. Tells
    /// whether the plan is done.
    pub fn apply_balance(&mut self, now: Time, plan: &mut BalancePlan, limit: usize) -> bool {
        for _ in 0..limit {
            match plan.next_step() {
                Some(Step::Move(planned)) => {
                    let id = planned.destination();
                    let destination = &mut self.destinations[id.index()];
                    if planned.still_applies(destination, &self.shared.links, now) {
                        let moved = destination.move_for_load(
                            planned.from(),
                            planned.to,
                            planned.is_relief,
                            now,
                            &mut self.shared,
                        );
                        self.book_and_report(id, Some(moved));
                    }
                }
                Some(Step::Backup(planned)) => {
                    let id = planned.destination();
                    let destination = &mut self.destinations[id.index()];
                    if planned.still_applies(destination, &self.shared.links) {
                        destination.choice.planned_backup = planned.backup;
                        self.changed_backups.push(id);
                    }
                }
                None => break,
            }
        }
        plan.is_done()
    }
}

/// What the driver is to do.
impl Controller {
    /// The next probe that the cap allows. Its RTT counts from `now`.
    pub fn next_probe(&mut self, now: Time) -> Option<Probe> {
        while self.shared.scheduler.has_queued_probes() && self.reserve_probe(now) {
            let QueuedProbe { destination, link, purpose } = self.shared.scheduler.next_queued_probe()?;
            let prepared =
                self.destinations[destination.index()].prepare_probe(link, purpose, now, &mut self.shared.host_cap);
            let Some(PreparedProbe { probe, timeout, serial }) = prepared else { continue };
            let id = self.tracker.on_sent(probe);
            self.shared.scheduler.set_timer(now + timeout, Timer::Timeout(id));
            return Some(Probe { id, destination, link, target: probe.address, method: probe.target.method, serial });
        }
        None
    }

    /// Takes one probe's place under the cap, also for a probe that someone else sends.
    pub fn reserve_probe(&mut self, now: Time) -> bool {
        self.shared.budget.cap.take(now)
    }

    /// The most probes a second that [`Self::reserve_spare_probes`] grants.
    pub fn spare_probe_rate(&self) -> u32 {
        self.shared.budget.spare_rate()
    }

    /// As [`Self::reserve_probe`], for probes that can wait: all of them or none, and none while one of ours waits.
    pub fn reserve_spare_probes(&mut self, now: Time, count: u32, host: Option<IpAddr>) -> bool {
        let Shared { scheduler, budget, host_cap, .. } = &mut self.shared;
        let has_room = !scheduler.has_queued_probes() && budget.spare_room(now) >= count;
        let is_granted = has_room && host.is_none_or(|host| host_cap.take_unhurried(now, host, count));
        if is_granted {
            budget.take_spare(now, count);
        }
        is_granted
    }

    pub fn next_move(&mut self) -> Option<Move> {
        self.moves.pop_front()
    }

    /// A destination whose backup has changed. Only a driver that balances gets any.
    pub fn next_replanned(&mut self) -> Option<DestinationId> {
        self.changed_backups.pop()
    }

    /// A destination whose delay has followed it to its new link, where it now stays.
    pub fn next_own_load(&mut self) -> Option<DestinationId> {
        self.shared.own_loads.pop_first()
    }

    pub fn next_sample(&mut self) -> Option<Sample> {
        self.shared.samples.as_mut()?.pop_front()
    }

    /// Whether a failover may be under way, so that the driver should keep its deadlines closely.
    pub fn is_hurried(&self, now: Time) -> bool {
        self.shared.scheduler.is_hurried(now)
    }
}

/// What reports read.
impl Controller {
    pub fn destination(&self, id: DestinationId) -> &Destination {
        &self.destinations[id.index()]
    }

    pub fn carrier(&self) -> LinkSet {
        self.shared.links.carrier
    }

    pub fn activity(&self, link: LinkId, family: Family) -> Activity {
        self.activities[link.index()][family]
    }

    /// A shorter silence on this link may be one more blip.
    pub fn blip_patience(&self, now: Time, link: LinkId) -> Duration {
        self.shared.links.blips[link.index()].patience(now)
    }

    pub fn drained(&self) -> LinkSet {
        self.shared.links.drained
    }

    pub fn headroom(&self) -> &LinkHeadroom {
        &self.shared.links.headroom
    }

    pub fn counters(&self) -> Counters {
        self.tracker.counters()
    }

    pub fn eligibility(&self, now: Time, id: DestinationId, link: LinkId) -> Eligibility {
        self.destination(id).options(&self.shared.links).eligibility(link, now)
    }

    /// The cost of the path by `link`, and of every other offered one.
    pub fn costs(&self, id: DestinationId, link: LinkId) -> (f64, decide::rank::PerPath<f64>) {
        self.destination(id).options(&self.shared.links).costs(link)
    }

    /// Whether the penalty for recent moves keeps a destination off a better path.
    pub fn is_damped(&self, now: Time, id: DestinationId) -> bool {
        self.destination(id).options(&self.shared.links).is_damped(now)
    }

    /// The part of its configured probe rate that the cap leaves a destination.
    pub fn rate_share(&self, id: DestinationId) -> Share {
        Share(self.destination(id).stretch(&self.shared).recip())
    }

    /// The same, over all destinations.
    pub fn overall_rate_share(&self) -> Share {
        if !self.shared.budget.is_throttled() {
            return Share(1.0);
        }
        let mut asked = 0.0;
        let mut granted = 0.0;
        for demand in self.destinations.iter().map(Destination::probe_demand) {
            asked += demand.rate;
            granted += demand.rate / self.shared.budget.stretch(demand.weight);
        }
        Share(if asked > 0.0 { granted / asked } else { 1.0 })
    }
}
