//! The service level that a site asks for one class.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::base::units::Share;
use crate::config::{Dscp, Policy};

/// The probes of one class to one destination by one link. STAMP calls this a session identifier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stream(pub u16);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Level {
    pub dscp: Dscp,
    pub max_one_way_delay: Option<Duration>,
    pub max_loss: Share,
    pub max_jitter: Option<Duration>,
}

impl Level {
    pub fn of(dscp: Dscp, policy: &Policy) -> Self {
        Self {
            dscp,
            max_one_way_delay: policy.max_one_way_delay,
            max_loss: policy.max_loss,
            max_jitter: policy.max_jitter,
        }
    }

    /// One for each DSCP.
    pub fn strictest<'p>(policies: impl Iterator<Item = (Dscp, &'p Policy)>) -> Vec<Self> {
        let mut levels: BTreeMap<Dscp, Self> = BTreeMap::new();
        for level in policies.map(|(dscp, policy)| Self::of(dscp, policy)) {
            levels.entry(level.dscp).and_modify(|known| *known = known.and(level)).or_insert(level);
        }
        levels.into_values().collect()
    }

    fn and(self, other: Self) -> Self {
        let lower = |a: Option<Duration>, b| a.into_iter().chain(b).min();
        Self {
            dscp: self.dscp,
            max_one_way_delay: lower(self.max_one_way_delay, other.max_one_way_delay),
            max_loss: Share(self.max_loss.0.min(other.max_loss.0)),
            max_jitter: lower(self.max_jitter, other.max_jitter),
        }
    }

    /// What two sites agree on is the stricter of each bound, so a peer can loosen none of ours.
    pub fn tighten(self, policy: &Policy) -> Policy {
        let Self { max_one_way_delay, max_loss, max_jitter, .. } = self.and(Self::of(self.dscp, policy));
        Policy { max_one_way_delay, max_loss, max_jitter, ..policy.clone() }
    }
}
