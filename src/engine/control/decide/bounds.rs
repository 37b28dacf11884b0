//! Feasibility: whether a path meets its policy's bounds.

use std::fmt;

use crate::base::units::{Millis, Share};
use crate::config::Policy;
use crate::engine::control::measure::window::Quality;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Violation {
    Rtt {
        measured: Millis,
        bound: Millis,
    },
    /// Without synchronised clocks, `measured` is half the RTT.
    OneWayDelay {
        measured: Millis,
        bound: Millis,
        synchronised: bool,
    },
    Loss {
        measured: Share,
        bound: Share,
    },
    Jitter {
        measured: Millis,
        bound: Millis,
    },
}

/// The first bound that `quality` breaks. Loss comes first: it also drives the median up.
pub fn violation(quality: &Quality, policy: &Policy) -> Option<Violation> {
    let quality = &quality.judged();
    if quality.loss.exceeds(policy.max_loss) {
        return Some(Violation::Loss { measured: quality.loss.observed(), bound: policy.max_loss });
    }
    if quality.rtt > policy.max_rtt.into() {
        return Some(Violation::Rtt { measured: quality.rtt, bound: policy.max_rtt.into() });
    }
    if let Some(bound) = policy.max_one_way_delay.map(Millis::from).filter(|bound| quality.one_way_delay() > *bound) {
        let measured = quality.one_way_delay();
        let synchronised = quality.is_synchronised();
        return Some(Violation::OneWayDelay { measured, bound, synchronised });
    }
    let bound = policy.max_jitter?.into();
    (quality.jitter > bound).then_some(Violation::Jitter { measured: quality.jitter, bound })
}

impl Violation {
    /// Whether `other` is better on this bound by more than chance. Two paths that both hover at
    /// a bound would otherwise take turns. `is_lossier`: the active path is known to lose more.
    pub fn is_cured_by(self, active: &Quality, other: &Quality, is_lossier: bool, policy: &Policy) -> bool {
        let gain = active.rtt.0 - other.rtt.0;
        let chance = policy.noise_margin * active.noise_against(other).0;
        match self {
            Self::Loss { .. } | Self::Rtt { measured: Millis::LOST, .. } => is_lossier,
            // Half the RTT may be over the bound for the way back, and then a move must be worth it by itself.
            Self::OneWayDelay { synchronised: false, .. } if active.one_way.is_some() => {
                gain > chance.max(Millis::from(policy.min_gain).0)
            }
            Self::Rtt { .. } | Self::OneWayDelay { .. } => gain > chance,
            Self::Jitter { .. } => active.jitter.0 > other.jitter.0 * (1.0 + policy.noise_margin / 4.0),
        }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rtt { measured, bound } => write!(f, "median RTT {measured} is over the {bound} bound"),
            Self::OneWayDelay { measured, bound, synchronised: true } => {
                write!(f, "one-way delay {measured} is over the {bound} bound")
            }
            Self::OneWayDelay { measured, bound, .. } => {
                write!(f, "half the RTT, {measured}, is over the {bound} bound on one-way delay")
            }
            Self::Loss { measured, bound } => write!(f, "loss {measured} is over the {bound} bound"),
            Self::Jitter { measured, bound } => write!(f, "jitter {measured} is over the {bound} bound"),
        }
    }
}
