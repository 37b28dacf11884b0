//! Amin's closed loop (IOTE): decides when to re-optimise primary and backup links, and applies the plans.

use std::collections::BTreeSet;
use std::time::Duration;

use super::joint;
use super::network::{Demand, LinkLoad, Network, Utilization, peak, whole};
use super::objective::Fill;
use super::search::{Goal, Item, NEGLIGIBLE};
use super::strain::Strain;
use crate::base::units::{BitRate, LinkId, LinkSet, Share, Time};
use crate::config::{Algorithm, Load};

/// Most failures are over within this time. Until then, no traffic is moved for fear of a second one.
const BRIEF_FAILURE: Duration = Duration::from_secs(3_600);
/// Moving 100 Mbit/s for the sake of a failure must take 15 Mbit/s off the link that it would fill most.
const PRICE_OF_MOVING: f64 = 0.15;
/// Many sites cannot bring every failure under the threshold. A joint search that has found nothing is
/// repeated only after this time, or when the worst failure has grown.
const SEARCH_AGAIN_AFTER: Duration = Duration::from_secs(60);
/// One plan can open the way for another. After so many, the rest waits for the next turn.
const MAX_ROUNDS: usize = 4;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Changes {
    /// Indices of the demands whose primary changed, rising.
    pub primaries: Vec<usize>,
    /// Indices of the demands whose backup changed, rising.
    pub backups: Vec<usize>,
    pub before: Utilization,
    pub after: Utilization,
    /// A limit on changes left part of a plan undone.
    pub cut_short: bool,
}

#[derive(Clone, Debug)]
pub struct Balancer {
    settings: Load,
    was_up: Option<LinkSet>,
    schedule_from: Option<Time>,
    /// When a link last failed, unless all are up again.
    failed_at: Option<Time>,
    /// When a joint search last found nothing, and the worst utilisation then.
    fruitless: Option<(Time, f64)>,
}

/// The changes that a turn may still make.
#[derive(Clone, Copy)]
struct Budget {
    primaries: usize,
    backups: usize,
    cut_short: bool,
}

impl Balancer {
    pub fn new(settings: Load) -> Self {
        Self { settings, was_up: None, schedule_from: None, failed_at: None, fruitless: None }
    }

    /// One turn of the loop; `links` is indexed by [`LinkId`]. Whatever the limits, a demand leaves a
    /// link that is down and gets a valid backup, if its sets allow. With `backups` off, no backup
    /// is changed.
    pub fn run(&mut self, now: Time, links: &[LinkLoad], demands: &mut [Demand]) -> Changes {
        let network = Network::new(links);
        let was_up = self.was_up.unwrap_or(network.up);
        self.was_up = Some(network.up);
        if !network.up.covers(was_up) {
            self.failed_at = Some(now);
        } else if links.iter().all(|link| link.up) {
            self.failed_at = None;
        }
        let scheduled = self.is_scheduled(now);
        let original = demands.to_vec();
        let before = Utilization::of(links, demands);

        self.leave_dead_links(&network, demands);
        let Load { max_moves, max_backup_moves, backups, algorithm, .. } = self.settings;
        let mut budget = Budget { primaries: max_moves, backups: max_backup_moves, cut_short: false };
        // A link that returns may be empty. One that fails has sent its traffic where it was planned to
        // go, and that is no reason to disturb it again unless a threshold is passed.
        let returned = network.up.without(was_up);
        let mut level_backups = scheduled || was_up != network.up;
        let is_joint = backups && algorithm == Algorithm::Joint;
        let level_primaries = if is_joint {
            let is_called_for = scheduled || returned.iter().any(|link| network.is_underused(link, demands));
            is_called_for && !self.is_levelling_risky(&network, demands, budget)
        } else {
            scheduled || !returned.is_empty()
        };
        self.optimize_primaries(&network, demands, level_primaries, &mut budget);
        if is_joint && self.failed_at.is_none_or(|failed_at| now - failed_at >= BRIEF_FAILURE) {
            for round in 1..=MAX_ROUNDS {
                let start = demands.to_vec();
                self.repair_backups(&network, demands);
                self.optimize_jointly(now, &network, demands, &original, &mut budget);
                self.optimize_primaries(&network, demands, false, &mut budget);
                self.optimize_backups(&network, demands, std::mem::take(&mut level_backups), &mut budget);
                if budget.cut_short || start.iter().zip(&*demands).all(|(old, new)| old.place() == new.place()) {
                    break;
                }
                budget.cut_short = round == MAX_ROUNDS;
            }
        } else if backups {
            self.optimize_backups(&network, demands, level_backups, &mut budget);
        }

        let indices = 0..demands.len();
        let primaries: Vec<_> = indices.clone().filter(|&i| demands[i].primary != original[i].primary).collect();
        let backups: Vec<_> = indices.filter(|&i| demands[i].backup != original[i].backup).collect();
        let after = if primaries.is_empty() && backups.is_empty() { before } else { Utilization::of(links, demands) };
        Changes { primaries, backups, before, after, cut_short: budget.cut_short }
    }

