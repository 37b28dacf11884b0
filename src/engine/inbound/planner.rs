//! Decides what each provider is told of each prefix. The daemon and the simulator share it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ipnet::IpNet;

use super::balance::{Balancer, Limits};
use super::changes::{ChangeAges, ChangeLog};
use super::drain::{Drain, Progress};
use super::loads::{LinkTraffic, LoadWindow, Loads};
use super::notice::{Change, InboundNotice, Intake, remainder};
use super::plan::{Cause, Obstacle, Plan, Reason, Step};
use super::prefix::{Conditions, DrainSteps, OwnPrefix};
use crate::base::units::{LinkId, LinkSet, Time};
use crate::config::{Config, Inbound, InboundMode};

/// The room under the caps that a change needs. One place is always left for an outage or a drain,
/// so that a provider that keeps failing ends up withheld. A trial also needs one for its undoing.
const ROOM_IF_URGENT: usize = 1;
const ROOM_BY_CHOICE: usize = 2;
const ROOM_FOR_TRIAL: usize = 3;
/// How long the Internet may take to follow a withdrawal.
pub const CONVERGENCE: Duration = Duration::from_secs(180);

#[derive(Debug, Default)]
pub struct Planner {
    prefixes: Vec<OwnPrefix>,
    log: ChangeLog,
    drains: BTreeMap<LinkId, Drain>,
    window: LoadWindow,
    /// A window that is complete, and has not been acted on.
    measured: Option<Loads>,
    balancer: Balancer,
    /// The balancer's next step, where the mode does not let it go ahead.
    proposal: Option<(Change, Obstacle)>,
    /// The changes whose effect is still to be told.
    unmeasured: BTreeMap<(IpNet, LinkId), (Change, Intake)>,
    /// Since the start, by reason.
    counts: BTreeMap<&'static str, u64>,
    notices: VecDeque<InboundNotice>,
    deadline: Option<Time>,
}

impl Planner {
    pub fn prefixes(&self) -> &[OwnPrefix] {
        &self.prefixes
    }

    pub fn changes_today(&self, prefix: IpNet, now: Time) -> usize {
        self.log.count(prefix, now)
    }

    pub fn change_ages(&self, now: Time) -> ChangeAges {
        self.log.ages(now)
    }

    pub fn change_counts(&self) -> Vec<(&'static str, u64)> {
        self.counts.iter().map(|(reason, count)| (*reason, *count)).collect()
    }

    pub fn traffic(&self, link: LinkId) -> Option<LinkTraffic> {
        self.window.latest(link)
    }

    /// Every change that is called for, but not made.
    pub fn held(&self) -> impl Iterator<Item = (Change, Obstacle)> {
        self.prefixes.iter().flat_map(|own| own.held.values()).chain(&self.proposal).copied()
    }

    pub fn held_for(&self, own: &OwnPrefix, link: LinkId) -> Option<(Change, Obstacle)> {
        let proposal = self.proposal.filter(|(change, _)| change.prefix == own.prefix && change.link == link);
        own.held.get(&link).copied().or(proposal)
    }

    /// `None` unless the link is drained in both directions. The error tells what remains.
    pub fn drain_outcome(&self, link: LinkId) -> Option<Result<(), String>> {
        let is_empty = self.drains.get(&link)?.is_empty;
        Some(if is_empty { Ok(()) } else { Err(remainder(self.traffic(link), &self.announced_to(link))) })
    }

    fn announced_to(&self, link: LinkId) -> Vec<IpNet> {
        let gets = |own: &&OwnPrefix| own.conditions.announced.contains(link) && own.step(link) != Some(Step::Withhold);
        self.prefixes.iter().filter(gets).map(|own| own.prefix).collect()
    }

