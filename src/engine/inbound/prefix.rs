//! One of the site's prefixes: what is asked of its announcements, and what safety rule 14 allows.

use std::collections::BTreeMap;

use ipnet::IpNet;

use super::notice::Change;
use super::plan::{Cause, Measure, Obstacle, Plan, Reason, Step};
use crate::base::units::{LinkId, LinkSet};
use crate::config::{Config, InboundMode};

/// What is known of a prefix's links.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Conditions {
    /// What rules out every signal.
    pub obstacle: Option<Obstacle>,
    /// The links by which the router is meant to announce it.
    pub announced: LinkSet,
    /// Those whose announcement a signal can change, and those of them whose filter has their communities.
    pub steerable: LinkSet,
    pub with_communities: LinkSet,
    pub failed: LinkSet,
    /// The transit links that provably work and carry it. None of them has failed.
    pub working: LinkSet,
    /// Those, and any that did so a moment ago. A step that is in force may stay on their account.
    pub trusted: LinkSet,
}

/// The links that are drained in both directions, and how far each has come.
pub type DrainSteps = BTreeMap<LinkId, Step>;

#[derive(Debug)]
pub struct OwnPrefix {
    pub prefix: IpNet,
    pub conditions: Conditions,
    pub in_force: Plan,
    /// The changes that are called for, but not made.
    pub held: BTreeMap<LinkId, (Change, Obstacle)>,
    /// What the balancer wants.
    load_steps: BTreeMap<LinkId, Step>,
    /// Why it has changed its mind, until that is carried out.
    load_reasons: BTreeMap<LinkId, Reason>,
    /// The failed links from which the operator has agreed to withhold it.
    approved: LinkSet,
}

/// What should become of a prefix's announcements, the caps aside.
pub struct Decision {
    pub wanted: Plan,
    /// What is asked for, but ruled out.
    refused: BTreeMap<LinkId, (Measure, Obstacle)>,
    /// What must end at once, whatever the caps say.
    unsafe_parts: BTreeMap<LinkId, Obstacle>,
}

impl OwnPrefix {
    pub fn new(prefix: IpNet) -> Self {
        Self {
            prefix,
            conditions: Conditions { obstacle: Some(Obstacle::NoSession), ..Conditions::default() },
            in_force: Plan::new(),
            held: BTreeMap::new(),
            load_steps: BTreeMap::new(),
            load_reasons: BTreeMap::new(),
            approved: LinkSet::default(),
        }
    }

    pub fn step(&self, link: LinkId) -> Option<Step> {
        self.in_force.get(&link).map(|measure| measure.step)
    }

    pub fn load_step(&self, link: LinkId) -> Option<Step> {
        self.load_steps.get(&link).copied()
    }

    pub fn set_load_step(&mut self, link: LinkId, step: Option<Step>, reason: Reason) {
        match step {
            Some(step) => self.load_steps.insert(link, step),
            None => self.load_steps.remove(&link),
        };
        self.load_reasons.insert(link, reason);
    }

    /// Whether the balancer may try this step. The mode is its own concern.
    pub fn admits_load_step(&self, link: LinkId, step: Option<Step>) -> bool {
        let touched = self.load_steps.keys().copied().chain([link]).collect();
        step.is_none_or(|step| self.rule_out(link, Measure { step, cause: Cause::Load }, touched).is_none())
    }

    pub fn approve_outage(&mut self, link: LinkId) {
        self.approved.set(link, true);
    }

    pub fn set_conditions(&mut self, conditions: Conditions, config: &Config) {
        self.conditions = conditions;
        self.approved = self.approved.intersection(conditions.failed);
        let steers_load = Cause::Load.mode(config) >= InboundMode::Approve;
        self.load_steps.retain(|link, _| steers_load && conditions.announced.contains(*link));
    }

    /// Whether a link that should carry the prefix has failed or is drained.
    pub fn has_link_out(&self, drains: &DrainSteps) -> bool {
        let Conditions { announced, failed, .. } = self.conditions;
        announced.iter().any(|link| failed.contains(link) || drains.contains_key(&link))
    }

    pub fn is_waiting_at_cap(&self) -> bool {
        self.held.values().any(|(_, obstacle)| *obstacle == Obstacle::ChangeCap)
    }

    pub fn decide(&self, drains: &DrainSteps, config: &Config) -> Decision {
        let mut decision = Decision { wanted: Plan::new(), refused: BTreeMap::new(), unsafe_parts: BTreeMap::new() };
        for link in self.conditions.announced.iter() {
            for measure in self.asked(link, drains, config) {
                match self.obstacle_to_taking(link, measure, drains, config) {
                    Some(obstacle) => _ = decision.refused.entry(link).or_insert((measure, obstacle)),
                    None => {
                        decision.wanted.insert(link, measure);
                        break;
                    }
                }
            }
        }
        let touched = self.in_force.keys().copied().collect();
        for (link, measure) in &self.in_force {
            if let Some(obstacle) = self.obstacle(*link, *measure, touched, drains, config) {
                decision.unsafe_parts.insert(*link, obstacle);
            }
        }
        decision
    }

    /// What each cause asks for, the most urgent first.
    fn asked(&self, link: LinkId, drains: &DrainSteps, config: &Config) -> impl Iterator<Item = Measure> {
        let outage = self.conditions.failed.contains(link).then_some(Step::Withhold);
        // A prefix that is withheld already is not announced again just to be shut down gracefully.
        let drain = drains.get(&link).map(|step| self.step(link).map_or(*step, |present| present.max(*step)));
        let all = [(outage, Cause::Outage), (drain, Cause::Drain), (self.load_step(link), Cause::Load)];
        let turned_on = all.into_iter().filter(|(_, cause)| cause.mode(config) != InboundMode::Off);
        turned_on.filter_map(|(step, cause)| Some(Measure { step: step?, cause }))
    }