    fn is_scheduled(&mut self, now: Time) -> bool {
        let from = self.schedule_from.get_or_insert(now);
        let due = self.settings.schedule.is_some_and(|period| now - *from >= period);
        if due {
            *from = now;
        }
        due
    }

    /// The router has already fallen back on the backup, so that is the move that disturbs nothing.
    fn leave_dead_links(&self, network: &Network<'_>, demands: &mut [Demand]) {
        let stranded = largest_first(demands, |demand| !network.up.contains(demand.primary));
        if stranded.is_empty() {
            return;
        }
        let mut fills = network.normal(demands);
        for index in stranded {
            let demand = &mut demands[index];
            if let Some(in_use) = network.forwarding_link(demand) {
                if demand.primaries.contains(in_use) {
                    demand.primary = in_use;
                    continue;
                }
                fills[in_use.index()].load.0 -= whole(demand.rate);
            }
            if let Some(link) = self.least_loaded(&fills, network.live(demand.primaries), demand.rate) {
                demand.primary = link;
            } else if self.settings.backups && !network.has_valid_backup(demand) {
                demand.backup = self.least_loaded(&fills, network.backup_choices(demand), demand.rate);
            }
            if let Some(in_use) = network.forwarding_link(demand) {
                fills[in_use.index()].load.0 += whole(demand.rate);
            }
        }
    }

    /// Whether evening out the links would fill the room that one of them keeps for a failure.
    fn is_levelling_risky(&self, network: &Network<'_>, demands: &[Demand], budget: Budget) -> bool {
        let [kept, levelled] = [false, true].map(|forced| {
            let mut placed = demands.to_vec();
            let mut left = budget;
            self.optimize_primaries(network, &mut placed, forced, &mut left);
            self.optimize_backups(network, &mut placed, true, &mut left);
            network.utilization(&placed).worst
        });
        levelled > kept && levelled > self.settings.backup_threshold
    }

    /// `original` is where the traffic flows now.
    fn optimize_jointly(
        &mut self,
        now: Time,
        network: &Network<'_>,
        demands: &mut [Demand],
        original: &[Demand],
        budget: &mut Budget,
    ) {
        let Load { threshold, backup_threshold, min_gain, .. } = self.settings;
        let normal = network.normal(demands);
        let strain = Strain::new(network.up, &normal, &network.failures(&normal, demands));
        let before = strain.worst();
        let negligible = 1.0 + min_gain.0 * NEGLIGIBLE;
        if self.fruitless.is_some_and(|(at, worst)| now - at < SEARCH_AGAIN_AFTER && before <= worst * negligible) {
            return;
        }
        // With two links, either one's failure leaves everything on the other.
        if before <= backup_threshold.0 || network.up.iter().count() < 3 {
            return;
        }
        let carried = demands.iter().enumerate().filter(|(_, demand)| network.up.contains(demand.primary));
        let items = carried.map(|(index, demand)| {
            let home = original[index].primary;
            joint::Item {
                demand: index,
                rate: whole(demand.rate),
                place: demand.place(),
                home,
                primaries: network.live(demand.primaries.iter().chain([demand.primary, home]).collect()),
                backups: network.live(demand.backups),
            }
        });
        // Short of the threshold, so that noise does not call for the move back.
        let fill_limit = Share(threshold.0 * (1.0 - min_gain.0));
        let steps = joint::plan(strain, items.collect(), fill_limit, PRICE_OF_MOVING);
        let best = steps.iter().map(|step| step.worst).fold(before, f64::min);
        let is_enough = |worst: f64| worst < before * (1.0 - min_gain.0) && worst <= best * negligible;
        let Some(last) = steps.iter().position(|step| is_enough(step.worst)) else {
            self.fruitless = Some((now, before));
            return;
        };
        self.fruitless = None;
        let (affordable, left) = budget.afford(&steps[..=last], demands, before);
        *budget = left;
        for (index, place) in affordable.iter().flat_map(|step| &step.places) {
            demands[*index].primary = place.primary;
            demands[*index].backup = place.backup;
        }
    }

