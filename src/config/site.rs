//! `[[destination]]`.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::{Class, Link, Peer, Policies, Policy, Tracking, class};
use crate::base::input::document::{Parsed, Value};
use crate::base::units::Family;

/// Bounds the memory that the measurements take.
const MAX_DESTINATIONS: usize = 100_000;
/// Destinations with a peer, and their classes: each takes a STAMP session identifier for every link.
const MAX_STAMPED: usize = 1_024;
/// Of one destination. A few that answer are enough to judge its paths.
const MAX_TARGETS: usize = 16;

#[derive(Clone, Debug, PartialEq)]
pub struct Destination {
    pub prefix: IpNet,
    pub targets: Vec<IpAddr>,
    pub policy: Arc<Policy>,
    /// Highest first.
    pub classes: Vec<Arc<Class>>,
    /// The site whose reflector answers at the targets.
    pub peer: Option<Arc<Peer>>,
}

impl Destination {
    pub fn is_toward(&self, peer: &str) -> bool {
        self.peer.as_ref().is_some_and(|own| own.name == peer)
    }
}

/// What a destination may refer to.
pub(super) struct Known<'a> {
    pub links: &'a [Link],
    pub policies: &'a Policies,
    pub classes: &'a [Arc<Class>],
    pub peers: &'a [Arc<Peer>],
}

pub(super) fn read_destinations(list: Value<'_>, known: &Known<'_>) -> Parsed<Vec<Destination>> {
    let Known { links, policies, .. } = known;
    let mut seen = HashSet::new();
    let mut classed = 0;
    let mut stamped = 0;
    list.list(MAX_DESTINATIONS, |value| {
        let table = value.section(&["prefix", "targets", "policy", "classes", "peer"])?;
        let written = table.require("prefix", "prefix = \"198.18.1.0/24\"")?;
        let prefix = written.prefix()?;
        if !seen.insert(prefix) {
            return Err(written.invalid("is a duplicate", "list each prefix once, with all its targets"));
        }
        let family = Family::of_prefix(prefix);
        if !links.iter().any(|link| link.carries(family)) {
            let help = format!("no link has an {family} gateway: add one, or `families`, to each link that carries it");
            return Err(written.invalid("cannot be probed", help));
        }
        let mut distinct = HashSet::new();
        let targets = table.require("targets", "hosts inside the prefix: targets = [\"198.18.1.1\"]")?;
        let targets = targets.list(MAX_TARGETS, |value| match value.address()? {
            target if !prefix.contains(&target) => {
                Err(value.invalid(format!("is outside {prefix}"), "a target must be a host inside its prefix"))
            }
            target if !distinct.insert(target) => Err(value.invalid("is a duplicate", "list each target once")),
            target => Ok(target),
        })?;
        let policy = table.optional("policy", |v| policies.named(v))?.unwrap_or_else(|| policies.fallback());
        let classes = table.optional("classes", |v| class::named(v, known.classes))?.unwrap_or_default();
        let peer = table.optional("peer", |v| Peer::named(v, known.peers))?;
        classed += classes.len();
        stamped += if peer.is_some() { 1 + classes.len() } else { 0 };
        for (key, count, limit) in [("classes", classed, class::MAX_CLASSED), ("peer", stamped, MAX_STAMPED)] {
            if count > limit {
                let help = format!("the limit is {limit}, counting each class of each destination");
                return Err(table.at(key).problem(format!("too many destinations have `{key}`"), help));
            }
        }
        let all = classes.iter().map(|class| &class.policy).chain(Some(&policy));
        if let Some(smoothed) = all.into_iter().find(|policy| peer.is_some() && policy.tracking == Tracking::LpEma) {
            let complaint = format!("does not go with the `tracking` of policy {}", smoothed.name);
            return Err(table.at("peer").invalid(complaint, "one-way delay is judged by its plain median"));
        }
        Ok(Destination { prefix, targets, policy, classes, peer })
    })
}
