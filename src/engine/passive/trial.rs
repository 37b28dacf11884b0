//! One trial: the connections that began while it ran, by the usual link and by the one on trial.
//!
//! The kernel picks the link at random, so both links get the same mix of hosts and services. A
//! connection counts once however much it sends, and only its first seconds count.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::hosts::HostKey;
use super::inquiry::{Conclusion, Question};
use super::observation::{FlowId, Observation};
use super::verdict::{self, Connection, Evidence, Finding, Outcome, Terms};
use crate::base::units::{LinkId, Millis, Time};
use crate::config::Policy;

/// With this many, no more are taken in. At the smaller share, some 200 of them are on trial.
const MAX_CONNECTIONS: usize = 2_048;
/// Three hosts can give a verdict, and no host gives more than a thirtieth of a full trial.
const MAX_CONNECTIONS_PER_HOST: u32 = 64;
/// How much of a connection's life counts. A long one would otherwise meet more trouble than a short one.
const YOUTH: Duration = Duration::from_secs(10);
/// A flow that shows no SYN of the site's, and is reported this soon, was open before the trial.
const OLD_FLOWS_SHOW_WITHIN: Duration = Duration::from_secs(1);
/// With more of those, only connections that the site opens are taken for new.
const MAX_OLD_FLOWS: usize = 8_192;
/// A connection has failed once it has stalled this often in a row. Once is a lost segment.
const FATAL_STALLS: u32 = 2;
/// A destination with one new connection a second has its verdict by then.
const LONGEST_TRIAL: Duration = Duration::from_secs(600);
/// Chance gives the link on trial none of so many connections less than once in 30,000 trials.
const MOST_PASSED_OVER: usize = 100;

#[derive(Debug)]
struct Flow {
    began: Time,
    link: LinkId,
    is_answered: bool,
    is_opened_by_site: bool,
    connection: Connection,
}

#[derive(Clone, Copy, Debug, Default)]
struct Host {
    connections: u32,
    has_answered: bool,
}

#[derive(Debug)]
pub struct Trial {
    pub question: Question,
    /// The link that carries the destination.
    pub home: LinkId,
    /// The link on trial.
    pub link: LinkId,
    pub began: Time,
    /// When it is next judged.
    pub judge_at: Time,
    flows: BTreeMap<FlowId, Flow>,
    old_flows: BTreeSet<FlowId>,
    hosts: BTreeMap<HostKey, Host>,
    /// When the last connection was taken in.
    grew_at: Time,
}

impl Trial {
    pub fn new(now: Time, question: Question, home: LinkId, link: LinkId) -> Self {
        let (flows, old_flows, hosts) = Default::default();
        Self { question, home, link, began: now, judge_at: now, flows, old_flows, hosts, grew_at: now }
    }

    pub fn add(&mut self, now: Time, observation: &Observation) {
        let seen = observation.seen;
        let has_answered = seen.answered || seen.progressed;
        if !self.flows.contains_key(&observation.flow) && self.is_new(now, observation) {
            self.take_in(now, observation);
        }
        if let Some(host) = self.hosts.get_mut(&HostKey::of(observation.host)) {
            host.has_answered |= has_answered;
        }
        let Some(flow) = self.flows.get_mut(&observation.flow).filter(|flow| now - flow.began <= YOUTH) else { return };
        let connection = &mut flow.connection;
        if observation.link != flow.link {
            // The kernel sends a SYN that got no answer again by the usual link.
            connection.has_failed |= !flow.is_answered;
            return;
        }
        flow.is_answered |= has_answered;
        connection.has_failed |=
            seen.repeated_attempts > 0 || seen.stall.is_some_and(|stall| stall.repeats >= FATAL_STALLS);
        connection.sent = connection.sent.saturating_add(seen.sent);
        connection.resent = connection.resent.saturating_add(seen.resent.min(seen.sent));
        connection.rtt = connection.rtt.into_iter().chain(seen.rtt.map(|samples| samples.min)).min();
    }

