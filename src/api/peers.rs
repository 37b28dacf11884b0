//! What `status` says of peers and of providers' COOP servers.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::rounded;
use crate::base::units::Millis;
use crate::config::Dscp;
use crate::cooperation::channel::Endpoint;
use crate::engine::control::Clocks;
use crate::engine::peers;

const ESTABLISHED: &str = "established";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Session {
    pub state: String,
    pub problem: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    /// Null for a reflector alone.
    pub session: Option<Session>,
    pub clocks: String,
    /// How far its clock is ahead, where that shows.
    pub clock_offset_ms: Option<f64>,
    pub note: String,
    /// What it asks of our traffic to it.
    levels: Vec<Level>,
    /// The DSCPs of its own traffic to us that damping keeps on a worse path.
    damped: Vec<u8>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Level {
    dscp: u8,
    max_one_way_delay_ms: Option<f64>,
    max_loss: f64,
    max_jitter_ms: Option<f64>,
}

impl Session {
    pub fn of(sessions: &Endpoint, name: &str) -> Self {
        let state = if sessions.is_up(name) { ESTABLISHED } else { "down" };
        Self { state: state.to_owned(), problem: sessions.problem(name) }
    }

    pub fn is_established(&self) -> bool {
        self.state == ESTABLISHED
    }
}

impl fmt::Display for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.state)?;
        self.problem.as_ref().map_or(Ok(()), |problem| write!(f, " ({problem})"))
    }
}

impl Peer {
    pub fn new(
        name: &str,
        session: Option<Session>,
        clocks: Option<Clocks>,
        levels: &[peers::Level],
        damped: &[Dscp],
    ) -> Self {
        let millis = |bound: Option<std::time::Duration>| bound.map(|bound| Millis::from(bound).0);
        let level = |level: &peers::Level| Level {
            dscp: level.dscp.0,
            max_one_way_delay_ms: millis(level.max_one_way_delay),
            max_loss: level.max_loss.0,
            max_jitter_ms: millis(level.max_jitter),
        };
        let warnings = damped.iter().map(|Dscp(dscp)| format!("; its DSCP {dscp} traffic to us is damped"));
        Self {
            name: name.to_owned(),
            session,
            clocks: clock_word(clocks).to_owned(),
            clock_offset_ms: if let Some(Clocks::Apart(offset)) = clocks { Some(rounded(offset.0)) } else { None },
            note: clock_sentence(clocks) + &String::from_iter(warnings),
            levels: levels.iter().map(level).collect(),
            damped: damped.iter().map(|dscp| dscp.0).collect(),
        }
    }
}

/// The stable word for JSON and logs.
pub fn clock_word(clocks: Option<Clocks>) -> &'static str {
    match clocks {
        Some(Clocks::Synchronised) => "synchronised",
        Some(Clocks::Unconfirmed) => "unconfirmed",
        Some(Clocks::Apart(_)) => "apart",
        Some(Clocks::Implausible) => "implausible",
        None => "unknown",
    }
}

pub fn clock_sentence(clocks: Option<Clocks>) -> String {
    const HALF: &str = "links are compared by one-way delay, but its bound is held against half the RTT";
    match clocks {
        Some(Clocks::Synchronised) => "the clocks are synchronised; steering by one-way delay".to_owned(),
        Some(Clocks::Unconfirmed) => format!("the clocks are not both known to be synchronised; {HALF}"),
        Some(Clocks::Apart(Millis(offset))) => {
            let side = if offset > 0.0 { "ahead" } else { "behind" };
            format!("the clocks are not synchronised, as its own is about {} {side}; {HALF}", Millis(offset.abs()))
        }
        Some(Clocks::Implausible) => "its timestamps contradict each other; steering by RTT".to_owned(),
        None => "no STAMP reflector answers; steering by RTT".to_owned(),
    }
}
