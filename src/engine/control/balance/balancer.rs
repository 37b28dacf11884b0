//! Amin's closed loop (IOTE): decides when to re-optimise primary and backup links, and applies the plans.

use super::objective::Fill;
use super::search::{Goal, Item};
use crate::base::units::{BitRate, LinkId, LinkSet, Share, Time};
use crate::config::{Load, Objective};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LinkLoad {
    /// The ceiling to plan against.
    pub capacity: BitRate,
    /// Traffic that is not among the demands.
    pub background: BitRate,
    pub up: bool,
}

/// The traffic toward one destination.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Demand {
    pub rate: BitRate,
    pub primary: LinkId,
    pub backup: Option<LinkId>,
    /// The links it may be moved to now; may be empty.
    pub primaries: LinkSet,
    /// The links that may be its backup.
    pub backups: LinkSet,
}

/// Of the fullest link; over 100 % if it is overloaded.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Utilization {
    pub normal: Share,
    /// The highest of `normal` and the figure after each single link failure. Traffic that has no
    /// backup counts as lost in a failure.
    pub worst: Share,
}

impl Utilization {
    pub fn of(links: &[LinkLoad], demands: &[Demand]) -> Self {
        let network = Network::new(links);
        let normal = network.normal(demands);
        let worst = network.failures(&normal, demands).iter().map(|state| peak(state)).fold(peak(&normal), f64::max);
        Self { normal: Share(peak(&normal)), worst: Share(worst) }
    }
}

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
}

impl Balancer {
    pub fn new(settings: Load) -> Self {
        Self { settings, was_up: None, schedule_from: None }
    }

