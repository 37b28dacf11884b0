//! Which prefixes deserve to be followed: the busiest whose traffic can be predicted (Fonte, appendix A).

use std::cmp::Ordering;
use std::sync::Arc;

use ipnet::IpNet;

use super::volume::Volume;
use crate::config::{Action, Discovery, Policy};
use crate::engine::{Origin, View};

/// Hysteresis on the set: a followed prefix counts this many times its traffic.
const INCUMBENCY: f64 = 1.5;

/// The prefixes weighed so far. Rates are in bits a second.
#[derive(Default)]
pub struct Selection {
    candidates: Vec<Candidate>,
    total_rate: f64,
    configured_rate: f64,
}

struct Candidate {
    prefix: IpNet,
    /// By a rule.
    is_included: bool,
    weight: f64,
    rate: f64,
}

impl Selection {
    pub fn weigh(&mut self, prefix: IpNet, volume: &Volume, is_followed: bool, view: View<'_>) {
        let Some(settings) = &view.config().discovery else { return };
        let rate = volume.forecast().0;
        if is_configured(prefix, view) {
            self.total_rate += rate;
            self.configured_rate += rate;
            return;
        }
        let (action, _) = ruling(settings, prefix, view);
        if action == Some(Action::Exclude) || prefix.prefix_len() == 0 {
            return;
        }
        self.total_rate += rate;
        let favour = if is_followed { INCUMBENCY } else { 1.0 };
        let weight = rate * favour;
        let is_included = action == Some(Action::Include) && rate > 0.0;
        let is_predictable = volume.error().is_some_and(|error| error <= settings.max_error * favour);
        // Traffic that leaves by a peer, say, cannot be steered.
        if (is_included || is_predictable && weight >= settings.min_rate.0) && volume.bgp_exit.is_some() {
            self.candidates.push(Candidate { prefix, is_included, weight, rate });
        }
    }

    /// Most deserving first.
    pub fn finish(mut self, settings: &Discovery) -> Vec<IpNet> {
        if self.candidates.len() > settings.max_destinations {
            self.candidates.select_nth_unstable_by(settings.max_destinations, Candidate::rank);
            self.candidates.truncate(settings.max_destinations);
        }
        self.candidates.sort_unstable_by(Candidate::rank);
        let mut covered = self.configured_rate;
        let needed = self.candidates.into_iter().take_while(|candidate| {
            let is_needed = candidate.is_included || covered < settings.traffic_share.0 * self.total_rate;
            covered += candidate.rate;
            is_needed
        });
        needed.map(|candidate| candidate.prefix).collect()
    }
}

impl Candidate {
    fn rank(&self, other: &Self) -> Ordering {
        let by_rule = other.is_included.cmp(&self.is_included);
        by_rule.then(other.weight.total_cmp(&self.weight)).then(self.prefix.cmp(&other.prefix))
    }
}

/// What the rules say of a prefix, and its policy.
pub fn ruling<'a>(settings: &'a Discovery, prefix: IpNet, view: View<'_>) -> (Option<Action>, &'a Arc<Policy>) {
    let needs_origin = settings.rules.iter().any(|rule| !rule.origins.is_empty());
    let routes = if needs_origin { view.rib().covering(prefix) } else { Vec::new() };
    settings.ruling(prefix, routes.first().and_then(|(_, routes)| routes.first()?.attributes.as_path().last()))
}

pub fn is_configured(prefix: IpNet, view: View<'_>) -> bool {
    view.find(prefix).is_some_and(|destination| destination.origin() == Origin::Configured)
}
