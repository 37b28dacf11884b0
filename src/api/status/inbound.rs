//! The part of the status that tells of inbound steering.

use std::fmt;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::base::table::Table;
use crate::base::units::{LinkId, Time};
use crate::engine::View;
use crate::engine::inbound::{Cause, Obstacle, OwnPrefix, Step};

#[derive(Debug, Serialize, Deserialize)]
pub struct Inbound {
    /// The mode that each use has in effect.
    pub outage: String,
    pub load: String,
    pub prefixes: Vec<Prefix>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Prefix {
    pub prefix: IpNet,
    /// In the last 24 hours.
    pub changes: usize,
    /// Why no signal can be sent, as a word and as a sentence.
    pub obstacle: Option<String>,
    pub problem: Option<String>,
    pub links: Vec<Announcement>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Announcement {
    pub link: String,
    pub step: String,
    pub cause: Option<String>,
    /// A step that is called for but not taken, and why it is called for.
    pub wanted: Option<String>,
    pub reason: Option<String>,
    /// What holds that step back, or would hold back any.
    pub obstacle: Option<String>,
    pub problem: Option<String>,
}

/// Of a link that is drained in both directions, or is going to be.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Drain {
    /// Zero once it has begun.
    pub starts_in_s: u64,
    pub empty: bool,
    pub remains: Option<String>,
}

impl Inbound {
    pub fn of(view: View<'_>, now: Time) -> Option<Self> {
        let config = view.config();
        config.inbound.as_ref()?;
        let prefix = |own: &OwnPrefix| Prefix {
            prefix: own.prefix,
            changes: view.inbound().changes_today(own.prefix, now),
            obstacle: own.conditions.obstacle.map(|obstacle| obstacle.code().to_owned()),
            problem: own.conditions.obstacle.map(|obstacle| obstacle.to_string()),
            links: own.conditions.announced.iter().map(|link| Announcement::of(view, own, link)).collect(),
        };
        Some(Self {
            outage: Cause::Outage.mode(config).to_string(),
            load: Cause::Load.mode(config).to_string(),
            prefixes: view.inbound().prefixes().iter().map(prefix).collect(),
        })
    }
}

impl Announcement {
    fn of(view: View<'_>, own: &OwnPrefix, link: LinkId) -> Self {
        let config = view.config();
        let held = view.inbound().held_for(own, link);
        let has_communities =
            |inbound: &crate::config::Inbound| !inbound.communities(&config.links[link.index()]).is_empty();
        let needs_communities = config.inbound.as_ref().is_some_and(has_communities);
        let able = if needs_communities { own.conditions.with_communities } else { own.conditions.steerable };
        let is_unknown = own.conditions.obstacle.is_none() && !able.contains(link);
        let obstacle = held.map(|(_, obstacle)| obstacle).or(is_unknown.then_some(Obstacle::UnknownLink));
        Self {
            link: config.link_name(link).to_owned(),
            step: Step::code(own.step(link)),
            cause: own.in_force.get(&link).map(|measure| measure.cause.to_string()),
            wanted: held.map(|(change, _)| Step::code(change.step)),
            reason: held.map(|(change, _)| change.reason.explain(config)),
            obstacle: obstacle.map(|obstacle| obstacle.code().to_owned()),
            problem: obstacle.map(|obstacle| obstacle.to_string()),
        }
    }

    fn note(&self) -> Option<String> {
        match (&self.wanted, &self.reason, &self.problem) {
            (Some(wanted), Some(reason), Some(problem)) => Some(format!("wants {wanted}, as {reason}; but {problem}")),
            (.., Some(problem)) => Some(format!("cannot steer: {problem}")),
            _ => self.cause.as_ref().map(|cause| format!("for {cause}")),
        }
    }
}

impl fmt::Display for Inbound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Inbound steering: {} for outages, {} for load", self.outage, self.load)?;
        let mut table = Table::new(&["OWN PREFIX", "CHANGES", "LINK", "ANNOUNCEMENT"]);
        for own in &self.prefixes {
            let problem = own.problem.as_ref().map(|problem| format!("cannot steer: {problem}"));
            let mut heading = Some((own.prefix.to_string(), own.changes.to_string(), problem));
            for announcement in &own.links {
                let (prefix, changes, problem) = heading.take().unwrap_or_default();
                let note = announcement.note().or(problem).unwrap_or_default();
                table.row(&[&prefix, &changes, &announcement.link, &announcement.step, &note]);
            }
        }
        write!(f, "{table}")
    }
}

impl fmt::Display for Drain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let wait = humantime::format_duration(std::time::Duration::from_secs(self.starts_in_s));
        match &self.remains {
            _ if self.starts_in_s > 0 => write!(f, "to be drained in both directions in {wait}"),
            Some(remains) => write!(f, "drained in both directions, but {remains}"),
            None => f.write_str("drained in both directions, and empty"),
        }
    }
}
