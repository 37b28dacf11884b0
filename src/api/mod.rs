//! What the daemon tells its operator, and the control socket that carries it.

pub mod admit;
pub mod capacity;
pub mod explain;
pub mod peers;
pub mod routes;
pub mod socket;
pub mod status;
pub mod traceroute;

use std::fmt;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::base::units::{BitRate, LinkId};
use crate::engine::diagnosis::capacity::LONGEST_RUN;
use crate::engine::diagnosis::trace;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub enum Request {
    Status,
    /// Without the destinations.
    Brief,
    Routes {
        prefix: IpNet,
    },
    Explain {
        prefix: IpNet,
    },
    Admit {
        prefix: IpNet,
        rate: BitRate,
    },
    Traceroute {
        prefix: IpNet,
    },
    /// What [`Self::Capacity`] would send.
    PlanCapacity {
        prefix: IpNet,
        link: Option<String>,
    },
    /// It is refused if it might send more than `max_bytes` by a link.
    Capacity {
        prefix: IpNet,
        link: Option<String>,
        max_bytes: u64,
    },
    Reload,
    /// Without a level, it only asks.
    LogLevel {
        level: Option<LogLevel>,
        prefix: Option<IpNet>,
    },
    Pin {
        prefix: IpNet,
        link: String,
        span: Option<Duration>,
    },
    Unpin {
        prefix: IpNet,
    },
    Drain {
        link: String,
        span: Option<Duration>,
    },
    /// In both directions. It is a request of its own, so that an older daemon refuses it.
    DrainAll {
        link: String,
        delay: Duration,
        span: Option<Duration>,
    },
    Approve {
        link: String,
        prefix: Option<IpNet>,
    },
    Undrain {
        link: String,
    },
}

impl Request {
    /// How long the daemon may be measuring before it answers.
    fn longest_work(&self) -> Duration {
        match self {
            Self::Traceroute { .. } => trace::LONGEST + trace::TIMEOUT,
            // The margin is for the pauses between links.
            Self::Capacity { .. } => 2 * LONGEST_RUN * LinkId::LIMIT as u32,
            _ => Duration::ZERO,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

/// The answer to an order.
#[derive(Debug, Serialize, Deserialize)]
pub struct Done {
    pub message: String,
}

impl fmt::Display for Done {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.message)
    }
}

/// Three decimals: microseconds of a delay, or tenths of a percent of a share.
pub fn rounded(value: f64) -> f64 {
    (value * 1e3).round() / 1e3
}
