//! A provider's outage, and what is done about it.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::base::units::{Family, LinkId};
use crate::config::Mode;
use crate::engine::View;
use crate::engine::steering::Coverage;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outage {
    pub family: String,
    /// `outbound`, `inbound` or `both`.
    pub direction: String,
    /// The provider works again, but not yet for long enough.
    pub recovering: bool,
    /// The link that takes all of its outbound traffic.
    pub moved_to: Option<String>,
    /// The outbound traffic that still leaves by the failed provider, in words.
    pub exposed: Option<String>,
}

impl Outage {
    /// `marking` is why the kernel has refused the marks of detours, if that is known.
    pub fn of(view: View<'_>, link: LinkId, family: Family, marking: Option<&str>) -> Option<Self> {
        let outage = view.outage(link, family)?;
        let as_marked = |coverage: Coverage| Coverage { by_marks: coverage.by_marks && marking.is_none(), ..coverage };
        let coverage = view.detour(link, family).map(as_marked);
        let moved_to = coverage.filter(|coverage| coverage.by_marks || coverage.by_default_route).and_then(|c| c.to);
        Some(Self {
            family: family.to_string().to_lowercase(),
            direction: outage.direction.to_string(),
            recovering: outage.sound_since.is_some(),
            moved_to: moved_to.map(|link| view.config().link_name(link).to_owned()),
            exposed: coverage.and_then(|coverage| exposed(coverage, view.config().mode)).map(str::to_owned),
        })
    }

    /// What has failed, without what is done about it.
    pub fn summary(&self) -> String {
        let how = if self.direction == "both" { "in both directions" } else { &self.direction };
        format!("the provider fails {how} in {}", self.family.replace("ip", "IP"))
    }
}

fn exposed(coverage: Coverage, mode: Mode) -> Option<&'static str> {
    match coverage {
        _ if mode == Mode::Observe => Some("all its traffic, as nothing is moved in observe mode"),
        Coverage { to: None, .. } => Some("all but the destinations, as no other transit link is known to work"),
        Coverage { by_marks: true, .. } => None,
        Coverage { by_default_route: true, .. } => {
            Some("the prefixes that are no destination and have a route of their own by it")
        }
        Coverage { .. } => Some("every prefix that is no destination and is routed by it"),
    }
}

impl fmt::Display for Outage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.summary())?;
        if self.recovering {
            write!(f, ", though it answers again")?;
        }
        if let Some(link) = &self.moved_to {
            write!(f, "; its traffic leaves by {link}")?;
        }
        self.exposed.as_ref().map_or(Ok(()), |exposed| write!(f, "; still exposed: {exposed}"))
    }
}