    fn optimize_primaries(&self, network: &Network<'_>, demands: &mut [Demand], forced: bool, budget: &mut Budget) {
        let Load { objective, threshold, min_gain, .. } = self.settings;
        let fills = network.normal(demands);
        if !forced && peak(&fills) <= threshold.0 {
            return;
        }
        let carried = demands.iter().enumerate().filter(|(_, demand)| network.up.contains(demand.primary));
        let items = carried.map(|(index, demand)| item(index, demand, demand.primary, network.live(demand.primaries)));
        let steps = Goal { objective, threshold, min_gain }.plan(&fills, items.collect());
        for step in steps.iter().take(budget.primaries) {
            demands[step.demand].primary = step.to;
        }
        budget.cut_short |= steps.len() > budget.primaries;
        budget.primaries = budget.primaries.saturating_sub(steps.len());
    }

    fn repair_backups(&self, network: &Network<'_>, demands: &mut [Demand]) {
        let lacking =
            largest_first(demands, |demand| network.up.contains(demand.primary) && !network.has_valid_backup(demand));
        if lacking.is_empty() {
            return;
        }
        for index in &lacking {
            demands[*index].backup = None;
        }
        let mut failures = network.failures(&network.normal(demands), demands);
        for index in lacking {
            let demand = &mut demands[index];
            let state = &mut failures[demand.primary.index()];
            demand.backup = self.least_loaded(state, network.backup_choices(demand), demand.rate);
            if let Some(backup) = demand.backup {
                state[backup.index()].load.0 += whole(demand.rate);
            }
        }
    }

    /// A backup matters only when its own primary fails, so each failure is a problem of its own.
    /// The worst comes first in the limit on changes.
    fn optimize_backups(&self, network: &Network<'_>, demands: &mut [Demand], forced: bool, budget: &mut Budget) {
        let Load { objective, backup_threshold: threshold, backup_min_gain: min_gain, .. } = self.settings;
        self.repair_backups(network, demands);
        let failures = network.failures(&network.normal(demands), demands);
        let severity = |failed: &LinkId| peak(&failures[failed.index()]);
        let mut order: Vec<_> = network.up.iter().filter(|failed| forced || severity(failed) > threshold.0).collect();
        order.sort_by(|a, b| severity(b).total_cmp(&severity(a)));

        for failed in order {
            let affected = demands.iter().enumerate().filter(|(_, demand)| demand.primary == failed);
            let items = affected.filter_map(|(index, demand)| {
                Some(item(index, demand, demand.backup?, network.backup_choices(demand)))
            });
            let steps = Goal { objective, threshold, min_gain }.plan(&failures[failed.index()], items.collect());
            for step in steps.iter().take(budget.backups) {
                demands[step.demand].backup = Some(step.to);
            }
            budget.cut_short |= steps.len() > budget.backups;
            budget.backups = budget.backups.saturating_sub(steps.len());
        }
    }

    /// The one of `choices` that takes `rate` best.
    fn least_loaded(&self, fills: &[Fill], choices: LinkSet, rate: BitRate) -> Option<LinkId> {
        let rank = |link: LinkId| {
            let fill = fills[link.index()].plus(whole(rate));
            (self.settings.objective.pressure(fill), fill.utilization(), link)
        };
        choices.iter().map(rank).min_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|(.., link)| link)
    }
}

impl Budget {
    /// The longest start of a joint plan that is within the limits and leaves the worst utilisation no
    /// higher than `before`, and what is then left. A demand that changes twice counts once.
    fn afford<'a>(self, steps: &'a [joint::Step], demands: &[Demand], before: f64) -> (&'a [joint::Step], Self) {
        let mut moved = BTreeSet::new();
        let mut replanned = BTreeSet::new();
        let mut affordable = (&steps[..0], Self { cut_short: true, ..self });
        for (count, step) in (1..).zip(steps) {
            for (index, place) in &step.places {
                let demand = &demands[*index];
                let primary_differs = place.primary != demand.primary;
                for (changed, differs) in
                    [(&mut moved, primary_differs), (&mut replanned, place.backup != demand.backup)]
                {
                    if differs {
                        changed.insert(*index);
                    } else {
                        changed.remove(index);
                    }
                }
            }
            let left = self.primaries.checked_sub(moved.len()).zip(self.backups.checked_sub(replanned.len()));
            if let Some((primaries, backups)) = left.filter(|_| step.worst <= before) {
                affordable =
                    (&steps[..count], Self { primaries, backups, cut_short: self.cut_short || count < steps.len() });
            }
        }
        affordable
    }
}

fn item(index: usize, demand: &Demand, link: LinkId, allowed: LinkSet) -> Item {
    Item { demand: index, rate: BitRate(whole(demand.rate)), link, allowed }
}

fn largest_first(demands: &[Demand], wanted: impl Fn(&Demand) -> bool) -> Vec<usize> {
    let mut indices: Vec<_> = (0..demands.len()).filter(|index| wanted(&demands[*index])).collect();
    indices.sort_by(|a, b| demands[*b].rate.0.total_cmp(&demands[*a].rate.0));
    indices
}
