//! What the site's own traffic says of a destination, in the terms that the controller takes.

use std::fmt;

use crate::base::units::{LinkSet, Millis, Share};
use crate::config::Policy;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct TrafficAdvice {
    /// The path in use is busy and healthy, and its traffic would show a failure, so fewer probes do.
    pub is_calm: bool,
    /// A trial chose the link in use, and its traffic still flows. That choice needs no probes to stay fresh.
    pub upholds_choice: bool,
    /// Traffic did badly on these links, however well their probes do. Only a failover goes there.
    pub shunned: LinkSet,
}

/// What TCP traffic met on one path.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct TrafficFigures {
    /// The far hosts that the figures are drawn from.
    pub hosts: u32,
    pub rtt: Option<Millis>,
    /// Of the data.
    pub resent: Share,
    /// Of the attempts to connect.
    pub unanswered: Share,
}

/// New connections by the link in use, and by the one on trial.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TrialResult {
    pub home: TrafficFigures,
    pub tried: TrafficFigures,
}

impl TrafficFigures {
    /// What its loss is worth in delay.
    pub fn harm(&self, policy: &Policy) -> Millis {
        Millis(100.0 * (self.resent.0 + self.unanswered.0) * Millis::from(policy.loss_penalty).0)
    }

    pub fn cost(&self, policy: &Policy) -> Millis {
        Millis(self.rtt.unwrap_or_default().0 + self.harm(policy).0)
    }

    pub fn breaks_bounds(&self, policy: &Policy) -> bool {
        let is_slow = self.rtt.is_some_and(|rtt| rtt > policy.max_rtt.into());
        is_slow || self.resent > policy.max_loss || self.unanswered > policy.max_loss
    }
}

impl fmt::Display for TrafficFigures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.hosts == 0 {
            return f.write_str("no connection");
        }
        if let Some(rtt) = self.rtt {
            write!(f, "{rtt}, ")?;
        }
        write!(f, "{} sent again, {} unanswered", self.resent, self.unanswered)
    }
}
