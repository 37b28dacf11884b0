//! What the operator hears of inbound steering.

use ipnet::IpNet;

use super::loads::LinkTraffic;
use super::plan::{Obstacle, Reason, Step};
use crate::base::units::{BitRate, LinkId, Share};
use crate::config::Config;

/// A change of what one provider is told of one prefix.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Change {
    pub prefix: IpNet,
    pub link: LinkId,
    /// `None` is the plain announcement.
    pub step: Option<Step>,
    pub reason: Reason,
}

/// A link's inbound load, and its share of all that comes in.
pub type Intake = (BitRate, Share);

#[derive(Clone, Debug, PartialEq)]
pub enum InboundNotice {
    Changed(Change),
    /// A change that is called for, but not made.
    Held(Change, Obstacle),
    /// What a change has done, once the Internet has settled or the next change has come.
    Measured {
        change: Change,
        before: Intake,
        after: Intake,
    },
    /// The traffic of a drained link has gone.
    Emptied(LinkId),
    /// It has not, in the time that it should take.
    Remains {
        link: LinkId,
        traffic: Option<LinkTraffic>,
        announced: Vec<IpNet>,
    },
}

impl Change {
    /// As an order: "withhold 203.0.113.0/24 from a".
    pub fn describe(&self, config: &Config) -> String {
        let prefix = self.prefix;
        let link = config.link_name(self.link);
        match self.step {
            None => format!("announce {prefix} to {link} as usual"),
            Some(Step::Prepend(1)) => format!("announce {prefix} to {link} with 1 prepend"),
            Some(Step::Prepend(count)) => format!("announce {prefix} to {link} with {count} prepends"),
            Some(Step::Communities { .. }) => format!("announce {prefix} to {link} with that provider's communities"),
            Some(Step::GracefulShutdown) => format!("announce {prefix} to {link} with GRACEFUL_SHUTDOWN"),
            Some(Step::Withhold) => format!("withhold {prefix} from {link}"),
        }
    }
}

impl InboundNotice {
    pub fn link(&self) -> LinkId {
        match self {
            Self::Changed(change) | Self::Held(change, _) | Self::Measured { change, .. } => change.link,
            Self::Emptied(link) | Self::Remains { link, .. } => *link,
        }
    }

    /// One sentence, alike for the log and for events.
    pub fn describe(&self, config: &Config) -> String {
        match self {
            Self::Changed(change) => {
                format!("told the router to {}: {}", change.describe(config), change.reason.explain(config))
            }
            Self::Held(change, obstacle) => {
                format!("would {}, as {}; but {obstacle}", change.describe(config), change.reason.explain(config))
            }
            Self::Measured { change, before, after } => format!(
                "since the order to {}, that link's inbound load has gone from {} to {}, and its share from {} to {}",
                change.describe(config),
                before.0,
                after.0,
                before.1,
                after.1
            ),
            Self::Emptied(link) => format!("the traffic has left drained link {}", config.link_name(*link)),
            Self::Remains { link, traffic, announced } => {
                format!("drained link {} is not empty: {}", config.link_name(*link), remainder(*traffic, announced))
            }
        }
    }
}

/// What keeps a drained link from being empty.
pub fn remainder(traffic: Option<LinkTraffic>, announced: &[IpNet]) -> String {
    let rates = match traffic {
        None => "its load has not been measured".to_owned(),
        Some(LinkTraffic { inbound: None, outbound, .. }) => {
            format!("{outbound} go out, and what comes in is not measured")
        }
        Some(LinkTraffic { inbound: Some(inbound), outbound, .. }) => {
            format!("{inbound} come in and {outbound} go out")
        }
    };
    match announced {
        [] => rates,
        [only] => format!("{rates}; {only} is still announced to it"),
        [first, rest @ ..] => format!("{rates}; {first} and {} more are still announced to it", rest.len()),
    }
}
