//! `routepilot capacity`. The JSON is a public interface: add fields, never change them.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::base::table::Table;
use crate::base::units::BitRate;

pub const VERSION: u32 = 1;

/// What a measurement would send.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub target: IpAddr,
    pub links: Vec<String>,
    /// For each link, with the IP headers.
    pub max_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Capacity {
    pub version: u32,
    pub prefix: IpNet,
    pub target: IpAddr,
    /// The wall clock at its start.
    pub time_ms: i64,
    /// `stamp` or `echo`.
    pub method: String,
    /// As the plan has it.
    pub max_bytes: u64,
    pub links: Vec<LinkCapacity>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LinkCapacity {
    pub link: String,
    /// On an exchange.
    pub member: Option<IpAddr>,
    /// Of IP packets.
    pub capacity_bps: Option<u64>,
    /// Why there is no figure.
    pub unknown: Option<String>,
    pub bytes_sent: u64,
}

fn kilobytes(bytes: u64) -> String {
    format!("{} kB", bytes.div_ceil(1_000))
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = kilobytes(self.max_bytes);
        let links = self.links.join(", then by ");
        writeln!(f, "Sending at most {bytes} to {} by {links}. As much may come back.", self.target)
    }
}

impl LinkCapacity {
    pub fn figure(&self) -> String {
        self.capacity_bps.map_or("unknown".to_owned(), |bits| BitRate(bits as f64).to_string())
    }
}

impl fmt::Display for Capacity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Capacity toward {} for {}, by {} trains\n", self.target, self.prefix, self.method)?;
        let mut table = Table::new(&["LINK", "CAPACITY", "SENT"]);
        for link in &self.links {
            let name = link.member.map_or_else(|| link.link.clone(), |member| format!("{} via {member}", link.link));
            table.row(&[&name, &link.figure(), &kilobytes(link.bytes_sent)]);
        }
        writeln!(f, "{table}")?;
        for link in &self.links {
            if let Some(reason) = &link.unknown {
                writeln!(f, "{}: {reason}", link.link)?;
            }
        }
        writeln!(
            f,
            "This is the capacity of each path's bottleneck, not its spare room: other traffic uses part of it."
        )
    }
}
