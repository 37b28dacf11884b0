//! An incident: a time in which a link lost packets or failed, and destinations left it for that.

use std::fmt;
use std::time::Duration;

use ipnet::IpNet;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::api::traceroute::Traceroute;
use crate::base::table::{Table, or_dash};
use crate::base::units::Share;

/// A ticket lists this many prefixes. The JSON has them all.
const PREFIXES_IN_A_TICKET: usize = 200;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    #[default]
    Loss,
    Outage,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probes {
    pub sent: u64,
    pub lost: u64,
}

/// One destination's move off the link.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Departure {
    pub time_ms: i64,
    pub prefix: IpNet,
    pub to: Option<String>,
    pub message: String,
}

/// It is stored as JSON, so a field that is added needs no new format.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Incident {
    /// Given by the file.
    pub id: i64,
    pub link: String,
    pub kind: Kind,
    /// When it was detected.
    pub start_ms: i64,
    pub last_trouble_ms: i64,
    /// The same, once it is over.
    pub end_ms: Option<i64>,
    /// The daemon stopped before it saw the end.
    pub cut_short: bool,
    /// False in observe mode, where the moves were only decided.
    pub enforced: bool,
    /// The AS that the affected paths have in common.
    pub asn: Option<u32>,
    /// What was seen of the link as a whole.
    pub notes: Vec<String>,
    pub prefix_count: usize,
    /// Left out of lists.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub prefixes: Vec<IpNet>,
    /// The first few.
    pub moves: Vec<Departure>,
    /// To the affected prefixes, from each one's move to its last trouble: by this link, and by the others.
    pub probes: Probes,
    pub other_probes: Probes,
    /// What the traces say of where it is. It is filled in when the incident is read.
    pub located: Option<String>,
}

/// An incident in full, to paste into a provider's ticket.
#[derive(Debug, Serialize)]
pub struct Ticket {
    pub version: u32,
    #[serde(flatten)]
    pub incident: Incident,
    pub traces: Vec<Traceroute>,
}

#[derive(Debug, Serialize)]
pub struct Incidents {
    pub version: u32,
    /// Newest first.
    pub incidents: Vec<Incident>,
    /// Older ones that are not listed.
    pub more: usize,
}

impl Probes {
    pub fn add(&mut self, other: Self) {
        self.sent += other.sent;
        self.lost += other.lost;
    }

    pub fn loss(self) -> Option<Share> {
        (self.sent > 0).then(|| Share(self.lost as f64 / self.sent as f64))
    }
}

impl fmt::Display for Probes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} probes lost ({})", self.lost, self.sent, self.loss().unwrap_or_default())
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Loss => "loss",
            Self::Outage => "outage",
        })
    }
}

pub fn utc(time_ms: i64) -> String {
    Timestamp::from_millisecond(time_ms).unwrap_or_default().strftime("%Y-%m-%d %H:%M:%S").to_string()
}

impl Incident {
    pub fn length(&self) -> String {
        let Some(end) = self.end_ms else { return "still open".to_owned() };
        let seconds = u64::try_from(end.saturating_sub(self.start_ms)).unwrap_or(0).div_ceil(1_000);
        let length = humantime::format_duration(Duration::from_secs(seconds));
        if self.cut_short { format!("at least {length}") } else { length.to_string() }
    }

    pub fn affected(&self) -> String {
        match (self.moves.first(), self.prefix_count) {
            (None, _) => "the link".to_owned(),
            (Some(first), 0 | 1) => first.prefix.to_string(),
            (Some(first), count) => format!("{} and {} more", first.prefix, count - 1),
        }
    }
}

impl Incidents {
    pub fn table(&self) -> Table {
        let mut table = Table::new(&["ID", "START (UTC)", "LENGTH", "LINK", "KIND", "LOSS", "PREFIXES", "WHERE"]);
        for incident in &self.incidents {
            table.row(&[
                &incident.id,
                &utc(incident.start_ms),
                &incident.length(),
                &incident.link,
                &incident.kind,
                &or_dash(incident.probes.loss()),
                &incident.affected(),
                &incident.located.as_deref().unwrap_or("-"),
            ]);
        }
        table
    }
}

impl fmt::Display for Incidents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.incidents.is_empty() {
            return writeln!(f, "No incident was recorded in that time.");
        }
        write!(f, "{}", self.table())?;
        if self.more > 0 {
            writeln!(f, "{} older ones are not listed; --until reaches them.", self.more)?;
        }
        writeln!(f, "\n`routepilot incidents ID` prints one in full, for a provider's ticket.")
    }
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Incident { id, link, .. } = &self.incident;
        let what = if self.incident.kind == Kind::Outage { "Outage" } else { "Packet loss" };
        writeln!(f, "{what} by link {link} (incident {id})\n")?;
        self.write_facts(f)?;
        self.write_prefixes(f)?;
        if self.traces.is_empty() {
            writeln!(f, "\nNo trace was taken.")?;
        }
        self.traces.iter().try_for_each(|trace| write!(f, "\n{trace}"))
    }
}

impl Ticket {
    fn write_facts(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let incident = &self.incident;
        let mut fact = |name: &str, value: &dyn fmt::Display| writeln!(f, "{:13}{value}", format!("{name}:"));
        fact("Detected", &format!("{} UTC", utc(incident.start_ms)))?;
        let end = match incident.end_ms {
            None => "not yet".to_owned(),
            Some(end) if incident.cut_short => format!("not before {} UTC; then watching stopped", utc(end)),
            Some(end) => format!("{} UTC, after {}", utc(end), incident.length()),
        };
        fact("Ended", &end)?;
        if incident.probes.sent > 0 {
            fact("This link", &incident.probes)?;
        }
        if incident.other_probes.sent > 0 {
            fact("Other links", &format!("{}, to the same hosts in the same time", incident.other_probes))?;
        }
        if let Some(located) = &incident.located {
            fact("Where", located)?;
        }
        if let Some(asn) = incident.asn {
            fact("In common", &format!("the affected paths cross AS{asn}"))?;
        }
        incident.notes.iter().try_for_each(|note| fact("Also", note))
    }

    fn write_prefixes(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Incident { moves, prefixes, prefix_count, enforced, .. } = &self.incident;
        if *prefix_count == 0 {
            return Ok(());
        }
        writeln!(f, "\nAffected prefixes: {prefix_count}")?;
        let verb = if *enforced { "moved" } else { "would move" };
        for Departure { time_ms, prefix, to, message } in moves {
            let to = to.as_deref().unwrap_or("BGP's choice");
            writeln!(f, "  {}  {prefix} {verb} to {to}: {message}", utc(*time_ms))?;
        }
        let listed = &prefixes[..prefixes.len().min(PREFIXES_IN_A_TICKET)];
        for line in listed.get(moves.len()..).unwrap_or_default().chunks(4) {
            writeln!(f, "  {}", line.iter().map(IpNet::to_string).collect::<Vec<_>>().join("  "))?;
        }
        match prefix_count.saturating_sub(listed.len()) {
            0 => Ok(()),
            more => writeln!(f, "  and {more} more"),
        }
    }
}
