//! How the two sources of knowledge about the site's traffic fare: the flow collector and the capture.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::base::units::Share;
use crate::net::{capture, flows};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Flows {
    #[serde(flatten)]
    pub collector: flows::Counters,
    #[serde(flatten)]
    pub volumes: Volumes,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Volumes {
    /// Records of traffic toward the site itself, or toward no route.
    pub not_outbound: u64,
    /// That have a volume now.
    pub prefixes: usize,
    pub discovered: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Capture {
    #[serde(flatten)]
    pub counters: capture::Counters,
    pub unwatched: Vec<Unwatched>,
    /// Unless exporters supply them.
    #[serde(flatten)]
    pub volumes: Option<Volumes>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Unwatched {
    pub link: String,
    pub problem: String,
}

impl fmt::Display for Volumes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} prefixes seen, {} followed", self.prefixes, self.discovered)
    }
}

impl fmt::Display for Flows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flows::Counters { records, unlisted, malformed, .. } = self.collector;
        writeln!(f, "Flows: {records} records, {} datagrams refused; {}", unlisted + malformed, self.volumes)
    }
}

impl fmt::Display for Capture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let capture::Counters { packets, dropped, share, flows, .. } = self.counters;
        write!(f, "Capture: {} of flows, {flows} connections; {packets} packets, {dropped} dropped", Share(share))?;
        if let Some(volumes) = self.volumes {
            write!(f, "; {volumes}")?;
        }
        writeln!(f)?;
        for Unwatched { link, problem } in &self.unwatched {
            writeln!(f, "The traffic of link {link} is not watched: {problem}")?;
        }
        Ok(())
    }
}