    /// Notes the flow as old if it is.
    fn is_new(&mut self, now: Time, observation: &Observation) -> bool {
        if observation.seen.attempted {
            return observation.at >= self.began;
        }
        if self.old_flows.len() == MAX_OLD_FLOWS || self.old_flows.contains(&observation.flow) {
            return false;
        }
        // An old connection that wakes to find its far end gone is on the usual link, and says nothing of it.
        let wakes_to_stall = observation.link == self.home && observation.seen.stall.is_some();
        if now - self.began < OLD_FLOWS_SHOW_WITHIN || wakes_to_stall || observation.seen.sent == 0 {
            self.old_flows.insert(observation.flow);
            return false;
        }
        true
    }

    fn take_in(&mut self, now: Time, observation: &Observation) {
        let link = observation.link;
        if self.flows.len() == MAX_CONNECTIONS || ![self.home, self.link].contains(&link) {
            return;
        }
        let key = HostKey::of(observation.host);
        let host = self.hosts.entry(key).or_default();
        if host.connections == MAX_CONNECTIONS_PER_HOST {
            return;
        }
        host.connections += 1;
        let connection = Connection { host: key, has_failed: false, sent: 0, resent: 0, rtt: None };
        let is_opened_by_site = observation.seen.attempted;
        self.flows
            .insert(observation.flow, Flow { began: now, link, is_answered: false, is_opened_by_site, connection });
        self.grew_at = now;
    }

    /// Those by `link` whose fate is known. A host that has answered by neither link may not exist.
    fn connections(&self, link: LinkId) -> Vec<Connection> {
        let exists = |flow: &&Flow| self.hosts.get(&flow.connection.host).is_some_and(|host| host.has_answered);
        let settled =
            self.flows.values().filter(|flow| flow.link == link && (flow.is_answered || flow.connection.has_failed));
        settled.filter(exists).map(|flow| flow.connection).collect()
    }

    /// Whether the link on trial got at least half its share of the site's attempts. If not, most of
    /// them cannot be put on trial, as those of a scan from the link's own address, and the links
    /// did not get the same kind.
    fn is_fair(&self) -> bool {
        let attempts = self.flows.values().filter(|flow| flow.is_opened_by_site);
        let on_trial = attempts.clone().filter(|flow| flow.link == self.link).count();
        2 * on_trial * self.question.one_in() as usize >= attempts.count()
    }

    fn is_exhausted(&self, now: Time) -> bool {
        let is_full = self.flows.len() == MAX_CONNECTIONS && now - self.grew_at > YOUTH;
        let is_passed_over =
            self.flows.len() >= MOST_PASSED_OVER && self.flows.values().all(|flow| flow.link == self.home);
        is_full || is_passed_over || now - self.began > LONGEST_TRIAL
    }

    pub fn conclusion(&self, at: Time, finding: Finding) -> Conclusion {
        Conclusion { at, question: self.question, home: self.home, link: self.link, finding }
    }

    /// The figures so far, as for a trial that ends without a verdict.
    pub fn interim(&self) -> Finding {
        Evidence::new(self.connections(self.home), self.connections(self.link)).finding(Outcome::Inconclusive)
    }

    /// `None` while it should go on. `favour` is the delay that the link on trial is forgiven, and
    /// `known_harm` what the usual link's loss costs, as all of its traffic shows.
    pub fn judge(&self, now: Time, policy: &Policy, favour: Millis, known_harm: Millis) -> Option<Finding> {
        let evidence = Evidence::new(self.connections(self.home), self.connections(self.link));
        let must_be_thorough = self.question == Question::Recovered;
        let terms = Terms { policy, favour, known_harm, must_be_thorough, is_fair: self.is_fair() };
        verdict::judge(&evidence, &terms)
            .or_else(|| self.is_exhausted(now).then(|| evidence.finding(Outcome::Inconclusive)))
    }
}
