//! What the probes say of the links, with a short memory.

use std::collections::BTreeMap;
use std::time::Duration;

use super::prefix::Conditions;
use crate::base::units::{Family, LinkId, LinkSet, PerFamily, Time};

/// A link that falls silent is either found to have failed within this time, or answers again. To
/// restore a prefix meanwhile would be two changes for the whole Internet at every stall or blip.
const BENEFIT_OF_DOUBT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LinkHealth {
    pub carrier: LinkSet,
    pub failed: LinkSet,
    /// Probes have lately gone out by these and come back by them.
    pub working: LinkSet,
}

#[derive(Debug, Default)]
pub struct HealthMemory {
    present: PerFamily<LinkHealth>,
    /// Of the links that have just ceased to be known to work.
    trusted_until: BTreeMap<(Family, LinkId), Time>,
}

impl HealthMemory {
    /// Tells whether `health` is news.
    pub fn update(&mut self, now: Time, health: PerFamily<LinkHealth>) -> bool {
        let before = std::mem::replace(&mut self.present, health);
        self.trusted_until.retain(|_, until| *until > now);
        for family in Family::BOTH {
            for link in before[family].working.without(health[family].working).iter() {
                self.trusted_until.insert((family, link), now + BENEFIT_OF_DOUBT);
            }
        }
        before != health
    }

    /// Narrows `working` from the links that carry a prefix to those that also work.
    pub fn apply(&self, family: Family, conditions: Conditions) -> Conditions {
        let LinkHealth { carrier, failed, working } = self.present[family];
        let sound = conditions.working.intersection(carrier).without(failed);
        let is_trusted = |link: &LinkId| working.contains(*link) || self.trusted_until.contains_key(&(family, *link));
        Conditions {
            failed,
            working: sound.intersection(working),
            trusted: sound.iter().filter(is_trusted).collect(),
            ..conditions
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.trusted_until.values().copied().min()
    }
}
