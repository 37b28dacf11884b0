//! The hops toward one target by every link, as `routepilot traceroute` prints them.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::base::table::{Table, or_dash};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Traceroute {
    pub version: u32,
    pub prefix: IpNet,
    pub target: IpAddr,
    /// The wall clock at its start.
    pub time_ms: i64,
    /// The daemon took it by itself.
    pub automatic: bool,
    pub links: Vec<LinkTrace>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LinkTrace {
    pub link: String,
    /// The target answered by this link.
    pub reached: bool,
    pub hops: Vec<Hop>,
    pub fault: Option<Fault>,
    /// Why the link could not be traced.
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hop {
    pub ttl: u8,
    pub address: Option<IpAddr>,
    pub asn: Option<u32>,
    pub sent: u32,
    pub received: u32,
    /// The median.
    pub rtt_ms: Option<f64>,
    /// It answers less often than a later hop does, so what it leaves unanswered is not lost on the path.
    pub limits_replies: bool,
}

/// Where a path loses packets.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fault {
    /// The last sound hop. 0 if not even the first is sound.
    pub behind_ttl: u8,
    pub behind: Option<IpAddr>,
    /// One sentence.
    pub message: String,
}

impl Hop {
    /// Address, AS, loss and delay.
    fn cells(&self) -> [String; 4] {
        let Some(address) = self.address else {
            return ["no answer".to_owned(), String::new(), String::new(), String::new()];
        };
        let lost = self.sent.saturating_sub(self.received);
        let percent = 100.0 * f64::from(lost) / f64::from(self.sent.max(1));
        let mark = if self.limits_replies { "*" } else { "" };
        let rtt = or_dash(self.rtt_ms.map(|rtt| format!("{rtt:.1} ms")));
        [address.to_string(), or_dash(self.asn), format!("{percent:.0}% of {}{mark}", self.sent), rtt]
    }
}

impl LinkTrace {
    /// What the trace says of this link, in one sentence.
    pub fn summary(&self) -> &str {
        match (&self.problem, &self.fault) {
            (Some(problem), _) => problem,
            (None, Some(fault)) => &fault.message,
            (None, None) if self.reached => "the target answers, and no loss was found",
            (None, None) => "the target does not answer, and no fault can be told from the hops",
        }
    }
}

impl Traceroute {
    fn table(&self) -> Table {
        let traced: Vec<&LinkTrace> = self.links.iter().filter(|link| !link.hops.is_empty()).collect();
        let mut headings = vec!["HOP"];
        for link in &traced {
            headings.extend(["|", &link.link, "AS", "LOSS", "RTT"]);
        }
        let mut table = Table::new(&headings);
        let longest = traced.iter().map(|link| link.hops.len()).max().unwrap_or(0);
        for index in 0..longest {
            let mut cells = vec![(index + 1).to_string()];
            for link in &traced {
                cells.push("|".to_owned());
                cells.extend(link.hops.get(index).map(Hop::cells).unwrap_or_default());
            }
            table.row(&cells.iter().map(|cell| cell as &dyn fmt::Display).collect::<Vec<_>>());
        }
        table
    }
}

impl fmt::Display for Traceroute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = jiff::Timestamp::from_millisecond(self.time_ms).unwrap_or_default();
        writeln!(f, "Trace to {} in {}, {} UTC\n", self.target, self.prefix, time.strftime("%Y-%m-%d %H:%M:%S"))?;
        if self.links.iter().any(|link| !link.hops.is_empty()) {
            writeln!(f, "{}", self.table())?;
        }
        if self.links.iter().flat_map(|link| &link.hops).any(|hop| hop.limits_replies) {
            writeln!(f, "* This router limits its replies. Later hops answer more often, so this is not loss.\n")?;
        }
        for link in &self.links {
            writeln!(f, "{}: {}", link.link, link.summary())?;
        }
        Ok(())
    }
}
