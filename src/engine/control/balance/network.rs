//! Links and demands, and the load that these put on those, with and without a failure.

use super::objective::Fill;
use crate::base::units::{BitRate, LinkId, LinkSet, Share};
use crate::config::Objective;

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

impl Demand {
    pub(super) fn place(&self) -> Place {
        Place { primary: self.primary, backup: self.backup }
    }
}

/// Where a demand's traffic goes, before and after its link fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub primary: LinkId,
    pub backup: Option<LinkId>,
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
        Network::new(links).utilization(demands)
    }
}

/// The links of one run, and where demands flow over them.
pub struct Network<'a> {
    links: &'a [LinkLoad],
    pub up: LinkSet,
}

impl<'a> Network<'a> {
    pub fn new(links: &'a [LinkLoad]) -> Self {
        Self { links, up: LinkId::all(links.len()).filter(|link| links[link.index()].up).collect() }
    }

    pub fn live(&self, links: LinkSet) -> LinkSet {
        links.intersection(self.up)
    }

    pub fn backup_choices(&self, demand: &Demand) -> LinkSet {
        let mut choices = self.live(demand.backups);
        choices.set(demand.primary, false);
        choices
    }

    pub fn has_valid_backup(&self, demand: &Demand) -> bool {
        demand.backup.is_some_and(|backup| self.backup_choices(demand).contains(backup))
    }

    /// The link that the demand's traffic takes.
    pub fn forwarding_link(&self, demand: &Demand) -> Option<LinkId> {
        let alive = |link: &LinkId| self.up.contains(*link);
        Some(demand.primary).filter(alive).or(demand.backup.filter(alive))
    }

    pub fn utilization(&self, demands: &[Demand]) -> Utilization {
        let normal = self.normal(demands);
        let worst = self.failures(&normal, demands).iter().map(|state| peak(state)).fold(peak(&normal), f64::max);
        Utilization { normal: Share(peak(&normal)), worst: Share(worst) }
    }

    /// Whether it is less than half as full as the fullest.
    pub fn is_underused(&self, link: LinkId, demands: &[Demand]) -> bool {
        let normal = self.normal(demands);
        normal[link.index()].utilization() < peak(&normal) / 2.0
    }

    pub fn normal(&self, demands: &[Demand]) -> Vec<Fill> {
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
    pub fn failures(&self, normal: &[Fill], demands: &[Demand]) -> Vec<Vec<Fill>> {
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
pub fn whole(rate: BitRate) -> f64 {
    (rate.0 as i64).max(0) as f64
}

pub fn peak(fills: &[Fill]) -> f64 {
    Objective::MaxUtilization.cost(fills.iter().copied())
}