    /// One turn of the loop; `links` is indexed by [`LinkId`]. Whatever the limits, a demand leaves a
    /// link that is down and gets a valid backup, if its sets allow. With `backups` off, no backup
    /// is changed.
    pub fn run(&mut self, now: Time, links: &[LinkLoad], demands: &mut [Demand]) -> Changes {
        let network = Network::new(links);
        let was_up = self.was_up.unwrap_or(network.up);
        self.was_up = Some(network.up);
        let scheduled = self.is_scheduled(now);
        let original = demands.to_vec();
        let before = Utilization::of(links, demands);

        self.leave_dead_links(&network, demands);
        // A link that returns is empty. One that fails has sent its traffic where it was planned to
        // go, and that is no reason to disturb it again unless a threshold is passed.
        let mut cut_short = self.optimize_primaries(&network, demands, scheduled || !was_up.covers(network.up));
        if self.settings.backups {
            self.repair_backups(&network, demands);
            cut_short |= self.optimize_backups(&network, demands, scheduled || was_up != network.up);
        }

        let indices = 0..demands.len();
        let primaries: Vec<_> = indices.clone().filter(|&i| demands[i].primary != original[i].primary).collect();
        let backups: Vec<_> = indices.filter(|&i| demands[i].backup != original[i].backup).collect();
        let after = if primaries.is_empty() && backups.is_empty() { before } else { Utilization::of(links, demands) };
        Changes { primaries, backups, before, after, cut_short }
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

    /// Whether the limit cut the plan short.
    fn optimize_primaries(&self, network: &Network<'_>, demands: &mut [Demand], forced: bool) -> bool {
        let Load { objective, threshold, min_gain, max_moves, .. } = self.settings;
        let fills = network.normal(demands);
        if !forced && peak(&fills) <= threshold.0 {
            return false;
        }
        let carried = demands.iter().enumerate().filter(|(_, demand)| network.up.contains(demand.primary));
        let items = carried.map(|(index, demand)| item(index, demand, demand.primary, network.live(demand.primaries)));
        let steps = Goal { objective, threshold, min_gain }.plan(&fills, items.collect());
        for step in steps.iter().take(max_moves) {
            demands[step.demand].primary = step.to;
        }
        steps.len() > max_moves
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
    /// The worst comes first in the limit on changes. Returns whether that cut a plan short.
    fn optimize_backups(&self, network: &Network<'_>, demands: &mut [Demand], forced: bool) -> bool {
        let Load { objective, backup_threshold: threshold, backup_min_gain: min_gain, .. } = self.settings;
        let failures = network.failures(&network.normal(demands), demands);
        let severity = |failed: &LinkId| peak(&failures[failed.index()]);
        let mut order: Vec<_> = network.up.iter().filter(|failed| forced || severity(failed) > threshold.0).collect();
        order.sort_by(|a, b| severity(b).total_cmp(&severity(a)));

        let mut budget = self.settings.max_backup_moves;
        for failed in order {
            let affected = demands.iter().enumerate().filter(|(_, demand)| demand.primary == failed);
            let items = affected.filter_map(|(index, demand)| {
                Some(item(index, demand, demand.backup?, network.backup_choices(demand)))
            });
            let steps = Goal { objective, threshold, min_gain }.plan(&failures[failed.index()], items.collect());
            for step in steps.iter().take(budget) {
                demands[step.demand].backup = Some(step.to);
            }
            let Some(left) = budget.checked_sub(steps.len()) else { return true };
            budget = left;
        }
        false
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

/// The links of one run, and where demands flow over them.
struct Network<'a> {
    links: &'a [LinkLoad],
    up: LinkSet,
}

impl<'a> Network<'a> {
    fn new(links: &'a [LinkLoad]) -> Self {
        Self { links, up: LinkId::all(links.len()).filter(|link| links[link.index()].up).collect() }
    }

    fn live(&self, links: LinkSet) -> LinkSet {
        links.intersection(self.up)
    }

    fn backup_choices(&self, demand: &Demand) -> LinkSet {
        let mut choices = self.live(demand.backups);
        choices.set(demand.primary, false);
        choices
    }

    fn has_valid_backup(&self, demand: &Demand) -> bool {
        demand.backup.is_some_and(|backup| self.backup_choices(demand).contains(backup))
    }

    /// The link that the demand's traffic takes.
    fn forwarding_link(&self, demand: &Demand) -> Option<LinkId> {
        let alive = |link: &LinkId| self.up.contains(*link);
        Some(demand.primary).filter(alive).or(demand.backup.filter(alive))
    }

    fn normal(&self, demands: &[Demand]) -> Vec<Fill> {
        let idle = |link: &LinkLoad| Fill {
            load: BitRate(if link.up { whole(link.background) } else { 0.0 }),
            capacity: link.capacity,
        };
        let mut fills: Vec<_> = self.links.iter().map(idle).collect();
        for demand in demands {
            if let Some(link) = self.forwarding_link(demand) {
                fills[link.index()].load.0 += whole(demand.rate);
            }
        }
        fills
    }

    /// For each link, the loads after it has failed.
    fn failures(&self, normal: &[Fill], demands: &[Demand]) -> Vec<Vec<Fill>> {
        let mut states = vec![normal.to_vec(); normal.len()];
        for demand in demands.iter().filter(|demand| self.up.contains(demand.primary)) {
            if let Some(backup) = demand.backup.filter(|backup| self.up.contains(*backup)) {
                states[demand.primary.index()][backup.index()].load.0 += whole(demand.rate);
            }
        }
        for (failed, state) in states.iter_mut().enumerate() {
            state[failed].load = BitRate(0.0);
        }
        states
    }
}

/// Sums of whole numbers are exact, so a load does not depend on the moves that led to it. A
/// negative rate, or one that is not a number, becomes zero.
fn whole(rate: BitRate) -> f64 {
    (rate.0 as i64).max(0) as f64
}

fn peak(fills: &[Fill]) -> f64 {
    Objective::MaxUtilization.cost(fills.iter().copied())
}

fn item(index: usize, demand: &Demand, link: LinkId, allowed: LinkSet) -> Item {
    Item { demand: index, rate: BitRate(whole(demand.rate)), link, allowed }
}

fn largest_first(demands: &[Demand], wanted: impl Fn(&Demand) -> bool) -> Vec<usize> {
    let mut indices: Vec<_> = (0..demands.len()).filter(|index| wanted(&demands[*index])).collect();
    indices.sort_by(|a, b| demands[*b].rate.0.total_cmp(&demands[*a].rate.0));
    indices
}