    fn obstacle_to_taking(
        &self,
        link: LinkId,
        measure: Measure,
        drains: &DrainSteps,
        config: &Config,
    ) -> Option<Obstacle> {
        // An outage outranks a drain: a drained link that works is better than a failed one.
        let touched = match measure.cause {
            Cause::Outage => self.conditions.failed,
            Cause::Drain => drains.keys().copied().collect(),
            Cause::Load => self.load_steps.keys().copied().collect(),
        };
        let needs_approval = measure.cause == Cause::Outage && measure.cause.mode(config) == InboundMode::Approve;
        let unapproved = (needs_approval && !self.approved.contains(link)).then_some(Obstacle::AwaitsApproval);
        self.obstacle(link, measure, touched, drains, config).or(unapproved)
    }

    /// `touched` are all the links that do not get the plain announcement.
    fn obstacle(
        &self,
        link: LinkId,
        measure: Measure,
        touched: LinkSet,
        drains: &DrainSteps,
        config: &Config,
    ) -> Option<Obstacle> {
        let mode = measure.cause.mode(config);
        if mode == InboundMode::Off || !self.conditions.announced.contains(link) {
            return Some(Obstacle::TurnedOff);
        }
        // The step would push traffic toward that link.
        if measure.cause == Cause::Load && self.has_link_out(drains) {
            return Some(Obstacle::OtherLinkOut);
        }
        self.rule_out(link, measure, touched).or((mode == InboundMode::Observe).then_some(Obstacle::Observing))
    }

    /// Safety rule 14: the router originates the prefix, and a provider that works keeps the plain announcement.
    fn rule_out(&self, link: LinkId, Measure { step, cause }: Measure, touched: LinkSet) -> Option<Obstacle> {
        let Conditions { obstacle, steerable, with_communities, working, trusted, .. } = self.conditions;
        let is_in_force = self.in_force.get(&link).is_some_and(|present| present.cause == cause);
        let others = if is_in_force { trusted } else { working };
        let able = if matches!(step, Step::Communities { .. }) { with_communities } else { steerable };
        if obstacle.is_some() {
            obstacle
        } else if !able.contains(link) {
            Some(Obstacle::UnknownLink)
        } else {
            others.without(touched).is_empty().then_some(Obstacle::LastProvider)
        }
    }

    /// The changes that lead from the plan in force to `plan`.
    pub fn changes_to(&self, plan: &Plan, decision: &Decision) -> Vec<Change> {
        let links: LinkSet = self.in_force.keys().chain(plan.keys()).copied().collect();
        let change = |link: LinkId| {
            let measure = plan.get(&link).copied();
            let step = measure.map(|measure| measure.step);
            let reason = self.reason(link, measure, decision);
            (step != self.step(link)).then_some(Change { prefix: self.prefix, link, step, reason })
        };
        links.iter().filter_map(change).collect()
    }

    fn reason(&self, link: LinkId, next: Option<Measure>, decision: &Decision) -> Reason {
        let before = self.in_force.get(&link).map(|measure| measure.cause);
        match (before, next.map(|measure| measure.cause), decision.unsafe_parts.get(&link)) {
            (_, None, Some(obstacle)) => Reason::Lifted(*obstacle),
            (Some(Cause::Outage), None | Some(Cause::Load), _) => Reason::Recovered,
            (Some(Cause::Drain), None | Some(Cause::Load), _) => Reason::Undrained,
            (_, Some(cause), _) => self.reason_for(link, cause),
            (_, None, None) => self.load_reasons.get(&link).copied().unwrap_or(Reason::NotNeeded),
        }
    }

    fn reason_for(&self, link: LinkId, cause: Cause) -> Reason {
        match cause {
            Cause::Outage => Reason::Failed,
            Cause::Drain => Reason::Drained,
            Cause::Load => self.load_reasons.get(&link).copied().unwrap_or(Reason::Resumed),
        }
    }

    /// What stays of the plan in force while the caps allow no change by choice.
    pub fn safe_part(&self, decision: &Decision) -> Plan {
        let mut plan = self.in_force.clone();
        let is_wanted = |link: &LinkId, measure: &Measure| decision.wanted.get(link) == Some(measure);
        plan.retain(|link, measure| !decision.unsafe_parts.contains_key(link) || is_wanted(link, measure));
        plan
    }

    /// Puts `plan` in force, and gives what has newly been held back.
    pub fn adopt(&mut self, plan: Plan, decision: &Decision) -> Vec<(Change, Obstacle)> {
        self.in_force = plan;
        let mut held = BTreeMap::new();
        for (link, (measure, obstacle)) in &decision.refused {
            let reason = self.reason_for(*link, measure.cause);
            if self.step(*link) != Some(measure.step) {
                let change = Change { prefix: self.prefix, link: *link, step: Some(measure.step), reason };
                held.insert(*link, (change, *obstacle));
            }
        }
        for change in self.changes_to(&decision.wanted, decision) {
            held.insert(change.link, (change, Obstacle::ChangeCap));
        }
        self.load_reasons.retain(|link, _| held.contains_key(link));
        let news = held.iter().filter(|(link, entry)| self.held.get(link) != Some(entry)).map(|(_, entry)| *entry);
        let news = news.collect();
        self.held = held;
        news
    }
}
