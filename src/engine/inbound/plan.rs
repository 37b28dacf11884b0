//! What can be done to a prefix's announcement, why it is done, and what stands in the way.

use std::collections::BTreeMap;
use std::fmt;

use crate::base::input::values::keywords;
use crate::base::units::{BitRate, LinkId};
use crate::config::{Config, InboundMode, Mode};

/// What one provider gets in place of the plain announcement, mildest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    Prepend(u8),
    /// The provider's action communities, on top of so many prepends.
    Communities {
        prepends: u8,
    },
    /// RFC 8326. All prepends go with it, for providers that ignore the community.
    GracefulShutdown,
    Withhold,
}

keywords! {
    /// What a step is for.
    pub enum Cause {
        Outage = "outage",
        Drain = "drain",
        Load = "load",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Measure {
    pub step: Step,
    pub cause: Cause,
}

/// For one prefix. A link that is not in it gets the plain announcement.
pub type Plan = BTreeMap<LinkId, Measure>;

/// Why an announcement changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    Failed,
    Recovered,
    Drained,
    Undrained,
    /// `link` may be another than the one whose announcement changes.
    Overloaded {
        link: LinkId,
        load: BitRate,
        limit: BitRate,
    },
    DidNotHelp,
    NotNeeded,
    /// A step for load that had been lifted is back.
    Resumed,
    Lifted(Obstacle),
}

/// Why a step is not taken, or must end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    NoSession,
    NotOriginated,
    NoFilter,
    /// The router's own route has NO_EXPORT, which the filter would take off the signal.
    NotExported,
    UnknownLink,
    CutOff,
    LastProvider,
    OtherLinkOut,
    TurnedOff,
    Observing,
    AwaitsApproval,
    ChangeCap,
}

impl Step {
    /// One word for JSON and log fields. `None` is the plain announcement.
    pub fn code(step: Option<Self>) -> String {
        match step {
            None => "plain".to_owned(),
            Some(Self::Prepend(count)) => format!("prepend-{count}"),
            Some(Self::Communities { .. }) => "communities".to_owned(),
            Some(Self::GracefulShutdown) => "graceful-shutdown".to_owned(),
            Some(Self::Withhold) => "withhold".to_owned(),
        }
    }
}

impl Cause {
    /// The least of the daemon's mode, that of `[inbound]`, and this cause's own.
    pub fn mode(self, config: &Config) -> InboundMode {
        let Some(inbound) = &config.inbound else { return InboundMode::Off };
        let daemons = if config.mode == Mode::Enforce { InboundMode::Enforce } else { InboundMode::Observe };
        let own = match self {
            Self::Outage => inbound.outage,
            Self::Drain => InboundMode::Enforce,
            Self::Load => inbound.load,
        };
        own.min(inbound.mode).min(daemons)
    }
}

impl Reason {
    pub fn code(self) -> &'static str {
        match self {
            Self::Failed => "failed",
            Self::Recovered => "recovered",
            Self::Drained => "drained",
            Self::Undrained => "undrained",
            Self::Overloaded { .. } => "overloaded",
            Self::DidNotHelp => "did-not-help",
            Self::NotNeeded => "not-needed",
            Self::Resumed => "resumed",
            Self::Lifted(obstacle) => obstacle.code(),
        }
    }

    pub fn explain(self, config: &Config) -> String {
        match self {
            Self::Failed => "the provider has failed".to_owned(),
            Self::Recovered => "the provider has stayed healthy".to_owned(),
            Self::Drained => "the operator drained the link".to_owned(),
            Self::Undrained => "the drain has ended".to_owned(),
            Self::Overloaded { link, load, limit } => {
                format!("{load} come in by {}, over its limit of {limit}", config.link_name(link))
            }
            Self::DidNotHelp => "the last step did not help".to_owned(),
            Self::NotNeeded => "the link has room for that traffic again".to_owned(),
            Self::Resumed => "the link needed that for its load".to_owned(),
            Self::Lifted(obstacle) => obstacle.to_string(),
        }
    }
}

impl Obstacle {
    pub fn code(self) -> &'static str {
        match self {
            Self::NoSession => "no-session",
            Self::NotOriginated => "not-originated",
            Self::NoFilter => "no-filter",
            Self::NotExported => "no-export",
            Self::UnknownLink => "unknown-link",
            Self::CutOff => "cut-off",
            Self::LastProvider => "last-provider",
            Self::OtherLinkOut => "other-link-out",
            Self::TurnedOff => "turned-off",
            Self::Observing => "observe-mode",
            Self::AwaitsApproval => "awaits-approval",
            Self::ChangeCap => "change-cap",
        }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoSession => "no router shows all its paths",
            Self::NotOriginated => "no router originates the prefix",
            Self::NoFilter => "the router lacks the filter that `routepilot router-config` prints for this prefix",
            Self::NotExported => "the router's own route has NO_EXPORT",
            Self::UnknownLink => {
                "the link's router does not originate the prefix, or its filter is older than the link's settings"
            }
            Self::CutOff => {
                "nothing reached the prefix after the last signal; the export filters must select it by prefix alone"
            }
            Self::LastProvider => "no other provider is known to work and to carry the prefix",
            Self::OtherLinkOut => "a link has failed or is drained",
            Self::TurnedOff => "the configuration no longer asks for it",
            Self::Observing => "inbound steering only observes",
            Self::AwaitsApproval => "it waits for `routepilot approve`",
            Self::ChangeCap => "the prefix has had its changes for the hour or the day",
        })
    }
}
