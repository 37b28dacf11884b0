//! Traces of samples, as CSV: the daemon writes them and `replay` reads them.
//!
//! Version 1 holds probes alone. Version 2 adds columns, and rows of what the site's traffic showed.

mod reader;
#[cfg(test)]
mod tests;
mod writer;

use ipnet::IpNet;
pub use reader::Reader;
pub use writer::Writer;

use crate::base::units::{Millis, Time};
use crate::engine::control::TrafficFigures;
use crate::engine::passive::Outcome;

const HEADINGS: [&str; 4] = ["time", "prefix", "link", "rtt_ms"];
/// Those that version 2 adds. They are empty for a probe.
const TRAFFIC_HEADINGS: [&str; 4] = ["kind", "hosts", "resent", "unanswered"];
/// Starts the first line of a recording, and is followed by its version. A trace without that
/// line is of version 1.
const VERSION_LINE: &str = "# routepilot trace, version ";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    Probes = 1,
    WithTraffic = 2,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub time: Time,
    pub prefix: IpNet,
    pub link: String,
    pub entry: Entry,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Entry {
    Probe(Millis),
    Traffic(Kind, TrafficFigures),
}

/// Which traffic the figures are of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// All of the path's.
    Ordinary,
    /// The new connections by the link in use, during the trial whose row comes next.
    BesideTrial,
    Trial(Outcome),
}

impl Kind {
    fn all() -> impl Iterator<Item = Self> {
        [Self::Ordinary, Self::BesideTrial].into_iter().chain(Outcome::ALL.map(Self::Trial))
    }

    fn word(self) -> String {
        match self {
            Self::Ordinary => "traffic".to_owned(),
            Self::BesideTrial => "beside-trial".to_owned(),
            Self::Trial(outcome) => format!("trial-{outcome}"),
        }
    }
}