    pub fn next_notice(&mut self) -> Option<InboundNotice> {
        self.notices.pop_front()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    pub fn restore_changes(&mut self, now: Time, ages: ChangeAges) {
        self.log = ChangeLog::restore(now, ages);
    }

    pub fn set_drained(&mut self, now: Time, links: LinkSet) {
        self.drains.retain(|link, _| links.contains(*link));
        for link in links.iter() {
            self.drains.entry(link).or_insert_with(|| Drain::begin(now, self.window.latest(link)));
        }
    }

    /// Lets the steps go ahead that wait for approval on `link`: that for one prefix, or all.
    pub fn approve(&mut self, link: LinkId, prefix: Option<IpNet>) {
        let is_meant = |(change, obstacle): &(Change, Obstacle)| {
            *obstacle == Obstacle::AwaitsApproval && change.link == link && prefix.is_none_or(|p| p == change.prefix)
        };
        for own in self.prefixes.iter_mut().filter(|own| own.held.values().any(is_meant)) {
            own.approve_outage(link);
        }
        if let Some((change, _)) = self.proposal.take_if(|proposal| is_meant(proposal)) {
            self.begin_trial(change);
        }
    }

    /// Tells whether [`Self::advance`] has work.
    pub fn on_traffic(&mut self, now: Time, readings: Vec<LinkTraffic>, config: &Config) -> bool {
        let inbound = config.inbound.as_ref();
        self.measured = self.window.add(now, readings, inbound.map_or(Duration::ZERO, |inbound| inbound.settle_time));
        let patience = inbound.map_or(Duration::ZERO, |inbound| inbound.drain_time) + CONVERGENCE;
        for link in Vec::from_iter(self.drains.keys().copied()) {
            let traffic = self.traffic(link);
            let announced = self.announced_to(link);
            let progress = self
                .drains
                .get_mut(&link)
                .and_then(|drain| drain.update(now, traffic, !announced.is_empty(), patience));
            self.notices.extend(progress.map(|progress| match progress {
                Progress::Emptied => InboundNotice::Emptied(link),
                Progress::Overdue => InboundNotice::Remains { link, traffic, announced },
            }));
        }
        self.measured.is_some() || !self.notices.is_empty()
    }

    /// `conditions` are asked for each listed prefix.
    pub fn advance(&mut self, now: Time, config: &Config, mut conditions: impl FnMut(IpNet) -> Conditions) {
        let unset = Inbound::of(Vec::new());
        let inbound = config.inbound.as_ref().unwrap_or(&unset);
        for prefix in &inbound.prefixes {
            if self.prefixes.iter().all(|own| own.prefix != *prefix) {
                self.prefixes.push(OwnPrefix::new(*prefix));
            }
        }
        for own in &mut self.prefixes {
            // One that is no longer listed has no link, and so loses its steps.
            let known =
                if inbound.prefixes.contains(&own.prefix) { conditions(own.prefix) } else { Conditions::default() };
            own.set_conditions(known, config);
        }
        self.deadline = None;
        let drains = self.drain_steps(now, inbound);
        if let Some(loads) = self.measured.take() {
            self.report_effects(&loads);
            self.balance(now, &loads, &drains, config, inbound);
        }
        self.proposal.take_if(|(_, obstacle)| Some(*obstacle) != obstacle_to_trials(config));
        let before = self.window.present();
        for place in 0..self.prefixes.len() {
            self.reconcile(now, place, &drains, &before, (config, inbound));
        }
        self.prefixes.retain(|own| inbound.prefixes.contains(&own.prefix));
    }

    fn wake_at(&mut self, time: Time) {
        self.deadline = Some(self.deadline.map_or(time, |other| other.min(time)));
    }

    fn drain_steps(&mut self, now: Time, inbound: &Inbound) -> DrainSteps {
        let ends: Vec<_> = self.drains.iter().map(|(link, drain)| (*link, drain.since + inbound.drain_time)).collect();
        let mut steps = DrainSteps::new();
        for (link, end) in ends {
            steps.insert(link, if now < end { Step::GracefulShutdown } else { Step::Withhold });
            if now < end {
                self.wake_at(end);
            }
        }
        steps
    }

    fn reconcile(
        &mut self,
        now: Time,
        place: usize,
        drains: &DrainSteps,
        before: &Loads,
        (config, inbound): (&Config, &Inbound),
    ) {
        let own = &mut self.prefixes[place];
        let prefix = own.prefix;
        let decision = own.decide(drains, config);
        let wanted = own.changes_to(&decision.wanted, &decision);
        let is_urgent = wanted.iter().any(|change| matches!(change.reason, Reason::Failed | Reason::Drained));
        let room_at = self.log.room_at(prefix, if is_urgent { ROOM_IF_URGENT } else { ROOM_BY_CHOICE }, inbound);
        let must_wait = !wanted.is_empty() && room_at > now;
        let plan: Plan = if must_wait { own.safe_part(&decision) } else { decision.wanted.clone() };
        let made = own.changes_to(&plan, &decision);
        let held = own.adopt(plan, &decision);

        if !made.is_empty() {
            self.log.add(now, prefix);
            self.window.unsettle(now, inbound.settle_time);
            self.proposal = None;
        }
        if must_wait {
            self.wake_at(room_at);
        }
        for change in made {
            self.note_change(change, before);
        }
        self.notices.extend(held.into_iter().map(|(change, obstacle)| InboundNotice::Held(change, obstacle)));
    }

    fn note_change(&mut self, change: Change, present: &Loads) {
        *self.counts.entry(change.reason.code()).or_default() += 1;
        if let Some(intake) = intake(present, change.link)
            && let Some((earlier, before)) = self.unmeasured.insert((change.prefix, change.link), (change, intake))
        {
            self.notices.push_back(InboundNotice::Measured { change: earlier, before, after: intake });
        }
        self.notices.push_back(InboundNotice::Changed(change));
    }

    fn report_effects(&mut self, loads: &Loads) {
        for (change, before) in std::mem::take(&mut self.unmeasured).into_values() {
            let measured = intake(loads, change.link).map(|after| InboundNotice::Measured { change, before, after });
            self.notices.extend(measured);
        }
    }

    fn balance(&mut self, now: Time, loads: &Loads, drains: &DrainSteps, config: &Config, inbound: &Inbound) {
        let earlier = self.proposal.take();
        if Cause::Load.mode(config) == InboundMode::Off {
            self.balancer = Balancer::default();
            return;
        }
        self.balancer.note_total(loads);
        let limits = Limits { config, window: &self.window };
        let was_on_trial = self.balancer.judge(now, loads, limits, &mut self.prefixes);
        // While a link is out or a step waits, the load is not what it will be.
        if was_on_trial || self.prefixes.iter().any(|own| own.has_link_out(drains) || own.is_waiting_at_cap()) {
            return;
        }
        let has_room = |own: &&OwnPrefix| self.log.room_at(own.prefix, ROOM_FOR_TRIAL, inbound) <= now;
        let free: Vec<&OwnPrefix> = self.prefixes.iter().filter(has_room).collect();
        let Some(change) = self.balancer.propose(now, loads, limits, &free) else {
            return self.balancer.release(now, loads, limits, &mut self.prefixes);
        };
        let Some(obstacle) = obstacle_to_trials(config) else { return self.begin_trial(change) };
        let gist = |change: Change| (change.prefix, change.link, change.step);
        if earlier.is_none_or(|(earlier, _)| gist(earlier) != gist(change)) {
            self.notices.push_back(InboundNotice::Held(change, obstacle));
        }
        self.proposal = Some((change, obstacle));
    }

    fn begin_trial(&mut self, change: Change) {
        if let Some(own) = self.prefixes.iter_mut().find(|own| own.prefix == change.prefix) {
            self.balancer.begin(change, self.window.present(), own);
        }
    }
}

fn obstacle_to_trials(config: &Config) -> Option<Obstacle> {
    match Cause::Load.mode(config) {
        InboundMode::Off => Some(Obstacle::TurnedOff),
        InboundMode::Observe => Some(Obstacle::Observing),
        InboundMode::Approve => Some(Obstacle::AwaitsApproval),
        InboundMode::Enforce => None,
    }
}

fn intake(loads: &Loads, link: LinkId) -> Option<Intake> {
    Some((loads.of(link)?, loads.share(link)))
}
