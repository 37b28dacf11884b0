//! The hops toward one target by every link, as `routepilot traceroute` prints them.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::rounded;
use crate::base::table::{Table, or_dash};
use crate::engine::View;
use crate::engine::diagnosis::Aim;
use crate::engine::diagnosis::trace::{self, Finding};

const VERSION: u32 = 1;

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
    /// On an exchange, each member that is being compared has a trace of its own.
    pub member: Option<IpAddr>,
    /// The target answered by this link.
    pub reached: bool,
    pub hops: Vec<Hop>,
    pub fault: Option<Fault>,
    /// Who says that the target cannot be reached.
    pub refused_by: Option<IpAddr>,
    /// Why the link could not be traced, or not to the end.
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hop {
    pub ttl: u8,
    pub address: Option<IpAddr>,
    /// Further routers that have answered for this hop.
    #[serde(default)]
    pub other_addresses: Vec<IpAddr>,
    pub asn: Option<u32>,
    pub sent: u32,
    pub received: u32,
    /// The median.
    pub rtt_ms: Option<f64>,
    /// It answers less often than a later hop does, or better when it is probed slowly.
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
    fn of(view: View<'_>, target: IpAddr, hop: trace::Hop) -> Self {
        let address = if hop.is_target { Some(target) } else { hop.address };
        Self {
            ttl: hop.ttl,
            address,
            other_addresses: hop.other_addresses,
            asn: address.and_then(|address| view.origin_of(address)),
            sent: hop.tally.sent,
            received: hop.tally.received(),
            rtt_ms: hop.rtt.map(|rtt| rounded(rtt.as_secs_f64() * 1e3)),
            limits_replies: hop.limits_replies,
        }
    }

    /// As a sentence names it.
    fn name(&self) -> String {
        let facts: Vec<String> =
            self.address.iter().map(IpAddr::to_string).chain(self.asn.map(|asn| format!("AS{asn}"))).collect();
        format!("hop {} ({})", self.ttl, facts.join(", "))
    }

    /// Address, AS, loss and delay.
    fn cells(&self) -> [String; 4] {
        let Some(address) = self.address else {
            return ["no answer".to_owned(), String::new(), String::new(), String::new()];
        };
        let lost = self.sent.saturating_sub(self.received);
        let percent = 100.0 * f64::from(lost) / f64::from(self.sent.max(1));
        let mark = if self.limits_replies { "*" } else { "" };
        let rtt = or_dash(self.rtt_ms.map(|rtt| format!("{rtt:.1} ms")));
        let others: String = self.other_addresses.iter().map(|other| format!(" or {other}")).collect();
        [format!("{address}{others}"), or_dash(self.asn), format!("{percent:.0}% of {}{mark}", self.sent), rtt]
    }
}

impl LinkTrace {
    pub fn of(view: View<'_>, link: String, target: IpAddr, finding: Finding) -> Self {
        let Finding { is_reached, hops, fault, refused_by, was_probed, .. } = finding;
        let hops = hops.into_iter().map(|hop| Hop::of(view, target, hop)).collect();
        let problem = (!was_probed).then(|| "`probe.max-rate` left no room for its probes".to_owned());
        let mut trace = Self { link, member: None, reached: is_reached, hops, fault: None, refused_by, problem };
        trace.fault = fault.map(|fault| trace.describe(fault));
        trace
    }

    fn hop(&self, ttl: u8) -> Option<&Hop> {
        self.hops.iter().find(|hop| hop.ttl == ttl)
    }

    fn describe(&self, fault: trace::Fault) -> Fault {
        use trace::Fault::{DeadEnd, Loop, Loss};
        let (Loss { behind, .. } | DeadEnd { behind } | Loop { behind }) = fault;
        let last_sound = self.hops.iter().rfind(|hop| hop.ttl <= behind && hop.address.is_some());
        let start = last_sound.map_or("this host".to_owned(), Hop::name);
        let message = match fault {
            Loss { by, share, .. } => {
                let end = self.hop(by).map(Hop::name).unwrap_or_default();
                let percent = share.0 * 100.0;
                format!("{percent:.0}% of packets are lost between {start} and {end}{}", self.doubt(behind, by))
            }
            DeadEnd { .. } if self.refused_by.is_some() => format!("{start} says that the target cannot be reached"),
            DeadEnd { behind: 0 } => "nothing answers, not even the first hop".to_owned(),
            DeadEnd { .. } => format!("nothing answers behind {start}, though the target answers by another path"),
            Loop { .. } => format!("packets go round in a loop behind {start}"),
        };
        Fault {
            behind_ttl: last_sound.map_or(0, |hop| hop.ttl),
            behind: last_sound.and_then(|hop| hop.address),
            message,
        }
    }

    /// What a reader should know before blaming someone for the loss between these hops.
    fn doubt(&self, behind: u8, by: u8) -> &'static str {
        if !self.reached {
            ", judging by the routers alone, as the target does not answer"
        } else if usize::from(by) == self.hops.len() {
            ", unless the target itself limits its replies"
        } else if by > behind + 1 {
            ", and the hops between do not show where"
        } else {
            ""
        }
    }

    /// The link, and on an exchange its member.
    pub fn name(&self) -> String {
        self.member.map_or_else(|| self.link.clone(), |member| format!("{} via {member}", self.link))
    }

    /// What the trace says of this link, in one sentence.
    pub fn summary(&self) -> String {
        match (&self.problem, &self.fault, self.refused_by, self.hops.last()) {
            (Some(problem), _, _, None) => format!("not traced: {problem}"),
            (Some(problem), ..) => format!("cut short: {problem}"),
            (None, Some(fault), ..) => fault.message.clone(),
            (None, None, _, Some(target)) if self.reached && target.received < target.sent => {
                format!("the target answered {} of {} probes, too few losses to locate", target.received, target.sent)
            }
            _ if self.reached => "the target answers, and no loss was found".to_owned(),
            (None, None, Some(router), _) => format!("{router} says that the target cannot be reached"),
            (None, None, None, Some(last)) => {
                format!("the target does not answer, and the last router that does is {}", last.name())
            }
            (None, None, None, None) => "nothing answers".to_owned(),
        }
    }
}

impl Traceroute {
    /// Without its links. `wall` counts from 1970.
    pub fn begun(aim: &Aim, wall: Duration, automatic: bool) -> Self {
        let time_ms = wall.as_millis() as i64;
        Self { version: VERSION, prefix: aim.prefix, target: aim.target, time_ms, automatic, links: Vec::new() }
    }

    fn table(&self) -> Table {
        let traced: Vec<&LinkTrace> = self.links.iter().filter(|link| !link.hops.is_empty()).collect();
        let names: Vec<String> = traced.iter().map(|link| link.name()).collect();
        let mut headings = vec!["HOP"];
        for name in &names {
            headings.extend(["|", name, "AS", "LOSS", "RTT"]);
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
        writeln!(f, "Trace to {} for {}, {} UTC\n", self.target, self.prefix, time.strftime("%Y-%m-%d %H:%M:%S"))?;
        if self.links.iter().any(|link| !link.hops.is_empty()) {
            writeln!(f, "{}", self.table())?;
        }
        if self.links.iter().flat_map(|link| &link.hops).any(|hop| hop.limits_replies) {
            writeln!(
                f,
                "* This router limits its replies. What it leaves unanswered is loss only if later hops have it too.\n"
            )?;
        }
        for link in &self.links {
            writeln!(f, "{}: {}", link.name(), link.summary())?;
        }
        Ok(())
    }
}
