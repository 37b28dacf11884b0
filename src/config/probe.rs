//! `[probe]` and `[kernel]`: how probes look, and the numbers that pin them to a link.

use std::net::IpAddr;

use crate::base::input::document::{Parsed, Value};
use crate::base::input::values::keywords;
use crate::base::units::{Family, LinkId};

keywords! {
    /// What a probe is, in the order of falling back.
    pub enum TargetMethod {
        /// RFC 8762, toward a peer.
        Stamp = "stamp",
        Timestamp = "timestamp",
        Echo = "echo",
        Tcp = "tcp",
    }
}

keywords! {
    pub enum Method {
        Auto = "auto",
        Timestamp = "timestamp",
        Echo = "echo",
        Tcp = "tcp",
    }
}

impl Method {
    /// The methods to try on a target, best first. IPv6 has no timestamp request.
    pub fn ladder(self, family: Family) -> &'static [TargetMethod] {
        use TargetMethod::{Echo, Tcp, Timestamp};
        match (self, family) {
            (Self::Auto, Family::V4) => &[Timestamp, Echo, Tcp],
            (Self::Auto, Family::V6) => &[Echo, Tcp],
            (Self::Timestamp, Family::V4) => &[Timestamp],
            (Self::Timestamp | Self::Echo, _) => &[Echo],
            (Self::Tcp, _) => &[Tcp],
        }
    }

    /// For probes whose replies are to have a given size too, as a timestamp reply does not. Toward a peer, they begin with STAMP.
    pub fn sized_ladder(self, with_peer: bool) -> &'static [TargetMethod] {
        use TargetMethod::{Echo, Stamp, Tcp};
        let whole: &[TargetMethod] = match self {
            Self::Auto => &[Stamp, Echo, Tcp],
            Self::Timestamp | Self::Echo => &[Stamp, Echo],
            Self::Tcp => &[Stamp, Tcp],
        };
        &whole[usize::from(!with_peer)..]
    }
}

/// A Differentiated Services code point, 0 to 63.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Dscp(pub u8);

impl Dscp {
    /// As IPv4's type of service, or IPv6's traffic class.
    pub fn octet(self) -> u8 {
        self.0 << 2
    }

