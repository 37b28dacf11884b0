//! Notices that a signal has cut the site off (safety rule 14).
//!
//! routepilot cannot see what the router announces. An export filter that selects by protocol drops
//! the signal, and the prefix with it, at every provider. Only the silence that follows shows that.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::IpNet;

use super::planner::CONVERGENCE;
use crate::base::units::{Family, PerFamily, Time};
use crate::config::{Config, Link};

/// No signal is sent for this long afterwards, for any prefix: they most likely share that filter.
const HOLD: Duration = Duration::from_secs(3_600);

#[derive(Debug, Default)]
pub struct SilenceWatch {
    /// The last answer from a destination.
    heard: PerFamily<Option<Time>>,
    /// When each signal began, for the prefixes to which replies were coming.
    watched: BTreeMap<IpNet, Time>,
    held_until: Option<Time>,
}

impl SilenceWatch {
    pub fn on_answer(&mut self, now: Time, family: Family) {
        self.heard[family] = Some(now);
    }

    /// `prefixes` are all that have a signal.
    pub fn set_signalled(&mut self, now: Time, prefixes: &BTreeSet<IpNet>, config: &Config) {
        self.watched.retain(|prefix, _| prefixes.contains(prefix));
        for prefix in prefixes.iter().copied() {
            let family = Family::of_prefix(prefix);
            let returns_to_it = |link: &Link| {
                let source = family.pick(&link.sources).or(family.pick(&config.probe.source));
                !link.carries(family) || source.is_some_and(|source| prefix.contains(&source))
            };
            let was_heard = self.heard[family].is_some_and(|heard| now - heard < CONVERGENCE);
            if was_heard && config.links.iter().all(returns_to_it) {
                self.watched.entry(prefix).or_insert(now);
            }
        }
    }

    /// An answer that comes once the Internet has converged proves the signal harmless.
    fn gives_up_at(&self) -> Option<Time> {
        let limit = |(prefix, since): (&IpNet, &Time)| {
            let quiet_since = self.heard[Family::of_prefix(*prefix)].map_or(*since, |heard| heard.max(*since));
            (quiet_since < *since + CONVERGENCE).then(|| quiet_since + CONVERGENCE)
        };
        self.watched.iter().filter_map(limit).min()
    }

    pub fn advance(&mut self, now: Time) {
        self.held_until.take_if(|until| *until <= now);
        if self.gives_up_at().is_some_and(|limit| limit <= now) {
            self.watched.clear();
            self.held_until = Some(now + HOLD);
        }
    }

    pub fn is_held(&self) -> bool {
        self.held_until.is_some()
    }

    /// A reload is how the operator says that something has been mended.
    pub fn end_hold(&mut self) {
        self.held_until = None;
    }

    pub fn deadline(&self) -> Option<Time> {
        self.held_until.or(self.gives_up_at())
    }
}
