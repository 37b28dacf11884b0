//! One turn of load balancing, in three steps, so that a driver can run the slow one elsewhere:
//!
//! 1. [`Controller::collect_balance`] copies the demands into a [`BalanceProblem`], a slice at a time.
//! 2. [`BalanceProblem::solve`] searches. It needs no controller, and can run on any thread.
//! 3. [`Controller::apply_balance`] carries out the [`BalancePlan`], a slice at a time. It skips
//!    whatever no longer fits a destination, and the next turn plans that anew.
//!
//! The balancer and the performance policy never fight. Off a link that is over its threshold, the
//! balancer takes only what brings it under, to any path within bounds. The policy cannot undo that,
//! because it moves only where there is room. Off any other link, the balancer moves a destination
//! only to a path that the policy would be content with.
//!
//! [`Controller::collect_balance`]: super::Controller::collect_balance
//! [`Controller::apply_balance`]: super::Controller::apply_balance

use super::balance::{Balancer, Demand, LinkLoad};
use super::destination::Destination;
use super::shared::Links;
use crate::base::units::{BitRate, DestinationId, LinkId, LinkSet, Time};

/// For the balancer, a link of unknown capacity is never full.
const UNLIMITED: BitRate = BitRate(1e15);

/// A destination as it was when its demand was taken.
#[derive(Clone, Copy, Debug)]
struct Snapshot {
    id: DestinationId,
    generation: u32,
    link: LinkId,
    pin: Option<LinkId>,
    planned_backup: Option<LinkId>,
    /// The links that performed as well as its own.
    as_good: LinkSet,
}

impl Snapshot {
    fn is_of(&self, destination: &Destination) -> bool {
        destination.generation() == self.generation
    }
}

/// All that the balancer needs to know, with no tie to the controller.
#[derive(Debug)]
pub struct BalanceProblem {
    link_count: usize,
    /// The position of the next destination to read.
    next: usize,
    /// `demands[i]` is that of `snapshots[i]`.
    snapshots: Vec<Snapshot>,
    demands: Vec<Demand>,
    /// These three are as of the latest slice.
    taken_at: Time,
    links: Vec<LinkLoad>,
    over_threshold: LinkSet,
}

impl BalanceProblem {
    /// An empty problem over the first `link_count` links.
    pub fn new(link_count: usize) -> Self {
        Self {
            link_count,
            next: 0,
            snapshots: Vec::new(),
            demands: Vec::new(),
            taken_at: Time::ZERO,
            links: Vec::new(),
            over_threshold: LinkSet::default(),
        }
    }

    /// Reads up to `limit` more destinations, and tells whether that was all of them.
    pub(super) fn collect(&mut self, now: Time, destinations: &[Destination], links: &Links, limit: usize) -> bool {
        let end = self.next.saturating_add(limit).min(destinations.len());
        for (position, destination) in (self.next..).zip(&destinations[self.next..end]) {
            self.add(DestinationId(position as u32), destination, links, now);
        }
        self.next = end;

        let all = LinkId::all(self.link_count);
        let load = |link| LinkLoad {
            capacity: links.headroom.ceiling(link).unwrap_or(UNLIMITED),
            background: links.headroom.background(link),
            up: links.carrier.contains(link),
        };
        self.taken_at = now;
        self.links = all.clone().map(load).collect();
        self.over_threshold = all.filter(|link| links.headroom.is_over_threshold(*link)).collect();
        end == destinations.len()
    }

    fn add(&mut self, id: DestinationId, destination: &Destination, links: &Links, now: Time) {
        if destination.is_class() {
            return;
        }
        let Some((demand, as_good)) = destination.options(links).demand(now) else { return };
        self.demands.push(demand);
        self.snapshots.push(Snapshot {
            id,
            generation: destination.generation(),
            link: demand.primary,
            pin: destination.choice.pin,
            planned_backup: destination.choice.planned_backup,
            as_good,
        });
    }

    /// The search. `balancer` remembers its schedule and the links' state from one turn to the next.
    pub fn solve(mut self, balancer: &mut Balancer) -> BalancePlan {
        let mut moved = balancer.run(self.taken_at, &self.links, &mut self.demands).primaries;
        // Largest first: the last one moved is then the smallest, and even that cannot come back.
        moved.sort_by(|a, b| self.demands[*b].rate.0.total_cmp(&self.demands[*a].rate.0));

        let mut steps = Vec::with_capacity(moved.len() + self.demands.len());
        for index in moved {
            let before = self.snapshots[index];
            let is_relief = self.over_threshold.contains(before.link);
            steps.push(Step::Move(PlannedMove { before, to: self.demands[index].primary, is_relief }));
        }
        for (before, demand) in self.snapshots.into_iter().zip(self.demands) {
            if demand.backup != before.planned_backup {
                steps.push(Step::Backup(PlannedBackup { before, primary: demand.primary, backup: demand.backup }));
            }
        }
        BalancePlan { steps: steps.into_iter() }
    }
}

/// The moves and backups that the balancer asks for and that are still to be applied.
#[derive(Debug)]
pub struct BalancePlan {
    steps: std::vec::IntoIter<Step>,
}

impl BalancePlan {
    pub(super) fn next_step(&mut self) -> Option<Step> {
        self.steps.next()
    }

    pub(super) fn is_done(&self) -> bool {
        self.steps.len() == 0
    }
}

#[derive(Debug)]
pub(super) enum Step {
    Move(PlannedMove),
    Backup(PlannedBackup),
}

#[derive(Debug)]
pub(super) struct PlannedMove {
    before: Snapshot,
    pub to: LinkId,
    /// The link that it leaves was over its threshold.
    pub is_relief: bool,
}

impl PlannedMove {
    pub fn destination(&self) -> DestinationId {
        self.before.id
    }

    pub fn from(&self) -> LinkId {
        self.before.link
    }

    pub fn still_applies(&self, destination: &Destination, links: &Links, now: Time) -> bool {
        let from = self.from();
        let is_unchanged = self.before.is_of(destination)
            && destination.wanted() == Some(from)
            && destination.choice.pin == self.before.pin;
        // What was measured on an overloaded link says little of how it will do once relieved.
        let is_called_for =
            if self.is_relief { links.headroom.is_over_threshold(from) } else { self.before.as_good.contains(self.to) };
        is_unchanged && is_called_for && destination.options(links).may_rebalance(from, self.to, now)
    }
}

#[derive(Debug)]
pub(super) struct PlannedBackup {
    before: Snapshot,
    /// The link whose failure it is planned for.
    primary: LinkId,
    pub backup: Option<LinkId>,
}

impl PlannedBackup {
    pub fn destination(&self) -> DestinationId {
        self.before.id
    }

    pub fn still_applies(&self, destination: &Destination, links: &Links) -> bool {
        let is_unchanged = self.before.is_of(destination)
            && destination.wanted() == Some(self.primary)
            && destination.choice.planned_backup == self.before.planned_backup;
        let is_usable = |link| !links.drained.contains(link) && !destination.options(links).is_down(link);
        is_unchanged && self.backup.is_none_or(is_usable)
    }
}