    pub(super) fn read(value: Value<'_>) -> Parsed<Self> {
        if !value.is_text() {
            return value.integer(0..=63).map(Self);
        }
        match *value.text()?.to_ascii_uppercase().as_bytes() {
            [b'B', b'E'] => Ok(Self(0)),
            [b'E', b'F'] => Ok(Self(46)),
            [b'C', b'S', class @ b'0'..=b'7'] => Ok(Self((class - b'0') << 3)),
            [b'A', b'F', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => Ok(Self((class - b'0') << 3 | (drop - b'0') << 1)),
            _ => Err(value.invalid("is not a DSCP", "use BE, EF, CS0 to CS7, AF11 to AF43, or a number to 63")),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Probing {
    /// At most one address of each family.
    pub source: Vec<IpAddr>,
    /// Where the checks of a move come from. Empty: from this host's addresses that are on no link.
    pub check_sources: Vec<IpAddr>,
    /// Probes in any one second, in all.
    pub max_rate: u32,
    pub method: Method,
    /// Bytes of payload in an echo request. Above [`Self::USUAL_SIZE`], every probe is as long as that.
    pub size: u16,
    pub dscp: Dscp,
    pub tcp_port: u16,
    /// Whether the daemon takes a trace when it leaves a path for loss or an outage.
    pub traces_faults: bool,
}

impl Default for Probing {
    fn default() -> Self {
        Self {
            source: Vec::new(),
            check_sources: Vec::new(),
            max_rate: 2_000,
            method: Method::Auto,
            size: Self::USUAL_SIZE,
            dscp: Dscp(0),
            tcp_port: 443,
            traces_faults: true,
        }
    }
}

impl Probing {
    /// Of one family. Each costs a probe in every round of a check.
    pub const MAX_CHECK_SOURCES: usize = 3;
    /// That of `ping`.
    pub const USUAL_SIZE: u16 = 56;
    /// It fills a jumbo frame of 9,216 bytes.
    pub const MAX_SIZE: u16 = 9_188;

    pub(super) fn read(value: Value<'_>) -> Parsed<Self> {
        let table = value.section(&[
            "source",
            "check-source",
            "max-rate",
            "method",
            "size",
            "dscp",
            "tcp-port",
            "trace-faults",
        ])?;
        let mut probe = Self::default();
        table.set("source", &mut probe.source, Value::address_per_family)?;
        table.set("check-source", &mut probe.check_sources, check_sources)?;
        table.set("max-rate", &mut probe.max_rate, |v| v.integer(1..=100_000))?;
        table.set("method", &mut probe.method, Value::keyword)?;
        table.set("size", &mut probe.size, |v| v.integer(0..=Self::MAX_SIZE))?;
        table.set("dscp", &mut probe.dscp, Dscp::read)?;
        let sends_tcp = matches!(probe.method, Method::Auto | Method::Tcp);
        table.only_with(&["tcp-port"], sends_tcp, "method = \"auto\" or \"tcp\"")?;
        table.set("tcp-port", &mut probe.tcp_port, |v| v.integer(1..=u16::MAX))?;
        table.set("trace-faults", &mut probe.traces_faults, Value::flag)?;
        Ok(probe)
    }
}

fn check_sources(value: Value<'_>) -> Parsed<Vec<IpAddr>> {
    let limit = Probing::MAX_CHECK_SOURCES;
    let addresses = value.list(2 * limit, Value::address)?;
    for family in Family::BOTH {
        if addresses.iter().filter(|address| Family::of(**address) == family).count() > limit {
            let message = format!("`check-source` has too many {family} addresses");
            return Err(value.problem(message, format!("the limit is {limit} of each family")));
        }
    }
    Ok(addresses)
}

/// The first link takes `mark` and `table`; each further link takes the next numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel {
    pub mark: u32,
    pub table: u32,
    pub rule_priority: u32,
    /// The routing protocol number that tells our rules and routes from everyone else's.
    pub protocol: u8,
    /// Whether translated connections stay on their link through a move.
    pub keeps_connections: bool,
    /// Set when overrides are kernel routes, and there is no BGP speaker.
    pub steering: Option<Caps>,
}

/// Safety rule 9.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caps {
    pub overrides: usize,
    /// Changes to overrides in any one second.
    pub change_rate: u32,
}

impl Default for Kernel {
    fn default() -> Self {
        Self { mark: 0x5200, table: 21_000, rule_priority: 210, protocol: 210, keeps_connections: true, steering: None }
    }
}

impl Kernel {
    /// Lower numbers belong to the kernel and to routing daemons, whose routes we would delete.
    pub const PROTOCOLS: std::ops::RangeInclusive<u8> = 200..=255;

    pub fn mark_of(self, link: LinkId) -> u32 {
        self.mark + u32::from(link.0)
    }

    /// Leads to the link's table only after the operator's rules, which a probe's mark goes before.
    pub fn detour_mark_of(self, link: LinkId) -> u32 {
        /// The highest bit below those that keep translated connections.
        const DETOUR: u32 = 1 << 19;
        self.mark_of(link) ^ DETOUR
    }

    pub fn table_of(self, link: LinkId) -> u32 {
        self.table + u32::from(link.0)
    }

    pub(super) fn read(value: Value<'_>) -> Parsed<Self> {
        /// Each link takes a mark and a table of its own, numbered upward from these.
        const MAX_LINKS: u32 = LinkId::LIMIT as u32;
        let table = value.section(&[
            "mark",
            "table",
            "rule-priority",
            "protocol",
            "keep-connections",
            "steer",
            "max-overrides",
            "max-change-rate",
        ])?;
        let mut kernel = Self::default();
        table.set("mark", &mut kernel.mark, |v| v.integer(1..=u32::MAX - MAX_LINKS))?;
        table.set("table", &mut kernel.table, |v| v.integer(1..=u32::MAX - MAX_LINKS))?;
        if (254 - MAX_LINKS..=255).contains(&kernel.table) {
            let help = "links take this number and those after it: use 1 to 221, or 256 and above";
            return Err(table.at("table").invalid("runs into the kernel's own tables 253 to 255", help));
        }
        // We take this priority and the next; both must precede the main table's, 32766.
        table.set("rule-priority", &mut kernel.rule_priority, |v| v.integer(1..=32_764))?;
        table.set("protocol", &mut kernel.protocol, |v| v.integer(Self::PROTOCOLS))?;
        table.set("keep-connections", &mut kernel.keeps_connections, Value::flag)?;
        let steer = table.optional("steer", Value::flag)?.unwrap_or(false);
        table.only_with(&["max-overrides", "max-change-rate"], steer, "steer = true")?;
        let mut caps = Caps { overrides: 10_000, change_rate: 1_000 };
        table.set("max-overrides", &mut caps.overrides, |v| v.integer(0..=50_000))?;
        table.set("max-change-rate", &mut caps.change_rate, |v| v.integer(1..=10_000))?;
        kernel.steering = steer.then_some(caps);
        Ok(kernel)
    }
}
